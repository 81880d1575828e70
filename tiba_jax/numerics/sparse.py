"""Sparse matrices as coefficients."""

import sys
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Numeric, namespace, record, static, take, times, to_working

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO, JAXSparse
    from scipy.sparse import sparray


@record
class SparseMatrix:
    """Entries at any places, which add up where they repeat."""

    shape: tuple[int, int] = static()
    entries: int = static()  # so that a fit never pads one matrix to the length of another
    rows: Numeric  # (entries,), as are the others
    columns: Numeric
    values: Numeric
    ndim = 2

    def __repr__(self) -> str:
        return f"<sparse matrix {self.shape}>"

    def times(self, vectors: Array) -> Array:
        """The matrix times each of the `vectors` (m, d or 1)."""
        by_component = jnp.broadcast_to(vectors, (len(vectors), self.shape[1])).T
        products = self.values[:, None] * take(by_component, self.columns)
        return jax.ops.segment_sum(products, self.rows, self.shape[0]).T

    def dense(self) -> Numeric:
        """For a method whose own matrix is dense."""
        zeros = np.zeros(self.shape, self.values.dtype)
        if namespace(self) is jnp:
            return jnp.asarray(zeros).at[self.rows, self.columns].add(self.values, mode="drop")
        is_entry = np.asarray(self.rows) < self.shape[0]
        rows, columns, values = (np.asarray(own)[is_entry] for own in jax.tree.leaves(self))
        np.add.at(zeros, (rows, columns), values)
        return zeros


def is_foreign_sparse(value: object) -> bool:
    """Whether it is one of SciPy's or JAX's. Both are slow to import, and if so are loaded."""
    scipy, experimental = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    is_of_scipy = scipy is not None and scipy.issparse(value)
    return is_of_scipy or (experimental is not None and isinstance(value, experimental.JAXSparse))


def as_sparse(matrix: "sparray | JAXSparse", name: str) -> SparseMatrix:
    """From one that `is_foreign_sparse`."""
    if len(matrix.shape) != 2:
        raise ValueError(
            f"`{name}` is sparse, so it must be a matrix, not of shape {matrix.shape}."
        )
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    if hasattr(matrix, "tocoo"):
        listed = matrix.tocoo()
        values = listed.data.astype(np.result_type(listed.data, float))
        rows = listed.row.astype(np.int32)
        columns = listed.col.astype(np.int32)
        return SparseMatrix(shape, len(values), rows, columns, values)
    entries = cast("BCOO", matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix)
    if getattr(entries, "n_sparse", None) != 2:
        raise TypeError(f"`{name}` must be SciPy's, or a BCOO with no batched or dense axis.")
    indices = namespace(entries.indices).asarray(entries.indices)
    return SparseMatrix(shape, len(indices), indices[:, 0], indices[:, 1], to_working(entries.data))


def times_rows(coefficient: Numeric | SparseMatrix, values: Array) -> Array:
    """A sparse matrix, or a coefficient (m or 1, ...) at each point, times `values` (m, d or 1)."""
    if isinstance(coefficient, SparseMatrix):
        return coefficient.times(values)
    return times(coefficient, values, 1)
