"""Equations of a whole order."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..numerics.arrays import (
    NumbersLike,
    Numeric,
    UserCallable,
    is_traced,
    namespace,
    to_working,
)
from ..numerics.conversion import as_count
from ..tracing.sampling import Data, Named
from .boundary import Boundary, as_conditions
from .events import Event, Jump, as_events
from .functions.tables import check_covers
from .integrals import Delay, Fredholm, Integral
from .intervals import as_breakpoints, as_interval, as_list, with_jumps_of_tables
from .kernels import as_kernel, check_sees_the_past, split
from .lowering.normal import Equation, EventTerm, Linear, Nonlinear
from .lowering.shapes import functions_of_x, survey
from .lowering.shifted_tables import with_shifted_tables
from .lowering.terms import AnyTerm, Term
from .pytrees import Part, as_data, as_function


class Problem(Part):
    """What all equations share: an interval, its panels, integrals and boundary conditions."""

    order: Any
    integrals: tuple[Integral | Delay, ...] = ()
    boundary: Boundary | None
    history: Data | None = None
    events: tuple[Jump | Event, ...] = ()

    def _set_interval(self, interval: NumbersLike, breakpoints: NumbersLike) -> None:
        self.interval = as_interval(interval)
        self.breakpoints = as_breakpoints(breakpoints, self.interval)

    def _set_boundary(self, boundary: Boundary | None) -> None:
        self.boundary = boundary
        if self.order == 0 and boundary is not None:
            raise ValueError(
                "An equation of order 0 takes no `boundary`. Leave it out, or raise the order."
            )
        if self.order > 0 and not isinstance(boundary, Boundary):
            raise TypeError(
                f"An equation of order {self.order} needs `boundary`: a Boundary, or one made by "
                f"initial, dirichlet, neumann or periodic. It is {boundary!r}."
            )
        if boundary is not None:
            as_conditions(boundary, self.order)

    def _set_history(self, history: Data | None) -> None:
        """Once the terms and the boundary are set."""
        self.history = None if history is None else as_data(history, "history")
        if not any(term.from_history for term in self.integrals):
            if history is not None:
                raise ValueError(
                    "`history` is read only by a Delay, or by an integral with "
                    "from_history=True, and there is none. Other integrals begin at the "
                    "start: add their part before it to the forcing."
                )
            return
        self._check_goes_forward("A Delay, like any term that reads `history`,")
        unstated = [term for term in self.integrals if term.from_history is None]
        if history is not None and any(term._is_a_window() for term in unstated):
            warnings.warn(
                "An integral with a finite support begins at the start, and does not read "
                "`history`. Pass from_history=True for it to do so, or False to keep this.",
                stacklevel=3,
            )
        if self.boundary is None and history is None:
            raise ValueError(
                "An equation of order 0 has no initial value to stand for y before the start. "
                "Pass `history`."
            )

    def _check_goes_forward(self, what: str) -> None:
        boundary = self.boundary
        if any(isinstance(term, Fredholm) and term._looks_ahead() for term in self.integrals) or (
            boundary is not None and as_conditions(boundary, self._count()).at_start is False
        ):
            raise ValueError(
                f"{what} needs an initial-value problem: use `initial`, and no Fredholm term. For "
                "a condition at the right end, fit the missing initial value with `calibrate`."
            )

    def _set_events(self, events: object) -> None:
        """Likewise."""
        self.events = as_events(() if events is None else events, self._count(), self.interval)
        if self.events:
            self._check_goes_forward("An entry of `events`")

    def _events(self) -> tuple[EventTerm, ...]:
        return tuple(event._lower(f"events[{index}].") for index, event in enumerate(self.events))

    def _count(self) -> int:
        """Of the conditions on each component."""
        return self.order

    def _history(self) -> Named:
        if self.history is not None:
            return Named("history", self.history)
        assert self.boundary is not None
        conditions = as_conditions(self.boundary, self._count())
        shape = conditions.shape or ()
        return Named("history", conditions.initial_values(int(np.prod(shape)))[0].reshape(shape))

    def _ends(self) -> Numeric:
        """Unlike the edges, they are known beside traced breakpoints, and keep all their digits."""
        return namespace(self.interval).stack(self.interval)

    def _edges(self) -> Numeric:
        points = [self.interval[0], *self.breakpoints, self.interval[1]]
        return namespace(points).stack([to_working(point) for point in points])

    def _terms(self) -> list[AnyTerm]:
        listed, ends = enumerate(self.integrals), self._ends()
        terms = [term._lower(f"integrals[{index}].", ends) for index, term in listed]
        return [
            term._replace(history=self._history()) if own.from_history else term
            for term, own in zip(terms, self.integrals)
        ]

    def _law(self) -> Linear | Nonlinear:
        raise NotImplementedError

    def _lower(self) -> Equation:
        conditions = None if self.boundary is None else as_conditions(self.boundary, self.order)
        shape = None if conditions is None else conditions.shape
        parts = self._terms(), self._law(), self._events()
        return Equation(self._edges(), self.order, shape, conditions, *parts)


def lower(problem: object, name: str = "`problem`") -> Equation:
    """The normal form of `problem`. Raises TypeError unless it is an equation."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{name} must be a VIDE, LinearIDE, NonlinearIDE, FractionalDE or Response, "
            f"not {type(problem).__name__}."
        )
    equation = problem._lower()
    start, end = problem.interval
    if not is_traced(problem.interval):
        equation = equation._replace(known_ends=(float(start), float(end)))
    for name, data in functions_of_x(equation):
        check_covers(data, name, start, end, "Shorten `interval`, or extend the table.")
    for term in equation.terms:
        lags = term.lags_read
        if lags is None or lags.shortest is None:  # a point that moves is checked as it is read
            continue
        earliest = start - lags.longest
        latest = namespace(start, end, lags).minimum(start, end - lags.shortest)
        remedy = "It must reach back from the start by the longest lag."
        check_covers(term.history.value, "history", earliest, latest, remedy)
    return with_jumps_of_tables(with_shifted_tables(survey(equation)))


