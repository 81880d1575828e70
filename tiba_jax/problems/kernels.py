"""Kernels: a known singular factor times a smooth function."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import AnyArray, concrete
from .parts import Data, Part, as_data, as_function, as_reals

Family = Literal["plain", "power", "log", "caputo"]


class Convolution(Part):
    """The kernel function(x − t) for t < x, and zero for t > x.

    `function` is a number or a function of one lag. It gives a scalar, or for a system a (d,)
    diagonal or a (d, d) matrix. It gets the lag to full precision, however large x is. A
    `Convolution` may be the `smooth` factor of a `PowerKernel` or a `LogKernel`.
    """

    _fields = ("function",)

    def __init__(self, function: Data) -> None:
        self.function = as_data(function, "function", "lag")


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


def as_kernel(kernel: Any) -> Any:
    """`kernel` as one of the classes above, a function of (x, t), or numbers."""
    if isinstance(kernel, PowerKernel | LogKernel | CaputoKernel | Convolution):
        return kernel
    if isinstance(kernel, type):
        raise TypeError(f"`kernel` is the class {kernel.__name__}. Call it to make a kernel.")
    return as_data(kernel, "kernel", "x, t")


def split(kernel: Any) -> SplitKernel:
    """Take `kernel` apart."""
    family: Family = "plain"
    gamma, smooth = getattr(kernel, "gamma", 0.0) if isinstance(kernel, Part) else 0.0, kernel
    if isinstance(kernel, CaputoKernel):
        family, smooth = "caputo", 1.0
        if kernel.shift is not None:
            gamma = lambda x: kernel.shift - as_reals(kernel.gamma(x), "alpha(x)")  # noqa: E731
    elif isinstance(kernel, PowerKernel | LogKernel):
        family = "log" if isinstance(kernel, LogKernel) else "power"
        smooth = 1.0 if kernel.smooth is None else kernel.smooth
    lagged = isinstance(smooth, Convolution)
    return SplitKernel(family, gamma, smooth.function if lagged else smooth, lagged)


def is_admissible(family: Family, gamma: AnyArray) -> AnyArray:
    """Whether a traced exponent is one that the constructors would have accepted."""
    if family == "caputo":
        return (gamma >= -1) & (gamma < 0)
    return (gamma > -1) & (gamma < np.inf)
