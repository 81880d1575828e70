"""A forcing that loses its digits at the start, as eˣ − 1 does, in an equation of the first kind.

Such an equation divides the forcing by a power of x − s, and so needs it to its own precision.
Where rounding has made a staircase of it, and a polynomial that starts at zero follows that
staircase to within a few steps, the polynomial stands in for it.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    epsilon,
    matmul,
    record,
    smallest_safe,
    to_working,
)
from ....numerics.quadrature import gauss, strictly_inside
from ..panel.nodes import cosines_at, gauss_cosines

_OFFSETS = 2.0 ** -np.arange(0, 100, 0.25)  # of the interval: so close that two meet on one step
_NODES = 8  # of the polynomial, which is then exact to rounding on the stretch that it covers
_DIGITS = 0.75  # a power of eps: it covers all that has fewer digits than this
_STEPS = 8  # by which the two may differ, as a formula rounds several times


@record
class Uncancelled:
    """`function`, or (x − s) times a polynomial for the components that are `mended`."""

    function: PointFunction
    mended: Array  # (d or 1,)
    reach: Array
    cosines: Array  # (nodes, d or 1)

    @property
    def error(self) -> Numeric | float:
        return getattr(self.function, "error", 0)

    def polynomial(self, offsets: Array) -> Array:
        position = jnp.where(offsets < self.reach, offsets / self.reach, 0)
        return offsets[:, None] * matmul(cosines_at(position, _NODES).T, self.cosines)

    def __call__(self, x: Numeric, offsets: Array) -> Array:
        """At the points `x`, which lie exactly `offsets` after the start."""
        is_mended = (offsets < self.reach)[:, None] & self.mended[None]
        return jnp.where(is_mended, self.polynomial(offsets), self.function(x).reshape(len(x), -1))


def uncancelled(function: PointFunction, start: Array, end: Array) -> Uncancelled:
    """For a function of x that is smooth between `start` and `end`."""

    def values_at(offsets: Array) -> Array:
        return function(strictly_inside(start + offsets, start, end)).reshape(len(offsets), -1)

    offsets = jax.lax.stop_gradient(end - start) * to_working(_OFFSETS)
    values = jax.lax.stop_gradient(values_at(offsets))
    is_flat = (values[1:-1] == values[2:]) & (values[2:] != 0)
    step = jnp.max(jnp.where(is_flat, jnp.abs(values[:-2] - values[1:-1]), 0), axis=0)
    is_short = jnp.any(jnp.abs(values) < step[None] / epsilon() ** _DIGITS, axis=1)
    reach = jnp.maximum(jnp.max(jnp.where(is_short, offsets, 0)), offsets[-1] + smallest_safe())
    nodes = reach * to_working(gauss(_NODES)[0])
    cosines = matmul(to_working(gauss_cosines(_NODES)), values_at(nodes) / nodes[:, None])
    found = Uncancelled(function, step > 0, reach, jnp.where((step > 0)[None], cosines, 0))
    misfit = jnp.where((offsets < reach)[:, None], jnp.abs(found.polynomial(offsets) - values), 0)
    return replace(found, mended=found.mended & jnp.all(misfit <= _STEPS * step[None], axis=0))
