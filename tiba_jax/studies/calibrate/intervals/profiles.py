"""Profiles: each parameter is held at ever other values, and the rest are fitted again."""

import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....solve.progress import Progress
from ..fitter import Fitter
from ..many.batches import one_in_python
from ..many.tasks import OwnSearch, Task
from ..model.measurements import Measurements
from ..verdict.diagnosis import Symptom
from ..verdict.flags import FitStatus
from .ends import End, Reason, seek_end
from .refits import Refits, Refitted, copies, fits_at_once, outcome_of
from .sides import Box, Optimum, Side, Visit

_MOST_ROUNDS = 56  # enough to widen over eight decades and then to halve a bracket twenty times
_BETTER = 0.1  # standard errors below the optimum, which is as near as a search is sure to come
_UNSURE = FitStatus.NOT_CONVERGED | FitStatus.UNRESOLVED
_DRAWN = 8  # fits on each side of a profile that is plotted
_PAST_THE_END = 1.15  # times its distance, up to which it is
_NEARLY_LEVEL = 0.98  # of its last height, up to which an open one is
# A cost counts as quadratic if, two standard errors away, its height is within this factor of 2.
# A parameter whose logarithm is normal passes up to a relative error of a fifth.
_CHECKED_AT, _NEAR_QUADRATIC = 2, 4 / 3
_SHORT_OF_A_BOUND = 0.75
_CHECKING_STEPS = 12  # of a fit that starts in the valley, which takes about four


class Profile(NamedTuple):
    """One side, and where it ends."""

    side: Side
    end: End

    def value(self, bounds: Box) -> float:
        """That of the parameter at the end. What the model cannot rule out is allowed."""
        if self.end.reason in (Reason.BOUND, Reason.FAILURE):
            return float(bounds[self.side.sign > 0][self.side.entry])
        return 0.0 if self.end.reason is Reason.ZERO else self.side.value_at(self.end.distance)

    def extent(self) -> float:
        """The distance up to which it is worth drawing: past its end, or to where it is level."""
        if self.end.reason is Reason.THRESHOLD:
            ray, distance = self.side.ray(1, 0), self.end.distance
            limit = ray.zero if distance < ray.zero < ray.bound else ray.bound
            return min(_PAST_THE_END * distance, (distance + limit) / 2)
        visits = sorted(one[:2] for one in self.side.visits if one.distance < self.end.distance)
        level = _NEARLY_LEVEL * np.nanmax([0, *(height for _, height in visits)])
        return next((place for place, height in visits[1:] if height >= level), 0.0)

    def better_fit(self) -> Visit | None:
        """The best along it, if that beats the optimum."""
        sound = (one for one in self.side.visits if FitStatus.UNRESOLVED not in one.status)
        better = [one for one in sound if one.height < -_BETTER]
        return min(better, key=lambda one: one.height, default=None)

    def doubts(self) -> FitStatus:
        """The flags of the fit that a finite end rests on."""
        is_found = self.end.reason is Reason.THRESHOLD
        nearest = min(self.side.visits, key=lambda one: abs(one.distance - self.end.distance))
        return nearest.status & _UNSURE if is_found else FitStatus.OK


def _next(search: Generator[float, float, End], height: float | None) -> float | End:
    try:
        return next(search) if height is None else search.send(max(height, 0))
    except StopIteration as stop:
        return stop.value


