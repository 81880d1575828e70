"""The jitted core of a calibration. It sees a traced model, never the user's functions."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...methods.status import Status
from ...numerics.arrays import AnyArray, record, static, to_working
from ...solve.discrete import Discrete
from ...solve.solution import Solution
from ...tracing.traces import Traced
from .diagnosis import has_rival, is_poor, uncertainty
from .fit import Fit, FitStatus
from .least_squares import Minimum, differentiable, minimise
from .observations import Experiment
from .parameters import Layout

_FITS_AT_ONCE = 32
_LOST = 30.0  # the factor by which a derivative is less accurate than y
_LOOSEST = 1e-3


@record
class Prepared:
    """What a model gives for one vector of parameters."""

    structure: Any = static()  # of the model's result
    problems: list[Discrete]
    penalty: list[Array] | None


@record
class Objective:
    """Everything that a fit depends on."""

    model: Traced  # from the vector of parameters to `Prepared`
    data: list[Experiment]
    box: tuple[AnyArray, AnyArray]
    tol: AnyArray

    def weighted(self, solutions: list[Solution]) -> list[Array]:
        """The weighted misfit of each experiment, as series."""
        return [e.series(e.weight * e.misfit(y)) for e, y in zip(self.data, solutions)]

    def evaluate(self, params: Array) -> tuple[Array, list[Solution]]:
        """The vector whose squares sum to the cost, and the solutions."""
        prepared = self.model(params)
        solutions = [problem.solve(self.tol) for problem in prepared.problems]
        misfits = [part.reshape(-1) for part in self.weighted(solutions)]
        return jnp.concatenate(misfits + (prepared.penalty or [])), solutions


def deserved_tolerance(solution: Solution, experiment: Experiment, noise: AnyArray) -> Array:
    """The error that could move no parameter by over a tenth of its standard error.

    `noise` is the standard deviation of one weighted residual.
    """
    solution, experiment = jax.lax.stop_gradient((solution, experiment))
    (start, end), fractions = solution.interval, to_working(np.linspace(0.001, 0.999, 200))
    size = jnp.max(jnp.abs(solution(start + (end - start) * fractions, experiment.derivative)))
    size = jnp.maximum(size, jnp.max(jnp.abs(experiment.y))) * _LOST**experiment.derivative
    return jnp.minimum(0.1 * noise / (jnp.linalg.norm(experiment.weight) * size), _LOOSEST)


def _excused(solution: Solution, experiment: Experiment, noise: Array) -> Solution:
    is_enough = solution.error_estimate <= deserved_tolerance(solution, experiment, noise)
    is_enough &= solution.status != Status.JUMP_NOT_LOCATED.value
    return dataclasses.replace(
        solution, status=jnp.where(is_enough, Status.OK.value, solution.status)
    )


@record
class Fitter:
    """The settings of a fit, which are all part of its compiled program."""

    layout: Layout = static()
    absolute: bool = static()
    max_steps: int = static()
    is_batch: bool = static()

    def _fit(self, objective: Objective, starts: Array) -> Fit:
        data, box = objective.data, objective.box
        frozen, starts = jax.lax.stop_gradient((objective, starts))
        data_norm = jnp.sqrt(sum(jnp.sum(jnp.abs(e.weight * e.y) ** 2) for e in frozen.data))

        def from_start(start: Array) -> Minimum:
            return minimise(frozen.evaluate, start, frozen.box, data_norm, self.max_steps)

        if len(starts) == 1:
            minima = jax.tree.map(lambda part: part[None], from_start(starts[0]))
        else:
            minima = jax.lax.map(from_start, starts, batch_size=min(len(starts), _FITS_AT_ONCE))
        costs = jnp.sum(minima.residuals**2, axis=1)
        choice = jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs)) if len(starts) > 1 else 0
        best = differentiable(objective, jax.tree.map(lambda part: part[choice], minima))

        prepared, solutions = objective.model.shapes, best.solutions
        rows, measured = sum(e.measured().size for e in data), sum(e.measured().sum() for e in data)
        found = uncertainty(best, starts[choice], rows, measured, data_norm, self.absolute)
        if objective.tol is None:
            noise = jnp.sqrt(jax.lax.stop_gradient(found.variance))
            solutions = [_excused(y, e, noise) for y, e in zip(solutions, data)]
        weighted, penalised = objective.weighted(solutions), prepared.penalty is not None
        poor = is_poor(data, weighted, found.freedom, data_norm, self.absolute, penalised)
        faults = {
            FitStatus.AT_BOUND: jnp.any((best.params <= box[0]) | (best.params >= box[1])),
            FitStatus.NOT_IDENTIFIABLE: ~found.identifiable
            | (len(starts) > 1 and has_rival(minima, best, found, data_norm)),
            FitStatus.POOR_FIT: poor,
            FitStatus.NOT_CONVERGED: ~best.converged,
            FitStatus.UNRESOLVED: ~jnp.stack([solution.ok for solution in solutions]).all(),
        }
        failed = ~jnp.isfinite(costs[choice]) | (measured == 0)
        # Without derivatives, nothing is known but that the fit has not moved.
        is_blind = jnp.stack([y.status == Status.JUMP_NOT_LOCATED.value for y in solutions]).any()
        status = sum(jnp.int32(flag.value) * holds for flag, holds in faults.items())
        status = jnp.where(is_blind, FitStatus.JUMP_NOT_LOCATED.value, status)
        blank = jnp.where(failed | is_blind, jnp.nan, 1)
        misfits = [jnp.where(e.weight > 0, e.misfit(y), jnp.nan) for e, y in zip(data, solutions)]
        return Fit(
            params=self.layout.unflatten(best.params * blank),
            stderr=self.layout.unflatten(found.stderr * blank),
            covariance=found.covariance * blank,
            residuals=prepared.structure.unflatten(misfits),
            solution=prepared.structure.unflatten(solutions),
            cost=jnp.sum(best.residuals**2),
            steps=best.steps,
            status=jnp.where(failed, FitStatus.FAILED.value, status),
        )

    def run(self, objective: Objective, starts: Array) -> Fit:
        """The best fit from `starts` (S, P), for each data set."""
        data = objective.data

        def fit(measurements: list[tuple[Array, Array]]) -> Fit:
            one = [dataclasses.replace(e, y=y, weight=w) for e, (y, w) in zip(data, measurements)]
            return self._fit(dataclasses.replace(objective, data=one), starts)

        measurements = [(e.y, e.weight) for e in data]
        with jax.default_matmul_precision("highest"):
            if not self.is_batch:
                return fit(measurements)
            # Blocks of equal size, since a remainder would be compiled a second time.
            count = len(data[0].y)
            blocks = -(-count * len(starts) // _FITS_AT_ONCE)
            block = -(-count // blocks)
            index = np.minimum(np.arange(-(-count // block) * block), count - 1)
            fits = jax.lax.map(
                fit, jax.tree.map(lambda v: v[index], measurements), batch_size=block
            )
            return jax.tree.map(lambda part: part[:count], fits)
