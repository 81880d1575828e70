"""Finding better methods for the experiments that a fit has left unresolved."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...methods.base import Method
from ...methods.status import FINAL, has_values
from ...numerics.arrays import AnyArray, rounding_level
from ...solve.progress import Progress
from ...solve.search import search
from ...solve.solution import Solution
from ..models import lower_model
from .fit import is_solution
from .fitter import Fitted, Fitter

_MARGIN = 4  # below the deserved tolerance, since the optimum may move


@dataclasses.dataclass
class Refitting:
    """The methods and tolerances that have been found so far, by the number of the experiment."""

    model: Callable[[Any], Any]
    initial: Any
    tol: AnyArray
    progress: Progress
    methods: dict[int, Method] = dataclasses.field(default_factory=dict)
    tols: dict[int, AnyArray] = dataclasses.field(default_factory=dict)

    def improves_on(self, fitter: Fitter, fitted: Fitted) -> bool:
        """Whether it has found something new. The fit may lead with an axis of data sets."""
        before = dict(self.methods), dict(self.tols)
        for index, solution in enumerate(jax.tree.leaves(fitted.fit.solution, is_leaf=is_solution)):
            if not np.isin(solution.status, FINAL).all():
                self._search(index, solution, fitter, fitted)
        return before != (self.methods, self.tols)

    def _search(self, index: int, solution: Solution, fitter: Fitter, fitted: Fitted) -> None:
        """Where the worst data set has led."""
        estimates = np.where(np.isin(solution.status, FINAL), -1, solution.error_estimate)
        worst = np.unravel_index(np.argmax(estimates), estimates.shape)
        given = fitted.fit.params, solution.status, fitted.deserved[index]
        params, status, deserved = jax.tree.map(lambda part: np.asarray(part)[worst], given)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
            params = self.initial
        equation = lower_model(self.model, jax.tree.map(jnp.asarray, params))[0][index]
        tol = float(fitter.objective.tols[index])
        is_within = estimates.max() <= tol  # so it is the observable that needs more digits
        if has_values(status) and self.tol is None and (is_within or fitter.noise.knows_level):
            wanted = max(float(deserved) / _MARGIN, rounding_level())
            tol = wanted if is_within else max(wanted, tol)
        best = search(equation, tol, self.progress).solution
        if best.error_estimate < estimates.max() / 2 and (
            is_within or best.method != solution.method
        ):
            self.methods[index] = best.method
            self.tols |= {index: tol} if is_within else {}
