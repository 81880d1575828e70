"""Dense linear solves with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import triangular_solve

from ..arrays import matmul
from .exchange import Exchanged, exchange

_EXCHANGE_UP_TO = 22  # the size up to which it beats LAPACK on a batch
_REFINE_FROM = 64  # from this size a step of refinement costs little beside the factorisation


class TransposedLU(NamedTuple):
    """Aᵀ[permutation] = L U.

    Factoring the transpose spares a copy into LAPACK's layout, and takes each pivot from within
    a row of A, so that the units of an equation do not matter.
    """

    lu: Array
    permutation: Array

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector."""
        column = self._triangle(rhs[:, None], lower=False, transpose=True)
        column = self._triangle(column, lower=True, transpose=True)[:, 0]
        index = jnp.arange(len(rhs), dtype=self.permutation.dtype)
        return column[index.at[self.permutation].set(index, unique_indices=True)]

    def solve_rows(self, rows: Array) -> Array:
        """rows A⁻¹, for rows (k, N)."""
        columns = jnp.asarray(rows.T, self.lu.dtype)[self.permutation]
        return self._triangle(self._triangle(columns, lower=True), lower=False).T

    def _triangle(self, columns: Array, lower: bool, transpose: bool = False) -> Array:
        return triangular_solve(
            self.lu,
            columns,
            left_side=True,
            lower=lower,
            transpose_a=transpose,
            unit_diagonal=lower,
        )


Factors = TransposedLU | Exchanged


def factorise(matrix: Array) -> Factors:
    """Factor `matrix` (N, N), outside differentiation."""
    matrix = jax.lax.stop_gradient(matrix)
    if len(matrix) <= _EXCHANGE_UP_TO and jax.default_backend() == "cpu":
        return exchange(matrix)
    lu, _, permutation = jax.lax.linalg.lu(matrix.T)
    return TransposedLU(lu, permutation)


def solve_factored(matrix: Array, factors: Factors, rhs: Array) -> Array:
    """matrix⁻¹ rhs. Derivatives of every order and mode reuse `factors`."""

    def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
        unknowns = factors.solve(rhs)
        # A product with an inverse leaves a small residual only once it is refined.
        if len(rhs) >= _REFINE_FROM or isinstance(factors, Exchanged):
            unknowns += factors.solve(rhs - apply(unknowns))
        return unknowns

    def solve_transposed(apply: Callable[[Array], Array], row: Array) -> Array:
        adjoint = factors.solve_rows(row[None, :])[0]
        if len(row) >= _REFINE_FROM:
            adjoint += factors.solve_rows((row - apply(adjoint))[None, :])[0]
        return adjoint

    return jax.lax.custom_linear_solve(
        lambda unknowns: matmul(matrix, unknowns), rhs, solve, solve_transposed
    )
