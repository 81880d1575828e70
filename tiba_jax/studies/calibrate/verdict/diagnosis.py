"""The tests that keep a wrong fit from looking confident."""

import enum
from functools import partial

import numpy as np
from jax.typing import ArrayLike

from ....numerics.arrays import (
    Numeric,
    epsilon,
    frozen,
    namespace,
    rounding_level,
    to_working,
)
from ....problems.functions.bases import smooth_basis
from ..descent.jacobians import as_jacobian
from ..descent.least_squares import Descent
from ..descent.likelihood import Likelihood, Point, Weighted
from ..descent.noise import Poisson, Rows
from ..model.observations import Experiment, by_experiment, weighted_mean
from ..model.parameters import Layout
from .covariance import Covariance
from .uncertainty import Uncertainty

_RARE = 4.753  # normal deviations, for a chance of 1e-6 that plain noise fails the χ² test
_SERIAL_LIMIT = 4.5  # standard deviations of the correlation between neighbouring residuals
# Relative to the data's spread, a pattern below these is the error of the data's source, or the
# pull of a penalty.
_NEGLIGIBLE, _NEGLIGIBLE_UNDER_A_PENALTY = 1e-6, 1e-2
_ROUNDINGS = 4  # of the data and of the prediction, in a residual
_FEW_COUNTS = 0.1  # a mean below which one count would swamp χ², so that such rows are pooled
_RIVAL_COST, _RIVAL_ERRORS = 4, 5  # another minimum within 2σ in its cost, and 5σ away
_LAST_TERMS, _CLEARLY_USED = 4, 24  # of a function's series, and the χ² that noise gives 1 in 10⁴
_VISIBLE = 1e-3  # of a function's variation, for those terms
_SHARE_OF_A_PENALTY = 0.25  # in a variance, from which the error may be off by a tenth and more
_PULLED = 0.01  # of the squared residuals, from which a penalty is seen to hold the fit back


class Symptom(enum.IntFlag):
    """Why a fit is poor, where that points to a remedy; and what else its errors rest on."""

    CORRELATED = 1
    SCATTERED = 2
    RESTS_ON_PENALTY = 4
    WIDENED = 8
    EXACT = 16  # the level of the noise is estimated, and is that of the arithmetic


def _is_serial(data: list[Experiment], rows: Rows, residuals: Numeric) -> ArrayLike:
    """Whether, in any experiment of any set, residuals that are neighbours in x are correlated."""
    xp, found = namespace(rows, residuals), np.False_
    pairs = (xp.where(rows.gap < np.inf, part, 0) for part in (residuals, residuals[rows.previous]))
    for one, later, earlier in zip(data, *(by_experiment(data, part) for part in pairs)):
        total = partial(xp.sum, axis=(-2, -1), keepdims=True)
        energy = total(later**2 + earlier**2) / 2
        products = later * earlier / energy
        # Noise of uneven size acts like fewer points.
        count = xp.minimum(1 / total(products**2), total(one.weight != 0).astype(energy.dtype))
        score = xp.arctanh(xp.clip(total(products), -1, 1)) * xp.sqrt(count - 3)
        found |= xp.any(score > _SERIAL_LIMIT)
    return found


def _explains_little(
    likelihood: Likelihood, data: list[Experiment], point: Point, own: Numeric
) -> Numeric:
    """Whether a constant in each column would leave less than twice the squares."""
    xp, rows, spread = namespace(likelihood, point), likelihood.rows, 0
    scaled = likelihood.noise.scaled(rows, point.values, own)[0]
    levels = likelihood.noise.scaled(
        rows, xp.ones_like(rows.y) * likelihood.noise.is_positive, own
    )[0]
    for level, weight in zip(by_experiment(data, levels), by_experiment(data, rows.weight)):
        if likelihood.layout.is_drawn.any():  # whose sets may have a point or two each
            level, weight = (part.reshape(-1, part.shape[-1]) for part in (level, weight))
        mean = weighted_mean(level / xp.where(weight != 0, weight, 1), weight)
        spread += xp.sum((level - weight * mean) ** 2)
    return xp.sum(scaled**2) > spread / 2


def _is_rare(squares: Numeric, freedom: Numeric) -> Numeric:
    """Whether χ² is seldom so large, by Barndorff-Nielsen's r*, which has the chance to a tenth.

    The exact tail is a loop of a hundred turns.
    """
    xp = namespace(squares, freedom)
    excess = xp.maximum(squares / freedom - 1, 1 / xp.sqrt(freedom))  # less is never rare
    root = xp.sqrt(freedom * (excess - xp.log1p(excess)))
    return root + xp.log(excess * xp.sqrt(freedom / 2) / root) / root > _RARE


def _are_scattered(rows: Rows, means: Numeric, effective: Numeric) -> Numeric:
    """By Pearson's χ², whose spread small counts widen (after Satterthwaite)."""
    xp = namespace(rows, means)
    is_few = rows.measured & (means < _FEW_COUNTS)
    y, means = (xp.append(part, xp.sum(xp.where(is_few, part, 0))) for part in (rows.y, means))
    counts = xp.append(rows.measured & ~is_few, is_few.any())
    means = xp.maximum(means, _FEW_COUNTS)
    squares = xp.sum(xp.where(counts, (y - means) ** 2 / means, 0))
    widening = xp.sum(xp.where(counts, 1 + 0.5 / means, 0)) / counts.sum()
    freedom = xp.maximum(counts.sum() - effective, 1)
    return _is_rare(squares / widening, freedom / widening)


