"""Tolerances, and the errors and warnings that tell a user when one is missed."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from ..methods.base import System
from ..methods.status import ROUGH, Status, has_values
from ..methods.trials import Traits
from ..numerics.arrays import ENABLE_X64, Numeric, concrete, epsilon, real_dtype
from ..problems.lowering.normal import Equation
from .solution import Solution

_TABLE_TOLERANCE = 1e-3  # about what measured data can hold


class SolveError(RuntimeError):
    """A solve that has no answer to give. `status` is its `Status`."""

    def __init__(self, message: str, status: "Status | None" = None) -> None:
        super().__init__(message)
        self.status = status


class AccuracyWarning(UserWarning):
    """A result that was returned but is not `ok`."""


def default_tolerance(has_tables: bool) -> float:
    """√eps, or with tables what measured data can hold."""
    return _TABLE_TOLERANCE if has_tables else math.sqrt(epsilon())


def as_tolerance(tol: Numeric | float | None) -> Any:
    """`tol` once it is checked. None stays, for the problem to decide."""
    if tol is None:
        return None
    known = concrete(tol)
    if known is None:
        return tol
    if known.ndim or known.dtype.kind not in "fiu":
        raise TypeError(f"`tol` must be one real number, not {tol!r}.")
    if not known > 0:
        raise ValueError(f"`tol` must be positive, not {tol}.")
    return float(known)


def precision_advice() -> str:
    """How to get more digits, if that is possible."""
    if real_dtype() == np.float64:
        return ""
    return f" This ran in float32, which holds 7 digits. For float64, {ENABLE_X64}."


class Attempt(NamedTuple):
    """A solution that has not been reported on, with what it solves."""

    solution: Solution
    system: System
    traits: Traits
    equation: Equation
    tol: Numeric


_GRID_MAY_HELP = (
    Status.UNRESOLVED,
    Status.KERNEL_UNRESOLVED,
    Status.SINGULAR,
    Status.NOT_CONVERGED,
)


# When a search has left no digits, a larger size is the one thing known not to help.
_AFTER_A_SEARCH = {
    Status.UNRESOLVED: (
        "Neither larger sizes nor narrower panels resolve the solution, so it is probably "
        "unbounded or oscillates without end. Solve for its integral, or subtract what is singular."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method converged on no grid. The equation is probably at or past a fold, where "
        "two solutions meet and Newton's Jacobian is singular: move a parameter away from it. If a "
        "solution is known to exist, pass a `guess` near it."
    ),
}


def _table_advice(equation: Equation) -> str:
    """A function that calls a table outside its range gets NaN."""
    listed = (f"`{name}` {knots}" for name, own in equation.tables.items() for knots in own)
    return f" A Table gives NaN outside its points, which are for {', and '.join(listed)}."


def report(
    result: Attempt, preface: str = "", hint: str = "", was_searched: bool = False
) -> Solution:
    """Raise or warn if the status is known and not `OK`. `hint` follows if finer grids may help."""
    solution = result.solution
    try:
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return solution
    if status is Status.OK:
        return solution
    grid_may_help = status in _GRID_MAY_HELP and solution.method.is_dense
    advice = solution.message + (hint if grid_may_help else "")
    if was_searched and grid_may_help and not solution.error_estimate < ROUGH:
        advice = _AFTER_A_SEARCH.get(status, advice)
    advice += precision_advice()
    if status in (Status.INVALID, Status.NOT_POINTWISE):
        raise ValueError(status.message)
    if status is Status.NON_FINITE:
        advice, preface = result.system.explain_non_finite() or advice, ""
    if status in (Status.NON_FINITE, Status.RHS_UNDEFINED) and result.equation.tables:
        advice += _table_advice(result.equation)
    if not has_values(status):
        raise SolveError(preface + advice, status)
    estimate = concrete(solution.error_estimate)
    limit = concrete(result.tol)
    figures = "The error estimate exceeds `tol`. "
    if estimate is not None and limit is not None:
        figures = f"The error estimate {estimate:.1e} exceeds tol = {limit:.1e}. "
    figures = "" if status is Status.JUMP_NOT_LOCATED else figures
    warnings.warn(preface + figures + advice, AccuracyWarning, stacklevel=3)
    return solution
