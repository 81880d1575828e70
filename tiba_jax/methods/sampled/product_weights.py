"""Weights by lag for a kernel that the grid does not resolve: a singular or a fast one.

They integrate the kernel exactly against the polynomial through the six values of y around each
cell. Alone they would be unstable for the first kind. So a multiple of a high difference of y is
added, which makes them answer the fastest wave as convolution quadrature by the stiff rule would.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, einsum, matmul, namespace, smallest_safe, to_working
from ...numerics.quadrature import gauss, legendres
from .responses.kernel_cells import TERMS, KernelCells
from .responses.lag_kernel import LagKernel
from .rules import HEAD, both_rules
from .series import POINTS

_BEHIND = 2  # of the six values, those at shorter lags than the cell
_TAPERED = 48  # weights, whose alternating sum Euler's method then has to rounding


@functools.cache
def _moments() -> np.ndarray:
    """(3, 6, 6): ∫ Legendre's term k times Lagrange's j, on the first three cells."""
    nodes, to_legendre = gauss(TERMS)
    own = to_legendre[0][:, None] * legendres(nodes, POINTS)
    powers = np.linalg.inv(np.vander(np.arange(POINTS)))
    return np.stack(
        [own.T @ np.vander(cell + nodes, POINTS) @ powers for cell in range(_BEHIND + 1)]
    )


def _interpolating(series: Numeric, count: int) -> Numeric:
    """(count, e), from the kernel's `series` (count + 2, 6, e), for a step of 1."""
    xp = namespace(series)
    moments = _moments().astype(series.real.dtype)
    product = np.einsum if xp is np else einsum
    later = product("cke,kj->jce", series[_BEHIND:], moments[-1])
    first = product("cke,ckj->je", series[:_BEHIND], moments[:-1])
    shifted = (xp.pad(later[j], ((j, 0), (0, 0)))[:count] for j in range(POINTS))
    return sum(shifted, xp.pad(first, ((0, count - POINTS), (0, 0))))


@functools.cache
def _stabiliser() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The difference (HEAD,), the signs that sum it to 1, and the moments (TERMS,) to aim at."""
    rule = jax.tree.map(lambda table: table[1], both_rules(np.dtype(float)))
    constant = np.zeros((HEAD + _BEHIND, POINTS, 1))
    constant[:, 0] = 1
    difference = rule.weights - _interpolating(constant, HEAD)[:, 0]
    taper = np.cumsum([math.comb(_TAPERED, k) / 2**_TAPERED for k in range(_TAPERED)])[::-1]
    signs = taper * (-1.0) ** np.arange(_TAPERED)
    # The rule takes that wave, at z = −1, for the decay exp(−rate · lag).
    rate = np.polyval(rule.alpha[::-1], 2) / np.polyval(rule.beta[::-1], 2)
    nodes, to_legendre = gauss(4 * TERMS)
    aim = (to_legendre[0] * np.exp(-rate * nodes)) @ legendres(nodes, TERMS)
    return difference / (signs @ difference[:_TAPERED]), signs, aim


def product_weights(kernel: LagKernel, step: Numeric, count: int) -> tuple[Numeric, Array]:
    """(count + 1, entries), and the share of the kernel that its quadrature may have missed."""
    cells = KernelCells(kernel, step, count + 1 + _BEHIND)
    series = cells.series()
    difference, signs, aim = map(to_working, _stabiliser())
    weights = _interpolating(series[:, :POINTS], count + 1)
    lack = matmul(aim, series[0]) - matmul(signs, weights[:_TAPERED])
    weights = jnp.asarray(weights).at[:HEAD].add(difference[: count + 1, None] * lack[None])
    frozen = KernelCells(*jax.lax.stop_gradient((kernel, step)), cells.count)
    fixed = jax.lax.stop_gradient(series)
    mass = jnp.sum(jnp.abs(fixed[:count, 0])) + smallest_safe()
    return step * weights, jnp.sum(frozen.errors(fixed)[:count]) / mass
