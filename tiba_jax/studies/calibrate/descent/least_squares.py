"""Least squares in a box, by Levenberg and Marquardt's method, in NumPy or in JAX.

optimistix's has no bounds, stops when steps are only damped, and adds seconds to a first call.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ....cpu.batches import thin_svd
from ....numerics.arrays import AnyArray, epsilon, namespace, record, rounding_level, static
from ....numerics.loops import choose
from .directions import directions
from .likelihood import Likelihood, Point
from .tuning import retuned

_FIRST_DAMPING = 1e-2  # of the curvature
_LEAST_RELIEF = 0.1  # of the damping in one step. Nielsen has 1/3, which costs two more solves
# What a Gauss–Newton step would gain, in standard errors: to be converged, to stop at once, and to
# be converged where the cost is too noisy to go on.
_CONVERGED, _EXACT, _NOISY = 1e-3, 1e-6, 0.1
_STALLED = 2**5  # the growth of the damping after four failures in a row
_NEAR = 0.5  # of the residuals: a smaller gain shows that they are mostly noise, to tune by


class Descent(NamedTuple):
    """Where the search stands."""

    best: Point
    tuning: AnyArray
    terms: AnyArray  # of the cost at `best`
    root: AnyArray  # (P, P): its square is (JᵀJ)⁻¹ there
    gain: AnyArray  # in the residuals, from a Gauss–Newton step
    held: AnyArray  # (P,): on a bound, and pressing against it
    converged: AnyArray
    steps: AnyArray
    trial: AnyArray  # the next parameters
    hoped: AnyArray  # the fall in the cost that they promise
    damping: AnyArray
    growth: AnyArray  # of the damping, if the trial fails
    scale: AnyArray  # (P,): the largest norms of the Jacobian's columns so far
    going: AnyArray
    has_come_near: AnyArray  # to the data, from when on they choose the tuning


@record
class Minimiser:
    """The steps of the search. Its driver gives it the `Point` at each trial."""

    max_steps: int = static()
    likelihood: Likelihood
    box: tuple[AnyArray, AnyArray]

    def begin(self, start: AnyArray, like: Point) -> Descent:
        """Before the first trial, `start`. `like` is its point, or in JAX has the same shapes."""
        xp, tuning = namespace(start, like), self.likelihood.first_tuning(like)
        zero, no = xp.zeros((), start.dtype), xp.zeros(start.shape, bool)
        terms, root = self.likelihood.weigh(like, tuning).terms, xp.diag(0 * start)
        unknown = like, tuning, terms, root, zero + np.inf, no, no[0], np.int32(0)
        return Descent(
            *unknown, start, zero, zero + _FIRST_DAMPING, zero + 2, 0 * start, ~no[0], no[0]
        )

    def _deviation(self, terms: AnyArray) -> AnyArray:
        """Of one residual."""
        return (abs(terms.sum()) / len(terms)) ** 0.5

    def _judged(self, last: Descent, point: Point) -> tuple[Descent, AnyArray]:
        """With the trial taken or not and the damping changed, and whether it was taken."""
        xp, is_first = namespace(last, point), last.steps == 0
        tuning = last.tuning
        if xp is jnp:  # which began without a point
            tuning = choose(is_first, self.likelihood.first_tuning(point), tuning)
        new = self.likelihood.weigh(point, tuning)
        gradient, fall = new.residuals @ new.jacobian, xp.sum(last.terms - new.terms)
        # Near the minimum, noise in the cost can hide a fall that the gradient still shows.
        deviation = self._deviation(last.terms)
        is_nearer = xp.linalg.norm(last.root @ gradient) <= last.gain / 2
        is_nearer &= (last.gain <= deviation) & (-fall <= deviation**2)
        accepted = is_first | (((fall > 0) | is_nearer) & xp.all(xp.isfinite(gradient)))
        nielsen = xp.clip(1 - (2 * fall / last.hoped - 1) ** 3, _LEAST_RELIEF, 2)
        factor = xp.where(accepted, xp.where(is_first | (fall <= 0), 1, nielsen), last.growth)
        changes = dict(damping=last.damping * factor, growth=xp.where(accepted, 2, 2 * last.growth))
        best = choose(accepted, point, last.best)
        return last._replace(best=best, tuning=tuning, **changes), accepted

    def _retuned(self, descent: Descent) -> tuple[Descent, AnyArray]:
        """With a better tuning once the residuals are mostly noise, and whether that is settled."""
        if not (self.likelihood.noise.own_number or self.likelihood.layout.functions):
            return descent, np.True_
        xp, inverse = namespace(descent), (descent.root**2).sum(axis=0)
        floor = rounding_level() * self.likelihood.data_norm()
        is_near = descent.gain <= _NEAR * abs(descent.terms.sum()) ** 0.5 + floor
        has_come_near = descent.has_come_near | is_near
        # Until then a smoothing follows the Jacobian, which a positive function scales.
        tuning = xp.where(has_come_near, descent.tuning, self.likelihood.first_tuning(descent.best))
        if xp is jnp or is_near:
            better = retuned(self.likelihood, descent.best, descent.tuning, inverse)
            tuning = xp.where(is_near, better, tuning)
        is_settled = is_near & xp.all(tuning == descent.tuning)
        return descent._replace(tuning=tuning, has_come_near=has_come_near), is_settled

    def advance(self, last: Descent, point: Point) -> Descent:
        """After the trial of `last`, which has given `point`."""
        xp, (lower, upper) = namespace(last, point), self.box
        descent, accepted = self._judged(last, point)
        descent, is_settled = self._retuned(descent)
        params, damping = descent.best.params, descent.damping
        residuals, jacobian, terms = self.likelihood.weigh(descent.best, descent.tuning)
        gradient = residuals @ jacobian
        held = ((params <= lower) & (gradient >= 0)) | ((params >= upper) & (gradient <= 0))
        found = directions(free := jacobian * ~held[None, :])
        along, data_norm = residuals @ found.left, self.likelihood.data_norm()

        gain, norm = xp.linalg.norm(along * found.determined), xp.linalg.norm(residuals)
        deviation, noise = norm / len(residuals) ** 0.5, rounding_level() * data_norm
        converged = gain <= _CONVERGED * deviation + noise + xp.sqrt(noise * norm) / 3
        is_done = converged & (~accepted | (gain <= _EXACT * deviation + epsilon() * data_norm))
        unit = xp.minimum(deviation, 1) if self.likelihood.noise.knows_level else deviation
        is_close = gain <= _NOISY * unit
        is_done |= is_close & (descent.growth >= _STALLED)

        spread = self.likelihood.data_spread()
        typical = xp.where(params == 0, 1, abs(params))
        typical = xp.where(self.likelihood.layout.is_plain, typical, xp.max(typical))
        scale = xp.maximum(last.scale / 2, xp.linalg.norm(free, axis=0))
        weights = xp.maximum(scale, epsilon() ** 0.5 * (spread + norm) / typical)
        # The damped problem, in the basis of the singular vectors.
        small = found.values[:, None] * found.right * (found.norms / weights)[None, :]
        left, values, right = thin_svd(xp.where(xp.isfinite(small), small, 0))
        move = ((along @ left) * values / (values**2 + damping)) @ right / weights
        trial = xp.clip(params - move * ~held, lower, upper)
        change = jacobian @ (trial - params)

        going = (~is_done & xp.any(trial != params)) | ~is_settled
        going &= (
            xp.all(xp.isfinite(trial)) & (last.steps < self.max_steps) & (damping < 1 / epsilon())
        )
        return descent._replace(
            terms=terms,
            root=found.whitening(),
            gain=gain,
            held=held,
            converged=(converged | is_close) & is_settled,
            steps=last.steps + 1,
            trial=trial,
            hoped=-xp.sum(change * (2 * residuals + change)),
            scale=scale,
            going=going,
        )
