"""The diagonals that Newton's matrix keeps, and that matrix as a row of blocks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import epsilon, real_dtype, record, static, take

_COLUMNS_AT_ONCE = 64  # of a wide band, to bound the memory
_FEWEST_BLOCKS = 6  # below which their reduction costs as much as one dense inverse


class Tridiagonal(NamedTuple):
    """S matrices, each of m rows of blocks. All three have shape (S, m, b, b)."""

    lower: Array | None  # None if the blocks on the diagonal are all there is
    diagonal: Array
    upper: Array | None


@record
class Band:
    """The `width` diagonals on each side, of a matrix of `size` real unknowns taken in `order`."""

    size: int = static()
    width: int = static()
    order: np.ndarray | Array | None = None  # (size,): the unknown at each place, or as they are
    places: np.ndarray | Array | None = None  # its inverse

    @property
    def is_dense(self) -> bool:
        return self.width * _FEWEST_BLOCKS > self.size

    @property
    def block(self) -> int:
        """The side of a block, so that each meets only its neighbours."""
        return self.size if self.is_dense else max(self.width, 1)

    @property
    def block_rows(self) -> int:
        return math.ceil(self.size / self.block)

    def as_blocks(self, vectors: Array) -> Array:
        """(..., size) as (..., m, b), in order and padded with zeros."""
        ordered = vectors if self.order is None else _picked(vectors, self.order)
        padding = [(0, 0)] * (vectors.ndim - 1) + [(0, self.block_rows * self.block - self.size)]
        return jnp.pad(ordered, padding).reshape(*vectors.shape[:-1], self.block_rows, self.block)

    def from_blocks(self, blocks: Array) -> Array:
        """The inverse of `as_blocks`."""
        ordered = blocks.reshape(*blocks.shape[:-2], -1)[..., : self.size]
        return ordered if self.places is None else _picked(ordered, self.places)

    def matrices(self, apply: Callable[[Array], Array]) -> Tridiagonal:
        """Those of a linear map from (size,) to (S, size).

        Columns that lie more than two widths apart meet in no row, so one product gives them all.
        What lies outside the band is added to an entry within it.
        """
        colours = self.size if self.is_dense else 2 * self.width + 1
        places = jnp.arange(self.size) if self.places is None else self.places

        def product(colour: Array) -> Array:
            return self.as_blocks(apply((places % colours == colour).astype(real_dtype())))

        at_once = min(colours, _COLUMNS_AT_ONCE)
        products = jax.lax.map(product, jnp.arange(colours), batch_size=at_once)
        products = jnp.moveaxis(products, 0, -1)
        if self.is_dense or not self.width:
            return Tridiagonal(None, products, None)
        lower, diagonal, upper = (self._blocks(products, offset) for offset in (-1, 0, 1))
        return Tridiagonal(lower, _with_pivots(diagonal, products), upper)

    def _blocks(self, products: Array, offset: int) -> Array:
        """Those so many blocks right of the diagonal, from `products` (S, m, b, colours)."""
        shape = (self.block_rows, self.block, self.block)
        first, row, column = (jax.lax.broadcasted_iota(np.int32, shape, axis) for axis in range(3))
        row += first * self.block
        column += (first + offset) * self.block
        is_kept = (abs(row - column) <= self.width) & (column >= 0) & (column < self.size)
        colour = column % products.shape[-1]
        entries = jnp.take_along_axis(products, colour[None], axis=-1, mode="promise_in_bounds")
        return jnp.where(is_kept[None], entries, 0)


def _picked(vectors: Array, indices: np.ndarray | Array) -> Array:
    return jnp.moveaxis(take(jnp.moveaxis(vectors, -1, 0), indices), 0, -1)


def _with_pivots(diagonal: Array, products: Array) -> Array:
    """No rows are exchanged between blocks, so a zero on the diagonal gets a small value.

    A row of padding gets 1.
    """
    largest = jnp.max(jnp.abs(products), axis=-1, keepdims=True)
    stand_in = jnp.where(largest > 0, math.sqrt(epsilon()) * largest, 1)
    is_missing = np.eye(diagonal.shape[-1], dtype=bool)[None, None] & (diagonal == 0)
    return jnp.where(is_missing, stand_in, diagonal)


def band_in_order(size: int, width: int, order: np.ndarray) -> Band:
    """With no reordering where that changes nothing."""
    band = Band(size, width)
    if band.is_dense:
        return Band(size, size)
    if np.array_equal(order, np.arange(size)):
        return band
    return Band(size, width, order.astype(np.int32), np.argsort(order).astype(np.int32))
