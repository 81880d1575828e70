"""Fitting the parameters of a model to measurements."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ...cpu.threads import blas_threads_for
from ...methods.base import Method
from ...methods.choice import check_method, first_method, first_method_for_series
from ...numerics.arrays import (
    AnyArray,
    is_traced,
    is_under_jit,
    namespace,
    to_working,
)
from ...numerics.conversion import as_count
from ...problems.lowering.normal import Equation
from ...solve.progress import Progress
from ...solve.reporting import as_tolerance
from ...tracing.programs import run_compiled
from ...tracing.traces import Traced
from ..labels import by_position_or_label
from .data_sets import fit_in_blocks, fit_in_one_program
from .descent.noise import as_noise
from .fit import Fit
from .fitter import Fitter
from .model.objective import Objective, Prepared
from .model.observations import Experiment, as_experiments, for_each
from .model.parameters import Layout, as_box, flatten
from .model.tracing_models import UserModel
from .refitting import Refitting
from .verdict.ending import Fitted
from .verdict.explaining import (
    explain_failure,
    explaining_custom_vjp,
    warn_of_faults,
    warn_of_imaginary_parts,
)

_MOST_REFITS = 3


def _measured(prepared: Prepared) -> list[Any]:
    """The shape and the type of what each experiment measures at one point."""
    return [
        problem.signature
        if own is None
        else jax.ShapeDtypeStruct(own.value.shape[1:], own.value.dtype)
        for problem, own in zip(prepared.problems, prepared.observers)
    ]


def _derivatives(prepared: Prepared, derivative: Any) -> tuple[int | None, ...]:
    given = for_each(prepared.structure, derivative, "derivative", shareable=True)
    pairs = [(as_count(one, "derivative"), own) for one, own in zip(given, prepared.observers)]
    if any(count and observer for count, observer in pairs):
        raise ValueError("Give `derivative` or `observe`, not both. `observe` can call y(x, 1).")
    return tuple(None if observer else count for count, observer in pairs)


def _run(fitter: Fitter, data: list[Experiment], is_batch: bool, progress: Progress) -> Fitted:
    progress.doing(f"compiling for {fitter.objective.model.shapes.problems[0].method}")
    with explaining_custom_vjp():
        if is_traced((fitter, data)) or is_under_jit():
            program = fit_in_one_program if is_batch else Fitter.at_once
            return run_compiled(program, {}, fitter, data)
        with blas_threads_for(*fitter.objective.workloads()):
            if is_batch:
                return fit_in_blocks(fitter, data, progress)
            return fitter.step_by_step(data, progress)


def calibrate(
    model: Callable[[Any], Any],
    initial: Any,
    x: Any,
    y: Any,
    *,
    observe: Any = None,
    noise: str = "normal",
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
    """Fit the parameters of `model` to measurements, by maximum likelihood.

    Args:
        model: a function from a pytree of parameters to a problem. For several experiments it
            returns a list or dict of problems, and `x`, `y`, `observe`, `sigma` and `derivative`
            follow that structure; all but `y` may be shared.
        initial: the pytree of parameters to start from, with an `Unknown` for each function to
            be found. A Series is a dict for a model that reads it by label.
        x: shape (n,), in any order, with repeats and NaN allowed.
        y: shape (n,), or (n, d) for a system, with NaN for gaps. A further leading axis (B,)
            holds data sets that are fitted separately, in one batch.
        observe: observe(y, x, params) gives what was measured, with shape (n,) or (n, k), from the
            `Solution`, all the points and the parameters. None stands for y(x).
        noise: "normal", "lognormal", "poisson", "negative_binomial", or "correlated", which is
            normal with a correlation that falls exponentially in x.
        sigma: the standard deviation of the noise, a scalar or like `y`. The weights are 1/sigma.
            None estimates one level from the residuals. Under "lognormal" it is that of the
            logarithm, and counts take none.
        bounds: (lower, upper), each like `initial`. Entries may be infinite or None.
        penalty: a function from the parameters to extra residuals, whose squares join the cost.
            With an absolute `sigma`, or counts, it is a Gaussian prior. Otherwise its terms count
            as data with the noise of `y`, and a standard error that rests on them gives a warning.
        method: None chooses as `solve` does. If the data can tell that solve's error, it searches
            as `solve_adaptive` does, and fits again. A given `Marching` gets a tighter tolerance.
        derivative: which derivative of the solution was measured.
        starts: more starting points, like `initial` with a leading axis. The best fit is returned.
        absolute_sigma: False takes `sigma` as relative weights, and estimates the level.
        tol: as in `solve`, for the solve at the optimum. Without it, an error far below the noise
            is also enough. Either way the solve is tightened until the data cannot tell.
        max_steps: the most Levenberg–Marquardt steps from each start.
        progress: as in `solve`.

    A fit that is not `ok` gives an `AccuracyWarning`, except under `jit` or `vmap`. A fit can
    be differentiated in the data, the bounds, and whatever `model` and `penalty` close over.
    """
    if not callable(model) or not (penalty is None or callable(penalty)):
        raise TypeError("`model` and `penalty` must be functions of the parameters.")
    check_method(method)
    limit = None if tol is None else to_working(as_tolerance(tol))
    kind = as_noise(noise, sigma is not None and bool(absolute_sigma))
    max_steps, own = (
        as_count(max_steps, "max_steps", least=1),
        UserModel(model, penalty, observe, x),
    )

    def begin(initial: Any) -> tuple[Layout, AnyArray, Traced]:
        layout, first = flatten(initial)
        return layout, first, own.traced(layout, partial(choose, layout, {}))

    def choose(layout: Layout, found: dict[int, Method], index: int, equation: Equation) -> Method:
        terms = max((part.stop - part.start for part in layout.functions), default=0)
        if method or index in found or not terms:
            return method or found.get(index) or first_method(equation)
        return first_method_for_series(equation, terms, may_search)

    may_search = not (is_under_jit() or is_traced((initial, x, y, sigma, bounds, starts)))
    with Progress("calibrate", progress) as shown:
        layout, first, traced = by_position_or_label(begin, initial, axes=1)
        points = [first[None]] + ([] if starts is None else [layout.flatten_starts(starts, first)])
        all_starts, prepared = namespace(points).concatenate(points), traced.shapes
        box = as_box(layout, bounds, all_starts)
        data, batch = as_experiments(prepared.structure, _measured(prepared), x, y, sigma, kind)
        objective = Objective(
            derivatives=_derivatives(prepared, derivative),
            dtypes=tuple(np.dtype(one.y.dtype) for one in data),
            model=traced,
            points=[one.x for one in data],
            tols=[problem.tolerance(limit) for problem in prepared.problems],
        )
        fitter = Fitter(
            layout, kind, max_steps, tol is not None, objective, objective.tols, box, all_starts
        )
        fitted = _run(fitter, data, bool(batch), shown)
        refitting = Refitting(model, layout.unflatten(first), method, shown)
        for _ in range(0 if is_traced(fitted) else _MOST_REFITS):
            if not refitting.improves_on(fitter, fitted):
                break
            tols = [to_working(refitting.tols.get(*pair)) for pair in enumerate(objective.tols)]
            refined = replace(
                objective,
                model=own.traced(layout, partial(choose, layout, refitting.methods)),
                tols=tols,
            )
            fitted = _run(fitter := replace(fitter, objective=refined), data, bool(batch), shown)

    fit = fitted.fit
    fit = replace(fit, _details=replace(fit._details, observes=own.kept_observes(fit)))
    if not is_traced(fit):
        explain_failure(model, layout.unflatten(first), data, fitter, fit)
        warn_of_imaginary_parts(fit, data, _measured(prepared))
    if not is_traced(fit.status):
        warn_of_faults(fit)
    return fit
