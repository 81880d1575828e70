"""The three treatments of the kernel on the uniform grid.

With θ = π(x − s + δ)/b, a solution is a combination of 1, θ/π and sin lθ. Each treatment gives
the integral of the kernel times these M+1 functions, at each of the M−1 inner nodes.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import operators
from ...cpu.blocks import map_in_blocks
from ...numerics import quadrature
from ...numerics.arrays import Numeric, einsum, matmul, record, static, to_working
from ...numerics.quadrature import Family
from .grid import UniformGrid

_LARGEST_TENSOR = 32  # past this size the lean contraction is also the faster one
PARTS_NODES = 24


@record
class UniformKernel:
    """The samples of a kernel's smooth factor, at the points that its treatment needs."""

    treatment: str = static()
    family: Family = static()
    gamma: Numeric
    samples: Numeric
    check_samples: Numeric
    pointwise: Numeric
    unseen: Numeric  # the share of a table or a support that the nodes step over


def power_rule(family: Family, gamma: Numeric, reach: Array, count: int) -> Array:
    """Weights (rows, count) for the singular factor's integral from x − reach to x."""
    to_legendre = to_working(quadrature.gauss(count)[1])
    if family == "plain":
        return reach[:, None] * to_legendre[:1]

    def scaled(gamma: Array) -> Array:
        weights = quadrature.power_weights(gamma, to_legendre)
        return (reach * _power(reach, gamma))[:, None] * weights[None, :]

    return quadrature.for_family(family, gamma, scaled)


def _power(distance: Array, gamma: Array) -> Array:
    """|distance|^γ, for use with a factor that is zero where the distance is."""
    return jnp.exp(gamma * jnp.log(jnp.where(distance == 0, 1, jnp.abs(distance))))


def _sine_factors(theta: Array, size: int) -> tuple[Array, Array]:
    """(..., 2, A) and (..., 2, B) whose product, summed over the 2, is sin((aB + b)θ).

    This takes about 4√M sines for each θ, in place of M.
    """
    block = math.isqrt(size - 1) + 1
    steps = np.arange(block, dtype=theta.dtype)[(None,) * theta.ndim]
    coarse = theta[..., None] * (block * steps)
    fine = theta[..., None] * steps
    return (
        jnp.stack([jnp.sin(coarse), jnp.cos(coarse)], axis=-2),
        jnp.stack([jnp.cos(fine), jnp.sin(fine)], axis=-2),
    )


def _by_moments(kernel: UniformKernel, grid: UniformGrid) -> Array:
    size, offsets = grid.size, grid.offsets
    weights = power_rule(kernel.family, kernel.gamma, grid.step * offsets, size) * kernel.samples
    nodes = to_working(quadrature.gauss(size)[0])

    def one_row(offset: Array, weight: Array) -> Array:
        fraction = (grid.start + offset * nodes) / size
        coarse, fine = _sine_factors(np.pi * fraction, size)
        sines = einsum("qca,qcb->ab", weight[:, None, None] * coarse, fine).reshape(-1)[1:size]
        return jnp.concatenate([jnp.stack([jnp.sum(weight), jnp.sum(weight * fraction)]), sines])

    return map_in_blocks(one_row, offsets, weights, entries=8 * size * math.isqrt(size))


def _interpolate(values: Array, grid: UniformGrid) -> tuple[Array, Array]:
    """η of a kernel on the grid, and its integrals in θ against each sin lθ."""
    eta = 2 / grid.size * matmul(values * grid.cutoff[None, :], operators.sine_matrix(grid.size))
    contract = operators.contract if grid.size <= _LARGEST_TENSOR else operators.contract_lean
    return eta, contract(eta, grid.start) / 2


def _by_interpolation(kernel: UniformKernel, grid: UniformGrid) -> Numeric:
    size = grid.size
    eta, sines = _interpolate(jnp.broadcast_to(kernel.samples, (size - 1, size - 1)), grid)
    index = to_working(np.arange(1, size))
    cosine = operators.cosine_matrix(size) / index[None, :]
    line = (
        operators.sine_matrix(size) / (np.pi * index[None, :] ** 2) - index[:, None] / size * cosine
    )
    start = slice(grid.start - 1, grid.start)
    columns = [jnp.sum(eta * (part - part[start]), axis=1) for part in (-cosine, line)]
    return grid.unit * jnp.concatenate([jnp.stack(columns, axis=1), sines], axis=1)


def _by_parts(kernel: UniformKernel, grid: UniformGrid) -> Array:
    size, start = grid.size, grid.start - 1
    distance = grid.step * (grid.offsets[None, :] - grid.offsets[:, None])
    nodes, to_legendre = map(to_working, quadrature.gauss(PARTS_NODES))

    def scaled(gamma: Array) -> Array:
        """k₁ and k₂, with the singularity at node 1 of the rule."""
        weights = quadrature.power_weights(gamma, to_legendre)
        means = einsum("klq,cq->ckl", kernel.samples, jnp.stack([weights, weights * nodes]))
        return _power(distance, gamma)[None] * jnp.stack([distance, distance**2]) * means

    first, second = quadrature.for_family(kernel.family, kernel.gamma, scaled)
    index = to_working(np.arange(1, size))
    curvature = -_interpolate(second, grid)[1] * index[None, :] ** 2 / grid.unit
    return (
        jnp.pad(curvature, ((0, 0), (2, 0)))
        - first[:, start, None] * grid.basis(np.array([grid.start]), 0)
        + second[:, start, None] * grid.basis(np.array([grid.start]), 1)
    )


def memory_matrix(kernel: UniformKernel, grid: UniformGrid) -> Numeric:
    """(M−1, M+1): the signed integral from s to each inner node, for each basis function."""
    treatments = {"moments": _by_moments, "interpolation": _by_interpolation, "parts": _by_parts}
    return treatments[kernel.treatment](kernel, grid)
