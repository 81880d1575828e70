"""Least squares in a box, by Levenberg and Marquardt's method, in NumPy or in JAX.

optimistix's has no bounds, stops when steps are only damped, and adds seconds to a first call.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....numerics.arrays import Numeric, epsilon, modulus, namespace, record, rounding_level, static
from ....numerics.loops import choose
from ..model.bounds import least_margin
from .jacobians import Jacobian, Whitening
from .likelihood import Likelihood, Point, Weighted
from .tuning import retuned

_FIRST_DAMPING = 1e-2  # of the curvature
_LEAST_RELIEF = 0.1  # of the damping in one step. Nielsen has 1/3, which costs two more solves
# What a Gauss–Newton step would gain, in standard errors: to be converged, to stop at once, and to
# be converged where the cost is too noisy to go on.
_CONVERGED, _EXACT, _NOISY = 1e-3, 1e-6, 0.1
_STALLED = 2**5  # the growth of the damping after four failures in a row
_NEAR = 0.5  # of the residuals: a smaller gain shows that they are mostly noise, to tune by


class Quadratic(NamedTuple):
    """The cost near a point."""

    terms: Numeric  # that sum to the cost there
    norm: Numeric  # of the residuals
    gradient: Numeric  # (P,): half that of the cost
    jacobian: Jacobian  # compressed


def _quadratic(weighted: Weighted) -> Quadratic:
    residuals, jacobian, terms = weighted
    norm = namespace(residuals).linalg.norm(residuals)
    return Quadratic(terms, norm, jacobian.gradient(residuals), jacobian.compressed())


class Descent(NamedTuple):
    """Where the search stands."""

    best: Point
    tuning: Numeric
    cost: Quadratic  # near `best`
    whitening: Whitening  # there, for the parameters that are not held
    gain: Numeric  # in the residuals, from a Gauss–Newton step
    held: Numeric  # (P,): on a bound, and pressing against it
    converged: Any
    steps: Any
    trial: Numeric  # the next parameters
    hoped: Numeric  # the fall in the cost that they promise
    damping: Numeric
    growth: Numeric  # of the damping, if the trial fails
    scale: Numeric  # (P,): the largest norms of the Jacobian's columns so far
    typical: Numeric  # (P,): the last size of each parameter that was not 0
    going: Numeric
    has_come_near: Numeric  # to the data, from when on they choose the tuning


@record
class Minimiser:
    """The steps of the search. Its driver gives it the `Point` at each trial."""

    max_steps: int = static()
    likelihood: Likelihood
    box: tuple[Numeric, Numeric]

    def begin(self, start: Numeric, like: Point) -> Descent:
        """Before the first trial, `start`. `like` is its point, or in JAX has the same shapes."""

        def at(point: Point) -> tuple[Point, Numeric, Quadratic, Whitening]:
            tuning = self.likelihood.first_tuning(point)
            cost = _quadratic(self.likelihood.weigh(point, tuning))
            return point, tuning, cost, cost.jacobian.whitening()

        xp = namespace(start, self)
        known = at(like) if xp is np else jax.tree.map(jnp.zeros_like, jax.eval_shape(at, like))
        zero, no = xp.zeros((), start.dtype), xp.zeros((), bool)
        best, tuning, cost, whitening = known
        return Descent(
            best=best,
            tuning=tuning,
            cost=cost,
            whitening=whitening,
            gain=zero + np.inf,
            held=xp.zeros(start.shape, bool),
            converged=no,
            steps=np.int32(0),
            trial=start,
            hoped=zero,
            damping=zero + _FIRST_DAMPING,
            growth=zero + 2,
            scale=xp.zeros_like(start),
            typical=xp.ones_like(start),
            going=~no,
            has_come_near=no,
        )

    def _count(self, cost: Quadratic) -> int:
        """Of the residuals, before any projection."""
        return len(cost.terms) - len(self.likelihood.rows.y) + self.likelihood.length

    def _judged(self, last: Descent, point: Point) -> tuple[Descent, Numeric]:
        """With the trial taken or not and the damping changed, and whether it was taken."""
        xp, is_first = namespace(last, point), last.steps == 0
        tuning = last.tuning
        if xp is jnp:  # which began without a point
            tuning = choose(is_first, self.likelihood.first_tuning(point), tuning)
        new = _quadratic(self.likelihood.weigh(point, tuning))
        fall = xp.sum(last.cost.terms - new.terms)
        # Near the minimum, noise in the cost can hide a fall that the gradient still shows.
        deviation = (abs(last.cost.terms.sum()) / self._count(new)) ** 0.5
        is_nearer = last.whitening.gain(new.gradient) <= last.gain / 2
        is_nearer &= (last.gain <= deviation) & (-fall <= deviation**2)
        accepted = is_first | (((fall > 0) | is_nearer) & xp.all(xp.isfinite(new.gradient)))
        nielsen = xp.clip(1 - (2 * fall / last.hoped - 1) ** 3, _LEAST_RELIEF, 2)
        factor = xp.where(accepted, xp.where(is_first | (fall <= 0), 1, nielsen), last.growth)
        judged = last._replace(
            best=choose(accepted, point, last.best),
            tuning=tuning,
            cost=choose(accepted, new, last.cost),
            damping=last.damping * factor,
            growth=xp.where(accepted, 2, 2 * last.growth),
        )
        return judged, accepted

    def _retuned(self, descent: Descent, last: Descent) -> tuple[Descent, Numeric | np.bool_]:
        """With a better tuning once the residuals are mostly noise, and whether that is settled."""
        likelihood, xp = self.likelihood, namespace(descent)
        if not likelihood.has_tuning:
            return descent, np.True_
        floor = rounding_level() * likelihood.data_norm
        is_near = last.gain <= _NEAR * abs(last.cost.terms.sum()) ** 0.5 + floor
        has_come_near = descent.has_come_near | is_near
        # Until then a smoothing follows the Jacobian, which a positive function scales.
        tuning = xp.where(has_come_near, descent.tuning, likelihood.first_tuning(descent.best))
        if xp is jnp or is_near:
            better = retuned(likelihood, descent.best, descent.tuning, last.whitening)
            tuning = xp.where(is_near, better, tuning)
        is_settled = is_near & xp.all(tuning == descent.tuning)
        cost = _quadratic(likelihood.weigh(descent.best, tuning))
        return descent._replace(tuning=tuning, cost=cost, has_come_near=has_come_near), is_settled

    def _ends(self, descent: Descent, accepted: Numeric) -> tuple[Numeric, Numeric]:
        """Whether it is near enough to the minimum to end there, and whether it should."""
        xp, gain, norm = namespace(descent), descent.gain, descent.cost.norm
        deviation, data_norm = norm / self._count(descent.cost) ** 0.5, self.likelihood.data_norm
        noise = rounding_level() * data_norm
        converged = gain <= _CONVERGED * deviation + noise + xp.sqrt(noise * norm) / 3
        is_exact = gain <= _EXACT * deviation + epsilon() * data_norm
        is_for_a_profile = xp.any(self.box[0] == self.box[1])  # which reads only the cost
        is_done = converged & (~accepted | is_exact | is_for_a_profile)
        unit = xp.minimum(deviation, 1) if self.likelihood.noise.knows_level else deviation
        is_close = gain <= _NOISY * unit
        return converged | is_close, is_done | (is_close & (descent.growth >= _STALLED))

    def _with_a_trial(self, descent: Descent, free: Jacobian, gradient: Numeric) -> Descent:
        """The damped step, from the Jacobian and the gradient in the parameters that are `free`."""
        xp = namespace(descent)
        params = descent.best.params
        cost = descent.cost
        sizes = xp.where(modulus(params) <= 2 * least_margin(), descent.typical, modulus(params))
        typical = xp.where(self.likelihood.layout.is_plain, sizes, xp.max(sizes))
        scale = xp.maximum(descent.scale / 2, free.column_norms())
        least = epsilon() ** 0.5 * (self.likelihood.data_spread + cost.norm) / typical
        damped = free.with_diagonal(descent.damping**0.5 * xp.maximum(scale, least))
        move = damped.whitening().solve(gradient)
        trial = xp.clip(params - move * ~descent.held, *self.box)
        step = trial - params
        hoped = -2 * (cost.gradient @ step) - cost.jacobian.squares(step)
        return descent._replace(trial=trial, hoped=hoped, scale=scale, typical=sizes)

    def advance(self, last: Descent, point: Point) -> Descent:
        """After the trial of `last`, which has given `point`."""
        xp, (lower, upper) = namespace(last, point), self.box
        descent, accepted = self._judged(last, point)
        descent, is_settled = self._retuned(descent, last)
        params, gradient = descent.best.params, descent.cost.gradient
        held = ((params <= lower) & (gradient >= 0)) | ((params >= upper) & (gradient <= 0))
        free = descent.cost.jacobian.without(held)
        gradient = xp.where(held, 0, gradient)
        whitening = free.whitening()
        descent = descent._replace(held=held, whitening=whitening, gain=whitening.gain(gradient))
        converged, is_done = self._ends(descent, accepted)
        descent = self._with_a_trial(descent, free, gradient)

        going = (~is_done & xp.any(descent.trial != params)) | ~is_settled
        going &= xp.all(xp.isfinite(descent.trial)) & (descent.damping < 1 / epsilon())
        going &= last.steps < self.max_steps
        return descent._replace(converged=converged & is_settled, steps=last.steps + 1, going=going)
