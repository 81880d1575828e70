"""Making a `Fit` of the best minimum that a search has found."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....methods.status import Status
from ....numerics.arrays import Numeric, PyTree, frozen, namespace
from ....numerics.loops import choose
from ...labels import Labelled
from ..descent.jacobians import FullJacobian
from ..descent.least_squares import Descent, Minimiser
from ..descent.likelihood import Likelihood, Point, Weighted
from ..descent.tuning import is_record_too_short
from ..fit import Fit
from ..model.measurements import Measurements
from ..model.objective import Objective
from ..model.observations import Experiment, by_experiment, in_rows
from ..prediction import Details, Evidence, Linearisation
from .averaging import average
from .covariance import Covariance
from .diagnosis import Symptom, examine, has_rival, is_exact, needs_more_terms, rests_on_penalty
from .flags import FitStatus
from .resolution import Resolution, Sensitivity, resolution
from .uncertainty import Uncertainty, uncertainty

_STILL_LINEAR = 4  # variances, by which a cost may exceed what its linearisation promised: 2σ
_NOTABLY_WIDER = 1.5  # a factor on a standard error that a report mentions


class Fitted(NamedTuple):
    """A fit, with the tolerance for each experiment past which its data cannot tell."""

    fit: Fit
    wanted: list[Numeric]
    is_resolved: Numeric  # whether every solve has met that, or nothing can be gained by it


class Summary(NamedTuple):
    """What the data say at an optimum."""

    weighted: Weighted
    found: Uncertainty
    surprise: Numeric  # −2 log likelihood
    penalised: Numeric  # the same with any penalty
    population: PyTree = None


@dataclasses.dataclass
class Ending:
    """What is known of one data set when its search ends."""

    objective: Objective
    minimiser: Minimiser
    measured: list[Measurements]
    data: list[Experiment]
    held: dict[int, Numeric]  # the `Fixed` values
    starts: Numeric  # (S, P)
    minima: tuple  # from each start: the parameters, the cost, and whether it converged
    tols: list[Numeric]
    has_tol: bool

    @property
    def likelihood(self) -> Likelihood:
        """That of the search."""
        return self.minimiser.likelihood

    def _averaged(
        self, descent: Descent, summary: Summary, point_at: Callable[[Numeric], Point]
    ) -> tuple[Point, Uncertainty]:
        """The mean of the fits of its unknown functions, if the linearisation holds that far.

        Else the point stays, and its errors grow by its distance from that mean.
        """
        likelihood = self.likelihood
        point = descent.best
        xp = namespace(descent)
        rows, (lower, upper) = len(point.values), self.minimiser.box
        weighted, found = summary.weighted, summary.found
        variance = found.variance
        if not likelihood.noise.knows_level:
            variance = variance + likelihood.least_squares() / rows
        mixture = average(likelihood, weighted, point.params, descent.tuning, variance)
        exists = xp.all(xp.isfinite(mixture.shift)) & xp.all(xp.isfinite(mixture.within))
        shift = xp.where(exists, mixture.shift, 0)
        mean = point.params + shift
        moved = point_at(xp.clip(mean, lower, upper))

        assert isinstance(weighted.jacobian, FullJacobian)
        change = weighted.jacobian.matrix[:rows] @ shift
        promised = xp.sum(change * (2 * weighted.residuals[:rows] + change))
        rise = xp.sum((likelihood.weigh(moved, descent.tuning).terms - weighted.terms)[:rows])
        moves = (rise <= promised + _STILL_LINEAR * variance) & xp.all(moved.params == mean)
        moves &= ~xp.any(descent.held)
        covariance = mixture.within + mixture.between + xp.outer(shift, shift) * ~moves
        covariance = xp.where(exists, covariance, found.covariance.finite.whole())
        return choose(moves, moved, point), found.with_matrix(covariance)

    def _resolutions(self, descent: Descent, found: Uncertainty) -> list[Resolution]:
        likelihood = self.likelihood
        point = descent.best
        xp = namespace(descent)
        own = likelihood.own(descent.tuning)
        slopes = frozen(likelihood.noise.scaled(likelihood.rows, point.values, own)[1])
        exposure = xp.where(slopes != 0, point.exposure, 0)
        owners = in_rows([np.full(one.y.shape, index) for index, one in enumerate(self.data)])
        found_for_each = []
        for index, solution in enumerate(point.solutions):
            exposed = exposure if len(self.data) == 1 else xp.where(owners == index, exposure, 0)
            errors = xp.where(exposed != 0, abs(slopes) * exposed, 0)
            sensitivity = Sensitivity(xp.max(exposed), xp.linalg.norm(errors), found.bias(errors))
            experiment, tol = self.data[index], self.tols[index]
            found_for_each.append(
                resolution(solution, experiment, sensitivity, tol, not self.has_tol)
            )
        return found_for_each

    def _estimates(self, descent: Descent, found: Uncertainty) -> Labelled:
        """What was estimated of the noise."""
        noise = self.likelihood.noise
        estimates = Labelled({} if noise.knows_level else {"sigma": found.variance**0.5})
        if noise.own_number:
            own = self.likelihood.own(descent.tuning)[0]
            estimates[noise.own_number] = namespace(own).exp(own)
        return estimates

    def _faults_of_the_search(
        self, descent: Descent, found: Uncertainty
    ) -> dict[FitStatus, Numeric]:
        likelihood = self.likelihood
        point = descent.best
        xp = namespace(descent)
        params, (lower, upper) = point.params, self.minimiser.box
        # Where the cost is a likelihood, its own spread is 1.
        rivals = found._replace(variance=1) if likelihood.noise.own_number else found
        is_rivalled = len(self.starts) > 1 and has_rival(likelihood, self.minima, params, rivals)
        lacks_terms = needs_more_terms(likelihood.layout, params, found.covariance)
        return {
            FitStatus.AT_BOUND: xp.any((params <= lower) | (params >= upper)),
            FitStatus.NOT_IDENTIFIABLE: ~found.identifiable | is_rivalled,
            FitStatus.NOT_CONVERGED: ~descent.converged,
            FitStatus.BASIS_TOO_SMALL: lacks_terms,
            FitStatus.RECORD_TOO_SHORT: is_record_too_short(likelihood, point, descent.tuning),
        }

    def _residuals(self, point: Point) -> list[Numeric]:
        xp = namespace(point, self.data)
        return [
            given.from_columns(xp.where(one.weight > 0, one.y - columns, np.nan))
            for given, one, columns in zip(
                self.measured, self.data, by_experiment(self.data, point.values)
            )
        ]

    def _linearisation(
        self, params: Numeric, covariance: Covariance, point: Point
    ) -> Linearisation:
        layout = self.likelihood.layout
        if not layout.sets:
            return Linearisation(params, covariance.whole(), point.slopes, {})
        known = {i: value for i, value in self.held.items() if layout.leaves[i].is_for_each}
        of_sets = params[layout.arrangement.places]
        return Linearisation(of_sets, covariance.within_sets(), point.slopes, known)

    def summary(self, descent: Descent) -> Summary:
        """That of a fit without a population."""
        likelihood = self.likelihood
        tuning = descent.tuning
        xp = namespace(descent)
        point, rows, (lower, upper) = descent.best, likelihood.rows, self.minimiser.box
        weighted = likelihood.weigh(point, tuning)
        start = xp.asarray(self.starts)[xp.argmin(self.minima[1])]
        found = uncertainty(likelihood, weighted, point.params, start, lower < upper)
        surprise = likelihood.noise.surprise(rows, point.values, likelihood.own(tuning))[0]
        of_penalty = xp.sum(point.penalty**2)
        if not likelihood.noise.knows_level and len(point.penalty):
            squares = xp.sum(weighted.terms[: len(rows.y)])
            of_penalty = rows.measured.sum().astype(squares.dtype) * xp.log1p(of_penalty / squares)
        return Summary(weighted, found, surprise, surprise + of_penalty)

    def fitted(self, descent: Descent, summary: Summary, point_at: Callable[..., Point]) -> Fitted:
        """The fit at the end of that `descent`. `point_at` evaluates the model."""
        likelihood = self.likelihood
        tuning = descent.tuning
        xp = namespace(descent)
        layout, point, (weighted, found, *_) = likelihood.layout, descent.best, summary
        faults = self._faults_of_the_search(descent, found)
        cost = xp.sum(weighted.terms)
        estimates = self._estimates(descent, found)
        count = likelihood.rows.measured.sum().astype(cost.dtype)
        failed = ~xp.isfinite(cost) | (count == 0)
        if layout.functions:
            point, found = self._averaged(descent, summary, point_at)
            descent = descent._replace(best=point)
            weighted = likelihood.weigh(point, tuning)

        solutions, wanted, biases, misfits = zip(*self._resolutions(descent, found))
        statuses = xp.stack([solution.status for solution in solutions])
        faults[FitStatus.UNRESOLVED] = xp.any(statuses != Status.OK.value)
        faults[FitStatus.POOR_FIT], symptoms = examine(
            likelihood, self.data, descent, weighted, found, sum(misfits)
        )
        # What a solve within its tolerance may still do to a parameter is part of its error.
        bias = frozen(sum(biases))
        widening = xp.where(xp.isfinite(bias), xp.maximum(bias, 1), 1)
        is_coarse = xp.stack([s.error_estimate > tol for s, tol in zip(solutions, wanted)]).any()
        symptoms += Symptom.WIDENED.value * (is_coarse & xp.any(widening > _NOTABLY_WIDER))
        symptoms += Symptom.RESTS_ON_PENALTY.value * rests_on_penalty(likelihood, point, found)
        symptoms += Symptom.EXACT.value * is_exact(likelihood, cost)

        # Without derivatives, nothing is known but that the fit has not moved.
        lacks_derivatives = xp.any(statuses == Status.JUMP_NOT_LOCATED.value)
        status = sum(np.int32(flag.value) * holds for flag, holds in faults.items())
        status = xp.where(lacks_derivatives, np.int32(FitStatus.JUMP_NOT_LOCATED), status)
        blank = xp.where(failed | lacks_derivatives, np.nan, xp.ones_like(cost))
        params = point.params * blank
        covariance = found.covariance.scaled(widening * blank)
        structure = self.objective.model.shapes.structure
        details = Details(
            layout=layout,
            noise=likelihood.noise,
            derivatives=self.objective.derivatives,
            observes=(),
            linearisation=self._linearisation(params, covariance, point),
            freedoms=2 + likelihood.curved_freedom(tuning, found.inverse),
            symptoms=xp.asarray(symptoms),
            evidence=Evidence(summary.penalised, count, found.freedom),
            sigmas=[one.common_sigma() for one in self.measured],
        )
        of_functions = covariance.whole() if layout.functions else None
        fit = Fit(
            params=layout.unflatten(params, self.held),
            stderr=layout.errors(params, covariance.stderr(), of_functions),
            covariance=covariance if layout.sets else covariance.with_fixed(),
            residuals=structure.unflatten(self._residuals(point)),
            solution=structure.unflatten(solutions),
            cost=cost,
            steps=descent.steps,
            status=xp.where(failed, np.int32(FitStatus.FAILED), status),
            noise=estimates,
            aic=summary.surprise + 2 * (found.effective + len(estimates)),
            _details=details,
            population=summary.population,
        )
        return Fitted(fit, list(wanted), failed | ~(is_coarse | faults[FitStatus.UNRESOLVED]))
