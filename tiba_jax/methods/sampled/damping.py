"""Finding the circle that is small enough for an equation's growth, and solving on it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import (
    epsilon,
    real_dtype,
    rounding_level,
    smallest_safe,
    to_working,
    unequal_weights,
)
from ...numerics.transforms.derivatives import directional, moving
from .start import Gridded
from .toeplitz import Toeplitz, reciprocal
from .z_transform import transform_length

_MOST_TRIALS = 40  # bisections, which narrow any range of growth to rounding
_ROUNDINGS = 8  # that a value gathers in four transforms, in units of eps
_TAIL = 1 / 8  # of the transform, at its end, where the response to an impulse is measured
_TOO_WEAK, _TOO_STRONG = 8, 1 / 30  # of the aim: within these, another trial gains under a digit
_FOLLOWS_THE_DAMPING = 1e-2  # a tail below this, and above rounding, is a clean exponential
_FAINT = 0.25  # a power of eps: a component that responds less is measured against the others
_SHORT_OF_OVERFLOW = 0.98  # of the largest exponent, for the growth that is allowed for


class Damped(NamedTuple):
    """A solution, with what its circle has cost."""

    levels: Array  # (k, d, N+1)
    damping: Array  # for each step
    rounding: Array  # in the units of y
    wrapped: Array  # relative to y, and infinite if no circle serves


def _on_circle(equation: Gridded, damping: Array) -> Damped:
    """`wrapped` is the response to an impulse in the transform's last eighth, relative to its peak.

    A mode that outgrows the damping appears there, as if it ran backward.
    """
    system = Toeplitz(equation, damping)
    # At order 0 it is a step, since an impulse would come through and dwarf all else. So it is for
    # the first kind, where it is also late: a kernel that starts at zero answers one step early.
    impulse = system.derivative(0, equation.order)
    w = system.circle.polynomial(to_working(np.array([0, 1])))
    z, step = 1 - w, reciprocal(w)
    impulse *= jnp.where(system.is_first_kind, z * z * step, 1) * (1 if equation.order else step)
    probe = unequal_weights(len(equation.forcing))[None, :, None] * impulse[None, None]
    sides = jnp.concatenate([system.sides(equation.level_count), probe])
    damped = system.circle.damped(system.divide(sides))

    sizes = jnp.abs(damped[-1])
    tails, peaks = (
        jnp.max(part, axis=1) for part in (sizes[:, -math.ceil(_TAIL * sizes.shape[1]) :], sizes)
    )
    tail = jnp.max(tails / jnp.maximum(peaks, epsilon() ** _FAINT * jnp.max(peaks)))
    largest = jnp.max(jnp.abs(damped[0, :, : equation.count + 1])) + np.finfo(real_dtype()).tiny
    spread = jnp.sqrt(jnp.max(jnp.mean(jnp.abs(damped[0] / largest) ** 2, axis=1)))
    growth = jnp.exp(damping * equation.count)
    rounding = _ROUNDINGS * epsilon() * spread * (largest * growth) + smallest_safe() * growth
    return Damped(system.circle.undamped(damped[:-1]), damping, rounding, tail)


class _Bisection(NamedTuple):
    growth: Array  # that is allowed for, as a logarithm over the whole transform
    low: Array
    high: Array
    going: Array
    tried: Array
    found: Damped


@jax.custom_jvp
def solve_damped(equation: Gridded) -> Damped:
    """The solution on the largest circle that outweighs the equation's growth."""
    # The weight with which the far end wraps round. Rounding is magnified by its inverse root.
    wrap = epsilon() ** (2 / 3)
    length = transform_length(equation.count)
    least, aim = -math.log(wrap), wrap ** (1 - _TAIL)
    most = _SHORT_OF_OVERFLOW * math.log(np.finfo(real_dtype()).max)
    most = most * length / equation.count - least

    def attempt(trial: _Bisection) -> _Bisection:
        found = _on_circle(equation, (least + trial.growth) / length)
        growth, tail = trial.growth, found.wrapped
        too_weak = (tail > _TOO_WEAK * aim) & (growth < most)
        too_strong = (tail < _TOO_STRONG * aim) & (growth > 0)
        low = jnp.where(too_weak, growth, trial.low)
        high = jnp.where(too_weak, trial.high, growth)
        guess = growth + jnp.log(tail / aim) / (1 - _TAIL)
        is_sure = (tail < _FOLLOWS_THE_DAMPING) & (tail > rounding_level())
        is_sure &= (guess > low) & (guess < high)
        guess = jnp.where(is_sure, guess, jnp.minimum((low + high) / 2, 2 * low + least))
        going = (too_weak | too_strong) & (trial.tried < _MOST_TRIALS)
        return _Bisection(jnp.minimum(guess, most), low, high, going, trial.tried + 1, found)

    zero = jnp.zeros((), real_dtype())
    levels = jnp.zeros((equation.level_count, *equation.forcing.shape), equation.forcing.dtype)
    nothing = Damped(levels, zero, zero, zero)
    first = _Bisection(zero, zero, zero + jnp.inf, jnp.asarray(True), jnp.int32(0), nothing)
    found = jax.lax.while_loop(lambda trial: trial.going, attempt, first).found
    wrapped = jnp.where(found.wrapped <= _TOO_WEAK * aim, found.wrapped * wrap**_TAIL, jnp.inf)
    return found._replace(wrapped=wrapped)


def _solve_damped_jvp(primals: tuple, tangents: tuple) -> tuple[Damped, Damped]:
    (equation,), found = primals, solve_damped(*primals)

    def levels(moved: Gridded) -> Array:
        return Toeplitz(moved, jax.lax.stop_gradient(found.damping)).solve(len(found.levels))

    change = directional(levels, equation, moving(tangents))[1]
    return found, Damped(change, *map(jnp.zeros_like, found[1:]))


solve_damped.defjvp(_solve_damped_jvp, symbolic_zeros=True)


def checking(coarse: Gridded, damping: Array) -> Toeplitz:
    """The equation on every other point, a little more damped so that it wraps round otherwise."""
    return Toeplitz(coarse, 2 * damping + 1 / transform_length(coarse.count))
