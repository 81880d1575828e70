"""Damped Newton iteration, and continuation along the interval.

The damping is by Deuflhard's natural monotonicity test, which does not depend on how the equations
are scaled. optimistix's Newton would not do, as it takes full steps only.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, epsilon
from .factorisation import factorise
from .implicit import linearise

_MAX_STEPS = 50  # for one Newton iteration
_MAX_TOTAL_STEPS = 600  # for a whole continuation
LEAST_DAMPING = 1e-4


class Linearised(NamedTuple):
    """Equations at one point."""

    values: Array
    solve: Callable[[Array], Array]  # with their Jacobian
    has_nan: Array  # in the Jacobian


def _dense(residual: Callable[[Array], Array], at: Array) -> Linearised:
    jacobian, values = linearise(residual, at)
    return Linearised(values, factorise(jacobian).solve, jnp.any(jnp.isnan(jacobian)))


def _correction(linearised: Linearised, residual: Array) -> tuple[Array, Array]:
    correction = -linearised.solve(residual)
    return correction, jnp.linalg.norm(correction / _unit(correction)) * _unit(correction)


def _unit(values: Array) -> Array:
    """A scale that keeps the squares in a norm from overflowing or vanishing."""
    return jnp.maximum(jnp.max(jnp.abs(values)), jnp.finfo(values.dtype).tiny)


class Iterate(NamedTuple):
    """Where Newton's method stands."""

    unknowns: Array
    converged: Array
    stuck: Array
    met_nan: Array
    steps: Array


class _Trial(NamedTuple):
    damping: Array
    correction: Array  # the next one, with the old Jacobian
    size: Array
    accepted: Array
    met_nan: Array


def newton(
    residual: Callable[[Array], Array],
    start: Array,
    least_damping: AnyArray,
    linearise_at: Callable[[Array], Linearised] | None = None,
    is_close: Callable[[Array, Array], Array] | None = None,
    most_steps: int = _MAX_STEPS,
) -> Iterate:
    """Iterate from `start`. Give up when a step needs to be shorter than `least_damping`.

    It goes on to rounding level, unless is_close(error, unknowns) says that less will do.
    """
    no = jnp.asarray(False)

    def step(state: Iterate) -> Iterate:
        linearised = (linearise_at or partial(_dense, residual))(state.unknowns)
        direction, length = _correction(linearised, linearised.values)
        solved = jnp.all(linearised.values == 0)  # even where the Jacobian is singular
        small = length <= math.sqrt(epsilon()) * _unit(state.unknowns)
        if is_close is not None:
            small |= is_close(direction, state.unknowns)

        def halve(trial: _Trial) -> _Trial:
            damping = trial.damping / 2
            tried = residual(state.unknowns + damping * direction)
            correction, size = _correction(linearised, tried)
            accepted = size <= jnp.where(small, 1, 1 - damping / 2) * length
            met_nan = trial.met_nan | (jnp.isfinite(length) & jnp.any(jnp.isnan(tried)))
            return _Trial(damping, correction, size, accepted, met_nan)

        met_nan = state.met_nan | linearised.has_nan | jnp.any(jnp.isnan(linearised.values))
        trial = jax.lax.while_loop(
            lambda trial: (
                ~trial.accepted & (trial.damping / 2 > jnp.where(small, 0.9, least_damping))
            ),
            halve,
            _Trial(jnp.full((), 2, start.dtype), direction, length, no, met_nan),
        )
        moved = state.unknowns + trial.damping * direction
        if is_close is not None:  # the second correction leaves this much of itself
            left = trial.correction * jnp.minimum(4 * trial.size / length, 1)
            small |= trial.accepted & (trial.damping == 1) & is_close(left, moved)
        moved += jnp.where(small, trial.correction, 0)
        unknowns = jnp.where(trial.accepted, moved, state.unknowns)
        return Iterate(unknowns, small | solved, ~trial.accepted, trial.met_nan, state.steps + 1)

    return jax.lax.while_loop(
        lambda state: ~state.converged & ~state.stuck & (state.steps < most_steps),
        step,
        Iterate(start, no, no, no, jnp.int32(0)),
    )


class Progress(NamedTuple):
    """How far a continuation has come: `unknowns` solve the equations at `reached` nodes."""

    unknowns: Array
    reached: Array
    stride: Array
    steps: Array
    met_nan: Array  # whether the last Newton iteration did


def find_root(
    residual: Callable[[Array, Array], Array],
    guess: Array,
    has_guess: AnyArray,
    plain_start: Array,
    nodes: int,
    causal: AnyArray,
) -> Progress:
    """Solve residual(unknowns, nodes) = 0, where residual(·, k) switches on the first k nodes.

    The first try takes all nodes. If that fails on a `causal` problem, they are switched on a
    stretch at a time. There, steps that need damping are refused while a shorter stretch is
    possible, since they can land on a root of the discrete equations that the true one lacks.
    """

    def advance(state: Progress) -> Progress:
        target = jnp.minimum(state.reached + state.stride, nodes)
        tried, guessed = target - state.reached, has_guess & (state.steps == 0)
        start = jnp.where(guessed, guess, state.unknowns)
        damped = jnp.logical_not(causal) | guessed | (tried == 1)
        least = jnp.where(damped, LEAST_DAMPING, 0.9)
        result = newton(lambda unknowns: residual(unknowns, target), start, least)
        retry = jnp.where(causal & (tried > 1), jnp.maximum(tried // 3, 1), 0)
        return Progress(
            unknowns=jnp.where(result.converged, result.unknowns, state.unknowns),
            reached=jnp.where(result.converged, target, state.reached),
            stride=jnp.where(result.converged, tried + (tried + 1) // 2, retry),
            steps=state.steps + result.steps,
            met_nan=result.met_nan,
        )

    return jax.lax.while_loop(
        lambda state: (
            (state.reached < nodes) & (state.stride > 0) & (state.steps < _MAX_TOTAL_STEPS)
        ),
        advance,
        Progress(plain_start, jnp.int32(0), jnp.int32(nodes), jnp.int32(0), jnp.asarray(False)),
    )
