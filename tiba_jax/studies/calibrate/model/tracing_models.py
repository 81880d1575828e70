"""Tracing the user's functions of a fit as they are now."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from ....methods.base import Method
from ....numerics.arrays import Numeric, PyTree, is_traced, real_dtype, take
from ....numerics.transforms.primitives import shape_of
from ....problems.lowering.normal import Equation
from ....solve.discrete import Discrete, discretise
from ....solve.solution import Solution
from ....tracing.traces import Traced, trace
from ...models import call_model, lower_model
from ...observables import Observer, call_observe, check_observe, trace_observer
from ..prediction import Linearisation
from .initial_values import InitialValues
from .kept_observe import KeptObserve
from .objective import Prepared
from .observations import Places
from .parameters import Layout
from .reading import Timetable, for_each, read_points
from .roles import filled
from .sharing import shapes_of_observed, with_equal_breakpoints

Observe = Callable[[Solution, Numeric, Any], Array]


def _with_a_row_for_each(observe: Observe, y: Solution, x: Numeric, params: PyTree) -> Array:
    values = call_observe(observe, y, x, params)
    if values.shape[:1] != x.shape[:1]:
        raise ValueError(
            f"`observe` gives shape {values.shape}, but needs a row for each of the "
            f"{len(x)} points in `x`."
        )
    return values


def _at_placed_rows(observe: Observe, placed: Numeric, counts: np.ndarray) -> Observe:
    """`observe` on only the rows that have an x, since it may compare or sum them.

    Where each set has its own, `placed` is traced, and their number is one of the `counts`.
    """

    def observed(y: Solution, x: Numeric, params: PyTree) -> Array:
        if not is_traced(placed):
            return observe(y, x[placed], params)[np.maximum(np.cumsum(placed) - 1, 0)]
        first = jnp.argsort(~placed, stable=True)
        latest = jnp.maximum(jnp.cumsum(placed) - 1, 0)

        def on_so_many(count: int) -> Array:
            return observe(y, x[first[:count]], params)[latest]

        branches = [partial(on_so_many, count) for count in counts]
        return jax.lax.switch(jnp.sum(placed.sum() > counts), branches)

    return observed


def _observer(
    observe: Observe, solution: Solution, places: Places, of_all_sets: Numeric, params: PyTree
) -> Observer:
    """`of_all_sets` says which rows are placed in each set."""
    observe = partial(_with_a_row_for_each, observe)
    if not is_traced(of_all_sets) and of_all_sets.any() and not of_all_sets.all():
        counts = np.setdiff1d(of_all_sets.sum(axis=-1), 0)
        on_placed = _at_placed_rows(observe, places.placed, counts)
        with contextlib.suppress(TypeError, ValueError):  # it may hold an array for all the rows
            return trace_observer(on_placed, solution, places.x, params)
    return trace_observer(observe, solution, places.x, params)


@dataclasses.dataclass
class UserModel:
    """The user's functions, their parameters, and the points at which they are measured."""

    model: Callable[..., object]
    penalty: Callable[..., PyTree] | None
    observe: PyTree
    x: PyTree
    initial: InitialValues
    _timetables: list[Timetable] | None = None

    def observes(self, structure: PyTreeDef) -> list[Observe | None]:
        """The `observe` of each experiment, or None."""
        found = for_each(structure, self.observe, "observe", shareable=True)
        for observe in found:
            check_observe(observe)
        return found

    def timetables(self, structure: PyTreeDef) -> list[Timetable]:
        """The points of each experiment."""
        if self._timetables is None or is_traced(self.x):  # what a trace made of it ends with it
            entries = for_each(structure, self.x, "x", shareable=True)
            self._timetables = [read_points(x, self.initial.is_joint) for x in entries]
        return self._timetables

    def params(self, vector: Numeric, number: ArrayLike) -> PyTree:
        """What the model gets for the set with that `number`, from its `vector` (p,)."""
        return self.initial.layout.unflatten(vector, self.initial.of_a_set(number))

    def _observers(
        self, structure: PyTreeDef, problems: list[Discrete], params: PyTree, number: Array
    ) -> Iterator[Observer | None]:
        observes = self.observes(structure)
        observed = [problem for problem, observe in zip(problems, observes) if observe]
        solutions = iter(shapes_of_observed(observed) if observed else ())
        for observe, timetable in zip(observes, self.timetables(structure)):
            if observe is None:
                yield None
                continue
            places = timetable.places
            if not timetable.is_shared:
                places = jax.tree.map(lambda part: take(part, number), places)
            yield _observer(observe, next(solutions), places, timetable.places.placed, params)

    def traced(self, choose: Callable[[int, Equation], Method]) -> Traced:
        """The model as it is now, from one set's leaves and its number to `Prepared`."""

        def prepare(leaves: list, number: Array) -> Prepared:
            params = filled(layout.structure.unflatten(leaves), self.initial.of_a_set(number))
            equations, structure = lower_model(self.model, params)
            methods = [choose(index, equation) for index, equation in enumerate(equations)]
            problems = list(map(discretise, with_equal_breakpoints(equations, methods), methods))
            observers = list(self._observers(structure, problems, params, number))
            return Prepared(structure, problems, observers)

        layout = self.initial.layout
        return trace(prepare, list(layout.parts(np.ones(layout.count, real_dtype()))), np.int32(0))

    def traced_penalty(self, layout: Layout) -> Traced | None:
        """From the leaves of the parameters of all sets, to the extra residuals (Q,)."""
        if (penalty := self.penalty) is None:
            return None
        held = self.initial.known(layout.sets) | self.initial.constants()

        def terms(leaves: list) -> Array:
            params = filled(layout.structure.unflatten(leaves), held)
            found = jax.tree.leaves(call_model(penalty, params, "penalty"))
            flat = (jnp.ravel(term).astype(real_dtype()) for term in found)
            return jnp.concatenate([jnp.zeros(0, real_dtype()), *flat])

        return trace(terms, list(layout.parts(np.ones(layout.count, real_dtype()))))

    def kept_observes(
        self, structure: PyTreeDef, linear: Linearisation
    ) -> tuple[KeptObserve | None, ...]:
        """The `observe` of each experiment as it is now, for the predictions of a fit."""
        observes = self.observes(structure)
        if not any(observes):
            return (None,) * len(observes)
        one = linear.shapes_of_one()
        constants = self.initial.constants()
        params = jax.eval_shape(self.initial.layout.unflatten, one.params, one.known)

        def kept(observe: Observe, solution: Solution, timetable: Timetable) -> KeptObserve:
            x: Numeric | jax.ShapeDtypeStruct = timetable.places.x
            if not timetable.is_shared or is_traced(x):
                x = shape_of(x, x.ndim - 1)
            return KeptObserve(observe, constants, solution, x, params)

        entries = zip(observes, one.solutions or (), self.timetables(structure))
        return tuple(observe and kept(observe, solution, own) for observe, solution, own in entries)
