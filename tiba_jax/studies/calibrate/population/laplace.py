"""Laplace's approximation to the likelihood of a population, and its gradient.

A set's values are centres + spreads·z. A shared parameter is one whose spread is 0. One that is a
set's own, but from no population, has the centre 0, the spread 1 and no pull on z. With w the
precision of the noise and Ω the spreads, each set adds to the deviance

    min over z of (w |r|² + |z|²) + log |I + w Ω JᵀJ Ω| − (its measurements) log w.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Numeric
from ..descent.jacobians import transposed
from .squares import Bending, Local, Squares, applied

_RIDGE = 1e-12  # on a unit diagonal, for an own parameter that its set's data leave open
# The fall in a set's cost that one more step promises: to stop, and to count as converged where the
# cost is too noisy to go on.
_SETTLED, _NOISY = 1e-6, 1e-2
_MOST_STEPS = 40  # toward the modes, for one population
_LEAST_SHARE = 1e-3  # of a step, below which a set has stalled
_MOST_SHRINKING, _MOST_GROWTH = 10, 4  # of that share in one step, as is usual in line searches
LARGEST_LOG_STEP = 1.5  # in a logarithm, beyond which no linearisation holds


class Common(NamedTuple):
    """What the sets have in common."""

    centres: np.ndarray  # (p,)
    spreads: np.ndarray  # (p,)
    log_precision: np.ndarray  # (1,)

    @staticmethod
    def of(vector: np.ndarray) -> "Common":
        """From its three parts in one vector."""
        count = len(vector) // 2
        return Common(vector[:count], vector[count:-1], vector[-1:])

    @property
    def precision(self) -> float:
        """w."""
        return float(np.exp(self.log_precision[0]))


class Modes(NamedTuple):
    """Where each set's cost is least, for one `Common`."""

    z: np.ndarray  # (K, p)
    local: Local
    held: np.ndarray  # (K, p): on a bound, and pressing against it
    converged: bool = True


