"""Delays whose points move."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    is_traced,
    record,
    static,
    to_working,
)
from ....problems.functions.tables import Limited, Table
from ....problems.lowering.normal import Equation, Linear
from ....problems.lowering.signature import Signature
from ....problems.lowering.terms import VaryingDelayTerm
from ....tracing.analysis.dependence import varying_leaves
from ....tracing.analysis.switching import Switching
from ....tracing.calls import trace_everywhere, unless_it_needs_points
from ....tracing.exceptions import RefusedType, RefusedValue
from ....tracing.functions import function_of_x, varies
from ..memory.protocol import Memory, SoFar
from ..memory.varying_delays import DelayedPoint, OpenHistory, Wandering, locate, piece_of
from ..panel.grid import PanelGrid
from ..prepare.roughness import SCAN_POINTS, scan_fractions
from .base import MarchedTerm, on_panels

_BEYOND_THE_SCAN = 1.01  # times the longest reach that a scan of a lag finds
_LEAST_REACH = 1e-3  # of the interval, for a history that is hardly read


@record
class MarchedVaryingDelay(MarchedTerm):
    """The one of `factors` times a level of y at a point that moves."""

    level: int = static()
    factors: tuple[PointFunction, ...]
    point: DelayedPoint
    before: OpenHistory
    integrand = history = None  # its memory reads the history itself

    def memory(self, grid: PanelGrid, so_far: SoFar) -> Memory:
        modes, kinks, blocks, offset = so_far
        assert modes is not None and kinks is not None
        piece = piece_of(kinks, modes[self.point.gauge], grid)
        if self.point.reads_y:
            return Wandering(self.point, grid, self.before, piece, modes, blocks, offset)
        return locate(grid, self.before, piece, modes, self.point.lags(modes, grid.x, None))

    def functions(self) -> list[object]:
        return [*self.factors, self.point.function, self.before]

    def calls_to_scan(self, y: PyTree, earlier: Callable[[], PyTree]) -> list[tuple]:
        states = [] if self.point.is_lag else [y]
        return [*super().calls_to_scan(y, earlier), (self.point.function, *states)]

    def switching_at(
        self, x: Array, levels: Array, earlier: list[Array], signature: Signature
    ) -> list[tuple]:
        """Past the start, the history is not read, and its gauges rest."""
        calls = super().switching_at(x, levels, earlier, signature)
        calls.append((self.point.function, self.point.arguments(x, levels)))
        if not isinstance(self.before.function, Switching):
            return calls
        read_at = jnp.minimum(x - self.point.lags(None, x, levels), self.before.latest)
        return [*calls, (self.before.function, (read_at,))]


def _depends_on_y(function: Callable[..., Array], y: np.ndarray) -> bool:
    return bool(varying_leaves(function, to_working(np.ones(1)), y[None])[0])


def _delayed_point(equation: Equation, term: VaryingDelayTerm) -> DelayedPoint:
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


def longest_reach(point: DelayedPoint, start: Numeric, length: Numeric, y: Numeric | None) -> Array:
    """How far before the start the point goes, while the levels stay at `y` (n+1, d)."""
    x = start + length * scan_fractions()
    levels = (
        jnp.broadcast_to(y, (SCAN_POINTS, *y.shape)) if y is not None and point.reads_y else None
    )
    reaches = jnp.nan_to_num(start - x + point.lags(None, x, levels), posinf=0)
    return jnp.maximum(_BEYOND_THE_SCAN * jnp.max(reaches), 0) + _LEAST_REACH * length


def _open_history(equation: Equation, term: VaryingDelayTerm, point: DelayedPoint) -> OpenHistory:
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
            earliest = float(edges[0] - longest_reach(point, edges[0], equation.length, None))
        edges = to_working([earliest, edges[0]])
    function = function_of_x(term.history, edges, tables=equation.tables.get(name, ()))
    return OpenHistory(term.derivative, function, to_working(earliest), equation.edges[0])


def marched_varying_delay(
    equation: Equation, term: VaryingDelayTerm, _index: int
) -> MarchedVaryingDelay:
    """Its point has no gauge yet."""
    point = _delayed_point(equation, term)
    factors = (on_panels(equation, term.factor),)
    return MarchedVaryingDelay(
        term.derivative, factors, point, _open_history(equation, term, point)
    )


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
