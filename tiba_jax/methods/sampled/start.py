"""The equation on one grid: which rule it takes, and its first values.

Samples run along the last axis. Index letters: a and b components, r a row, j an unknown.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, einsum, matmul, real_dtype, record, static
from .rules import START, start_tables


@record
class Gridded:
    """Σ coefficients[i] y⁽ⁱ⁾ + Σ kernels[i] ∗ y⁽ⁱ⁾ = forcing, at N+1 points."""

    # Whether the kernels are weights already. The first values are then not solved for.
    is_weighted: bool = static()
    step: Numeric
    coefficients: Array  # (n+1, d, d)
    kernels: dict[int, Array]  # (d, d, N+1)
    forcing: Array  # (d, N+1)
    initial: Array  # (n, d)

    @property
    def order(self) -> int:
        return len(self.initial)

    @property
    def level_count(self) -> int:
        """Of y and the derivatives that are kept."""
        return self.order + 1 if self.is_weighted else max(self.order, 1)

    @property
    def count(self) -> int:
        return self.forcing.shape[-1] - 1


def _spectral_radius(matrices: Array) -> Array:
    """(k,), roughly. Unlike a norm, it hardly depends on the units of the components."""
    radius = jnp.max(jnp.abs(matrices), axis=(1, 2))
    size = radius
    # By Gelfand's formula: the 16th root leaves a factor of 2 from units that differ by 10⁵.
    for power in (2, 4, 8, 16) if matrices.shape[1] > 1 else ():
        matrices /= jnp.where(size > 0, size, 1)[:, None, None]
        matrices = matmul(matrices, matrices)
        size = jnp.max(jnp.abs(matrices), axis=(1, 2))
        radius *= size ** (1 / power)
    return radius


def stiffness(equation: Gridded) -> Numeric:
    """The step times the fastest rate in the equation. It is not finite for the first kind."""
    equation, order = jax.lax.stop_gradient(equation), equation.order
    terms, gaps = [*equation.coefficients], [*range(order, 0, -1), 1]
    for level, kernel in equation.kernels.items():
        terms += [kernel[..., 0], kernel[..., 1], kernel[..., START]]
        gaps += [order - level + 1] * 3
    lead, stacked = equation.coefficients[-1], jnp.stack(terms)
    ratios = stacked / lead[None] if len(lead) == 1 else matmul(jnp.linalg.inv(lead)[None], stacked)
    rates = _spectral_radius(ratios) ** (1 / np.array(gaps, real_dtype()))
    return equation.step * jnp.max(rates * (np.arange(len(gaps)) != order))


def first_values(equation: Gridded, is_first_kind: Numeric) -> Array:
    """(n+1, d, 6): every level, by collocation with the kernels and the answer interpolated."""
    order, step, count = equation.order, equation.step, len(equation.forcing)
    at_points, integrals = start_tables(order, real_dtype())
    powers = jnp.stack([step**power for power in range(order + 1)])
    gaps = np.array([order] * START + list(range(order)))[None] - np.arange(order + 1)[:, None]
    scale = powers[np.maximum(gaps, 0)]
    levels = at_points * scale[:, None]
    matrix = einsum("lab,lrj->rajb", equation.coefficients, levels)
    for level, kernel in equation.kernels.items():
        weights = integrals[level] * (step * scale[level])[None, None]
        matrix += einsum("abk,rkj->rajb", kernel[..., : START + 1], weights)
    known = einsum("rajb,jb->ra", matrix[:, :, START:], equation.initial)
    rhs = equation.forcing[:, : START + 1].T - known
    # At the start itself, an equation of the first kind says nothing.
    matrix, rhs = (jnp.where(is_first_kind, part[1:], part[:-1]) for part in (matrix, rhs))
    square = matrix[:, :, :START].reshape(START * count, -1)
    sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(square), axis=1))
    highest = jnp.linalg.solve(square / sizes[:, None], rhs.reshape(-1) / sizes)
    unknowns = jnp.concatenate([highest.reshape(START, count), equation.initial])
    return einsum("lrj,jb->lbr", levels[:, :START], unknowns)
