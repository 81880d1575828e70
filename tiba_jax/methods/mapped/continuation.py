"""Finding the root of a nonlinear system, if need be a stretch of the interval at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...cpu.batches import factorise
from ...numerics.arrays import Numeric
from ...numerics.loops import while_loop
from ...numerics.newton import LEAST_DAMPING, NO_DAMPING, dense_solver, newton

_MOST_STEPS = 50  # of one Newton iteration: at a fold it gains one bit in each
_MOST_STEPS_IN_ALL = 600  # so that a hopeless problem ends within seconds


class Continuation(NamedTuple):
    """How far it has come: `unknowns` solve the equations at `reached` nodes."""

    unknowns: Array
    reached: Array
    stride: Array
    steps: Array
    met_nan: Array  # whether the last Newton iteration did


def find_root(
    residual: Callable[[Array, Array], Array],
    guess: Array,
    has_guess: Numeric,
    plain_start: Array,
    nodes: int,
    causal: Numeric,
) -> Continuation:
    """Solve residual(unknowns, nodes) = 0, where residual(·, k) switches on the first k nodes.

    The first try takes all nodes. If that fails on a `causal` problem, they are switched on a
    stretch at a time. There, steps that need damping are refused while a shorter stretch is
    possible, since they can land on a root of the discrete equations that the true one lacks.
    """

    def advance(state: Continuation) -> Continuation:
        target = jnp.minimum(state.reached + state.stride, nodes)
        tried = target - state.reached
        guessed = has_guess & (state.steps == 0)
        start = jnp.where(guessed, guess, state.unknowns)
        damped = jnp.logical_not(causal) | guessed | (tried == 1)
        least = jnp.where(damped, LEAST_DAMPING, NO_DAMPING)
        solver = dense_solver(factorise, start)
        result = newton(lambda u: (residual(u, target), None), start, solver, least, _MOST_STEPS)
        retry = jnp.where(causal & (tried > 1), jnp.maximum(tried // 3, 1), 0)
        return Continuation(
            unknowns=jnp.where(result.converged, result.unknowns, state.unknowns),
            reached=jnp.where(result.converged, target, state.reached),
            stride=jnp.where(result.converged, tried + (tried + 1) // 2, retry),
            steps=state.steps + jnp.maximum(result.steps, 1),
            met_nan=result.met_nan,
        )

    def going(state: Continuation) -> Array:
        return (state.reached < nodes) & (state.stride > 0) & (state.steps < _MOST_STEPS_IN_ALL)

    zero = jnp.int32(0)
    first = Continuation(plain_start, zero, jnp.int32(nodes), zero, jnp.asarray(False))
    return while_loop(going, advance, first)
