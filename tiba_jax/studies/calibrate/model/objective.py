"""The traced model of a fit: from parameters to predictions and their slopes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from ....cpu.compiler import Workload, compiler_options
from ....cpu.switch import platform_of
from ....methods.base import Shortcut
from ....numerics.arrays import CompilerOptions, Numeric, record, static, take, to_working
from ....numerics.transforms.derivatives import leaves_at, moving_places, with_leaves
from ....solve.discrete import Discrete
from ....solve.solution import Solution, error_scale, portable
from ....tracing.analysis.dependence import varying_leaves
from ....tracing.traces import Traced
from ...observables import Observer
from ..descent.likelihood import Point
from .observations import as_columns
from .parameters import Layout
from .projection import Projection
from .sharing import solve_together


@record
class Prepared:
    """What a model gives for one vector of parameters."""

    structure: PyTreeDef = static()  # of the model's result
    problems: list[Discrete]
    observers: list[Observer | None]


def _along(function: Callable, layout: Layout, leaves: list, directions: np.ndarray) -> tuple:
    """The results of function(leaves), their slopes along the `directions`, and its extras."""

    def along(direction: Numeric) -> tuple:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(function, [leaves], [list(layout.parts(direction))], has_aux=True)

    directions = to_working(directions)
    if len(directions) > 1:
        return jax.vmap(along, out_axes=(None, 0, None))(directions)
    found, slopes, extras = along(directions[0])  # which spares tracing the solver for a batch
    return found, jax.tree.map(lambda slope: slope[None], slopes), extras


@record
class Objective:
    """All that the predictions depend on. It sees traces, and never the user's functions."""

    layout: Layout = static()
    derivatives: tuple[int | None, ...] = static()  # that are measured, or None under `observe`
    dtypes: tuple[np.dtype, ...] = static()  # of the measurements
    model: Traced  # from the leaves of one set's parameters and its number, to `Prepared`
    penalty: Traced | None  # from the leaves of the parameters to the extra residuals
    points: list[Numeric]  # (n,), or (K, n) where each set has its own
    tols: list[Numeric]
    # For each experiment, one or None. With this list, solutions have one form in either case.
    shortcuts: list[Shortcut | None] | None = None
    projections: list[Projection] | None = None  # on the shortcuts' bases, for the search

    @property
    def is_cut_short(self) -> bool:
        """Whether no experiment needs a solve for its values."""
        return self.shortcuts is not None and None not in self.shortcuts

    def _solved(self, problems: list[Discrete], points: list[Numeric], estimate: bool) -> list:
        """Each solution, with its values and its `error_scale`."""
        if self.shortcuts is None:
            return solve_together(problems, self.tols, points, self.derivatives)
        solved = []
        for problem, shortcut, tol, x in zip(problems, self.shortcuts, self.tols, points):
            if shortcut is not None:
                problem = replace(problem, system=shortcut(problem.system))
            solution = problem.solve(tol, estimate)
            solved.append((portable(solution), solution(x), error_scale(solution, 0)))
        return solved

    def _evaluate(self, leaves: list, number: ArrayLike, estimate: bool) -> tuple[tuple, tuple]:
        prepared, values, exposures = self.model(leaves, number), [], []
        points = [x if x.ndim == 1 else take(x, number) for x in self.points]
        solved = self._solved(prepared.problems, points, estimate)
        for (solution, *own), observer, dtype in zip(solved, prepared.observers, self.dtypes):
            predicted, exposure = own if observer is None else observer(solution)
            exposure = jnp.broadcast_to(exposure, predicted.shape)
            if dtype.kind == "c":
                exposure = exposure * (1 + 1j)
            else:
                predicted = predicted.real
            values.append(as_columns(predicted.astype(dtype)).reshape(-1))
            exposures.append(as_columns(exposure).reshape(-1))
        solutions: list[Solution] = [solution for solution, _, _ in solved]
        moved = leaves_at(solutions, moving_places(solutions))
        return (jnp.concatenate(values), moved), (jnp.concatenate(exposures), solutions)

    def _of_one_set(self, leaves: list, number: ArrayLike, estimate: bool = True) -> Point:
        """Without its parameters, and without a penalty."""
        layout = self.layout.of_one_set
        evaluate = partial(self._evaluate, number=number, estimate=estimate)
        found, slopes, (exposure, solutions) = _along(
            evaluate, layout, leaves, np.eye(layout.count)
        )
        return Point(None, found[0], slopes[0].T, None, None, exposure, solutions, slopes[1])

    def _penalised(self, point: Point, params: Array, directions: np.ndarray) -> Point:
        """At these `params`, with the penalty and its slopes along the `directions`."""
        terms = to_working(np.zeros(0))
        slopes = to_working(np.zeros((len(directions), 0)))
        if (penalty := self.penalty) is not None:
            leaves = list(self.layout.parts(params))
            terms, slopes, _ = _along(
                lambda own: (penalty(own), None), self.layout, leaves, directions
            )
        return point._replace(params=params, penalty=terms, penalty_jacobian=slopes.T)

    def linearise(self, params: Array, estimate: bool = True) -> Point:
        """The function that a fit compiles."""
        point = self._of_one_set(list(self.layout.parts(params)), np.int32(0), estimate)
        return self._penalised(point, params, np.eye(len(params)))

    def for_a_loop(self, start: Array) -> tuple[Callable[[Array], Point], Callable[[Point], Point]]:
        """A function to points that hold no more than a loop must, and one that makes them whole.

        A solution has copies of the model's tables, which a batch would copy at every step.
        """
        if self.is_cut_short:
            return jax.jit(self._bare), lambda point: self.linearise(point.params)
        linearise = jax.jit(type(self).linearise)  # so that it is traced once
        places = varying_leaves(lambda *given: linearise(*given).solutions, self, start)[0]

        def lean(params: Array) -> Point:
            point = linearise(self, params)
            return point._replace(solutions=leaves_at(point.solutions, places))

        def whole(point: Point) -> Point:
            constant = linearise(self, start).solutions  # of which the compiler drops the rest
            return point._replace(solutions=with_leaves(constant, point.solutions))

        return lean, whole

    def _in_the_bases(self, leaves: list) -> tuple[Array, None]:
        assert self.shortcuts is not None and self.projections is not None
        values, problems = [], self.model(leaves, np.int32(0)).problems
        for problem, shortcut, projection in zip(problems, self.shortcuts, self.projections):
            assert shortcut is not None
            unit = 1 if problem.unit is None else problem.unit
            values.append(projection.triangle @ (unit * shortcut.coordinates(problem.system)))
        return jnp.concatenate(values), None

    def _bare(self, params: Array) -> Point:
        """With only what the search reads, and in the rows of any `projections`."""
        if self.projections is None:
            point = self.linearise(params, estimate=False)
            return point._replace(exposure=None, solutions=None, slopes=None)
        leaves = list(self.layout.parts(params))
        directions = np.eye(len(params))
        values, slopes, _ = _along(self._in_the_bases, self.layout, leaves, directions)
        point = Point(None, values, slopes.T, None, None, None, None, None)
        return self._penalised(point, params, directions)

    def workloads(self) -> list[Workload]:
        """Those of its problems."""
        return [problem.system.workload() for problem in self.model.shapes.problems]

    def compiler_options(self, is_batch: bool = False) -> CompilerOptions:
        """Those that suit its problems."""
        return compiler_options(platform_of(self), *self.workloads(), is_batch=is_batch)
