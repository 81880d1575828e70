"""What a fit keeps of its model and options, so that it can fit other data without them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...numerics.arrays import AnyArray, is_traced
from ...solve.progress import Progress
from .fit import Fit, changed
from .fitting import Fitting
from .many.tasks import Task
from .model.kept_observe import KeptObserve
from .model.measurements import Measurements, Reader, for_each, read_all
from .verdict.explaining import warn_of_faults


@dataclass
class Calibration:
    """A fit's origin."""

    fitting: Fitting
    structure: Any  # of the experiments
    readers: list[Reader]
    measured: list[Measurements]
    has_sigma: list[bool]
    observes: tuple[KeptObserve | None, ...]

    def _like_y(self, residuals: AnyArray, reader: Reader) -> AnyArray | list[AnyArray]:
        if reader.schedule.lengths is None:
            return residuals
        table = residuals if is_traced(residuals) else np.asarray(residuals)
        lead = (slice(None),) * (table.ndim - len(reader.shape))
        return [table[*lead, index, :length] for index, length in enumerate(reader.lengths())]

    def finished(self, fit: Fit) -> Fit:
        """`fit` as its user gets it."""
        residuals = map(self._like_y, self.structure.flatten_up_to(fit.residuals), self.readers)
        return changed(
            fit,
            None if is_traced(fit.status) or is_traced(fit.cost) else self,
            residuals=self.structure.unflatten(residuals),
            _details=replace(fit._details, observes=self.observes),
        )

    def _read(self, y: Any, sigma: Any) -> list[Measurements]:
        sigmas = [own if has else None for own, has in zip(self.measured, self.has_sigma)]
        if sigma is not None:
            if not any(self.has_sigma):
                raise ValueError("The first fit had no `sigma`. To give one, call `calibrate`.")
            sigmas = for_each(self.structure, sigma, "sigma", shareable=True)
        values = for_each(self.structure, y, "y", shareable=False)
        measured = read_all(self.readers, [None] * len(values), values, sigmas)
        if [one.dtype for one in measured] != [one.dtype for one in self.measured]:
            raise ValueError(
                "`y` must be complex where that of the first fit was, and real where it was real."
            )
        return measured

    def refit(self, y: Any, sigma: Any, progress: bool | None) -> Fit:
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