def next_share(share: np.ndarray, promised: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The best share of a Newton step, by a parabola through the `fall` that the last one gave."""
    bend = 2 * promised * share - fall
    best = np.where(bend <= 0, 1, promised * share**2 / bend)
    return np.fmin(np.fmax(best, share / _MOST_SHRINKING), np.minimum(_MOST_GROWTH * share, 1))


@dataclass
class Laplace:
    """That of one data set."""

    squares: Squares

    @property
    def _pull(self) -> np.ndarray:
        """(p,): 1 where z is pulled toward 0."""
        return 1.0 * ~self.squares.is_free

    def _costs(self, common: Common, z: np.ndarray, local: Local) -> np.ndarray:
        return common.precision * local.squares + np.sum(self._pull * z**2, axis=1)

    def _slopes(self, common: Common, z: np.ndarray, local: Local) -> np.ndarray:
        """(K, p): half those of the costs, in z."""
        return common.precision * common.spreads * local.gradient + self._pull * z

    def inverse(self, common: Common, curvature: Numeric, held: np.ndarray) -> np.ndarray:
        """(K, p, p): that of half the Hessian in z, from the `curvature` of the squares."""
        identity = np.eye(held.shape[1])
        is_moving = ~held[:, :, None] & ~held[:, None, :]
        matrix = common.precision * np.outer(common.spreads, common.spreads) * curvature
        matrix = np.nan_to_num(matrix + self._pull * identity) * is_moving
        sizes = np.sqrt(abs(np.einsum("kii->ki", matrix)))
        sizes = np.where(sizes > 0, sizes, 1)
        units = sizes[:, :, None] * sizes[:, None, :]
        return np.linalg.inv(matrix / units + _RIDGE * identity) / units * is_moving

    def _box(self, common: Common) -> list[np.ndarray]:
        """The bounds of z."""
        bounds = zip((self.squares.lower, self.squares.upper), (-np.inf, np.inf))
        return [
            np.where(common.spreads > 0, (bound - common.centres) / common.spreads, endless)
            for bound, endless in bounds
        ]

    def _local(self, common: Common, z: np.ndarray) -> Local:
        (lower, upper), bounds = self._box(common), [self.squares.lower, self.squares.upper]
        inside = common.centres + common.spreads * z
        return self.squares.at(np.select([z <= lower, z >= upper], bounds, inside))

    def _within_reach(self, common: Common, step: Numeric) -> np.ndarray:
        """(K,): the share of each `step` in z that may be taken."""
        longest = np.max(abs(step * common.spreads) * self.squares.is_logarithm, axis=1)
        return np.minimum(LARGEST_LOG_STEP / longest, 1)

    def modes(self, common: Common, z: np.ndarray) -> Modes:
        """By Gauss and Newton's steps from `z`, in which each set has a length of its own."""
        lower, upper = self._box(common)
        z = np.clip(z, lower, upper)
        local, share = self._local(common, z), np.ones(len(z))
        for _ in range(_MOST_STEPS):
            slopes = self._slopes(common, z, local)
            held = ((z <= lower) & (slopes >= 0)) | ((z >= upper) & (slopes <= 0))
            step = applied(self.inverse(common, local.normal, held), slopes)
            promised = np.sum(step * slopes, axis=1)
            is_going = (promised > _SETTLED) & (share > _LEAST_SHARE)
            if not is_going.any() or np.isnan(local.squares).any():
                break
            taken = np.minimum(share, self._within_reach(common, step))
            trial_z = np.clip(z - taken[:, None] * step, lower, upper)
            trial = self._local(common, trial_z)
            fall = self._costs(common, z, local) - self._costs(common, trial_z, trial)
            share = np.where(is_going, next_share(taken, promised, fall), share)
            z, *parts = (
                np.where(fall > 0, new.T, old.T).T
                for new, old in zip((trial_z, *trial), (z, *local))
            )
            local = Local(*parts)
        return Modes(z, local, held, bool(np.all(promised <= _NOISY)))

    def linear_modes(self, common: Common, known: Modes) -> Modes:
        """Those for another `common`, were the model linear about the `known` ones."""
        staying = (known.local.values - common.centres) / common.spreads
        z = np.where(known.held & (common.spreads != 0), staying, known.z)
        local = known.local.moved(common.centres + common.spreads * z)
        inverse = self.inverse(common, local.normal, known.held)
        z = z - applied(inverse, self._slopes(common, z, local))
        return Modes(z, known.local.moved(common.centres + common.spreads * z), known.held)

    def _information(self, common: Common, local: Local) -> np.ndarray:
        """(K, p, p): I + w Ω JᵀJ Ω."""
        spreads = common.spreads * self._pull
        return np.eye(len(spreads)) + common.precision * np.outer(spreads, spreads) * local.normal

    def _of_the_noise(self, common: Common) -> tuple:
        """Its term in the deviance, with a floor for exact data, and the slope of that."""
        likelihood = self.squares.likelihood
        floor = common.precision * likelihood.least_squares()
        count = likelihood.rows.measured.sum()
        return floor - count * common.log_precision[0], floor - count

    def deviance(self, common: Common, modes: Modes) -> float:
        """−2 log likelihood, but for a constant."""
        determinants = np.linalg.slogdet(self._information(common, modes.local))[1]
        costs = self._costs(common, modes.z, modes.local)
        return float(np.sum(costs + determinants) + self._of_the_noise(common)[0])

    def gradient(self, common: Common, modes: Modes, bending: Bending | None) -> np.ndarray:
        """(2p + 1,): that of the deviance. Without `bending` the model is taken to be linear.

        The modes move with `common`, which changes JᵀJ. One adjoint for each set accounts for that,
        and for what the search for the modes has left undone.
        """
        (z, local, held, _), precision = modes, common.precision
        spreads = common.spreads * self._pull
        hessian = bending.hessian if bending else local.normal
        inverse = np.linalg.inv(self._information(common, local))
        of_determinant = np.zeros_like(z)  # its slopes in the values
        if bending:
            weights = precision * np.outer(spreads, spreads) * inverse
            of_determinant = np.einsum("kab,kabj->kj", weights, bending.normal_slopes)
        force = common.spreads * of_determinant + 2 * self._slopes(common, z, local)
        adjoint = applied(self.inverse(common, hessian, held), force)
        relief = applied(hessian, common.spreads * adjoint)
        of_values = of_determinant + precision * (2 * local.gradient - relief)
        of_values = np.where(held & (spreads != 0), -2 * z / common.spreads, of_values)

        direct = 2 * np.einsum("kia,a,kai->ki", local.normal, spreads, inverse)
        of_spreads = of_values * z + precision * (direct - adjoint * local.gradient)
        relieved = local.squares - np.sum(adjoint * common.spreads * local.gradient, axis=1)
        leverage = len(spreads) - np.einsum("kii->k", inverse)
        of_precision = np.sum(precision * relieved + leverage) + self._of_the_noise(common)[1]
        return np.concatenate([of_values.sum(axis=0), of_spreads.sum(axis=0), [of_precision]])

    def following(self, common: Common, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
        """(K, p, p) twice: how the values move with the centres, and their covariance then."""
        inverse = self.inverse(common, modes.local.normal, np.zeros_like(modes.held))
        covariance = np.outer(common.spreads, common.spreads) * inverse
        pulled = common.precision * covariance @ transposed(modes.local.normal)
        return np.eye(len(common.spreads)) - pulled, covariance

    def variance_information(self, common: Common, local: Local) -> np.ndarray:
        """(p + 1, p + 1): Fisher's, for the squares of the spreads and for log w.

        Unlike the Hessian in the spreads, it shows which of them the design can tell apart.
        """
        spreads = common.spreads * self._pull
        normal = common.precision * local.normal
        inverse = np.linalg.inv(self._information(common, local))
        count = len(spreads)
        left = np.linalg.inv(np.eye(count) + normal * spreads**2)
        of_spreads = np.sum((left @ normal) ** 2, axis=0)
        mixed = -np.einsum("kii->i", left @ normal @ transposed(left))
        measured = self.squares.likelihood.rows.measured.sum()
        of_noise = measured - inverse.shape[0] * count + np.sum(inverse**2)
        return np.block([[of_spreads, mixed[:, None]], [mixed, of_noise]]) / 2
