"""The errors and warnings that tell a user what is wrong with a concrete fit."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ....methods.status import Status, has_values
from ....numerics.arrays import Numeric, PyTree, epsilon, is_traced
from ....problems.lowering.normal import Equation
from ....solve.discrete import attempt
from ....solve.reporting import AccuracyWarning, SolveError, precision_advice, report
from ....solve.solution import Solution, check_inside
from ...models import lower_model
from ..fit import Fit, solutions_of
from ..fitter import Fitter
from ..model.measurements import Measurements, first_with_data
from ..model.parameters import is_unknown, named_parameters
from ..model.tracing_models import UserModel
from ..prediction import predict
from .diagnosis import Symptom
from .flags import CAVEATS, FitStatus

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


def warn_of_faults(fit: Fit, stacklevel: int = _CALLER) -> None:
    """If it is not `ok`, or its errors are not what they seem."""
    symptoms = fit._details.symptoms
    if np.asarray(fit.status).any():
        warnings.warn(fit.message + precision_advice(), AccuracyWarning, stacklevel=stacklevel)
    elif not is_traced(symptoms) and (np.asarray(symptoms) & Symptom.RESTS_ON_PENALTY.value).any():
        warnings.warn(CAVEATS[Symptom.RESTS_ON_PENALTY], AccuracyWarning, stacklevel=stacklevel)


def warn_of_imaginary_parts(
    fit: Fit, measured: list[Measurements], likes: list[jax.ShapeDtypeStruct]
) -> None:
    """If real data were compared with a prediction that is plainly not real."""
    for index, (one, like) in enumerate(zip(measured, likes)):
        if np.iscomplexobj(one.y) or np.dtype(like.dtype).kind != "c":
            continue
        values = np.asarray(predict(fit._details, solutions_of(fit)[0], index, one.places.x)[0])
        if np.any(abs(values.imag) > epsilon() ** 0.25 * np.ptp(np.nan_to_num(values.real))):
            warnings.warn(
                "`y` is real, so it was fitted by the real part of a complex model. Say which part "
                "was measured, as in observe=lambda y, x, p: y(x).real, or make `y` complex.",
                AccuracyWarning,
                stacklevel=_CALLER,
            )


def _unknown_advice(initial: PyTree) -> str:
    functions = [f"`{name}` = {own}" for name, own in named_parameters(initial) if is_unknown(own)]
    if not functions:
        return ""
    return (
        f"An Unknown gives NaN outside its interval: if the model reads {' or '.join(functions)} "
        "beyond that, widen it. "
    )


def _explain_unsolved(
    equation: Equation, solution: Solution, tol: Numeric, of_nan: str, which: str
) -> None:
    """`of_nan` is one more cause of values that are not finite, and `which` names any set."""
    result = attempt(equation, solution.method, tol)
    if equation.tables and has_values(np.asarray(result.solution.status)):
        raise ValueError(
            "The model fails only while its parameters are traced. A Table whose `values` depend "
            "on them cannot drop its blank rows: drop those, or fill them in, outside the model."
        )
    try:
        report(result, f"The model{which} cannot be solved at `initial`. ")
    except SolveError as error:
        if of_nan and error.status in (Status.NON_FINITE, Status.RHS_UNDEFINED):
            raise SolveError(f"{of_nan}{error}", error.status) from None
        raise


def _explain_values(
    one: Measurements, values: Numeric, is_observed: bool, fitter: Fitter, of_nan: str
) -> None:
    """`values` are the predictions at the start, for one data set."""
    data = one.readings()
    if is_observed:
        rule = "y is NaN outside its interval. At `initial`, `observe` must give finite values"
        data.refuse(data.present & ~np.isfinite(values), values, of_nan + rule)
    if fitter.noise.is_positive:
        rule = f'Under noise="{fitter.noise.name}", the prediction at `initial` must be positive'
        data.refuse(data.present & (data.y > 0) & (values <= 0), values, rule)
        data.refuse(data.present & (values < 0), values, rule)


def explain_failure(
    user: UserModel, measured: list[Measurements], fitter: Fitter, fit: Fit
) -> None:
    """If all has failed, repeat the first solve on concrete values, where its fault is raised."""
    if not np.all(np.asarray(fit.status) == FitStatus.FAILED):
        return
    if member := first_with_data(measured):
        measured = [one.take(*member) for one in measured]
        fit = jax.tree.map(lambda part: np.asarray(part)[member], fit)
    layout, (solutions, structure) = fitter.layout, solutions_of(fit)
    residuals = structure.flatten_up_to(fit.residuals)
    for index, (one, solution) in enumerate(zip(measured, solutions)):
        values = one.y - np.asarray(residuals[index])
        is_faulty = (one.present() & ~np.isfinite(values)).reshape(max(layout.sets, 1), -1)
        number = np.int32(is_faulty.any(axis=1).argmax())
        params = user.params(jnp.asarray(layout.of_set(fitter.starts[0], number)), number)
        equation = lower_model(user.model, params)[0][index]
        of_nan = _unknown_advice(params)
        is_observed, x = fit._details.derivatives[index] is None, one.places.x
        if not is_observed:
            ends = equation.edges[0], equation.edges[-1]
            check_inside(x if x.ndim == 1 else x[number], ends, "x")
        if not has_values(np.ravel(solution.status)[number]):
            which = f" of set {number}" * bool(layout.sets)
            _explain_unsolved(equation, solution, fitter.objective.tols[index], of_nan, which)
        _explain_values(one, values, is_observed, fitter, of_nan)