class VIDE(Problem):
    """y'' = p y' + q y + r + mu(x) ∫ k(x, t) y(t) dt, with the integral from the left end to x.

    `interval` is (s, e). `p`, `q`, `r` and `mu` are numbers or functions of one point x.
    `kernel` is None, a number, a smooth function `k(x, t)`, a `Convolution`, a `PowerKernel` or
    a `LogKernel`. `breakpoints` lists the points where the data jump or have a kink.
    For a system of d equations `r` gives shape (d,), and the others (), (d,) or (d, d).
    """

    _fields = ("interval", "p", "q", "r", "mu", "kernel", "boundary", "breakpoints")
    order = 2

    def __init__(
        self,
        *,
        interval: NumbersLike,
        boundary: Boundary,
        p: Data = 0,
        q: Data = 0,
        r: Data = 0,
        mu: Data = 1,
        kernel: Data | Part | None = None,
        breakpoints: NumbersLike = (),
    ) -> None:
        self.p, self.q = as_data(p, "p"), as_data(q, "q")
        self.r, self.mu = as_data(r, "r"), as_data(mu, "mu")
        self.kernel = None if kernel is None else as_kernel(kernel)
        check_sees_the_past(self.kernel)
        self._set_interval(interval, breakpoints)
        self._set_boundary(boundary)

    def _terms(self) -> list[AnyTerm]:
        if self.kernel is None:
            return []
        return [
            Term(
                "kernel",
                split(self.kernel, self.interval[1] - self.interval[0]),
                Named("mu", self.mu),
            )
        ]

    def _law(self) -> Linear:
        coefficients = [Named("q", self.q), Named("p", self.p), Named("y''", -1.0)]
        return Linear(coefficients, Named("r", self.r), -1.0)


