"""Evaluating values on an even grid, by the polynomial through the six nearest."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import AnyArray, einsum, namespace, record, to_working
from ..base import Series

POINTS = 6
_MIDDLE = (POINTS - 1) / 2
# From six values to the coefficients of powers of the distance from their middle.
_TO_POWERS = np.linalg.inv(np.vander(np.arange(POINTS) - _MIDDLE, increasing=True))


def stencil(position: AnyArray, derivative: int = 0) -> AnyArray:
    """Weights (m, 6) at `position` (m,) from the first of six points. Derivative −1 integrates."""
    series = np.polynomial.polynomial
    table = series.polyint(_TO_POWERS) if derivative < 0 else series.polyder(_TO_POWERS, derivative)
    distance, total = to_working(position[:, None] - _MIDDLE), 0 * to_working(table[:1])
    for row in to_working(table[::-1, None]):
        total = row + distance * total
    return total


def locate(position: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """The cell of each `position`, in steps, and the first of the six points around it."""
    xp = namespace(position)
    cell = xp.clip(xp.floor(position).astype(np.int32), 0, count - 1)
    return cell, xp.clip(cell - 2, 0, count + 1 - POINTS)


def differences(values: Array, order: int) -> Array:
    """Along the last axis, in one pass."""
    count = values.shape[-1] - order
    weights = ((-1) ** (order - k) * math.comb(order, k) for k in range(order + 1))
    return jnp.asarray(sum(w * values[..., k : k + count] for k, w in enumerate(weights)))


def in_every_cell(values: Array, weights: np.ndarray) -> Array:
    """(..., N) from `values` (..., N+1) and `weights` (5, 6), for each cell among six points."""
    count = values.shape[-1] - POINTS + 1
    middle = sum(weight * values[..., k : k + count] for k, weight in enumerate(weights[2]))
    first = einsum("...k,ck->...c", values[..., :POINTS], weights[:2])
    last = einsum("...k,ck->...c", values[..., -POINTS:], weights[3:])
    return jnp.concatenate([first, middle, last], axis=-1)


@record
class SampledSeries(Series):
    """y and its derivatives below the order, on the grid."""

    ends: Array
    levels: Array  # (max(n, 1), d, N+1)

    @property
    def anchors(self) -> Array:
        return self.ends

    def _around(self, x: Array, level: int) -> tuple[Array, Array, Array, Array, Array]:
        """The step, and for each point its cell, six values, and its own and its cell's place."""
        count = self.levels.shape[-1] - 1
        step = (self.ends[1] - self.ends[0]) / count
        position = (x - self.ends[0]) / step
        cell, first = locate(jax.lax.stop_gradient(position), count)
        values = self.levels[level][:, first[:, None] + np.arange(POINTS, dtype=np.int32)[None]]
        return step, cell, values, position - first, (cell - first).astype(position.dtype)

    def evaluate(self, x: Array, derivative: int) -> Array:
        level = min(derivative, len(self.levels) - 1)
        step, _, values, position, _ = self._around(x, level)
        beyond = derivative - level
        return jnp.sum(stencil(position, beyond)[None] * values, axis=2).T / step**beyond

    def integrate(self, x: Array) -> Array:
        step, cell, values, position, edge = self._around(x, 0)
        whole = np.diff(stencil(np.arange(POINTS, dtype=float), -1), axis=0)
        cells = in_every_cell(self.levels[0], whole)
        own = jnp.sum((stencil(position, -1) - stencil(edge, -1))[None] * values, axis=2)
        return step * ((jnp.cumsum(cells, axis=1) - cells)[:, cell] + own).T
