"""Solving with the Jacobian of a large system's panel, without forming it.

With p nodes and d components it is near I ⊗ A + W ⊗ B. GMRES is preconditioned by Brugnano's
blended iteration, which is exact both where B is negligible and where it dominates, and needs
one factorisation of size d.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

from ..arrays import from_real, matmul, to_real
from .newton import Linearised

if TYPE_CHECKING:
    from .panel import PanelEquations

_KRYLOV_STEPS = 48


def _preconditioner(
    equations: "PanelEquations", at: Array, apply: Callable
) -> tuple[Callable, Array]:
    position = equations.panel.front.nodes.position
    count, width = len(position), len(at) // len(position)
    # On this exponential, the last row gives A + γB, with γ the size of W's least eigenvalue.
    rising = jnp.exp(1.5 * count * (position - 1))

    def last_row(direction: Array) -> Array:
        top, change = equations.unpack(at), from_real(direction, equations.like[:1])
        return to_real(equations.panel.last_row(top, equations.given, rising, change))

    along = jax.linearize(last_row, jnp.zeros(width, at.dtype))[1]
    matrix = jax.lax.map(along, jnp.eye(width, dtype=at.dtype), batch_size=min(width, 64)).T
    factors = lu_factor(matrix)

    # A rough direction is a stiff one, along which the Jacobian is W/γ.
    rough = jnp.asarray(np.random.default_rng(0).normal(size=width), at.dtype)
    image = matmul(matrix, rough)
    image /= jnp.max(jnp.abs(image))
    columns = jax.vmap(lambda unit: apply(jnp.outer(unit, rough).reshape(-1)))(
        jnp.eye(count, dtype=at.dtype)
    )
    stiff = matmul(columns.reshape(count, count, width), image).T / matmul(
        image, matmul(matrix, rough)
    )
    inverse = jnp.linalg.inv(stiff)
    lead = jax.linearize(lambda change: equations(at, lead=equations.unpack(change)), 0 * at)[1]

    def divide(rows: Array) -> Array:
        return lu_solve(factors, rows.T).T

    def precondition(vector: Array) -> Array:
        rows = vector.reshape(count, width)
        if_stiff = matmul(inverse, rows)
        blend = lead(divide(rows - if_stiff).reshape(-1)).reshape(count, width)
        return divide(if_stiff + blend).reshape(-1)

    return precondition, jnp.any(jnp.isnan(matrix))


def linearise_iteratively(equations: "PanelEquations", at: Array, accuracy: float) -> Linearised:
    """The equations at `at`. Their solver gives NaN where it misses the relative `accuracy`."""
    values, apply = jax.linearize(equations, at)
    precondition, has_nan = _preconditioner(equations, at, apply)

    def iterate(operator: Callable[[Array], Array], rhs: Array) -> Array:
        unit = jnp.max(jnp.abs(rhs))
        unit = jnp.where(unit > 0, unit, 1)
        options = dict(tol=accuracy, restart=_KRYLOV_STEPS, maxiter=3, solve_method="incremental")
        found = gmres(operator, rhs / unit, **options)[0]  # type: ignore[arg-type]
        # GMRES does not say when it has failed.
        left = jnp.linalg.norm(operator(found) - rhs / unit)
        return jnp.where(
            left <= 1e3 * accuracy * jnp.linalg.norm(rhs / unit), unit * found, jnp.nan
        )

    def solve(rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(
            lambda vector: precondition(apply(vector)), precondition(rhs), iterate, iterate
        )

    return Linearised(values, solve, has_nan)
