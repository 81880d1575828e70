"""A delay whose point moves with x, or with y too.

On each segment the point stays in one piece of the past, between two kinks. Where a trial panel
takes it further, that piece is continued, so that the panel's equations stay smooth.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, einsum, matmul, record, static, take, to_working
from ....numerics.quadrature import strictly_inside
from ....problems.lowering.signature import Signature
from ....tracing.analysis.switching import Switching
from ...status import Status, last_that_holds
from ..breaks.returning_kinks import Kinks
from ..panel.grid import PanelGrid
from ..panel.mesh import add_transpose, slot
from ..panel.nodes import continued_cosines, gauss_cosines
from ..prepare.roughness import Roughness
from .delays import slope_of
from .local_weights import LocalWeights

_CONTINUED = 0.1  # of a panel's width: further out, its last terms would grow over 10,000 times
# Earlier panels between two nodes. More could hold a feature whose echo no node would see.
_MOST_SKIPPED = 3
_NARROWING = (0.05, 0.7)  # the range of the factor on a panel that skips more


def _held(function: Callable[..., Array], modes: Array | None) -> Callable[..., Array]:
    is_switching = isinstance(function, Switching) and modes is not None
    return partial(function.held, modes) if is_switching else function  # type: ignore[attr-defined]


@record
class DelayedPoint:
    """Where a delay reads y: `function` is its lag at x, or else gives the point from x and y."""

    is_lag: bool = static()
    reads_y: bool = static()
    signature: Signature = static()
    gauge: int = static()  # its number among those of the equation
    function: Callable[..., Array]

    def arguments(self, x: Numeric, levels: Array | None) -> tuple[Numeric, ...]:
        """Those of `function` at points (m,). `levels` (m, n+1, d) are needed if it `reads_y`."""
        if self.is_lag:
            return (x,)
        example = self.signature.example_y()
        if levels is None:
            return x, jnp.ones((len(x), *example.shape), example.dtype)
        return x, self.signature.as_y(levels)

    def lags(self, modes: Array | None, x: Numeric, levels: Array | None) -> Numeric:
        """(m,): how far back it lies. With `modes`, those are the outcomes of its switches."""
        values = _held(self.function, modes)(*self.arguments(x, levels)).astype(x.dtype)
        return values if self.is_lag else x - values


@record
class OpenHistory:
    """A derivative of the history, at times that are not known beforehand."""

    derivative: int = static()
    function: Callable[..., Array]
    earliest: Numeric  # at which it exists
    latest: Numeric  # the start
    roughness: Roughness | None = None

    @property
    def error(self) -> Numeric | float:
        return getattr(self.function, "error", 0)

    def between(self, modes: Array | None, t: Array, low: Numeric | float, high: Array) -> Array:
        """(m, d or 1). Outside that piece it goes on as a line."""
        function = _held(self.function, modes)
        fixed = jax.lax.stop_gradient(t)
        for _ in range(self.derivative):
            function = slope_of(function)
        low = jnp.maximum(jnp.maximum(low, self.earliest), jnp.minimum(fixed, high) - abs(high) - 1)
        inside = jax.lax.stop_gradient(strictly_inside(fixed, low, high))
        found = function(inside + (t - fixed)), jax.lax.stop_gradient(slope_of(function)(inside))
        values, slopes = (part.reshape(len(part), -1) for part in found)
        return values + jnp.where(jnp.isfinite(slopes), slopes, 0) * (fixed - inside)[:, None]


class PieceOfPast(NamedTuple):
    """That of the past in which a point stays."""

    low: Array
    high: Array
    first: Array  # its panels, which are −1 before the start
    last: Array


def piece_of(kinks: Kinks, mode: Array, grid: PanelGrid) -> PieceOfPast:
    """The one that begins at the kink `mode`."""
    ends = jnp.stack([mode, kinks.after(mode)])
    counts = grid.mesh.count_before(ends - kinks.first_anchor, grid.index)
    is_history = mode < kinks.first_anchor
    first, last = jnp.where(is_history, -1, counts - np.arange(2, dtype=np.int32))
    low, high = jax.lax.stop_gradient(kinks.place(ends))
    return PieceOfPast(low, high, first, last)


@record
class Located:
    """The `Memory` of a varying delay, once its points are known."""

    grid: PanelGrid
    history: OpenHistory
    lags: Array  # (p,)
    panels: Array  # (p,): in which each row's point lies, or −1 before the start
    basis: Array  # (p, Q): from the block of that panel, or 0 unless it is an earlier one
    local: LocalWeights
    known: Array  # (p, d or 1): the part that `past` leaves out

    def following(self, levels: Array) -> Self:
        return self

    def on_panel(self, weights: Array, values: Array) -> Array:
        return matmul(weights[..., 0], values) + self.known[-len(weights) :]

    def from_history(self, values: Array) -> Array:
        return values

    def _interpolate(self, blocks: Array) -> Array:
        is_past = (self.panels >= 0) & (self.panels < self.grid.index)
        return jnp.sum(jnp.where(is_past[:, None, None], self.basis[..., None] * blocks, 0), axis=1)

    def past(self, blocks: Array, offset: Numeric | float) -> tuple[Array, float]:
        return self._interpolate(take(blocks, offset + slot(self.panels + 1, 1))), 0.0

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        slots = slot(jnp.maximum(self.panels, 0) + 1, 1)
        return add_transpose(self._interpolate, blocks, slots, past)

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        return jnp.zeros_like(own)

    def fault(self, allowed: Array) -> Numeric:
        """A status, if a point lies further than is `allowed` outside what is known of y."""
        is_too_early = self.grid.x - self.lags < self.history.earliest - allowed
        return last_that_holds(
            np.int32(Status.OK),
            (jnp.any(is_too_early & (self.panels < 0)), Status.HISTORY_ENDS),
            (jnp.any(self.lags < -allowed), Status.READS_AHEAD),
        )

    def narrowing(self, features: Array | None) -> Array:
        """A factor on the panel if its nodes could step over a feature of the past, or 1.

        `features` counts the panels with one before each edge. Without it, all have one.
        """
        position, points = self.grid.nodes.position, self.grid.x - self.lags
        passed = self.panels if features is None else take(features, self.panels)
        skips = abs(jnp.diff(passed)) > _MOST_SKIPPED
        factor = jnp.min(jnp.where(skips, jnp.clip(position[:-1], *_NARROWING), 1))
        if self.history.roughness is None:
            return factor
        share = self.history.roughness.widest(jnp.min(points)) / jnp.ptp(points)
        is_too_wide = (self.panels[0] < 0) & (share < _NARROWING[1])
        return jnp.where(is_too_wide, jnp.maximum(share, _NARROWING[0]), factor)


@jax.jit  # so that the derivatives reuse its trace
def locate(
    grid: PanelGrid, history: OpenHistory, piece: PieceOfPast, modes: Array, lags: Array
) -> Located:
    """Find where each row looks back to."""
    mesh = grid.mesh
    panels = jnp.clip(mesh.locate(grid.index, grid.reach_to_locate, lags), piece.first, piece.last)
    left, right = mesh.edge(jnp.maximum(panels, 0)[None] + np.arange(2, dtype=np.int32)[:, None])
    position = mesh.behind(grid.edge, grid.reach, lags, left)[0] / mesh.distance(left, right)
    position = jnp.where(panels < 0, 0, jnp.clip(position, -_CONTINUED, 1 + _CONTINUED))

    count = len(grid.gauss[0])
    cosines = continued_cosines(position, count)
    on_nodes = einsum("mp,mn->pn", cosines[: len(position)], grid.nodes.to_cosines)
    weights = jnp.where((panels == grid.index)[:, None], on_nodes, 0)
    basis = einsum("mp,mq->pq", cosines, to_working(gauss_cosines(count)))

    is_history = piece.first < 0
    start = jax.lax.stop_gradient(mesh.anchors[0])
    ends = jnp.where(is_history, piece.low, -np.inf), jnp.where(is_history, piece.high, start)
    earlier = history.between(modes, jnp.where(is_history, grid.x - lags, start), *ends)
    known = jnp.where(is_history, earlier, 0)
    return Located(grid, history, lags, panels, basis, LocalWeights(weights[..., None]), known)


@record
class Wandering:
    """The `Memory` of a delay whose point depends on y, and so is located for each trial of that.

    It reads the earlier panels itself, and leaves nothing for `past`. That of the `Located` which
    follows the solution then gives what a change in those panels adds.
    """

    point: DelayedPoint
    grid: PanelGrid
    history: OpenHistory
    piece: PieceOfPast
    modes: Array
    blocks: Array
    offset: Numeric | float

    @property
    def local(self) -> LocalWeights:
        return LocalWeights(to_working(np.zeros((len(self.grid.x), len(self.grid.x), 1))))

    def following(self, levels: Array) -> Located:
        lags = self.point.lags(self.modes, self.grid.x, levels.swapaxes(0, 1))
        found = locate(self.grid, self.history, self.piece, self.modes, lags)
        return replace(found, known=found.known + found.past(self.blocks, self.offset)[0])

    def on_panel(self, weights: Array, values: Array) -> Array:
        raise NotImplementedError("Only the memory that is `following` some levels has a value.")

    def from_history(self, values: Array) -> Array:
        return values

    def past(self, blocks: Array, offset: Numeric | float) -> tuple[Array, float]:
        return jnp.zeros((1, 1), blocks.dtype), 0.0

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        return blocks

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        return jnp.zeros_like(own)
