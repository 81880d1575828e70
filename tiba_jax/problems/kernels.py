"""Kernels: a known singular factor times a smooth function."""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..arrays import AnyArray, concrete
from .parts import Data, Part, as_data, as_real

Family = Literal["plain", "power", "log", "caputo"]


def _as_smooth(smooth: Data) -> Data:
    return None if smooth is None else as_data(smooth, "smooth", "x, t")


class PowerKernel(Part):
    """The kernel |x−t|^γ · smooth(x, t), for a real scalar γ > −1.

    `smooth` is a number or a function of one point. It gives a scalar, or for a system a
    (d,) diagonal or a (d, d) matrix. None stands for 1.
    """

    _fields = ("gamma", "smooth")

    def __init__(self, gamma: Any, smooth: Data = None) -> None:
        self.gamma = as_real(gamma, "gamma")
        self.smooth = _as_smooth(smooth)
        known = concrete(self.gamma)
        if known is not None and not (np.isfinite(known) and known > -1):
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
    """|x−t|^γ / Γ(1+γ), which unlike a power stays finite at γ = −1, an integer order."""

    _fields = ("gamma",)

    def __init__(self, gamma: AnyArray) -> None:
        self.gamma = gamma


class SplitKernel(NamedTuple):
    """Any kernel as its singular family, that family's exponent, and its smooth factor."""

    family: Family
    gamma: AnyArray
    smooth: Data


def as_kernel(kernel: Any) -> Any:
    """`kernel` as one of the classes above, a function of (x, t), or numbers."""
    if isinstance(kernel, PowerKernel | LogKernel | CaputoKernel):
        return kernel
    if isinstance(kernel, type):
        raise TypeError(f"`kernel` is the class {kernel.__name__}. Call it to make a kernel.")
    return as_data(kernel, "kernel", "x, t")


def split(kernel: Any) -> SplitKernel:
    """Take `kernel` apart."""
    if isinstance(kernel, CaputoKernel):
        return SplitKernel("caputo", kernel.gamma, 1.0)
    if not isinstance(kernel, PowerKernel | LogKernel):
        return SplitKernel("plain", 0.0, kernel)
    smooth = 1.0 if kernel.smooth is None else kernel.smooth
    if isinstance(kernel, LogKernel):
        return SplitKernel("log", 0.0, smooth)
    return SplitKernel("power", kernel.gamma, smooth)


def is_admissible(family: Family, gamma: AnyArray) -> AnyArray:
    """Whether a traced exponent is one that the constructors would have accepted."""
    if family == "caputo":
        return (gamma >= -1) & (gamma < 0)
    return (gamma > -1) & (gamma < np.inf)
