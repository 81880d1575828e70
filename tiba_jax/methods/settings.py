"""Checks and limits that the settings of the methods share."""

import numbers

import numpy as np

from ..numerics.conversion import as_count

MAX_SIZE = 2048  # where a solve takes about a minute
MAX_GRADING = 32  # past it the nodes of a usual size underflow
MAX_UNKNOWNS = 8192  # a matrix of 0.5 GB, of which a solve holds several


def as_size(size: int) -> int:
    """The size of a dense method."""
    size = as_count(size, "size", least=4)
    if size > MAX_SIZE:
        raise ValueError(
            f"`size` {size} is past the limit of {MAX_SIZE}: time grows as its cube. "
            "Use a smaller size, with `breakpoints` where the solution changes fast."
        )
    return size


def as_setting(value: float, name: str) -> float:
    """`value`, once it is seen to be a plain number."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool | np.timedelta64):
        raise TypeError(f"`{name}` must be a Python number, not {value!r}.")
    return value


def as_grading(grading: float | None) -> None:
    """Raise unless `grading` is None or in its range."""
    if grading is not None and not 1 <= as_setting(grading, "grading") <= MAX_GRADING:
        raise ValueError(f"`grading` must be None or from 1 to {MAX_GRADING}, not {grading}.")
