"""Fitting the parameters of a model to measurements."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import AnyArray, is_traced, namespace, real_dtype, to_working
from ..methods import Method, check_method
from ..problems.equations import Problem, lower
from ..problems.jaxprs import Traced, trace
from ..problems.normal import Equation
from ..problems.parts import as_count
from ..solvers.refinement import finer_methods, may_improve
from ..solvers.solution import Solution, check_inside
from ..solvers.solve import attempt, discretise, report
from ..solvers.status import AccuracyWarning, as_tolerance, has_values, precision_advice
from .fit import Fit, FitStatus
from .fitter import Objective, Prepared, fitter
from .models import call_model
from .observations import Experiment, as_experiments
from .parameters import Layout, as_box, flatten


def _equations(model: Callable[[Any], Any], params: Any) -> tuple[list[Equation], Any]:
    result = call_model(model, params)
    problems, structure = jax.tree.flatten(result, is_leaf=lambda p: isinstance(p, Problem))
    name = "The result of `model`, or each entry in it,"
    return [lower(problem, name) for problem in problems or [None]], structure


def _prepare(
    model: Callable[[Any], Any],
    penalty: Callable[[Any], Any] | None,
    layout: Layout,
    method: Method | None,
) -> tuple[Traced, Prepared]:
    """Trace the model as it is now. The second result has shapes in place of arrays."""

    def prepare(vector: Array) -> Prepared:
        params = layout.unflatten(vector)
        equations, structure = _equations(model, params)
        terms = None
        if penalty is not None:
            leaves = jax.tree.leaves(call_model(penalty, params, "penalty"))
            terms = [jnp.ravel(term).astype(vector.dtype) for term in leaves]
        return Prepared(structure, [discretise(one, method) for one in equations], terms)

    size = sum(int(np.prod(shape)) for shape in layout.shapes)
    traced = trace(prepare, np.ones(size, real_dtype()))
    return traced, traced.shapes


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
        method: None chooses as `solve` does, and fits again on finer grids if unresolved.
        derivative: which derivative of the solution was measured.
        starts: more starting points, like `initial` with a leading axis. The best fit is returned.
        absolute_sigma: False takes `sigma` as relative weights, and estimates the level.
        tol: as in `solve`, for the solve at the optimum.
        max_steps: no new round of Levenberg–Marquardt steps starts after this many.

    A fit that is not `ok` gives an `AccuracyWarning`, except under `jit` or `vmap`. A fit can
    be differentiated in the data, the bounds, and whatever `model` and `penalty` close over.
    """
    if not callable(model) or not (penalty is None or callable(penalty)):
        raise TypeError("`model` and `penalty` must be functions of the parameters.")
    check_method(method)
    layout, first = flatten(initial)
    points = [first[None]] + ([] if starts is None else [layout.flatten_starts(starts)])
    all_starts = namespace(points).concatenate(points)
    box, limit = (
        as_box(layout, bounds, all_starts),
        None if tol is None else to_working(as_tolerance(tol)),
    )
    options = (sigma is not None and absolute_sigma, as_count(max_steps, "max_steps", least=1))

    traced, prepared = _prepare(model, penalty, layout, method)
    values = fitter(traced.form, layout, *options).values(traced, first)
    data, batch = as_experiments(prepared.structure, values, x, y, sigma, derivative)

    def run(traced: Traced) -> tuple[Fit, list[Solution]]:
        compiled = fitter(traced.form, layout, *options)
        fit = compiled.run(Objective(traced, data, box, limit), all_starts, batched=bool(batch))
        return fit, prepared.structure.flatten_up_to(fit.solution)

    fit, solutions = run(traced)
    if is_traced(fit.status):
        return fit
    for larger in () if method else finer_methods(prepared.problems):
        if not any(may_improve(np.asarray(y.status), larger).any() for y in solutions):
            break
        fit, solutions = run(_prepare(model, penalty, layout, larger)[0])
    if np.all(np.asarray(fit.status) == FitStatus.FAILED) and not is_traced(fit):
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
    equations, _ = _equations(model, jax.tree.map(jnp.asarray, initial))
    for equation, experiment, solution in zip(equations, data, solutions):
        check_inside(experiment.x, (equation.edges[0], equation.edges[-1]), "x")
        if not np.any(has_values(solution.status)):
            preface = "The model cannot be solved at `initial`. "
            report(attempt(equation, solution.method, tol), preface)
