"""The kinks that a varying delay can bring back, as its point passes them.

They cut the past into pieces. A delay's point is a gauge, whose mode is the number of the kink at
which its piece begins. Passing another makes an anchor, which is itself a kink, but a smoother one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, real_dtype, record, static, take, to_working
from ....tracing.analysis.switching import FLOOR, LISTED, bounds_of, natural_modes

# The smoothness, in derivatives, below which a kink is watched: with one lag, two, and more. The
# kinks multiply with the lags, and past these it is cheaper to leave them to the steps' control.
_WATCHED = (8.0, 5.0, 4.0)


def watched_below(lags: int) -> float:
    """That smoothness, for so many distinct points and constant lags together."""
    return _WATCHED[min(lags, len(_WATCHED)) - 1]


@record
class Kinks:
    """N places in order: −∞, the jumps of a history's table, and then the anchors."""

    first_anchor: int = static()
    places: Array
    smoothness: Array  # infinite for one that is not watched

    @property
    def _numbers(self) -> np.ndarray:
        return to_working(np.arange(len(self.places)))

    def after(self, piece: Array) -> Array:
        """The kink that ends a `piece`, or N for none."""
        is_later = (self.smoothness < jnp.inf) & (self._numbers > piece)
        return jnp.min(jnp.where(is_later, self._numbers, len(self.places)))

    def _last_of(self, flags: Numeric) -> Array:
        return jnp.max(jnp.where(flags & (self.smoothness < jnp.inf), self._numbers, 0))

    def before(self, piece: Array) -> Array:
        """The piece before that one."""
        return self._last_of(self._numbers < piece)

    def piece_of(self, x: Array) -> Array:
        """The one that holds `x`."""
        return self._last_of(self.places <= x)

    def place(self, kink: Array) -> Array:
        """Of the one with that number, which is infinite for N."""
        return jnp.where(kink < len(self.places), take(self.places, kink.astype(jnp.int32)), np.inf)


def list_kinks(
    jumps: Numeric, anchors: Numeric, smoothness: Array, segment: Numeric | float
) -> Kinks:
    """The `jumps` of the history, and the `anchors` up to the start of that `segment`."""
    of_history = jnp.where(jumps < anchors[0], 0, np.inf)
    of_anchors = jnp.where(np.arange(len(anchors)) <= segment, smoothness, np.inf)
    return Kinks(
        first_anchor=1 + len(jumps),
        places=jnp.concatenate([to_working([-np.inf]), jumps, anchors]),
        smoothness=jnp.concatenate([to_working([0]), of_history, of_anchors], dtype=real_dtype()),
    )


class Regions(NamedTuple):
    """Where each of K gauges keeps its mode. That of a point is measured from the `start`."""

    kinds: np.ndarray
    kinks: Kinks | None
    start: Array

    def _listed(self) -> list[tuple[int, Kinks]]:
        return [
            (k, self.kinks) for k in np.flatnonzero(self.kinds == LISTED).tolist() if self.kinks
        ]

    def bounds(self, modes: Array) -> tuple[Array, Array]:
        """Between which they keep these `modes` (K,)."""
        low, high = bounds_of(self.kinds, modes)
        for k, kinks in self._listed():
            low = low.at[k].set(kinks.place(modes[k]) - self.start)
            high = high.at[k].set(kinks.place(kinks.after(modes[k])) - self.start)
        return low, high

    def natural(self, values: Array) -> Array:
        """The modes that these `values` (K,) have."""
        modes = natural_modes(self.kinds, values)
        for k, kinks in self._listed():
            modes = modes.at[k].set(kinks.piece_of(self.start + values[k]))
        return modes

    def nearest_bound(self, values: Array, modes: Array) -> Array:
        """(K,), for gauges that have just passed one."""
        nearest = jnp.where(self.kinds == FLOOR, jnp.round(values), 0)
        if self.kinks is None:
            return nearest
        low, high = self.bounds(modes)
        own = jnp.where(abs(values - low) < abs(high - values), low, high)
        return jnp.where(self.kinds == LISTED, own, nearest)

    def next_toward(self, wanted: Array, modes: Array) -> Array:
        """The neighbours of the `modes` on the way to those that are `wanted`."""
        following = jnp.where(self.kinds == FLOOR, jnp.clip(wanted, modes - 1, modes + 1), wanted)
        for k, kinks in self._listed():
            own = jnp.clip(wanted[k], kinks.before(modes[k]), kinks.after(modes[k]))
            following = following.at[k].set(own)
        return following
