"""Bands for what a fitted model would measure, and for a new measurement of it."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from ....numerics.arrays import Numeric, rounding_level, to_working
from ....numerics.conversion import as_numbers
from ..descent.noise import Noise, Poisson
from ..prediction import Details
from .levels import either_side, leading, quantile

_TAIL = 5  # standard errors of a mean, beyond which it has no weight in a mixture
# Between the nodes of a mixture, in standard errors: where the noise hides the mean's error, and
# where it is far the narrower, so that a quantile is off by half of this.
_COARSEST, _FINEST = 1.0, 0.04
_LARGEST_COUNT = 2.0**52  # that a float holds, and past which an end is infinite
_MIXED_AT_ONCE = 2**12  # points, which bounds the memory

Band = tuple[np.ndarray, np.ndarray]
BySet = np.ndarray | list[np.ndarray]  # a list for the sets of a joint fit, if their lengths differ


class Scatter(NamedTuple):
    """The fitted noise, with a value for each fit."""

    kind: Noise
    level: np.ndarray  # a factor on `sigma`
    own: np.ndarray  # the logarithm of the kind's own number


def fitted_scatter(details: Details, estimates: dict) -> Scatter:
    """From the `noise` of a fit."""
    ones, kind = np.ones(np.shape(details.symptoms)), details.noise
    level, own = (np.asarray(estimates.get(name, ones)) for name in ("sigma", kind.own_number))
    return Scatter(kind, level, np.log(own))


def _count_at(
    chance: float, kind: Poisson, means: np.ndarray, errors: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """(n,): that quantile of counts whose `means` are lognormal, with those relative `errors`."""
    sharpness = np.max(errors * means / np.sqrt(kind.variances(means, own)), initial=0)
    spacing = np.clip(_COARSEST / (1 + 2 * sharpness), _FINEST, _COARSEST)
    nodes = np.linspace(-_TAIL, _TAIL, math.ceil(2 * _TAIL / spacing) + 1)
    weights = np.exp(-(nodes**2) / 2)
    mixed = np.fmin(means[:, None] * np.exp(errors[:, None] * nodes), _LARGEST_COUNT)

    def is_enough(counts: np.ndarray) -> np.ndarray:
        chances = kind.chance_of_at_most(counts[:, None], mixed, own[:, None])
        return (chances @ weights >= chance * weights.sum()) | (counts >= _LARGEST_COUNT)

    too_few = np.full(len(means), -1.0)
    enough = np.ceil(np.fmin(means, _LARGEST_COUNT))
    while not (holds := is_enough(enough)).all():
        too_few = np.where(holds, too_few, enough)
        enough = np.where(holds, enough, np.fmin(2 * enough + 1, _LARGEST_COUNT))
    while (enough - too_few > 1).any():
        middle = np.ceil((too_few + enough) / 2)
        holds = is_enough(middle)
        too_few = np.where(holds, too_few, middle)
        enough = np.where(holds, middle, enough)
    return np.where(enough < _LARGEST_COUNT, enough, np.inf)


def _of_new_counts(scatter: Scatter, values: np.ndarray, errors: np.ndarray, level: float) -> Band:
    assert isinstance(scatter.kind, Poisson)
    own = np.broadcast_to(leading(scatter.own, values), values.shape)
    is_known = np.isfinite(values + errors + own)
    relative = np.where(values > 0, errors / values, 0)
    columns = [part[is_known].astype(float) for part in (np.maximum(values, 0), relative, own)]
    pieces = np.array_split(np.array(columns), len(columns[0]) // _MIXED_AT_ONCE + 1, axis=1)
    unknown = np.where(np.isinf(errors), 0, np.nan), np.where(np.isinf(errors), np.inf, np.nan)
    for end, chance in zip(unknown, [(1 - level) / 2, (1 + level) / 2]):
        end[is_known] = np.concatenate([_count_at(chance, scatter.kind, *own) for own in pieces])
    return unknown


def _of_real_values(
    scatter: Scatter,
    multiple: np.ndarray,
    prediction: Band,
    level: float,
    sigma: np.ndarray | None,
) -> Band:
    (values, errors), is_positive = prediction, scatter.kind.is_positive
    if is_positive:  # the logarithm of a rounding error has any width
        is_zero = abs(values) + errors <= rounding_level() * np.nanmax(abs(values), initial=0)
        values = np.where(is_zero, 0, values)
    if sigma is not None and isinstance(scatter.kind, Poisson):
        return _of_new_counts(scatter, values, errors, level)
    if sigma is not None:
        deviation = leading(scatter.level, values) * sigma
        errors = np.hypot(errors, deviation * values if is_positive else deviation)
    return either_side(values, leading(multiple, values) * errors, is_positive)


@np.errstate(all="ignore")
def _around(
    details: Details, estimates: dict, prediction: Band, level: float, sigma: np.ndarray | None
) -> Band:
    scatter = fitted_scatter(details, estimates)
    multiple = quantile(details, level)
    values, errors = map(np.asarray, prediction)
    low, high = _of_real_values(scatter, multiple, (values.real, errors.real), level, sigma)
    if np.iscomplexobj(values):
        ends = _of_real_values(scatter, multiple, (values.imag, errors.imag), level, sigma)
        low, high = (np.vectorize(complex)(*parts) for parts in zip((low, high), ends))
    return to_working(low), to_working(high)


def bands(
    details: Details, estimates: dict, prediction: tuple, level: float, sigma: BySet | None
) -> tuple[BySet, BySet]:
    """Around a `prediction` of values and their errors. With a `sigma` it holds the noise too."""
    if not isinstance(prediction[0], list):
        return _around(details, estimates, prediction, level, cast(np.ndarray | None, sigma))
    sigmas = [None] * len(prediction[0]) if sigma is None else sigma
    entries = zip(zip(*prediction), sigmas)
    low, high = zip(*(_around(details, estimates, pair, level, own) for pair, own in entries))
    return list(low), list(high)


def shaped_sigma(details: Details, common: np.ndarray, like: BySet) -> BySet:
    """The `common` sigma of an experiment, with axes for the points of a prediction."""
    batch = np.ndim(details.symptoms)
    if isinstance(like, list):
        return [np.expand_dims(np.take(common, index, batch), batch) for index in range(len(like))]
    first = batch + bool(details.layout.sets)
    return np.expand_dims(common, tuple(range(first, first + like.ndim - common.ndim)))


def given_sigma(details: Details, sigma: Any, like: BySet) -> BySet:
    """A user's, checked and shaped `like` a prediction."""
    if isinstance(details.noise, Poisson):
        raise ValueError("Counts set their own noise, so `sigma` must be left out.")
    if isinstance(like, list):
        is_for_each_set = np.shape(np.array(sigma, dtype=object))[:1] == (len(like),)
        entries = sigma if is_for_each_set else [sigma] * len(like)
        return [np.asarray(given_sigma(details, *pair)) for pair in zip(entries, like)]
    array = np.asarray(as_numbers(sigma, "sigma"))
    if (array <= 0).any():
        raise ValueError("`sigma` must be positive.")
    try:
        return np.broadcast_to(array, like.shape)
    except ValueError:
        raise ValueError(f"`sigma` has shape {array.shape}, but the band {like.shape}.") from None


@np.errstate(all="ignore")
def scaled_residuals(
    scatter: Scatter, y: Numeric, residuals: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Like `y`: the residuals of one fit in units of their noise."""
    if isinstance(scatter.kind, Poisson):
        return residuals / np.sqrt(scatter.kind.variances(y - residuals, scatter.own))
    if scatter.kind.is_positive:
        residuals = np.log(y / (y - residuals))
    return residuals / (scatter.level * sigma)
