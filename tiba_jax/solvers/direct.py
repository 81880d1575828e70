"""The jitted core for a system that solves itself."""

import jax
import jax.numpy as jnp

from ..arrays import AnyArray
from ..methods.interface import DirectSystem
from .status import Found, Status, input_failures, judge


def solve_directly(system: DirectSystem, tol: AnyArray | None) -> Found:
    """Without `tol`, errors are not estimated."""
    errors, series = system.solve(tol is not None)
    frozen, errors = jax.lax.stop_gradient((system, errors))
    not_finite = (jnp.logical_not(frozen.is_finite()), Status.NON_FINITE)
    return *judge(errors, tol, not_finite, *input_failures(frozen.soundness())), series, None
