"""Evaluating a cosine series in θ as a polynomial in σ = sin²(θ/2), with derivatives at the ends."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import einsum


@jax.custom_jvp
def cosine_sum(coefficients: Array, sigma: Array) -> Array:
    """Σⱼ coefficients[point or 1, j, d] cos jθ at σ (points,), as a polynomial in σ."""
    degree = np.arange(coefficients.shape[1], dtype=sigma.dtype)[None, :]
    theta = 2 * jnp.arctan2(jnp.sqrt(sigma), jnp.sqrt(1 - sigma))
    return einsum("xm,xmd->xd", jnp.cos(degree * theta[:, None]), coefficients)


@cosine_sum.defjvp
def _cosine_sum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (coefficients, sigma), (d_coefficients, d_sigma) = primals, tangents
    identity = np.eye(coefficients.shape[1])
    differentiate = np.polynomial.chebyshev.chebder(identity, scl=-2).astype(sigma.dtype)
    slope = cosine_sum(einsum("km,xmd->xkd", differentiate, coefficients), sigma)
    change = cosine_sum(d_coefficients, sigma) + slope * d_sigma[:, None]
    return cosine_sum(coefficients, sigma), change
