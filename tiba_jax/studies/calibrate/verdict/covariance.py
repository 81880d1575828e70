"""The covariance of P parameters, as a full matrix or in the few numbers that an arrow needs."""

from dataclasses import replace

import numpy as np

from ....numerics.arrays import Numeric, namespace, record, static
from ..descent.jacobians import transposed
from ..model.parameters import Layout


@record
class FullCovariance:
    """Every entry."""

    layout: Layout = static()
    matrix: Numeric

    def variances(self) -> Numeric:
        """(P,)."""
        return namespace(self).diag(self.matrix)

    def times(self, variance: Numeric) -> "FullCovariance":
        """For noise of that `variance`, in place of 1."""
        return replace(self, matrix=variance * self.matrix)

    def scaled(self, factors: Numeric) -> "FullCovariance":
        """That of the parameters times these `factors` (P,)."""
        return replace(self, matrix=self.matrix * factors[:, None] * factors[None, :])

    def whole(self) -> Numeric:
        """(..., P, P)."""
        return self.matrix

    def within_sets(self) -> Numeric:
        """(K, p, p): that of the parameters which each set of a joint fit sees."""
        places = self.layout.arrangement.places
        return self.matrix[places[:, :, None], places[:, None, :]]


@record
class ArrowCovariance:
    """As `FullCovariance`. Sets are correlated only through the s parameters that they share."""

    layout: Layout = static()
    shared: Numeric  # (s, s)
    following: Numeric  # (P, s): how each parameter moves with those
    own: Numeric  # (K, e, e): that of each set's own parameters, were the shared ones known

    @property
    def _shared_count(self) -> int:
        """In a population the s numbers are more: they include the centres."""
        return int(np.sum(~self.layout.arrangement.is_own))

    def variances(self) -> Numeric:
        own = namespace(self).diagonal(self.own, axis1=1, axis2=2)
        own = self.layout.arrangement.joined(np.zeros(self._shared_count, own.dtype), own)
        return own + abs(((self.following @ self.shared) * self.following).sum(axis=1))

    def times(self, variance: Numeric) -> "ArrowCovariance":
        return replace(self, shared=variance * self.shared, own=variance * self.own)

    def scaled(self, factors: Numeric) -> "ArrowCovariance":
        own = self.layout.arrangement.split(factors)[1]
        return replace(
            self,
            following=self.following * factors[:, None],
            own=self.own * own[:, :, None] * own[:, None, :],
        )

    def whole(self) -> Numeric:
        xp, arrangement = namespace(self), self.layout.arrangement
        sets, count = self.own.shape[-3:-1]
        none = np.full(self._shared_count, -1)
        owner = arrangement.joined(none, np.repeat(np.arange(sets)[:, None], count, axis=1))
        place = arrangement.joined(none, np.tile(np.arange(count), (sets, 1)))
        is_within = (owner[:, None] == owner[None, :]) & (owner[:, None] >= 0)
        own = self.own[..., owner[:, None], place[:, None], place[None, :]]
        through_shared = self.following @ self.shared @ transposed(self.following)
        return through_shared + xp.where(xp.broadcast_to(is_within, own.shape), own, 0)

    def within_sets(self) -> Numeric:
        arrangement = self.layout.arrangement
        following = self.following[arrangement.places]
        embedding = np.eye(len(arrangement.is_own), dtype=self.own.dtype)[:, arrangement.is_own]
        own = embedding[None] @ self.own @ embedding.T[None]
        return own + following @ self.shared[None] @ transposed(following)


@record
class Covariance:
    """With the parameters that the data leave open, whose variances count as infinite."""

    finite: FullCovariance | ArrowCovariance
    is_open: Numeric  # (P,)

    def stderr(self) -> Numeric:
        """(P,)."""
        xp = namespace(self)
        variances = xp.where(self.is_open, 1, self.finite.variances())
        return xp.where(self.is_open, np.inf, xp.sqrt(variances))

    def scaled(self, factors: Numeric) -> "Covariance":
        """That of the parameters times these `factors` (P,). A NaN leaves nothing known."""
        is_open = self.is_open & ~namespace(factors).isnan(factors)
        return Covariance(self.finite.scaled(factors), is_open)

    def whole(self) -> Numeric:
        """(..., P, P), for the parameters that are fitted."""
        return _opened(self.finite.whole(), self.is_open)

    def with_fixed(self) -> Numeric:
        """The same, with zeros in the places of the `Fixed` ones."""
        whole, places = self.whole(), self.finite.layout.among_fixed
        if len(places) == whole.shape[-1]:
            return whole
        padded = namespace(whole).pad(whole, [(0, 0)] * (whole.ndim - 2) + [(0, 1)] * 2)
        return padded[..., places[:, None], places[None, :]]

    def within_sets(self) -> Numeric:
        """(K, p, p), for a joint fit."""
        places = self.finite.layout.arrangement.places
        return _opened(self.finite.within_sets(), self.is_open[places])


def _opened(matrix: Numeric, is_open: Numeric) -> Numeric:
    diagonal = np.eye(is_open.shape[-1], dtype=bool)[(None,) * (is_open.ndim - 1)]
    return namespace(matrix, is_open).where(is_open[..., None] & diagonal, np.inf, matrix)
