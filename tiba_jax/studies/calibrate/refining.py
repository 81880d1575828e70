"""Finding better solves for the experiments whose data can tell the error of the present one."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ...methods.base import Method
from ...methods.status import FINAL, Status, has_values
from ...numerics.arrays import rounding_level
from ...problems.lowering.normal import Equation
from ...solve.discrete import attempt
from ...solve.progress import Progress
from ...solve.search import search, search_dense
from ...solve.solution import Solution
from ..models import lower_model
from .fit import solutions_of
from .fitter import Fitter
from .model.tracing_models import UserModel
from .verdict.ending import Fitted
from .verdict.flags import FitStatus

_MARGIN = 4  # below the wanted tolerance, since the optimum may move
_BACK_OFF = 8  # a factor on a tolerance for which the user's method has too little room
_HOPELESS = FitStatus.NOT_CONVERGED | FitStatus.NOT_IDENTIFIABLE | FitStatus.FAILED


@dataclasses.dataclass
class Shortfall:
    """How the solves of one experiment fall short. Each array has the shape of their estimates."""

    experiment: int
    solution: Solution
    wanted: np.ndarray  # the tolerances
    lacking: np.ndarray
    is_hopeless: np.ndarray  # whether its parameters may have run off to where nothing resolves
    params: np.ndarray  # with one more axis, for the parameters of a set

    def worst(self) -> tuple[np.intp, ...]:
        """The place of the solve to improve on."""
        estimates = np.where(self.lacking, self.solution.error_estimate, -1)
        return np.unravel_index(np.argmax(estimates), estimates.shape)


def shortfalls(fitter: Fitter, fitted: Fitted, method: Method | None) -> list[Shortfall]:
    """Those that a search may mend. With a user's `method`, only its tolerance may change."""
    found, params = [], np.asarray(fitted.fit._details.linearisation.params)
    for index, solution in enumerate(solutions_of(fitted.fit)[0]):
        status = np.asarray(solution.status)
        estimate = np.asarray(solution.error_estimate)
        wanted, flags = (
            np.broadcast_to(np.asarray(own).T, status.shape[::-1]).T
            for own in (fitted.wanted[index], fitted.fit.status)
        )
        lacking = (status == Status.OK) & (estimate > wanted)
        if method is None:
            lacking |= ~np.isin(status, FINAL)
        elif not fitter.objective.model.shapes.problems[index].system.room:
            continue
        is_hopeless = flags & _HOPELESS.value > 0
        found.append(Shortfall(index, solution, wanted, lacking, is_hopeless, params))
    return [one for one in found if one.lacking.any()]


def without_the_hopeless(found: list[Shortfall]) -> list[Shortfall]:
    """For a search that is not to follow parameters that have run off."""
    kept = (dataclasses.replace(one, lacking=one.lacking & ~one.is_hopeless) for one in found)
    return [one for one in kept if one.lacking.any()]


@dataclasses.dataclass
class Refining:
    """The methods and tolerances that have been found so far, by the number of the experiment."""

    user: UserModel
    method: Method | None  # the user's
    methods: dict[int, Method] = dataclasses.field(default_factory=dict)
    tols: dict[int, float] = dataclasses.field(default_factory=dict)

    def after(
        self, fitter: Fitter, found: list[Shortfall], is_repeated: bool, progress: Progress
    ) -> "Refining | None":
        """With what mends the shortfalls, or None if nothing does.

        A solve that `is_repeated` for many sets stays on a dense grid if that can serve.
        """
        methods, tols = dict(self.methods), dict(self.tols)
        for one in found:
            present = float(fitter.objective.tols[one.experiment])
            equation = self._equation(fitter, one)
            tol = self._tolerance(fitter, one, present)
            if self.method is None:
                best = self._search(equation, tol, one, is_repeated, progress)
            else:
                best, tol = self._tighten(equation, tol, present)
            is_new = tol < present or best.method != one.solution.method
            if (
                is_new
                and best.error_estimate < np.asarray(one.solution.error_estimate)[one.worst()] / 2
            ):
                methods[one.experiment], tols[one.experiment] = best.method, min(tol, present)
        if (methods, tols) == (self.methods, self.tols):
            return None
        return dataclasses.replace(self, methods=methods, tols=tols)

    def _equation(self, fitter: Fitter, one: Shortfall) -> Equation:
        """Where the worst of the sets has led."""
        layout, worst = fitter.layout, one.worst()
        number, vector = np.int32(worst[-1] if layout.sets else 0), one.params[worst]
        if not np.isfinite(vector).all():
            vector = layout.of_set(fitter.starts[0], number)
        params = self.user.params(jnp.asarray(vector), number)
        return lower_model(self.user.model, params)[0][one.experiment]

    def _tolerance(self, fitter: Fitter, one: Shortfall, present: float) -> float:
        if not has_values(np.asarray(one.solution.status)[one.worst()]):
            return present
        least = np.nanmin(np.where(one.lacking, one.wanted, np.inf), initial=np.inf)
        tol = max(float(least) / _MARGIN, rounding_level())
        # An estimated level of noise holds the solver's error, and so allows too much.
        return min(tol, present) if fitter.has_tol or not fitter.noise.knows_level else tol

    def _search(
        self, equation: Equation, tol: float, one: Shortfall, is_repeated: bool, progress: Progress
    ) -> Solution:
        worst = one.worst()
        if is_repeated and one.solution.method.is_dense:
            enough = max(float(np.fmin(one.wanted[worst] / _MARGIN, 1)), rounding_level())
            dense = search_dense(equation, one.solution.method, enough, progress).solution
            is_outvoted = one.is_hopeless[worst] and not one.is_hopeless.all()
            if dense.error_estimate <= enough or is_outvoted:
                return dense
        return search(equation, tol, progress).solution

    def _tighten(self, equation: Equation, tol: float, present: float) -> tuple[Solution, float]:
        best = attempt(equation, self.method, tol).solution
        while not best.ok and _BACK_OFF * tol < present:
            tol *= _BACK_OFF
            best = attempt(equation, self.method, tol).solution
        return best, tol
