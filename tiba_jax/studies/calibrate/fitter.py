"""Running the search from every start, and making a `Fit` of the best.

On concrete values, one fit steps in Python and compiles only the model. A batch, or a fit under a
transformation, is one program.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...methods.status import Status
from ...numerics.arrays import AnyArray, namespace, record, static
from ...solve.progress import Progress
from ...solve.solution import Solution
from ...tracing.calls import Function
from ...tracing.programs import for_many_calls
from ..labels import Labelled
from ..observables import loses_digits
from .diagnosis import deserved_tolerance, examine, has_rival, needs_more_terms
from .fit import Fit, FitStatus
from .least_squares import Descent, Minimiser
from .likelihood import Likelihood, Point
from .noise import Noise
from .objective import Objective
from .observations import Experiment, as_rows_of_data, by_experiment
from .parameters import Layout
from .prediction import Details
from .stationary import differentiable
from .uncertainty import Uncertainty, uncertainty

FITS_AT_ONCE = 32  # more wait too long for the slowest, and leave the cache


class Fitted(NamedTuple):
    """A fit, with the tolerance that each experiment's solve deserves."""

    fit: Fit
    deserved: list[AnyArray]


@record
class Fitter:
    """All of a calibration but its measurements."""

    layout: Layout = static()
    noise: Noise = static()
    max_steps: int = static()
    has_tol: bool = static()  # of the user's, which no noise excuses
    observes: tuple[Function | None, ...] = static()
    objective: Objective
    box: tuple[AnyArray, AnyArray]
    starts: AnyArray  # (S, P)

    def _minimiser(self, data: list[Experiment]) -> Minimiser:
        likelihood = Likelihood(self.noise, self.layout, as_rows_of_data(data))
        return Minimiser(self.max_steps, likelihood, self.box)

    def _rank(self, minimiser: Minimiser, descent: Descent) -> AnyArray:
        """The cost, in a form that can be compared between tunings."""
        likelihood, xp = minimiser.likelihood, namespace(descent)
        rows, cost = likelihood.rows, xp.sum(descent.terms)
        if self.noise.own_number:
            surprise = self.noise.surprise(
                rows, descent.best.values, likelihood.own(descent.tuning)
            )
            cost = surprise[0] + xp.sum(descent.terms[len(rows.y) :])
        return xp.where(xp.isnan(cost), np.inf, cost)

    @np.errstate(all="ignore")
    def step_by_step(self, data: list[Experiment], progress: Progress) -> Fitted:
        """The fit of one concrete data set."""
        options, minimiser = self.objective.compiler_options(), self._minimiser(data)
        compiled = for_many_calls(Objective.linearise, options, self.objective, self.starts[0])

        def point_at(params: np.ndarray) -> Point:
            *numbers, solutions, slopes = compiled(params)
            return Point(*map(np.asarray, numbers), solutions, slopes)  # type: ignore[call-arg]

        ends, best = [], None
        for index, start in enumerate(np.clip(self.starts, *self.box)):
            descent = minimiser.begin(start, point := point_at(start))
            which = f"start {index + 1} of {len(self.starts)}, " * (len(self.starts) > 1)
            while True:
                descent = minimiser.advance(descent, point)
                progress.doing(f"{which}step {descent.steps}, cost {descent.terms.sum():.6g}")
                if not descent.going:
                    break
                point = point_at(descent.trial)
            ends.append((descent.best.params, self._rank(minimiser, descent), descent.converged))
            best = descent if np.argmin([end[1] for end in ends]) == index else best
        minima = tuple(map(np.array, zip(*ends)))
        assert best is not None
        return jax.device_put(self._fitted(minimiser, data, best, minima))

    @jax.default_matmul_precision("highest")
    def at_once(self, data: list[Experiment]) -> Fitted:
        """The fit of one data set, as a program."""
        minimiser = self._minimiser(data)
        objective, frozen, starts = jax.lax.stop_gradient((self.objective, minimiser, self.starts))
        point_at = jax.jit(objective.linearise)  # so that it is traced once

        def from_start(start: Array) -> Descent:
            like = jax.tree.map(jnp.zeros_like, point_at.eval_shape(start))
            first = frozen.begin(jnp.clip(start, *frozen.box), like)
            return jax.lax.while_loop(
                lambda d: d.going, lambda d: frozen.advance(d, point_at(d.trial)), first
            )

        if len(starts) == 1:
            ends = jax.tree.map(lambda part: part[None], from_start(starts[0]))
        else:
            ends = jax.lax.map(from_start, starts, batch_size=min(len(starts), FITS_AT_ONCE))
        ranks = jax.vmap(partial(self._rank, frozen))(ends)
        best = jax.tree.map(lambda part: part[jnp.argmin(ranks) if len(starts) > 1 else 0], ends)
        minima = ends.best.params, ranks, ends.converged
        return self._fitted(
            minimiser, data, differentiable(self.objective, minimiser, best), minima
        )

    def in_a_block(self, data: list[Experiment]) -> Fitted:
        """The fits of a few data sets."""
        return jax.vmap(self.at_once, ([Experiment(None, 0, 0)] * len(data),))(data)

    def _resolved(
        self, likelihood: Likelihood, data: list[Experiment], descent: Descent, deviation: AnyArray
    ) -> tuple[list[Solution], list[AnyArray]]:
        """The solutions, with statuses that answer to the noise, and their deserved tolerances."""
        point, xp, solutions, deserved = descent.best, namespace(deviation), [], []
        slopes = self.noise.scaled(likelihood.rows, point.values, likelihood.own(descent.tuning))[1]
        parts = (by_experiment(data, rows) for rows in (point.exposure, slopes, likelihood.rows.y))
        for index, (solution, exposure, slope, y) in enumerate(zip(point.solutions, *parts)):
            estimate, status = xp.asarray(solution.error_estimate), xp.asarray(solution.status)
            is_observed, size = self.observes[index] is not None, xp.max(abs(y))
            exposure = xp.where(
                slope != 0, exposure if is_observed else xp.maximum(exposure, size), 0
            )
            deserved.append(deserved_tolerance(slope * exposure, deviation))
            is_enough = (estimate <= deserved[-1]) & (status != Status.JUMP_NOT_LOCATED.value)
            if is_observed:
                is_rough = loses_digits(
                    estimate * xp.max(exposure), size, self.objective.tols[index]
                )
                is_rough &= ~is_enough & (status == Status.OK.value)
                status = xp.where(is_rough, np.int32(Status.UNRESOLVED), status)
            status = xp.where(is_enough & (not self.has_tol), np.int32(Status.OK), status)
            solutions.append(replace(solution, status=status))
        return solutions, deserved

    def _estimates(self, likelihood: Likelihood, descent: Descent, found: Uncertainty) -> Labelled:
        """What was estimated of the noise."""
        estimates = Labelled({} if self.noise.knows_level else {"sigma": found.variance**0.5})
        if self.noise.own_number:
            own = likelihood.own(descent.tuning)[0]
            estimates[self.noise.own_number] = namespace(own).exp(own)
        return estimates

    def _fitted(
        self, minimiser: Minimiser, data: list[Experiment], descent: Descent, minima: tuple
    ) -> Fitted:
        likelihood, point, xp = minimiser.likelihood, descent.best, namespace(descent)
        params, weighted = point.params, likelihood.weigh(point, descent.tuning)
        found = uncertainty(
            likelihood, weighted, params, xp.asarray(self.starts)[xp.argmin(minima[1])]
        )
        solutions, deserved = self._resolved(likelihood, data, descent, found.variance**0.5)
        is_poor, symptoms = examine(likelihood, data, descent, weighted, found)
        # Where the cost is a likelihood, its own spread is 1.
        rivals = found._replace(variance=1) if self.noise.own_number else found
        statuses = xp.stack([solution.status for solution in solutions])
        faults = {
            FitStatus.AT_BOUND: xp.any((params <= self.box[0]) | (params >= self.box[1])),
            FitStatus.NOT_IDENTIFIABLE: ~found.identifiable
            | (len(self.starts) > 1 and has_rival(minima, params, rivals, likelihood.data_norm())),
            FitStatus.POOR_FIT: is_poor,
            FitStatus.NOT_CONVERGED: ~descent.converged,
            FitStatus.UNRESOLVED: xp.any(statuses != Status.OK.value),
            FitStatus.BASIS_TOO_SMALL: needs_more_terms(self.layout, params, found.covariance),
        }
        cost = xp.sum(weighted.terms)
        failed = ~xp.isfinite(cost) | ~likelihood.rows.measured.any()
        # Without derivatives, nothing is known but that the fit has not moved.
        is_blind = xp.any(statuses == Status.JUMP_NOT_LOCATED.value)
        status = sum(np.int32(flag.value) * holds for flag, holds in faults.items())
        status = xp.where(is_blind, np.int32(FitStatus.JUMP_NOT_LOCATED), status)
        blank = xp.where(failed | is_blind, np.nan, xp.ones_like(cost))

        estimates, structure = (
            self._estimates(likelihood, descent, found),
            self.objective.model.shapes.structure,
        )
        surprise = self.noise.surprise(
            likelihood.rows, point.values, likelihood.own(descent.tuning)
        )
        residuals = (
            xp.where(one.weight > 0, one.y - one.from_columns(columns), np.nan)
            for one, columns in zip(data, by_experiment(data, point.values))
        )
        covariance, freedoms = (
            found.covariance * blank,
            2 + likelihood.curved_freedom(descent.tuning, found.inverse),
        )
        settings = self.layout, self.noise.name, self.objective.derivatives, self.observes
        fit = Fit(
            params=self.layout.unflatten(params * blank),
            stderr=self.layout.errors(params * blank, found.stderr * blank, covariance),
            covariance=covariance,
            residuals=structure.unflatten(residuals),
            solution=structure.unflatten(solutions),
            cost=cost,
            steps=descent.steps,
            status=xp.where(failed, np.int32(FitStatus.FAILED), status),
            noise=estimates,
            aic=surprise[0] + 2 * (found.effective + len(estimates)),
            _details=Details(
                *settings, params * blank, point.slopes, freedoms, xp.asarray(symptoms)
            ),
        )
        return Fitted(fit, deserved)