def _least_misfit(likelihood: Likelihood, share: Numeric | float = 0.0) -> Numeric:
    """The norm of residuals that are no more than that `share` of the data, or than rounding."""
    share = share + max(_NEGLIGIBLE, epsilon() ** 0.5)
    return share * likelihood.data_spread + _ROUNDINGS * epsilon() * likelihood.data_norm


def is_exact(likelihood: Likelihood, cost: Numeric) -> Numeric:
    """Whether an estimated level of noise is so low that the cost's own shape is lost in it."""
    return (cost <= _least_misfit(likelihood) ** 2) & (not likelihood.noise.knows_level)


def _negligible(likelihood: Likelihood, point: Point, tuning: Numeric) -> Numeric:
    """The norm of the residuals below which a pattern says nothing against the model."""
    xp, least = namespace(likelihood, point), 0.0
    if len(point.penalty):
        likelihood, point, tuning = frozen((likelihood, point, tuning))
        residuals, matrix = likelihood.weigh_data(point, tuning)
        jacobian = as_jacobian(likelihood.layout, matrix, len(matrix))
        held_back = jacobian.whitening().gain(jacobian.gradient(residuals)) ** 2
        is_pulled = held_back > _PULLED * xp.sum(residuals**2)
        least = xp.where(is_pulled, _NEGLIGIBLE_UNDER_A_PENALTY, least)
    return _least_misfit(likelihood, least)


def examine(
    likelihood: Likelihood,
    data: list[Experiment],
    descent: Descent,
    weighted: Weighted,
    found: Uncertainty,
    solver_misfit: Numeric | float,
) -> tuple:
    """Whether the residuals are too large or too regular to be noise, and the `Symptom`s.

    The solver's error may add up to `solver_misfit` to their norm.
    """
    (point, rows), noise = (descent.best, likelihood.rows), likelihood.noise
    xp = namespace(weighted)
    residuals = weighted.residuals[: len(rows.y)]
    squares = xp.sum(residuals**2)
    matters = squares > (_negligible(likelihood, point, descent.tuning) + solver_misfit) ** 2
    patterned = _is_serial(data, rows, residuals) & matters
    scattered: Numeric | np.bool_ = np.False_
    if noise.knows_level:
        patterned &= squares > found.freedom / 4

    if isinstance(noise, Poisson):
        if not noise.own_number:
            scattered = _are_scattered(rows, noise.means(rows, point.values), found.effective)
        return patterned | scattered, Symptom.SCATTERED.value * scattered
    if noise.knows_level:
        is_large = _is_rare(squares, xp.maximum(found.freedom, 1))
    else:
        is_large = matters & _explains_little(
            likelihood, data, point, likelihood.own(descent.tuning)
        )
    return patterned | is_large, Symptom.CORRELATED.value * (patterned & (not noise.own_number))


def needs_more_terms(layout: Layout, params: Numeric, covariance: Covariance) -> ArrayLike:
    """Whether the data clearly ask for the last terms of an unknown function's series."""
    xp, needs = namespace(params, covariance), np.False_
    for part in layout.functions:
        to_cosines = to_working(smooth_basis(part.stop - part.start).to_cosines)
        last = to_cosines[-min(_LAST_TERMS, len(to_cosines) // 2) :]
        terms = last @ params[part]
        own = last @ covariance.whole()[part, part] @ last.T
        score = xp.sum(terms**2 / xp.diag(own))
        sizes = abs(to_cosines @ params[part])
        visible = _VISIBLE * sizes[1:].max() + rounding_level() * sizes[0]
        needs |= (score > _CLEARLY_USED) & (abs(terms).max() > visible)
    return needs


def has_rival(likelihood: Likelihood, minima: tuple, best: Numeric, found: Uncertainty) -> Numeric:
    """Whether another start fits as well as the `best` parameters, outside their error bars.

    `minima` has the parameters (S, P), the costs and whether each converged.
    """
    (params, costs, converged), xp = minima, namespace(minima)
    exact = epsilon() ** 0.5 * likelihood.data_spread + rounding_level() * likelihood.data_norm
    as_good = costs - xp.min(costs) <= _RIVAL_COST * found.variance + exact**2
    allowed = _RIVAL_ERRORS * found.covariance.stderr() + epsilon() ** 0.25 * abs(best)
    return xp.any(converged & as_good & xp.any(abs(params - best[None]) > allowed[None], axis=1))


def rests_on_penalty(likelihood: Likelihood, point: Point, found: Uncertainty) -> ArrayLike:
    """Whether an error owes much to a penalty that the unknown level of the noise scales."""
    if likelihood.noise.knows_level or not len(point.penalty):
        return np.False_
    xp, rows = namespace(found), len(point.values)
    of_penalty = xp.sum(found.influence[:, rows : rows + len(point.penalty)] ** 2, axis=1)
    return xp.any(of_penalty > _SHARE_OF_A_PENALTY * xp.sum(found.influence**2, axis=1))
