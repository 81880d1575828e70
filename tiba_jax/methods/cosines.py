"""Evaluating trigonometric series."""

from collections.abc import Callable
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


def clenshaw(
    rows: Array, cosine: Array, pick: Callable[[Array], Array] = lambda row: row
) -> tuple[Array, Array]:
    """Σ aⱼ cos jθ, and Σ aⱼ sin jθ over sin θ, with aⱼ = pick(rows[j]) and `cosine` = cos θ.

    This is for many points, where a table of cos jθ would be too large.
    """

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        return (pick(row) + 2 * cosine * state[0] - state[1], state[0]), None

    rows = jnp.asarray(rows)
    zero = jnp.zeros_like(pick(rows[0]) * cosine)
    (first, second), _ = jax.lax.scan(step, (zero, zero), rows[1:], reverse=True, unroll=4)
    return pick(rows[0]) + cosine * first - second, first
