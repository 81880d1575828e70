"""Damped Newton iteration, and continuation along the interval.

optimistix's Newton takes full steps only, so the damping is done here, by Deuflhard's natural
monotonicity test. That test does not depend on how the equations are scaled.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, epsilon
from .factorisation import Factors, factorise
from .implicit import linearise

_MAX_STEPS = 50  # for one Newton iteration
_MAX_TOTAL_STEPS = 600  # for a whole continuation
_LEAST_DAMPING = 1e-4


def _correction(factors: Factors, residual: Array) -> tuple[Array, Array]:
    correction = -factors.solve(residual)
    return correction, jnp.linalg.norm(correction / _unit(correction)) * _unit(correction)


def _unit(values: Array) -> Array:
    """A scale that keeps the squares in a norm from overflowing or vanishing."""
    return jnp.maximum(jnp.max(jnp.abs(values)), jnp.finfo(values.dtype).tiny)


class _Iterate(NamedTuple):
    unknowns: Array
    converged: Array
    stuck: Array
    met_nan: Array
    steps: Array


class _Trial(NamedTuple):
    damping: Array
    correction: Array  # the next one, with the old Jacobian
    accepted: Array
    met_nan: Array


def _newton(residual: Callable[[Array], Array], start: Array, damped: Array) -> _Iterate:
    """Iterate from `start`. Unless `damped`, give up at the first step that contracts poorly."""
    least, no = jnp.where(damped, _LEAST_DAMPING, 0.9), jnp.asarray(False)

    def step(state: _Iterate) -> _Iterate:
        jacobian, values = linearise(residual, state.unknowns)
        factors = factorise(jacobian)
        direction, length = _correction(factors, values)
        solved = jnp.all(values == 0)  # even where the Jacobian is singular
        small = length <= math.sqrt(epsilon()) * _unit(state.unknowns)

        def halve(trial: _Trial) -> _Trial:
            damping = trial.damping / 2
            tried = residual(state.unknowns + damping * direction)
            correction, size = _correction(factors, tried)
            accepted = size <= jnp.where(small, 1, 1 - damping / 2) * length
            met_nan = trial.met_nan | (jnp.isfinite(length) & jnp.any(jnp.isnan(tried)))
            return _Trial(damping, correction, accepted, met_nan)

        met_nan = state.met_nan | jnp.any(jnp.isnan(jacobian))
        first = _Trial(jnp.full((), 2, start.dtype), direction, jnp.asarray(False), met_nan)
        trial = jax.lax.while_loop(
            lambda trial: ~trial.accepted & (trial.damping / 2 > jnp.where(small, 0.9, least)),
            halve,
            first,
        )
        change = trial.damping * direction + jnp.where(small, trial.correction, 0)
        unknowns = jnp.where(trial.accepted, state.unknowns + change, state.unknowns)
        return _Iterate(unknowns, small | solved, ~trial.accepted, trial.met_nan, state.steps + 1)

    return jax.lax.while_loop(
        lambda state: ~state.converged & ~state.stuck & (state.steps < _MAX_STEPS),
        step,
        _Iterate(start, no, no, no, jnp.int32(0)),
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
        result = _newton(lambda unknowns: residual(unknowns, target), start, damped)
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
