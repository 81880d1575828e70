"""The derivatives of a fit: those that keep it at the minimum, and its tuning at the best."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import in_full_precision
from ....numerics.transforms.derivatives import directional, moving
from ..model.objective import Objective
from .least_squares import Descent, Minimiser
from .likelihood import Point
from .tuning import newton_step

_AT_ITS_BEST = 0.05  # a change in a smoothing: past it, the function is straight and that stays


def differentiable(objective: Objective, minimiser: Minimiser, descent: Descent) -> Descent:
    """The end of a search, with its derivatives in the first two."""
    found = _stationary((objective, minimiser), descent.held, (descent.best, descent.tuning))
    return descent._replace(best=found[0], tuning=found[1])


@jax.custom_jvp
def _stationary(task: tuple, held: Array, found: tuple[Point, Array]) -> tuple[Point, Array]:
    return found


def _conditions(task: tuple, held: Array, params: Array, tuning: Array) -> tuple[Array, Point]:
    """What is zero at the minimum, for each parameter and then each entry of the tuning."""
    objective, minimiser = task
    point = objective.linearise(params)
    likelihood = minimiser.likelihood
    lower, upper = minimiser.box
    residuals, jacobian, _ = likelihood.weigh(point, tuning)
    bound = jnp.where(jnp.abs(params - lower) < jnp.abs(params - upper), lower, upper)
    own, smoothing = likelihood.own(tuning), tuning[1:]
    if likelihood.noise.own_number:
        moved = newton_step(likelihood, point, tuning, own)
        own = jnp.where(moved == own, own, own - moved)  # where it is flat, it stays
    if likelihood.layout.functions:
        norms = jax.lax.stop_gradient(jacobian.column_norms())
        scaled = jacobian.matrix / norms[None]
        change = likelihood.smoothing_change(
            point, tuning, jnp.diag(jnp.linalg.inv(scaled.T @ scaled)) / norms**2
        )
        smoothing = jnp.where(jnp.abs(change) < _AT_ITS_BEST, change, smoothing)
    gradient = jnp.where(held, params - bound, jacobian.gradient(residuals))
    return jnp.concatenate([gradient, own, smoothing]), point


@in_full_precision
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    task, held, _ = primals
    point, tuning = found = _stationary(*primals)
    conditions, given = jax.jit(_conditions), moving(tangents[0])
    direct = directional(lambda own: conditions(own, held, point.params, tuning)[0], task, given)[1]
    slopes = jax.jacfwd(lambda *own: conditions(task, held, *own)[0], (0, 1))(point.params, tuning)

    norms = task[1].likelihood.weigh(point, tuning).jacobian.column_norms()
    ones = jnp.ones_like(tuning)  # with these scales, the matrix has a diagonal near 1
    rows = jnp.append(jnp.where(held, norms, 1 / norms), ones)
    columns = jnp.append(norms, ones)
    matrix = rows[:, None] * jnp.hstack(slopes) / columns[None, :]
    step, retuning = jnp.split(-jnp.linalg.solve(matrix, rows * direct) / columns, [len(norms)])
    both = (task[0], point.params), moving((tangents[0][0], step))
    return found, (directional(lambda at: at[0].linearise(at[1]), *both)[1], retuning)


_stationary.defjvp(_stationary_jvp, symbolic_zeros=True)
