"""Tracing the user's functions of a fit as they are now."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....methods.base import Method
from ....numerics.arrays import AnyArray, is_traced, real_dtype
from ....problems.lowering.normal import Equation
from ....solve.discrete import Discrete, discretise
from ....solve.solution import Solution
from ....tracing.traces import Traced, trace
from ...models import call_model, lower_model
from ...observables import Observer, call_observe, check_observe, trace_observer
from ..fit import Fit, is_solution
from ..prediction import shapes_of_one
from .kept_observe import KeptObserve
from .objective import Prepared
from .observations import as_places, for_each
from .parameters import Layout
from .sharing import shapes_of_observed, with_equal_breakpoints


def _observer(observe: Callable[..., Any], solution: Solution, x: Any, params: Any) -> Observer:
    """`observe` sees only the rows that have an x, since it may compare neighbours."""
    points, placed = as_places(x)

    def with_a_row_for_each(y: Solution, points: AnyArray, params: Any) -> Array:
        values = call_observe(observe, y, points, params)
        if values.shape[:1] != points.shape[:1]:
            raise ValueError(
                f"`observe` gives shape {values.shape}, but needs a row for each of the "
                f"{len(points)} points in `x`."
            )
        return values

    def at_placed_rows(y: Solution, points: AnyArray, params: Any) -> Array:
        latest = np.maximum(np.cumsum(placed) - 1, 0)
        return with_a_row_for_each(y, points[placed], params)[latest]

    if not is_traced(placed) and placed.any() and not placed.all():
        with contextlib.suppress(TypeError, ValueError):  # it may hold an array for all the rows
            return trace_observer(at_placed_rows, solution, points, params)
    return trace_observer(with_a_row_for_each, solution, points, params)


@dataclasses.dataclass
class UserModel:
    """The user's functions, and the points at which they are measured."""

    model: Callable[[Any], Any]
    penalty: Callable[[Any], Any] | None
    observe: Any
    x: Any

    def observes(self, structure: Any) -> list[Any]:
        """The `observe` of each experiment, or None."""
        found = for_each(structure, self.observe, "observe", shareable=True)
        for observe in found:
            check_observe(observe)
        return found

    def _observers(self, structure: Any, problems: list[Discrete], params: Any) -> Iterator[Any]:
        observes = self.observes(structure)
        observed = [problem for problem, observe in zip(problems, observes) if observe]
        solutions = iter(shapes_of_observed(observed) if observed else ())
        for observe, x in zip(observes, for_each(structure, self.x, "x", shareable=True)):
            yield observe and _observer(observe, next(solutions), x, params)

    def kept_observes(self, fit: Fit) -> tuple[KeptObserve | None, ...]:
        """The `observe` of each experiment as it is now, for the predictions of `fit`."""
        structure: Any
        solutions, structure = jax.tree.flatten(fit.solution, is_leaf=is_solution)
        observes = self.observes(structure)
        if not any(observes):
            return tuple(observes)
        solutions, vector = shapes_of_one(fit._details, solutions)
        params = jax.eval_shape(fit._details.layout.unflatten, vector)
        points = for_each(structure, self.x, "x", shareable=True)
        return tuple(
            observe and KeptObserve(observe, solution, as_places(x)[0], params)
            for observe, solution, x in zip(observes, solutions, points)
        )

    def traced(self, layout: Layout, choose: Callable[[int, Equation], Method]) -> Traced:
        """The model as it is now, from the vector of parameters to `Prepared`."""

        def prepare(vector: Array) -> Prepared:
            params, terms = layout.unflatten(vector), None
            equations, structure = lower_model(self.model, params)
            if self.penalty is not None:
                leaves = jax.tree.leaves(call_model(self.penalty, params, "penalty"))
                terms = [jnp.ravel(term).astype(vector.dtype) for term in leaves]
            methods = [choose(index, equation) for index, equation in enumerate(equations)]
            problems = list(map(discretise, with_equal_breakpoints(equations, methods), methods))
            return Prepared(
                structure, problems, list(self._observers(structure, problems, params)), terms
            )

        return trace(prepare, np.ones(len(layout.is_plain), real_dtype()))
