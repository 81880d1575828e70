"""A kernel that can be evaluated at any x and lag, inside `jit`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....cpu.logarithm import log_of_many
from ....numerics import quadrature
from ....numerics.arrays import (
    GOLDEN,
    Numeric,
    einsum,
    epsilon,
    real_dtype,
    record,
    static,
    weighted_sums,
)
from ....numerics.quadrature import Family
from .cells import Verdict

_KNOTS_IN_A_CELL = 8  # two Gauss nodes for each piece of a table
_FORGIVEN = 3e-3  # the error of the integral over the last coefficient, for a cell that short
_WIDEST_MARGIN = 1 / 64  # of a narrow support, over which the kernel is still near a power


class Margins(NamedTuple):
    """The smooth factor next to the two ends of a support, as a power. Each has shape (2, E)."""

    mass: Array
    power: Array  # of the distance, by which that mass grows
    error: Array


@record
class Support:
    """The first and the last lag at which a kernel acts, and what a scan has shown of it there."""

    ends: Array  # (2,), finite
    scales: Any = None  # (2,): next to each end, the distance within which it is smooth
    mass: Numeric | None = None  # (E,): about ∫|smooth factor|
    found: Margins | None = None  # its `Margins`

    @property
    def middle(self) -> Array:
        return jax.lax.stop_gradient(self.ends[0] + (1 - GOLDEN) * (self.ends[1] - self.ends[0]))

    @property
    def margins(self) -> Array:
        """(2,): within these of the ends, rounding leaves the distance under half of its digits."""
        ends = jax.lax.stop_gradient(self.ends)
        return jnp.minimum(epsilon() ** 0.5 * ends, _WIDEST_MARGIN * (ends[1] - ends[0]))

    @property
    def inner(self) -> tuple[Array, Array]:
        return self.ends[0] + self.margins[0], self.ends[1] - self.margins[1]

    def clearances(self, first: Array, last: Array) -> tuple[Array, Array]:
        """How far these lags are from what is not smooth at each end."""
        near, far = first - self.ends[0], self.ends[1] - last
        return jnp.maximum(near, self.scales[0] / 3), jnp.maximum(far, self.scales[1] / 3)


@record
class Kernel:
    """A singular factor times a smooth one, which is None if it is constant.

    Weights carry a trailing axis of E entries: 1 for a scalar kernel, d for a diagonal one, and d²
    for a matrix.
    """

    family: Family = static()
    lagged: bool = static()  # whether `smooth` takes the lag, and not x and t
    value_shape: tuple[int, ...] = static()  # of `smooth`
    knots: int = static()  # how many even steps follow the tables that `smooth` reads, or 0
    gamma: Any  # () or (d,), or a function of x that gives either
    smooth: Any
    support: Any = None  # a `Support`, unless it acts at every lag
    roughness: Any = None  # in the lag, once it has been scanned

    @property
    def is_constant(self) -> bool:
        return self.family == "plain" and self.smooth is None

    @property
    def ignores_t(self) -> bool:
        """Whether it cannot jump at a breakpoint."""
        return self.lagged or self.smooth is None

    @property
    def entries(self) -> int:
        """Of the smooth factor."""
        return int(np.prod(self.value_shape))

    def exponents(self, x: Numeric) -> Array:
        """γ at the rows `x` (p,), with shape (p or 1, d or 1)."""
        gamma = self.gamma(x) if callable(self.gamma) else jnp.asarray(self.gamma)[None]
        return gamma.reshape(len(gamma), -1)

    def singular(self, gamma: Numeric, lags: Array) -> Array:
        """The singular factor (..., p, n, d or 1) at positive `lags` (..., p, n)."""
        if self.family == "plain":
            return jnp.ones((1,) * (lags.ndim + 1), lags.dtype)
        logarithm = log_of_many(lags)[..., None]
        if self.family == "log":
            return logarithm
        gamma = gamma[(None,) * (lags.ndim - 2) + (slice(None), None)]
        powers = jnp.exp(gamma * logarithm)
        if self.family == "caputo":
            return powers * stored((1 + gamma) * jnp.exp(-jax.lax.lgamma(2 + gamma)))
        return powers

    def innermost_weights(self, gamma: Array, reach: Array, count: int) -> Array:
        """Weights (p, Q, d or 1) for the singular factor over lags from `reach` (p,) down to 0."""
        to_legendre = np.asarray(quadrature.gauss(count)[1], real_dtype())
        if self.family == "plain":
            return (reach[:, None] * to_legendre[:1])[..., None]

        def scaled(gamma: Array) -> Array:
            moments = quadrature.power_weights(gamma[:, 0], to_legendre).swapaxes(1, 2)
            return jnp.exp((1 + gamma) * jnp.log(reach)[:, None, None]) * moments

        return quadrature.for_family(self.family, gamma[:, None, :], scaled)

    def smooth_at(self, x: Numeric, lags: Array, t: Array) -> Array:
        """The smooth factor (..., E), for arguments with one shape after broadcasting."""
        if self.support is not None:  # cells that will be discarded may lie outside it
            inside = (lags > self.support.ends[0]) & (lags < self.support.ends[1])
            lags = jnp.where(inside, lags, self.support.middle)
        if self.lagged:
            values = self.smooth(lags.reshape(-1))
        else:
            x, t = (jnp.broadcast_to(point, lags.shape).reshape(-1) for point in (x, t))
            below = x - (epsilon() * jnp.abs(x) + float(np.finfo(real_dtype()).tiny))
            values = self.smooth(x, t + jax.lax.stop_gradient(jnp.minimum(below - t, 0)))
        return values.reshape(*lags.shape, self.entries)

    def lag_rounding(self, x: Array, lags: Array) -> Array:
        """The rounding error in a lag, as the smooth factor sees it."""
        exact = self.lagged and not getattr(self.smooth, "rounds_lags", False)
        return epsilon() * (lags if exact else jnp.maximum(jnp.max(jnp.abs(x)), lags))

    def forgiving(self, verdict: Verdict, widths: Array) -> Verdict:
        """Gauss's rule integrates a few pieces of a table far better than it interpolates them."""
        if not self.knots:
            return verdict
        is_short = widths * self.knots <= _KNOTS_IN_A_CELL * self.roughness.length
        return verdict._replace(error=jnp.where(is_short[:, None], _FORGIVEN, 1) * verdict.error)

    def combine(self, singular: Array, smooth: Array | None) -> Array:
        """The product of the two factors. In a matrix, γ goes with the column."""
        if smooth is None:
            return singular
        if len(self.value_shape) == 2 and singular.shape[-1] > 1:
            singular = jnp.tile(singular, (1,) * (singular.ndim - 1) + self.value_shape[:1])
        return singular * smooth

    def apply(self, weights: Array, values: Array) -> Array:
        """Σₙ weights[row, n, E] · values[n, d or 1], with shape (rows, d or 1)."""
        if len(self.value_shape) == 2:
            matrices = weights.reshape(*weights.shape[:2], *self.value_shape)
            return einsum("rnab,nb->ra", matrices, jnp.broadcast_to(values, matrices.shape[1::2]))
        if weights.shape[2] == 1:
            return weighted_sums(weights[:, :, 0], values)
        return einsum("rnb,nb->rb", weights, jnp.broadcast_to(values, weights.shape[1:]))
