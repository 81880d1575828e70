"""What was measured of a solution, if that is not y itself."""

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import (
    Numeric,
    PyTree,
    UserCallable,
    namespace,
    real_dtype,
    record,
    to_working,
)
from ..numerics.conversion import as_numbers
from ..problems.pytrees import as_function
from ..solve.solution import Solution, error_scale, with_probes_of
from ..tracing.exceptions import TRACER_ERRORS
from ..tracing.traces import Traced, trace
from .models import call_model

_LEAST_ERROR, _TOLERANCES = 1e-5, 10  # relative: an observable within either has lost nothing


def check_observe(observe: object) -> None:
    """Raise TypeError unless `observe` is None or takes the right arguments."""
    if observe is not None:
        as_function(observe, "observe", "y, x, params")


def call_observe(observe: UserCallable, solution: Solution, x: Numeric, params: PyTree) -> Array:
    """observe(solution, x, params) as one array of floats."""
    try:
        found = call_model(lambda own: observe(solution, x, own), params, "observe")
    except TRACER_ERRORS as error:
        raise TypeError(
            "`observe` applies NumPy, SciPy, `math` or a Python `if` to y or to a parameter. Write "
            "it with jax.numpy (jnp.where for `if`)."
        ) from error
    return jnp.asarray(to_working(as_numbers(found, "observe(...)")))


@record
class Observer:
    """A user's `observe`, traced for one problem, its points and its parameters."""

    traced: Traced  # of the probes' sizes, and the solution

    @property
    def value(self) -> jax.ShapeDtypeStruct:
        """The shape and the type of the observable."""
        return self.traced.shapes

    def __call__(self, solution: Solution) -> tuple[Array, Array]:
        """The observable, and its error for each unit of the solution's `error_estimate`."""
        zeros = [jnp.zeros((), real_dtype())] * (max(solution.order, 1) + 2)
        sizes = [
            error_scale(solution, index - 1) if self.traced.reads(index) else zero
            for index, zero in enumerate(zeros)
        ]
        traced, frozen = jax.lax.stop_gradient((self.traced, solution))
        errors = jax.jvp(lambda probes: traced(probes, frozen), (zeros,), (sizes,))[1]
        # The slope of a root or a logarithm at 0 says nothing.
        return self.traced(zeros, solution), jnp.where(jnp.isfinite(errors), jnp.abs(errors), 0)


def trace_observer(
    observe: UserCallable, solution: Solution, x: Numeric, params: PyTree
) -> Observer:
    """Trace `observe` as it is now, for solutions with the shapes of that one."""

    def observed(probes: list[Array], solution: Solution) -> Array:
        return call_observe(observe, with_probes_of(solution, lambda k: probes[k + 1]), x, params)

    return Observer(trace(observed, [to_working(0.0)] * (max(solution.order, 1) + 2), solution))


def loses_digits(error: Numeric, size: Numeric, tol: Numeric) -> Numeric:
    """Whether that error is too much in an observable of that size."""
    return error > namespace(tol).maximum(_TOLERANCES * tol, _LEAST_ERROR) * size
