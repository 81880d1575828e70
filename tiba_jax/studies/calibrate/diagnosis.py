"""Standard errors, and the tests that keep a wrong fit from looking confident."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc

from ...numerics.arrays import AnyArray, epsilon, matmul
from .least_squares import Minimum, directions
from .observations import Experiment

_RARE = 1e-6  # how seldom plain noise may fail the χ² test
_SERIAL_LIMIT = 4.5  # standard deviations of the correlation between neighbouring residuals


class Uncertainty(NamedTuple):
    """The linearised uncertainty of P parameters."""

    covariance: Array
    stderr: Array
    identifiable: Array
    freedom: Array  # measurements less the effective number of parameters
    variance: Array  # of one weighted residual


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse_normal(rows: int, jacobian: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
    """`known`: (JᵀJ)⁻¹ and the leverage of the first `rows`, with derivatives in J.

    Those of the singular value decomposition would be NaN where two singular values meet.
    """
    return known


@_inverse_normal.defjvp
def _inverse_normal_jvp(rows: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    jacobian, change = primals[0], tangents[0]
    inverse, _ = known = _inverse_normal(rows, *primals)
    half = -matmul(matmul(inverse, matmul(jacobian.T, change)), inverse)
    data = jacobian[:rows]
    leverage = 2 * jnp.sum(data * (matmul(change[:rows], inverse) + matmul(data, half)))
    return known, (half + half.T, leverage)


def uncertainty(
    minimum: Minimum, start: Array, rows: int, measured: AnyArray, data_norm: Array, absolute: bool
) -> Uncertainty:
    """From the Jacobian, whose first `rows` rows are data and the others the penalty."""
    typical = jnp.maximum(jnp.abs(minimum.params), jnp.abs(start))
    typical = jnp.where(typical > 0, typical, 1)
    # A column of mere rounding noise would look independent once it is normalised.
    acts = jnp.linalg.norm(minimum.jacobian, axis=0) * typical > 100 * epsilon() * data_norm
    jacobian = minimum.jacobian * acts[None, :]
    found = directions(jax.lax.stop_gradient(jacobian))
    root = found.right * jnp.where(found.determined, 1 / found.values, 0)[:, None]
    leverage = jnp.sum(found.left[:rows] ** 2 * found.determined[None, :])
    known = (matmul(root.T, root), leverage)
    inflation, leverage = _inverse_normal(rows, jacobian / found.norms[None, :], known)
    freedom = measured - leverage
    enough = absolute | (freedom > 0.5)
    variance = jnp.ones(()) if absolute else jnp.sum(minimum.residuals[:rows] ** 2) / freedom
    covariance = variance * inflation / jnp.outer(found.norms, found.norms)

    share = jnp.sum(found.right**2 * ~found.determined[:, None], axis=0)
    left_open = (share > epsilon() ** 0.5) | ~enough
    covariance = jnp.where(jnp.diag(left_open), jnp.inf, covariance)
    stderr = jnp.sqrt(jnp.diag(covariance))
    entangled = (stderr > 10 * typical) & (jnp.diag(inflation) > 1e4)
    return Uncertainty(covariance, stderr, ~jnp.any(left_open | entangled), freedom, variance)


def _serial_score(experiment: Experiment, residuals: Array) -> Array:
    """The correlation of residuals that are neighbours in x, in standard deviations under noise."""
    measured = experiment.measured()
    order = jnp.argsort(jnp.where(measured, experiment.x[:, None], jnp.inf), axis=0)
    ordered = jnp.take_along_axis(residuals, order, axis=0) / jnp.max(jnp.abs(residuals))
    products = ordered[1:] * ordered[:-1]
    energy = jnp.sum(ordered[1:] ** 2 + ordered[:-1] ** 2) / 2
    # Noise of uneven size acts like fewer points.
    count = jnp.minimum(energy**2 / jnp.sum(products**2), jnp.sum(measured))
    return jnp.arctanh(jnp.clip(jnp.sum(products) / energy, -1, 1)) * jnp.sqrt(count - 3)


def _spread(experiment: Experiment) -> Array:
    """The weighted sum of squares that a constant would leave."""
    weight, y = experiment.weight**2, experiment.y
    mean = jnp.sum(weight * y, axis=0) / jnp.maximum(jnp.sum(weight, axis=0), 1e-30)
    return jnp.sum(weight * jnp.abs(y - mean[None]) ** 2)


def is_poor(
    experiments: list[Experiment],
    residuals: list[Array],
    freedom: Array,
    data_norm: Array,
    absolute: bool,
    penalised: bool,
) -> Array:
    """Whether the weighted `residuals`, as series, are too large or too regular to be noise."""
    squares = sum(jnp.sum(series**2) for series in residuals)
    scores = jnp.stack([_serial_score(*pair) for pair in zip(experiments, residuals)])
    # Below this, a pattern is the error of the solver or of the data's source, or a penalty's pull.
    negligible = 1e-2 if penalised else max(1e-6, epsilon() ** 0.5)
    matters = squares > (negligible * data_norm) ** 2
    patterned = jnp.any(scores > _SERIAL_LIMIT) & matters
    if absolute:
        too_large = gammaincc(jnp.maximum(freedom, 1) / 2, squares / 2) < _RARE
        return too_large | (patterned & (squares > freedom / 4))
    return patterned | (matters & (squares > sum(map(_spread, experiments)) / 2))


def has_rival(minima: Minimum, best: Minimum, found: Uncertainty, data_norm: Array) -> Array:
    """Whether another start fits as well as `best`, at parameters outside its error bars."""
    excess = jnp.sum(minima.residuals**2, axis=1) - jnp.sum(best.residuals**2)
    as_good = minima.converged & (excess <= 4 * found.variance + epsilon() * data_norm**2)
    allowed = 5 * found.stderr + epsilon() ** 0.25 * jnp.abs(best.params)
    return jnp.any(as_good & jnp.any(jnp.abs(minima.params - best.params[None]) > allowed[None], 1))
