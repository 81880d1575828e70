"""The jitted core of a nonlinear solve: the root, its implicit derivatives, and its status."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, matmul
from ..methods.interface import Series, Solved
from ..methods.mapped.nonlinear import Equations, NonlinearSystem
from .factorisation import factorise, solve_factored
from .newton import find_root, linearise
from .status import NO_DIGITS, Status, judge


def _to_real(values: Array) -> Array:
    """A flat real vector, since `rhs` need not be holomorphic."""
    flat = values.reshape(-1)
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def _from_real(vector: Array, like: Array) -> Array:
    if jnp.iscomplexobj(like):
        vector = jax.lax.complex(vector[: like.size], vector[like.size :])
    return vector.reshape(like.shape)


def _residual(equations: Equations, vector: Array, reached: AnyArray = None) -> Array:
    ranks = equations.ranks
    active = ranks < (ranks.size if reached is None else reached)
    return _to_real(equations.residual(_from_real(vector, equations.plain_start), active))


def _solve_tangent(apply: Callable[[Array], Array], rhs: Array) -> Array:
    matrix = jax.jacfwd(apply)(jnp.zeros_like(rhs))
    return solve_factored(matrix, factorise(matrix), rhs)


def _linearised(equations: Equations, root: Array) -> Solved:
    """The linear system that `root` solves, up to its residual."""
    jacobian, values = linearise(lambda vector: _residual(equations, vector), root)
    unknowns, values = (_from_real(v, equations.plain_start).reshape(-1) for v in (root, values))
    size, factors, probes = len(unknowns), factorise(jacobian), equations.space.probes()
    if jnp.iscomplexobj(unknowns):
        # The real and imaginary part of y each respond to both parts of a defect.
        both = factors.solve_rows(jnp.kron(jnp.eye(2, dtype=probes.dtype), probes))
        green = jnp.hypot(both[:, :size], both[:, size:])
        matrix = jax.lax.complex(jacobian[:size, :size], jacobian[size:, :size])
    else:
        matrix, green = jacobian, factors.solve_rows(probes)
    return Solved(matrix, matmul(matrix, unknowns) - values, unknowns, green)


@jax.jit
def solve_nonlinear(system: NonlinearSystem, tol: AnyArray | None) -> tuple[Array, Array, Series]:
    """The error estimate, the status and the series. Without `tol`, errors are not estimated."""
    equations, frozen = Equations(system), Equations(jax.lax.stop_gradient(system))
    nodes, causal, start = frozen.ranks.size, frozen.is_causal(), _to_real(frozen.plain_start)
    guess = jnp.where(system.has_guess, _to_real(frozen.system.guess), start)
    progress = find_root(
        lambda vector, reached: _residual(frozen, vector, reached),
        guess,
        system.has_guess,
        start,
        nodes,
        causal,
    )
    # The iterations stay out of the derivatives, which come from the equations at the root.
    root = jax.lax.custom_root(
        lambda vector: _residual(equations, vector),
        progress.unknowns,
        lambda _, found: found,
        _solve_tangent,
    )

    errors, spurious = None, jnp.asarray(False)
    if tol is not None:
        errors = frozen.errors(_linearised(frozen, progress.unknowns))
        # Discrete equations can have a root where the true one has none. It is far from resolved.
        spurious = ~(errors.solution + errors.kernel < NO_DIGITS) & (errors.rounding < NO_DIGITS)
    failure = jnp.where(causal, Status.BLOW_UP.value, Status.NOT_CONVERGED.value)
    # A failure with `rhs` not finite from the very start points at the data.
    finite = jnp.all(jnp.isfinite(_residual(frozen, guess))) | (progress.reached == nodes)
    estimate, status = judge(
        errors,
        tol,
        ((progress.reached < nodes) | spurious, failure),
        (~finite, Status.NON_FINITE),
        (~frozen.space.is_valid(), Status.INVALID),
    )
    return estimate, status, system.space.series(_from_real(root, frozen.plain_start))
