"""A delay: y at x − lag, from the history, from an earlier panel, or from the panel itself."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...arrays import AnyArray, record, static
from ..quadrature import strictly_inside
from .cells import only
from .front import Front
from .kernel import Kernel
from .mesh import slot
from .tables import basis_at, blocks_at


@record
class History:
    """A derivative of the history at x − lag, as a function of x. It stops at the start."""

    derivative: int = static()
    function: Any
    lag: AnyArray
    start: AnyArray

    @property
    def error(self) -> AnyArray:
        return getattr(self.function, "error", 0)

    def __call__(self, x: Array) -> Array:
        function, t = self.function, x - self.lag
        for _ in range(self.derivative):
            function = _slope(function)
        inside = strictly_inside(t, self.start - 2 * self.lag - 1, self.start)
        # Not t plus a correction, which would round a point just before the start onto it.
        return function(jax.lax.stop_gradient(inside) + (t - jax.lax.stop_gradient(t)))


def _slope(function: Any) -> Any:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


class Delayed:
    """A delay as the front sees it, with the attributes and methods of `Remembered`."""

    tip, joins = None, False

    def __init__(self, kernel: Kernel, front: Front) -> None:
        self.front, mesh, lag = front, front.mesh, kernel.support.ends[0]
        self.panels = mesh.locate(front.index, front.reach, lag)
        source = jnp.maximum(self.panels, 0)
        left, right = mesh.edge(source), mesh.edge(source + 1)
        position = mesh.behind(front.edge, front.reach, lag, left)[0] / mesh.distance(left, right)
        self.position, self.slots = jnp.where(self.panels < 0, 0, position), slot(source + 1, 1)
        basis = basis_at(front.nodes.to_cosines, self.position)
        self.weights = jnp.where((self.panels == front.index)[:, None], basis, 0)[..., None]

    def from_history(self, values: Array) -> Array:
        """`values` (p or 1, ...) on the rows that reach back past the start, as (p, d or 1)."""
        return jnp.where((self.panels < 0)[:, None], values.reshape(len(values), -1), 0)

    def _interpolate(self, blocks: Array) -> Array:
        is_past = (self.panels >= 0) & (self.panels < self.front.index)
        return blocks_at(only(is_past[:, None, None], blocks), self.position[:, None])[:, 0]

    def past(self, blocks: Array, offset: AnyArray) -> tuple[Array, float]:
        return self._interpolate(self.front.read(blocks, offset + self.slots)), 0.0

    def spread(self, blocks: Array, cotangent: Array) -> Array:
        like = jax.ShapeDtypeStruct((len(self.slots), *blocks.shape[1:]), blocks.dtype)
        (parts,) = jax.linear_transpose(self._interpolate, like)(cotangent)
        return blocks.at[self.slots].add(parts, mode="clip")

    def second_block(self, own: Array, past: Array, halves: None) -> Array:
        return jnp.zeros_like(own)
