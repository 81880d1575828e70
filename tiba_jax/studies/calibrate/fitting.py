"""Fitting, and again with a better solve for as long as the data can tell its error."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from ...methods.base import Method
from ...methods.choice import first_method, first_method_for_series
from ...numerics.arrays import Numeric, is_traced, to_working
from ...problems.lowering.normal import Equation
from ...solve.progress import Progress
from ...tracing.traces import Traced
from .fit import Fit
from .fitter import Fitter
from .many.runs import Runs
from .many.shortcuts import SAMPLES
from .many.tasks import OwnSearch, Task
from .model.tracing_models import UserModel
from .prediction import fitted_vector
from .refining import Refining, Shortfall, shortfalls, without_the_hopeless
from .verdict.ending import Fitted

MOST_REFINEMENTS = 3
_WASTED_ROOM = 16  # times the least to try, from which clearing it outlasts compiling a solve


def trace_model(
    user: UserModel, method: Method | None, found: dict[int, Method], may_search: bool
) -> Traced:
    """With the user's `method`, or else those that were `found` for some experiments."""
    terms = max((part.stop - part.start for part in user.initial.layout.functions), default=0)

    def choose(index: int, equation: Equation) -> Method:
        if method or index in found or not terms:
            return method or found.get(index) or first_method(equation)
        return first_method_for_series(equation, terms, may_search)

    return user.traced(choose)


def with_less_room(user: UserModel, traced: Traced, tol: Numeric | None) -> dict[int, Method]:
    """For each large experiment, its method with the room that a solve at the start suggests."""
    systems = [problem.system for problem in traced.shapes.problems]
    roomy = [
        index
        for index, system in enumerate(systems)
        if _WASTED_ROOM * min(system.rooms_to_try(), default=system.room + 1) <= system.room
    ]
    if not roomy or is_traced(traced) or user.initial.is_joint:
        return {}
    layout = user.initial.layout
    leaves = list(layout.parts(layout.flatten(user.initial.values)))
    problems = traced(leaves, np.int32(0)).problems
    return {index: problems[index].solve_sparingly(tol).method for index in roomy}


def _with_own_arrays(fitter: Fitter) -> Fitter:
    """It may share arrays with the user's closures, which can be changed in place."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, fitter)


def _going_on(fitter: Fitter, fit: Fit, task: Task, found: list[Shortfall]) -> Task:
    """A sound joint fit goes on from where it is, since few of its sets needed a better solve."""
    is_sound = not any(one.is_hopeless.any() or one.lacking.all() for one in found)
    if not (fitter.layout.sets and is_sound and len(fitter.starts) == 1):
        return task
    return task._replace(search=OwnSearch(fitted_vector(fit._details), *fitter.box))


def _kinds_of_method(fitter: Fitter) -> list[type]:
    return [type(problem.method) for problem in fitter.objective.model.shapes.problems]


@dataclass
class Fitting:
    """The solves that have served so far. A fit shares it with all its refits."""

    runs: Runs
    refining: Refining
    may_search: bool

    @property
    def fitter(self) -> Fitter:
        """With those solves."""
        return self.runs.fitter

    def _trace(self, refining: Refining) -> Traced:
        return trace_model(refining.user, refining.method, refining.methods, self.may_search)

    def is_as_first_fitted(self) -> bool:
        """Whether the user's functions still give the program and the numbers that were kept."""
        try:
            now, kept = self._trace(self.refining), self.fitter.objective.model
        except Exception:  # whatever they raise now, they did not then
            return False
        pairs = zip(now.numbers, kept.numbers)
        return now.form == kept.form and all(np.array_equal(*p, equal_nan=True) for p in pairs)

    def refined(
        self, found: list[Shortfall], is_repeated: bool, progress: Progress
    ) -> "Fitting | None":
        """With solves that mend those shortfalls, or None if there are none."""
        refining = self.refining.after(self.fitter, found, is_repeated, progress)
        if refining is None:
            return None
        objective = self.fitter.objective
        tols = [to_working(refining.tols.get(*pair)) for pair in enumerate(objective.tols)]
        objective = replace(objective, model=self._trace(refining), tols=tols)
        fitter = _with_own_arrays(replace(self.fitter, objective=objective))
        return replace(self, runs=Runs(fitter, self.runs.near), refining=refining)

    def _settled(
        self, fitted: Fitted, task: Task, is_again: bool, progress: Progress
    ) -> tuple["Fitting", Fitted]:
        fitting, is_batch = self, task.size is not None
        is_repeated = is_again or is_batch or self.fitter.layout.sets > 1
        for turn in range(MOST_REFINEMENTS):
            found = shortfalls(fitting.fitter, fitted, self.refining.method)
            # In a first fit, a poor solve may itself be why a set looks hopeless.
            if is_again or (is_batch and turn):
                found = without_the_hopeless(found)
            if not found or (is_again and not turn and not self.is_as_first_fitted()):
                break
            if (refined := fitting.refined(found, is_repeated, progress)) is None:
                break
            again = (
                task if is_again or is_batch else _going_on(self.fitter, fitted.fit, task, found)
            )
            fitting, fitted = refined, refined.runs.fit(again, progress, is_again)
        return fitting, fitted

    def first_fit(self, task: Task, progress: Progress) -> Fit:
        """It leaves this ready for refits, whose parameters are likely to be near those found."""
        fitted = self.runs.fit(task, progress, is_again=False)
        if is_traced(fitted):
            return fitted.fit
        fitting, (fit, *_) = self._settled(fitted, task, False, progress)
        near = self.fitter.starts
        if not self.fitter.layout.sets:
            found = np.asarray(fit._details.linearisation.params).reshape(-1, near.shape[1])
            found = found[np.asarray(fit.status).reshape(-1) == 0]
            near = np.vstack([near, found[:: max(len(found) // SAMPLES, 1)]])
        self.runs, self.refining = Runs(_with_own_arrays(fitting.fitter), near), fitting.refining
        return fit

    def keep(self, refined: "Fitting") -> None:
        """Use its solves from now on, unless another kind of method might slow every later fit."""
        if _kinds_of_method(refined.fitter) == _kinds_of_method(self.fitter):
            self.runs, self.refining = refined.runs, refined.refining

    def refit(self, task: Task, progress: Progress) -> Fitted:
        """The user's functions are called only if these data need a better solve."""
        fitted = self.runs.fit(task, progress, is_again=True)
        if is_traced(fitted.is_resolved) or np.asarray(fitted.is_resolved).all():
            return fitted
        fitting, fitted = self._settled(fitted, task, True, progress)
        self.keep(fitting)
        return fitted
