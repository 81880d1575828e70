"""Many delays as one term: on each link, one component of y at x less a lag of its own."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import Numeric, record, take, to_working
from ..panel.grid import PanelGrid
from ..panel.mesh import slot
from ..panel.nodes import basis_at, gauss_cosines
from .delays import History, look_back
from .local_weights import LocalWeights


@record
class LinkedHistory(History):
    """Its `lag` has shape (K,), and each reads one `component`."""

    component: Numeric

    def __call__(self, x: Numeric) -> Array:
        """(m or 1, K)."""
        t = x[:, None] - self.lag[None]
        values = self.at(t.reshape(-1), jnp.max(self.lag))
        values = values.reshape(len(values), -1)
        if len(values) < t.size:  # a constant
            return take(values[0], self.component)[None]
        columns = jnp.minimum(self.component, values.shape[1] - 1)[None, :, None]
        by_link = values.reshape(*t.shape, -1)
        return jnp.take_along_axis(by_link, columns, axis=2, mode="clip")[..., 0]


@record
class Linked:
    """The `Memory` of K links."""

    grid: PanelGrid
    component: Numeric  # (K,)
    panels: Array  # (p, K): in which each x − lag lies, or −1 before the start
    weights: Array  # (p, K, Q): on the block of that panel, if it is an earlier one
    local: LocalWeights  # (p, p, K)

    def following(self, levels: Array) -> Self:
        return self

    def on_panel(self, weights: Array, values: Array) -> Array:
        return jnp.sum(weights * take(values.T, self.component).T[None], axis=1)

    def from_history(self, values: Array) -> Array:
        return jnp.where(self.panels < 0, values, 0)

    def _places(self, offset: Numeric | float) -> tuple[Numeric, slice, Array]:
        """In a store, of the columns (p, K, Q) that are read."""
        slots = offset + slot(jnp.maximum(self.panels, 0) + 1, 1)
        return slots, slice(None), jnp.broadcast_to(self.component[None], slots.shape)

    def past(self, blocks: Array, offset: Numeric | float) -> tuple[Array, float]:
        columns = blocks.at[self._places(offset)].get(mode="clip", wrap_negative_indices=False)
        is_past = (self.panels >= 0) & (self.panels < self.grid.index)
        return jnp.where(is_past, jnp.sum(self.weights * columns, axis=-1), 0), 0.0

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        is_past = (self.panels >= 0) & (self.panels < self.grid.index)
        columns = self.weights * jnp.where(is_past, past, 0)[..., None]
        return blocks.at[self._places(0)].add(columns, mode="clip")

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        return jnp.zeros_like(own)


@jax.jit  # so that the derivatives reuse its trace
def linked(lags: Numeric, component: Numeric, grid: PanelGrid) -> Linked:
    """Find where each row looks back to, on each link."""
    shape = (len(grid.x), len(lags))
    panels, position = (part.reshape(shape) for part in look_back(grid, lags))
    on_blocks = basis_at(to_working(gauss_cosines(len(grid.gauss[0]))), position)
    on_nodes = basis_at(grid.nodes.to_cosines, position)
    on_nodes = jnp.where((panels == grid.index)[..., None], on_nodes, 0)
    return Linked(grid, component, panels, on_blocks, LocalWeights(on_nodes.swapaxes(1, 2)))
