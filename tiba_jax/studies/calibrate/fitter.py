"""Running the search from every start.

On concrete values, one fit steps in Python and compiles only the model. A batch, or a fit under a
transformation, is one program.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import AnyArray, in_full_precision, namespace, record, static
from ...solve.progress import Progress
from ...tracing.programs import for_many_calls
from .descent.least_squares import Descent, Minimiser
from .descent.likelihood import Likelihood, Point
from .descent.noise import Noise
from .descent.stationary import differentiable
from .model.objective import Objective
from .model.observations import Experiment, as_rows_of_data
from .model.parameters import Layout
from .verdict.ending import Ending, Fitted

FITS_AT_ONCE = 32  # more wait too long for the slowest, and leave the cache


@record
class Fitter:
    """All of a calibration but its measurements."""

    layout: Layout = static()
    noise: Noise = static()
    max_steps: int = static()
    has_tol: bool = static()  # of the user's, which no noise excuses
    objective: Objective
    tols: list[AnyArray]  # that each experiment must meet, though the objective's may be tighter
    box: tuple[AnyArray, AnyArray]
    starts: AnyArray  # (S, P)

    def _minimiser(self, data: list[Experiment]) -> Minimiser:
        likelihood = Likelihood(self.noise, self.layout, as_rows_of_data(data))
        return Minimiser(self.max_steps, likelihood, self.box)

    def _ending(self, minimiser: Minimiser, data: list[Experiment], minima: tuple) -> Ending:
        return Ending(self.objective, minimiser, data, self.starts, minima, self.tols, self.has_tol)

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
        return jax.device_put(self._ending(minimiser, data, minima).fitted(best, point_at))

    @in_full_precision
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
        best = differentiable(self.objective, minimiser, best)
        return self._ending(minimiser, data, minima).fitted(best, self.objective.linearise)

    def in_a_block(self, data: list[Experiment]) -> Fitted:
        """The fits of a few data sets."""
        return jax.vmap(self.at_once, ([Experiment(None, 0, 0)] * len(data),))(data)
