"""Solving with a panel's Jacobian, which for a large system is never formed.

With p nodes and d components it is near I ⊗ A + W ⊗ B. GMRES is preconditioned by Brugnano's
blended iteration, which is exact both where B is negligible and where it dominates, and needs
one factorisation of size d.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

from ..arrays import epsilon, from_real, matmul, to_real
from ..methods.marching.panel import Given, Panel
from .factorisation import factorise_by_lapack
from .implicit import linearise
from .newton import Linearised

LARGEST_DENSE = 384  # real unknowns on a panel
_KRYLOV_STEPS = 48


@dataclasses.dataclass(frozen=True)
class PanelEquations:
    """A panel's equations as a function of one real vector."""

    panel: Panel
    given: Given
    like: Array  # the unknowns (p, d)

    def pack(self, values: Array) -> Array:
        """Rows of d values as a flat real vector."""
        return jax.vmap(to_real)(values).reshape(-1)

    def unpack(self, vector: Array) -> Array:
        """The inverse of `pack`, for all p rows."""
        return jax.vmap(from_real)(vector.reshape(len(self.like), -1), self.like)

    def __call__(self, vector: Array, **options: Any) -> Array:
        """The residual."""
        return self.pack(self.panel.residual(self.unpack(vector), self.given, **options))

    @property
    def is_large(self) -> bool:
        """Whether it is solved by iteration."""
        return self.like.size * (1 + jnp.iscomplexobj(self.like)) > LARGEST_DENSE

    def linearised(self, at: Array, accuracy: float | None = None) -> Linearised:
        """The equations at `at`, with a solver that is linear and can be transposed."""
        if self.is_large:
            return _iterative(self, at, accuracy or epsilon() ** 0.45)
        jacobian, values = linearise(self, at)
        return Linearised(values, factorise_by_lapack(jacobian).solve, jnp.any(jnp.isnan(jacobian)))


def _preconditioner(
    equations: PanelEquations, at: Array, apply: Callable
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


def _iterative(equations: PanelEquations, at: Array, accuracy: float) -> Linearised:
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