@dataclass
class Profiler:
    """Those of one fit, or of a batch."""

    fitter: Fitter
    refits: Refits
    measured: list[Measurements]
    optimum: Optimum

    def members(self) -> np.ndarray:
        """The data sets that have a profile: it is linear for exact data, and NaN for a failure."""
        is_exact = self.optimum.symptoms & Symptom.EXACT.value > 0
        return np.flatnonzero(np.isfinite(self.optimum.params).all(axis=1) & ~is_exact)

    def _sides(self, chosen: np.ndarray) -> Iterator[Side]:
        for member in self.members():
            optimum = self.optimum.member(member)
            for entry, sign in itertools.product(np.flatnonzero(chosen).tolist(), (-1, 1)):
                yield Side(optimum, member, entry, sign, self.fitter.box)

    def _visit(self, wanted: dict[Side, float], planned: int, progress: Progress) -> list[Visit]:
        """Fit each side at its distance, in one batch."""
        searches = [side.search(distance) for side, distance in wanted.items()]
        measured = copies(self.measured, np.array([side.member for side in wanted]))
        task = Task(measured, OwnSearch(*map(np.array, zip(*searches))), planned)
        rungs = np.array([side.rung_at(distance) for side, distance in wanted.items()])
        outcomes = itertools.starmap(Refitted, zip(*self.refits(task, rungs, progress)))
        return [
            side.record(distance, outcome, self.fitter.noise.knows_level)
            for (side, distance), outcome in zip(wanted.items(), outcomes)
        ]

    def _ends(
        self, sides: list[Side], thresholds: np.ndarray, planned: int, progress: Progress
    ) -> Iterator[Profile]:
        searches = {}
        for side in sides:
            threshold = thresholds[side.member]
            ray = side.ray(threshold, self.fitter.starts[0, side.entry])
            searches[side] = seek_end(ray, threshold)
        found = {side: _next(search, None) for side, search in searches.items()}
        for _ in range(_MOST_ROUNDS):
            wanted = {side: own for side, own in found.items() if not isinstance(own, End)}
            if not wanted:
                break
            for side, visit in zip(wanted, self._visit(wanted, planned, progress)):
                found[side] = _next(searches[side], visit.height)
        for side, own in found.items():
            yield Profile(side, own if isinstance(own, End) else End(own, Reason.FAILURE))

    def profiles(
        self, chosen: np.ndarray, thresholds: np.ndarray, progress: Progress
    ) -> Iterator[Profile]:
        """Both sides of the `chosen` (P,) parameters, up to each data set's threshold."""
        sides, planned = self._sides(chosen), 0
        while group := list(itertools.islice(sides, fits_at_once(self.measured, len(chosen)))):
            planned = max(planned, len(group))
            yield from self._ends(group, thresholds, planned, progress)

    def fill_in(self, profiles: list[Profile], progress: Progress) -> None:
        """Add enough fits to those of each side for a smooth curve."""
        extents = {one.side: one.extent() for one in profiles if one.extent()}
        for share in np.linspace(0, 1, _DRAWN + 1)[1:] if extents else ():
            wanted = {side: share * extent for side, extent in extents.items()}
            self._visit(wanted, len(profiles), progress)

    def _is_quadratic(self, side: Side, fitter: Fitter) -> bool:
        error = float(side.optimum.stderr[side.entry])
        distance = min(_CHECKED_AT * error, _SHORT_OF_A_BOUND * side.ray(1, 0).bound)
        if not error / 2 <= distance < np.inf or not distance:
            return True  # nothing is claimed of a parameter that is open or on a bound
        measured = [one.take(side.member) if one.batch else one for one in self.measured]
        fitted = one_in_python(fitter, Task(measured, side.search(distance)), Progress("", False))
        visit = side.record(distance, outcome_of(fitted), fitter.noise.knows_level)
        ratio = visit.height * error / distance
        is_too_steep = not ratio <= _NEAR_QUADRATIC and FitStatus.NOT_CONVERGED not in visit.status
        return not (ratio < 1 / _NEAR_QUADRATIC or is_too_steep or np.isnan(ratio))

    def far_from_quadratic(self, chosen: np.ndarray) -> list[tuple[int, int]]:
        """The data sets and entries whose standard errors mislead. It needs no new program."""
        fitter, found = replace(self.fitter, max_steps=_CHECKING_STEPS), []
        for side in self._sides(chosen):
            if (side.member, side.entry) not in found and not self._is_quadratic(side, fitter):
                found.append((side.member, side.entry))
        return found
