"""Rules on [0, 1] with fixed nodes, whose weights take up a singularity at u = 1.

Fixed nodes make every weight a smooth function of γ, and let a batch share its tables.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from .arrays import Numeric, einsum, epsilon, modulus, namespace, real_dtype, to_working

Family = Literal["plain", "power", "log", "caputo"]  # of the singular factor in a kernel


@functools.lru_cache(maxsize=32)
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes (count,), and the matrix from values there to Legendre coefficients.

    Row 0 of the matrix holds the Gauss weights.
    """
    nodes = (legendre.leggauss(count)[0] + 1) / 2
    return nodes, np.linalg.inv(legendre.legvander(2 * nodes - 1, count - 1))


def lagrange(count: int, points: np.ndarray) -> np.ndarray:
    """The matrix (points, count) that interpolates from the Gauss nodes."""
    return legendre.legvander(2 * points - 1, count - 1) @ gauss(count)[1]


@jax.custom_jvp
def _running_product(factors: Array) -> Array:
    """Along the last axis. At most one factor is zero."""
    return jnp.cumprod(factors, axis=-1)


@_running_product.defjvp
def _running_product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """JAX's own rule compiles into dozens of kernels."""
    (factors,), (changes,) = primals, tangents
    least_at = jnp.argmin(jnp.abs(factors), axis=-1, keepdims=True)
    index = np.arange(factors.shape[-1], dtype=np.int32)[(None,) * (factors.ndim - 1)]
    is_least, after = index == least_at, index >= least_at
    others = jnp.where(is_least, 1, factors)
    least, its_change = (
        jnp.sum(jnp.where(is_least, part, 0), axis=-1, keepdims=True) for part in (factors, changes)
    )
    rates = jnp.cumsum(jnp.where(is_least, 0, changes / others), axis=-1)
    change = _running_product(others) * jnp.where(after, least * rates + its_change, rates)
    return _running_product(factors), change


def power_weights(gamma: Numeric, to_legendre: Numeric) -> Array:
    """Weights gamma.shape + (count,) for (1+γ) ∫ (1−u)^γ f du, from the Legendre moments."""
    degree = np.arange(len(to_legendre), dtype=to_legendre.dtype)[(None,) * np.ndim(gamma)]
    gamma = jnp.asarray(gamma)[..., None]
    ratios = jnp.where(degree == 0, 1, (degree - 1 - gamma) / (np.maximum(degree, 1) + 1 + gamma))
    return einsum("...m,mq->...q", _running_product(ratios), to_legendre)


def for_family(family: Family, gamma: Numeric, scaled: Callable[..., Array]) -> Array:
    """Weights for a singular family, given those for (1+γ) |x−t|^γ as a function of γ."""
    if family == "caputo":
        return scaled(gamma) * jnp.exp(-jax.lax.lgamma(2 + gamma))
    if family == "log":
        zero = jnp.zeros(np.shape(gamma), real_dtype())
        return jax.jvp(lambda g: scaled(g) / (1 + g), (zero,), (zero + 1,))[1]
    return scaled(gamma) / (1 + gamma)


SPARE_NODES = 24  # of a Gauss rule beyond the terms of a series, which then is exact to rounding
INNERMOST = 1e-14  # the width of the cell at u = 1, over which a smooth factor is constant


@functools.lru_cache(maxsize=32)
def refined(count: int, ratio: int) -> tuple[np.ndarray, np.ndarray]:
    """A rule on cells that shrink by `ratio` toward u = 1, for a singularity at or near there.

    Returns distances 1−u (fine,), and the matrix (fine + 1, count) from a weight function at those
    points to weights at the Gauss nodes. Its last row takes the integral over the last `INNERMOST`.
    """
    edges = np.geomspace(1, INNERMOST, round(np.log(1 / INNERMOST) / np.log(ratio)) + 1)
    distances, weights = [], []
    for high, low in zip(edges, edges[1:]):
        angle = 2 * (np.arcsin(np.sqrt(high)) - np.arcsin(np.sqrt(low)))
        # Those for the singular factor, and those for the waves of the series on this cell.
        nodes, to_legendre = gauss(15 + int(count * angle / 3))
        distances.append(low + (high - low) * nodes)
        weights.append((high - low) * to_legendre[0])
    distance = np.concatenate(distances)
    weight = np.concatenate([*weights, [1.0]])
    return distance, weight[:, None] * lagrange(count, np.append(1 - distance, 1))


def strictly_inside(
    points: Numeric, low: Numeric | float, high: Numeric | float, steps: int = 1
) -> Any:
    """`points`, kept `steps` floating-point numbers off the ends, where formulas often read 0/0."""
    xp = namespace(points, low, high)
    tiny = float(np.finfo(real_dtype()).tiny)
    low = low + steps * (epsilon() * modulus(low) + tiny)
    high = high - steps * (epsilon() * modulus(high) + tiny)
    return xp.where(points < low, low, xp.where(points > high, high, points))


def integral_from(
    function: Callable[[Array], Array],
    anchors: Numeric,
    x: Numeric,
    count: int,
    grading: Numeric | float = 1,
) -> Array:
    """∫ function (n, d) from `anchors` to `x` (n,), with nodes that crowd toward the anchors."""
    nodes, to_legendre = map(to_working, gauss(count))
    points = anchors[:, None] + (x - anchors)[:, None] * (nodes**grading)[None, :]
    values = jax.lax.map(function, points, batch_size=min(max(len(x), 1), 64))  # for memory
    weights = to_legendre[0] * grading * nodes ** (grading - 1)
    return (x - anchors)[:, None] * einsum("q,xqd->xd", weights, values)


def composite_points(parts: int) -> np.ndarray:
    """Two Gauss points in each of `parts` equal parts of [0, 1]. Their weights are equal."""
    return ((np.arange(parts)[:, None] + gauss(2)[0]) / parts).reshape(-1)


def legendres(position: Numeric, count: int) -> Numeric:
    """position.shape + (count,): Legendre's polynomials on [0, 1]."""
    xp, u = namespace(position), 2 * position - 1
    values = [xp.ones_like(u), u]
    for degree in range(1, count - 1):
        values.append(((2 * degree + 1) * u * values[-1] - degree * values[-2]) / (degree + 1))
    return xp.stack(values[:count], axis=-1)
