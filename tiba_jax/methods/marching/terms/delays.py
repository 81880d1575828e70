"""Delays by constant lags."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.switch import in_one_kernel
from ....numerics.arrays import Numeric, PointFunction, namespace, record, static, take
from ....problems.functions.tables import Table
from ....problems.lowering.normal import Equation
from ....problems.lowering.terms import DelayTerm
from ....tracing.functions import function_of_x
from ..memory.delays import History, delayed
from ..memory.links import LinkedHistory, linked
from ..memory.protocol import Memory, SoFar
from ..panel.grid import PanelGrid
from ..prepare.projection import projected
from .base import NEAR_START, MarchedTerm, on_panels


@record
class MarchedDelay(MarchedTerm):
    """The one of `factors` times a level of y at x − lag."""

    level: int = static()
    factors: tuple[PointFunction, ...]
    lag: Numeric
    history: PointFunction
    integrand = None

    def memory(self, grid: PanelGrid, so_far: SoFar) -> Memory:
        with in_one_kernel(False):  # so that the derivatives share its trace
            return delayed(self.lag, grid)

    def functions(self) -> list[object]:
        return [*self.factors, self.history]

    def is_valid(self, x: Array, components: int) -> Array:
        return jnp.all((self.lag >= 0) & (self.lag < jnp.inf))

    @property
    def shifts(self) -> Numeric:
        return self.lag


@record
class MarchedLinks(MarchedDelay):
    """The same for K lags, each of which reads one component."""

    component: Numeric

    def picked(self, values: Array) -> Array:
        return take(values.T, self.component).T

    def memory(self, grid: PanelGrid, so_far: SoFar) -> Memory:
        return linked(self.lag, self.component, grid)

    def is_valid(self, x: Array, components: int) -> Array:
        exists = (self.component >= 0) & (self.component < components)
        return super().is_valid(x, components) & jnp.all(exists)


def _history(equation: Equation, term: DelayTerm) -> tuple[Callable[..., Array], Numeric]:
    """As a function of t, and how far back from the start it is read."""
    start, end = equation.edges[0], equation.edges[-1]
    xp = namespace(start, term.lag)
    tables = equation.tables.get("history", ())
    reach = xp.where(term.lag > 0, term.lag, NEAR_START * (end - start))
    ends = xp.stack([start - reach.max(), xp.minimum(start, end - reach.min())])
    return function_of_x(term.history, ends, tables=tables), reach


def _delay(equation: Equation, term: DelayTerm) -> MarchedDelay:
    (function, reach), lag = _history(equation, term), term.lag
    history: PointFunction = History(term.derivative, function, lag, equation.edges[0])
    if tables := equation.tables.get("history", ()):
        history = projected(history, tables, isinstance(term.history.value, Table), reach, lag)
    return MarchedDelay(term.derivative, (on_panels(equation, term.factor),), lag, history)


def _links(equation: Equation, term: DelayTerm) -> MarchedLinks:
    assert term.component is not None
    lags, component = term.lag.reshape(-1), term.component.reshape(-1)
    component = component + (component < 0) * np.int32(equation.signature.components)
    function = _history(equation, term)[0]
    history = LinkedHistory(term.derivative, function, lags, equation.edges[0], component)
    return MarchedLinks(
        term.derivative, (on_panels(equation, term.factor),), lags, history, component
    )


def marched_delay(equation: Equation, term: DelayTerm, _index: int) -> MarchedDelay:
    """For one lag, or one for each link."""
    return _delay(equation, term) if term.component is None else _links(equation, term)
