"""Evaluating trigonometric series."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Numeric, einsum


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _cosines(count: int, sigma: Array) -> Array:
    """cos jθ (points, count). Its own rule avoids θ(σ), whose slope is infinite at both ends."""
    degree = np.arange(count, dtype=sigma.dtype)[None, :]
    theta = 2 * jnp.arctan2(jnp.sqrt(sigma), jnp.sqrt(1 - sigma))
    return jnp.cos(degree * theta[:, None])


@_cosines.defjvp
def _cosines_jvp(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (sigma,), (d_sigma,) = primals, tangents
    values = _cosines(count, sigma)
    differentiate = np.polynomial.chebyshev.chebder(np.eye(count), scl=-2).astype(sigma.dtype)
    slopes = einsum("xk,km->xm", values[:, : len(differentiate)], differentiate)
    return values, slopes * d_sigma[:, None]


def cosine_sum(coefficients: Array, sigma: Numeric) -> Array:
    """Σⱼ coefficients[point or 1, j, d] cos jθ at σ (points,), as a polynomial in σ."""
    return einsum("xm,xmd->xd", _cosines(coefficients.shape[1], sigma), coefficients)


def clenshaw(
    rows: Numeric,
    cosine: Array,
    pick: Callable[[Array], Array] = lambda row: row,
    unroll: int = 4,
) -> tuple[Array, Array]:
    """Σ aⱼ cos jθ, and Σ aⱼ sin jθ over sin θ, with aⱼ = pick(rows[j]) and `cosine` = cos θ.

    This is for many points, where a table of cos jθ would be too large.
    """

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        return (pick(row) + 2 * cosine * state[0] - state[1], state[0]), None

    rows = jnp.asarray(rows)
    zero = jnp.zeros_like(pick(rows[0]) * cosine)
    (first, second), _ = jax.lax.scan(step, (zero, zero), rows[1:], reverse=True, unroll=unroll)
    return pick(rows[0]) + cosine * first - second, first
