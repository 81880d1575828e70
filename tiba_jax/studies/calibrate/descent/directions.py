"""The directions in the space of parameters that a Jacobian determines."""

from typing import NamedTuple

from ....cpu.batches import thin_svd
from ....numerics.arrays import AnyArray, epsilon, namespace

_DETERMINED = 0.55  # a power of eps: smaller singular values are the solver's noise


class Directions(NamedTuple):
    """The singular value decomposition of a Jacobian whose columns were divided by `norms`."""

    norms: AnyArray
    left: AnyArray
    values: AnyArray
    right: AnyArray
    determined: AnyArray  # which singular values stand clear of the solver's noise

    def inverse_root(self) -> AnyArray:
        """(P, P): its square is the pseudo-inverse of JᵀJ, for the divided columns."""
        return self.right * namespace(self).where(self.determined, 1 / self.values, 0)[:, None]

    def whitening(self) -> AnyArray:
        """(P, P): likewise for the columns as they were given."""
        return self.inverse_root() / self.norms[None, :]

    def log_determinant(self) -> AnyArray:
        """That of JᵀJ, in the directions that are determined."""
        xp = namespace(self)
        return 2 * xp.sum(xp.log(xp.where(self.determined, self.values, 1)) + xp.log(self.norms))


def directions(jacobian: AnyArray) -> Directions:
    """Decompose `jacobian` (R, P) in a way that does not depend on the parameters' units."""
    (rows, count), xp = jacobian.shape, namespace(jacobian)
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)
    norms = xp.linalg.norm(jacobian, axis=0)
    norms = xp.where(norms > 0, norms, 1)
    padded = xp.pad(jacobian / norms[None, :], ((0, max(count - rows, 0)), (0, 0)))
    left, values, right = thin_svd(padded)
    return Directions(
        norms, left[:rows], values, right, values > epsilon() ** _DETERMINED * values[0]
    )
