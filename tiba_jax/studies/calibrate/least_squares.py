"""Least squares in a box, by Levenberg and Marquardt's method.

optimistix's has no bounds, stops when steps are only damped, and adds seconds to a first call.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.arrays import epsilon, matmul
from ...numerics.derivatives import directional, linearise, moving
from ...numerics.loops import choose

_FIRST_DAMPING = 1e-2  # of the curvature


class Minimum(NamedTuple):
    """Where the search ended, for P parameters and R residuals."""

    params: Array  # (P,)
    residuals: Array  # (R,)
    jacobian: Array  # (R, P)
    solutions: Any  # that gave the residuals
    held: Array  # (P,): on a bound, and pressing against it
    converged: Array
    steps: Array


class Directions(NamedTuple):
    """The singular value decomposition of a Jacobian whose columns were divided by `norms`."""

    norms: Array
    left: Array
    values: Array
    right: Array
    determined: Array  # which singular values stand clear of the solver's noise


def directions(jacobian: Array) -> Directions:
    """Decompose `jacobian` (R, P) in a way that does not depend on the parameters' units."""
    rows, count = jacobian.shape
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    norms = jnp.linalg.norm(jacobian, axis=0)
    norms = jnp.where(norms > 0, norms, 1)
    padded = jnp.pad(jacobian / norms[None, :], ((0, max(count - rows, 0)), (0, 0)))
    left, values, right = jnp.linalg.svd(padded, full_matrices=False)
    return Directions(norms, left[:rows], values, right, values > epsilon() ** 0.55 * values[0])


class _Search(NamedTuple):
    best: Minimum
    trial: Array  # the next parameters
    damping: Array
    growth: Array  # of the damping, if the trial fails
    scale: Array  # (P,): the largest norms of the Jacobian's columns so far
    going: Array


def minimise(
    evaluate: Callable[[Array], tuple[Array, Any]],
    start: Array,
    box: tuple[Array, Array],
    data_norm: Array,
    max_steps: int,
) -> Minimum:
    """Minimise |residuals|² from `start` (P,), where `evaluate` gives them and their solutions.

    `data_norm` is the size of what is being fitted.
    """
    (lower, upper), noise = box, 100 * epsilon() * data_norm

    @jax.jit  # so that it is traced once
    def linearised(params: Array) -> tuple[Array, tuple[Array, Any]]:
        if len(params) == 1:  # which spares tracing the solver again for a batch of tangents
            residuals, slopes, solutions = jax.jvp(
                evaluate, [params], [jnp.ones_like(params)], True
            )
            return slopes[:, None], (residuals, solutions)
        return jax.jacfwd(lambda p: ((found := evaluate(p))[0], found), has_aux=True)(params)

    def step(search: _Search) -> _Search:
        last, params = search.best, search.trial
        jacobian, (residuals, solutions) = linearised(params)
        gradient = matmul(residuals, jacobian)
        held = ((params <= lower) & (gradient >= 0)) | ((params >= upper) & (gradient <= 0))
        change = matmul(last.jacobian, params - last.params)
        fall = jnp.sum((last.residuals - residuals) * (last.residuals + residuals))
        hoped = -jnp.sum(change * (2 * last.residuals + change))
        is_first = last.steps == 0
        accepted = is_first | ((fall > 0) & jnp.all(jnp.isfinite(gradient)))
        new = Minimum(params, residuals, jacobian, solutions, held, last.converged, last.steps)
        best = choose(accepted, new, last)
        # Nielsen's rule.
        relief = jnp.clip(1 - (2 * fall / hoped - 1) ** 3, 0.1, 2)
        damping = search.damping * jnp.where(
            is_first, 1, jnp.where(accepted, relief, search.growth)
        )

        free = best.jacobian * ~best.held[None, :]
        found = directions(free)
        along = matmul(best.residuals, found.left)
        # A Gauss–Newton step would gain this much. It must be far below a standard error.
        gain, norm = jnp.linalg.norm(along * found.determined), jnp.linalg.norm(best.residuals)
        deviation = norm / len(residuals) ** 0.5
        converged = gain <= 1e-3 * deviation + noise + jnp.sqrt(noise * norm) / 3
        is_done = converged & (~accepted | (gain <= 1e-6 * deviation + noise / 100))

        typical = jnp.where(best.params == 0, 1, jnp.abs(best.params))
        scale = jnp.maximum(search.scale / 2, jnp.linalg.norm(free, axis=0))
        weights = jnp.maximum(scale, epsilon() ** 0.5 * (data_norm + norm) / typical)
        # The damped problem, in the basis of the singular vectors.
        small = found.values[:, None] * found.right * (found.norms / weights)[None, :]
        left, values, right = jnp.linalg.svd(small)
        move = matmul(matmul(along, left) * values / (values**2 + damping), right) / weights
        trial = jnp.clip(best.params - move * ~best.held, lower, upper)
        going = ~is_done & jnp.all(jnp.isfinite(trial)) & jnp.any(trial != best.params)
        going &= (last.steps < max_steps) & (damping < 1 / epsilon())
        best = best._replace(converged=converged, steps=last.steps + 1)
        return _Search(
            best, trial, damping, jnp.where(accepted, 2, 2 * search.growth), scale, going
        )

    jacobian, (residuals, solutions) = jax.tree.map(
        lambda like: jnp.zeros(like.shape, like.dtype), linearised.eval_shape(start)
    )
    start, no = jnp.clip(start, lower, upper), jnp.zeros(start.shape, bool)
    first = Minimum(start, residuals, jacobian, solutions, no, no[0], jnp.int32(0))
    damping, growth = jnp.array([_FIRST_DAMPING, 2], start.dtype)
    search = _Search(first, start, damping, growth, jnp.zeros_like(start), ~no[0])
    return jax.lax.while_loop(lambda search: search.going, step, search).best


