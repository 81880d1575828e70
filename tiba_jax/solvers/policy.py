"""The one search for a method that meets a tolerance, shared by all that choose one.

It names a method, and is told how that did. So one problem can be solved at
once, and the members of a sweep in batches. It tries few shapes, since each is compiled; a new
grading or a moved cut is not.
"""

import dataclasses
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import epsilon, real_dtype
from ..methods import Method
from ..methods.interface import Errors
from ..methods.mapped.cuts import more_cuts, moved_cuts
from ..methods.mapped.grid import is_representable
from ..methods.mapped.settings import Mapped
from ..methods.marching.settings import MOST_PANELS, Marching
from ..methods.sampled.settings import Sampled
from ..methods.settings import MAX_UNKNOWNS
from .status import NEWTON_FAILURES, Status

USUAL_MAX_SIZE = 512
_GRADINGS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
_SIZES = (48, 96, 192, 384, 768, 1536)
_SMALL_SIZES = (24, 12)
_LARGEST_EXPLORED = 192  # past it a solve is too dear to try gradings, or a failed Newton again
_PANELS = ((16, 32), (32, 48))  # how many, and their size
_MOST_MOVES, _PATIENCE = 40, 5
_DIVISIONS = (4, 16, 64, 256)  # of the step of Sampled
_MOST_REFINED_SAMPLES = 2**22
_MARCHING, _MORE_ROOM = Marching(), 16
_UNRESOLVED = (Status.UNRESOLVED, Status.KERNEL_UNRESOLVED)
_LIMITED_BY_ROUNDING = (Status.ILL_CONDITIONED, Status.SINGULAR)
FINAL = (Status.OK, Status.INVALID, Status.NON_FINITE, Status.NOT_POINTWISE)


class Traits(NamedTuple):
    """What the search needs to know of an equation."""

    order: int
    stretches: int  # between breakpoints
    components: int
    is_linear: bool
    is_initial_value: bool
    is_singular: bool  # whether a kernel is
    needs_grading: bool  # whether such a kernel acts on the highest derivative
    samples: int  # on the grid of Sampled


class Outcome(NamedTuple):
    """How a method did. One with `cuts` also gives its errors and its series."""

    method: Any
    status: Status
    estimate: float
    errors: Errors | None = None
    series: Any = None
    reached: float = 0.0  # the share of the interval, where that is known


Steps = Generator[Method, Outcome | None, None]


