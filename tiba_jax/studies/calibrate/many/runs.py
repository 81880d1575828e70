"""Choosing how a fitter is run, and keeping what it needs to run again."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ....cpu.compiler import Workload, on_one_thread
from ....cpu.switch import is_tuned, platform_of
from ....cpu.threads import blas_threads_for
from ....numerics.arrays import Numeric, is_traced, is_under_jit
from ....solve.progress import Progress
from ....tracing.programs import for_many_calls, run_compiled
from ..fitter import Fitter
from ..population.fitting import refuse_a_traced_population
from ..verdict.ending import Fitted
from .batches import fit_batch, one_in_python
from .shortcuts import cut_short, may_cut_short, tolerances
from .tasks import Task


def _fit_rows(fixed: tuple[Fitter, Task], rows: list[Numeric]) -> Fitted:
    fitter, rest = fixed
    task = rest.with_rows(rows)
    return task.for_one(fitter).at_once(task.measured)


class _WholeProgram:
    """The fit of one data set, which gets only `y`, `sigma` and any search anew."""

    def __init__(self, fitter: Fitter, task: Task) -> None:
        rows, rest = task.apart(shares_sigma=False)
        options = fitter.objective.compiler_options(is_batch=True)
        if is_tuned(platform_of(fitter)) and fitter.objective.is_cut_short:  # with small products
            options = on_one_thread(options)
        self._compiled: Callable = for_many_calls(_fit_rows, options, (fitter, rest), rows)

    def __call__(self, task: Task) -> Fitted:
        rows = [part for one in task.measured for part in (one.y, one.sigma)]
        return self._compiled(rows + list(task.search or ()))


class Runs:
    """Those of one `fitter`. `near` (m, P) are parameters of the kind that it is likely to find."""

    def __init__(self, fitter: Fitter, near: Numeric) -> None:
        self.fitter, self.near = fitter, near
        self._finer_tolerances = tolerances()[1:]
        self._programs: dict[bool, _WholeProgram] = {}  # by whether a task has its own search

    @cached_property
    def quick(self) -> Fitter | None:
        """With shortcuts, if it has any."""
        if not may_cut_short(self.fitter):
            return None
        return cut_short(self.fitter, self.near, tolerances()[0])

    @cached_property
    def _workloads(self) -> list[Workload]:
        return self.fitter.objective.workloads()

    def _in_one_program(self, task: Task, progress: Progress) -> Fitted:
        has_search = task.search is not None
        if has_search not in self._programs:
            self._programs[has_search] = _WholeProgram(self.quick or self.fitter, task)
        fitted = self._programs[has_search](task)
        if np.asarray(fitted.is_resolved) or self.quick is None:
            return fitted
        if self._finer_tolerances:
            near = np.vstack([fitted.fit._details.linearisation.params, self.near])
            if finer := cut_short(self.fitter, near, self._finer_tolerances.pop(0)):
                self._programs[has_search] = _WholeProgram(finer, task)
                return self._in_one_program(task, progress)
        return one_in_python(self.fitter, task, progress)

    def fit(self, task: Task, progress: Progress, is_again: bool) -> Fitted:
        """One data set or a batch. A whole program repays its compilation if one `is_again`."""
        fitter, is_batch = self.fitter, task.size is not None
        if not is_again:
            progress.doing(f"compiling for {fitter.objective.model.shapes.problems[0].method}")
        if is_traced(task) or is_under_jit() or (not is_again and is_traced(fitter)):
            refuse_a_traced_population(fitter.layout)
            program = Fitter.in_one_program if is_batch else Fitter.at_once
            return run_compiled(program, {}, fitter, task.measured)
        with blas_threads_for(*self._workloads):
            if is_batch:
                return fit_batch(fitter, self.quick, task, progress)
            if is_again and not fitter.layout.is_drawn.any():
                return self._in_one_program(task, progress)
            return one_in_python(fitter, task, progress)
