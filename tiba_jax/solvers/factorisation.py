"""Dense linear solves with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import triangular_solve

from ..arrays import matmul
from ..methods.interface import LARGEST_IN_FULL
from .elimination import invert_all, solve_all

_FEW = 8  # members, up to which elimination costs more than it saves
_LARGE = 64  # from this size, scaling and a step of refinement cost little beside the LU

Linear = Callable[[Array], Array]

# True while tracing a batch that suits elimination, is large enough to repay its compilation, and
# is never differentiated. As a context of JAX's, it is part of the key of every `jit` inside.
among_many = jax.make_user_context(False)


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


class Inverse(NamedTuple):
    """A⁻¹, to half the digits or better; for a large one `among_many`, to three or better."""

    inverse: Array

    def solve(self, rhs: Array) -> Array:
        """About A⁻¹ rhs, for a vector."""
        return matmul(self.inverse, rhs)

    def solve_rows(self, rows: Array) -> Array:
        """About rows A⁻¹, for rows (k, N)."""
        return matmul(rows.astype(self.inverse.dtype), self.inverse)


Factors = TransposedLU | Inverse


def _inverse_by_lapack(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix.T).T


_invert = jax.custom_batching.custom_vmap(_inverse_by_lapack)


@_invert.def_vmap
def _invert_batch(size: int, _batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    if jax.export.is_symbolic_dim(size) or size <= _FEW:
        return jax.vmap(_inverse_by_lapack)(matrices), True
    return invert_all(matrices, _inverse_by_lapack), True


def factorise(matrix: Array) -> Factors:
    """Factor `matrix` (N, N), outside differentiation."""
    matrix = jax.lax.stop_gradient(matrix)
    # A small inverse costs a lone solve nothing, and a `vmap` may yet come.
    if among_many.value or (len(matrix) <= LARGEST_IN_FULL and jax.default_backend() == "cpu"):
        return Inverse(_invert(matrix))
    return factorise_by_lapack(matrix)


def factorise_by_lapack(matrix: Array) -> TransposedLU:
    """Factor `matrix` (N, N) by LU, which inside a loop is the faster way at any size."""
    scale = jnp.ones(len(matrix), matrix.real.dtype)
    if len(matrix) >= _LARGE:  # the components of a system may have very different units
        sizes = jnp.abs(matrix)
        scale = 1 / jnp.max(sizes / jnp.max(sizes, axis=1, keepdims=True), axis=0)
    lu, _, permutation = jax.lax.linalg.lu((matrix * scale[None, :]).T)
    return TransposedLU(lu, permutation, scale)


def _refined(solve: Linear, apply: Linear, rhs: Array) -> Array:
    unknowns = solve(rhs)
    return unknowns + solve(rhs - apply(unknowns))


def solve_refined(matrix: Array, factors: Factors, rhs: Array) -> Array:
    """matrix⁻¹ rhs, with a step of refinement."""
    return _refined(factors.solve, partial(matmul, matrix), rhs)


def solve_factored(matrix: Array, factors: Factors, rhs: Array) -> Array:
    """matrix⁻¹ rhs. Derivatives of every order and mode reuse `factors`."""

    def refined(solve: Linear, apply: Linear, rhs: Array) -> Array:
        # A product with an inverse leaves a small residual only once it is refined.
        is_needed = len(rhs) >= _LARGE or isinstance(factors, Inverse)
        return _refined(solve, apply, rhs) if is_needed else solve(rhs)

    return jax.lax.custom_linear_solve(
        partial(matmul, matrix),
        rhs,
        partial(refined, factors.solve),
        partial(refined, lambda row: factors.solve_rows(row[None, :])[0]),
    )


def solve_with_rows(matrix: Array, rhs: Array, rows: Array) -> tuple[Array, Array]:
    """matrix⁻¹ rhs, and outside differentiation rows matrix⁻¹, for rows (k, N)."""
    if among_many.value:
        return _solve_one_of_many(matrix, rhs, rows)
    factors = factorise(matrix)
    return solve_factored(matrix, factors, rhs), factors.solve_rows(jax.lax.stop_gradient(rows))


def _solve_by_lapack(matrix: Array, rhs: Array, rows: Array) -> tuple[Array, Array]:
    factors = factorise_by_lapack(matrix)
    return solve_factored(matrix, factors, rhs), factors.solve_rows(rows)


_solve_one_of_many = jax.custom_batching.custom_vmap(_solve_by_lapack)


@_solve_one_of_many.def_vmap
def _solve_batch(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
    matrices, rhs, rows = arrays
    if not batched[0] or batched[2]:
        axes = tuple(0 if has else None for has in batched)
        return jax.vmap(_solve_by_lapack, axes)(*arrays), (True, True)
    matrices, rhs = jnp.moveaxis(matrices, 0, -1), jnp.broadcast_to(rhs, matrices.shape[:2]).T
    found = solve_all(matrices, rhs, rows, partial(_solve_by_lapack, rows=rows))
    return tuple(jnp.moveaxis(part, -1, 0) for part in found), (True, True)