class Search:
    """The search for one problem, from its `first` outcome. `wanted` is the method to try next."""

    def __init__(self, traits: Traits, first: Outcome, tol: float, max_size: int) -> None:
        self.traits, self.first, self.tol, self.max_size = traits, first.method, tol, max_size
        self.best, self.tried = first, {first.method: first}
        self._steps = self._all_steps()
        self.wanted = self._advance(None)

    def _advance(self, outcome: Outcome | None) -> Method | None:
        try:
            return self._steps.send(outcome)
        except StopIteration:
            return None

    def tell(self, outcome: Outcome | None) -> bool:
        """How the `wanted` method did, or None if it refused. Gives whether it is the best yet."""
        self.wanted = self._advance(outcome)
        return self.best is outcome

    def _all_steps(self) -> Steps:
        if isinstance(self.first, Sampled):
            yield from self._shorter_steps()
        elif isinstance(self.first, Mapped):
            yield from self._from_a_dense_grid()
        else:
            yield from self._march(self.first)

    def _is_finished(self) -> bool:
        status, estimate = self.best.status, self.best.estimate
        return status in FINAL or (status is Status.ILL_CONDITIONED and estimate < 100 * epsilon())

    def _fits(self, method: Method) -> bool:
        if not isinstance(method, Mapped):
            return True
        panels = (self.traits.stretches + len(method.cuts)) * (2 if method.both_ends else 1)
        unknowns = panels * method.panels * (method.size - 1 + self.traits.order)
        most = MAX_UNKNOWNS // 2 if method.cuts else MAX_UNKNOWNS
        return unknowns * self.traits.components <= most and is_representable(
            method.size, method.grading or 1, real_dtype()
        )

    def _is_better(self, new: Outcome) -> bool:
        old = self.best
        if new.estimate < old.estimate:
            return True
        if isinstance(new.method, Marching):  # it knows a blow-up from a grid that is too coarse
            return old.estimate == np.inf or (new.status is Status.BLOW_UP and old.estimate > 1e-3)
        # A problem can show itself singular only once it is resolved.
        is_alike = isinstance(new.method, Mapped) and new.method.grading in (1, self.first.grading)
        return new.status is Status.SINGULAR and old.estimate > 1e-3 and is_alike

    def _try(self, method: Method) -> Generator[Method, Outcome | None, Outcome]:
        if method not in self.tried and not self._is_finished() and self._fits(method):
            outcome = yield method
            if outcome is not None:
                self.tried[method] = outcome._replace(errors=None, series=None)
                self.best = outcome if self._is_better(outcome) else self.best
                return outcome
        return self.tried.get(method, Outcome(None, Status.UNRESOLVED, np.inf))

    def _march(self, method: Method = _MARCHING) -> Generator[Method, Outcome | None, Outcome]:
        """It chooses its own steps, but may need more room for them."""
        found = yield from self._try(method)
        if found.status is Status.OUT_OF_PANELS and found.reached > 1 / _MORE_ROOM:
            room = min(2 * _MORE_ROOM * found.method.panels, MOST_PANELS)
            found = yield from self._try(Marching(panels=room))
        return found

    def _shorter_steps(self) -> Steps:
        for parts in _DIVISIONS:
            entries = parts * self.traits.samples * self.traits.components**2
            if entries <= _MOST_REFINED_SAMPLES and self.best.status is not Status.ILL_CONDITIONED:
                yield from self._try(Sampled(self.first.step / parts))
        if self.best.status is Status.KERNEL_UNRESOLVED or self.best.estimate < 1e-2:
            yield from self._march()

    def _sizes(self) -> list[int]:
        sizes = [size for size in _SIZES if self.first.size < size < self.max_size / 1.4]
        return [*sizes, self.max_size] if self.max_size > self.first.size else []

    def _dense_best(self) -> Any:
        whole = [
            o for o in self.tried.values() if isinstance(o.method, Mapped) and not o.method.cuts
        ]
        return min(whole, key=lambda outcome: outcome.estimate)

    def _gradings(self, method: Mapped) -> Steps:
        """From `method`, follow the gradings in each direction while that clearly helps."""
        own = method.grading or 1
        start = (yield from self._try(method)).estimate
        for direction in (
            [g for g in _GRADINGS if g > own],
            [g for g in _GRADINGS[::-1] if g < own],
        ):
            least = start
            for grading in direction:
                found = yield from self._try(dataclasses.replace(method, grading=grading))
                if not found.estimate < least / 1.5:
                    break
                least = found.estimate

    def _at_size(self, size: int, explores: bool) -> Steps:
        best = self._dense_best()
        method = dataclasses.replace(best.method, size=size)
        if best.estimate > 1e-3 and explores:  # too rough to say much about the grading
            for grading in (self.first.grading, 1):
                yield from self._try(dataclasses.replace(method, grading=grading))
            method = dataclasses.replace(self._dense_best().method, size=size)
        if explores and size <= _LARGEST_EXPLORED:
            yield from self._gradings(method)
        else:
            yield from self._try(method)

    def _from_a_dense_grid(self) -> Steps:
        traits, may_leave = self.traits, self.max_size > _LARGEST_EXPLORED
        if traits.is_singular or not may_leave:
            yield from self._at_size(self.first.size, True)
        if may_leave:
            # Twice the size about squares the error, and does better on a steep kernel.
            is_steep = traits.is_linear and self.best.status is Status.KERNEL_UNRESOLVED
            near = self.tol**0.25 if is_steep else self.tol**0.6
            if self.best.status in _UNRESOLVED and self.best.estimate < near:
                yield from self._at_size(2 * self.first.size, traits.is_singular)
            if traits.is_initial_value:
                marched = yield from self._march()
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
        return not self._dense_best().estimate < 1e-3

    def _larger_sizes(self) -> Steps:
        for size in self._sizes():
            if self.best.status in NEWTON_FAILURES and size > _LARGEST_EXPLORED:
                return
            before, was_limited = self.best.estimate, self.best.status in _LIMITED_BY_ROUNDING
            yield from self._at_size(size, True)
            if was_limited and not self.best.estimate < before / 2:
                return
            if size == _LARGEST_EXPLORED and self.best.estimate < 0.1:
                # Slow convergence can come from a singularity at the right end.
                yield from self._gradings(Mapped(size // 2, grading=4, both_ends=True))
        if self.max_size > _LARGEST_EXPLORED and self.best.status in _UNRESOLVED:
            yield from self._try(dataclasses.replace(self.first, size=96, panels=16))

    def _against_rounding(self) -> Steps:
        for panels in (4, 16):  # which cure fast growth
            yield from self._try(dataclasses.replace(self.first, panels=panels))
        for size in _SMALL_SIZES if self.traits.order == 0 else ():  # the first kind loses digits
            yield from self._gradings(
                dataclasses.replace(self.first, size=min(size, self.first.size))
            )

    def _on_panels(self) -> Generator[Method, Outcome | None, bool]:
        """Move a fixed number of panels to where the error is. True if no more is to be tried."""
        stretches = self.traits.stretches
        cuts: tuple[float, ...] = ()
        is_steep = self.best.status is Status.KERNEL_UNRESOLVED
        for count, size in _PANELS:
            cuts = more_cuts(cuts, stretches, count + stretches - 1)
            method = Mapped(size, 1, both_ends=False, cuts=cuts, steep=is_steep)
            found = yield from self._move_panels(method)
            if found.method is None:
                return self._is_finished()
            errors = found.errors
            if errors is None or not np.sum(errors.solution) + errors.kernel > 20 * errors.rounding:
                return self.traits.order > 0 or self.best.status not in _LIMITED_BY_ROUNDING
            # A singularity that even a steep rule hardly helps is beyond any size.
            is_stuck = found.method.steep and found.status is Status.KERNEL_UNRESOLVED
            if is_stuck and self._dense_best().estimate / 10 < found.estimate < 1e-3:
                return True
            cuts, is_steep = found.method.cuts, found.method.steep
        return self._dense_best().estimate > 1e-3  # else one long series may still serve

    def _move_panels(self, method: Mapped) -> Generator[Method, Outcome | None, Outcome]:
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
            if self._is_finished() or is_rounding or idle > _PATIENCE:
                break
            if errors.kernel > max(solution, self.tol / 2) and not method.steep:
                method = dataclasses.replace(method, steep=True)
                continue
            cuts = moved_cuts(method.cuts, found.series, np.asarray(errors.solution), self.tol)
            if cuts is None or errors.kernel > 1e3 * solution:
                break
            method = dataclasses.replace(method, cuts=cuts)
        assert best is not None
        return best[1]
