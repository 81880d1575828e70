"""Fractional differential equations, and their form as integral equations."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import (
    NumbersLike,
    Numeric,
    UserCallable,
    concrete,
    is_traced,
    namespace,
    to_working,
)
from ..numerics.conversion import as_numbers, as_reals
from ..tracing.sampling import Data, Named
from .boundary import Boundary, as_conditions
from .equations import Problem, as_integrals
from .events import Event, Jump
from .integrals import Delay, Integral
from .kernels import SplitKernel
from .lowering.normal import Equation, Fractional
from .lowering.terms import AnyTerm, Term, VaryingDelayTerm
from .pytrees import as_function


class FractionalDE(Problem):
    """Dᵅy = rhs(x, y), with Caputo's derivative of order α = `order`.

    `order` is positive, with shape () or, for a system, (d,). It may be whole, and traced.
    `y` is the plain value, with shape () or (d,). `rhs` returns that shape, and uses `jax.numpy`
    on `y`. With `integrals` it is rhs(x, y, memory), and an integrand(t, y) gets the plain value.
    `boundary` is initial(y0) for orders up to 1, initial(y0, y1) up to 2, and so on. A component
    ignores the values that its order does not need. The other arguments are as in `NonlinearIDE`.
    """

    _fields = (
        "interval",
        "order",
        "rhs",
        "boundary",
        "integrals",
        "breakpoints",
        "history",
        "events",
    )

    def __init__(
        self,
        *,
        interval: NumbersLike,
        order: NumbersLike,
        rhs: UserCallable,
        boundary: Boundary,
        integrals: Sequence[Integral | Delay] = (),
        history: Data | None = None,
        breakpoints: NumbersLike = (),
        events: Sequence[Jump | Event] = (),
    ) -> None:
        self.order = as_reals(order, "order")
        self._set_interval(interval, breakpoints)
        remedy = "For several derivatives of one component, use LinearIDE or NonlinearIDE."
        self.integrals = as_integrals(integrals, 0, remedy, self.interval)
        self.rhs = as_function(rhs, "rhs", "x, y, memory" if self.integrals else "x, y")
        self.boundary = boundary
        given = len(self._initial_values())
        known = concrete(self.order)
        if known is not None and not (np.isfinite(known) & (known > 0)).all():
            raise ValueError(f"`order` must be positive and finite, not {known}.")
        if known is not None and known.max() > given:
            raise ValueError(
                f"`order` {known.max()} needs {math.ceil(known.max())} initial values, but "
                f"`boundary` has {given}. Write initial(y0, y1, ...), each a vector for a system."
            )
        self._set_history(history)
        self._set_events(events)

    def _count(self) -> int:
        assert self.boundary is not None
        return len(self.boundary.matrix)

    def _initial_values(self) -> Numeric:
        """y, y', … at the start, with shape (m,) or (m, d)."""
        boundary = self.boundary
        if not isinstance(boundary, Boundary):
            raise TypeError(f"`boundary` must be made by `initial`. It is {boundary!r}.")
        conditions = as_conditions(boundary, self._count())
        if not conditions.at_start:
            raise ValueError(
                "A FractionalDE takes initial values only: use `initial`. For conditions at both "
                "ends, write a LinearIDE or NonlinearIDE with a `caputo` term."
            )
        shape, orders = conditions.shape or (), np.shape(self.order)
        if shape and orders and shape != orders:
            raise ValueError(
                f"`order` has {orders[0]} entries, but the initial values have {shape[0]}. Give "
                "one order, or one for each component."
            )
        shape = shape or orders
        return conditions.initial_values(int(np.prod(shape))).reshape(-1, *shape)

    def _lower(self) -> Equation:
        """y = (Taylor's polynomial) + Iᵅ rhs, which is of the second kind for every α."""
        initial = self._initial_values()
        order = to_working(self.order)
        edges = self._edges()
        shape, known = initial.shape[1:], concrete(order)
        if known is not None and np.ptp(known) == 0:
            order = known.reshape(-1)[0]

        def taylor_plus_integral(x: Numeric, _y: Array, memory: Array) -> Numeric:
            total = memory[-1] + initial[0]
            for power in range(1, len(initial)):
                term = initial[power] * (x - edges[0]) ** power / math.factorial(power)
                total += jnp.where(order > power, term, 0)
            return total

        def rate(t: Numeric, y: Array, memory: Array) -> Numeric:
            given = (t, y[0], memory) if self.integrals else (t, y[0])
            value = as_numbers(self.rhs(*given), "rhs(...)")
            if np.shape(value) != shape:
                remedy = "" if shape else " For a system, give vectors as initial values."
                raise ValueError(
                    f"It returns shape {np.shape(value)}, but y has shape {shape}.{remedy}"
                )
            return value

        exponent = namespace(order).where(order <= len(initial), order - 1, np.nan)
        integral = Term(
            kernel_name="order",
            kernel=SplitKernel("power", exponent, 1.0, lagged=False),
            factor=Named("1/Γ(order)", _reciprocal_gamma(order)),
            integrand=Named("rhs", rate),
            reads_memory=True,
        )
        terms = [*map(_on_plain_values, self._terms()), integral]
        law = Fractional(taylor_plus_integral, initial[0], initial)
        return Equation(edges, 0, shape, None, terms, law, self._events())


def _reciprocal_gamma(order: Numeric) -> Numeric:
    if is_traced(order):
        return jnp.exp(-jax.lax.lgamma(order))
    return np.vectorize(lambda value: 1 / math.gamma(value) if value > 0 else np.nan)(order)


def _on_plain_values(term: AnyTerm) -> AnyTerm:
    def on_plain(named: Named) -> Named:
        return Named(named.name, lambda t, y: named.value(t, y[0]))

    if isinstance(term, VaryingDelayTerm) and not term.is_lag:
        return term._replace(point=on_plain(term.point))
    if isinstance(term, Term) and term.integrand is not None:
        return term._replace(integrand=on_plain(term.integrand))
    return term
