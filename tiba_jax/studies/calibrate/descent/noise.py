"""The kinds of noise, each as weighted least squares about the current prediction.

That is Fisher's scoring. A kind may have one number of its own, which is kept as its logarithm.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from ....numerics.arrays import Numeric, epsilon, modulus, namespace, special, to_working

_LONGEST = 100  # times the record, for a correlation length: the noise is then a random walk
_UNCORRELATED = 30  # lengths in the least gap, which leave a correlation of 1e-13
_LEAST_DISPERSION = 1e-3  # at which nearly every count is 0
_AS_POISSON = 1e6  # times the largest count, for a dispersion: it adds a millionth to the variance
_LARGE_COUNT = 30  # from which three terms of Stirling's series leave 3e-14
_WHOLE = 1e-6  # relative: a count may be that far from a whole number by rounding in float32
_TINY_MEAN = 2 / 3  # a power of eps, relative to the counts: a smaller prediction is rounding


class Rows(NamedTuple):
    """The columns of all experiments as R real rows."""

    y: Numeric
    weight: Numeric
    previous: Numeric  # the row that was measured last before it, in its column
    gap: Numeric  # in x from that one, or infinity
    datum: Numeric  # the weighted mean of its column

    @property
    def measured(self) -> Numeric:
        """Which rows hold a measurement."""
        return self.weight != 0

    @property
    def span(self) -> Numeric:
        """The lengths in x of all columns together, or 1 if none has two measurements."""
        xp, follows = namespace(self), self.gap < np.inf
        return xp.where(follows.any(), xp.sum(xp.where(follows, self.gap, 0)), 1)


class Readings(NamedTuple):
    """Some concrete values of `y`, as the user shaped them, to be checked."""

    y: Numeric
    present: Numeric  # like `y`
    x: Numeric  # likewise
    sigma: np.ndarray | None  # likewise, if it was given
    sets: tuple[str, ...]  # what each axis before that of the rows counts
    first: int = 0  # the number of the first entry along the first axis

    def refuse(self, faults: Numeric, values: Numeric, rule: str) -> None:
        """Raise ValueError at the first of the `faults`, with its entry in `values`."""
        if faults.any():
            place = np.argwhere(faults)[0]
            numbers = [place[0] + self.first, *place[1:]]
            named = [f"{name} {number}" for name, number in zip((*self.sets, "row"), numbers)]
            where = " of ".join(reversed(named))
            raise ValueError(f"{rule}, but {where} has {values[tuple(place)]:.6g}.")


@dataclasses.dataclass(frozen=True)
class Noise:
    """Independent and normal. `knows_level` is whether `sigma` is the standard deviation itself."""

    knows_level: bool

    name: ClassVar[str] = "normal"
    own_number: ClassVar[str | None] = None
    is_positive: ClassVar[bool] = False  # whether a prediction must be

    def check(self, data: Readings) -> None:
        """Raise ValueError for data that cannot have such noise."""

    def doubt(self, data: Readings) -> str | None:
        """A warning about data that seem not to have it."""
        return None

    def scaled(self, rows: Rows, values: Numeric, own: Numeric) -> tuple[Numeric, Numeric]:
        """The residuals (R,) in units of their noise, and their fall for a rise in `values`."""
        return namespace(rows, values).where(
            rows.measured, rows.weight * (rows.y - values), 0
        ), rows.weight

    def whitened(self, rows: Rows, columns: Numeric, own: Numeric) -> Numeric:
        """`columns` (R, k) of scaled residuals or their slopes, with any correlation taken out."""
        return columns

    def deviances(self, rows: Rows, values: Numeric, residuals: Numeric, own: Numeric) -> Numeric:
        """(R,): each row's share of the cost, given the whitened `residuals`."""
        return residuals**2

    def surprise(self, rows: Rows, values: Numeric, own: Numeric) -> Numeric:
        """−2 log likelihood (m,), for m values of its `own` number."""
        xp, count = namespace(rows, values, own), rows.measured.sum()
        scaled, slopes = self.scaled(rows, values, own)
        columns = xp.broadcast_to(scaled[:, None], (len(scaled), len(own)))
        squares = xp.sum(self.whitened(rows, columns, own) ** 2, axis=0)
        if not self.knows_level:
            squares = count * (1 + xp.log(squares / count))
        units = xp.log(xp.where(rows.measured, self._density_scale(rows), 1))
        return squares + count * math.log(2 * math.pi) - 2 * xp.sum(units)

    def _density_scale(self, rows: Rows) -> Numeric:
        return rows.weight

    def draw(
        self, rng: Generator, rows: Rows, values: Numeric, own: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """(m, R): new data about the `values`, for m `levels` of the noise."""
        deviations = levels[:, None] / np.where(rows.measured, rows.weight, np.inf)
        return values + deviations * self._unit_noise(rng, rows, own, len(levels))

    def _unit_noise(self, rng: Generator, rows: Rows, own: np.ndarray, count: int) -> np.ndarray:
        return rng.normal(size=(count, len(rows.y)))

    def own_range(self, rows: Rows) -> tuple[Numeric, Numeric]:
        """Of the logarithm of its own number, from the end at which that has no effect."""
        raise NotImplementedError


class Lognormal(Noise):
    """Normal in the logarithm, of which `sigma` then is the standard deviation."""

    name, is_positive = "lognormal", True

    def check(self, data: Readings) -> None:
        rule = 'Under noise="lognormal", `y` must be positive, or NaN for a gap'
        data.refuse(data.present & (data.y <= 0), data.y, rule)

    def scaled(self, rows: Rows, values: Numeric, own: Numeric) -> tuple[Numeric, Numeric]:
        xp = namespace(rows, values)
        y, values = (xp.where(rows.measured, part, 1) for part in (rows.y, values))
        return rows.weight * (xp.log(y) - xp.log(values)), rows.weight / values

    def _density_scale(self, rows: Rows) -> Numeric:
        return rows.weight / namespace(rows).where(rows.measured, rows.y, 1)

    def draw(
        self, rng: Generator, rows: Rows, values: Numeric, own: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        return values * np.exp(super().draw(rng, rows, np.zeros(len(values)), own, levels))


class Correlated(Noise):
    """Normal, with a correlation exp(−|Δx| / length) within each column."""

    name, own_number = "correlated", "length"

    def check(self, data: Readings) -> None:
        axis = len(data.sets)
        places = np.where(data.present, data.x, np.nan)
        order = np.argsort(places, axis, kind="stable")
        is_repeat = np.diff(np.take_along_axis(places, order, axis), axis=axis, prepend=np.nan) == 0
        rule = 'Average the values at one x. Under noise="correlated", no `x` may repeat'
        if is_repeat.any():
            data.refuse(np.take_along_axis(is_repeat, np.argsort(order, axis), axis), places, rule)

    def _shares(self, rows: Rows, own: Numeric) -> tuple[Numeric, Numeric]:
        """(R, m): the correlation with the previous row, and the variance that is then left."""
        xp = namespace(rows, own)
        follows = (rows.gap < np.inf)[:, None]
        lengths = xp.where(follows, rows.gap[:, None], 1) * xp.exp(-own)[None]
        return xp.where(follows, xp.exp(-lengths), 0), xp.where(follows, -xp.expm1(-2 * lengths), 1)

    def whitened(self, rows: Rows, columns: Numeric, own: Numeric) -> Numeric:
        correlation, left = self._shares(rows, own)
        return (
            columns - correlation * namespace(rows, columns).asarray(columns)[rows.previous]
        ) / namespace(left).sqrt(left)

    def surprise(self, rows: Rows, values: Numeric, own: Numeric) -> Numeric:
        return super().surprise(rows, values, own) + self.log_determinant(rows, own)

    def _unit_noise(self, rng: Generator, rows: Rows, own: np.ndarray, count: int) -> np.ndarray:
        """Each turn doubles how far back along its column a row has taken in the earlier ones."""
        correlation, left = (share[:, 0] for share in self._shares(rows, own))
        noise, previous = np.sqrt(left) * rng.normal(size=(count, len(left))), rows.previous
        while correlation.any():
            noise = noise + correlation * noise[:, previous]
            correlation, previous = correlation * correlation[previous], previous[previous]
        return noise

    def log_determinant(self, rows: Rows, own: Numeric) -> Numeric:
        """(m,): that of the matrix of correlations, for m lengths."""
        return namespace(rows, own).log(self._shares(rows, own)[1]).sum(axis=0)

    def own_range(self, rows: Rows) -> tuple[Numeric, Numeric]:
        xp = namespace(rows)
        least = xp.minimum(xp.min(rows.gap), rows.span)
        return xp.log(least / _UNCORRELATED), xp.log(_LONGEST * rows.span)


def _stirling_remainder(count: Numeric) -> Numeric:
    """log n! − n log n + n, whose terms would cancel for a large count n."""
    xp, is_large = namespace(count), count > _LARGE_COUNT
    large = xp.where(is_large, count, _LARGE_COUNT)
    small = xp.where(is_large, 1, count)
    series = (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    direct = special(count).gammaln(small + 1) - small * xp.log(xp.where(small > 0, small, 1))
    return xp.where(is_large, xp.log(2 * math.pi * large) / 2 + series, direct + small)


def _times_log(count: Numeric, ratio: Numeric, excess: Numeric) -> Numeric:
    """count · log ratio, or 0 for no count. `excess` is ratio − 1, with all of its digits."""
    xp, is_near = namespace(count, ratio), modulus(excess) < 0.5
    ratio = xp.where(count == 0, 1, ratio)
    # With what rounding took from the ratio, in place of a second logarithm, which is slow.
    return count * (xp.log(ratio) + xp.where(is_near, (excess - (ratio - 1)) / ratio, 0))


class Poisson(Noise):
    """Counts, whose variance is their mean."""

    name, is_positive = "poisson", True

    def check(self, data: Readings) -> None:
        kind = f'Under noise="{self.name}",'
        rule = f"{kind} `y` holds counts, which are never negative"
        data.refuse(data.present & (data.y < 0), data.y, rule)
        if data.sigma is not None:
            rule = f"{kind} the counts set their own noise, so `sigma` must be left out"
            data.refuse(data.present, data.sigma, rule)

    def doubt(self, data: Readings) -> str | None:
        y = data.y
        if y.dtype.kind != "f":
            return None
        fractions = y[data.present & (modulus(y - np.round(y)) > _WHOLE * y)]
        if not fractions.size:
            return None
        return (
            f'Under noise="{self.name}", `y` holds counts, but some of them are not whole, such as '
            f"{fractions[0]:.6g}. The standard errors hold only for the counts themselves: for a "
            "rate, give its counts, and multiply by the exposure in `observe`."
        )

    def means(self, rows: Rows, values: Numeric) -> Numeric:
        """The predictions, kept above 0. One that rules out its count is NaN."""
        xp = namespace(rows, values)
        least = epsilon() ** _TINY_MEAN * xp.maximum(xp.max(rows.y), 1)
        means = xp.where(values > xp.where(rows.y > 0, 0, least), values, least)
        is_allowed = (values > xp.where(rows.y > 0, 0, -least)) & (rows.y >= 0)
        return xp.where(rows.measured, xp.where(is_allowed, means, np.nan), 1)

    def variances(self, means: Numeric, own: Numeric) -> Numeric:
        """Those of counts with these `means`."""
        return means

    def chance_of_at_most(
        self, counts: np.ndarray, means: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        """Their distribution function."""
        return special().gammaincc(counts + 1, means)

    def _rates(self, rng: Generator, means: np.ndarray, own: np.ndarray) -> np.ndarray:
        return means

    def draw(
        self, rng: Generator, rows: Rows, values: Numeric, own: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        means = np.broadcast_to(np.maximum(values, 0), (len(levels), len(values)))
        return rng.poisson(self._rates(rng, means, own))

    def scaled(self, rows: Rows, values: Numeric, own: Numeric) -> tuple[Numeric, Numeric]:
        means = self.means(rows, values)
        slopes = rows.weight / namespace(means, own).sqrt(self.variances(means, own))
        return slopes * (rows.y - means), slopes

    def deviances(self, rows: Rows, values: Numeric, residuals: Numeric, own: Numeric) -> Numeric:
        return rows.weight * self._deviance(rows.y, self.means(rows, values), own)

    def _deviance(self, y: Numeric, means: Numeric, own: Numeric) -> Numeric:
        return 2 * (_times_log(y, y / means, (y - means) / means) - (y - means))

    def _least_surprise(self, y: Numeric, own: Numeric) -> Numeric:
        """That of counts which equal their means."""
        return 2 * _stirling_remainder(y)

    def surprise(self, rows: Rows, values: Numeric, own: Numeric) -> Numeric:
        y, means = rows.y[:, None], self.means(rows, values)[:, None]
        terms = self._deviance(y, means, own[None]) + self._least_surprise(y, own[None])
        return namespace(rows, values, own).sum(rows.weight[:, None] * terms, axis=0)


class NegativeBinomial(Poisson):
    """Counts with the variance mean + mean² / dispersion."""

    name, own_number = "negative_binomial", "dispersion"

    def variances(self, means: Numeric, own: Numeric) -> Numeric:
        return means + means**2 * namespace(own).exp(-own)

    def chance_of_at_most(
        self, counts: np.ndarray, means: np.ndarray, own: np.ndarray
    ) -> np.ndarray:
        return special().betainc(np.exp(own), counts + 1, 1 / (1 + means * np.exp(-own)))

    def _rates(self, rng: Generator, means: np.ndarray, own: np.ndarray) -> np.ndarray:
        return means * rng.gamma(np.exp(own), np.exp(-own), means.shape)

    def _deviance(self, y: Numeric, means: Numeric, own: Numeric) -> Numeric:
        size = namespace(own).exp(own)
        growth = (y + size) / (means + size)
        excess = (y - means) / (means + size)
        of_count = _times_log(y, y / means / growth, excess / growth * size / means)
        return 2 * (of_count - _times_log(size, growth, excess))

    def _least_surprise(self, y: Numeric, own: Numeric) -> Numeric:
        xp = namespace(y, own)
        size = xp.exp(own)
        gain = _stirling_remainder(y + size) - _stirling_remainder(size) - xp.log1p(y / size)
        return 2 * (_stirling_remainder(y) - gain)

    def own_range(self, rows: Rows) -> tuple[Numeric, Numeric]:
        xp = namespace(rows)
        largest = xp.maximum(xp.max(rows.y), 1)
        return xp.log(_AS_POISSON * largest), to_working(math.log(_LEAST_DISPERSION))


_KINDS = {kind.name: kind for kind in (Noise, Lognormal, Poisson, NegativeBinomial, Correlated)}


def as_noise(name: object, knows_level: bool) -> Noise:
    """The kind of that name."""
    if not isinstance(name, str) or name not in _KINDS:
        raise ValueError(f"`noise` must be one of {', '.join(map(repr, _KINDS))}, not {name!r}.")
    return _KINDS[name](knows_level or issubclass(_KINDS[name], Poisson))
