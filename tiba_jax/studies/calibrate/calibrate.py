"""Fitting the parameters of a model to measurements."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax

from ...cpu.switch import is_tuned, platform_of
from ...methods.base import Method
from ...methods.choice import check_method
from ...numerics.arrays import NumbersLike, PyTree, is_traced, is_under_jit, namespace, to_working
from ...numerics.conversion import Labels, as_count
from ...solve.progress import Progress
from ...solve.reporting import as_tolerance
from ...tracing.traces import Traced
from ..labels import by_position_or_label
from .calibration import Calibration
from .descent.noise import Noise, as_noise
from .fit import Fit, solutions_of
from .fitter import Fitter
from .fitting import Fitting, trace_model, with_less_room
from .intervals.refits import Refits
from .many.runs import Runs
from .many.tasks import Task
from .model.bounds import as_bounds, just_inside
from .model.initial_values import read_initial, set_labels_in
from .model.joint import JointObjective
from .model.objective import Objective, Prepared
from .model.reading import Reader, count_sets, for_each, read_all
from .model.tracing_models import UserModel
from .population.fitting import check_population
from .refining import Refining
from .verdict.explaining import (
    explain_failure,
    explaining_custom_vjp,
    warn_of_faults,
    warn_of_imaginary_parts,
)


def _measurement_shapes(prepared: Prepared) -> list[jax.ShapeDtypeStruct]:
    """The shape and the type of what each experiment measures at one point."""
    return [
        jax.ShapeDtypeStruct(problem.signature.shape, problem.signature.dtype)
        if own is None
        else jax.ShapeDtypeStruct(own.value.shape[1:], own.value.dtype)
        for problem, own in zip(prepared.problems, prepared.observers)
    ]


def _derivatives(prepared: Prepared, derivative: PyTree) -> tuple[int | None, ...]:
    given = for_each(prepared.structure, derivative, "derivative", shareable=True)
    pairs = [(as_count(one, "derivative"), own) for one, own in zip(given, prepared.observers)]
    if any(count and observer for count, observer in pairs):
        raise ValueError("Give `derivative` or `observe`, not both. `observe` can call y(x, 1).")
    return tuple(None if observer else count for count, observer in pairs)


def _readers(
    user: UserModel,
    prepared: Prepared,
    noise: Noise,
    first_y: NumbersLike,
    set_labels: dict[str, Labels],
) -> list[Reader]:
    likes = _measurement_shapes(prepared)
    timetables = user.timetables(prepared.structure)
    sets = 0
    if user.initial.is_joint:
        sets = count_sets(user.initial.counts_of_sets(), timetables, first_y, len(likes[0].shape))
    return [
        Reader(noise, timetable, like, sets, set_labels)
        for timetable, like in zip(timetables, likes)
    ]


def calibrate(
    model: Callable[..., object],
    initial: PyTree,
    x: PyTree,
    y: PyTree,
    *,
    observe: PyTree = None,
    noise: str = "normal",
    sigma: PyTree = None,
    bounds: PyTree = None,
    penalty: Callable[..., PyTree] | None = None,
    method: Method | None = None,
    derivative: PyTree = 0,
    starts: PyTree = None,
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
            be found, and `Fixed` for what is held. Any `Each` makes one joint fit of several sets.
            A Series is a dict for a model that reads it by label.
        x: shape (n,), in any order, with repeats and NaN allowed. In a joint fit it may also be
            (sets, n), or a list with the points of each set.
        y: shape (n,), or (n, d) for a system, with NaN for gaps. A joint fit has its sets on an
            axis before those, or in a list. A further leading axis (B,) holds data sets that are
            fitted separately, in one batch.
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
            In a joint fit it gets the values of all the sets.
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
    max_steps = as_count(max_steps, "max_steps", least=1)
    may_search = not (is_under_jit() or is_traced((initial, x, y, sigma, bounds, starts)))

    def begin(initial: PyTree) -> tuple[UserModel, Traced]:
        user = UserModel(model, penalty, observe, x, read_initial(initial))
        return user, trace_model(user, method, {}, may_search)

    with Progress("calibrate", progress) as shown:
        user, traced = by_position_or_label(begin, initial, axes=1)
        methods = with_less_room(user, traced, limit) if may_search and method is None else {}
        traced = trace_model(user, method, methods, may_search) if methods else traced
        prepared = traced.shapes
        values = for_each(prepared.structure, y, "y", shareable=False)
        sigmas = for_each(prepared.structure, sigma, "sigma", shareable=True)
        readers = _readers(user, prepared, kind, values[0], set_labels_in(initial))
        layout = replace(user.initial.layout, sets=readers[0].sets)
        first = layout.flatten(user.initial.values)
        rows = [first[None]] + ([] if starts is None else [layout.flatten_starts(starts, first)])
        all_starts = namespace(rows).concatenate(rows)
        ends = as_bounds(layout, bounds, all_starts)
        measured = read_all(readers, values, sigmas)
        joint = partial(JointObjective, is_on_a_cpu=is_tuned(platform_of(measured)))
        objective = (joint if layout.sets else Objective)(
            layout=layout,
            derivatives=_derivatives(prepared, derivative),
            dtypes=tuple(one.dtype for one in measured),
            model=traced,
            penalty=user.traced_penalty(layout),
            points=[one.places.x for one in measured],
            tols=[problem.tolerance(limit) for problem in prepared.problems],
        )
        if layout.is_drawn.any():
            check_population(objective, kind, all_starts)
        fitter = Fitter(
            noise=kind,
            max_steps=max_steps,
            has_tol=tol is not None,
            objective=objective,
            tols=objective.tols,
            box=just_inside(*ends),
            starts=all_starts,
            held=user.initial.held(layout.sets),
        )
        fitting = Fitting(Runs(fitter, all_starts), Refining(user, method, methods), may_search)
        with explaining_custom_vjp():
            fit = fitting.first_fit(Task(measured), shown)

    linearisation = replace(fit._details.linearisation, solutions=solutions_of(fit)[0])
    calibration = Calibration(
        fitting=fitting,
        refits=Refits(fitting),
        bounds=ends,
        structure=prepared.structure,
        readers=readers,
        measured=measured,
        has_sigma=[own is not None for own in sigmas],
        observes=user.kept_observes(prepared.structure, linearisation),
    )
    if not is_traced(fit):
        explain_failure(user, measured, fitting.fitter, fit)
    fit = calibration.finished(fit)
    if not is_traced(fit):
        warn_of_imaginary_parts(fit, measured, _measurement_shapes(prepared))
    if not is_traced(fit.status):
        warn_of_faults(fit)
    return fit
