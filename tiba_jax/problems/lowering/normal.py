"""The one form of an equation that every method reads."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...numerics.arrays import (
    Numeric,
    UserCallable,
    concrete,
    epsilon,
    namespace,
    real_dtype,
    to_working,
)
from ...numerics.knots import Knots
from ...numerics.sparse import SparseMatrix
from ...tracing.sampling import Data, Named
from ..boundary import Conditions
from .terms import AnyTerm, DelayTerm, Term, VaryingDelayTerm, changed


class EventTerm(NamedTuple):
    """A rise in a derivative of y, `at` some points or where a `condition` passes zero."""

    by: Named  # whose value may be None
    derivative: int
    at: Numeric | None = None  # (J,)
    condition: Named | None = None
    direction: int = 0
    stops: bool = False


class Linear(NamedTuple):
    """Σ coefficients[i] y⁽ⁱ⁾ + Σ terms = sign · forcing."""

    coefficients: list[Named]
    forcing: Named
    sign: float


class Nonlinear(NamedTuple):
    """y⁽ⁿ⁾ = rhs(x, y, memory), where `memory` holds the terms."""

    rhs: UserCallable
    guess: Data | None


class Fractional(NamedTuple):
    """Dᵅy = f, as y = rhs(x, y, memory): Taylor's polynomial plus the last term, which is Iᵅf."""

    rhs: UserCallable
    guess: Any  # y at the start
    initial: Numeric  # y, y', … there


class MovingJumps(NamedTuple):
    """Those of tables that are read at a traced shift or stretch of x."""

    places: Numeric  # (J,), in any order, and not all inside the interval
    any_meet: Numeric  # whether one lies on an edge or a jump that moves otherwise


class Equation(NamedTuple):
    """A problem, whichever class it was written with."""

    edges: Numeric  # the ends and the breakpoints in order, shape (segments + 1,)
    order: int
    shape: tuple[int, ...] | None  # of y(x) by the conditions, or None if they fit any
    conditions: Conditions | None
    terms: list[AnyTerm]  # each a `Term` or a kind of delay, in the order of `memory`
    law: Linear | Nonlinear | Fractional
    events: tuple[EventTerm, ...] = ()
    known_ends: tuple[float, float] | None = None  # in double precision, unless they are traced
    # These two are filled in by `survey`.
    signature: Any = None
    tables: Mapping[str, tuple[Knots, ...]] = {}  # that each function is or calls, by its name
    moving_jumps: MovingJumps | None = None

    @property
    def integrals(self) -> list[Term]:
        """The terms that are no delays."""
        return [term for term in self.terms if isinstance(term, Term)]

    @property
    def delays(self) -> list[DelayTerm]:
        """The terms that read y at x − lag."""
        return [term for term in self.terms if isinstance(term, DelayTerm)]

    @property
    def varying_delays(self) -> list[VaryingDelayTerm]:
        """The terms that read y at a point that moves otherwise."""
        return [term for term in self.terms if isinstance(term, VaryingDelayTerm)]

    @property
    def looking_back(self) -> list[tuple[AnyTerm, Numeric]]:
        """Each term that reads the history, with its longest lag, or infinity."""
        return [(term, lags.longest) for term in self.terms if (lags := term.lags_read)]

    @property
    def signals(self) -> list[Named]:
        """What terms act on in place of y."""
        return [term.signal for term in self.terms if term.signal is not None]

    @property
    def jumps(self) -> np.ndarray:
        """In order, where the tables in its functions of x jump."""
        others = {"history", *(term.kernel_name for term in self.integrals)}
        found = [k.jumps for name, own in self.tables.items() if name not in others for k in own]
        return np.unique(np.concatenate([np.empty(0), *found]))

    @property
    def has_sparse_matrices(self) -> bool:
        """Among its coefficients, factors and kernels."""
        named = [weight for term in self.terms for weight in term.weights]
        named += self.law.coefficients if isinstance(self.law, Linear) else []
        return any(isinstance(one.value, SparseMatrix) for one in named)

    @property
    def length(self) -> Numeric:
        """Of the interval."""
        return self.edges[-1] - self.edges[0]

    def start_state(self) -> tuple[Numeric, Numeric | np.bool_]:
        """y, y', … (n, d) at the start, and whether a traced matrix holds initial conditions."""
        components, dtype = self.signature.components, self.signature.dtype
        if self.conditions is None:
            return np.zeros((0, components), dtype), np.True_
        matrix = self.conditions.matrix
        at_start = jnp.all(matrix[:, len(matrix) :] == 0) if concrete(matrix) is None else np.True_
        return self.conditions.initial_values(components).astype(dtype), at_start

    @property
    def is_initial_value(self) -> bool:
        """Whether it is known that y up to any x is decided by the data up to x."""
        at_start = self.conditions is None or bool(self.conditions.at_start)
        return at_start and not any(term.whole_interval for term in self.integrals)


def with_functions_changed(equation: Equation, change: Callable) -> Equation:
    """`equation` with change(data) in place of each function or constant that a user gave."""
    named = partial(changed, change=change)
    terms = [term.with_functions_changed(change) for term in equation.terms]
    law = equation.law
    if isinstance(law, Linear):
        law = law._replace(
            coefficients=list(map(named, law.coefficients)), forcing=named(law.forcing)
        )
    else:
        law = law._replace(rhs=change(law.rhs), guess=change(law.guess))
    events = (
        one._replace(by=named(one.by), condition=named(one.condition)) for one in equation.events
    )
    return equation._replace(terms=terms, law=law, events=tuple(events))


def with_dense_matrices(equation: Equation) -> Equation:
    """`equation`, with arrays in place of its sparse matrices."""
    if not equation.has_sparse_matrices:
        return equation
    return with_functions_changed(
        equation, lambda data: data.dense() if isinstance(data, SparseMatrix) else data
    )


def away_from_underflow(equation: Equation) -> tuple[Equation, Numeric | None]:
    """A linear equation whose data are tiny numbers, for y over a larger unit, and that unit.

    It is a power of two, or None if the data are known to need none. XLA takes any number below
    the normal range for zero, and so would lose the small terms of y.
    """
    law, conditions, unit = equation.law, equation.conditions, epsilon() ** 2
    if not isinstance(law, Linear):
        return equation, None
    data = [law.forcing.value, *(term.history.value for term in equation.delays)]
    data += [] if conditions is None else [conditions.values]
    if equation.signals or equation.events or len(equation.looking_back) > len(equation.delays):
        return equation, None
    if any(map(callable, data)):
        return equation, None
    least = float(np.finfo(real_dtype()).tiny) / unit
    sizes = [abs(to_working(one)).max() for one in data]
    if any(concrete(size >= least) for size in sizes) or concrete(sum(sizes) == 0):
        return equation, None
    unit = to_working(namespace(sizes).where((sum(sizes) > 0) & (sum(sizes) < least), unit, 1))

    def scaled(named: Named) -> Named:
        return named._replace(value=named.value / unit)

    terms = [
        t._replace(history=scaled(t.history)) if isinstance(t, DelayTerm) else t
        for t in equation.terms
    ]
    conditions = conditions and conditions._replace(values=conditions.values / unit)
    law = law._replace(forcing=scaled(law.forcing))
    return equation._replace(terms=terms, conditions=conditions, law=law), unit
