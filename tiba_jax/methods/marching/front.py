"""The panel that is being solved, as the integrals see it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, record, static, to_working
from .. import quadrature
from ..loops import accumulate, accumulate_values
from .cells import Stack, has_cells
from .kernel import Kernel
from .mesh import Mesh, take
from .tables import Nodes, gauss_count


@jax.custom_batching.custom_vmap
def _slices(blocks: Array, slots: Array) -> Array:
    # XLA on a CPU would split a gather from so large an array over threads, at ten times the cost.
    pick = partial(jax.lax.dynamic_slice_in_dim, blocks, slice_size=1, allow_negative_indices=False)
    return jnp.concatenate(list(map(pick, slots)))


@_slices.def_vmap
def _slices_batched(
    _size: int, batched: list[bool], blocks: Array, slots: Array
) -> tuple[Array, bool]:
    return jax.vmap(take, [0 if flag else None for flag in batched])(blocks, slots), True


@record
class Front:
    """The panel that is being solved."""

    is_differentiated: bool = static()
    mesh: Mesh
    index: Array
    edge: Array  # its left one
    width: Array
    x: Array  # (p,)
    nodes: Nodes
    tol: Array  # for the quadrature

    @property
    def reach(self) -> Array:
        """(p,): from the left edge to each node."""
        return self.width * self.nodes.position

    @property
    def gauss(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss nodes and weights on [0, 1]."""
        nodes, to_legendre = quadrature.gauss(gauss_count(len(self.x)))
        return to_working(nodes), to_working(to_legendre[0])

    def read(self, blocks: Array, slots: Array) -> Array:
        """blocks[slots], for a few slots."""
        return take(blocks, slots) if self.is_differentiated else _slices(blocks, slots)

    def over_cells(self, step: Callable, stack: Stack, shared: Any) -> tuple[Stack, Any]:
        """Repeat `stack, part, _ = step(stack, shared)` until it is empty, and sum the parts."""
        loop = accumulate if self.is_differentiated else accumulate_values
        return loop(step, has_cells, stack, shared)[:2]

    @property
    def length(self) -> Array:
        """Of the whole interval."""
        return self.mesh.anchors[-1] - self.mesh.anchors[0]


def is_narrow(kernel: Kernel, front: Front, near: Array, width: Array) -> AnyArray:
    """Whether cells from the lag `near`, in any row, cannot step over a feature of the kernel."""
    if kernel.roughness is None:
        return True
    widest = kernel.roughness.widest(near, front.width)
    if kernel.support is not None:
        clear = jnp.minimum(*kernel.support.clearances(near, near + width + front.width))
        widest = jnp.minimum(widest, 3 * clear)
    return width <= 1.01 * widest
