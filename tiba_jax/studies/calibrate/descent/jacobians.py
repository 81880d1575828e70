"""The Jacobian J of a fit's residuals, as a full matrix or as an arrow.

In a joint fit each row moves with the shared parameters and with those of one set. Eliminating each
set's own leaves the Schur complement for the shared ones, so the cost is the same for every set.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Numeric, frozen, namespace, record, static
from ..model.parameters import Layout
from .directions import Directions, compressed, directions, whitening


def transposed(matrices: Numeric) -> Numeric:
    """In the last two axes."""
    return matrices.swapaxes(-1, -2)


def _applied(matrices: Numeric, vectors: Numeric) -> Numeric:
    """Each matrix (K, m, p) times its vector (K, p)."""
    return (matrices * vectors[:, None, :]).sum(axis=-1)


@record
class FullWhitening:
    """A matrix W for which WᵀW is the pseudo-inverse of JᵀJ."""

    root: Numeric

    def gain(self, gradient: Numeric) -> Numeric:
        """What the Gauss–Newton step for that gradient (P,) would take from the residuals."""
        return namespace(self, gradient).linalg.norm(self.root @ gradient)

    def solve(self, gradient: Numeric) -> Numeric:
        """(P,): minus that step."""
        return (self.root @ gradient) @ self.root


@record
class FullJacobian:
    """Every row may move with every parameter."""

    matrix: Numeric  # (R, P)

    def gradient(self, residuals: Numeric) -> Numeric:
        """Jᵀ residuals."""
        return residuals @ self.matrix

    def squares(self, step: Numeric) -> Numeric:
        """|J step|²."""
        return ((self.matrix @ step) ** 2).sum()

    def column_norms(self) -> Numeric:
        """(P,)."""
        return namespace(self).linalg.norm(self.matrix, axis=0)

    def compressed(self) -> "FullJacobian":
        """With the same JᵀJ, in few rows."""
        return FullJacobian(compressed(self.matrix))

    def without(self, columns: Numeric) -> "FullJacobian":
        """With zeros in the `columns` (P,) that are marked."""
        return FullJacobian(self.matrix * ~columns[None, :])

    def with_diagonal(self, entries: Numeric) -> "FullJacobian":
        """With that diagonal matrix below it."""
        xp = namespace(self, entries)
        diagonal = np.eye(len(entries), dtype=entries.dtype) * entries[None]
        return FullJacobian(xp.vstack([self.matrix, diagonal]))

    def whitening(self) -> FullWhitening:
        """Outside differentiation."""
        return FullWhitening(whitening(self.matrix))

    def marginal(self, residuals: Numeric) -> tuple[Numeric, Numeric]:
        """The squares that a Gauss–Newton step leaves, and log |JᵀJ|, with first derivatives."""
        xp = namespace(self, residuals)
        found = directions(frozen(self.matrix))
        orthonormal = self.matrix @ found.whitening().T
        step = frozen(residuals @ orthonormal)
        ones = xp.where(found.determined, xp.sum(orthonormal**2, axis=0), 1)  # but for their slopes
        squares = xp.sum((residuals - orthonormal @ step) ** 2)
        return squares, found.log_determinant() + xp.sum(xp.log(ones))


@record
class ArrowWhitening:
    """As `FullWhitening`, for K sets with e parameters of their own, and s that they share."""

    layout: Layout = static()
    own_roots: Numeric  # (K, e, e)
    response: Numeric  # (K, e, s): how each set's own fall, to make up for a rise in the shared
    shared_root: Numeric  # (s, s)

    def _whitened(self, gradient: Numeric) -> tuple[Numeric, Numeric]:
        shared, own = self.layout.arrangement.split(gradient)
        shared = shared - (self.response * own[..., None]).sum(axis=(0, 1))
        return self.shared_root @ shared, _applied(self.own_roots, own)

    def gain(self, gradient: Numeric) -> Numeric:
        shared, own = self._whitened(gradient)
        return ((shared**2).sum() + (own**2).sum()) ** 0.5

    def solve(self, gradient: Numeric) -> Numeric:
        shared, own = self._whitened(gradient)
        shared = shared @ self.shared_root
        own = _applied(transposed(self.own_roots), own) - self.response @ shared
        return self.layout.arrangement.joined(shared, own)


class Elimination(NamedTuple):
    """An arrow with each set's own parameters taken out."""

    own: Directions  # of each set's own columns
    response: Numeric  # (K, e, s)
    shared: Directions  # of what then remains of the shared columns


