"""The jitted core of a linear solve. It sees arrays only, never the user's functions."""

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray
from ..methods.interface import LinearSystem, Solved
from .factorisation import factorise, solve_factored
from .status import Found, Status, input_failures, judge


@jax.jit
def assemble_system(system: LinearSystem) -> tuple[Array, Array]:
    """The matrix and the right-hand side."""
    return system.assemble()


def solve_system(system: LinearSystem, tol: AnyArray | None) -> Found:
    """Without `tol`, errors are not estimated."""
    matrix, rhs = system.assemble()
    dtype = jnp.result_type(matrix, rhs)
    matrix, rhs = matrix.astype(dtype), rhs.astype(dtype)
    factors = factorise(matrix)
    unknowns = solve_factored(matrix, factors, rhs)

    frozen, arrays = jax.lax.stop_gradient((system, (matrix, rhs, unknowns)))
    errors, finite = None, jnp.asarray(True)
    if tol is not None:
        solved = Solved(*arrays, factors.solve_rows(frozen.probes()))
        errors, finite = frozen.errors(solved), jnp.all(jnp.isfinite(solved.magnitude()))
    estimate, status = judge(
        errors, tol, (~finite, Status.NON_FINITE), *input_failures(frozen.soundness())
    )
    return estimate, status, system.series(unknowns), errors
