"""Least squares in a box: optimistix's Levenberg–Marquardt, restarted until it is stationary.

optimistix has no bounds, and its test of small steps also passes when steps are only damped. So
each round clips the parameters to the box, holds those that press against it, and rescales.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import change_of, epsilon, matmul
from ..solvers.implicit import linearise

_ROUNDS = 5
_GAIN = 10.0  # on the residuals, which makes the first damping about 1% of the curvature


class Minimum(NamedTuple):
    """Where the search ended, for P parameters and R residuals."""

    params: Array  # (P,)
    residuals: Array  # (R,)
    jacobian: Array  # (R, P)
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


def _is_stationary(residuals: Array, jacobian: Array, data_norm: Array) -> Array:
    """Whether a Gauss–Newton step would be far below a standard error, or lost in rounding."""
    found = directions(jacobian)
    gain = jnp.linalg.norm(matmul(residuals, found.left) * found.determined)
    norm, noise = jnp.linalg.norm(residuals), 100 * epsilon() * data_norm
    return gain <= 1e-3 * norm / len(residuals) ** 0.5 + noise + jnp.sqrt(noise * norm) / 3


def minimise(
    residuals: Callable[[Array], Array],
    start: Array,
    box: tuple[Array, Array],
    data_norm: Array,
    max_steps: int,
) -> Minimum:
    """Minimise |residuals|² from `start` (P,). `data_norm` is the size of what is being fitted."""
    import optimistix  # here, since only calibration needs it and it is slow to import

    lower, upper = box
    evaluate = jax.jit(lambda params: linearise(residuals, params))
    solver: Any = optimistix.LevenbergMarquardt(rtol=0, atol=epsilon() ** 0.45)

    def clip(params: Array) -> Array:
        return jnp.where(params < lower, lower, jnp.where(params > upper, upper, params))

    def one_round(state: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        last, round_ = state
        unit = jnp.where(round_ == 0, data_norm, jnp.linalg.norm(last.residuals))
        unit = jnp.where(unit > 0, unit, 1)
        norms = jnp.linalg.norm(last.jacobian, axis=0)
        typical = jnp.where(last.params == 0, 1, jnp.abs(last.params))
        scale = jnp.where(norms > 0, unit / norms, typical) * ~last.held

        def scaled(step: Array, _: Any) -> Any:
            """The scaled residuals, with the point, its Jacobian and its residuals as extras."""
            params = clip(last.params + scale * step)
            point = jax.lax.stop_gradient(params)
            jacobian, values = evaluate(point)
            # The same value and slope, in a form that optimistix traces without the solver in it.
            linear = _GAIN / unit * (values + matmul(jacobian, params - point))
            # A failed solve must look like a very bad step, which NaN does not.
            return jnp.where(jnp.all(jnp.isfinite(linear)), linear, 1e12), (point, jacobian, values)

        found: Any = optimistix.least_squares(
            scaled, solver, jnp.zeros_like(start), has_aux=True, max_steps=max_steps, throw=False
        )
        params, jacobian, values = found.aux
        gradient = matmul(values, jacobian)
        held = ((params <= lower) & (gradient >= 0)) | ((params >= upper) & (gradient <= 0))
        converged = _is_stationary(values, jacobian * ~held[None, :], data_norm)
        steps = last.steps + found.stats["num_steps"].astype(jnp.int32)
        return Minimum(params, values, jacobian, held, converged, steps), round_ + 1

    def going(state: tuple[Minimum, Array]) -> Array:
        last, round_ = state
        usable = jnp.all(jnp.isfinite(last.residuals)) & (last.steps < max_steps)
        return ~last.converged & usable & (round_ < _ROUNDS)

    zeros = jnp.zeros(jax.eval_shape(evaluate, start)[1].shape, start.dtype)
    nothing = jnp.zeros(start.shape, bool)
    first = Minimum(clip(start), zeros, jnp.outer(zeros, start), nothing, nothing[0], jnp.int32(0))
    return jax.lax.while_loop(going, one_round, (first, jnp.int32(0)))[0]


class _Objective(Protocol):
    @property
    def box(self) -> tuple[Array, Array]: ...

    def residuals(self, params: Array) -> Array: ...


def differentiable(objective: _Objective, minimum: Minimum) -> Minimum:
    """`minimum`, with the derivatives in the pytree `objective` that keep it stationary."""
    moving = (minimum.params, minimum.jacobian, minimum.residuals)
    params, jacobian, residuals = _stationary(objective, minimum.held, moving)
    return minimum._replace(params=params, jacobian=jacobian, residuals=residuals)


@jax.custom_jvp
def _stationary(objective: _Objective, held: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
    return found


def _stationary_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    objective, held, _ = primals
    params, jacobian, _ = found = _stationary(*primals)

    def terms(objective: _Objective, params: Array) -> tuple[Array, Array, Array]:
        """The Jacobian, the residuals, and what is zero at the minimum."""
        jacobian, residuals = linearise(objective.residuals, params)
        lower, upper = objective.box
        bound = jnp.where(jnp.abs(params - lower) < jnp.abs(params - upper), lower, upper)
        return jacobian, residuals, jnp.where(held, params - bound, matmul(residuals, jacobian))

    direct = change_of(lambda moved: terms(moved, params), objective, tangents[0])
    by_params = jax.jacfwd(lambda moved: terms(objective, moved))(params)
    norms = jnp.linalg.norm(jacobian, axis=0)
    rows = jnp.where(held, norms, 1 / norms)  # with these the Hessian has a diagonal near 1
    step = (
        -jnp.linalg.solve(rows[:, None] * by_params[2] / norms[None, :], rows * direct[2]) / norms
    )
    return found, (step, *(direct[part] + matmul(by_params[part], step) for part in (0, 1)))


_stationary.defjvp(_stationary_jvp, symbolic_zeros=True)
