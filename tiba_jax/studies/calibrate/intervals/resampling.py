"""The parametric bootstrap: data are drawn from the fitted model and its noise, and fitted."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Numeric, to_working
from ....solve.progress import Progress
from ..fitter import Fitter
from ..many.tasks import OwnSearch, Task
from ..model.measurements import Measurements
from ..model.observations import as_columns, as_rows_of_data
from ..verdict.flags import FitStatus
from .bands import Scatter
from .refits import Refits, Refitted, fits_at_once
from .sides import Box, Optimum

# A resample is like its model by construction, and an end may lie on a bound.
_HARMLESS = FitStatus.AT_BOUND | FitStatus.POOR_FIT | FitStatus.RECORD_TOO_SHORT
_RUN_OFF = 2  # times the estimate, from which a parameter that is left open counts as on its way


class Resampled(NamedTuple):
    """What the resamples of one data set give."""

    ends: np.ndarray  # (2, P)
    status: np.ndarray  # of each resample, with only the flags that cast doubt on it


def _drawn(
    rng: np.random.Generator, one: Measurements, residuals: np.ndarray, scatter: Scatter
) -> Measurements:
    """A batch like the one data set, with a member for each of the levels in `scatter`."""
    experiment = one.experiment()
    rows = as_rows_of_data([experiment])
    misfit = as_columns(np.where(one.present(), residuals, 0), one.axes - len(one.shape))
    values = rows.y - np.nan_to_num(misfit.reshape(-1))
    drawn = scatter.kind.draw(rng, rows, values, scatter.own[None], scatter.level)
    columns = np.where(rows.measured, drawn, np.nan).reshape(len(drawn), *experiment.y.shape)
    batch = replace(one, y=np.broadcast_to(one.y, (len(drawn), *one.y.shape)))
    return replace(batch, y=to_working(batch.from_columns(columns)))


def _estimates(outcome: Refitted, optimum: Optimum) -> np.ndarray:
    """(resamples, P), with NaN where a fit has none. A parameter that has run off is infinite."""
    params, status = outcome.params, outcome.status[:, None]
    is_lost = status & (FitStatus.NOT_IDENTIFIABLE | FitStatus.NOT_CONVERGED).value > 0
    has_run_off = is_lost & (outcome.stderr > abs(params))
    has_run_off &= abs(params) > _RUN_OFF * abs(optimum.params)
    sound = np.where(status & FitStatus.UNRESOLVED.value, np.nan, params)
    return np.where(has_run_off, np.copysign(np.inf, params), sound)


def _percentiles(estimates: np.ndarray, level: float) -> np.ndarray:
    """(2, P): order statistics, since infinite estimates cannot be interpolated."""
    counts = np.count_nonzero(~np.isnan(estimates), axis=0)
    outside = np.maximum(np.floor(np.round((counts + 1) * (1 - level) / 2, 6)).astype(int) - 1, 0)
    places = np.array([outside, counts - 1 - outside])
    return np.take_along_axis(np.sort(estimates, axis=0), places, axis=0)


@dataclass
class Resampler:
    """That of one fit, or of a batch."""

    fitter: Fitter
    refits: Refits
    measured: list[Measurements]
    residuals: list[Numeric]  # of each experiment
    bounds: Box
    count: int  # of resamples for each data set
    rng: np.random.Generator

    def _task(self, member: int, optimum: Optimum, scatter: Scatter, count: int) -> Task:
        levels = np.full(count, float(scatter.level))
        if not scatter.kind.knows_level:  # as much in doubt as Student's quantile has it
            freedom = max(float(optimum.evidence.freedom), 1)
            levels *= np.sqrt(freedom / self.rng.chisquare(freedom, count))
        batch = []
        for one, residuals in zip(self.measured, self.residuals):
            one, residuals = (
                (one.take(member), residuals[member]) if one.batch else (one, residuals)
            )
            batch.append(
                _drawn(self.rng, one, np.asarray(residuals), scatter._replace(level=levels))
            )
        shape = count, len(optimum.params)
        search = (np.broadcast_to(part, shape) for part in (optimum.params, *self.fitter.box))
        return Task(batch, OwnSearch(*search), self.count)

    def resampled(
        self, member: int, optimum: Optimum, scatter: Scatter, level: float, progress: Progress
    ) -> Resampled:
        """The percentiles for one data set. A parameter that it leaves open is so in them too."""
        at_once, outcomes = fits_at_once(self.measured, len(optimum.params)), []
        for first in range(0, self.count, at_once):
            task = self._task(member, optimum, scatter, min(at_once, self.count - first))
            outcomes.append(self.refits(task, np.zeros(len(task.measured[0].y), int), progress))
        outcome = Refitted(*map(np.concatenate, zip(*outcomes)))
        ends = _percentiles(_estimates(outcome, optimum), level)
        lower, upper = self.fitter.box
        ends = np.where(
            ends <= lower, self.bounds[0], np.where(ends >= upper, self.bounds[1], ends)
        )
        ends = np.where(np.isinf(optimum.stderr), self.bounds, ends)
        return Resampled(ends, outcome.status & ~np.int32(_HARMLESS))
