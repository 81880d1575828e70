"""The constant matrices of a panel, whose coordinate c runs from 0 to 1.

A panel's unknowns are the highest derivative at its nodes. The nodes include the right end, which
damps stiff components, and leave out the left, where the data may be singular.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from ....cpu.fusion import stored
from ....numerics import quadrature
from ....numerics.arrays import ALMOST_ZERO, Numeric, einsum, record, to_working

FEWEST_GAUSS_NODES = 16  # fewer would not resolve a power over lags that differ fourfold
_RATE = 1.5  # of `rising`, times p: the least eigenvalue of a plain integral is about 1/(1.5 p)


def gauss_count(size: int) -> int:
    """The number of Gauss nodes in a cell of an integral, and in a block of the past."""
    return max(size, FEWEST_GAUSS_NODES)


@record
class Nodes:
    """One set of p nodes, with Q Gauss nodes, for an equation of order n."""

    position: Numeric  # (p,)
    barycentric: Numeric  # (p,)
    rising: Numeric  # (p,): an exponential, on which an integral acts like its least eigenvalue
    taylor: Numeric  # (n, p, n): cᵐ/m!, from the derivatives at c = 0 to those at the nodes
    integrals: Numeric  # (n, p, p): from the unknowns to the lower derivatives
    to_cosines: Numeric  # (p, p): to the coefficients of cos jθ, with c = sin²(θ/2)
    to_gauss: Numeric  # (Q, p)
    to_rows: Numeric  # (p, Q, p): to the Gauss nodes between 0 and each node
    from_first: Numeric  # (p, p): from the first set of nodes to this one
    first_integral: Numeric  # (p, p): from the unknowns on the first set to their part of y here


def _vandermonde(position: np.ndarray, size: int) -> np.ndarray:
    return chebyshev.chebvander(1 - 2 * position, size - 1)


def first_nodes(size: int) -> np.ndarray:
    """The nodes on which the answer is found: cos(2πk/(2p−1)), moved to [0, 1]."""
    return np.cos(np.pi * np.arange(size)[::-1] / (2 * size - 1)) ** 2


def _radau_nodes(size: int) -> np.ndarray:
    roots = legendre.legroots([0] * (size - 1) + [-1, 1]).real
    return np.append((1 + np.sort(roots)[:-1]) / 2, 1)


def node_sets(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Those for the answer, and Radau's, which check it."""
    return first_nodes(size), _radau_nodes(size)


def barycentric_weights(position: np.ndarray) -> np.ndarray:
    """The weights of the barycentric formula on these nodes."""
    gaps = position[:, None] - position[None, :] + np.eye(len(position))
    weights = 1 / np.prod(gaps, axis=1)
    return weights / np.abs(weights).max()


def integrated_cosines(position: np.ndarray, times: int) -> np.ndarray:
    """From values at the nodes to the series of an integral from c = 0, or of a derivative (−1).

    Each integral but the last goes back to the nodes, as if the equation were a system of the
    first order. Exact repeated integrals would be unstable on stiff equations.
    """
    cosines = np.linalg.inv(_vandermonde(position, len(position)))
    if times <= 0:
        return chebyshev.chebder(cosines, -times, scl=-2)
    once = chebyshev.chebint(cosines, lbnd=1, scl=-0.5)
    return once @ np.linalg.matrix_power(_vandermonde(position, len(once)) @ once, times - 1)


