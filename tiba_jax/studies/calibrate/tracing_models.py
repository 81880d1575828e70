"""Tracing the user's functions of a fit as they are now."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...methods.base import Method
from ...numerics.arrays import real_dtype
from ...problems.normal import Equation
from ...solve.discrete import Discrete, discretise
from ...tracing.traces import Traced, trace
from ..models import call_model, lower_model
from ..observables import check_observe, trace_observer
from .objective import Prepared
from .observations import as_places, for_each
from .parameters import Layout
from .sharing import with_equal_breakpoints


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
        points = for_each(structure, self.x, "x", shareable=True)
        for observe, problem, x in zip(self.observes(structure), problems, points):
            x = as_places(x)[0]
            observer = observe and trace_observer(observe, problem, x, params)
            if observer and observer.value.shape[:1] != x.shape[:1]:
                raise ValueError(
                    f"`observe` gives shape {observer.value.shape}, but needs a row for each of "
                    f"the {len(x)} points in `x`."
                )
            yield observer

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
