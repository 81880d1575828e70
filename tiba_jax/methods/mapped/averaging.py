"""Functions that read tables. A panel sees their projection on its polynomials, not their samples.

The projection is the interpolant, corrected by what that misses of the mean in each of C cells.
So it is as accurate as the interpolant on smooth data, and noise averages out.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ...cpu.blocks import map_in_blocks
from ...numerics import quadrature
from ...numerics.arrays import Numeric, PyTree, einsum, matmul, record, static
from ...numerics.quadrature import composite_points
from ...tracing.calls import Program
from ...tracing.traces import Traced
from .grid import GridKey, check_sigma, interpolation, node_sigma

_CELLS_FOR_A_NODE, _FEWEST_CELLS = 8, 256  # as dense as the scan of a function without a table
_IN_A_CELL = 4  # points through which the solution is interpolated


@record
class Cells:
    """The tables for one grid, with s points in each cell."""

    order: int = static()
    position: Numeric  # (C, s): ξ
    widths: Numeric  # (C,), in ξ
    to_cells: Numeric  # (C, 4, M−1)
    to_points: Numeric  # (s, 4)
    from_points: Numeric  # (4, s), by least squares
    to_means: Numeric  # (C, M−1)
    from_means: Numeric  # (M−1, C)
    to_checks: Numeric  # (checks, M−1)

    def summary(self, values: Array) -> tuple[Array, Array]:
        """For one cell's `values` (s, ...): their mean, and how far they stray from a cubic."""
        flat = jax.lax.stop_gradient(values).reshape(len(values), -1)
        stray = flat - matmul(self.to_points, matmul(self.from_points, flat))
        stray = jnp.cumsum(stray, axis=0) / len(flat) if self.order else stray
        return jnp.mean(values, axis=0), jnp.max(jnp.abs(stray))

    def project(self, nodes: Array, means: Array, stray: Array) -> tuple[Array, Array]:
        """The projection at the nodes, from the values (P, M−1, ...) there and each cell's summary.

        Also gives (P,) the most that the rest adds to y, in the units of its highest derivative.
        """

        def left(values: Array) -> Array:
            return means - einsum("cn,pn...->pc...", self.to_means, values)

        nodes += einsum("nc,pc...->pn...", self.from_means, left(nodes))
        rest = jax.lax.stop_gradient(left(nodes)).reshape(*stray.shape, -1)
        if self.order:
            rest = jnp.cumsum(rest * self.widths[None, :, None], 1)
            stray = stray * self.widths[None]
        most = jnp.max(jnp.max(jnp.abs(rest), axis=2) + stray, axis=1)
        return nodes, most * (0.5 / nodes.shape[1]) ** max(self.order - 1, 0)

    def at_checks(self, nodes: Array) -> Array:
        return einsum("cn,pn...->pc...", self.to_checks, nodes)


@functools.lru_cache(maxsize=4)
def make_cells(key: GridKey, knots: int) -> Cells:
    """For that many knots on a panel."""
    size, count = key.size, max(_CELLS_FOR_A_NODE * key.size, _FEWEST_CELLS)
    ends = np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
    low, width = ends[:-1, None], np.diff(ends)[:, None]
    within = composite_points(max(4, int(np.ceil(knots * np.diff(ends**key.grading).max()))))
    nodes, to_legendre = quadrature.gauss(_IN_A_CELL)
    to_cells = interpolation(size, low + width * nodes)
    to_points = quadrature.lagrange(4, within)
    moments = (to_legendre[0] @ legendre.legvander(2 * (low + width * nodes) - 1, size - 2)) * width
    basis = legendre.legvander(2 * node_sigma(size) - 1, size - 2) * (2 * np.arange(size - 1) + 1)
    cells = Cells(
        order=key.order,
        position=(low + width * within) ** key.grading,
        widths=np.diff(ends**key.grading),
        to_cells=to_cells,
        to_points=to_points,
        from_points=np.linalg.pinv(to_points),
        to_means=to_legendre[0] @ to_cells,
        from_means=basis @ moments.T,
        to_checks=interpolation(size, check_sigma(key)),
    )
    return key.cast(cells)


@jax.jit
def project_samples(cells: Cells, nodes: Array, dense: Array) -> tuple[Array, Array, Array]:
    """The projection at the nodes and the check points, and its remainder, from (P, C·s, ...)."""
    by_cell = dense.reshape(len(dense), *cells.position.shape, *dense.shape[2:])
    nodes, remainder = cells.project(nodes, *jax.vmap(jax.vmap(cells.summary))(by_cell))
    return nodes, cells.at_checks(nodes), remainder


@record
class Averaged:
    """Stands for the `Program` at the nodes of a function of x and the solution."""

    cells: Cells
    at_nodes: Program
    function: Traced
    x: Numeric  # (P, C·s)

    def with_remainder(self, *states: PyTree) -> tuple[Array, Array]:
        """The values (P, M−1, ...), and the remainder (P,)."""
        cells, count = self.cells, len(self.x)

        def in_cells(state: Array) -> Array:
            by_panel = state.reshape(count, -1, *state.shape[1:])
            found = einsum("cqn,pn...->pcq...", cells.to_cells, by_panel)
            return found.reshape(-1, *found.shape[2:])

        def one_cell(x: Array, own: PyTree) -> tuple[Array, Array]:
            dense = jax.tree.map(lambda v: einsum("sq,q...->s...", cells.to_points, v), own)
            return cells.summary(jax.vmap(self.function)(x, *dense))

        nodes = self.at_nodes(*states)
        x = self.x.reshape(-1, len(cells.to_points))
        # Newton's method gives each point a tangent for every unknown.
        entries = x.shape[1] * nodes.size * (nodes.size // len(nodes))
        found = map_in_blocks(one_cell, x, jax.tree.map(in_cells, states), entries=entries)
        return cells.project(
            *(part.reshape(count, -1, *part.shape[1:]) for part in (nodes, *found))
        )

    def __call__(self, *states: PyTree) -> Array:
        values = self.with_remainder(*states)[0]
        return values.reshape(-1, *values.shape[2:])
