"""Finding better solves for the experiments whose data can tell the error of the present one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...methods.base import Method
from ...methods.status import FINAL, Status, has_values
from ...numerics.arrays import rounding_level
from ...solve.discrete import attempt
from ...solve.progress import Progress
from ...solve.search import search
from ...solve.solution import Solution
from ..models import lower_model
from .fit import is_solution
from .fitter import Fitter
from .verdict.ending import Fitted

_MARGIN = 4  # below the wanted tolerance, since the optimum may move


@dataclasses.dataclass
class Refitting:
    """The methods and tolerances that have been found so far, by the number of the experiment."""

    model: Callable[[Any], Any]
    initial: Any
    method: Method | None  # the user's, for which only the tolerance may change
    progress: Progress
    methods: dict[int, Method] = dataclasses.field(default_factory=dict)
    tols: dict[int, float] = dataclasses.field(default_factory=dict)

    def improves_on(self, fitter: Fitter, fitted: Fitted) -> bool:
        """Whether it has found something new. The fit may lead with an axis of data sets."""
        before = dict(self.methods), dict(self.tols)
        for index, solution in enumerate(jax.tree.leaves(fitted.fit.solution, is_leaf=is_solution)):
            status, estimate = np.asarray(solution.status), np.asarray(solution.error_estimate)
            is_coarse = (status == Status.OK) & (estimate > np.asarray(fitted.wanted[index]))
            lacking = is_coarse | ~np.isin(status, FINAL)
            chooses_steps = fitter.objective.model.shapes.problems[index].system.room > 0
            if self.method is not None:
                lacking = is_coarse & chooses_steps
            if lacking.any():
                self._search(index, solution, lacking, fitter, fitted)
        return before != (self.methods, self.tols)

    def _search(
        self, index: int, solution: Solution, lacking: np.ndarray, fitter: Fitter, fitted: Fitted
    ) -> None:
        """Where the worst of the `lacking` data sets has led."""
        estimates = np.where(lacking, solution.error_estimate, -1)
        worst = np.unravel_index(np.argmax(estimates), estimates.shape)
        given = fitted.fit.params, solution.status
        params, status = jax.tree.map(lambda part: np.asarray(part)[worst], given)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
            params = self.initial
        equation = lower_model(self.model, jax.tree.map(jnp.asarray, params))[0][index]

        tol = present = float(fitter.objective.tols[index])
        if has_values(status):
            wanted = np.nanmin(np.where(lacking, fitted.wanted[index], np.inf), initial=np.inf)
            tol = max(float(wanted) / _MARGIN, rounding_level())
            # An estimated level of noise holds the solver's error, and so allows too much.
            if fitter.has_tol or not fitter.noise.knows_level:
                tol = min(tol, present)
        if self.method is None:
            best = search(equation, tol, self.progress).solution
        else:
            best = attempt(equation, self.method, tol).solution
        if best.error_estimate < estimates.max() / 2 and (
            tol < present or best.method != solution.method
        ):
            self.methods[index] = best.method
            self.tols[index] = min(tol, present)
