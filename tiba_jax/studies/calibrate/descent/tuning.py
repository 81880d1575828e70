"""Choosing the tuning of a fit: the noise's own number, and each function's smoothing."""

import numpy as np
from jax.typing import ArrayLike

from ....numerics.arrays import Numeric, epsilon, frozen, namespace, to_working
from ....numerics.loops import map_rows
from .jacobians import FullWhitening, Whitening
from .likelihood import Likelihood, Point
from .noise import Correlated

_GRID = 17  # values across the range of the noise's number, since its likelihood has flat ends
_NEWTON_STEPS = 3  # from the best of them, which lies within a factor of about two
_SETTLED_FREEDOM = 0.02  # a change in a smoothing, times the freedom at stake, that is not made
_SETTLED_SURPRISE = 1e-5  # likewise for the noise: its number is then within 0.003 standard errors
_RULED_OUT = 3.84  # the rise in the surprise at the end of a 95% interval


def _smoothing_shift(likelihood: Likelihood, tuning: Numeric, own: Numeric) -> Numeric:
    """(1,): what keeps each function's prior as it is, when the noise's number moves to `own`.

    A smoothing is relative to the variance, whose estimate a longer correlation raises.
    """
    rows, noise = likelihood.rows, likelihood.noise
    if not isinstance(noise, Correlated) or noise.knows_level:
        return to_working([0])
    fall = noise.log_determinant(rows, likelihood.own(tuning)) - noise.log_determinant(rows, own)
    return (fall / rows.measured.sum()).astype(own.dtype)


def restricted_surprise(
    likelihood: Likelihood, point: Point, tuning: Numeric, lengths: Numeric
) -> Numeric:
    """(m,): −2 log likelihood of m logarithms of a correlation's length, up to a constant.

    The parameters are integrated out (REML), since a flexible model takes up the slow part of the
    noise and leaves residuals that look less correlated. Only first derivatives are exact.
    """
    xp = namespace(likelihood, point, tuning)
    rows = likelihood.rows
    noise = likelihood.noise
    assert isinstance(noise, Correlated)
    count = rows.measured.sum()
    curved = np.count_nonzero(likelihood.roughness())
    freedom = xp.maximum(count + len(point.penalty) + curved - len(point.params), 1)

    def at(length: Numeric) -> Numeric:
        of_correlations = noise.log_determinant(rows, length)
        shift = _smoothing_shift(likelihood, tuning, length)
        weighted = likelihood.weigh(point, xp.concatenate([length, tuning[1:] + shift]))
        squares, log_determinant = weighted.jacobian.marginal(weighted.residuals)
        of_parameters = log_determinant - curved * shift
        misfit = squares if noise.knows_level else freedom * xp.log(squares)
        return (misfit + of_correlations + of_parameters)[0].astype(squares.dtype)

    return map_rows(at, lengths[:, None], likelihood, point, tuning)


def _surprise(likelihood: Likelihood, point: Point, tuning: Numeric, tried: Numeric) -> Numeric:
    """(m,): what the noise's own number is to minimise, for m values of it."""
    if isinstance(likelihood.noise, Correlated) and likelihood.layout.functions:
        return restricted_surprise(likelihood, point, tuning, tried)
    return likelihood.noise.surprise(likelihood.rows, point.values, tried)


def newton_step(likelihood: Likelihood, point: Point, tuning: Numeric, own: Numeric) -> Numeric:
    """The noise's number (1,), nearer to the most likely one than `own`."""
    xp = namespace(likelihood, point, tuning, own)
    width = epsilon() ** (1 / 6)
    ends = likelihood.noise.own_range(likelihood.rows)
    before, at, after = _surprise(likelihood, point, tuning, own + width * to_working([-1, 0, 1]))
    bend = (before - 2 * at + after) / width**2
    slope = (after - before) / (2 * width)
    move = xp.clip(-slope / xp.where(bend > 0, bend, np.inf), -1, 1)
    return xp.clip(own + move, xp.minimum(*ends), xp.maximum(*ends))


def _most_likely(likelihood: Likelihood, point: Point, tuning: Numeric) -> Numeric:
    """The noise's best number (1,), or the present one if that is all but as good."""
    xp = namespace(likelihood, point, tuning)
    own = likelihood.own(tuning)
    first, last = likelihood.noise.own_range(likelihood.rows)
    tried = xp.concatenate([own, first + (last - first) * to_working(np.linspace(0, 1, _GRID))])
    surprises = _surprise(likelihood, point, tuning, tried)
    best = tried[xp.argmin(xp.where(xp.isnan(surprises), np.inf, surprises))][None]
    for _ in range(_NEWTON_STEPS):
        best = newton_step(likelihood, point, tuning, best)
    gain = surprises[0] - _surprise(likelihood, point, tuning, best)[0]
    rounding = epsilon() * (abs(surprises[0]) + len(point.values))
    return xp.where(gain > _SETTLED_SURPRISE + rounding, best, own)


def retuned(likelihood: Likelihood, point: Point, tuning: Numeric, whitening: Whitening) -> Numeric:
    """A better tuning for `point`, at which the Jacobian has that `whitening`."""
    xp = namespace(likelihood, point, tuning)
    own = likelihood.own(tuning)
    smoothing = tuning[1:]
    if likelihood.noise.own_number:
        own = _most_likely(likelihood, point, tuning)
        smoothing = smoothing + _smoothing_shift(likelihood, tuning, own)
    if likelihood.layout.functions:
        assert isinstance(whitening, FullWhitening)
        inverse = (whitening.root**2).sum(axis=0)
        change = likelihood.smoothing_change(point, tuning, inverse)
        # A function that is all but straight gains nothing from more smoothing.
        freedom = likelihood.curved_freedom(tuning, inverse)
        at_stake = xp.where(change > 0, xp.minimum(freedom, 1), 1)
        smoothing = smoothing + xp.where(abs(change) * at_stake > _SETTLED_FREEDOM, change, 0)
    return xp.concatenate([own, smoothing])


def is_record_too_short(likelihood: Likelihood, point: Point, tuning: Numeric) -> ArrayLike:
    """Whether the data allow a correlation that is as long as all of them."""
    if not isinstance(likelihood.noise, Correlated):
        return np.False_
    likelihood, point, tuning = frozen((likelihood, point, tuning))
    xp, rows = namespace(likelihood, point, tuning), likelihood.rows
    lengths = xp.stack([tuning[0], xp.log(rows.span), likelihood.noise.own_range(rows)[1]])
    surprises = restricted_surprise(likelihood, point, tuning, lengths)
    return xp.min(surprises[1:]) < surprises[0] + _RULED_OUT