class LinearIDE(Problem):
    """Σᵢ coefficients[i] y⁽ⁱ⁾ + Σ integrals = forcing, of order len(coefficients) − 1.

    Coefficients and forcing are numbers or functions of one point x, real or complex.
    Order 0 has no `boundary`, and `coefficients=[0]` is an equation of the first kind.
    For a system of d equations the forcing gives shape (d,), and a coefficient a scalar,
    a (d,) diagonal or a (d, d) matrix. `interval` and `breakpoints` are as in `VIDE`.
    `history` is y before the start, for a `Delay`: a number, a function of x or a `Table`, with
    shape () or (d,). It defaults to the initial value, and need not meet it.
    `events` lists `Jump` and `Event` entries, whose functions get y[i], the i-th derivative.
    """

    _fields = (
        "interval",
        "coefficients",
        "integrals",
        "forcing",
        "boundary",
        "breakpoints",
        "history",
        "events",
    )

    def __init__(
        self,
        *,
        interval: NumbersLike,
        coefficients: Sequence[Data],
        integrals: Sequence[Integral | Delay] = (),
        forcing: Data = 0,
        boundary: Boundary | None = None,
        history: Data | None = None,
        breakpoints: NumbersLike = (),
        events: Sequence[Jump | Event] = (),
    ) -> None:
        listed = as_list(coefficients)
        if not listed:
            raise ValueError(
                "`coefficients` must list the coefficients of y, y', y'', ... "
                "For an equation of the first kind it is [0]."
            )
        self.coefficients = tuple(
            as_data(value, f"coefficients[{index}]") for index, value in enumerate(listed)
        )
        self.forcing = as_data(forcing, "forcing")
        self._set_interval(interval, breakpoints)
        remedy = "Extend `coefficients` with zeros, and give a condition for each order."
        self.integrals = as_integrals(integrals, self.order, remedy, self.interval)
        if any(term.integrand is not None for term in self.integrals):
            raise ValueError("An `integrand` makes the equation nonlinear. Use NonlinearIDE.")
        self._set_boundary(boundary)
        self._set_history(history)
        self._set_events(events)

    @property
    def order(self) -> int:  # type: ignore[override]
        """The order of the highest derivative."""
        return len(self.coefficients) - 1

    def _law(self) -> Linear:
        named = [Named(f"coefficients[{i}]", value) for i, value in enumerate(self.coefficients)]
        return Linear(named, Named("forcing", self.forcing), 1.0)


class NonlinearIDE(Problem):
    """y⁽ⁿ⁾ = rhs(x, y, memory), with n = `order`.

    `y[i]` is the i-th derivative at x and `memory[j]` the value of `integrals[j]`, each of shape
    () or, for a system, (d,). `rhs` returns that shape, and uses `jax.numpy` on `y` and `memory`.
    `guess` is a number, a function of x or an earlier `Solution`; it picks the branch of a
    boundary-value problem. The other arguments are as in `LinearIDE`.
    """

    _fields = (
        "interval",
        "rhs",
        "integrals",
        "boundary",
        "guess",
        "breakpoints",
        "history",
        "events",
    )
    _static = ("order",)

    def __init__(
        self,
        *,
        interval: NumbersLike,
        order: int,
        rhs: UserCallable,
        integrals: Sequence[Integral | Delay] = (),
        boundary: Boundary | None = None,
        guess: Data | None = None,
        history: Data | None = None,
        breakpoints: NumbersLike = (),
        events: Sequence[Jump | Event] = (),
    ) -> None:
        self.order = as_count(order, "order")
        self.rhs = as_function(rhs, "rhs", "x, y, memory")
        self._set_interval(interval, breakpoints)
        self.integrals = as_integrals(integrals, self.order, "Raise `order`.", self.interval)
        self.guess = None if guess is None else as_data(guess, "guess")
        self._set_boundary(boundary)
        self._set_history(history)
        self._set_events(events)

    def _law(self) -> Nonlinear:
        return Nonlinear(self.rhs, self.guess)


def as_integrals(
    integrals: object, order: int, remedy: str, interval: tuple[Numeric, Numeric]
) -> tuple[Integral | Delay, ...]:
    """The terms of an equation that has derivatives up to `order`."""
    terms = [integrals] if isinstance(integrals, Integral | Delay) else as_list(integrals)
    if terms is None or not all(isinstance(term, Integral | Delay) for term in terms):
        raise TypeError(
            "`integrals` must be a list of Volterra, Fredholm, caputo or Delay terms. "
            "Wrap a kernel as Volterra(kernel)."
        )
    terms = [term._on(interval) for term in terms]
    for index, term in enumerate(terms):
        if term.derivative > order and term.of is None:
            raise ValueError(
                f"`integrals[{index}]` acts on derivative {term.derivative}, but the equation has "
                f"whole derivatives up to {order}. {remedy}"
            )
    return tuple(terms)
