"""Evaluating a marched solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, count_below, einsum, real_dtype, record, take, to_working
from ...numerics.cosines import cosine_sum
from ..base import Series
from .panel.mesh import Mesh, slack
from .panel.nodes import first_nodes, integrated_cosines

# Times the `slack`: as far as a few coincidences push a jump, and in float64 its staggering too.
_MEETING = {"float64": 48, "float32": 8}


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
    end: Array | None = None  # of the interval, if an `Event` may have stopped the march before it
    times: tuple[Array, ...] = ()  # of each entry of `events`

    @property
    def anchors(self) -> Numeric:
        if self.end is None:
            return self.mesh.anchors
        return jnp.concatenate([self.mesh.anchors, self.end[..., None]], axis=-1)

    def event_times(self) -> tuple[Array, ...]:
        return self.times

    def last_point(self) -> Numeric:
        return self.mesh.anchors[..., -1]

    def count_steps(self) -> int:
        return int(self.last_edge)

    def steps_by_stretch(self, stretches: int) -> Array:
        segment, fraction = self.mesh.edges.T
        low, high = self.mesh.segment(segment)
        first, last = self.mesh.anchors[0], self.mesh.anchors[-1]
        places = (low + fraction * (high - low) - first) / (last - first)
        is_used = np.arange(len(places)) < self.last_edge
        own = jnp.clip((stretches * places).astype(jnp.int32), 0, stretches - 1)
        return jnp.zeros(stretches, jnp.int32).at[own].add(is_used.astype(jnp.int32))

    def _unless_stopped(self, x: Array, values: Array) -> Array:
        if self.end is None:
            return values
        first, last = self.mesh.anchors[0], self.mesh.anchors[-1]
        return jnp.where((x > last + slack(first, last))[:, None], jnp.nan, values)

    def reached(self) -> Array:
        if np.ndim(self.last_edge):
            return jax.vmap(MarchedSeries.reached)(self)
        return _place_of(self.mesh, self.last_edge)

    def _locate(self, x: Array, from_right: bool = False) -> tuple[Array, Array, Array]:
        """The panel of each point, its width, and the position in it."""
        mesh = self.mesh
        edges = jax.lax.stop_gradient(mesh.edges)
        low, high = jax.lax.stop_gradient(mesh.segment(edges[:, 0]))
        ends = jnp.where(
            np.arange(len(edges)) <= self.count, low + edges[:, 1] * (high - low), jnp.inf
        )
        # A breakpoint belongs to the panel that it ends.
        panel = jnp.clip(count_below(ends, jax.lax.stop_gradient(x)) - 1, 0, self.count - 1)
        if from_right:  # past all anchors that only their gaps keep from the point
            anchors = jax.lax.stop_gradient(mesh.anchors)
            reach = _MEETING[real_dtype().name] * slack(
                anchors[0], anchors[-1] if self.times else x
            )
            nearest = take(anchors, jnp.searchsorted(anchors, x + reach, "right") - 1)
            after = jnp.minimum(jnp.searchsorted(ends, nearest, "right") - 1, self.count - 1)
            panel = jnp.where(nearest >= x - slack(anchors[0], x), after, panel)
        left = mesh.edge(panel)
        low, high = mesh.segment(left[:, 0])
        width = mesh.distance(left, mesh.edge(panel + 1))
        position = (x - low - left[:, 1] * (high - low)) / width
        fixed = jax.lax.stop_gradient(position)
        return panel, width, jnp.clip(fixed, 0, 1) + (position - fixed)

    def _on_panels(
        self, starts: Array, highest: Array, width: Array, position: Numeric, times: int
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

    def evaluate_from_right(self, x: Array, derivative: int) -> Array:
        return self.evaluate(x, derivative, True)

    def evaluate(self, x: Array, derivative: int, from_right: bool = False) -> Array:
        panel, width, position = self._locate(x, from_right)
        starts = take(self.starts, panel)[:, derivative:]
        highest = take(self.highest, panel)
        times = self.starts.shape[1] - derivative
        return self._unless_stopped(x, self._on_panels(starts, highest, width, position, times))

    def integrate(self, x: Array) -> Array:
        every = np.arange(len(self.highest))
        used = (every < self.count)[:, None, None]
        times = self.starts.shape[1] + 1
        widths = self.mesh.distance(self.mesh.edge(every), self.mesh.edge(every + 1))
        starts = jnp.pad(jnp.where(used, self.starts, 0), ((0, 0), (1, 0), (0, 0)))
        whole = self._on_panels(
            starts, jnp.where(used, self.highest, 0), widths, jnp.ones_like(widths[:1]), times
        )
        panel, width, position = self._locate(x)
        own = self._on_panels(
            take(starts, panel), take(self.highest, panel), width, position, times
        )
        return self._unless_stopped(x, take(jnp.cumsum(whole, axis=0) - whole, panel) + own)
