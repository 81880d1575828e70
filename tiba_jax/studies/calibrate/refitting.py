"""Finding better methods for the experiments that a fit has left unresolved."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...methods.base import Method
from ...methods.status import FINAL, has_values
from ...numerics.arrays import AnyArray
from ...solve.progress import Progress
from ...solve.reporting import default_tolerance
from ...solve.search import search
from ...solve.solution import Solution
from ..models import lower_model
from .fitter import deserved_tolerance
from .observations import Experiment


@dataclasses.dataclass
class Refitting:
    """What stays the same from one fit to the next."""

    model: Callable[[Any], Any]
    initial: Any
    data: list[Experiment]
    tol: AnyArray
    knows_noise: bool
    progress: Progress

    def better_methods(self, params: Any, solutions: list[Solution]) -> dict[int, Method]:
        """By the number of the experiment. Each may lead with an axis of data sets."""
        found = {index: self._better(index, params, one) for index, one in enumerate(solutions)}
        return {index: method for index, method in found.items() if method is not None}

    def _better(self, index: int, params: Any, solution: Solution) -> Method | None:
        """Search where the worst data set has led."""
        is_final, experiment = np.isin(solution.status, FINAL), self.data[index]
        if is_final.all():
            return None
        estimates = np.where(is_final, -1, solution.error_estimate)
        worst = operator.itemgetter(np.unravel_index(np.argmax(estimates), estimates.shape))
        given = jax.device_get((params, solution, experiment.y, experiment.weight))
        params, solution, y, weight = jax.tree.map(worst, given)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
            params = self.initial
        equation = lower_model(self.model, jax.tree.map(jnp.asarray, params))[0][index]
        tol = self.tol
        if tol is None and self.knows_noise and has_values(solution.status):
            own = dataclasses.replace(experiment, y=y, weight=weight)
            deserved = float(deserved_tolerance(solution, own, 1.0))
            tol = max(deserved / 4, default_tolerance(bool(equation.tables)))
        best = search(equation, tol, self.progress).solution
        helps = best.method != solution.method and best.error_estimate < estimates.max() / 2
        return best.method if helps else None
