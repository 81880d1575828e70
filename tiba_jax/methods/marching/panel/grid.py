"""The panel that is being solved, as the integrals see it."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import read_rows
from ....numerics import quadrature
from ....numerics.arrays import Numeric, PyTree, epsilon, record, static, take, to_working
from ....numerics.loops import while_loop
from ....numerics.transforms.accumulate import accumulate, accumulate_values
from ....numerics.transforms.members import over_members
from ..memory.cells import SLACK, Stack, has_cells
from ..memory.kernel import Kernel
from .mesh import Mesh, slack
from .nodes import Nodes, gauss_count

_SLIVERS = 256  # times the `slack`: some eighty anchors that meet, each kept a gap from the last
_MOST_DRAWN_BACK = 0.4  # a power of eps, of the width: far above rounding, and hardly ever hit


def loop_for(shares_panels: bool) -> Callable:
    """Our `while_loop`, for a member that is alone or in a block."""
    return partial(while_loop, in_a_block=shares_panels)


@record
class PanelGrid:
    """The panel that is being solved."""

    is_differentiated: bool = static()
    is_shared: bool = static()  # by the members of a `vmap`
    mesh: Mesh
    index: Array
    edge: Array  # its left one
    width: Array
    x: Array  # (p,)
    nodes: Nodes
    tol: Array  # for the quadrature
    sets_cells: Numeric | float = (
        True  # whether this member has a say in the cells that its block shares
    )

    @property
    def segment(self) -> Array:
        """The number of the one in which it lies."""
        return self.edge[0].astype(jnp.int32)

    @property
    def reach(self) -> Array:
        """(p,): from the left edge to each node."""
        return self.width * self.nodes.position

    @property
    def slivers(self) -> Array:
        """The length that the segments between anchors which meet may take up, near here."""
        return _SLIVERS * slack(self.mesh.anchors[0], self.x[-1])

    @property
    def reach_to_locate(self) -> Array:
        """As `reach`, for finding the panels that the nodes look back at.

        The last node often looks at an anchor, and must not read a sliver beside it: the slope of
        a series that is a few roundings wide is noise, which would spoil derivatives.
        """
        hair = jnp.minimum(self.slivers, epsilon() ** _MOST_DRAWN_BACK * self.width)
        return self.reach.at[-1].add(-hair)

    @property
    def gauss(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss nodes and weights on [0, 1]."""
        nodes, to_legendre = quadrature.gauss(gauss_count(len(self.x)))
        return to_working(nodes), to_working(to_legendre[0])

    def read(self, blocks: Array, slots: Numeric) -> Array:
        """blocks[slots], for a few slots."""
        return (take if self.is_differentiated or self.is_shared else read_rows)(blocks, slots)

    def agreed(self, reduce: Callable, values: Array, no_say: Numeric | float) -> Array:
        """`values`, reduced over the members if they share the panel, and so its cells.

        One that is not heard gives `no_say`.
        """
        if not self.is_shared:
            return values
        return over_members(reduce, jnp.where(self.sets_cells, values, no_say))

    def over_cells(self, step: Callable, stack: Stack, shared: PyTree) -> tuple[Stack, Array]:
        """Repeat `stack, part, _ = step(stack, shared)` until it is empty, and sum the parts."""
        if self.is_differentiated:
            return accumulate(step, has_cells, stack, shared)[:2]
        return accumulate_values(step, has_cells, stack, shared, loop_for(self.is_shared))[:2]


def is_narrow(kernel: Kernel, grid: PanelGrid, near: Array, width: Array) -> Numeric | float:
    """Whether cells from the lag `near`, in any row, cannot step over a feature of the kernel."""
    if kernel.roughness is None:
        return True
    widest = kernel.roughness.widest(near, grid.width)
    if kernel.support is not None:
        clear = jnp.minimum(*kernel.support.clearances(near, near + width + grid.width))
        widest = jnp.minimum(widest, 3 * clear)
    return grid.agreed(jnp.all, width <= SLACK * widest, True)
