"""Which equations fit an even grid, and how fine it is."""

import math
from typing import NoReturn

import numpy as np

from ...numerics.arrays import concrete, is_traced
from ...numerics.knots import CLEARLY_FINER, CLUSTERED, Knots
from ...problems.functions.signals import table_behind
from ...problems.functions.tables import Table
from ...problems.lowering.normal import Equation, Linear
from ...tracing.exceptions import RefusedType, RefusedValue
from ..base import only_for_marching
from .series import HANDOVER

FEWEST_STEPS = 16  # the check on every other sample needs them
FEWEST_NESTED_STEPS = 4 * HANDOVER  # half of which the check on every other sample then covers
_ROUNDED_END = 0.25  # of a step, by which the digits of a text file may lengthen the interval
_STEPS_FOR_A_SHORT_TABLE = 1024


def obstacle(equation: Equation) -> str | None:
    """What keeps `equation` from being a convolution equation, if anything."""
    law = equation.law
    if not isinstance(law, Linear):
        return "a nonlinear or fractional equation"
    if any(term.whole_interval for term in equation.integrals):
        return "a Fredholm term"
    if equation.conditions is not None and equation.conditions.at_start is False:
        return "a condition at the right end"
    if refusal := only_for_marching(equation):
        return refusal.split(".")[0]
    for name, data in [*law.coefficients, *(term.factor for term in equation.integrals)]:
        if callable(data):
            return f"`{name}` as a function of x"
    for term in equation.integrals:
        if callable(term.kernel.gamma):
            return f"`{term.exponent.name}` as a function of x"
        if callable(term.kernel.smooth) and not term.kernel.lagged:
            return f"`{term.kernel_name}` as a function of x and t, unless it is a Convolution"
    return None


def is_explicit(equation: Equation) -> bool:
    """Whether y stands alone on one side, as all the terms act on signals."""
    return not equation.order and len(equation.signals) == len(equation.terms) > 0


def is_singular(equation: Equation) -> bool:
    """Whether a kernel that acts on y is."""
    return any(term.kernel.family != "plain" and not term.signal for term in equation.integrals)


def _covered(equation: Equation) -> tuple[float, float] | None:
    if equation.known_ends is not None:
        return equation.known_ends
    tables = [table_behind(signal.value) for signal in equation.signals]
    knots = [behind.table.knots for behind in tables if behind is not None]
    return (max(k.start for k in knots), min(k.end for k in knots)) if knots else None


def covered(equation: Equation) -> tuple[float, float]:
    """The interval, or if that is traced the most that the signals cover."""
    return _covered(equation) or _refuse_a_traced_interval()


def _refuse_a_traced_interval() -> NoReturn:
    raise RefusedType(
        "`method` Sampled needs to know its number of samples, but `interval` is traced. Keep "
        "the interval out of jit, vmap and grad, or use Marching."
    )


def _own_tables(equation: Equation) -> list[Knots]:
    """Those that stand as the forcing or a kernel, and not inside a function."""
    assert isinstance(equation.law, Linear)
    data = [equation.law.forcing.value, *(term.kernel.smooth for term in equation.integrals)]
    tables = map(table_behind, [*data, *(signal.value for signal in equation.signals)])
    return [behind.table.knots_and_jumps(behind.derivative) for behind in tables if behind]


def _longest(equation: Equation) -> float | None:
    """The length of the interval, or if that is traced the most that the forcing covers."""
    edges = concrete(equation.edges)
    if edges is not None:
        return float(edges[-1]) - float(edges[0])
    assert isinstance(equation.law, Linear)
    forcing, ends = equation.law.forcing.value, _covered(equation)
    if isinstance(forcing, Table) and not equation.signals:
        ends = forcing.knots.start, forcing.knots.end
    return ends and ends[1] - ends[0]


def _finest_step(equation: Equation, length: float) -> float:
    own = _own_tables(equation)
    step = min((knots.step for knots in own), default=math.inf)
    for knots in {knots for tables in equation.tables.values() for knots in tables} - set(own):
        if knots.step_over(length) < step / CLEARLY_FINER:
            step = float(knots.step_over(length))
    return step


def rounded_up(ratio: float) -> int:
    """A number of steps, to which float32 adds none. An absurd one stays an integer."""
    return max(math.ceil(min(ratio, 2.0**63) * (1 - 2 * float(np.finfo(np.float32).eps))), 1)


def count_steps(equation: Equation, step: float | None) -> tuple[int, float]:
    """The number of steps, and their length on the longest interval."""
    length = _longest(equation) or _refuse_a_traced_interval()
    if step is None and not equation.tables:
        raise RefusedValue("The problem has no Table to take a step from. Write Sampled(step=...).")
    ratio = length / (step or _finest_step(equation, length))
    count = rounded_up(ratio - _ROUNDED_END)
    if count < FEWEST_STEPS:
        count *= math.ceil((FEWEST_STEPS if step else _STEPS_FOR_A_SHORT_TABLE) / count)
    if count < FEWEST_NESTED_STEPS and is_singular(equation):
        count *= math.ceil(FEWEST_NESTED_STEPS / count)
    return count, length / count


def suits_an_even_grid(equation: Equation) -> bool:
    """Whether `equation` has tables, and one even grid serves them and all else in it."""
    if not (equation.tables and equation.is_initial_value) or obstacle(equation):
        return False
    if equation.moving_jumps is not None:
        return False
    if is_explicit(equation):  # whose pieces cannot end on breakpoints that move
        has_moving_edges = is_traced(equation.edges) and len(equation.edges) > 2
        return _covered(equation) is not None and not has_moving_edges
    for term in equation.integrals:  # the grid would not meet the ends of a support, or a jump
        if any(len(knots.jumps) for knots in equation.tables.get(term.kernel_name, ())):
            return False
        if term.kernel.support is not None and term.signal is None:
            known = concrete(term.kernel.support)
            ends = [knots.end for knots in equation.tables.get(term.kernel_name, ())]
            if known is None or known[0] != 0 or not np.isclose(known[1], ends).any():
                return False
    tables = [knots for tables in equation.tables.values() for knots in tables]
    is_clustered = any(knots.spacing < knots.mean_spacing / CLUSTERED for knots in tables)
    is_whole = len(equation.edges) == 2 and not len(equation.jumps)
    return not is_clustered and is_whole and _longest(equation) is not None
