"""A delay: y at x − lag, from the history, from an earlier panel, or from the panel itself."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, PointFunction, matmul, record, static, to_working
from ....numerics.quadrature import strictly_inside
from ..panel.grid import PanelGrid
from ..panel.mesh import add_transpose, slot
from ..panel.nodes import basis_at, gauss_cosines
from .local_weights import LocalWeights


@record
class History:
    """A derivative of the history at x − lag, as a function of x. It stops at the start."""

    derivative: int = static()
    function: PointFunction
    lag: Numeric
    start: Numeric

    @property
    def error(self) -> Numeric | float:
        return getattr(self.function, "error", 0)

    def __call__(self, x: Numeric) -> Array:
        return self.at(x - self.lag, self.lag)

    def at(self, t: Numeric, reach: Numeric) -> Array:
        """At the points `t` (m,), which lie at most `reach` before the start."""
        function = self.function
        for _ in range(self.derivative):
            function = slope_of(function)
        inside = strictly_inside(t, self.start - 2 * reach - 1, self.start)
        # Not t plus a correction, which would round a point just before the start onto it.
        return function(jax.lax.stop_gradient(inside) + (t - jax.lax.stop_gradient(t)))


def slope_of(function: PointFunction) -> PointFunction:
    """The derivative of a function of flat points."""
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


@record
class Delayed:
    """The `Memory` of a delay."""

    grid: PanelGrid
    panels: Array  # (p,): in which each row's x − lag lies, or −1 before the start
    position: Array  # (p,): within that panel
    local: LocalWeights

    def following(self, levels: Array) -> Self:
        return self

    def on_panel(self, weights: Array, values: Array) -> Array:
        return matmul(weights[..., 0], values)

    def from_history(self, values: Array) -> Array:
        """`values` (p or 1, ...) on the rows that reach back past the start, as (p, d or 1)."""
        return jnp.where((self.panels < 0)[:, None], values.reshape(len(values), -1), 0)

    def _interpolate(self, blocks: Array) -> Array:
        is_past = (self.panels >= 0) & (self.panels < self.grid.index)
        basis = basis_at(to_working(gauss_cosines(blocks.shape[1])), self.position)
        return jnp.sum(jnp.where(is_past[:, None, None], basis[..., None] * blocks, 0), axis=1)

    def past(self, blocks: Array, offset: Numeric | float) -> tuple[Array, float]:
        return self._interpolate(self.grid.read(blocks, offset + slot(self.panels + 1, 1))), 0.0

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        slots = slot(jnp.maximum(self.panels, 0) + 1, 1)
        return add_transpose(self._interpolate, blocks, slots, past)

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        return jnp.zeros_like(own)


def look_back(grid: PanelGrid, lags: Numeric) -> tuple[Array, Array]:
    """For each node less each of the `lags` (K,), flat: its panel, and where in that."""
    mesh, lag = grid.mesh, jnp.tile(lags, len(grid.x))
    panels = mesh.locate(grid.index, jnp.repeat(grid.reach_to_locate, len(lags)), lag)
    reach = jnp.repeat(grid.reach, len(lags))
    left, right = mesh.edge(jnp.maximum(panels, 0)[None] + np.arange(2, dtype=np.int32)[:, None])
    position = mesh.behind(grid.edge, reach, lag, left)[0] / mesh.distance(left, right)
    return panels, jnp.where(panels < 0, 0, position)


@jax.jit  # so that the derivatives reuse its trace
def delayed(lag: Numeric, grid: PanelGrid) -> Delayed:
    """Find where each row looks back to."""
    panels, position = look_back(grid, lag[None])
    weights = jnp.where(
        (panels == grid.index)[:, None], basis_at(grid.nodes.to_cosines, position), 0
    )
    return Delayed(grid, panels, position, LocalWeights(weights[..., None]))
