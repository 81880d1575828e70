"""What a fit keeps of its model and options, so that it can fit other data without them."""

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from jax.tree_util import PyTreeDef

from ...numerics.arrays import NumbersLike, Numeric, is_traced
from ...solve.progress import Progress
from .fit import Fit, changed
from .fitting import Fitting
from .intervals.by_refitting import Refitting
from .intervals.refits import Refits
from .many.tasks import Task
from .model.kept_observe import KeptObserve
from .model.measurements import Measurements
from .model.reading import Reader, for_each, is_by_set, read_all, read_points
from .verdict.explaining import warn_of_faults


@dataclass
class Calibration:
    """A fit's origin."""

    fitting: Fitting
    refits: Refits  # for intervals
    bounds: tuple[Numeric, Numeric]
    structure: PyTreeDef  # of the experiments
    readers: list[Reader]
    measured: list[Measurements]
    has_sigma: list[bool]
    observes: tuple[KeptObserve | None, ...]
    residuals: list[Numeric] = field(default_factory=list)  # of each experiment, like its `y`

    def _like_y(self, residuals: Numeric, reader: Reader) -> Numeric | list[Numeric]:
        if reader.timetable.lengths is None:
            return residuals
        table: Numeric = residuals if is_traced(residuals) else np.asarray(residuals)
        lead = (slice(None),) * (table.ndim - len(reader.shape))
        return [
            table[cast(tuple, (*lead, index, slice(length)))]
            for index, length in enumerate(reader.lengths())
        ]

    def finished(self, fit: Fit) -> Fit:
        """`fit` as its user gets it."""
        origin = replace(self, residuals=self.structure.flatten_up_to(fit.residuals))
        return changed(
            fit,
            None if is_traced(fit.status) or is_traced(fit.cost) else origin,
            residuals=self.structure.unflatten(map(self._like_y, origin.residuals, self.readers)),
            _details=replace(fit._details, observes=self.observes),
        )

    def sigma_at(self, index: int, x: NumbersLike) -> Numeric | list[Numeric] | None:
        """That experiment's `sigma`, like its `y`, if `x` holds the points that were fitted."""
        one = self.measured[index]
        if np.ndim(one.places.x) == 1 and not is_by_set(x) and np.ndim(x) != 1:
            return None
        if not np.array_equal(read_points(x, bool(one.sets)).places.x, one.places.x):
            return None
        return self._like_y(np.broadcast_to(one.sigma, one.y.shape), self.readers[index])

    def refitting(self, fit: Fit) -> Refitting:
        """What gives the profiles and the resamples of `fit`."""
        return Refitting(
            details=fit._details,
            status=fit.status,
            estimates=fit.noise,
            fitter=self.refits.fitter,
            refits=self.refits,
            measured=self.measured,
            residuals=self.residuals,
            bounds=self.bounds,
        )

    def _read(self, y: NumbersLike, sigma: NumbersLike | None) -> list[Measurements]:
        sigmas = [own if has else None for own, has in zip(self.measured, self.has_sigma)]
        if sigma is not None:
            if not any(self.has_sigma):
                raise ValueError("The first fit had no `sigma`. To give one, call `calibrate`.")
            sigmas = for_each(self.structure, sigma, "sigma", shareable=True)
        values = for_each(self.structure, y, "y", shareable=False)
        measured = read_all(self.readers, values, sigmas)
        if [one.dtype for one in measured] != [one.dtype for one in self.measured]:
            raise ValueError(
                "`y` must be complex where that of the first fit was, and real where it was real."
            )
        return measured

    def refit(self, y: NumbersLike, sigma: NumbersLike | None, progress: bool | None) -> Fit:
        """As `Fit.refit`."""
        measured = self._read(y, sigma)
        # The thread of a progress line takes as long as a small refit.
        is_long = progress or measured[0].batch
        with Progress("refit", progress if is_long else False) as shown:
            fit = self.fitting.refit(Task(measured), shown).fit
        fit = replace(self, measured=measured).finished(fit)
        if not is_traced(fit.status):
            warn_of_faults(fit, stacklevel=4)
        return fit
