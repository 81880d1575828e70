"""Fitting each data set of a concrete batch, by the cheapest way that resolves its model."""

import jax
import numpy as np

from ....solve.progress import Progress
from ..fitter import Fitter
from ..model.measurements import Measurements
from ..verdict.ending import Fitted
from .blocks import fit_in_blocks
from .results import Results
from .shortcuts import cut_short, the_long_way, tolerances

_FEW = 32  # data sets, which are fitted one by one before a program for blocks has compiled


def _one_by_one(
    fitter: Fitter,
    measured: list[Measurements],
    members: np.ndarray,
    results: Results,
    progress: Progress,
) -> None:
    for member in members:
        fitted = fitter.step_by_step([one.take(member) for one in measured], progress)
        results.write(member[None], jax.tree.map(lambda part: np.asarray(part)[None], fitted))


def fit_batch(
    fitter: Fitter, measured: list[Measurements], first: Fitter | None, progress: Progress
) -> Fitted:
    """`first` is that fitter with the shortcuts to try first, if it has any."""
    members = np.arange(len(measured[0].y))
    results = Results(len(members))
    if first is None:
        fit_in_blocks(fitter, measured, members, results, progress)
        return results.finished()

    def unresolved(quick: Fitter) -> np.ndarray:
        fit_in_blocks(quick, measured, members, results, progress)
        return np.flatnonzero(~results.on_the_host().is_resolved)

    members = unresolved(first)
    for tol in tolerances()[1:]:
        params = results.on_the_host().fit._details.linearisation.params[members]
        if len(members) > _FEW and (finer := cut_short(fitter, params, tol)):
            members = unresolved(finer)
    fit_the_rest = fit_in_blocks if len(members) > _FEW else _one_by_one
    fit_the_rest(the_long_way(fitter), measured, members, results, progress)
    return results.finished()
