"""Fitting each data set of a concrete batch, by the cheapest way that resolves its model."""

import jax
import numpy as np

from ....solve.progress import Progress
from ..fitter import Fitter
from ..population.fitting import fit_population
from ..verdict.ending import Fitted
from .blocks import fit_in_blocks
from .results import Results
from .shortcuts import cut_short, the_long_way, tolerances, with_projections
from .tasks import Task

_FEW_STEPS = 1000  # of all data sets: in Python they take less than compiling a program for blocks


def one_in_python(fitter: Fitter, task: Task, progress: Progress) -> Fitted:
    """The fit of one concrete data set, for which only the model is compiled."""
    fit = fit_population if fitter.layout.is_drawn.any() else Fitter.step_by_step
    return fit(task.for_one(fitter), task.measured, progress)


def _one_by_one(
    fitter: Fitter, task: Task, members: np.ndarray, results: Results, progress: Progress
) -> None:
    for member in members:
        fitted = one_in_python(fitter, task.take(member), progress)
        results.write(member[None], jax.tree.map(lambda part: np.asarray(part)[None], fitted))


def fit_batch(fitter: Fitter, quick: Fitter | None, task: Task, progress: Progress) -> Fitted:
    """`quick` is that fitter with the shortcuts to try first, if it has any."""
    assert task.size is not None
    members, results = np.arange(task.size), Results(task.size)
    if quick is None:
        fit_all = _one_by_one if fitter.layout.is_drawn.any() else fit_in_blocks
        fit_all(fitter, task, members, results, progress)
        return results.finished()

    def unresolved(quick: Fitter) -> np.ndarray:
        fit_in_blocks(with_projections(quick, task.measured), task, members, results, progress)
        return np.flatnonzero(~results.on_the_host().is_resolved)

    def steps() -> np.ndarray:
        return np.asarray(results.on_the_host().fit.steps)[members]

    members = unresolved(quick)
    for tol in tolerances()[1:]:
        params = results.on_the_host().fit._details.linearisation.params[members]
        is_dear = steps().sum() > _FEW_STEPS or np.any(steps() > fitter.max_steps)
        if is_dear and (finer := cut_short(fitter, params, tol)):
            members = unresolved(finer)
            # What runs off even from a shortcut that was made for it is left with its flags.
            members = members[steps() <= fitter.max_steps]
    fit_the_rest = fit_in_blocks if steps().sum() > _FEW_STEPS else _one_by_one
    fit_the_rest(the_long_way(fitter), task, members, results, progress)
    return results.finished()
