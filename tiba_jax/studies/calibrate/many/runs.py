"""Choosing how a fitter is run, and keeping what it needs to run again."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....cpu.threads import blas_threads_for
from ....numerics.arrays import AnyArray, is_traced, is_under_jit
from ....solve.progress import Progress
from ....tracing.programs import for_many_calls, run_compiled
from ..fitter import Fitter
from ..model.measurements import Measurements
from ..verdict.ending import Fitted
from .batches import fit_batch
from .shortcuts import cut_short, may_cut_short, tolerances

_Values = list[tuple[AnyArray, AnyArray]]  # `y` and `sigma` of each experiment


def _fit_values(fixed: tuple[Fitter, list[Measurements]], values: _Values) -> Fitted:
    fitter, blanks = fixed
    return fitter.at_once([replace(one, y=y, sigma=s) for one, (y, s) in zip(blanks, values)])


def _values(measured: list[Measurements]) -> _Values:
    return [(one.y, one.sigma) for one in measured]


def _compiled(fitter: Fitter, measured: list[Measurements]) -> Callable[[_Values], Fitted]:
    blanks = [replace(one, y=None, sigma=None) for one in measured]
    options = fitter.objective.compiler_options(is_batch=True)
    return for_many_calls(_fit_values, options, (fitter, blanks), _values(measured))


class Runs:
    """Those of one `fitter`. `near` (m, P) are parameters of the kind that it is likely to find."""

    def __init__(self, fitter: Fitter, near: AnyArray) -> None:
        self.fitter, self.near = fitter, near
        self._finer_tolerances = tolerances()[1:]
        self._program: Callable[[_Values], Fitted] | None = None

    @cached_property
    def _quick(self) -> Fitter | None:
        """With shortcuts, if it has any."""
        if not may_cut_short(self.fitter):
            return None
        return cut_short(self.fitter, self.near, tolerances()[0])

    def _in_one_program(self, measured: list[Measurements], progress: Progress) -> Fitted:
        if self._program is None:
            self._program = _compiled(self._quick or self.fitter, measured)
        fitted = self._program(_values(measured))
        if bool(np.asarray(fitted.is_resolved)) or self._quick is None:
            return fitted
        if self._finer_tolerances:
            near = np.vstack([fitted.fit._details.linearisation.params, self.near])
            if finer := cut_short(self.fitter, near, self._finer_tolerances.pop(0)):
                self._program = _compiled(finer, measured)
                return self._in_one_program(measured, progress)
        return self.fitter.step_by_step(measured, progress)

    def fit(self, measured: list[Measurements], progress: Progress, is_again: bool) -> Fitted:
        """One data set or a batch. A whole program repays its compilation if one `is_again`."""
        fitter, is_batch = self.fitter, bool(measured[0].batch)
        if not is_again:
            progress.doing(f"compiling for {fitter.objective.model.shapes.problems[0].method}")
        if is_traced(measured) or is_under_jit() or (not is_again and is_traced(fitter)):
            program = Fitter.in_one_program if is_batch else Fitter.at_once
            return run_compiled(program, {}, fitter, measured)
        with blas_threads_for(*self._workloads):
            if is_batch:
                return fit_batch(fitter, measured, self._quick, progress)
            if is_again:
                return self._in_one_program(measured, progress)
            return fitter.step_by_step(measured, progress)

    @cached_property
    def _workloads(self) -> list:
        return self.fitter.objective.workloads()
