"""Solving on grids that shrink toward the start, where a singular or a fast kernel makes y steep.

Each grid solves the equation from the start by itself, as an inverse Laplace transform. Whatever
y does within the first steps, the error of such a solution falls quickly with the number of the
step. So each grid is used only from `HANDOVER` steps on, and the next finer one before that.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, epsilon, matmul, real_dtype, to_working
from .damping import checking, solve_damped
from .responses.lag_kernel import LagKernel
from .series import HANDOVER, POINTS, RATIO, between_samples, stencil
from .start import Gridded
from .toeplitz import stiff_weights

NESTED_STEPS = 2 * RATIO * HANDOVER  # on each finer grid, whose second half checks the one above
_DEEPEST = {"float64": 32, "float32": 10}  # grids: y = x^0.12 is then within 1e-3 of its start
_REMAINDER = 8  # times the change in y on the last grid: what x^0.06 has left to go
_STEEP = 0.4  # a power of eps: the share of a kernel that its samples may miss near lag 0


def count_grids(order: int) -> int:
    """How many finer grids there are, short of overflow in the powers of their step."""
    decades = math.log10(np.finfo(real_dtype()).max) / 2 / max(order, 1)
    return min(_DEEPEST[real_dtype().name], int(decades / math.log10(RATIO)))


def nested_positions(order: int) -> np.ndarray:
    """(grids, steps + 1): their points, in steps of the main grid."""
    return np.outer(
        float(RATIO) ** -np.arange(1, count_grids(order) + 1), np.arange(NESTED_STEPS + 1)
    )


def is_steep(kernels: list[LagKernel], step: Numeric) -> Array:
    """Whether the polynomial through a kernel's first samples misses a share of it near lag 0."""
    kernels, step = jax.lax.stop_gradient((kernels, step))
    positions = 2.0 ** -np.arange(1, 2 * _DEEPEST[real_dtype().name])
    lags = step * to_working(np.append(positions, np.arange(1, 2 * HANDOVER)))
    found = jnp.asarray(False)
    for kernel in kernels:
        probes, samples = jnp.split(kernel(lags), [len(positions) - 1])
        misfit = jnp.abs(probes - matmul(stencil(positions[:-1]), samples[:POINTS]))
        missed = jnp.sum(matmul(to_working(positions[:-1]), misfit))
        found |= missed > epsilon() ** _STEEP * jnp.sum(jnp.abs(samples[1:]))
    return found


def solve_from_handover(fine: Gridded, coarse: Gridded | None) -> tuple[Array, Array]:
    """The levels, and in the units of y the errors of the spacing and of rounding."""
    found = solve_damped(fine)
    levels = found.levels / stiff_weights(fine.count + 1)[None, None]
    coarse, y, (_, damping, rounding, wrapped) = jax.lax.stop_gradient((coarse, levels[0], found))
    rounding += wrapped * jnp.max(jnp.abs(y[:, HANDOVER:]))
    if coarse is None:
        return levels, jnp.stack([0 * rounding, rounding])
    check = checking(coarse, damping).solve(1)[0] / stiff_weights(coarse.count + 1)[None]
    spacing = jnp.max(jnp.abs(check - y[:, ::2])[:, HANDOVER:])
    return levels, jnp.stack([spacing + between_samples(y[:, HANDOVER:]), rounding])


def joining_error(main: Array, finer: Array) -> Array:
    """From y on the main grid (d, N+1) and on the `finer` ones (grids, d, steps + 1)."""
    overlap = slice(HANDOVER, 2 * HANDOVER + 1)
    above = jnp.concatenate([main[None, :, overlap], finer[:-1, :, overlap]])
    gap = jnp.max(jnp.abs(above - finer[:, :, RATIO * HANDOVER :: RATIO]))
    change = jnp.max(jnp.abs(finer[-1, :, HANDOVER] - finer[-1, :, RATIO * HANDOVER]))
    return gap + _REMAINDER * change
