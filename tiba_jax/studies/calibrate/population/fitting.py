"""Making a `Fit` of a population."""

from dataclasses import replace

import jax
import numpy as np

from ....numerics.arrays import PyTree, is_traced, rounding_level, to_working
from ....solve.progress import Progress
from ..descent.likelihood import Weighted
from ..descent.noise import Noise
from ..fitter import Fitter
from ..model.joint import JointObjective
from ..model.measurements import Measurements
from ..model.objective import Objective
from ..model.parameters import Layout
from ..verdict.covariance import ArrowCovariance, Covariance
from ..verdict.ending import Fitted, Summary
from ..verdict.uncertainty import Uncertainty, is_entangled
from .estimates import Population
from .laplace import Common, Laplace
from .search import Curvature, Estimate, PopulationSearch
from .squares import Squares

_UNSEEN = 1e9  # a factor on an own parameter's variance, from the others, that leaves it open
_MOVED = 1e-6  # of an open centre's move, from which a set's value follows it


def refuse_a_traced_population(layout: Layout) -> None:
    """Its search runs in Python."""
    if layout.is_drawn.any():
        raise TypeError(
            "A fit with a `spread` cannot run under `jit`, `vmap` or `grad`. For several studies, "
            "give `y` a leading axis."
        )


def check_population(objective: Objective, noise: Noise, starts: np.ndarray) -> None:
    """Raise ValueError for what Laplace's approximation is not made for here."""
    layout = objective.layout
    assert isinstance(objective, JointObjective)
    if noise.name not in ("normal", "lognormal"):
        raise ValueError(
            f'A `spread` works with noise="normal" or "lognormal", not "{noise.name}". Without '
            "`spread`, each set still gets a value of its own."
        )
    if not objective.is_arrow:
        raise ValueError(
            "A `spread` cannot be fitted beside an Unknown, or beside a `penalty` that reads the "
            "value of an `Each`. A penalty on the shared parameters is allowed."
        )
    if layout.sets < 2:
        raise ValueError("A `spread` needs at least two sets, and there is one.")
    for name, leaf, part in zip(layout.names, layout.leaves, layout.slices):
        if leaf.spread == "lognormal" and not is_traced(starts) and (starts[:, part] <= 0).any():
            raise ValueError(f'`{name}` has spread="lognormal", so it must start above 0.')


def _errors(search: PopulationSearch, estimate: Estimate, curvature: Curvature) -> Common:
    """A column of mere rounding noise would look determined once it is scaled."""
    squares, local = search.laplace.squares, estimate.modes.local
    effects = np.sqrt(np.einsum("kii->i", local.normal)) * squares.natural_sizes(local)
    is_idle = (effects <= rounding_level() * squares.likelihood.data_norm) & ~squares.is_free
    errors = search.errors(estimate, curvature)
    return errors._replace(centres=np.where(is_idle, np.inf, errors.centres))


def _covariance(
    laplace: Laplace, estimate: Estimate, curvature: Curvature, errors: Common
) -> Covariance:
    """That of the shared parameters and of each set's own, with the doubt about the centres."""
    squares, (common, modes, *_) = laplace.squares, estimate
    layout, count = squares.likelihood.layout, len(common.centres)
    is_own, joined = layout.arrangement.is_own, layout.arrangement.joined
    following, within = laplace.following(common, modes)
    follows_open = abs(following) @ np.isinf(errors.centres) > _MOVED
    alone = common.precision * np.einsum("kii->ki", modes.local.normal)
    is_unseen = (alone == 0) | (np.einsum("kii->ki", within) * alone > _UNSEEN)
    is_open = follows_open | (is_unseen & squares.is_free)

    stretch = squares.stretch(modes.local.values)
    following = stretch[:, :, None] * following
    within = stretch[:, :, None] * within * stretch[:, None, :]
    finite = ArrowCovariance(
        layout=layout,
        shared=to_working(curvature.covariance()[:count, :count]),
        following=to_working(joined(following[0, ~is_own], following[:, is_own])),
        own=to_working(within[:, is_own][:, :, is_own]),
    )
    return Covariance(finite, joined(is_open[0, ~is_own], is_open[:, is_own]))


