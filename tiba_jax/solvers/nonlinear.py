"""The jitted core of a nonlinear solve: the root, its implicit derivatives, and its status."""

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, from_real, matmul, to_real
from ..methods.interface import Equations, NonlinearSystem, Solved
from .factorisation import factorise
from .implicit import implicit_root, linearise, solve_dense
from .newton import find_root
from .status import NO_DIGITS, Found, Status, input_failures, judge


def _residual(equations: Equations, vector: Array, reached: AnyArray = None) -> Array:
    ranks = equations.ranks
    active = ranks < (ranks.size if reached is None else reached)
    return to_real(equations.residual(from_real(vector, equations.plain_start), active))


def _full_residual(system: NonlinearSystem, vector: Array) -> Array:
    return _residual(system.equations(), vector)


def _linearised(equations: Equations, root: Array) -> Solved:
    """The linear system that `root` solves, up to its residual."""
    jacobian, values = linearise(lambda vector: _residual(equations, vector), root)
    unknowns, values = (from_real(v, equations.plain_start).reshape(-1) for v in (root, values))
    size, factors, probes = len(unknowns), factorise(jacobian), equations.probes()
    if jnp.iscomplexobj(unknowns):
        # The real and imaginary part of y each respond to both parts of a defect.
        both = factors.solve_rows(jnp.kron(jnp.eye(2, dtype=probes.dtype), probes))
        green = jnp.hypot(both[:, :size], both[:, size:])
        matrix = jax.lax.complex(jacobian[:size, :size], jacobian[size:, :size])
    else:
        matrix, green = jacobian, factors.solve_rows(probes)
    return Solved(matrix, matmul(matrix, unknowns) - values, unknowns, green)


def solve_nonlinear(system: NonlinearSystem, tol: AnyArray | None) -> Found:
    """Without `tol`, errors are not estimated."""
    frozen = jax.lax.stop_gradient(system).equations()
    nodes, causal, start = frozen.ranks.size, frozen.is_causal(), to_real(frozen.plain_start)
    has_guess, guess = frozen.first_guess()
    guess = to_real(guess)
    progress = find_root(
        lambda vector, reached: _residual(frozen, vector, reached),
        guess,
        has_guess,
        start,
        nodes,
        causal,
    )
    # The iterations stay out of the derivatives, which come from the equations at the root.
    root = implicit_root(_full_residual, solve_dense, system, progress.unknowns)

    errors, spurious = None, jnp.asarray(False)
    if tol is not None:
        errors = frozen.errors(_linearised(frozen, progress.unknowns))
        # Discrete equations can have a root where the true one has none. It is far from resolved.
        spurious = ~(jnp.sum(errors.solution) + errors.kernel < NO_DIGITS) & (
            errors.rounding < NO_DIGITS
        )
    failed = (progress.reached < nodes) | spurious
    found = from_real(progress.unknowns, frozen.plain_start)
    runs_away = causal & frozen.runs_away(found, frozen.ranks < progress.reached)
    # A failure with `rhs` not finite from the very start points at the data.
    finite = jnp.all(jnp.isfinite(_residual(frozen, guess))) | (progress.reached == nodes)
    estimate, status = judge(
        errors,
        tol,
        (failed, Status.NOT_CONVERGED),
        ((progress.reached < nodes) & progress.met_nan, Status.RHS_UNDEFINED),
        (failed & runs_away, Status.BLOW_UP),
        (~finite, Status.NON_FINITE),
        *input_failures(system.soundness()),
    )
    return estimate, status, system.series(from_real(root, frozen.plain_start)), errors
