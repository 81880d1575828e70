"""What a fit keeps so that it can predict, without solving again."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import (
    Numeric,
    is_traced,
    namespace,
    real_dtype,
    record,
    standard_error,
    static,
    to_working,
)
from ...numerics.conversion import as_points
from ...numerics.loops import map_in_equal_blocks
from ...numerics.transforms.derivatives import leaves_at, with_leaves
from ...numerics.transforms.primitives import shape_of
from ...solve.solution import Solution, check_inside
from ...tracing.programs import run_compiled
from ...tracing.traces import Traced, trace
from .descent.noise import Noise
from .model.kept_observe import KeptObserve
from .model.parameters import Layout
from .model.reading import is_by_set, padded

_AT_ONCE = 256  # fits of a batch, which bounds the memory


@record
class Linearisation:
    """The solutions near the p parameters of one set. Any axes of sets lead each array."""

    params: Numeric  # (p,)
    covariance: Numeric  # (p, p)
    slopes: dict[int, Numeric]  # of the leaves of the solutions, by their places: (p, ...)
    known: dict[int, Numeric]  # the set's own `Fixed` values
    solutions: list[Solution] | None = None  # which a `Fit` holds itself
    x: Numeric | None = None  # the set's own points, in a prediction

    def shapes_of_one(self) -> "Linearisation":
        """Without the axes of sets."""
        return jax.tree.map(lambda part: shape_of(part, np.ndim(self.params) - 1), self)


class Evidence(NamedTuple):
    """How well a fit meets its data."""

    surprise: Numeric  # −2 log likelihood, with any penalty
    count: Numeric  # type: ignore[assignment]  # of the measurements
    freedom: Numeric  # those less the parameters


@record
class Details:
    """The parts of a fit that only its methods read."""

    layout: Layout = static()
    noise: Noise = static()
    derivatives: tuple[int | None, ...] = static()
    observes: tuple[KeptObserve | None, ...] = static()
    linearisation: Linearisation
    freedoms: Numeric  # the effective parameters of each unknown function
    symptoms: Numeric
    evidence: Evidence
    sigmas: list[Numeric]  # the `common_sigma` of each experiment


def _in_one_vector(layout: Layout, of_each_set: np.ndarray) -> np.ndarray:
    if not layout.sets:
        return of_each_set
    vector = np.empty((*of_each_set.shape[:-2], layout.count), of_each_set.dtype)
    vector[..., layout.arrangement.places] = of_each_set
    return vector


def fitted_vector(details: Details) -> np.ndarray:
    """(..., P): the parameters of concrete fits, as their search saw them."""
    return _in_one_vector(details.layout, np.asarray(details.linearisation.params))


def fitted_errors(details: Details) -> np.ndarray:
    """Likewise their standard errors."""
    variances = np.einsum("...ii->...i", details.linearisation.covariance)
    return _in_one_vector(details.layout, np.sqrt(abs(variances)))


def _band(linear: Linearisation, predicted: Traced) -> tuple[Array, Array]:
    """For fits along any leading axes."""
    if np.ndim(linear.params) > 1:
        return map_in_equal_blocks(lambda own: _band(own, predicted), (linear,), _AT_ONCE)

    def of(params: Array, leaves: dict[int, Array]) -> Array:
        return predicted(with_leaves(linear.solutions, leaves), params, linear.known, linear.x)

    def along(direction: Numeric, slopes: dict) -> tuple[Array, Array]:
        at = linear.params, leaves_at(linear.solutions, slopes)
        return jax.jvp(of, at, (direction, slopes))

    directions = jnp.eye(len(linear.params), dtype=real_dtype())
    values, slopes = jax.vmap(along, out_axes=(None, 0))(directions, linear.slopes)
    flat = slopes.reshape(len(slopes), -1)
    errors = standard_error(flat.real, linear.covariance)
    if jnp.iscomplexobj(flat):
        errors = jax.lax.complex(errors, standard_error(flat.imag, linear.covariance))
    return values, errors.reshape(values.shape)


def _predict(
    details: Details, linear: Linearisation, index: int, x: Numeric | None, derivative: int
) -> tuple[Array, Array]:
    """At the points `x`, or for None at each set's own."""
    observe, layout = details.observes[index], details.layout.of_one_set

    def predicted(solutions: list[Solution], vector: Array, known: dict, own: Array) -> Array:
        solution, points = solutions[index], own if x is None else x
        if observe is None:
            return solution(points, derivative or details.derivatives[index] or 0)
        params = layout.unflatten(vector, known)
        found = observe.at(solution, points.reshape(-1), params)(solution, params)
        return found.reshape(points.shape + found.shape[1:])

    one = linear.shapes_of_one()
    traced = trace(predicted, one.solutions, one.params, one.known, one.x)
    return run_compiled(_band, {}, linear, traced)


def _with_points(linear: Linearisation, x: Numeric) -> Linearisation:
    return replace(linear, x=namespace(x).broadcast_to(x, linear.params.shape[:-1] + x.shape[1:]))


def _for_a_list(
    details: Details, linear: Linearisation, index: int, x: list[Numeric], derivative: int
) -> tuple[list[Array], list[Array]]:
    """An `observe` may sum over its points, so it gets them with no padding."""
    lengths = [len(own) for own in x]
    lead = (slice(None),) * (linear.params.ndim - 2)
    found = {}
    for rows in set(lengths) if details.observes[index] else [max(lengths)]:
        table = padded([own[:rows] for own in x], 0, rows)
        pair = _predict(details, _with_points(linear, table), index, None, derivative)
        pair = pair if is_traced(pair) else jax.device_get(pair)
        for number, length in enumerate(lengths):
            if length == rows or not details.observes[index]:
                found[number] = [part[*lead, number, :length] for part in pair]
    values, errors = zip(*(found[number] for number in range(len(x))))
    return list(values), list(errors)


def predict(
    details: Details, solutions: list[Solution], index: int, x: Any, derivative: int = 0
) -> tuple[Any, Any]:
    """What that experiment measures at `x`, or else that `derivative`, and its standard error."""
    linear, sets = replace(details.linearisation, solutions=solutions), details.layout.sets
    if sets and is_by_set(x) and len(set(map(len, x))) > 1:
        if len(x) != sets:
            raise ValueError(f"The fit has {sets} sets, but `x` has {len(x)}.")
        listed = [to_working(as_points(own, "x")) for own in x]
        return _for_a_list(details, linear, index, listed, derivative)
    points = to_working(as_points(x, "x"))
    if sets and points.ndim == 2 and len(points) == sets:
        return _predict(details, _with_points(linear, points), index, None, derivative)
    is_one = np.ndim(linear.params) == 1
    if details.observes[index] is None and is_one and not is_traced((points, solutions)):
        check_inside(points[~np.isnan(points)], solutions[index].interval, "x")
    return _predict(details, linear, index, points, derivative)
