"""The errors and warnings that tell a user what is wrong with a concrete fit."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....methods.status import Status, has_values
from ....numerics.arrays import epsilon, is_traced
from ....problems.lowering.normal import Equation
from ....solve.discrete import attempt
from ....solve.reporting import AccuracyWarning, SolveError, precision_advice, report
from ....solve.solution import Solution, check_inside
from ...models import lower_model
from ..descent.noise import refuse_rows
from ..fit import CAVEATS, Fit, FitStatus, is_solution, named_parameters
from ..fitter import Fitter
from ..model.observations import Experiment
from ..model.parameters import is_unknown
from ..prediction import predict
from .diagnosis import Symptom

_CALLER = 3  # the `stacklevel` of whoever called `calibrate`


@contextlib.contextmanager
def explaining_custom_vjp() -> Iterator[None]:
    """JAX's own complaint names neither the fit nor a remedy."""
    try:
        yield
    except (TypeError, NotImplementedError) as error:
        if "custom_vjp" not in str(error) and "custom_lin" not in str(error):
            raise
        raise TypeError(
            "`model`, `observe` or `penalty` calls a function with a `jax.custom_vjp`, which has "
            "no forward mode, and `calibrate` needs that. Give it a `jax.custom_jvp` instead, or "
            "minimise your own loss with `jax.grad`."
        ) from error


def warn_of_faults(fit: Fit) -> None:
    """If it is not `ok`, or its errors are not what they seem."""
    symptoms = fit._details.symptoms
    if np.any(np.asarray(fit.status)):
        warnings.warn(fit.message + precision_advice(), AccuracyWarning, stacklevel=_CALLER)
    elif not is_traced(symptoms) and np.any(np.asarray(symptoms) & Symptom.RESTS_ON_PENALTY):
        warnings.warn(CAVEATS[Symptom.RESTS_ON_PENALTY], AccuracyWarning, stacklevel=_CALLER)


def warn_of_imaginary_parts(fit: Fit, data: list[Experiment], measured: list[Any]) -> None:
    """If real data were compared with a prediction that is plainly not real."""
    solutions = jax.tree.leaves(fit.solution, is_leaf=is_solution)
    for index, (one, like) in enumerate(zip(data, measured)):
        if np.iscomplexobj(one.y) or np.dtype(like.dtype).kind != "c":
            continue
        values = np.asarray(predict(fit._details, solutions, fit.covariance, index, one.x)[0])
        if np.any(abs(values.imag) > epsilon() ** 0.25 * np.ptp(np.nan_to_num(values.real))):
            warnings.warn(
                "`y` is real, so it was fitted by the real part of a complex model. Say which part "
                "was measured, as in observe=lambda y, x, p: y(x).real, or make `y` complex.",
                AccuracyWarning,
                stacklevel=_CALLER,
            )


def _unknown_advice(initial: Any) -> str:
    functions = [f"`{name}` = {own}" for name, own in named_parameters(initial) if is_unknown(own)]
    if not functions:
        return ""
    return (
        f"An Unknown gives NaN outside its interval: if the model reads {' or '.join(functions)} "
        "beyond that, widen it. "
    )


def _explain_unsolved(equation: Equation, solution: Solution, tol: Any, of_nan: str) -> None:
    """`of_nan` is one more cause of values that are not finite."""
    result = attempt(equation, solution.method, tol)
    if equation.tables and has_values(np.asarray(result.solution.status)):
        raise ValueError(
            "The model fails only while its parameters are traced. A Table whose `values` depend "
            "on them cannot drop its blank rows: drop those, or fill them in, outside the model."
        )
    try:
        report(result, "The model cannot be solved at `initial`. ")
    except SolveError as error:
        if of_nan and error.status in (Status.NON_FINITE, Status.RHS_UNDEFINED):
            raise SolveError(f"{of_nan}{error}", error.status) from None
        raise


def explain_failure(
    model: Callable[[Any], Any], initial: Any, data: list[Experiment], fitter: Fitter, fit: Fit
) -> None:
    """If all has failed, repeat the first solve on concrete values, where its fault is raised."""
    if not np.all(np.asarray(fit.status) == FitStatus.FAILED):
        return
    equations, structure = lower_model(model, jax.tree.map(jnp.asarray, initial))
    of_nan = _unknown_advice(initial)
    solutions, residuals = map(structure.flatten_up_to, (fit.solution, fit.residuals))
    for index, (equation, one, solution) in enumerate(zip(equations, data, solutions)):
        is_observed = fit._details.observes[index] is not None
        if not is_observed:
            check_inside(one.x, (equation.edges[0], equation.edges[-1]), "x")
        if not np.any(has_values(solution.status)):
            _explain_unsolved(equation, solution, fitter.objective.tols[index], of_nan)
        values, axis = one.y - np.asarray(residuals[index]), np.ndim(fit.status)
        if is_observed:
            rule = "y is NaN outside its interval. At `initial`, `observe` must give finite values"
            refuse_rows((one.weight > 0) & ~np.isfinite(values), values, axis, of_nan + rule)
        if fitter.noise.is_positive:
            rule = (
                f'Under noise="{fitter.noise.name}", the prediction at `initial` must be positive'
            )
            refuse_rows((one.y > 0) & (values <= 0), values, axis, rule)
            refuse_rows((one.weight > 0) & (values < 0), values, axis, rule)
