"""The directions in the space of parameters that a matrix of slopes determines.

A matrix may have leading axes, such as one for the sets of a joint fit.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ....cpu.batches import thin_svd
from ....numerics.arrays import Numeric, epsilon, is_traced, namespace
from ....numerics.narrow_matrices import NARROW, narrow_svd, narrow_triangle, narrow_whitening

_DETERMINED = 0.55  # a power of eps: smaller singular values are the solver's noise


class Directions(NamedTuple):
    """The singular value decomposition of a matrix whose columns were divided by `norms`."""

    norms: Numeric
    left: Numeric
    values: Numeric
    right: Numeric
    determined: Numeric  # which singular values stand clear of the solver's noise

    def inverse_root(self) -> Numeric:
        """(P, P): its square is the pseudo-inverse of JᵀJ, for the divided columns."""
        return self.right * namespace(self).where(self.determined, 1 / self.values, 0)[..., None]

    def whitening(self) -> Numeric:
        """(P, P): likewise for the columns as they were given."""
        return self.inverse_root() / self.norms[..., None, :]

    def basis(self) -> Numeric:
        """(R, P): orthonormal columns for the directions that are determined, and else zeros."""
        return namespace(self).where(self.determined[..., None, :], self.left, 0)

    def open_shares(self) -> Numeric:
        """(P,): how much of each parameter lies in the other directions."""
        return namespace(self).sum(self.right**2 * ~self.determined[..., None], axis=-2)

    def log_determinant(self) -> Numeric:
        """That of JᵀJ in the directions that are determined, summed over any leading axes."""
        xp = namespace(self)
        return 2 * xp.sum(xp.log(xp.where(self.determined, self.values, 1)) + xp.log(self.norms))


def _at_least_square(matrix: Numeric) -> Numeric:
    rows, count = matrix.shape[-2:]
    if rows >= count:
        return matrix
    margins = [(0, 0)] * (matrix.ndim - 2) + [(0, count - rows), (0, 0)]
    return namespace(matrix).pad(matrix, margins)


def _svd(matrix: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    count = matrix.shape[-1]
    if not count:
        return matrix, matrix[..., 0, :], matrix[..., :0, :]
    if not is_traced(matrix):
        return thin_svd(matrix)
    of_one = narrow_svd if count <= NARROW else thin_svd
    return jnp.vectorize(of_one, signature="(m,p)->(m,p),(p),(p,p)")(matrix)


def _normalised(matrix: Numeric, norms: Numeric | None) -> tuple[Numeric, Numeric]:
    xp = namespace(matrix, norms)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    norms = xp.linalg.norm(matrix, axis=-2) if norms is None else norms
    norms = xp.where(norms > 0, norms, 1)
    return matrix / norms[..., None, :], norms


def directions(matrix: Numeric, norms: Numeric | None = None) -> Directions:
    """Decompose `matrix` (R, P) in a way that does not depend on the parameters' units.

    Columns that are what is left of larger ones are judged by the `norms` of those.
    """
    xp, rows = namespace(matrix, norms), matrix.shape[-2]
    matrix, norms = _normalised(matrix, norms)
    left, values, right = _svd(_at_least_square(matrix))
    largest = xp.max(values, axis=-1, keepdims=True, initial=1)
    determined = values > epsilon() ** _DETERMINED * largest
    return Directions(norms, left[..., :rows, :], values, right, determined)


def whitening(matrix: Numeric, norms: Numeric | None = None) -> Numeric:
    """As that of its `directions`, for a step of the search.

    In a program, a few columns are taken in order, and one that adds too little is left out.
    """
    if not (is_traced(matrix) and 0 < matrix.shape[-1] <= NARROW):
        return directions(matrix, norms).whitening()

    def of_one(own: Numeric) -> Numeric:
        return narrow_whitening(narrow_triangle(own, epsilon() ** _DETERMINED))

    matrix, norms = _normalised(matrix, norms)
    return jnp.vectorize(of_one, signature="(m,p)->(p,p)")(matrix) / norms[..., None, :]


def compressed(matrix: Numeric) -> Any:
    """(P, P): a matrix whose columns have the same products as those of `matrix` (R, P)."""
    if not is_traced(matrix):
        return np.linalg.qr(_at_least_square(matrix), mode="r")
    if matrix.shape[-1] <= NARROW:
        return jnp.vectorize(narrow_triangle, signature="(m,p)->(p,p)")(matrix)
    found = directions(matrix)
    return found.values[..., None] * found.right * found.norms[..., None, :]
