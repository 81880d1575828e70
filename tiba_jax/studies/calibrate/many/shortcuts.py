"""Finding a cheaper way to a model's values at its points, for parameters near given ones."""

from dataclasses import replace

import jax
import numpy as np

from ....cpu.compiler import Workload, compiler_options
from ....cpu.switch import platform_of
from ....methods.base import System
from ....numerics.arrays import Numeric, epsilon, to_working
from ....tracing.programs import run_compiled
from ....tracing.traces import Traced
from ..descent.noise import Noise
from ..fitter import Fitter
from ..model.measurements import Measurements
from ..model.projection import projection_on

SAMPLES = 16  # of the parameters: enough to show a signal that is no sum of a few
_SCATTER = 0.3  # of those, relative to the parameters that they lie near
# For noisy data, and then for the sets that can tell that error. Each fit checks its own.
_TOLERANCES = (1e-6, 1e-9)
_LEAST_TOLERANCE = 20  # times eps: below it a misfit is rounding
_LEAST_SAVING = 1.5  # rows for each column, from which a projection repays itself


def tolerances() -> list[float]:
    """Those of the shortcuts to try in turn."""
    return sorted({max(tol, _LEAST_TOLERANCE * epsilon()) for tol in _TOLERANCES}, reverse=True)


def _systems(model: Traced, samples: list) -> list[System]:
    return jax.vmap(lambda own: [one.system for one in model(own, np.int32(0)).problems])(samples)


def _samples(near: Numeric, box: tuple[Numeric, Numeric]) -> np.ndarray:
    """(SAMPLES, P), of which the first half are among `near`."""
    chosen = near[np.resize(np.linspace(0, len(near) - 1, SAMPLES // 2).astype(int), SAMPLES)]
    moves = np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, chosen.shape)
    moves[: SAMPLES // 2] = 0
    return to_working(np.clip(chosen + moves * np.where(chosen == 0, 1, chosen), *box))


def may_cut_short(fitter: Fitter) -> bool:
    """Whether its model is of a kind that can have shortcuts."""
    objective = fitter.objective
    has_some = all(problem.system.has_shortcuts for problem in objective.model.shapes.problems)
    return has_some and not fitter.layout.sets and set(objective.derivatives) == {0}


@np.errstate(all="ignore")
def cut_short(fitter: Fitter, near: Numeric, tol: float) -> Fitter | None:
    """With a shortcut for every experiment, that suits the parameters `near` (m, P); or None."""
    objective, near = fitter.objective, near[np.isfinite(near).all(axis=1)]
    if not len(near):
        return None
    options = compiler_options(platform_of(fitter), Workload(is_small=True))
    samples = list(fitter.layout.parts(_samples(near, fitter.box)))
    systems = run_compiled(_systems, options, objective.model, samples)
    pairs = zip(jax.device_get(systems), objective.points)
    shortcuts = [system.shortcut(x, tol) for system, x in pairs]
    if None in shortcuts:
        return None
    return replace(fitter, objective=replace(objective, shortcuts=shortcuts))


def with_projections(quick: Fitter, measured: list[Measurements]) -> Fitter:
    """For a batch, if all its data sets are weighted alike whatever the parameters."""
    objective, projections = quick.objective, []
    if type(quick.noise) is not Noise or quick.layout.functions:
        return quick
    for shortcut, one in zip(objective.shortcuts or (), measured):
        basis = None if shortcut is None else shortcut.basis()
        is_alike = not one.may_have_gaps and one.sigma.ndim == one.axes and one.dtype.kind == "f"
        if not is_alike or basis is None or len(basis) < _LEAST_SAVING * basis.shape[1]:
            return quick
        projections.append(projection_on(basis, one.take(0).experiment().weight[:, 0]))
    return replace(quick, objective=replace(objective, projections=projections))


def the_long_way(fitter: Fitter) -> Fitter:
    """Without shortcuts, but with results of the same form as theirs."""
    objective = fitter.objective
    return replace(fitter, objective=replace(objective, shortcuts=[None] * len(objective.points)))
