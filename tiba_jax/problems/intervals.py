"""An interval and its breakpoints."""

from typing import Any

import numpy as np

from ..numerics.arrays import (
    ENABLE_X64,
    NumbersLike,
    Numeric,
    concrete,
    epsilon,
    is_traced,
    real_dtype,
    smallest_safe,
    to_working,
)
from ..numerics.conversion import as_real
from .lowering.normal import Equation

_FEWEST_NUMBERS = 8  # in a stretch: points keep three away from each end


def as_list(values: Any) -> list | None:
    """None unless `values` can be listed."""
    try:
        return list(values)
    except TypeError:
        return None


def as_interval(interval: NumbersLike) -> tuple[Numeric, Numeric]:
    """The two ends, once they are checked."""
    ends = as_list(interval)
    if ends is None or len(ends) != 2:
        raise ValueError(f"`interval` must be a pair (start, end), not {interval!r}.")
    start, end = (as_real(point, "interval") for point in ends)
    known = [value for value in map(concrete, (start, end)) if value is not None]
    if not np.isfinite(known).all():
        raise ValueError(
            "`interval` must be finite. Cut an infinite one off where the solution has settled."
        )
    if len(known) == 2 and not start < end:
        raise ValueError(f"`interval` ({start}, {end}) is empty. It needs start < end.")
    if len(known) == 2 and not _has_room(start, end):
        remedy = f", or {ENABLE_X64}" if real_dtype() == np.float32 else ""
        raise ValueError(
            f"`interval` ({start}, {end}) holds too few {real_dtype()} numbers. "
            f"Shift or rescale x so that it starts at zero{remedy}."
        )
    return start, end


def _has_room(start: float, end: float) -> bool:
    reach, limits = max(abs(start), abs(end)), np.finfo(real_dtype())
    width = float(end) - float(start)
    return float(reach) < float(limits.max) and width > _FEWEST_NUMBERS * float(limits.eps * reach)


def as_breakpoints(
    breakpoints: NumbersLike, interval: tuple[Numeric, Numeric]
) -> tuple[Numeric, ...]:
    """Those that are given, and if they are known, in order and each once."""
    listed = as_list(() if breakpoints is None else breakpoints)
    points = [as_real(p, "breakpoints") for p in ([breakpoints] if listed is None else listed)]
    known, ends = concrete(points), concrete(interval)
    if known is None:
        return tuple(points)
    if ends is None:
        return tuple(np.unique(known).tolist())
    if not ((known >= ends[0]) & (known <= ends[1])).all():
        raise ValueError(
            f"`breakpoints` {known.tolist()} must lie inside the interval {tuple(ends.tolist())}."
        )
    # Repeats, and points on an end, would make panels with nothing in them.
    kept = [ends[0]]
    for point in np.sort(known).tolist():
        if _has_room(kept[-1], point) and _has_room(point, ends[1]):
            kept.append(point)
    return tuple(kept[1:])


def with_jumps_of_tables(equation: Equation) -> Equation:
    """The jumps of tables count as breakpoints, unless those or the ends are traced."""
    edges, jumps = equation.edges, to_working(equation.jumps)
    if is_traced(edges) or not len(jumps):
        return equation
    after = np.clip(np.searchsorted(edges, jumps), 1, len(edges) - 1)
    before = np.maximum(edges[after - 1], np.append(edges[0], jumps[:-1]))
    least = _FEWEST_NUMBERS * epsilon() * np.abs(jumps) + smallest_safe()
    kept = jumps[(jumps - before > least) & (edges[after] - jumps > least)]
    return equation._replace(edges=np.sort(np.concatenate([edges, kept])))
