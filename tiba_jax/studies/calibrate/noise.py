"""The kinds of noise, each as weighted least squares about the current prediction.

That is Fisher's scoring. A kind may have one number of its own, which is kept as its logarithm.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...numerics.arrays import AnyArray, epsilon, namespace, special, to_working

_GRID = 17  # values across the range of that number, since its likelihood has flat ends
_NEWTON_STEPS = 3  # from the best of them, which lies within a factor of about two
_LONGEST = 100  # times the record, for a correlation length: the noise is then a random walk
_UNCORRELATED = 30  # lengths in the least gap, which leave a correlation of 1e-13
_LEAST_DISPERSION = 1e-3  # at which nearly every count is 0
_TINY_MEAN = 2 / 3  # a power of eps, relative to the counts: a smaller prediction is rounding


class Rows(NamedTuple):
    """The columns of all experiments as R real rows."""

    y: AnyArray
    weight: AnyArray
    previous: AnyArray  # the row that was measured last before it, in its column
    gap: AnyArray  # in x from that one, or infinity

    @property
    def measured(self) -> AnyArray:
        """Which rows hold a measurement."""
        return self.weight != 0


def refuse_rows(faults: np.ndarray, values: np.ndarray, axis: int, rule: str) -> None:
    """Raise ValueError at the first of the `faults`. Rows run along `axis`."""
    if faults.any():
        place = tuple(np.argwhere(faults)[0])
        where = f"row {place[axis]}" + (f" of data set {place[0]}" if axis else "")
        raise ValueError(f"{rule}, but {where} has {values[place]:.6g}.")


@dataclasses.dataclass(frozen=True)
class Noise:
    """Independent and normal. `knows_level` is whether `sigma` is the standard deviation itself."""

    knows_level: bool

    name: ClassVar[str] = "normal"
    own_number: ClassVar[str | None] = None
    is_positive: ClassVar[bool] = False  # whether a prediction must be

    def check(
        self, x: np.ndarray, y: np.ndarray, sigma: Any, present: np.ndarray, axis: int
    ) -> None:
        """Raise ValueError for data that cannot have such noise."""
        if self.is_positive and np.iscomplexobj(y):
            raise ValueError(
                f'noise="{self.name}" is for real values. Fit a modulus with `observe`.'
            )

    def scaled(self, rows: Rows, values: AnyArray, own: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The residuals (R,) in units of their noise, and their fall for a rise in `values`."""
        return namespace(rows, values).where(
            rows.measured, rows.weight * (rows.y - values), 0
        ), rows.weight

    def whitened(self, rows: Rows, columns: AnyArray, own: AnyArray) -> AnyArray:
        """`columns` (R, k) of scaled residuals or their slopes, with any correlation taken out."""
        return columns

    def deviances(
        self, rows: Rows, values: AnyArray, residuals: AnyArray, own: AnyArray
    ) -> AnyArray:
        """(R,): each row's share of the cost, given the whitened `residuals`."""
        return residuals**2

    def surprise(self, rows: Rows, values: AnyArray, own: AnyArray) -> AnyArray:
        """−2 log likelihood (m,), for m values of its `own` number."""
        xp, count = namespace(rows, values, own), rows.measured.sum()
        scaled, slopes = self.scaled(rows, values, own)
        columns = xp.broadcast_to(scaled[:, None], (len(scaled), len(own)))
        squares = xp.sum(self.whitened(rows, columns, own) ** 2, axis=0)
        if not self.knows_level:
            squares = count * (1 + xp.log(squares / count))
        units = xp.log(xp.where(rows.measured, self._density_scale(rows), 1))
        return squares + count * math.log(2 * math.pi) - 2 * xp.sum(units)

    def _density_scale(self, rows: Rows) -> AnyArray:
        return rows.weight

    def own_range(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        """Of the logarithm of its own number, from the end at which that has no effect."""
        raise NotImplementedError

    def newton_step(self, rows: Rows, values: AnyArray, own: AnyArray) -> AnyArray:
        """Its `own` number (1,), nearer to the most likely one."""
        xp, ends, width = namespace(rows, values, own), self.own_range(rows), epsilon() ** (1 / 6)
        before, at, after = self.surprise(rows, values, own + width * to_working([-1, 0, 1]))
        bend, slope = (before - 2 * at + after) / width**2, (after - before) / (2 * width)
        move = xp.clip(-slope / xp.where(bend > 0, bend, np.inf), -1, 1)
        return xp.clip(own + move, xp.minimum(*ends), xp.maximum(*ends))

    def most_likely(self, rows: Rows, values: AnyArray, own: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Its own number (1,) for these `values`, and the fall in the `surprise` from `own`."""
        xp, (first, last) = namespace(rows, values, own), self.own_range(rows)
        tried = xp.concatenate([own, first + (last - first) * to_working(np.linspace(0, 1, _GRID))])
        surprises = self.surprise(rows, values, tried)
        best = tried[xp.argmin(xp.where(xp.isnan(surprises), np.inf, surprises))][None]
        for _ in range(_NEWTON_STEPS):
            best = self.newton_step(rows, values, best)
        return best, surprises[0] - self.surprise(rows, values, best)[0]


class Lognormal(Noise):
    """Normal in the logarithm, of which `sigma` then is the standard deviation."""

    name, is_positive = "lognormal", True

    def check(
        self, x: np.ndarray, y: np.ndarray, sigma: Any, present: np.ndarray, axis: int
    ) -> None:
        super().check(x, y, sigma, present, axis)
        rule = 'Under noise="lognormal", `y` must be positive, or NaN for a gap'
        refuse_rows(present & (y <= 0), y, axis, rule)

    def scaled(self, rows: Rows, values: AnyArray, own: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = namespace(rows, values)
        y, values = (xp.where(rows.measured, part, 1) for part in (rows.y, values))
        return rows.weight * (xp.log(y) - xp.log(values)), rows.weight / values

    def _density_scale(self, rows: Rows) -> AnyArray:
        return rows.weight / namespace(rows).where(rows.measured, rows.y, 1)


class Correlated(Noise):
    """Normal, with a correlation exp(−|Δx| / length) within each column."""

    name, own_number = "correlated", "length"

    def check(
        self, x: np.ndarray, y: np.ndarray, sigma: Any, present: np.ndarray, axis: int
    ) -> None:
        order, spare = np.argsort(x, kind="stable"), (1,) * (y.ndim - axis - 1)
        places = np.broadcast_to(x.reshape(-1, *spare), y.shape)
        seen = np.take(np.where(present, places, -np.inf), order, axis)
        latest = np.roll(np.maximum.accumulate(seen, axis), 1, axis)
        repeats = (seen == latest) & (seen > -np.inf) & (np.arange(len(x)) > 0).reshape(-1, *spare)
        rule = 'Average the values at one x. Under noise="correlated", no `x` may repeat'
        refuse_rows(np.take(repeats, np.argsort(order), axis), places, axis, rule)

    def _shares(self, rows: Rows, own: AnyArray) -> tuple[AnyArray, AnyArray]:
        """(R, m): the correlation with the previous row, and the variance that is then left."""
        xp, follows = namespace(rows, own), (rows.gap < np.inf)[:, None]
        lengths = xp.where(follows, rows.gap[:, None], 1) * xp.exp(-own)[None]
        return xp.where(follows, xp.exp(-lengths), 0), xp.where(follows, -xp.expm1(-2 * lengths), 1)

    def whitened(self, rows: Rows, columns: AnyArray, own: AnyArray) -> AnyArray:
        correlation, left = self._shares(rows, own)
        return (
            columns - correlation * namespace(rows, columns).asarray(columns)[rows.previous]
        ) / left**0.5

    def surprise(self, rows: Rows, values: AnyArray, own: AnyArray) -> AnyArray:
        left = namespace(rows, own).log(self._shares(rows, own)[1])
        return super().surprise(rows, values, own) + left.sum(axis=0)

    def own_range(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        xp, follows = namespace(rows), rows.gap < np.inf
        least, span = xp.min(rows.gap), xp.sum(xp.where(follows, rows.gap, 0))
        least, span = (xp.where(follows.any(), part, 1) for part in (least, span))
        return xp.log(least / _UNCORRELATED), xp.log(_LONGEST * span)


class Poisson(Noise):
    """Counts, whose variance is their mean."""

    name, is_positive = "poisson", True

    def check(
        self, x: np.ndarray, y: np.ndarray, sigma: Any, present: np.ndarray, axis: int
    ) -> None:
        super().check(x, y, sigma, present, axis)
        kind = f'Under noise="{self.name}",'
        refuse_rows(
            present & (y < 0), y, axis, f"{kind} `y` holds counts, which are never negative"
        )
        if sigma is not None:
            rule = f"{kind} the counts set their own noise, so `sigma` must be left out"
            refuse_rows(present, sigma, axis, rule)

    def means(self, rows: Rows, values: AnyArray) -> AnyArray:
        """The predictions, kept above 0. One that rules out its count is NaN."""
        xp = namespace(rows, values)
        least = epsilon() ** _TINY_MEAN * xp.maximum(xp.max(rows.y), 1)
        means = xp.where(values > xp.where(rows.y > 0, 0, least), values, least)
        is_allowed = (values > xp.where(rows.y > 0, 0, -least)) & (rows.y >= 0)
        return xp.where(rows.measured, xp.where(is_allowed, means, np.nan), 1)

    def _variances(self, means: AnyArray, own: AnyArray) -> AnyArray:
        return means

    def scaled(self, rows: Rows, values: AnyArray, own: AnyArray) -> tuple[AnyArray, AnyArray]:
        means = self.means(rows, values)
        slopes = rows.weight / self._variances(means, own) ** 0.5
        return slopes * (rows.y - means), slopes

    def deviances(
        self, rows: Rows, values: AnyArray, residuals: AnyArray, own: AnyArray
    ) -> AnyArray:
        means, xp = self.means(rows, values), namespace(rows, values)
        logs = xp.log(xp.where(rows.y > 0, rows.y / means, 1))
        return 2 * rows.weight * (rows.y * logs - self._excess(rows.y, means, own))

    def _excess(self, y: AnyArray, means: AnyArray, own: AnyArray) -> AnyArray:
        return y - means

    def surprise(self, rows: Rows, values: AnyArray, own: AnyArray) -> AnyArray:
        means, xp = self.means(rows, values), namespace(rows, values)
        logs = rows.y * xp.log(means) - means - special(rows).gammaln(rows.y + 1)
        return -2 * xp.sum(rows.weight * logs)[None]


class NegativeBinomial(Poisson):
    """Counts with the variance mean + mean² / dispersion."""

    name, own_number = "negative_binomial", "dispersion"

    def _variances(self, means: AnyArray, own: AnyArray) -> AnyArray:
        return means + means**2 * namespace(own).exp(-own)

    def _excess(self, y: AnyArray, means: AnyArray, own: AnyArray) -> AnyArray:
        xp = namespace(y, means, own)
        return (y + xp.exp(own)) * xp.log1p((y - means) / (means + xp.exp(own)))

    def surprise(self, rows: Rows, values: AnyArray, own: AnyArray) -> AnyArray:
        xp, log_gamma = namespace(rows, values, own), special(rows, own).gammaln
        y, means, size = rows.y[:, None], self.means(rows, values)[:, None], xp.exp(own)[None]
        logs = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
        logs += y * xp.log(means / (means + size)) - size * xp.log1p(means / size)
        return -2 * xp.sum(rows.weight[:, None] * logs, axis=0)

    def own_range(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        # Past the first, the difference of two log Γ has too few digits.
        return to_working(-math.log(epsilon()) / 2.2), to_working(math.log(_LEAST_DISPERSION))


_KINDS = {kind.name: kind for kind in (Noise, Lognormal, Poisson, NegativeBinomial, Correlated)}


def as_noise(name: Any, knows_level: bool) -> Noise:
    """The kind of that name."""
    if not isinstance(name, str) or name not in _KINDS:
        raise ValueError(f"`noise` must be one of {', '.join(map(repr, _KINDS))}, not {name!r}.")
    return _KINDS[name](knows_level or issubclass(_KINDS[name], Poisson))
