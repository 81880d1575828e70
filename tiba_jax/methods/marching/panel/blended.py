"""Solving with the Jacobian of a large system's panel, without forming it.

With p nodes and d components it is near I ⊗ A + W ⊗ B. GMRES is preconditioned by Brugnano's
blended iteration, which is exact both where B is negligible and where it dominates, and needs
one factorisation of size d.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

from ....cpu.threads import SMALL_MATRIX
from ....numerics.arrays import AnyArray, from_real, matmul, norm_or_one, real_dtype, to_real
from ....numerics.newton import LinearSolver
from .equations import Given, Panel

_KRYLOV_STEPS, _RESTARTS = 48, 3  # three times the nodes; stiff problems take about ten steps
_COLUMNS_AT_ONCE = 64  # of the matrix of size d, to bound the memory
_ALLOWED_MISS = 1e3  # on the accuracy, since GMRES judges itself by a recurrence that drifts


def pack(values: Array) -> Array:
    """Rows of d values as a flat real vector."""
    return jax.vmap(to_real)(values).reshape(-1)


def unpack(vector: Array, like: Array) -> Array:
    """The inverse of `pack`, for rows `like` these."""
    return jax.vmap(from_real)(vector.reshape(len(like), -1), like)


class _Factors(NamedTuple):
    at: AnyArray  # the unknowns
    lu: Any  # the factors or the inverse of A + γB, with γ the size of W's least eigenvalue
    inverse: AnyArray  # (p, p): of W/γ


def _factorised(matrix: Array) -> Any:
    """A small one is inverted: each triangular solve would wait for BLAS's threads."""
    return jnp.linalg.inv(matrix) if len(matrix) <= SMALL_MATRIX else lu_factor(matrix)


def _solved(factors: Any, rows: Array) -> Array:
    """The inverse of that matrix times each of the `rows`."""
    return lu_solve(factors, rows.T).T if isinstance(factors, tuple) else matmul(rows, factors.T)


def blended_solver(panel: Panel, given: Given, like: Array, accuracy: float) -> LinearSolver:
    """For unknowns `like` these. It gives NaN where it misses the relative `accuracy`."""
    count, width, dtype = len(like), len(to_real(like[0])), real_dtype()

    def factorise(apply: Callable, at: Array) -> tuple[_Factors, Array]:
        highest = unpack(at, like)

        def last_row(direction: Array) -> Array:
            return to_real(panel.lumped(highest, given, from_real(direction, like[:1])))

        along = jax.linearize(last_row, jnp.zeros(width, dtype))[1]
        at_once = min(width, _COLUMNS_AT_ONCE)
        matrix = jax.lax.map(along, jnp.eye(width, dtype=dtype), batch_size=at_once).T
        # A rough direction is a stiff one, along which the Jacobian is W/γ.
        rough = jnp.asarray(np.random.default_rng(0).normal(size=width), dtype)
        image = matmul(matrix, rough)
        unit = image / jnp.max(jnp.abs(image))
        directions = jnp.kron(jnp.eye(count, dtype=dtype), rough[None])
        columns = jax.vmap(apply)(directions).reshape(count, count, width)
        stiff = matmul(columns, unit).T / matmul(unit, image)
        return _Factors(at, _factorised(matrix), jnp.linalg.inv(stiff)), jnp.isnan(matrix)

    def iterate(operator: Callable[[Array], Array], rhs: Array) -> Array:
        unit = norm_or_one(rhs)
        options: dict = dict(tol=accuracy, restart=_KRYLOV_STEPS, maxiter=_RESTARTS)
        found = gmres(operator, rhs / unit, solve_method="incremental", **options)[0]
        left, whole = (jnp.linalg.norm(part) for part in (operator(found) - rhs / unit, rhs / unit))
        return jnp.where(left <= _ALLOWED_MISS * accuracy * whole, unit * found, jnp.nan)

    def solve(factors: _Factors, rhs: Array) -> Array:
        def residual(vector: Array, lead: Any = None) -> Array:
            return pack(panel.residual(unpack(vector, like), given, lead)[0])

        apply = jax.linearize(residual, factors.at)[1]
        lead = jax.linearize(lambda v: residual(factors.at, unpack(v, like)), 0 * factors.at)[1]

        def precondition(vector: Array) -> Array:
            rows = vector.reshape(count, width)
            if_stiff = matmul(factors.inverse, rows)
            blend = lead(_solved(factors.lu, rows - if_stiff).reshape(-1))
            return _solved(factors.lu, if_stiff + blend.reshape(count, width)).reshape(-1)

        return jax.lax.custom_linear_solve(
            lambda vector: precondition(apply(vector)), precondition(rhs), iterate, iterate
        )

    shaped = partial(jax.ShapeDtypeStruct, dtype=dtype)
    lu = jax.eval_shape(_factorised, shaped((width, width)))
    return LinearSolver(
        factorise, solve, _Factors(shaped((count * width,)), lu, shaped((count, count)))
    )
