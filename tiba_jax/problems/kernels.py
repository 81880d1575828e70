"""Kernels: a known singular factor times a smooth function."""

from typing import Any, NamedTuple, cast

import numpy as np

from ..numerics.arrays import NumbersLike, Numeric, UserCallable, concrete, namespace, to_working
from ..numerics.conversion import as_real, as_reals
from ..numerics.quadrature import Family
from ..tracing.sampling import Data
from .functions.tables import Limited, check_covers
from .pytrees import Part, as_data, as_function, describe


class Convolution(Part):
    """The kernel function(x − t) where the lag x − t lies in `support`, and zero elsewhere.

    `function` is a number, a function of one lag, or a `Table` or an `Unknown`, which ends the
    support where it ends.
    It gives a scalar, or for a system a (d,) diagonal or a (d, d) matrix. It gets the lag to
    full precision, however large x is, and may jump or behave like a power at the ends of the
    support, which may be traced. A `Convolution` may be the `smooth` factor of a `PowerKernel` or
    a `LogKernel`. By default the support holds every lag that the term has: those from 0 under
    `Volterra`, and those of both signs under `Fredholm`.
    """

    _fields = ("function", "support")
    # These are known even where the ends are traced, as leaves of an argument of `jit`.
    _static = ("is_whole", "may_look_ahead")

    def __init__(self, function: Data, *, support: NumbersLike | None = None) -> None:
        self.function = table = as_data(function, "function", "lag")
        self.is_whole = support is None
        self.support = _as_support((0, np.inf) if support is None else support)
        first: Numeric | float | None = -np.inf if self.is_whole else concrete(self.support[0])
        if isinstance(table, Limited) and first == -np.inf:
            first = min(table.knots.start, 0)
        self.may_look_ahead = first is None or bool(first < 0)
        remedy = "If the kernel is zero before its first lag, start `support` there."
        if first is not None:
            check_covers(table, "function", first, first, remedy)

    def __repr__(self) -> str:
        whole = f"Convolution(function={describe(self.function)})"
        return whole if self.is_whole else f"{whole[:-1]}, support={describe(self.support)})"

    def _support_within(self, length: Numeric | float, both_signs: bool) -> tuple | None:
        """The support, or None if it is known to hold every lag that such an interval has."""
        low, high = self.support
        table = self.function
        least = -length if both_signs else 0
        if self.is_whole:
            low, high = cast(tuple, (-np.inf if both_signs else 0.0, np.inf))
        if isinstance(table, Limited) and not concrete(table.knots.reach[1] >= length):
            high = namespace(high).minimum(high, table.knots.end)
        if (
            isinstance(table, Limited)
            and both_signs
            and not concrete(table.knots.reach[0] <= least)
        ):
            low = namespace(low).maximum(low, table.knots.start)
        starts_early = concrete(low) == -np.inf or concrete(low <= least)
        if starts_early and (concrete(high) == np.inf or concrete(high >= length)):
            return None
        if both_signs:  # a finite end, from which points inside can be measured
            low = namespace(low, length).maximum(low, -2 * length)
        return to_working(low), to_working(high)


def convolution_in(kernel: object) -> Convolution | None:
    """`kernel` itself or its smooth factor, if that is a `Convolution`."""
    smooth = kernel.smooth if isinstance(kernel, PowerKernel | LogKernel) else kernel
    return smooth if isinstance(smooth, Convolution) else None


def check_sees_the_past(kernel: object) -> None:
    """Raise ValueError if a kernel of Volterra's kind is given lags that it never has."""
    found = convolution_in(kernel)
    if found is None:
        return
    first = concrete(found.support[0])
    if first is not None and first < 0:
        raise ValueError(
            f"`support` starts at the lag {first}, but a Volterra kernel sees only the past. Start "
            "it at 0 or later, or use Fredholm."
        )
    check_covers(found.function, "function", found.support[0], found.support[0], "Use Fredholm.")


def _as_support(support: Any) -> tuple[Numeric, Numeric]:
    try:
        low, high = support
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`support` must be a pair (first lag, last lag), not {support!r}."
        ) from error
    low = as_real(low, "support")
    high = as_real(np.inf if high is None else high, "support")
    first, last = concrete(low), concrete(high)
    if not (-np.inf if first is None else first) < (np.inf if last is None else last):
        raise ValueError(
            f"`support` ({describe(low)}, {describe(high)}) is empty. It needs first lag < last "
            "lag. For one lag, use Delay(lag)."
        )
    return low, high


