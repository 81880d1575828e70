"""Making the delays whose points move ready for marching."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, is_traced, to_working
from ....problems.functions.tables import Limited, Table
from ....problems.lowering.normal import Equation, Linear, VaryingDelayTerm
from ....tracing.analysis.dependence import varying_leaves
from ....tracing.calls import trace_everywhere, unless_it_needs_points
from ....tracing.exceptions import RefusedType, RefusedValue
from ....tracing.functions import function_of_x, varies
from ..equation import MarchedEquation, MarchedVaryingDelay
from ..memory.varying_delays import DelayedPoint, OpenHistory
from .roughness import SCAN_POINTS, find_roughness, scan_fractions

_BEYOND_THE_SCAN = 1.01  # times the longest reach that a scan of a lag finds
_LEAST_REACH = 1e-3  # of the interval, for a history that is hardly read


def _depends_on_y(function: Callable[..., Array], y: np.ndarray) -> bool:
    return bool(varying_leaves(function, to_working(np.ones(1)), y[None])[0])


def delayed_point(equation: Equation, term: VaryingDelayTerm) -> DelayedPoint:
    """It has no gauge yet."""
    name, signature = term.point.name, equation.signature
    states = () if term.is_lag else (signature.example_y(),)
    tables = equation.tables.get(name, ())
    function = function_of_x(term.point, equation.edges, *states, tables=tables)
    reads_y = not term.is_lag and _depends_on_y(function, *states)
    if reads_y and isinstance(equation.law, Linear):
        raise RefusedValue(
            f"`{name}` reads y, which makes the equation nonlinear, so a LinearIDE cannot take it. "
            "Use NonlinearIDE. For a point that depends on x alone, give its lag: Delay(function)."
        )
    return DelayedPoint(term.is_lag, reads_y, signature, -1, function)


def _longest_reach(
    point: DelayedPoint, start: Numeric, length: Numeric, y: Numeric | None
) -> Array:
    """How far before the start the point goes, while the levels stay at `y` (n+1, d)."""
    x = start + length * scan_fractions()
    levels = (
        jnp.broadcast_to(y, (SCAN_POINTS, *y.shape)) if y is not None and point.reads_y else None
    )
    reaches = jnp.nan_to_num(start - x + point.lags(None, x, levels), posinf=0)
    return jnp.maximum(_BEYOND_THE_SCAN * jnp.max(reaches), 0) + _LEAST_REACH * length


def open_history(equation: Equation, term: VaryingDelayTerm, point: DelayedPoint) -> OpenHistory:
    """One that needs concrete points is tabulated, as far back as the lag goes."""
    (name, data), edges, earliest = term.history, equation.edges, -np.inf
    if isinstance(data, Limited):
        earliest = data.knots.start
    elif callable(data) and not unless_it_needs_points(
        lambda: trace_everywhere(data, name, 1), edges
    ):
        if point.reads_y or is_traced(point):
            raise RefusedType(
                f"`{name}` needs concrete points, for NumPy or an `if`, but where "
                f"`{term.point.name}` will read it is not known beforehand. Write it with "
                "jax.numpy, or as a Table."
            )
        with jax.ensure_compile_time_eval():
            earliest = float(edges[0] - _longest_reach(point, edges[0], equation.length, None))
        edges = to_working([earliest, edges[0]])
    function = function_of_x(term.history, edges, tables=equation.tables.get(name, ()))
    return OpenHistory(term.derivative, function, to_working(earliest), equation.edges[0])


def jumps_of_history(equation: Equation) -> np.ndarray:
    """In order, where a table that varying delays read as their history jumps."""
    found = [
        term.history.value.knots_and_jumps(derivative).jumps
        for term in equation.varying_delays
        for derivative in range(term.derivative + 1)
        if isinstance(term.history.value, Table)
    ]
    return to_working(np.unique(np.concatenate([np.empty(0), *found])))


def is_same_point(first: DelayedPoint, second: DelayedPoint) -> bool:
    """Whether the two are sure to agree, also in their derivatives."""
    numbers, others = map(jax.tree.leaves, (first, second))
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1 and all(
        one is other or (not is_traced((one, other)) and np.array_equal(one, other))
        for one, other in zip(numbers, others)
    )


def with_scanned_history(
    term: MarchedVaryingDelay, equation: MarchedEquation
) -> MarchedVaryingDelay:
    """`term`, with the narrow features of its history found. `equation` has no derivatives."""
    history, point = jax.lax.stop_gradient((term.before, term.point))
    if not varies(history.function):
        return term
    start = equation.anchors[0]
    length = equation.length
    count = equation.order + 1
    y = jnp.broadcast_to(equation.first_values[:1], (count, equation.signature.components))
    reach = _longest_reach(point, start, length, y.astype(equation.signature.dtype))
    reach = jnp.minimum(reach * (1 + point.reads_y), jnp.maximum(start - history.earliest, 0))
    scan = history.function(start - reach + reach * scan_fractions())
    roughness = find_roughness([scan], start - reach, reach, abs(start) + reach)
    return replace(term, before=replace(term.before, roughness=roughness))


def neutral_guess(terms: tuple, equation: Equation) -> Array | None:
    """(d or 1,): the highest derivative where the history ends, if a varying delay reads that.

    With a lag that vanishes at the start, the equation may allow several, or be undefined at 0.
    """
    for term in terms:
        if isinstance(term, MarchedVaryingDelay) and term.level == equation.order:
            history = jax.lax.stop_gradient(term.before)
            if varies(history.function):
                start = jnp.asarray(history.latest)
                return jnp.nan_to_num(history.between(None, start[None], -np.inf, start)[0])
    return None
