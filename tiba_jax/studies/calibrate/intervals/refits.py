"""The many fits that an interval needs, each with the cheapest solve that resolves it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....solve.progress import Progress
from ..fitting import MOST_REFINEMENTS, Fitting
from ..many.tasks import Task
from ..model.measurements import Measurements
from ..prediction import fitted_errors, fitted_vector
from ..refining import Shortfall, shortfalls, without_the_hopeless
from ..verdict.ending import Fitted

_ENTRIES_AT_ONCE = 2**22  # of the data and the parameters of all fits in a batch
_FEWEST_AT_ONCE = 16
_IN_TURN = 12  # fits, which one by one take less than the threads and the blocks of a batch
_FAR_WORSE = 100  # times an estimate that no search could mend, for another search to be tried


class Refitted(NamedTuple):
    """What an interval reads of a fit. Any axis of fits leads each array."""

    params: np.ndarray  # (P,)
    stderr: np.ndarray
    surprise: np.ndarray
    status: np.ndarray
    rung: np.ndarray  # how many refinements its solve has had


def outcome_of(fitted: Fitted, rung: int = 0) -> Refitted:
    """In NumPy's arrays."""
    details = fitted.fit._details
    parts = fitted_vector(details), fitted_errors(details), details.evidence.surprise
    status = np.asarray(fitted.fit.status)
    return Refitted(*map(np.asarray, (*parts, status, np.full(status.shape, rung))))


def fits_at_once(measured: list[Measurements], parameters: int) -> int:
    """How many may be in one batch."""
    entries = sum(int(np.prod(one.y.shape[-one.axes :])) for one in measured) + parameters
    return max(_ENTRIES_AT_ONCE // entries, _FEWEST_AT_ONCE)


def copies(measured: list[Measurements], members: np.ndarray) -> list[Measurements]:
    """A batch of those `members` of a batch, or of as many copies of one data set."""
    if measured[0].batch:
        return [one.take(members) for one in measured]
    return [replace(one, y=np.broadcast_to(one.y, members.shape + one.y.shape)) for one in measured]


class Refits:
    """Ever finer solves of one model, of which only the fits far from the optimum need the last."""

    def __init__(self, fitting: Fitting) -> None:
        self.fitter = fitting.fitter
        self._rungs = [replace(fitting)]
        self._futile = 0.0  # the largest estimate that a search has failed to mend

    def _add_a_rung(self, found: list[Shortfall], progress: Progress) -> bool:
        finest = self._rungs[-1]
        worst = max(np.asarray(one.solution.error_estimate)[one.worst()] for one in found)
        if len(self._rungs) > MOST_REFINEMENTS or worst <= _FAR_WORSE * self._futile:
            return False
        finer = finest.is_as_first_fitted() and finest.refined(found, True, progress)
        if finer:
            self._rungs.append(finer)
        else:
            self._futile = worst if np.isfinite(worst) else np.inf
        return bool(finer)

    def _on_a_rung(self, number: int, task: Task, progress: Progress) -> Refitted:
        """The rung in the result is the next one for the fits that must be repeated there."""
        rung = self._rungs[number]
        fitted = rung.runs.fit(task, progress, is_again=True)
        outcome = outcome_of(fitted, number)
        if np.all(fitted.is_resolved):
            return outcome
        found = without_the_hopeless(shortfalls(rung.fitter, fitted, rung.refining.method))
        if not found or (rung is self._rungs[-1] and not self._add_a_rung(found, progress)):
            return outcome
        lacking = np.hstack([one.lacking.reshape(*outcome.rung.shape, -1) for one in found])
        return outcome._replace(rung=outcome.rung + lacking.any(axis=-1))

    def __call__(self, task: Task, rungs: np.ndarray, progress: Progress) -> Refitted:
        """Those of a batch, each from its entry of `rungs` on."""
        assert task.search is not None
        vectors = [np.empty_like(task.search.start, order="C") for _ in range(2)]
        outcome = Refitted(
            params=vectors[0],
            stderr=vectors[1],
            surprise=np.empty(len(rungs)),
            status=np.empty(len(rungs), np.int32),
            rung=rungs.copy(),
        )
        for number in range(MOST_REFINEMENTS + 1):
            members = np.flatnonzero(outcome.rung == number)
            is_few = (task.planned or len(rungs)) <= _IN_TURN or not len(members)
            for some in members if is_few else [members]:
                for column, rows in zip(
                    outcome, self._on_a_rung(number, task.take(some), progress)
                ):
                    column[some] = rows
        return outcome
