"""Damped Newton iteration.

The damping is by Deuflhard's natural monotonicity test, which does not depend on how the equations
are scaled. optimistix's Newton would not do, as it takes full steps only.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Numeric, PyTree, epsilon, matmul
from .loops import choose, while_loop
from .transforms.members import any_member

LEAST_DAMPING = 1e-4  # Deuflhard's choice for highly nonlinear problems
NO_DAMPING = 0.9  # as a least damping, it allows full steps only
_KEEPS_FACTORS = 0.02  # the contraction of a full step, below which old factors beat new ones


class LinearSolver(NamedTuple):
    """factorise(apply, at) gives the factors of the Jacobian `apply`, and whether it holds NaN."""

    factorise: Callable[[Callable, Array], tuple[PyTree, Array]]
    solve: Callable[..., Array]
    like: PyTree  # the shapes of the factors


def dense_solver(factorise: Callable[[Array], PyTree], like: Array) -> LinearSolver:
    """For unknowns `like` these, where factorise(matrix) has the method `solve`."""

    def of_jacobian(apply: Callable, at: Array) -> tuple[PyTree, Array]:
        transposed = jax.vmap(apply)(np.eye(len(at), dtype=at.dtype))
        return factorise(transposed.T), jnp.isnan(matmul(transposed, np.ones(at.shape, at.dtype)))

    factors = jax.eval_shape(factorise, jax.ShapeDtypeStruct(like.shape * 2, like.dtype))
    return LinearSolver(of_jacobian, lambda own, rhs: own.solve(rhs), factors)


class Iterate(NamedTuple):
    """Where Newton's method stands. The next point is `unknowns` + `damping` · `step`."""

    damping: Array  # 0 while there is no step to try
    length: Array  # of the step
    is_fresh: Array  # whether the step comes from the Jacobian at `unknowns`
    converged: Array
    has_ended: Array
    is_evaluated: Array  # whether `extras` are those of the last point
    met_nan: Array
    steps: Array
    unknowns: Array
    step: Array
    factors: PyTree
    extras: Any


def _at_rounding(error: Array, unknowns: Array) -> Array:
    return jnp.max(jnp.abs(error)) <= epsilon() * jnp.max(jnp.abs(unknowns))


def newton(
    residual: Callable[[Array], tuple[Array, PyTree]],
    start: Array,
    solver: LinearSolver,
    least_damping: Numeric,
    most_steps: int,
    is_close: Callable[[Array, Array], Array] = _at_rounding,
    extras: PyTree = None,
    substitutes_first: Numeric | float = False,
    is_wanted: Numeric | float = True,
) -> Iterate:
    """Solve residual(unknowns)[0] = 0 until is_close(error, unknowns), or to rounding level.

    It gives up on a step shorter than `least_damping`. The second result of `residual` is shaped
    like `extras`, and is handed on with the last factors. With `substitutes_first`, the equations
    are u = f(u), and it begins at f(`start`).
    A batch does not wait for a member unless it `is_wanted`.

    Each turn of the loop either factorises or tries a step, so that `residual` and the solver are
    traced and compiled once.
    """

    def turn(state: Iterate) -> Iterate:
        substitutes = state.steps < 0
        tries = state.damping > 0
        is_full = state.damping == 1
        # The members of a batch factorise together.
        factorises = ~any_member(tries | substitutes) & ~state.has_ended
        point = jnp.where(tries, state.unknowns + state.damping * state.step, state.unknowns)
        values, apply, found = jax.linearize(residual, point, has_aux=True)

        def renewed() -> tuple[PyTree, Array]:
            factors, has_nan = solver.factorise(apply, point)
            return choose(factorises, factors, state.factors), factorises & jnp.any(has_nan)

        factors, has_nan = jax.lax.cond(
            any_member(factorises), renewed, lambda: (state.factors, no)
        )
        correction = -solver.solve(factors, jnp.where(tries | factorises, values, 0))
        size, scale = jnp.max(jnp.abs(jnp.stack([correction, point])), axis=1)
        # After a step this small, only rounding is left, and it need not contract.
        is_last = tries & state.is_fresh & (state.length <= math.sqrt(epsilon()) * scale)
        accepted = tries & (size <= jnp.where(is_last, 1, 1 - state.damping / 2) * state.length)
        # After a full step, the correction leaves about this much of itself.
        share = jnp.where(tries, jnp.minimum(4 * size / state.length, 1), 1)
        is_final = (factorises | (accepted & is_full)) & is_close(share * correction, point)
        is_final |= is_last & accepted
        is_solved = factorises & jnp.all(values == 0)  # even where the Jacobian is singular
        converged = is_final | is_last | is_solved
        halves = tries & ~accepted & state.is_fresh
        steps = state.steps + (factorises | substitutes)
        gives_up = (halves & (state.damping / 2 <= least_damping)) | (steps > most_steps)
        has_ended = state.has_ended | converged | gives_up
        has_step = factorises | (accepted & is_full & (size <= _KEEPS_FACTORS * state.length))
        unknowns = jnp.where(
            is_final, point + correction, jnp.where(accepted, point, state.unknowns)
        )
        if substitutes_first is not False:
            unknowns = jnp.where(
                substitutes, jnp.where(jnp.isfinite(values), point - values, 1), unknowns
            )
        counts_nan = factorises | (tries & jnp.isfinite(state.length))
        return Iterate(
            damping=jnp.where(has_ended, 0, jnp.where(has_step, 1, halves * state.damping / 2)),
            length=jnp.where(has_step, size, state.length),
            is_fresh=factorises | halves,
            converged=state.converged | converged,
            has_ended=has_ended,
            is_evaluated=state.has_ended if jax.tree.leaves(extras) else has_ended,
            met_nan=state.met_nan | has_nan | (counts_nan & jnp.any(jnp.isnan(values))),
            steps=steps,
            unknowns=unknowns,
            step=jnp.where(has_step, correction, state.step),
            factors=factors,
            extras=found,
        )

    no, zero = jnp.asarray(False), jnp.zeros((), start.dtype)
    blank = partial(jax.tree.map, lambda like: jnp.zeros(like.shape, like.dtype))
    first = Iterate(
        damping=zero,
        length=zero,
        is_fresh=no,
        converged=no,
        has_ended=jnp.logical_not(is_wanted),
        is_evaluated=no,
        met_nan=no,
        steps=-jnp.asarray(substitutes_first, jnp.int32),
        unknowns=start,
        step=jnp.zeros_like(start),
        factors=blank(solver.like),
        extras=blank(extras),
    )
    return while_loop(lambda state: any_member(~state.is_evaluated), turn, first)
