"""What to try when a dense grid misses the tolerance: gradings, sizes, marching and panels.

It tries few shapes, since each is compiled. A new grading or a moved cut is not.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...numerics.arrays import real_dtype
from ..marching.method import Marching
from ..settings import MAX_UNKNOWNS
from ..status import NEWTON_FAILURES, NO_DIGITS, NOISE_SPREAD, ROUGH, Status
from ..trials import Outcome, Steps, Trials
from .cuts import more_cuts, moved_cuts
from .grid import is_representable

# The rules of thumb here were set on the families of `benchmarks.trust --only search`.
_GRADINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SIZES = (48, 96, 192, 384, 768, 1536)
_SMALL_SIZES = (24, 12)  # for the first kind, which loses digits with every node
_PANELS_FOR_GROWTH = (4, 16)  # each sees that root of the growth
_LAST_RESORT = dict(size=96, panels=16)
WORTH_COMPILING = 1.4  # the least ratio of two sizes
_CLEAR_GAIN = 1.5  # in the estimate, for a grading to be followed further
# Twice the size about squares the error, and does better on a steep kernel. It is tried below
# these powers of the tolerance.
_NEAR_MISS, _NEAR_MISS_IF_STEEP = 0.6, 0.25
_LARGEST_EXPLORED = 192  # past it a solve is too dear to try gradings, or a failed Newton again
_PANELS = ((16, 32), (32, 48))  # how many, and their size
_MOST_MOVES, _PATIENCE = 40, 5  # of the cuts: in all, and without halving the error
_LITTLE_GAIN = 10  # from a steep rule, on a singularity that is then beyond any size
_KERNEL_DOMINATES = 1e3  # times the error of the solution, where no cut will help
_UNRESOLVED = (Status.UNRESOLVED, Status.KERNEL_UNRESOLVED)
_LIMITED_BY_ROUNDING = (Status.ILL_CONDITIONED, Status.SINGULAR)


class Refinement:
    """The steps from a first dense grid."""

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self.traits = trials.traits
        self.first = trials.first
        self.tol = trials.tol
        self.max_size = trials.max_size

    @property
    def best(self) -> Outcome:
        return self.trials.best

    def _try(self, method: Any) -> Steps:
        traits, most = self.traits, MAX_UNKNOWNS // 2 if method.cuts else MAX_UNKNOWNS
        unknowns = method.unknowns(traits.stretches, traits.order) * traits.components
        fits = unknowns <= most and is_representable(method.size, method.grading or 1, real_dtype())
        return self.trials.attempt(method, fits)

    def _sizes(self) -> list[int]:
        sizes = [
            size for size in _SIZES if self.first.size < size < self.max_size / WORTH_COMPILING
        ]
        return [*sizes, self.max_size] if self.max_size > self.first.size else []

    def _dense_best(self) -> Any:
        whole = [o for o in self.trials.tried.values() if o.method.is_dense and not o.method.cuts]
        return min(whole, key=lambda outcome: outcome.estimate)

    def _gradings(self, method: Any) -> Steps:
        """From `method`, follow the gradings in each direction while that clearly helps."""
        own = method.grading or 1
        start = (yield from self._try(method)).estimate
        for direction in (
            [g for g in _GRADINGS if g > own],
            [g for g in _GRADINGS[::-1] if g < own],
        ):
            least = start
            for grading in direction:
                found = yield from self._try(replace(method, grading=grading))
                if not found.estimate < least / _CLEAR_GAIN:
                    break
                least = found.estimate

    def _at_size(self, size: int, explores: bool) -> Steps:
        best = self._dense_best()
        method = replace(best.method, size=size)
        if best.estimate > ROUGH and explores:  # too rough to say much about the grading
            for grading in (self.first.grading, 1):
                yield from self._try(replace(method, grading=grading))
            method = replace(self._dense_best().method, size=size)
        if explores and size <= _LARGEST_EXPLORED:
            yield from self._gradings(method)
        else:
            yield from self._try(method)

    def steps(self) -> Steps:
        traits, may_leave = self.traits, self.max_size > _LARGEST_EXPLORED
        if traits.is_singular or not may_leave:
            yield from self._at_size(self.first.size, True)
        if may_leave:
            is_steep = traits.is_linear and self.best.status is Status.KERNEL_UNRESOLVED
            near = self.tol ** (_NEAR_MISS_IF_STEEP if is_steep else _NEAR_MISS)
            if self.best.status in _UNRESOLVED and self.best.estimate < near:
                yield from self._at_size(2 * self.first.size, traits.is_singular)
            if traits.is_initial_value:
                marched = yield from Marching().refine(self.trials)
                if self._is_settled_by(marched):
                    return
            if not traits.needs_grading and (yield from self._on_panels()):
                return
        yield from self._larger_sizes()
        if self.best.status in _LIMITED_BY_ROUNDING:
            yield from self._against_rounding()

    def _is_settled_by(self, marched: Outcome) -> bool:
        """Whether no dense grid is likely to do better."""
        if marched.method is None or marched.status is Status.UNRESOLVED:
            return False
        if marched.status is Status.KERNEL_UNRESOLVED:
            return self.traits.is_singular
        return not self._dense_best().estimate < ROUGH

    def _larger_sizes(self) -> Steps:
        for size in self._sizes():
            if self.best.status in NEWTON_FAILURES and size > _LARGEST_EXPLORED:
                return
            before, was_limited = self.best.estimate, self.best.status in _LIMITED_BY_ROUNDING
            yield from self._at_size(size, True)
            if was_limited and not self.best.estimate < before / 2:
                return
            if size == _LARGEST_EXPLORED and self.best.estimate < NO_DIGITS:
                # Slow convergence can come from a singularity at the right end.
                yield from self._gradings(
                    replace(self.first, size=size // 2, grading=4, both_ends=True)
                )
        if self.max_size > _LARGEST_EXPLORED and self.best.status in _UNRESOLVED:
            yield from self._try(replace(self.first, **_LAST_RESORT))

    def _against_rounding(self) -> Steps:
        for panels in _PANELS_FOR_GROWTH:
            yield from self._try(replace(self.first, panels=panels))
        for size in _SMALL_SIZES if self.traits.order == 0 else ():
            yield from self._gradings(replace(self.first, size=min(size, self.first.size)))

    def _on_panels(self) -> Steps:
        """Move a fixed number of panels to where the error is. True if no more is to be tried."""
        stretches = self.traits.stretches
        cuts: tuple[float, ...] = ()
        is_steep = self.best.status is Status.KERNEL_UNRESOLVED
        for count, size in _PANELS:
            cuts = more_cuts(cuts, stretches, count + stretches - 1)
            method = replace(
                self.first, size=size, grading=1, both_ends=False, cuts=cuts, steep=is_steep
            )
            found = yield from self._move_panels(method)
            if found.method is None:
                return self.trials.is_finished()
            errors = found.errors
            if (
                errors is None
                or not np.sum(errors.solution) + errors.kernel > NOISE_SPREAD * errors.rounding
            ):
                return self.traits.order > 0 or self.best.status not in _LIMITED_BY_ROUNDING
            is_stuck = found.method.steep and found.status is Status.KERNEL_UNRESOLVED
            if is_stuck and self._dense_best().estimate / _LITTLE_GAIN < found.estimate < ROUGH:
                return True
            cuts, is_steep = found.method.cuts, found.method.steep
        return self._dense_best().estimate > ROUGH  # else one long series may still serve

    def _move_panels(self, method: Any) -> Steps:
        """Gives the best outcome on these panels."""
        best, idle = None, 0
        for _ in range(_MOST_MOVES):
            found = yield from self._try(method)
            errors = found.errors
            total = np.nan if errors is None else sum(map(np.sum, errors))
            if errors is None or not np.isfinite(total):
                return found if best is None else best[1]
            idle = 0 if best is None or total < best[0] / 2 else idle + 1
            best = (total, found) if best is None or total < best[0] else best
            solution = np.sum(errors.solution)
            is_rounding = solution + errors.kernel < errors.rounding
            if self.trials.is_finished() or is_rounding or idle > _PATIENCE:
                break
            if errors.kernel > max(solution, self.tol / 2) and not method.steep:
                method = replace(method, steep=True)
                continue
            cuts = moved_cuts(method.cuts, found.series, np.asarray(errors.solution), self.tol)
            if cuts is None or errors.kernel > _KERNEL_DOMINATES * solution:
                break
            method = replace(method, cuts=cuts)
        assert best is not None
        return best[1]
