"""Evaluating a marched solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import AnyArray, count_below, einsum, record, take, to_working
from ...numerics.cosines import cosine_sum
from ..base import Series
from .mesh import Mesh
from .nodes import first_nodes, integrated_cosines


@jax.jit
def _place_of(mesh: Mesh, index: Array) -> Array:
    segment, fraction = mesh.edge(index)
    low, high = mesh.segment(segment)
    return low + fraction * (high - low)


@record
class MarchedSeries(Series):
    """y on `count` panels, of the P for which there is room."""

    mesh: Mesh
    count: Array
    last_edge: Array  # the number of that up to which the equation was solved
    highest: Array  # (P, p, d): y⁽ⁿ⁾ at the nodes
    starts: Array  # (P, n, d): the lower derivatives at the left edges

    @property
    def anchors(self) -> Array:
        return self.mesh.anchors

    def reached(self) -> Array:
        if np.ndim(self.last_edge):
            return jax.vmap(MarchedSeries.reached)(self)
        return _place_of(self.mesh, self.last_edge)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """The panel of each point, its width, and the position in it."""
        mesh = self.mesh
        edges = jax.lax.stop_gradient(mesh.edges)
        low, high = jax.lax.stop_gradient(mesh.segment(edges[:, 0]))
        ends = jnp.where(
            np.arange(len(edges)) <= self.count, low + edges[:, 1] * (high - low), jnp.inf
        )
        # A breakpoint belongs to the panel that it ends.
        panel = jnp.clip(count_below(ends, jax.lax.stop_gradient(x)) - 1, 0, self.count - 1)
        left = mesh.edge(panel)
        (low, high), width = mesh.segment(left[:, 0]), mesh.distance(left, mesh.edge(panel + 1))
        position = (x - low - left[:, 1] * (high - low)) / width
        fixed = jax.lax.stop_gradient(position)
        return panel, width, jnp.clip(fixed, 0, 1) + (position - fixed)

    def _on_panels(
        self, starts: Array, highest: Array, width: Array, position: AnyArray, times: int
    ) -> Array:
        """The unknowns integrated `times` times, with the constants of integration `starts`."""
        table = to_working(integrated_cosines(first_nodes(highest.shape[1]), times))
        values = cosine_sum(einsum("mn,xnd->xmd", table, highest), position)
        if times <= 0:
            return values * width[:, None] ** times
        taylor, offset = starts[:, -1], (position * width)[:, None]
        for power in range(times - 1, 0, -1):
            taylor = starts[:, power - 1] + offset * taylor / power
        return taylor + values * width[:, None] ** (times - 1) * width[:, None]

    def evaluate(self, x: Array, derivative: int) -> Array:
        panel, width, position = self._locate(x)
        starts, highest = take(self.starts, panel)[:, derivative:], take(self.highest, panel)
        return self._on_panels(starts, highest, width, position, self.starts.shape[1] - derivative)

    def integrate(self, x: Array) -> Array:
        every = np.arange(len(self.highest))
        used, times = (every < self.count)[:, None, None], self.starts.shape[1] + 1
        widths = self.mesh.distance(self.mesh.edge(every), self.mesh.edge(every + 1))
        starts = jnp.pad(jnp.where(used, self.starts, 0), ((0, 0), (1, 0), (0, 0)))
        whole = self._on_panels(
            starts, jnp.where(used, self.highest, 0), widths, jnp.ones_like(widths[:1]), times
        )
        panel, width, position = self._locate(x)
        own = self._on_panels(
            take(starts, panel), take(self.highest, panel), width, position, times
        )
        return take(jnp.cumsum(whole, axis=0) - whole, panel) + own