class _Objective(Protocol):
    @property
    def box(self) -> tuple[Array, Array]: ...

    def evaluate(self, params: Array) -> tuple[Array, Any]: ...


def differentiable(objective: _Objective, minimum: Minimum) -> Minimum:
    """`minimum`, with the derivatives in the pytree `objective` that keep it stationary."""
    found = (minimum.params, minimum.jacobian, minimum.residuals, minimum.solutions)
    params, jacobian, residuals, solutions = _stationary(objective, minimum.held, found)
    return minimum._replace(
        params=params, jacobian=jacobian, residuals=residuals, solutions=solutions
    )


@jax.custom_jvp
def _stationary(objective: _Objective, held: Array, found: tuple) -> tuple:
    return found


def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, held, _ = primals
    params, jacobian, *_ = found = _stationary(*primals)

    def terms(objective: _Objective, params: Array) -> tuple[Array, Array, Array]:
        """The Jacobian, the residuals, and what is zero at the minimum."""
        jacobian, residuals = linearise(lambda moved: objective.evaluate(moved)[0], params)
        lower, upper = objective.box
        bound = jnp.where(jnp.abs(params - lower) < jnp.abs(params - upper), lower, upper)
        return jacobian, residuals, jnp.where(held, params - bound, matmul(residuals, jacobian))

    direct = directional(lambda moved: terms(moved, params), objective, moving(tangents[0]))[1]
    by_params = jax.jacfwd(lambda moved: terms(objective, moved))(params)
    norms = jnp.linalg.norm(jacobian, axis=0)
    rows = jnp.where(held, norms, 1 / norms)  # with these the Hessian has a diagonal near 1
    step = (
        -jnp.linalg.solve(rows[:, None] * by_params[2] / norms[None, :], rows * direct[2]) / norms
    )
    changes = (direct[part] + matmul(by_params[part], step) for part in (0, 1))
    both = (objective, params), moving((tangents[0], step))
    return found, (step, *changes, directional(lambda at: at[0].evaluate(at[1])[1], *both)[1])


_stationary.defjvp(_stationary_jvp, symbolic_zeros=True)
