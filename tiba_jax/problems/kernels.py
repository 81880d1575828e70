"""Kernels: a known singular factor times a smooth function."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import AnyArray, concrete, namespace, to_working
from .parts import Data, Part, as_data, as_function, as_real, as_reals, describe
from .tables import Table, check_covers

Family = Literal["plain", "power", "log", "caputo", "delay"]


class Convolution(Part):
    """The kernel function(x − t) where the lag x − t lies in `support`, and zero elsewhere.

    `function` is a number, a function of one lag, or a `Table`, which ends the support where it
    ends. It gives a scalar, or for a system a (d,) diagonal or a (d, d) matrix. It gets the lag to
    full precision, however large x is, and may jump or behave like a power at the ends of the
    support, which may be traced. A `Convolution` may be the `smooth` factor of a `PowerKernel` or
    a `LogKernel`.
    """

    _fields = ("function", "support")
    _static = ("is_whole",)

    def __init__(self, function: Data, *, support: Any = (0, np.inf)) -> None:
        self.function = as_data(function, "function", "lag")
        self.support = low, high = _as_support(support)
        self.is_whole = bool(concrete(low) == 0 and concrete(high) == np.inf)
        remedy = "If the kernel is zero before its first lag, start `support` there."
        check_covers(self.function, "function", low, low, remedy)

    def __repr__(self) -> str:
        whole = f"Convolution(function={describe(self.function)})"
        return whole if self.is_whole else f"{whole[:-1]}, support={describe(self.support)})"

    def _support_within(self, length: AnyArray) -> tuple[AnyArray, AnyArray] | None:
        """The support, or None if it is known to hold every lag up to `length`."""
        (low, high), table = self.support, self.function
        if self.is_whole:  # also where the ends are traced, as leaves of an argument of `jit`
            low, high = 0.0, np.inf
        if isinstance(table, Table) and not _holds(table.knots.reach[1], length):
            high = namespace(high).minimum(high, table.knots.end)
        if concrete(low) == 0 and (concrete(high) == np.inf or _holds(high, length)):
            return None
        return to_working(low), to_working(high)


def _holds(end: AnyArray, length: AnyArray) -> bool:
    return bool(concrete(end >= length))


def _as_support(support: Any) -> tuple[AnyArray, AnyArray]:
    try:
        low, high = support
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`support` must be a pair (first lag, last lag), not {support!r}."
        ) from error
    low, high = as_real(low, "support"), as_real(np.inf if high is None else high, "support")
    first, last = concrete(low), concrete(high)
    if first is not None and not 0 <= first < np.inf:
        raise ValueError(
            f"`support` starts at the lag {first}, but a kernel sees only the past. Start it at 0 "
            "or later."
        )
    if last is not None and not last > (0 if first is None else first):
        raise ValueError(
            f"`support` ({describe(low)}, {last}) is empty. It needs first lag < last lag. For one "
            "lag, use Delay(lag)."
        )
    return low, high


def _as_smooth(smooth: Data) -> Data:
    if smooth is None or isinstance(smooth, Convolution):
        return smooth
    return as_data(smooth, "smooth", "x, t")


def as_exponent(value: Any, name: str) -> Data:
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

    def __init__(self, gamma: Any, smooth: Data = None) -> None:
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

    def __init__(self, smooth: Data = None) -> None:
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
    gamma: Data
    smooth: Data
    lagged: bool  # whether `smooth` is that of a `Convolution`
    # The first and the last lag at which it acts, or None for all. A delay's two are the same.
    support: Any = None


def as_kernel(kernel: Any) -> Any:
    """`kernel` as one of the classes above, a function of (x, t), or numbers."""
    if isinstance(kernel, PowerKernel | LogKernel | CaputoKernel | Convolution):
        return kernel
    if isinstance(kernel, type):
        raise TypeError(f"`kernel` is the class {kernel.__name__}. Call it to make a kernel.")
    return as_data(kernel, "kernel", "x, t")


def split(kernel: Any, length: AnyArray) -> SplitKernel:
    """Take `kernel` apart, for an interval of this `length`."""
    family: Family = "plain"
    gamma, smooth = getattr(kernel, "gamma", 0.0) if isinstance(kernel, Part) else 0.0, kernel
    if isinstance(kernel, CaputoKernel):
        family, smooth = "caputo", 1.0
        if kernel.shift is not None:
            gamma = lambda x: kernel.shift - as_reals(kernel.gamma(x), "alpha(x)")  # noqa: E731
    elif isinstance(kernel, PowerKernel | LogKernel):
        family = "log" if isinstance(kernel, LogKernel) else "power"
        smooth = 1.0 if kernel.smooth is None else kernel.smooth
    if isinstance(smooth, Convolution):
        return SplitKernel(family, gamma, smooth.function, True, smooth._support_within(length))
    return SplitKernel(family, gamma, smooth, False)


def is_admissible(family: Family, gamma: AnyArray) -> AnyArray:
    """Whether a traced exponent is one that the constructors would have accepted."""
    if family == "caputo":
        return (gamma >= -1) & (gamma < 0)
    return (gamma > -1) & (gamma < np.inf)
