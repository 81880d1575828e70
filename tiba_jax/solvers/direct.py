"""The jitted core for a system that solves itself."""

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray
from ..methods.interface import DirectSystem, Series
from .status import Status, input_failures, judge


@jax.jit
def solve_directly(system: DirectSystem, tol: AnyArray | None) -> tuple[Array, Array, Series]:
    """The error estimate, the status and the series. Without `tol`, errors are not estimated."""
    errors, series = system.solve(tol is not None)
    frozen, errors = jax.lax.stop_gradient((system, errors))
    not_finite = (jnp.logical_not(frozen.is_finite()), Status.NON_FINITE)
    return *judge(errors, tol, not_finite, *input_failures(frozen.soundness())), series
