"""The cost of a prediction, and the numbers in it that the data choose.

Those are the noise's own number, and the smoothing of each unknown function. All are kept as
logarithms in one vector, the tuning.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....numerics.arrays import (
    Numeric,
    epsilon,
    namespace,
    record,
    smallest_safe,
    static,
    to_working,
)
from ....problems.functions.bases import smooth_basis
from ..model.parameters import Layout
from .jacobians import Jacobian, as_jacobian
from .noise import Noise, Rows

_FIRST_MODE = 8  # of a function's basis: the first smoothing halves it, and leaves lower ones free
_LARGEST_CHANGE = math.log(10)  # of a smoothing in one step, as Wood and Fasiolo advise
_EXACT = 0.6  # a power of eps, relative to the data's spread: smaller residuals are the solver's


class Point(NamedTuple):
    """A model's R predictions and Q penalty terms at P parameters, with their slopes."""

    params: Any  # (P,)
    values: Numeric  # (R,)
    jacobian: Numeric  # (R, P), or in a joint fit (R, p): in the parameters of each row's set
    penalty: Any  # (Q,)
    penalty_jacobian: Any  # (Q, P) or (Q, p)
    exposure: Any  # (R,): the error in `values` for each unit of the solver's estimate
    solutions: Any
    slopes: Any  # of the leaves of `solutions` that move, by their places, each (P, ...)


class Weighted(NamedTuple):
    """The least-squares problem at a point. The data come first, and then all penalties."""

    residuals: Numeric
    jacobian: Jacobian
    terms: Numeric  # that sum to the cost


@record
class Likelihood:
    """One data set, and what is assumed of it."""

    noise: Noise = static()
    layout: Layout = static()
    length: int = static()  # of the data, of which `rows` may be a projection
    rows: Rows
    # In the units of the residuals: the size of the data, which changes with their datum and so is
    # only for rounding errors; and that of what is to fit, about their means unless 0 is fixed.
    data_norm: Numeric
    data_spread: Numeric

    @property
    def has_tuning(self) -> bool:
        """Whether the data choose any number in the cost."""
        return bool(self.noise.own_number or self.layout.functions)

    def own(self, tuning: Numeric) -> Numeric:
        """(1,): the part that belongs to the noise, which is 0 if it has no use for one."""
        return tuning[:1]

    def least_squares(self) -> Numeric:
        """The sum of squared residuals below which the data are exact."""
        return (epsilon() ** _EXACT * self.data_spread + epsilon() * self.data_norm) ** 2

    def roughness(self) -> np.ndarray:
        """(functions, P): the root of each function's penalty, which is diagonal."""
        table = np.zeros((len(self.layout.functions), self.layout.count))
        for row, part in zip(table, self.layout.functions):
            row[part] = smooth_basis(part.stop - part.start).roughness
        return to_working(table)

    def weigh_data(self, point: Point, tuning: Numeric) -> tuple[Numeric, Numeric]:
        """The whitened residuals (R,) at `point`, and their slopes, with the shape of its own."""
        xp = namespace(self.rows, point, tuning)
        rows = self.rows
        own = self.own(tuning)
        scaled, slopes = self.noise.scaled(rows, point.values, own)
        matrix = -slopes[:, None] * xp.where(rows.measured[:, None], point.jacobian, 0)
        residuals = self.noise.whitened(rows, scaled[:, None], own)[:, 0]
        return residuals, self.noise.whitened(rows, matrix, own)

    def weigh(self, point: Point, tuning: Numeric) -> Weighted:
        """The problem at `point`."""
        xp = namespace(self.rows, point, tuning)
        rows = self.rows
        own = self.own(tuning)
        data, matrix = self.weigh_data(point, tuning)
        matrices = [matrix, point.penalty_jacobian]
        penalty = point.penalty
        if self.layout.functions:
            pulls = xp.sum(xp.exp(tuning[1:, None] / 2) * self.roughness(), axis=0)
            matrices.append(xp.diag(pulls)[~self.layout.is_plain])
            penalty = xp.concatenate([penalty, (pulls * point.params)[~self.layout.is_plain]])
        return Weighted(
            xp.concatenate([data, penalty]),
            as_jacobian(self.layout, xp.vstack(matrices), len(data)),
            xp.concatenate([self.noise.deviances(rows, point.values, data, own), penalty**2]),
        )

    def first_tuning(self, point: Point) -> Numeric:
        """Plain noise, and a light smoothing."""
        xp = namespace(self.rows, point)
        own = _plain_noise(self.noise, self.rows)
        if not self.layout.functions:
            return own
        modes = np.array(
            [min(p.start + _FIRST_MODE, p.stop - 1) for p in self.layout.functions], int
        )
        slopes = (
            self.noise.scaled(self.rows, point.values, own)[1][:, None] * point.jacobian[:, modes]
        )
        pulls = xp.sum(xp.where(self.rows.measured[:, None], slopes, 0) ** 2, axis=0)
        weights = xp.where(pulls > 0, pulls, 1) / self.roughness().sum(axis=0)[modes] ** 2
        return xp.concatenate([own, xp.log(weights)])

    def curved_freedom(self, tuning: Numeric, inverse: Numeric) -> Numeric:
        """Each function's effective parameters beyond a line, from the diagonal of (JᵀJ)⁻¹."""
        xp, roughness = namespace(tuning, inverse), self.roughness()
        held = xp.exp(tuning[1:]) * xp.sum(roughness**2 * inverse[None], axis=1)
        return to_working((roughness > 0).sum(axis=1)) - held

    def smoothing_change(self, point: Point, tuning: Numeric, inverse: Numeric) -> Numeric:
        """Fellner and Schall's step toward the smoothing of the largest marginal likelihood."""
        xp, variance = namespace(self.rows, point, tuning), 1.0
        freedom = xp.maximum(self.curved_freedom(tuning, inverse), epsilon())
        if not self.noise.knows_level:
            squares = xp.sum(self.weigh_data(point, tuning)[0] ** 2)
            straight = int(np.sum(self.roughness().sum(axis=0) == 0))
            left = xp.maximum(self.rows.measured.sum() - straight - xp.sum(freedom), 1)
            variance = (squares + self.least_squares()) / left
        bending = xp.sum((self.roughness() * point.params[None]) ** 2, axis=1) + smallest_safe()
        change = xp.log(variance * freedom) - xp.log(bending) - tuning[1:]
        return xp.clip(change, -_LARGEST_CHANGE, _LARGEST_CHANGE)


def _plain_noise(noise: Noise, rows: Rows) -> Numeric:
    """(1,): the noise's own number, where it has no effect."""
    return noise.own_range(rows)[0][None] if noise.own_number else to_working([0])


def likelihood_of(noise: Noise, layout: Layout, rows: Rows) -> Likelihood:
    """That of these `rows`."""
    xp = namespace(rows)
    slopes = noise.scaled(rows, rows.y, _plain_noise(noise, rows))[1]
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    variation = rows.y if noise.is_positive else rows.y - rows.datum
    norm, spread = (xp.linalg.norm(slopes * values) for values in (rows.y, variation))
    return Likelihood(noise, layout, len(rows.y), rows, norm, spread)