def _populations(squares: Squares, estimate: Estimate, errors: Common) -> PyTree:
    """Like the parameters, with None for those that are not drawn from one."""
    common, layout = estimate.common, squares.likelihood.layout.of_one_set
    stretch = squares.stretch(common.centres)
    centres = np.where(squares.is_logarithm, stretch, common.centres)
    table = to_working([centres, common.spreads, stretch * errors.centres, errors.spreads])
    if not (np.isfinite(estimate.deviance) and squares.likelihood.rows.measured.any()):
        table = np.full_like(table, np.nan)
    return layout.structure.unflatten(
        leaf.spread and Population(leaf.spread, *table[:, part].reshape(len(table), *leaf.shape))
        for leaf, part in zip(layout.leaves, layout.slices)
    )


def _summary(
    search: PopulationSearch, estimate: Estimate, weighted: Weighted, start: np.ndarray
) -> Summary:
    squares, precision = search.laplace.squares, estimate.common.precision
    likelihood, rows = squares.likelihood, squares.likelihood.rows
    curvature = search.curvature(estimate, search.is_estimated())
    errors = _errors(search, estimate, curvature)
    covariance = _covariance(search.laplace, estimate, curvature, errors)
    inverse = to_working(precision * covariance.finite.variances())
    typical = np.maximum(abs(squares.natural(estimate.modes.local.values)), abs(start))
    entangled = is_entangled(covariance, inverse, weighted.jacobian.column_norms(), typical)
    entangled &= (squares.lower < squares.upper).all()  # a profile may hold one anywhere
    means = np.sum(~squares.is_free) + squares.is_free.sum() * likelihood.layout.sets
    found = Uncertainty(
        covariance=covariance,
        inverse=inverse,
        identifiable=~(
            np.any(covariance.is_open | entangled) | np.isinf(np.concatenate(errors)).any()
        ),
        effective=to_working(means + squares.is_drawn.sum()),
        freedom=to_working(rows.measured.sum() - means),
        variance=to_working(1 / precision),
        # By Cauchy and Schwarz, no errors move a parameter by more standard errors than their norm.
        reach=lambda errors: np.linalg.norm(errors) * np.sqrt(inverse),
        influence=np.zeros((0, len(weighted.residuals))),
    )
    constant = replace(likelihood.noise, knows_level=True).surprise(rows, rows.y, np.zeros(1))[0]
    penalised = to_working(estimate.deviance + constant)
    surprise = to_working(penalised - precision * weighted.terms[len(rows.y) :].sum())
    return Summary(weighted, found, surprise, penalised, _populations(squares, estimate, errors))


@np.errstate(all="ignore")
def fit_population(fitter: Fitter, measured: list[Measurements], progress: Progress) -> Fitted:
    """The fit of one concrete data set, from every start."""
    data = [one.experiment() for one in measured]
    minimiser = fitter.minimiser(data)
    point_at = fitter.compiled_model()
    squares = Squares(minimiser.likelihood, fitter.box, point_at)
    search = PopulationSearch(Laplace(squares), fitter.max_steps)
    starts = np.clip(fitter.starts, *fitter.box)
    estimates = [search.from_start(start, progress) for start in starts]
    deviances = np.nan_to_num([one.deviance for one in estimates], nan=np.inf)
    best = estimates[np.argmin(deviances)]
    start = starts[np.argmin(deviances)]
    ends = np.array([squares.natural(one.modes.local.values) for one in estimates])

    params = ends[np.argmin(deviances)] if np.isfinite(best.deviance) else start
    descent = minimiser.begin(params, point_at(params))
    descent = descent._replace(steps=np.int32(best.steps), converged=np.bool_(best.converged))
    weighted = minimiser.likelihood.weigh(descent.best, descent.tuning)
    costs = deviances / np.nan_to_num(best.common.precision, nan=1)
    minima = ends, costs, np.array([one.converged for one in estimates])
    ending = fitter.ending(minimiser, measured, data, minima)
    summary = _summary(search, best, weighted, start)
    return jax.device_put(ending.fitted(descent, summary, point_at))
