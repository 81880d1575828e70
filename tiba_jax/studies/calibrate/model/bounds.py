"""The bounds of a fit, and the box that its search keeps to."""

import numpy as np

from ....numerics.arrays import (
    Numeric,
    PyTree,
    concrete,
    epsilon,
    namespace,
    real_dtype,
)
from .parameters import Layout


def as_bounds(layout: Layout, bounds: PyTree, starts: Numeric) -> tuple[Numeric, Numeric]:
    """The lower and the upper ones (P,)."""
    if bounds is not None and not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        raise ValueError("`bounds` must be a pair (lower, upper), each like `initial`.")
    lower, upper = bounds or (None, None)
    lower = layout.flatten_bound(lower, -np.inf)
    upper = layout.flatten_bound(upper, np.inf)
    is_within = (starts >= lower[None]) & (starts <= upper[None])
    for holds, fault in [
        (lower < upper, "Each lower bound in `bounds` must be below its upper bound."),
        (is_within[0], "`initial` must lie within `bounds`."),
        (is_within[1:], "Each of the `starts` must lie within `bounds`."),
    ]:
        known = concrete(holds)
        if known is not None and not known.all():
            raise ValueError(fault)
    return lower, upper


def least_margin() -> float:
    """How far a parameter stays from a bound of 0: its square does not underflow."""
    return float(np.finfo(real_dtype()).tiny) ** 0.5


def just_inside(lower: Numeric, upper: Numeric) -> tuple[Numeric, Numeric]:
    """The box of a search, in which the model never meets a bound."""
    xp = namespace(lower, upper)

    def margin(bound: Numeric) -> Numeric:
        return 4 * epsilon() * xp.where(xp.isfinite(bound), abs(bound), 0) + least_margin()

    return lower + margin(lower), upper - margin(upper)
