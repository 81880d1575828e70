"""What a fit keeps so that it can predict, without solving again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import (
    AnyArray,
    is_traced,
    real_dtype,
    record,
    standard_error,
    static,
    to_working,
)
from ...numerics.conversion import as_points
from ...numerics.transforms.derivatives import leaves_at, with_leaves
from ...solve.solution import Solution, check_inside
from ...tracing.programs import run_compiled
from ...tracing.traces import Traced, trace
from .model.kept_observe import KeptObserve
from .model.parameters import Layout

_AT_ONCE = 256  # fits of a batch, which bounds the memory


@record
class Details:
    """The parts of a fit that only its methods read."""

    layout: Layout = static()
    noise: str = static()
    derivatives: tuple[int | None, ...] = static()
    observes: tuple[KeptObserve | None, ...] = static()
    params: AnyArray  # (P,)
    slopes: dict[int, AnyArray]  # of the leaves of the solutions, by their places: (P, ...)
    freedoms: AnyArray  # the effective parameters of each unknown function
    symptoms: AnyArray


def _band(task: tuple[Details, list[Solution], AnyArray, Traced]) -> tuple[Array, Array]:
    details, solutions, covariance, predicted = task

    def along(direction: Array, slopes: dict[int, Array]) -> tuple[Array, Array]:
        def of(params: Array, leaves: dict[int, Array]) -> Array:
            return predicted(with_leaves(solutions, leaves), params)

        return jax.jvp(of, (details.params, leaves_at(solutions, slopes)), (direction, slopes))

    directions = jnp.eye(len(details.params), dtype=real_dtype())
    values, slopes = jax.vmap(along, out_axes=(None, 0))(directions, details.slopes)
    flat = slopes.reshape(len(slopes), -1)
    errors = standard_error(flat.real, covariance)
    if jnp.iscomplexobj(flat):
        errors = jax.lax.complex(errors, standard_error(flat.imag, covariance))
    return values, errors.reshape(values.shape)


def _bands(task: tuple) -> tuple[Array, Array]:
    """For fits along any leading axes."""
    if np.ndim(task[0].params) == 1:
        return _band(task)
    return jax.lax.map(lambda own: _bands((*own, task[3])), task[:3], batch_size=_AT_ONCE)


def shapes_of_one(details: Details, solutions: list[Solution]) -> tuple[list[Solution], Any]:
    """Those of the solutions and of the vector of parameters, for one data set."""
    lead = np.ndim(details.params) - 1
    return jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape[lead:], a.dtype), (solutions, details.params)
    )


def predict(
    details: Details,
    solutions: list[Solution],
    covariance: AnyArray,
    index: int,
    x: Any,
    derivative: int = 0,
) -> tuple[Array, Array]:
    """What that experiment measures at `x`, or else that `derivative`, and its standard error."""
    observe, points = details.observes[index], to_working(as_points(x, "x"))
    if observe is None and not is_traced((points, solutions)) and np.ndim(details.params) == 1:
        check_inside(points[~np.isnan(points)], solutions[index].interval, "x")

    def predicted(solutions: list[Solution], params: Array) -> Array:
        if observe is None:
            return solutions[index](points, derivative or details.derivatives[index] or 0)
        arguments = solutions[index], details.layout.unflatten(params)
        found = observe.at(arguments[0], points.reshape(-1), arguments[1])(*arguments)
        return found.reshape(points.shape + found.shape[1:])

    one = shapes_of_one(details, solutions)
    return run_compiled(_bands, {}, (details, solutions, covariance, trace(predicted, *one)))