def _nodes(position: np.ndarray, order: int) -> Nodes:
    size, to_cosines = len(position), integrated_cosines(position, 0)
    gauss = quadrature.gauss(gauss_count(size))[0]
    taylor = np.zeros((order, size, order))
    integrals = np.zeros((order, size, size))
    for level in range(order):
        for power in range(order - level):
            taylor[level, :, level + power] = position**power / np.prod(np.arange(power) + 1.0)
        series = integrated_cosines(position, order - level)
        integrals[level] = _vandermonde(position, len(series)) @ series
    first = integrated_cosines(first_nodes(size), order)
    return Nodes(
        position=position,
        barycentric=barycentric_weights(position),
        rising=np.exp(_RATE * size * (position - 1)),
        taylor=taylor,
        integrals=integrals,
        to_cosines=to_cosines,
        to_gauss=_vandermonde(gauss, size) @ to_cosines,
        to_rows=_vandermonde(np.outer(position, gauss), size) @ to_cosines,
        from_first=_vandermonde(position, size) @ integrated_cosines(first_nodes(size), 0),
        first_integral=_vandermonde(position, len(first)) @ first,
    )


@functools.lru_cache(maxsize=16)
def both_node_sets(size: int, order: int, dtype: np.dtype) -> Nodes:
    """The tables, with a leading axis for the two `node_sets`."""
    sets = [_nodes(position, order) for position in node_sets(size)]
    return jax.tree.map(lambda *tables: np.stack(tables).astype(dtype), *sets)


def gauss_cosines(count: int) -> np.ndarray:
    """From values at the Gauss nodes to the coefficients of cos jθ."""
    return integrated_cosines(quadrature.gauss(count)[0], 0)


def _cosine(points: Array) -> Array:
    fixed = jax.lax.stop_gradient(points)
    return stored(1 - 2 * (jnp.clip(fixed, 0, 1) + (points - fixed)))


def cosines_at(points: Array, count: int) -> Array:
    """cos jθ (count, ...) at `points` of the panel."""
    return _by_doubling(_cosine(points), count)


def continued_cosines(points: Array, count: int) -> Array:
    """The same polynomials, also beyond the panel."""
    return _by_doubling(stored(1 - 2 * points), count)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_doubling(first: Array, count: int) -> Array:
    """From cos θ, along the binary digits of j."""
    cosine = first[None]
    low, high = jnp.ones_like(cosine), cosine  # cos kθ and cos (k+1)θ
    for place in range((count - 1).bit_length())[::-1]:
        is_odd = (np.arange(count) >> place & 1).astype(bool).reshape(-1, *[1] * first.ndim)
        middle = 2 * low * high - cosine
        doubled = 2 * jnp.where(is_odd, high, low) ** 2 - 1
        low = jnp.where(is_odd, middle, doubled)
        high = jnp.where(is_odd, doubled, middle)
    return low


@_by_doubling.defjvp
def _by_doubling_jvp(count: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """One product for each direction of a Jacobian, in place of the whole recurrence."""
    values = _by_doubling(primals[0], count)
    differentiate = to_working(chebyshev.chebder(np.eye(count)).T)
    slopes = einsum("mk,k...->m...", differentiate, values[:-1])
    return values, slopes * tangents[0][None]


def basis_at(to_cosines: Numeric, points: Array) -> Array:
    """As `interpolation`, but with a derivative in the points, even on a node."""
    return einsum("m...,mn->...n", cosines_at(points, len(to_cosines)), to_cosines)


def blocks_at(blocks: Array, points: Array) -> Array:
    """(C, k, b): each of the `blocks` (C, Q, b) at its own `points` (C, k)."""
    series = einsum("mq,cqb->mcb", to_working(gauss_cosines(blocks.shape[1])), blocks)[:, :, None]
    cosine, total, before = _cosine(points)[..., None], series[-1], 0
    for coefficient in series[-2:0:-1]:
        total, before = coefficient + 2 * cosine * total - before, total
    return series[0] + cosine * total - before


def interpolation(nodes: Numeric, barycentric: Numeric, points: Array) -> Numeric:
    """The matrix points.shape + (p,) that interpolates from `nodes`."""
    spare = (None,) * points.ndim
    distance = points[..., None] - nodes[spare]
    terms = barycentric[spare] / jnp.where(distance == 0, ALMOST_ZERO, distance)
    return terms / jnp.sum(terms, axis=-1, keepdims=True)
