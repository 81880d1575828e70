"""Dense linear solves with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax.linalg import triangular_solve

from .arrays import Numeric, matmul

LARGE = 64  # from this size, scaling and a step of refinement cost little beside the LU

_Linear = Callable[[Array], Array]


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

    def solve_rows(self, rows: Numeric) -> Array:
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


class Inverse(NamedTuple):
    """A⁻¹, to half the digits or better; for a large one `among_many`, to three or better."""

    inverse: Array

    def solve(self, rhs: Array) -> Array:
        """About A⁻¹ rhs, for a vector."""
        return matmul(self.inverse, rhs)

    def solve_rows(self, rows: Numeric) -> Array:
        """About rows A⁻¹, for rows (k, N)."""
        return matmul(rows.astype(self.inverse.dtype), self.inverse)


Factors = TransposedLU | Inverse


class HalfInverse(NamedTuple):
    """A · right = lower, which is triangular."""

    lower: Array
    right: Array

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector."""
        return matmul(self.right, triangular_solve(self.lower.T, rhs[None])[0])


def half_invert(matrix: Array) -> HalfInverse:
    """By the LU of [Aᵀ | I], which spares the dozen kernels that would apply a permutation."""
    size = len(matrix)
    both = jnp.concatenate([matrix, np.eye(size, dtype=matrix.dtype)]).T
    return HalfInverse(*jnp.split(jax.lax.linalg.lu(both)[0].T, 2))


def factorise_by_lapack(matrix: Array) -> TransposedLU:
    """Factor `matrix` (N, N) by LU."""
    scale = jnp.ones(len(matrix), matrix.real.dtype)
    if len(matrix) >= LARGE:  # the components of a system may have very different units
        sizes = jnp.abs(matrix)
        scale = 1 / jnp.max(sizes / jnp.max(sizes, axis=1, keepdims=True), axis=0)
    lu, _, permutation = jax.lax.linalg.lu((matrix * scale[None, :]).T)
    return TransposedLU(lu, permutation, scale)


def _refined(solve: _Linear, apply: _Linear, rhs: Array) -> Array:
    unknowns = solve(rhs)
    return unknowns + solve(rhs - apply(unknowns))


def solve_factored(matrix: Array, factors: Factors, rhs: Array) -> Array:
    """matrix⁻¹ rhs. Derivatives of every order and mode reuse `factors`."""

    def refined(solve: _Linear, apply: _Linear, rhs: Array) -> Array:
        # A product with an inverse leaves a small residual only once it is refined.
        is_needed = len(rhs) >= LARGE or isinstance(factors, Inverse)
        return _refined(solve, apply, rhs) if is_needed else solve(rhs)

    return jax.lax.custom_linear_solve(
        partial(matmul, matrix),
        rhs,
        partial(refined, factors.solve),
        partial(refined, lambda row: factors.solve_rows(row[None, :])[0]),
    )
