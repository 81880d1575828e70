"""Inverting a batch of small matrices on a CPU.

LAPACK takes one matrix at a time, and on a small one spends most of its time on overhead.
Gauss–Jordan exchange with the batch as the last axis runs across the members in vector registers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import dynamic_index_in_dim


class Exchanged(NamedTuple):
    """A⁻¹[columns[k], rows[j]] = table[k, j], where the pivot of row k was in `columns[k]`."""

    table: Array
    rows: Array
    columns: Array

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector."""
        return _apply(self.table, rhs[:, None], self.rows)[:, 0]

    def solve_rows(self, rows: Array) -> Array:
        """rows A⁻¹, for rows (k, N)."""
        return _apply(self.table.T, rows.T, self.columns).T


def _exchange(table: Array) -> Exchanged:
    """For matrices (N, N, batch), with each pivot the largest that is left in its row."""
    size = len(table)
    index = jnp.arange(size, dtype=jnp.int32)[:, None]

    # The pivot is chosen a step ahead and carried, so that XLA updates the table in place.
    def choose(step: Array, table: Array, rows: Array) -> tuple[Array, ...]:
        row = dynamic_index_in_dim(table, step, 0, keepdims=False)
        sizes = jnp.where(rows < 0, jnp.abs(row), -1)
        pivot = jnp.max(jnp.where(sizes == jnp.max(sizes, 0, keepdims=True), index, 0), 0)[None]
        column = jnp.take_along_axis(table, pivot[None], 1, mode="promise_in_bounds")[:, 0]
        reciprocal = 1 / dynamic_index_in_dim(column, step, 0)
        row = jnp.where(index == pivot, -1, row) * reciprocal
        return table, rows, pivot, row, jnp.where(index == step, 1, column)

    def eliminate(state: tuple[Array, ...], step: Array) -> tuple[tuple[Array, ...], Array]:
        table, rows, pivot, row, column = state
        kept = jnp.where((index == step)[:, None] | (index == pivot)[None], 0, table)
        rows = jnp.where(index == pivot, step, rows)
        return choose(step + 1, kept - column[:, None] * row[None], rows), pivot[0]

    first = choose(jnp.int32(0), table, jnp.full(table.shape[1:], -1, jnp.int32))
    (table, rows, *_), columns = jax.lax.scan(eliminate, first, index[:, 0])
    return Exchanged(table, rows, columns)


def _permuted_product(table: Array, columns: Array, order: Array) -> Array:
    """(table @ columns[order])[order] for shapes (N, N, batch), (N, k, batch) and (N, batch)."""

    def permute(values: Array) -> Array:
        return jnp.take_along_axis(values, order[:, None], 0, mode="promise_in_bounds")

    columns = permute(columns)
    terms = (table[:, index, None] * columns[None, index] for index in range(len(table)))
    return permute(functools.reduce(jnp.add, terms))


def _with_batch_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` without its trailing batch axis, which `vmap` then supplies."""

    @jax.custom_batching.custom_vmap
    def single(*arrays: Array) -> Any:
        return jax.tree.map(lambda part: part[..., 0], function(*(a[..., None] for a in arrays)))

    @single.def_vmap
    def batch(_size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        moved = (jnp.moveaxis(a, 0, -1) if has else a[..., None] for a, has in zip(arrays, batched))
        result = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), function(*moved))
        return result, jax.tree.map(lambda _: True, result)

    return single


exchange = _with_batch_last(_exchange)
_apply = _with_batch_last(_permuted_product)
