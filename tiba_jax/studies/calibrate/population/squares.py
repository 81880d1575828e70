"""Each set's sum of squares, as a function of the p parameters that it sees.

Those are in working coordinates, which are logarithms for a lognormal population. One evaluation of
the joint model serves all K sets.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Numeric, epsilon, to_working
from ..descent.jacobians import transposed
from ..descent.likelihood import Likelihood, Point


def applied(matrices: Numeric, vectors: np.ndarray) -> Numeric:
    """Each matrix (K, m, p) times its vector (K, p)."""
    return (matrices @ vectors[..., None])[..., 0]


class Local(NamedTuple):
    """The squares near some values, with r the residuals and J their slopes."""

    values: np.ndarray  # (K, p)
    squares: np.ndarray  # (K,)
    gradient: Numeric  # (K, p): Jᵀr
    normal: Numeric  # (K, p, p): JᵀJ

    def moved(self, values: np.ndarray) -> "Local":
        """At other `values`, were the model linear."""
        step = values - self.values
        gradient = self.gradient + applied(self.normal, step)
        squares = self.squares + np.sum(step * (self.gradient + gradient), axis=1)
        return Local(values, squares, gradient, self.normal)


class Bending(NamedTuple):
    """What the model's second derivatives add."""

    hessian: Numeric  # (K, p, p): the slopes of Jᵀr
    normal_slopes: np.ndarray  # (K, p, p, p): those of JᵀJ, by the last axis


class Squares:
    """Those of one data set of K sets. `point_at` evaluates the joint model."""

    def __init__(
        self,
        likelihood: Likelihood,
        box: tuple[Numeric, Numeric],
        point_at: Callable[[np.ndarray], Point],
    ) -> None:
        layout, one_set = likelihood.layout, likelihood.layout.of_one_set
        self.likelihood, self.point_at = likelihood, point_at
        self._places, self._box = layout.arrangement.places, box
        self.is_drawn = one_set.is_drawn
        self.is_free = layout.arrangement.is_own & ~self.is_drawn  # own, but from no population
        self.is_logarithm = one_set.for_each_entry([a.spread == "lognormal" for a in layout.leaves])
        self.lower, self.upper = map(self.working, box)

    def working(self, params: Numeric) -> np.ndarray:
        """(K, p), from a vector (P,)."""
        values = params[self._places].astype(float)
        return np.where(self.is_logarithm, np.log(np.maximum(values, 0)), values)

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """The slopes of the parameters in their working `values` (..., p)."""
        return np.exp(np.where(self.is_logarithm, values, 0))

    def natural(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `working`, which leaves a parameter exactly on a bound."""
        lower, upper = (bound[self._places] for bound in self._box)
        inside = np.where(self.is_logarithm, self.stretch(values), values)
        params = to_working(np.empty(self.likelihood.layout.count))
        params[self._places] = np.select(
            [values <= self.lower, values >= self.upper], [lower, upper], inside
        )
        return params

    def _linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r (K, m) and J (K, m, p). Each set takes an equal share of any penalty."""
        point, sets = self.point_at(self.natural(values)), len(values)
        residuals, slopes = self.likelihood.weigh_data(point, np.zeros(1))
        of_data = np.column_stack([residuals, slopes]).reshape(sets, -1, 1 + slopes.shape[1])
        share = np.column_stack([point.penalty, point.penalty_jacobian]) / np.sqrt(sets)
        rows = np.hstack([of_data, np.broadcast_to(share, (sets, *share.shape))], dtype=float)
        return rows[..., 0], rows[..., 1:] * self.stretch(values)[:, None, :]

    def at(self, values: np.ndarray) -> Local:
        """The squares are NaN for a set whose model or slopes fail."""
        residuals, slopes = self._linearised(values)
        gradient = applied(transposed(slopes), residuals)
        normal = transposed(slopes) @ slopes
        is_sound = np.isfinite(normal).all(axis=(1, 2))
        return Local(
            values, np.where(is_sound, (residuals**2).sum(axis=1), np.nan), gradient, normal
        )

    def natural_sizes(self, local: Local) -> np.ndarray:
        """(p,): a change in each parameter over which the model is likely to bend."""
        sizes = self.likelihood.data_spread / np.sqrt(np.einsum("kii->i", local.normal))
        largest = abs(local.values).max(axis=0)
        sizes = np.fmin(sizes, np.where(largest > 0, largest, np.inf))
        return np.where(self.is_logarithm | ~(sizes > 0) | np.isinf(sizes), 1, sizes)

    def bending(self, local: Local) -> Bending:
        """By differences of the exact slopes, since not every method has second derivatives."""
        residuals, slopes = self._linearised(local.values)
        least = epsilon() ** 0.6 * abs(local.values).max(axis=0)  # which rounding still shows
        steps = np.maximum(epsilon() ** 0.3 * self.natural_sizes(local), least)
        hessian, normal_slopes = local.normal.copy(), []
        for index, step in enumerate(steps):
            step = np.where(local.values[:, index] + step > self.upper[:, index], -step, step)
            moved = local.values + step[:, None] * (np.arange(len(steps)) == index)
            change = np.nan_to_num((self._linearised(moved)[1] - slopes) / step[:, None, None])
            hessian[:, :, index] += applied(transposed(change), residuals)
            half = transposed(change) @ slopes
            normal_slopes.append(half + transposed(half))
        return Bending((hessian + transposed(hessian)) / 2, np.stack(normal_slopes, axis=-1))
