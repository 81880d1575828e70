"""Fitting the parameters of a model to measurements."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.compiler import compiler_options
from ...methods.base import Method
from ...methods.choice import check_method, first_method
from ...methods.status import has_values
from ...numerics.arrays import AnyArray, concrete, is_traced, namespace, real_dtype, to_working
from ...numerics.conversion import as_count
from ...problems.normal import Equation
from ...solve.discrete import attempt, discretise
from ...solve.progress import Progress
from ...solve.reporting import AccuracyWarning, as_tolerance, precision_advice, report
from ...solve.solution import Solution, check_inside
from ...tracing.programs import run_compiled
from ...tracing.traces import Traced, trace
from ..labels import by_position_or_label
from ..models import call_model, lower_model
from .fit import Fit, FitStatus
from .fitter import Fitter, Objective, Prepared
from .observations import Experiment, as_experiments
from .parameters import Layout, as_box, flatten
from .refitting import Refitting

_MOST_REFITS = 3


def _prepare(
    model: Callable[[Any], Any],
    penalty: Callable[[Any], Any] | None,
    layout: Layout,
    choose: Callable[[int, Equation], Method | None],
) -> tuple[Traced, Prepared]:
    """Trace the model as it is now. The second result has shapes in place of arrays."""

    def prepare(vector: Array) -> Prepared:
        params = layout.unflatten(vector)
        equations, structure = lower_model(model, params)
        terms = None
        if penalty is not None:
            leaves = jax.tree.leaves(call_model(penalty, params, "penalty"))
            terms = [jnp.ravel(term).astype(vector.dtype) for term in leaves]
        problems = [discretise(one, choose(index, one)) for index, one in enumerate(equations)]
        return Prepared(structure, problems, terms)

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
    progress: bool | None = None,
) -> Fit:
    """Fit the parameters of `model` to measurements, by least squares.

    Args:
        model: a function from a pytree of parameters to a problem. For several experiments it
            returns a list or dict of problems, and `x`, `y`, `sigma` and `derivative` follow
            that structure; all but `y` may be shared.
        initial: the pytree of parameters to start from. A Series is a dict for a model that reads
            it by label.
        x: shape (n,), in any order, with repeats and NaN allowed.
        y: shape (n,), or (n, d) for a system, with NaN for gaps. A further leading axis (B,)
            holds data sets that are fitted separately, in one batch.
        sigma: the standard deviation of the noise, a scalar or like `y`. The weights are 1/sigma.
            None estimates one level from the residuals.
        bounds: (lower, upper), each like `initial`. Entries may be infinite or None.
        penalty: a function from the parameters to extra residuals, whose squares join the cost.
        method: None chooses as `solve` does. If that leaves the fit unresolved, it searches as
            `solve_adaptive` does, and fits again.
        derivative: which derivative of the solution was measured.
        starts: more starting points, like `initial` with a leading axis. The best fit is returned.
        absolute_sigma: False takes `sigma` as relative weights, and estimates the level.
        tol: as in `solve`, for the solve at the optimum. Without it, an error far below the noise
            is also enough.
        max_steps: the most Levenberg–Marquardt steps from each start.
        progress: as in `solve`.

    A fit that is not `ok` gives an `AccuracyWarning`, except under `jit` or `vmap`. A fit can
    be differentiated in the data, the bounds, and whatever `model` and `penalty` close over.
    """
    if not callable(model) or not (penalty is None or callable(penalty)):
        raise TypeError("`model` and `penalty` must be functions of the parameters.")
    check_method(method)
    limit = None if tol is None else to_working(as_tolerance(tol))
    options = (sigma is not None and absolute_sigma, as_count(max_steps, "max_steps", least=1))

    def choose(index: int, equation: Equation) -> Method | None:
        return method or better.get(index) or first_method(equation)

    def run(traced: Traced, prepared: Prepared) -> tuple[Fit, list[Solution]]:
        shown.doing(f"compiling and fitting by {prepared.problems[0].method}")
        compiler = compiler_options(*(problem.system.workload() for problem in prepared.problems))
        objective = Objective(traced, data, box, limit)
        fitter = Fitter(layout, *options, bool(batch))
        fit = run_compiled(Fitter.run, compiler, fitter, objective, all_starts)
        concrete(fit.status)  # which waits for it
        return fit, prepared.structure.flatten_up_to(fit.solution)

    def begin(initial: Any) -> tuple[Layout, AnyArray, Traced, Prepared]:
        layout, first = flatten(initial)
        return layout, first, *_prepare(model, penalty, layout, choose)

    better: dict[int, Method] = {}
    with Progress("calibrate", progress) as shown:
        layout, first, traced, prepared = by_position_or_label(begin, initial, axes=1)
        points = [first[None]] + ([] if starts is None else [layout.flatten_starts(starts)])
        all_starts = namespace(points).concatenate(points)
        box = as_box(layout, bounds, all_starts)
        values = [problem.signature for problem in prepared.problems]
        data, batch = as_experiments(prepared.structure, values, x, y, sigma, derivative)
        fit, solutions = run(traced, prepared)
        if is_traced(fit.status):
            return fit
        refitting = Refitting(model, layout.unflatten(first), data, limit, options[0], shown)
        for _ in range(0 if method or is_traced(fit) else _MOST_REFITS):
            found = refitting.better_methods(fit.params, solutions)
            if found.items() <= better.items():
                break
            better |= found
            fit, solutions = run(*_prepare(model, penalty, layout, choose))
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
    equations, _ = lower_model(model, jax.tree.map(jnp.asarray, initial))
    for equation, experiment, solution in zip(equations, data, solutions):
        check_inside(experiment.x, (equation.edges[0], equation.edges[-1]), "x")
        if not np.any(has_values(solution.status)):
            preface = "The model cannot be solved at `initial`. "
            report(attempt(equation, solution.method, tol), preface)
