"""Choosing the size, the grading and the panels until a tolerance is met."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import epsilon, is_traced, real_dtype
from ..methods import Mapped
from ..methods.mapped.grid import is_representable
from ..methods.mapped.panels import count_unknowns, resolve
from ..methods.settings import MAX_UNKNOWNS
from ..problems.equations import Problem, lower
from ..problems.normal import Equation, Nonlinear
from ..problems.parts import as_count
from .refinement import LARGEST_EXPLORED, finer_methods, may_improve
from .solution import Solution
from .solve import Attempt, attempt, default_method, discretise, report
from .status import NEWTON_FAILURES, NO_DIGITS, Status, as_tolerance, has_values

_GRADINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# Each size is compiled once and a grading never, so the sizes are few.
_SIZES = (48, 96, 192, 384, 768, 1536)
_SMALL_SIZES = (24, 12)
_SPLITS = (4, 16)
_LONG_PANELS = 13
_LIMITED_BY_ROUNDING = (Status.ILL_CONDITIONED, Status.SINGULAR)


def _estimate(result: Attempt) -> float:
    return float(result.solution.error_estimate)


def _concrete(result: Attempt) -> Attempt:
    if is_traced(result.solution.status):
        raise TypeError(
            "`solve_adaptive` chooses array shapes, so it cannot run under jit, vmap or grad. "
            "Call it once outside, and pass the `.method` of its solution to `solve`."
        )
    return result


class _Search:
    """The solves tried on one problem, and the best so far."""

    def __init__(self, equation: Equation, tol: float | None, first: Mapped) -> None:
        self.equation, self.tol, self.first = equation, tol, first
        self.best = _concrete(attempt(equation, first, tol))
        self.estimates = {first: _estimate(self.best)}

    @property
    def status(self) -> Status:
        return Status(int(self.best.solution.status))

    @property
    def method(self) -> Mapped:
        assert isinstance(self.best.solution.method, Mapped)
        return self.best.solution.method

    def is_finished(self) -> bool:
        """Whether the tolerance is met, or no grid can do better."""
        at_rounding = (
            self.status is Status.ILL_CONDITIONED and _estimate(self.best) < 100 * epsilon()
        )
        return at_rounding or self.status in (Status.OK, Status.INVALID, Status.NON_FINITE)

    def _fits(self, method: Mapped) -> bool:
        components = int(np.prod(self.best.solution.shape))
        unknowns = count_unknowns(method, self.equation, components)
        return unknowns <= MAX_UNKNOWNS and is_representable(
            method.size, method.grading or 1, real_dtype()
        )

    def estimate(self, method: Mapped) -> float:
        """Solve with `method` if that is still of use, and give its error estimate."""
        if method not in self.estimates and not self.is_finished() and self._fits(method):
            result = attempt(self._with_guess(), method, self.tol)
            self.estimates[method] = _estimate(result)
            # A problem can show itself singular only once it is resolved.
            singular = result.solution.status == Status.SINGULAR and _estimate(self.best) > 1e-3
            singular &= method.grading == self.first.grading
            if _estimate(result) < _estimate(self.best) or singular:
                self.best = result
        return self.estimates.get(method, np.inf)

    def _with_guess(self) -> Equation:
        """A nonlinear problem starts from the best answer, which also keeps it on one branch."""
        law = self.equation.law
        if not isinstance(law, Nonlinear) or not _estimate(self.best) < 1e-2:
            return self.equation
        return self.equation._replace(law=law._replace(guess=self.best.solution))

    def climb(self, method: Mapped) -> None:
        """From `method`, follow the gradings in each direction while that clearly helps."""
        own = method.grading or 1
        for direction in (
            [g for g in _GRADINGS if g > own],
            [g for g in _GRADINGS[::-1] if g < own],
        ):
            least = self.estimate(method)
            for grading in direction:
                found = self.estimate(dataclasses.replace(method, grading=grading))
                if not found < least / 1.5:
                    break
                least = found

    def _vary(self, **changes: Any) -> Mapped:
        return dataclasses.replace(self.method, **changes)

    def _try_size(self, size: int) -> None:
        if _estimate(self.best) > 1e-3:  # too rough to say much about the grading
            for grading in (self.first.grading, 1):
                self.estimate(self._vary(size=size, grading=grading))
        if size > LARGEST_EXPLORED:
            self.estimate(self._vary(size=size))
        else:
            self.climb(self._vary(size=size))

    def run(self, sizes: list[int]) -> None:
        """Go through `sizes` until the tolerance is met, or more size is of no use."""
        limited_by_rounding = False
        for size in sizes:
            if self.status in NEWTON_FAILURES and size > LARGEST_EXPLORED:
                return
            before = _estimate(self.best)
            self._try_size(size)
            if limited_by_rounding and not _estimate(self.best) < before / 2:
                return
            limited_by_rounding = self.status in _LIMITED_BY_ROUNDING
            if limited_by_rounding:  # if the cause is fast growth, panels cure it
                for panels in _SPLITS:
                    self.estimate(dataclasses.replace(self.first, panels=panels))
                if self.equation.order == 0:  # the first kind loses digits with every node
                    for smaller in _SMALL_SIZES:
                        self.climb(dataclasses.replace(self.first, size=min(smaller, size)))
            elif size == LARGEST_EXPLORED and _estimate(self.best) < NO_DIGITS:
                # Slow convergence can come from a singularity at the right end.
                self.climb(self._vary(size=size // 2, grading=4, both_ends=True))

    def run_on_panels(self) -> None:
        """A last resort for a long interval, on which one panel cannot follow the solution."""
        if self.status in _LIMITED_BY_ROUNDING:
            return
        previous = np.inf
        for size in (size for size in _SIZES if size <= LARGEST_EXPLORED):
            found = self.estimate(dataclasses.replace(self.first, size=size, panels=_LONG_PANELS))
            if not found < previous / 10:
                return
            previous = found


def _sizes(max_size: int) -> Iterator[int]:
    yield from (size for size in _SIZES if size < max_size / 1.4)
    yield max_size


def _climb(equation: Equation, tol: float | None) -> Attempt:
    """Follow the rungs that the studies take too."""
    first = discretise(equation, None)
    best = _concrete(attempt(equation, first.method, tol))
    for method in finer_methods([first]):
        if not may_improve(np.asarray(best.solution.status), method):
            break
        result = attempt(equation, method, tol)
        best = result if _estimate(result) < _estimate(best) else best
    return best


def solve_adaptive(problem: Problem, *, tol: float | None = None, max_size: int = 512) -> Solution:
    """Solve with `Mapped`, choosing its settings until the error estimate is within `tol`.

    `tol` is relative to max |y| and defaults as in `solve`. If no size up to `max_size` meets it,
    the best solution comes with an `AccuracyWarning`. Panels are added for fast growth and, if
    `max_size` is over 192, for long intervals. This runs outside `jit`; pass the result's
    `.method` to `solve` to repeat it inside. What `solve` gives to `Marching` or `Sampled` goes
    there too, and the step of `Sampled` is shortened as needed.
    """
    equation = lower(problem)
    limit, max_size = as_tolerance(tol), as_count(max_size, "max_size", least=4)
    if not isinstance(default_method(equation), Mapped):
        return report(_climb(equation, limit))
    sizes = list(_sizes(Mapped(max_size).size))
    first = resolve(Mapped(sizes[0]), equation)
    while first.size > 8 and count_unknowns(first, equation, 1) > MAX_UNKNOWNS / 4:
        first = dataclasses.replace(first, size=first.size * 2 // 3)
        sizes.insert(0, first.size)
    search = _Search(equation, limit, first)
    search.run(sizes)
    if max_size > LARGEST_EXPLORED:
        search.run_on_panels()
    preface = f"The best method up to `max_size` = {max_size} was {search.method}. "
    return report(search.best, preface if has_values(search.status) else "")
