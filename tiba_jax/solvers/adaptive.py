"""`solve_adaptive`: the search for a method, on one concrete problem."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..arrays import is_traced
from ..methods import Method
from ..methods.dense import is_resolved
from ..methods.mapped.panels import count_unknowns, resolve
from ..methods.mapped.settings import Mapped
from ..methods.marching.settings import Marching
from ..methods.settings import MAX_UNKNOWNS
from ..problems.conversion import as_count
from ..problems.equations import Problem, lower
from ..problems.normal import Equation, Nonlinear
from .policy import USUAL_MAX_SIZE, Outcome, Search
from .progress import Progress
from .solution import Solution
from .solve import Attempt, attempt, default_method, report
from .status import Status, as_tolerance, has_values


def details_of(solution: Solution) -> tuple[Any, Any]:
    """What the search needs, beyond the status and the estimate, to move the cuts."""
    return solution._errors, solution._series


def outcome_of(solution: Solution) -> Outcome:
    """What the search is told of a concrete solution."""
    if is_traced(solution.status):
        raise TypeError(
            "`solve_adaptive` chooses array shapes, so it cannot run under jit, vmap or grad. "
            "Call it once outside, and pass the `.method` of its solution to `solve`."
        )
    status, estimate = jax.device_get((solution.status, solution.error_estimate))
    if status == Status.OUT_OF_PANELS:
        (start, end), reached = solution.interval, solution.reached
        return Outcome(
            solution.method,
            Status.OUT_OF_PANELS,
            np.inf,
            reached=float((reached - start) / (end - start)),
        )
    has_cuts = getattr(solution.method, "cuts", ())
    details = jax.device_get(details_of(solution)) if has_cuts else ()
    return Outcome(solution.method, Status(int(status)), float(estimate), *details)


def first_method(equation: Equation, max_size: int = USUAL_MAX_SIZE) -> Method:
    """That of `solve`, unless it would be too large, or is not worth compiling."""
    method = default_method(equation)
    if not isinstance(method, Mapped):
        return method
    may_march = equation.is_initial_value and max_size >= USUAL_MAX_SIZE / 2
    if may_march and isinstance(equation.law, Nonlinear) and not is_resolved(equation, method.size):
        return Marching()
    method = resolve(Mapped(method.size if max_size > 1.4 * method.size else max_size), equation)
    if may_march and count_unknowns(method, equation, equation.components) > MAX_UNKNOWNS / 4:
        return Marching()
    while method.size > 8 and count_unknowns(method, equation, 1) > MAX_UNKNOWNS / 4:
        method = dataclasses.replace(method, size=method.size * 2 // 3)
    return method


def _with_guess(equation: Equation, best: Solution) -> Equation:
    """A nonlinear problem starts from the best answer, which also keeps it on one branch."""
    if not isinstance(equation.law, Nonlinear) or not np.asarray(best.error_estimate) < 1e-2:
        return equation
    return equation._replace(law=equation.law._replace(guess=best))


def search(
    equation: Equation, tol: float | None, progress: Progress, max_size: int = USUAL_MAX_SIZE
) -> Attempt:
    """The best solution that the policy finds."""
    first = first_method(equation, max_size)
    progress.doing(f"solving by {first}")
    best = attempt(equation, first, tol)
    policy = Search(best.traits, outcome_of(best.solution), float(best.tol), max_size)
    while policy.wanted is not None:
        progress.doing(f"trying {policy.wanted}, after an error of {policy.best.estimate:.0e}")
        try:
            tried = attempt(_with_guess(equation, best.solution), policy.wanted, tol)
        except (TypeError, ValueError):  # each method has limits of its own
            policy.tell(None)
        else:
            best = tried if policy.tell(outcome_of(tried.solution)) else best
    return best


def solve_adaptive(
    problem: Problem,
    *,
    tol: float | None = None,
    max_size: int = USUAL_MAX_SIZE,
    progress: bool | None = None,
) -> Solution:
    """Solve with the cheapest method that is found to meet `tol`.

    It starts as `solve` does. An initial-value problem that a dense grid does not settle goes to
    `Marching`, any other gets panels where its error is, and `Sampled` gets shorter steps. With a
    `max_size` of 192 or less, `Mapped` is only given other sizes and gradings. If nothing meets
    `tol`, the best solution comes with an `AccuracyWarning`. The other arguments are as in `solve`.

    This runs outside `jit`. Pass the result's `.method` to `solve` to repeat it inside.
    """
    limit, max_size = as_tolerance(tol), Mapped(as_count(max_size, "max_size", least=4)).size
    with Progress("solve_adaptive", progress) as shown:
        best = search(lower(problem), limit, shown, max_size)
    preface = f"The best method up to `max_size` = {max_size} was {best.solution.method}. "
    return report(best, preface if has_values(np.asarray(best.solution.status)) else "")
