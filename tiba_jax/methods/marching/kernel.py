"""A kernel that can be evaluated at any x and lag, inside `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, epsilon, real_dtype, record, static, stored
from ...problems.kernels import Family
from .. import quadrature
from .roughness import Roughness


@record
class Kernel:
    """A singular factor times a smooth one, which is None if it is constant.

    Weights carry a trailing axis of E entries: 1 for a scalar kernel, d for a diagonal one, and d²
    for a matrix.
    """

    family: Family = static()
    lagged: bool = static()  # whether `smooth` takes the lag, and not x and t
    value_shape: tuple[int, ...] = static()  # of `smooth`
    gamma: AnyArray  # () or (d,), or a function of x that gives either
    smooth: Any
    roughness: Roughness | None

    @property
    def is_constant(self) -> bool:
        return self.family == "plain" and self.smooth is None

    @property
    def entries(self) -> int:
        """Of the smooth factor."""
        return int(np.prod(self.value_shape))

    def exponents(self, x: Array) -> Array:
        """γ at the rows `x` (p,), with shape (p or 1, d or 1)."""
        gamma = self.gamma(x) if callable(self.gamma) else jnp.asarray(self.gamma)[None]
        return gamma.reshape(len(gamma), -1)

    def singular(self, gamma: Array, lags: Array) -> Array:
        """The singular factor (..., p, n, d or 1) at positive `lags` (..., p, n)."""
        if self.family == "plain":
            return jnp.ones((1,) * (lags.ndim + 1), lags.dtype)
        logarithm = jnp.log(lags)[..., None]
        if self.family == "log":
            return logarithm
        gamma = gamma[(None,) * (lags.ndim - 2) + (slice(None), None)]
        powers = jnp.exp(gamma * logarithm)
        if self.family == "caputo":
            return powers * stored((1 + gamma) * jnp.exp(-jax.lax.lgamma(2 + gamma)))
        return powers

    def tip(self, gamma: Array, reach: Array, count: int) -> Array:
        """Weights (p, Q, d or 1) for the singular factor over lags from `reach` (p,) down to 0."""
        to_legendre = np.asarray(quadrature.gauss(count)[1], real_dtype())
        if self.family == "plain":
            return (reach[:, None] * to_legendre[:1])[..., None]

        def scaled(gamma: Array) -> Array:
            moments = quadrature.power_weights(gamma[:, 0], to_legendre).swapaxes(1, 2)
            return jnp.exp((1 + gamma) * jnp.log(reach)[:, None, None]) * moments

        return quadrature.for_family(self.family, gamma[:, None, :], scaled)

    def smooth_at(self, x: Array, lags: Array, t: Array) -> Array:
        """The smooth factor (..., E), for arguments with one shape after broadcasting."""
        if self.lagged:
            values = self.smooth(lags.reshape(-1))
        else:
            x, t = (jnp.broadcast_to(point, lags.shape).reshape(-1) for point in (x, t))
            below = x - (epsilon() * jnp.abs(x) + float(np.finfo(real_dtype()).tiny))
            values = self.smooth(x, t + jax.lax.stop_gradient(jnp.minimum(below - t, 0)))
        return values.reshape(*lags.shape, self.entries)

    def grain(self, x: Array, lags: Array) -> Array:
        """The rounding error in a lag, as the smooth factor sees it."""
        exact = self.lagged and not getattr(self.smooth, "rounds_lags", False)
        return epsilon() * (lags if exact else jnp.maximum(jnp.max(jnp.abs(x)), lags))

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
            return einsum("rn,nb->rb", weights[:, :, 0], values)
        return einsum("rnb,nb->rb", weights, jnp.broadcast_to(values, weights.shape[1:]))
