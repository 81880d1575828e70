"""Which equations fit an even grid, and how fine it is."""

import math

import numpy as np

from ...numerics.arrays import concrete
from ...numerics.knots import CLEARLY_FINER, CLUSTERED, Knots
from ...problems.normal import Equation, Linear
from ...problems.tables import Table

FEWEST_STEPS = 16  # the check on every other sample needs them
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
    if equation.delays:
        return "a Delay"
    for name, data in [*law.coefficients, *(term.factor for term in equation.terms)]:
        if callable(data):
            return f"`{name}` as a function of x"
    for term in equation.terms:
        if term.kernel.family != "plain":
            return f"the singular `{term.kernel_name}`"
        if callable(term.kernel.smooth) and not term.kernel.lagged:
            return f"`{term.kernel_name}` as a function of x and t, unless it is a Convolution"
    return None


def _own_tables(equation: Equation) -> list[Knots]:
    """Those that stand as the forcing or a kernel, and not inside a function."""
    assert isinstance(equation.law, Linear)
    data = [equation.law.forcing.value, *(term.kernel.smooth for term in equation.terms)]
    return [table.knots for table in data if isinstance(table, Table)]


def _longest(equation: Equation) -> float | None:
    """The length of the interval, or if that is traced the most that the forcing covers."""
    edges = concrete(equation.edges)
    if edges is not None:
        return float(edges[-1]) - float(edges[0])
    assert isinstance(equation.law, Linear)
    forcing = equation.law.forcing.value
    return forcing.knots.end - forcing.knots.start if isinstance(forcing, Table) else None


def _finest_step(equation: Equation, length: float) -> float:
    own = _own_tables(equation)
    step = min((knots.step for knots in own), default=math.inf)
    for knots in {knots for tables in equation.tables.values() for knots in tables} - set(own):
        if knots.step_over(length) < step / CLEARLY_FINER:
            step = float(knots.step_over(length))
    return step


def count_steps(equation: Equation, step: float | None) -> tuple[int, float]:
    """The number of steps, and their length on the longest interval."""
    length = _longest(equation)
    if length is None:
        raise TypeError(
            "`method` Sampled needs to know its number of samples, but `interval` is traced. Keep "
            "the interval out of jit, vmap and grad, or use Marching."
        )
    if step is None and not equation.tables:
        raise ValueError("The problem has no Table to take a step from. Write Sampled(step=...).")
    ratio = length / (step or _finest_step(equation, length))
    # Neither float32 nor a rounded end may add a step, and an absurd count must stay an integer.
    count = max(math.ceil(min(ratio, 1e18) * (1 - 2e-7) - 0.25), 1)
    if count < FEWEST_STEPS:
        count *= math.ceil((FEWEST_STEPS if step else _STEPS_FOR_A_SHORT_TABLE) / count)
    return count, length / count


def suits_an_even_grid(equation: Equation) -> bool:
    """Whether `equation` has tables, and one even grid serves them and all else in it."""
    if not (equation.tables and equation.is_initial_value) or obstacle(equation):
        return False
    for term in equation.terms:  # the grid would not meet the ends of a support
        if term.kernel.support is not None:
            known = concrete(term.kernel.support)
            ends = [knots.end for knots in equation.tables.get(term.kernel_name, ())]
            if known is None or known[0] != 0 or not np.isclose(known[1], ends).any():
                return False
    tables = [knots for tables in equation.tables.values() for knots in tables]
    is_clustered = any(knots.spacing < knots.mean_spacing / CLUSTERED for knots in tables)
    return not is_clustered and len(equation.edges) == 2 and _longest(equation) is not None
