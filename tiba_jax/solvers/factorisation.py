"""Dense linear solves with implicit derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import triangular_solve

from ..arrays import matmul

_REFINE_FROM = 100  # past this size a step of refinement costs little beside the factorisation


class Factors(NamedTuple):
    """The LU factors of a matrix whose rows were scaled to a largest entry of 1."""

    lu: Array
    permutation: Array
    row_size: Array

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector."""
        column = (rhs / self.row_size)[self.permutation, None]
        column = triangular_solve(self.lu, column, left_side=True, lower=True, unit_diagonal=True)
        return triangular_solve(self.lu, column, left_side=True)[:, 0]

    def solve_rows(self, rows: Array) -> Array:
        """rows A⁻¹, for rows (k, N)."""
        rows = triangular_solve(self.lu, rows.astype(self.lu.dtype))
        rows = triangular_solve(self.lu, rows, lower=True, unit_diagonal=True)
        index = jnp.arange(len(self.permutation), dtype=self.permutation.dtype)
        inverse = index.at[self.permutation].set(index, unique_indices=True)
        return rows[:, inverse] / self.row_size[None, :]


def factorise(matrix: Array) -> Factors:
    """Factor `matrix`. Scaling the rows makes the pivots independent of the problem's units."""
    matrix = jax.lax.stop_gradient(matrix)
    row_size = jnp.max(jnp.abs(matrix), axis=1)
    lu, _, permutation = jax.lax.linalg.lu(matrix / row_size[:, None])
    return Factors(lu, permutation, row_size)


def solve_factored(matrix: Array, factors: Factors, rhs: Array) -> Array:
    """matrix⁻¹ rhs. Derivatives of every order and mode reuse `factors`."""

    def solve(apply: jax.tree_util.Partial, rhs: Array) -> Array:
        unknowns = factors.solve(rhs)
        if len(rhs) > _REFINE_FROM:
            unknowns += factors.solve(rhs - apply(unknowns))
        return unknowns

    def solve_transposed(_: jax.tree_util.Partial, rhs: Array) -> Array:
        return factors.solve_rows(rhs[None, :])[0]

    return jax.lax.custom_linear_solve(
        lambda unknowns: matmul(matrix, unknowns), rhs, solve, solve_transposed
    )
