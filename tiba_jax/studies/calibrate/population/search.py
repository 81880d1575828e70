"""Newton's method for what the sets of a population have in common.

The gradient is exact. The Hessian is that of the model linearised about each set's mode.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....solve.progress import Progress
from .laplace import LARGEST_LOG_STEP, Common, Laplace, Modes, next_share

# The length of Newton's step in standard errors: to stop, and to count as converged where the
# deviance is too noisy to go on.
_CONVERGED, _NOISY = 1e-3, 0.1
_NOISE_OF_A_SET = 1e-3  # in the deviance: what the tolerance on its mode leaves in the determinant
_DIFFERENCE = 0.03  # of a conditional standard error, for the Hessian
_DETERMINED = 1e-9  # an eigenvalue of the scaled Hessian, below which it is rounding
_LARGEST_FACTOR = 4  # on a spread or on the noise's level, in one step
_LEAST_SHARE = 1e-4  # of a step, below which the search has stalled
_NO_SPREAD = 3e-3  # of its standard error: the square of a spread that is on its way to 0


class Curvature(NamedTuple):
    """Half the Hessian of the deviance, in the numbers that are estimated."""

    scales: np.ndarray  # (2p + 1,), with 0 for the others
    values: np.ndarray  # its eigenvalues, in those units
    vectors: np.ndarray

    def covariance(self) -> np.ndarray:
        """Its inverse, in the directions that are determined. A hill counts as a valley."""
        sizes = abs(self.values)
        root = self.scales[:, None] * self.vectors * np.where(sizes > _DETERMINED, sizes**-0.5, 0)
        return root @ root.T

    def is_open(self) -> np.ndarray:
        """(2p + 1,): which numbers the data leave open."""
        shares = np.sum(self.vectors[:, abs(self.values) <= _DETERMINED] ** 2, axis=1)
        return (shares > _DETERMINED**0.5) & (self.scales > 0)


class Estimate(NamedTuple):
    """One population, and how well it fits."""

    common: Common
    modes: Modes
    deviance: float
    steps: int = 0
    converged: bool = False


@dataclass
class PopulationSearch:
    """That of one data set."""

    laplace: Laplace
    max_steps: int

    def is_estimated(self) -> np.ndarray:
        """(2p + 1,): which of the common numbers are."""
        squares = self.laplace.squares
        knows_level = squares.likelihood.noise.knows_level
        return np.concatenate([~squares.is_free, squares.is_drawn, [not knows_level]])

    def _estimate(self, common: Common, z: np.ndarray) -> Estimate:
        modes = self.laplace.modes(common, z)
        return Estimate(common, modes, self.laplace.deviance(common, modes))

    def _first(self, start: np.ndarray) -> Estimate:
        """The spreads start wide, so that the data lead."""
        squares, likelihood = self.laplace.squares, self.laplace.squares.likelihood
        local = squares.at(squares.working(start))
        centres = np.where(squares.is_drawn, local.values.mean(axis=0), local.values[0])
        centres = np.where(squares.is_free, 0, centres)
        misfit = local.squares.sum() + likelihood.least_squares()
        wide = np.sqrt((misfit + likelihood.data_spread**2) / np.einsum("kii->i", local.normal))
        wide = np.where(
            np.isfinite(wide) & ~squares.is_logarithm, wide, squares.natural_sizes(local)
        )
        spreads = np.where(
            squares.is_drawn, np.fmax(wide, local.values.std(axis=0)), squares.is_free
        )
        precision = 1 if likelihood.noise.knows_level else likelihood.rows.measured.sum() / misfit
        z = np.where(spreads > 0, (local.values - centres) / spreads, 0)
        return self._estimate(Common(centres, spreads, np.log([precision])), z)

    def curvature(self, estimate: Estimate, is_moving: np.ndarray) -> Curvature:
        """By differences, which need no evaluation of the model."""
        common, modes = estimate.common, estimate.modes
        variances = 1 / (common.precision * np.einsum("kii->ki", modes.local.normal))
        errors = np.sum(1 / (variances + common.spreads**2), axis=0) ** -0.5
        errors = np.where(np.isfinite(errors), errors, 1)
        count = self.laplace.squares.likelihood.rows.measured.sum()
        scales = np.concatenate([errors, errors, [(2 / count) ** 0.5]]) * is_moving

        def gradient(move: np.ndarray) -> np.ndarray:
            moved = Common.of(np.concatenate(common) + move)
            return self.laplace.gradient(moved, self.laplace.linear_modes(moved, modes), None)

        matrix = np.zeros((len(scales), len(scales)))
        for index, move in zip(np.flatnonzero(scales), _DIFFERENCE * np.diag(scales)[scales > 0]):
            matrix[index] = scales * (gradient(move) - gradient(-move)) / (4 * _DIFFERENCE)
        return Curvature(scales, *np.linalg.eigh(np.nan_to_num(matrix + matrix.T) / 2))

    def errors(self, estimate: Estimate, curvature: Curvature) -> Common:
        """The standard errors. That of a spread of 0 is the root of that of its square."""
        errors = np.where(curvature.is_open(), np.inf, np.diag(curvature.covariance()) ** 0.5)
        information = self.laplace.variance_information(estimate.common, estimate.modes.local)
        count, spreads = len(information) - 1, estimate.common.spreads
        sizes = np.diag(information) ** 0.5
        scales = np.where(self.is_estimated()[count:], 1 / np.where(sizes > 0, sizes, 1), 0)
        scaled = np.nan_to_num(information * np.outer(scales, scales))
        of_squares = Curvature(scales, *np.linalg.eigh(scaled))
        at_zero = np.diag(of_squares.covariance()) ** 0.25
        errors[count:] = np.where(np.append(spreads == 0, False), at_zero, errors[count:])
        errors[count:][of_squares.is_open()] = np.inf
        return Common.of(errors)

    def _box(self) -> list[np.ndarray]:
        """The bounds of the common numbers."""
        squares = self.laplace.squares
        lower = np.where(squares.is_free, -np.inf, squares.lower.min(axis=0))
        upper = np.where(squares.is_free, np.inf, squares.upper.max(axis=0))
        endless = np.full(len(lower) + 1, np.inf)
        return [np.append(lower, -endless), np.append(upper, endless)]

    def _newton_step(self, estimate: Estimate) -> tuple[np.ndarray, float, bool]:
        """The step, the fall in the deviance that it promises, and whether this is a valley."""
        bending = self.laplace.squares.bending(estimate.modes.local)
        gradient = self.laplace.gradient(estimate.common, estimate.modes, bending)
        vector = np.concatenate(estimate.common)
        lower, upper = self._box()
        held = ((vector <= lower) & (gradient >= 0)) | ((vector >= upper) & (gradient <= 0))
        is_moving = self.is_estimated() & ~held
        curvature = self.curvature(estimate, is_moving)
        gradient = np.where(is_moving, gradient, 0)
        step = -curvature.covariance() @ gradient / 2
        return step, -step @ gradient / 2, bool(curvature.values.min() > -_CONVERGED)

    def _within_reach(self, common: Common, step: Common) -> float:
        """The share of the `step` that may be taken."""
        squares = self.laplace.squares
        growth = np.where(squares.is_drawn, step.spreads / common.spreads, 0)
        excesses = [
            np.max(abs(step.centres) * squares.is_logarithm) / LARGEST_LOG_STEP,
            growth.max() / (_LARGEST_FACTOR - 1),
            growth.min() / (1 / _LARGEST_FACTOR - 1),
            abs(step.log_precision[0]) / (2 * np.log(_LARGEST_FACTOR)),
        ]
        return 1 / max(1, *excesses)

    def _moved(self, estimate: Estimate, vector: np.ndarray) -> Estimate:
        """The modes start where the linearised model has them, if that is near."""
        common, modes = Common.of(np.clip(vector, *self._box())), estimate.modes
        linear = self.laplace.linear_modes(common, modes)
        move = abs(linear.local.values - modes.local.values) * self.laplace.squares.is_logarithm
        is_near = move.max(axis=1, keepdims=True) <= LARGEST_LOG_STEP
        return self._estimate(common, np.where(is_near, linear.z, modes.z))

    def _without_vanished_spreads(self, estimate: Estimate) -> Estimate:
        common = estimate.common
        information = np.diag(self.laplace.variance_information(common, estimate.modes.local))
        has_vanished = common.spreads**2 * information[:-1] ** 0.5 < _NO_SPREAD
        has_vanished &= self.laplace.squares.is_drawn
        if not has_vanished.any():
            return estimate
        common = common._replace(spreads=np.where(has_vanished, 0, common.spreads))
        return self._moved(estimate, np.concatenate(common))

    def from_start(self, start: np.ndarray, progress: Progress) -> Estimate:
        """`start` (P,) has a value for each set."""
        best, steps, share, before = self._first(start), 0, 1.0, np.inf
        if not np.isfinite(best.deviance):
            return best
        noise = _NOISE_OF_A_SET * len(best.modes.z) ** 0.5
        step, promised, is_valley = self._newton_step(best)
        while steps < self.max_steps and share > _LEAST_SHARE:
            if not promised > _CONVERGED**2 and is_valley:
                break
            steps += 1
            progress.doing(f"step {steps} of the population, deviance {best.deviance:.6g}")
            taken = min(share, self._within_reach(best.common, Common.of(step)))
            trial = self._moved(best, np.concatenate(best.common) + taken * step)
            fall = best.deviance - trial.deviance
            if not abs(fall) <= noise:
                share = float(next_share(np.array(taken), np.array(promised), np.array(fall)))
            if fall >= -noise:
                best, before = trial, promised
                step, promised, is_valley = self._newton_step(best)
            # Where the deviance cannot tell, the length of the next step must.
            if abs(fall) <= noise:
                share = min(2 * share, 1) if promised < before or not is_valley else share / 4
        converged = bool(promised <= _NOISY**2) and best.modes.converged
        return self._without_vanished_spreads(best)._replace(steps=steps, converged=converged)
