"""The one search for a method that meets a tolerance, and `solve_adaptive`."""

import jax
import numpy as np
from jax import Array

from ..methods.base import Method, Series
from ..methods.choice import first_method
from ..methods.settings import as_size
from ..methods.status import Errors, Status, has_values
from ..methods.trials import USUAL_MAX_SIZE, Outcome, Traits, Trials
from ..numerics.arrays import is_traced, rounding_level
from ..numerics.conversion import as_count
from ..problems.equations import Problem, lower
from ..problems.lowering.normal import Equation, Linear
from ..tracing.exceptions import Refusal
from .discrete import attempt
from .progress import Progress
from .reporting import Attempt, as_tolerance, report
from .solution import Solution

_GOOD_GUESS = 1e-2  # the estimate below which an answer is near enough to start Newton from
_LARGEST_DENSE = 192  # up to which a search keeps to sizes and gradings


class Search(Trials):
    """The search for one problem. `wanted` is the method to try next, or None at the end."""

    def __init__(self, traits: Traits, first: Outcome, tol: float, max_size: int) -> None:
        super().__init__(traits, first, tol, max_size)
        self._steps = self.first.refine(self)
        self.tell(None)

    def tell(self, outcome: Outcome | None) -> bool:
        """How the `wanted` method did, or None if it refused. Gives whether it is the best yet."""
        try:
            self.wanted = self._steps.send(outcome)
        except StopIteration:
            self.wanted = None
        return self.best is outcome


def details_of(solution: Solution) -> tuple[Errors | None, Series]:
    """What the search needs, beyond the status and the estimate, to move the cuts."""
    return solution._errors, solution._series


def steps_of(solution: Solution, stretches: int) -> Array:
    """(stretches,): how many steps begin in each equal part of the interval."""
    return solution._series.steps_by_stretch(stretches)


def outcome_of(solution: Solution) -> Outcome:
    """What the search is told of a concrete solution."""
    if is_traced(solution.status):
        raise TypeError(
            "`solve_adaptive` chooses array shapes, so it cannot run under jit, vmap or grad. "
            "Call it once outside, and pass the `.method` of its solution to `solve`."
        )
    status, estimate = jax.device_get((solution.status, solution.error_estimate))
    (start, end), reached = jax.device_get((solution.interval, solution.reached))
    has_details = solution.method.free_numbers
    errors, series = jax.device_get(details_of(solution)) if has_details else (None, None)
    share = float((reached - start) / (end - start))
    return Outcome(solution.method, Status(int(status)), float(estimate), errors, series, share)


def _with_guess(equation: Equation, best: Solution) -> Equation:
    """A nonlinear problem starts from the best answer, which also keeps it on one branch."""
    if isinstance(equation.law, Linear) or not np.asarray(best.error_estimate) < _GOOD_GUESS:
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
        except Refusal:  # each method has limits of its own
            policy.tell(None)
        else:
            best = tried if policy.tell(outcome_of(tried.solution)) else best
    return best


def search_dense(equation: Equation, dense: Method, tol: float, progress: Progress) -> Attempt:
    """The best grading of a grid of that size, or if that misses `tol`, of one twice as large."""
    size = vars(dense)["size"]
    best = search(equation, rounding_level(), progress, min(size, _LARGEST_DENSE))
    if best.solution.error_estimate <= tol or 2 * size > _LARGEST_DENSE:
        return best
    return search(equation, rounding_level(), progress, 2 * size)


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
    limit = as_tolerance(tol)
    max_size = as_size(as_count(max_size, "max_size", least=4))
    with Progress("solve_adaptive", progress) as shown:
        best = search(lower(problem), limit, shown, max_size)
    preface = f"The best method up to `max_size` = {max_size} was {best.solution.method}. "
    preface = preface if has_values(np.asarray(best.solution.status)) else ""
    return report(best, preface, was_searched=max_size >= USUAL_MAX_SIZE)
