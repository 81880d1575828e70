"""Fitting the parameters of a model to measurements."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import AnyArray, is_traced, namespace, real_dtype, to_working
from ..methods.settings import Method
from ..problems.equations import Problem
from ..problems.parts import as_count
from ..solvers.solution import Solution, check_inside
from ..solvers.solve import attempt, check_method, check_problem, report
from ..solvers.status import AccuracyWarning, as_tolerance, has_values, precision_advice
from .cache import compiled_for
from .diagnosis import has_rival, is_poor, uncertainty
from .fit import Fit, FitStatus
from .least_squares import minimise
from .observations import Experiment, as_experiments
from .parameters import Layout, as_box, flatten
from .refinement import larger_methods, may_improve, unknowns_per_node

_FITS_AT_ONCE = 32


def _problems(model: Callable[[Any], Any], params: Any) -> tuple[list[Problem], Any]:
    problems, structure = jax.tree.flatten(model(params), is_leaf=lambda p: isinstance(p, Problem))
    for problem in problems or [None]:
        check_problem(problem, "The result of `model`, or each entry in it,")
    return problems, structure


@dataclasses.dataclass(eq=False)
class _Fitter:
    """The compiled fit of one model with one method."""

    model: Callable[[Any], Any]
    penalty: Callable[[Any], Any] | None
    layout: Layout
    method: Method | None
    absolute: bool
    max_steps: int

    def __post_init__(self) -> None:
        self.solve, self.run = jax.jit(self._solve), jax.jit(self._run, static_argnames="batched")
        size = sum(int(np.prod(shape)) for shape in self.layout.shapes)
        solutions = jax.eval_shape(self.solve, np.ones(size, real_dtype()), to_working(1.0))
        self.values = [jax.eval_shape(lambda y: y(y.interval[0]), like) for like in solutions]

    def _solve(self, params: Array, tol: Array | None) -> list[Solution]:
        problems, self.structure = _problems(self.model, self.layout.unflatten(params))
        return [attempt(problem, self.method, tol).solution for problem in problems]

    def _penalty_terms(self, params: Array) -> list[Array]:
        if self.penalty is None:
            return []
        terms = jax.tree.leaves(self.penalty(self.layout.unflatten(params)))
        return [jnp.ravel(term).astype(params.dtype) for term in terms]

    def _fit(self, data: list[Experiment], starts: Array, box: Any, tol: Array) -> Fit:
        def weighted(solutions: list[Solution]) -> list[Array]:
            return [e.series(e.weight * e.misfit(y)) for e, y in zip(data, solutions)]

        def residuals(params: Array) -> Array:
            parts = [series.reshape(-1) for series in weighted(self.solve(params, None))]
            return jnp.concatenate(parts + self._penalty_terms(params))

        data_norm = jnp.sqrt(sum(jnp.sum(jnp.abs(e.weight * e.y) ** 2) for e in data))
        minima = jax.lax.map(
            lambda start: minimise(residuals, start, box, data_norm, self.max_steps),
            starts,
            batch_size=min(len(starts), _FITS_AT_ONCE) if len(starts) > 1 else None,
        )
        costs = jnp.sum(minima.residuals**2, axis=1)
        choice = jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))
        best = jax.tree.map(lambda part: part[choice], minima)

        solutions = self.solve(best.params, tol)
        rows, measured = sum(e.measured().size for e in data), sum(e.measured().sum() for e in data)
        found = uncertainty(best, starts[choice], rows, measured, data_norm, self.absolute)
        penalised = self.penalty is not None
        poor = is_poor(
            data, weighted(solutions), found.freedom, data_norm, self.absolute, penalised
        )
        faults = {
            FitStatus.AT_BOUND: jnp.any((best.params <= box[0]) | (best.params >= box[1])),
            FitStatus.NOT_IDENTIFIABLE: ~found.identifiable
            | has_rival(minima, best, found, data_norm),
            FitStatus.POOR_FIT: poor,
            FitStatus.NOT_CONVERGED: ~best.converged,
            FitStatus.UNRESOLVED: ~jnp.stack([solution.ok for solution in solutions]).all(),
        }
        failed = ~jnp.isfinite(costs[choice]) | (measured == 0)
        status = sum(jnp.int32(flag.value) * holds for flag, holds in faults.items())
        blank = jnp.where(failed, jnp.nan, 1)
        misfits = [jnp.where(e.weight > 0, e.misfit(y), jnp.nan) for e, y in zip(data, solutions)]
        return Fit(
            params=self.layout.unflatten(best.params * blank),
            stderr=self.layout.unflatten(found.stderr * blank),
            covariance=found.covariance * blank,
            residuals=self.structure.unflatten(misfits),
            solution=self.structure.unflatten(solutions),
            cost=costs[choice],
            steps=best.steps,
            status=jnp.where(failed, FitStatus.FAILED.value, status),
        )

    def _run(
        self, data: list[Experiment], starts: Array, box: Any, tol: Array, batched: bool
    ) -> Fit:
        def fit(measurements: list[tuple[Array, Array]]) -> Fit:
            one = [dataclasses.replace(e, y=y, weight=w) for e, (y, w) in zip(data, measurements)]
            return self._fit(one, starts, box, tol)

        measurements = [(e.y, e.weight) for e in data]
        with jax.default_matmul_precision("highest"):
            if not batched:
                return fit(measurements)
            # Blocks of equal size, since a remainder would be compiled a second time.
            count = len(data[0].y)
            blocks = -(-count * len(starts) // _FITS_AT_ONCE)
            block = -(-count // blocks)
            index = np.minimum(np.arange(-(-count // block) * block), count - 1)
            fits = jax.lax.map(
                fit, jax.tree.map(lambda v: v[index], measurements), batch_size=block
            )
            return jax.tree.map(lambda part: part[:count], fits)


def calibrate(
    model: Callable[[Any], Any],
    initial: Any,
    x: Any,
    y: Any,
    *,
    sigma: Any = None,
    bounds: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    method: Method | None = None,
    derivative: Any = 0,
    starts: Any = None,
    absolute_sigma: bool = True,
    tol: float | None = None,
    max_steps: int = 256,
) -> Fit:
    """Fit the parameters of `model` to measurements, by least squares.

    Args:
        model: a function from a pytree of parameters to a problem. For several experiments it
            returns a list or dict of problems, and `x`, `y`, `sigma` and `derivative` follow
            that structure; all but `y` may be shared.
        initial: the pytree of parameters to start from.
        x: shape (n,), in any order, with repeats and NaN allowed.
        y: shape (n,), or (n, d) for a system, with NaN for gaps. A further leading axis (B,)
            holds data sets that are fitted separately, in one batch.
        sigma: the standard deviation of the noise, a scalar or like `y`. The weights are 1/sigma.
            None estimates one level from the residuals.
        bounds: (lower, upper), each like `initial`. Entries may be infinite or None.
        penalty: a function from the parameters to extra residuals, whose squares join the cost.
        method: None uses `Mapped()`, and fits again at larger sizes if that is unresolved.
        derivative: which derivative of the solution was measured.
        starts: more starting points, like `initial` with a leading axis. The best fit is returned.
        absolute_sigma: False takes `sigma` as relative weights, and estimates the level.
        tol: as in `solve`, for the solve at the optimum.
        max_steps: no new round of Levenberg–Marquardt steps starts after this many.

    A fit that is not `ok` gives an `AccuracyWarning`, except under `jit` or `vmap`.
    """
    if not callable(model) or not (penalty is None or callable(penalty)):
        raise TypeError("`model` and `penalty` must be functions of the parameters.")
    check_method(method)
    layout, first = flatten(initial)
    points = [first[None]] + ([] if starts is None else [layout.flatten_starts(starts)])
    all_starts = namespace(points).concatenate(points)
    box, limit = as_box(layout, bounds, all_starts), to_working(as_tolerance(tol))
    options = (sigma is not None and absolute_sigma, as_count(max_steps, "max_steps", least=1))

    with compiled_for(model, penalty) as store:

        def fitter(method: Method | None) -> _Fitter:
            key = (layout, method, options, real_dtype())
            if key not in store:
                store[key] = _Fitter(model, penalty, layout, method, *options)
            return store[key]

        base = fitter(method)
        data, batch = as_experiments(base.structure, base.values, x, y, sigma, derivative)
        fit = base.run(data, all_starts, box, limit, batched=bool(batch))
        if is_traced(fit):
            return fit
        solutions = base.structure.flatten_up_to(fit.solution)
        for larger in () if method else larger_methods(max(map(unknowns_per_node, solutions))):
            if not any(may_improve(np.asarray(y.status), larger).any() for y in solutions):
                break
            fit = fitter(larger).run(data, all_starts, box, limit, batched=bool(batch))
            solutions = base.structure.flatten_up_to(fit.solution)
        if np.all(np.asarray(fit.status) == FitStatus.FAILED):
            _explain_failure(model, layout.unflatten(first), data, solutions, limit)

    if np.any(np.asarray(fit.status)):
        warnings.warn(fit.message + precision_advice(), AccuracyWarning, stacklevel=2)
    return fit


def _explain_failure(
    model: Callable[[Any], Any],
    initial: Any,
    data: list[Experiment],
    solutions: list[Solution],
    tol: AnyArray,
) -> None:
    """Repeat the first solve on concrete values, where its fault raises an error."""
    problems, _ = _problems(model, jax.tree.map(jnp.asarray, initial))
    for problem, experiment, solution in zip(problems, data, solutions):
        check_inside(experiment.x, problem.interval, "x")
        if not np.any(has_values(solution.status)):
            preface = "The model cannot be solved at `initial`. "
            report(attempt(problem, solution.method, tol), tol, preface)
