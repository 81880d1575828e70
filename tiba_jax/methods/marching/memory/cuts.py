"""Where to cut a range of lags, perhaps endless, so that Gauss's rule suits each part.

The parts are measured in the variable s of Takahasi and Mori's double-exponential rule, in which a
power at either end, and a slow tail, are smooth.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, epsilon, norm_or_one, to_working
from ....numerics.loops import choose
from ....numerics.quadrature import gauss
from ....numerics.transforms.members import any_member

REACH = 4.0  # of s, which comes within 1e-37 of the ends
NODES = 12  # on a part: they integrate a period of a wave to 1e-12
_CUTS = 47  # which hold some five narrow peaks, or 70 periods
_LEVELS = 11  # of halving in one scan, whose nodes then lie about 0.1% of a lag apart
_MOST_SCANS = 4  # each of which looks 40 times closer where the last was not enough
_RESOLVED = 0.8  # a power of eps, for the error over the mass


class Distances(NamedTuple):
    """Distances from 0 to `width`, of which half lie within about `scale`."""

    width: Array
    scale: Numeric

    def at(self, s: Numeric) -> tuple[Array, Array]:
        """The distances, and their slopes in s."""
        closeness = jnp.exp(-np.pi * jnp.sinh(s))
        total = self.scale / self.width + closeness
        distance = self.scale / total
        slope = distance * (closeness / total) * np.pi * jnp.cosh(s)
        return cast(Array, distance), cast(Array, slope)

    def place_of(self, distance: Array) -> Array:
        """The s of each, or the nearer end."""
        closeness = self.scale / jnp.maximum(distance, 0) - self.scale / self.width
        s = jnp.arcsinh(-jnp.log(jnp.maximum(closeness, 0)) / np.pi)
        return jnp.clip(jnp.nan_to_num(s), -REACH, REACH)


def rule_between(edges: Array, count: int = NODES) -> tuple[Array, Array]:
    """Gauss's nodes and weights (parts, count)."""
    nodes, to_legendre = map(to_working, gauss(count))
    widths = jnp.diff(edges)[:, None]
    return edges[:-1, None] + widths * nodes[None], widths * to_legendre[:1]


def _tree() -> tuple[np.ndarray, np.ndarray]:
    """The first and the last of the finest edges, for every cell of each level in turn."""
    spans = 2 ** np.arange(_LEVELS, -1, -1)
    first = np.concatenate([np.arange(0, 2**_LEVELS, span) for span in spans])
    return first.astype(np.int32), (first + np.repeat(spans, spans[::-1])).astype(np.int32)


def _scan(
    function: Callable[[Array], Array], weight: Callable[..., Array], cuts: Array
) -> tuple[Array, Array]:
    """Better `cuts` in s, from halving the parts between these, and the error over the mass."""
    known = jnp.concatenate([to_working([-REACH]), cuts, to_working([REACH])])
    shares = (to_working(np.linspace(0, 1, count)) for count in (2**_LEVELS + 1, len(known)))
    edges = jnp.interp(next(shares), next(shares), known)
    low, high = (edges[ends] for ends in _tree())
    nodes, to_legendre = map(to_working, gauss(NODES))
    values = function((low[:, None] + (high - low)[:, None] * nodes[None]).reshape(-1))
    values = (
        values.reshape(len(low), NODES, -1) * ((high - low)[:, None] * to_legendre[:1])[..., None]
    )
    sums = jnp.sum(values, axis=1)
    weights = weight(low, high)
    parents = len(low) // 2
    mass = jnp.sum((jnp.max(jnp.sum(jnp.abs(values), axis=1), axis=1) * weights)[parents:])

    misses = sums[:parents] - sums[1::2] - sums[2::2]
    own = jnp.max(jnp.abs(misses), axis=1) * weights[:parents]
    # A cell's error includes those within it, so that a cell is never cut before its parent.
    levels = jnp.split(own, 2 ** np.arange(1, _LEVELS) - 1)
    for level in range(_LEVELS - 2, -1, -1):
        levels[level] += levels[level + 1].reshape(-1, 2).sum(axis=1)
    chosen = jnp.argsort(-jnp.concatenate(levels), stable=True)[:_CUTS]
    # What the finest cells miss is about as much as their parents did.
    left = jnp.sum(own.at[chosen].set(0)[: parents // 2]) + jnp.sum(own[parents // 2 :])
    return jnp.sort(high[2 * chosen + 1]), left / norm_or_one(mass)


def find_cuts(
    function: Callable[[Array], Array],
    stretch: Distances,
    weight: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Distances (cuts,) for a `function` of flat distances, and the relative error that they leave.

    weight(near, far) is how much an error between those distances counts.
    """

    def in_s(s: Array) -> Array:
        distance, slope = stretch.at(s)
        return function(distance).reshape(len(s), -1) * slope[:, None]

    def weight_in_s(low: Array, high: Array) -> Array:
        if weight is None:
            return jnp.ones_like(low)
        return weight(stretch.at(low)[0], stretch.at(high)[0])

    def going(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > epsilon() ** _RESOLVED) & (state[2] < _MOST_SCANS)

    def scan(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        after = *_scan(in_s, weight_in_s, state[0]), state[2] + 1
        return choose(going(state), after, state)

    even = to_working(np.linspace(-REACH, REACH, _CUTS + 2)[1:-1])
    first = jnp.asarray(even), jnp.asarray(to_working(np.inf)), jnp.int32(0)
    cuts, error, _ = jax.lax.while_loop(lambda state: any_member(going(state)), scan, first)
    return stretch.at(cuts)[0], error