@record
class ArrowJacobian:
    """As `FullJacobian`, for K sets of m rows each, and then Q rows that belong to no set."""

    layout: Layout = static()
    own: Numeric  # (K, m, e)
    coupling: Numeric  # (K, m, s)
    common: Numeric  # (Q, s)

    def by_set(self, rows: Numeric) -> tuple[Numeric, Numeric]:
        """Values for all rows, as (K, m, ...) and (Q, ...)."""
        sets, each = self.own.shape[:2]
        return rows[: sets * each].reshape(sets, each, *rows.shape[1:]), rows[sets * each :]

    def remaining(self, response: Numeric) -> Numeric:
        """(K·m + Q, s): the shared columns, when each set's own parameters follow by `response`."""
        xp = namespace(self, response)
        return xp.concatenate([_in_one_column(self.coupling - self.own @ response), self.common])

    def gradient(self, residuals: Numeric) -> Numeric:
        of_sets, common = self.by_set(residuals)
        shared = (of_sets[..., None] * self.coupling).sum(axis=(0, 1)) + common @ self.common
        return self.layout.arrangement.joined(shared, _applied(transposed(self.own), of_sets))

    def squares(self, step: Numeric) -> Numeric:
        shared, own = self.layout.arrangement.split(step)
        of_sets = _applied(self.own, own) + self.coupling @ shared
        return (of_sets**2).sum() + ((self.common @ shared) ** 2).sum()

    def _shared_norms(self) -> Numeric:
        return ((self.coupling**2).sum(axis=(0, 1)) + (self.common**2).sum(axis=0)) ** 0.5

    def column_norms(self) -> Numeric:
        own = namespace(self).linalg.norm(self.own, axis=1)
        return self.layout.arrangement.joined(self._shared_norms(), own)

    def compressed(self) -> "ArrowJacobian":
        both = compressed(namespace(self).concatenate([self.own, self.coupling], axis=-1))
        count = self.own.shape[-1]
        return replace(self, own=both[..., :count], coupling=both[..., count:])

    def without(self, columns: Numeric) -> "ArrowJacobian":
        shared, own = self.layout.arrangement.split(~columns)
        return replace(
            self,
            own=self.own * own[:, None, :],
            coupling=self.coupling * shared[None, None, :],
            common=self.common * shared[None, :],
        )

    def with_diagonal(self, entries: Numeric) -> "ArrowJacobian":
        xp = namespace(self, entries)
        shared, own = self.layout.arrangement.split(entries)
        count = own.shape[1]
        diagonals = np.eye(count, dtype=own.dtype)[None] * own[:, None, :]
        return replace(
            self,
            own=xp.concatenate([self.own, diagonals], axis=1),
            coupling=xp.pad(self.coupling, ((0, 0), (0, count), (0, 0))),
            common=xp.concatenate([self.common, xp.diag(shared)]),
        )

    def _response(self, own_whitening: Numeric) -> Numeric:
        basis = self.own @ transposed(own_whitening)
        return transposed(own_whitening) @ (transposed(basis) @ self.coupling)

    def eliminated(self) -> Elimination:
        """Outside differentiation."""
        own = directions(self.own)
        response = self._response(own.whitening())
        shared = directions(self.remaining(response), self._shared_norms())
        return Elimination(own, response, shared)

    def whitening(self) -> ArrowWhitening:
        own = whitening(self.own)
        response = self._response(own)
        shared = whitening(self.remaining(response), self._shared_norms())
        return ArrowWhitening(self.layout, own, response, shared)

    def marginal(self, residuals: Numeric) -> tuple[Numeric, Numeric]:
        """Without derivatives, which only the smoothing of an unknown function needs."""
        own, _, shared = self.eliminated()
        squares = (residuals**2).sum() - self.whitening().gain(self.gradient(residuals)) ** 2
        return squares, own.log_determinant() + shared.log_determinant()


Jacobian = FullJacobian | ArrowJacobian
Whitening = FullWhitening | ArrowWhitening


def _in_one_column(blocks: Numeric) -> Numeric:
    """(K·m, s) from (K, m, s), in which s may be 0."""
    return blocks.reshape(blocks.shape[0] * blocks.shape[1], blocks.shape[2])


def as_jacobian(layout: Layout, matrix: Numeric, data_rows: int) -> Jacobian:
    """From a column for each parameter, or else from one for each parameter of a set.

    The first `data_rows` are then those of the sets, in order.
    """
    if matrix.shape[1] == layout.count:
        return FullJacobian(matrix)
    is_own = layout.arrangement.is_own
    of_sets = matrix[:data_rows].reshape(layout.sets, -1, len(is_own))
    common = matrix[data_rows:, ~is_own]
    return ArrowJacobian(layout, of_sets[..., is_own], of_sets[..., ~is_own], common)
