"""Running the search from every start.

On concrete values, a first fit steps in Python and compiles only the model. A batch, a refit, or a
fit under a transformation, is one program.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...numerics.arrays import Numeric, in_full_precision, namespace, record, static, to_working
from ...numerics.loops import choose, map_in_equal_blocks
from ...numerics.transforms.members import over_members
from ...solve.progress import Progress
from ...tracing.programs import for_many_calls, is_compiled_hastily
from .descent.least_squares import Descent, Minimiser
from .descent.likelihood import Point, likelihood_of
from .descent.noise import Noise
from .descent.stationary import differentiable
from .model.measurements import Measurements
from .model.objective import Objective
from .model.observations import Experiment, as_rows_of_data
from .model.parameters import Layout
from .model.projection import projected
from .verdict.ending import Ending, Fitted

FITS_AT_ONCE = 32  # more wait too long for the slowest, and leave the cache
# Once no more than this share of a block goes on, it gets half as many steps again. Few good fits
# need more, and those that do start anew among their like.
_STRAGGLERS = 0.25


def _descend(
    minimiser: Minimiser, point_at: Callable[..., Point], first: Descent, may_leave: ArrayLike
) -> Descent:
    """Until it ends. If it `may_leave`, only until the others in a `vmap` tire of waiting."""

    def share_going(descent: Descent) -> Array:
        return over_members(jnp.mean, to_working(descent.going))

    def goes_on(state: tuple[Descent, Array]) -> Array:
        return (share_going(state[0]) > 0) & ~(may_leave & (state[1] <= 0))

    def step(state: tuple[Descent, Array]) -> tuple[Descent, Array]:
        last, patience = state
        descent = choose(last.going, minimiser.advance(last, point_at(last.trial)), last)
        return descent, patience + jnp.where(share_going(descent) > _STRAGGLERS, 1, -2)

    return jax.lax.while_loop(goes_on, step, (first, jnp.int32(3)))[0]


@record
class Fitter:
    """All of a calibration but its measurements."""

    noise: Noise = static()
    max_steps: int = static()
    has_tol: bool = static()  # of the user's, which no noise excuses
    objective: Objective
    tols: list[Numeric]  # that each experiment must meet, though the objective's may be tighter
    box: tuple[Numeric, Numeric]
    starts: Numeric  # (S, P)
    held: dict[int, Numeric]  # the `Fixed` values, by their leaves

    @property
    def layout(self) -> Layout:
        """Of the parameters."""
        return self.objective.layout

    def minimiser(self, data: list[Experiment]) -> Minimiser:
        """The search for one data set."""
        likelihood = likelihood_of(self.noise, self.layout, as_rows_of_data(data))
        return Minimiser(self.max_steps, likelihood, self.box)

    def ending(
        self,
        minimiser: Minimiser,
        measured: list[Measurements],
        data: list[Experiment],
        minima: tuple,
    ) -> Ending:
        """What turns the `minima` of a search into a fit."""
        return Ending(
            objective=self.objective,
            minimiser=minimiser,
            measured=measured,
            data=data,
            held=self.held,
            starts=self.starts,
            minima=minima,
            tols=self.tols,
            has_tol=self.has_tol,
        )

    def _rank(self, minimiser: Minimiser, descent: Descent) -> Numeric:
        """The cost, in a form that can be compared between tunings."""
        likelihood = minimiser.likelihood
        terms = descent.cost.terms
        xp = namespace(descent)
        rows, cost = likelihood.rows, xp.sum(terms)
        if self.noise.own_number:
            own = likelihood.own(descent.tuning)
            surprise = self.noise.surprise(rows, descent.best.values, own)
            cost = surprise[0] + xp.sum(terms[len(rows.y) :])
        return xp.where(xp.isnan(cost), np.inf, cost)

    def compiled_model(self) -> Callable[..., Point]:
        """From concrete parameters to their point, with its numbers in NumPy."""
        objective = self.objective
        linearise = type(objective).linearise
        options = objective.compiler_options()
        compiled = for_many_calls(linearise, options, objective, self.starts[0])

        def point_at(params: np.ndarray) -> Point:
            with is_compiled_hastily(True):  # a search calls it only a dozen times
                *numbers, solutions, slopes = compiled(params)
            return Point(*map(np.asarray, numbers), solutions, slopes)  # type: ignore[call-arg]

        return point_at

    @np.errstate(all="ignore")
    def step_by_step(self, measured: list[Measurements], progress: Progress) -> Fitted:
        """The fit of one concrete data set."""
        data = [one.experiment() for one in measured]
        minimiser = self.minimiser(data)
        point_at = self.compiled_model()
        ends, best = [], None
        for index, start in enumerate(np.clip(self.starts, *self.box)):
            descent = minimiser.begin(start, point := point_at(start))
            which = f"start {index + 1} of {len(self.starts)}, " * (len(self.starts) > 1)
            while True:
                descent = minimiser.advance(descent, point)
                progress.doing(f"{which}step {descent.steps}, cost {descent.cost.terms.sum():.6g}")
                if not descent.going:
                    break
                point = point_at(descent.trial)
            ends.append((descent.best.params, self._rank(minimiser, descent), descent.converged))
            best = descent if np.argmin([end[1] for end in ends]) == index else best
        minima = tuple(map(np.array, zip(*ends)))
        assert best is not None
        ending = self.ending(minimiser, measured, data, minima)
        return jax.device_put(ending.fitted(best, ending.summary(best), point_at))

    @in_full_precision
    def among_others(
        self, measured: list[Measurements], may_leave: ArrayLike
    ) -> tuple[Fitted, Array]:
        """The fit of one data set as a program, and whether it was left unfinished."""
        data = [one.experiment() for one in measured]
        minimiser = self.minimiser(data)
        objective, frozen, starts = jax.lax.stop_gradient((self.objective, minimiser, self.starts))
        point_at, made_whole = objective.for_a_loop(starts[0])
        if objective.projections is not None:
            rows = projected(objective.projections, frozen.likelihood.rows)
            frozen = replace(frozen, likelihood=replace(frozen.likelihood, rows=rows))

        def from_start(start: Array) -> Descent:
            first = frozen.begin(jnp.clip(start, *frozen.box), jax.eval_shape(point_at, starts[0]))
            return _descend(frozen, point_at, first, may_leave)

        if len(starts) == 1:
            best = ends = from_start(starts[0])
            minima: tuple = best.best.params[None], jnp.zeros(1), best.converged[None]
        else:
            ends = map_in_equal_blocks(from_start, (starts,), FITS_AT_ONCE)
            ranks = jax.vmap(partial(self._rank, frozen))(ends)
            best = jax.tree.map(lambda part: part[jnp.argmin(ranks)], ends)
            minima = ends.best.params, ranks, ends.converged
        best = differentiable(self.objective, minimiser, best._replace(best=made_whole(best.best)))
        ending = self.ending(minimiser, measured, data, minima)
        fitted = ending.fitted(best, ending.summary(best), self.objective.linearise)
        return fitted, jnp.any(ends.going)

    def at_once(self, measured: list[Measurements]) -> Fitted:
        """The fit of one data set, as a program."""
        return self.among_others(measured, np.False_)[0]

    def in_one_program(self, measured: list[Measurements]) -> Fitted:
        """Those of a batch, under a transformation."""
        members = np.arange(len(measured[0].y), dtype=np.int32)

        def of_member(member: Array) -> Fitted:
            return self.at_once([one.take(member) for one in measured])

        return map_in_equal_blocks(of_member, (members,), max(FITS_AT_ONCE // len(self.starts), 1))
