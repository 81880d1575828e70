"""The integral terms of an equation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from ..numerics.arrays import Numeric, UserCallable, concrete, to_working
from ..numerics.conversion import as_count, as_numbers, as_reals
from ..tracing.calls import calling
from ..tracing.sampling import Data, Named
from .functions.signals import as_signal
from .functions.tables import Limited
from .kernels import (
    CaputoKernel,
    as_exponent,
    as_kernel,
    check_sees_the_past,
    convolution_in,
    split,
)
from .links import as_links, checked_lags, flat_factor
from .lowering.terms import DelayTerm, Term, VaryingDelayTerm
from .pytrees import Part, as_data, as_function


class Integral(Part):
    """What `Volterra` and `Fredholm` share."""

    _fields = ("kernel", "factor", "integrand", "of")
    _static = ("derivative", "from_history")

    def __init__(
        self,
        kernel: Data | Part,
        *,
        derivative: int = 0,
        factor: Data = 1,
        integrand: UserCallable | None = None,
        of: Data | None = None,
        from_history: bool | None = None,
    ) -> None:
        self.kernel = as_kernel(kernel)
        if not isinstance(self, Fredholm):
            check_sees_the_past(self.kernel)
        self.derivative = as_count(derivative, "derivative")
        self.factor = as_data(factor, "factor")
        self.integrand = None if integrand is None else as_function(integrand, "integrand", "t, y")
        self.of = None if of is None else as_data(of, "of")
        self.from_history = None if from_history is None else bool(from_history)
        if from_history and not self._could_read_history():
            raise ValueError(
                "`from_history` is for a Volterra term on y whose kernel is a Convolution, with "
                "an endless or a finite `support`."
            )
        if integrand is not None and of is not None:
            raise ValueError(
                "Give `of` or `integrand`, not both. An integrand can call the signal."
            )
        if integrand is not None and self.derivative:
            raise ValueError(
                "Give `derivative` or `integrand`, not both. "
                f"Inside the integrand, that derivative is y[{self.derivative}]."
            )

    def _could_read_history(self) -> bool:
        is_on_the_past = self.of is None and not isinstance(self, Fredholm)
        return is_on_the_past and convolution_in(self.kernel) is not None

    def _is_a_window(self) -> bool:
        """Whether it could read the history, and has a last lag, as if it were meant to."""
        found = convolution_in(self.kernel)
        if found is None or not self._could_read_history():
            return False
        return isinstance(found.function, Limited) or concrete(found.support[1]) != np.inf

    def _looks_ahead(self) -> bool:
        """Whether it reads y past x."""
        return False

    def _on(self, interval: tuple[Numeric, Numeric]) -> "Integral":
        """This term in an equation on `interval`."""
        return self

    def _lower(self, prefix: str, edges: Numeric) -> Term:
        term = Term(
            kernel_name=f"{prefix}kernel",
            kernel=split(self.kernel, edges[-1] - edges[0], self._looks_ahead()),
            factor=Named(f"{prefix}factor", self.factor),
            whole_interval=self._looks_ahead(),
        )
        if self.from_history and (found := convolution_in(self.kernel)):
            endless = to_working(0.0), to_working(np.inf)
            term = term._replace(reach=found._support_within(np.inf, False) or endless)
        if self.of is not None:
            return term.acting_on(as_signal(self.of, f"{prefix}of", self.derivative, edges))
        if self.integrand is not None:
            return term._replace(integrand=Named(f"{prefix}integrand", self.integrand))
        return term._replace(derivative=self.derivative)


class Volterra(Integral):
    """The term factor(x) ∫ k(x, t) y⁽ᵈᵉʳⁱᵛᵃᵗⁱᵛᵉ⁾(t) dt, from the left end to x.

    `kernel` is a number, a smooth function `k(x, t)`, a `Convolution`, a `PowerKernel` or a
    `LogKernel`. It and `factor` give a scalar, or for a system a (d,) diagonal or a (d, d) matrix.
    In a `NonlinearIDE`, `integrand(t, y)` may stand in place of the derivative; `y[i]` is the
    i-th derivative at t, and the result has shape () or (d,).

    With `of`, the term acts on that signal in place of y. It is a `Table` or a function of x, with
    values of shape () or (d,).

    With `from_history`, a `Convolution` also covers the lags that reach back past the start, where
    y is the equation's `history`. Its support may be endless.
    """


class Fredholm(Integral):
    """The same as `Volterra`, over the whole interval. The kernel may have a kink at t = x.

    A `Convolution` sees lags of both signs, as far as its support and its `Table` have them.
    """

    def _looks_ahead(self) -> bool:
        convolution = convolution_in(self.kernel)
        return convolution is None or convolution.may_look_ahead


class Delay(Part):
    """The term factor(x) y⁽ᵈᵉʳⁱᵛᵃᵗⁱᵛᵉ⁾(x − lag), for `integrals`.

    Before the start, y is the equation's `history`.

    Args:
        lag: a number that is at least 0, and may be traced; or a function of x, such as a `Table`.
            With `component`, an array of such numbers.
        derivative: which one is read.
        factor: it gives a scalar, or for a system a (d,) diagonal or a (d, d) matrix.
        at: in place of `lag`, at(x, y) gives the point at which y is read, which must not be past
            x. Its `y` is as in the equation's `rhs`.
        component: indices into y, which broadcast with `lag`. The term then has their shape, and
            its entry k is component[k] of y at x − lag[k]. `factor` is a scalar, or has that shape.
    """

    _fields = ("lag", "factor", "at", "component")
    _static = ("derivative",)
    integrand = of = None
    from_history = True

    def __init__(
        self,
        lag: Data | None = None,
        *,
        derivative: int = 0,
        factor: Data = 1,
        at: Callable[..., ArrayLike] | None = None,
        component: ArrayLike | None = None,
    ) -> None:
        if (lag is None) == (at is None):
            raise TypeError(
                "A Delay takes either a `lag`, or a point `at`, as a function of (x, y)."
            )
        self.at = None if at is None else as_function(at, "at", "x, y")
        if component is None:
            self.lag, self.component = None if lag is None else _as_lag(lag), None
        else:
            self.lag, self.component = as_links(lag, component)
        self.derivative = as_count(derivative, "derivative")
        self.factor = as_data(factor, "factor")

    def _on(self, interval: tuple[Numeric, Numeric]) -> "Delay":
        return self

    def _lower(self, prefix: str, edges: Numeric) -> DelayTerm | VaryingDelayTerm:
        factor = Named(f"{prefix}factor", self.factor)
        if self.component is not None:
            factor = flat_factor(factor, np.shape(self.component))
            return DelayTerm(to_working(self.lag), factor, self.derivative, None, self.component)
        if self.at is None and not callable(self.lag):
            return DelayTerm(to_working(self.lag), factor, self.derivative, history=None)
        point = (
            Named(f"{prefix}lag", self.lag) if self.at is None else Named(f"{prefix}at", self.at)
        )
        return VaryingDelayTerm(point, self.at is None, factor, self.derivative, history=None)


def _as_lag(lag: Data) -> Data:
    if callable(lag):
        try:
            return as_function(lag, "lag", "x")
        except TypeError as error:
            raise TypeError(f"{error} For one that depends on y, use Delay(at=...).") from None
    lag = as_numbers(lag, "lag")
    if np.ndim(lag):
        raise ValueError(
            f"`lag` must be one number, but has shape {np.shape(lag)}. For a lag on each link of a "
            "network, say which `component` each reads. To solve for many values, use `sweep` or "
            "`jax.vmap`."
        )
    return checked_lags(lag)


class _OpenCaputo(Volterra):
    """A Caputo derivative of variable order, until an equation says where to find its ceiling."""

    def _on(self, interval: tuple[Numeric, Numeric]) -> Volterra:
        alpha, middle = self.kernel.gamma, concrete(sum(interval) / 2)
        if middle is None:
            return caputo(alpha, factor=self.factor, derivative=_ceiling(None, None), of=self.of)
        with calling("alpha"), jax.ensure_compile_time_eval():
            value = as_reals(alpha(np.float64(middle)), "alpha(x)")
        return caputo(
            alpha, factor=self.factor, derivative=_ceiling(concrete(value), None), of=self.of
        )


def _ceiling(known: np.ndarray | None, derivative: int | None) -> int:
    if known is None:
        if derivative is None:
            raise TypeError(
                "`alpha` is traced, so its ceiling is not known. Pass it as `derivative`: "
                "caputo(alpha, derivative=1) for 0 < alpha <= 1."
            )
        return as_count(derivative, "derivative", least=1)
    if not (np.isfinite(known) & (known > 0)).all():
        raise ValueError(
            f"`alpha` must be positive and finite, not {known}. For a fractional integral of "
            "order a, use Volterra(PowerKernel(a - 1), factor=1 / math.gamma(a))."
        )
    ceiling = math.ceil(known.max())
    if math.ceil(known.min()) != ceiling:
        raise ValueError(
            f"The orders `alpha` = {known} must lie between the same two integers. Use "
            "FractionalDE, or a term for each range with a `factor` that picks its components."
        )
    if derivative is not None and as_count(derivative, "derivative", least=1) != ceiling:
        raise ValueError(
            f"`derivative` must be {ceiling}, the ceiling of `alpha` = {known}, not {derivative}."
        )
    return ceiling


def caputo(
    alpha: Any, *, factor: Data = 1, derivative: int | None = None, of: Data | None = None
) -> Volterra:
    """factor(x) times the Caputo derivative of order `alpha` > 0, as a `Volterra` term.

    `alpha` has shape (), or (d,) with an order for each component, or is a function of x that
    gives either. `derivative` is ⌈alpha⌉. Give it when `alpha` is traced; an `alpha` outside
    (derivative − 1, derivative] is invalid. With `of`, it is the derivative of that signal.
    """
    alpha = as_exponent(alpha, "alpha")
    if callable(alpha) and derivative is None:
        return _OpenCaputo(CaputoKernel(alpha), factor=factor, of=of)
    derivative = _ceiling(None if callable(alpha) else concrete(alpha), derivative)
    kernel = (
        CaputoKernel(alpha, derivative - 1)
        if callable(alpha)
        else CaputoKernel(derivative - 1 - alpha)
    )
    return Volterra(kernel, derivative=derivative, factor=factor, of=of)
