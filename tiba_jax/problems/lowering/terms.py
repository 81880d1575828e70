"""The kinds of term with memory. Each lists its own functions, and says how far it looks back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...numerics.arrays import (
    Numeric,
    to_working,
)
from ...tracing.sampling import Named
from ..kernels import SplitKernel


def changed(named: Named | None, change: Callable) -> Any:
    """`named` with change(data) in place of its data, or None for None."""
    return named and named._replace(value=change(named.value))


class LagsRead(NamedTuple):
    """The range of the lags at which a term reads the history."""

    shortest: Numeric | None  # None if it is known only as the march goes
    longest: Numeric  # or infinity


class Term(NamedTuple):
    """factor(x) ∫ kernel · (a derivative of y, or `integrand`) dt."""

    kernel_name: str
    kernel: SplitKernel
    factor: Named
    derivative: int = 0
    integrand: Named | None = None
    whole_interval: bool = False  # else the integral ends at x
    reads_memory: bool = False  # whether it is integrand(t, y, the terms before this one)
    signal: Any = None  # a function of x that it acts on, as its `integrand` then does
    # If it reads the `history` before the start: that, and the first and the last lag.
    history: Any = None
    reach: Any = None

    def acting_on(self, signal: Named) -> "Term":
        """This term, with `signal` in place of y."""
        integrand = Named(signal.name, lambda t, _y: signal.value(t))
        return self._replace(signal=signal, integrand=integrand)

    @property
    def smooth(self) -> Named:
        """The smooth factor of the kernel."""
        return Named(self.kernel_name, self.kernel.smooth)

    @property
    def exponent(self) -> Named:
        """The γ of the kernel."""
        return Named(f"{self.kernel_name}.gamma", self.kernel.gamma)

    @property
    def weights(self) -> tuple[Named, ...]:
        """All that multiplies the integrand."""
        return self.smooth, self.exponent, self.factor

    @property
    def functions_of_x(self) -> tuple[Named, ...]:
        """Those that depend on x alone."""
        return self.factor, self.exponent, *([] if self.signal is None else [self.signal])

    @property
    def lags_read(self) -> LagsRead | None:
        """Of the history, or None if it reads none."""
        return None if self.reach is None else LagsRead(*self.reach)

    def with_functions_changed(self, change: Callable) -> "Term":
        """With change(data) in place of each function or constant that a user gave."""
        kernel = self.kernel._replace(
            gamma=change(self.kernel.gamma), smooth=change(self.kernel.smooth)
        )
        term = self._replace(
            kernel=kernel,
            factor=changed(self.factor, change),
            history=changed(self.history, change),
        )
        if term.signal is not None:
            term = term.acting_on(changed(term.signal, change))
        return term._replace(integrand=changed(term.integrand, change))


class DelayTerm(NamedTuple):
    """factor(x) times a derivative of y at x − lag."""

    lag: Numeric
    factor: Named
    derivative: int
    history: Any  # the `Named` y before the start, once the equation has given it
    component: Numeric | None = None  # of y, that each of an array of lags reads

    @property
    def integrand(self) -> None:
        """It has none, as it reads y itself."""

    @property
    def signal(self) -> None:
        """Likewise."""

    @property
    def weights(self) -> tuple[Named, ...]:
        """All that multiplies y."""
        return (self.factor,)

    @property
    def functions_of_x(self) -> tuple[Named, ...]:
        """Those that depend on x alone."""
        return (self.factor,)

    @property
    def lags_read(self) -> LagsRead:
        """Of the history."""
        return LagsRead(self.lag.min(), self.lag.max())

    def with_functions_changed(self, change: Callable) -> "DelayTerm":
        """As that of a `Term`."""
        return self._replace(
            factor=changed(self.factor, change), history=changed(self.history, change)
        )


class VaryingDelayTerm(NamedTuple):
    """factor(x) times a derivative of y at a point that moves."""

    point: Named  # the lag as a function of x, or else the point as one of x and y
    is_lag: bool
    factor: Named
    derivative: int
    history: Any  # as in a `DelayTerm`

    @property
    def history_name(self) -> str:
        """For the history as this term reads it."""
        return f"{self.point.name}.history"

    @property
    def integrand(self) -> None:
        """It has none, as it reads y itself."""

    @property
    def signal(self) -> None:
        """Likewise."""

    @property
    def weights(self) -> tuple[Named, ...]:
        """All that multiplies y."""
        return (self.factor,)

    @property
    def functions_of_x(self) -> tuple[Named, ...]:
        """Those that depend on x alone."""
        return (self.factor, self.point) if self.is_lag else (self.factor,)

    @property
    def lags_read(self) -> LagsRead:
        """Of the history."""
        return LagsRead(None, to_working(np.inf))

    def with_functions_changed(self, change: Callable) -> "VaryingDelayTerm":
        """As that of a `Term`."""
        return self._replace(
            point=changed(self.point, change),
            factor=changed(self.factor, change),
            history=changed(self.history, change),
        )


AnyTerm = Term | DelayTerm | VaryingDelayTerm
