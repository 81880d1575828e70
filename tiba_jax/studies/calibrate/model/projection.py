"""Fitting in the few columns that span all of a model's predictions.

With weights W and a basis B, write WB = QR. Then |W(y − Bc)|² = |QᵀWy − Rc|² + what Q misses of Wy.
So the data are projected once, and each step of the search has a row for each column.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, to_working
from ..descent.noise import Rows


class Projection(NamedTuple):
    """That of one experiment of n rows, on m columns."""

    orthonormal: Numeric  # (n, m)
    transposed: Numeric  # (m, n): XLA's product with a transpose is twenty times slower
    triangle: Numeric  # (m + 1, m): the last row, of zeros, is for what is missed

    def data(self, weighted: Array) -> Array:
        """(m + 1,), from the `weighted` data (n,)."""
        along = self.transposed @ weighted
        return jnp.append(along, jnp.linalg.norm(weighted - self.orthonormal @ along))


def projection_on(basis: Numeric, weight: Numeric) -> Projection:
    """For a `basis` (n, m) with m < n, and data that all have this `weight` (n,)."""
    orthonormal, triangle = np.linalg.qr(weight[:, None] * basis.astype(float))
    parts = orthonormal, orthonormal.T.copy(), np.pad(triangle, ((0, 1), (0, 0)))
    return Projection(*map(to_working, parts))


def projected(projections: list[Projection], rows: Rows) -> Rows:
    """The `rows` of all experiments, as independent ones of unit weight."""
    ends = np.cumsum([len(one.orthonormal) for one in projections])
    parts = jnp.split(rows.weight * rows.y, ends[:-1])
    y = jnp.concatenate([one.data(part) for one, part in zip(projections, parts)])
    ones = np.ones(len(y), y.dtype)
    return Rows(
        y, weight=ones, previous=np.zeros(len(y), np.int32), gap=np.inf * ones, datum=0 * ones
    )
