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
_LARGE = 64  # from this size, scaling and a step of refinement cost little beside the LU


class TransposedLU(NamedTuple):
    """(A diag(scale))ᵀ[permutation] = L U.

    Factoring the transpose spares a copy into LAPACK's layout, and takes each pivot from within
    a row of A, so that the units of an equation do not matter.
    """

    lu: Array
    permutation: Array
    scale: Array

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector."""
        column = self._triangle(rhs[:, None], lower=False, transpose=True)
        column = self._triangle(column, lower=True, transpose=True)[:, 0]
        index = jnp.arange(len(rhs), dtype=self.permutation.dtype)
        return self.scale * column[index.at[self.permutation].set(index, unique_indices=True)]

    def solve_rows(self, rows: Array) -> Array:
        """rows A⁻¹, for rows (k, N)."""
        columns = (self.scale[:, None] * rows.T).astype(self.lu.dtype)[self.permutation]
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
    return factorise_by_lapack(matrix)


def factorise_by_lapack(matrix: Array) -> TransposedLU:
    """Factor `matrix` (N, N) by LU, which inside a loop is the faster way at any size."""
    scale = jnp.ones(len(matrix), matrix.real.dtype)
    if len(matrix) >= _LARGE:  # the components of a system may have very different units
        sizes = jnp.abs(matrix)
        scale = 1 / jnp.max(sizes / jnp.max(sizes, axis=1, keepdims=True), axis=0)
    lu, _, permutation = jax.lax.linalg.lu((matrix * scale[None, :]).T)
    return TransposedLU(lu, permutation, scale)


def solve_factored(matrix: Array, factors: Factors, rhs: Array) -> Array:
    """matrix⁻¹ rhs. Derivatives of every order and mode reuse `factors`."""

    def solve(apply: Callable[[Array], Array], rhs: Array) -> Array:
        unknowns = factors.solve(rhs)
        # A product with an inverse leaves a small residual only once it is refined.
        if len(rhs) >= _LARGE or isinstance(factors, Exchanged):
            unknowns += factors.solve(rhs - apply(unknowns))
        return unknowns

    def solve_transposed(apply: Callable[[Array], Array], row: Array) -> Array:
        adjoint = factors.solve_rows(row[None, :])[0]
        if len(row) >= _LARGE:
            adjoint += factors.solve_rows((row - apply(adjoint))[None, :])[0]
        return adjoint

    return jax.lax.custom_linear_solve(
        lambda unknowns: matmul(matrix, unknowns), rhs, solve, solve_transposed
    )