def _as_smooth(smooth: Data | None) -> Data | None:
    if smooth is None or isinstance(smooth, Convolution):
        return smooth
    return as_data(smooth, "smooth", "x, t")


def as_exponent(value: Data, name: str) -> Data:
    """An exponent or an order as numbers, or as a function of x."""
    return as_function(value, name, "x") if callable(value) else as_reals(value, name)


class PowerKernel(Part):
    """The kernel |x−t|^γ · smooth(x, t), for a real γ > −1.

    `gamma` has shape (), or (d,) with an exponent for each component that the kernel acts on, or is
    a function of x that gives either.
    `smooth` is a number, a function of one point or a `Convolution`. It gives a scalar, or for a
    system a (d,) diagonal or a (d, d) matrix. None stands for 1.
    """

    _fields = ("gamma", "smooth")

    def __init__(self, gamma: Data, smooth: Data | None = None) -> None:
        self.gamma = as_exponent(gamma, "gamma")
        self.smooth = _as_smooth(smooth)
        known = None if callable(gamma) else concrete(self.gamma)
        if known is not None and not (np.isfinite(known) & (known > -1)).all():
            raise ValueError(
                f"`gamma` must be finite and greater than -1, not {known}: otherwise the integral "
                "of |x-t|^gamma diverges. For a fractional derivative, use `caputo`."
            )


class LogKernel(Part):
    """The kernel log|x−t| · smooth(x, t), with `smooth` as in `PowerKernel`."""

    _fields = ("smooth",)

    def __init__(self, smooth: Data | None = None) -> None:
        self.smooth = _as_smooth(smooth)


class CaputoKernel(Part):
    """|x−t|^γ / Γ(1+γ), which unlike a power stays finite at γ = −1, an integer order.

    For an order that is a function of x, `gamma` is that order, and γ is `shift` less it.
    """

    _fields = ("gamma",)
    _static = ("shift",)

    def __init__(self, gamma: Data, shift: int | None = None) -> None:
        self.gamma, self.shift = gamma, shift


class SplitKernel(NamedTuple):
    """Any kernel as its singular family, that family's exponent, and its smooth factor."""

    family: Family
    gamma: Any
    smooth: Any
    lagged: bool  # whether `smooth` is that of a `Convolution`
    # The first and the last lag at which it acts, or None for all.
    support: tuple[Numeric, Numeric] | None = None


def as_kernel(kernel: Data | Part) -> Any:
    """`kernel` as one of the classes above, a function of (x, t), or numbers."""
    if isinstance(kernel, PowerKernel | LogKernel | CaputoKernel | Convolution):
        return kernel
    if isinstance(kernel, type):
        raise TypeError(f"`kernel` is the class {kernel.__name__}. Call it to make a kernel.")
    return as_data(kernel, "kernel", "x, t")


def split(kernel: Any, length: Numeric, both_signs: bool = False) -> SplitKernel:
    """Take `kernel` apart, for lags up to `length` that are positive or of `both_signs`."""
    family: Family = "plain"
    gamma, smooth = getattr(kernel, "gamma", 0.0) if isinstance(kernel, Part) else 0.0, kernel
    if isinstance(kernel, CaputoKernel):
        family, smooth = "caputo", 1.0
        if kernel.shift is not None:
            alpha, shift = cast(UserCallable, kernel.gamma), kernel.shift
            gamma = lambda x: shift - as_reals(alpha(x), "alpha(x)")  # noqa: E731
    elif isinstance(kernel, PowerKernel | LogKernel):
        family = "log" if isinstance(kernel, LogKernel) else "power"
        smooth = 1.0 if kernel.smooth is None else kernel.smooth
    if isinstance(smooth, Convolution):
        support = smooth._support_within(length, both_signs)
        return SplitKernel(family, gamma, smooth.function, True, support)
    return SplitKernel(family, gamma, smooth, False)


def is_admissible(family: Family, gamma: Numeric) -> Numeric:
    """Whether a traced exponent is one that the constructors would have accepted."""
    if family == "caputo":
        return (gamma >= -1) & (gamma < 0)
    return (gamma > -1) & (gamma < np.inf)
