"""Evaluating values on an even grid, by the polynomial through the six nearest."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, einsum, epsilon, namespace, record, take, to_working
from ..base import Series

POINTS = 6
# A finer grid has this many steps for one, and serves up to that step of the grid above. There the
# stiff rule's own modes have fallen to 1e-7.
RATIO, HANDOVER = 8, 64
KEPT = slice(HANDOVER - POINTS, RATIO * HANDOVER + POINTS)  # of a finer grid
_DEEPEST_FOR_SLOPES = 0.25  # a power of eps: on finer grids, differences of y are rounding
_BETWEEN = 0.024  # the largest error of interpolation, over the sixth difference
_MIDDLE = (POINTS - 1) / 2
# From six values to the coefficients of powers of the distance from their middle.
_TO_POWERS = np.linalg.inv(np.vander(np.arange(POINTS) - _MIDDLE, increasing=True))


def stencil(position: Numeric, derivative: int = 0) -> Numeric:
    """Weights (m, 6) at `position` (m,) from the first of six points. Derivative −1 integrates."""
    series = np.polynomial.polynomial
    table = series.polyint(_TO_POWERS) if derivative < 0 else series.polyder(_TO_POWERS, derivative)
    distance = to_working(position[:, None] - _MIDDLE)
    total = 0 * to_working(table[:1])
    for row in to_working(table[::-1, None]):
        total = row + distance * total
    return total


def locate(position: Numeric, count: Numeric | float) -> tuple[Numeric, Numeric]:
    """The cell of each `position`, in steps, and the first of the six points around it."""
    xp = namespace(position)
    cell = xp.clip(xp.floor(position).astype(np.int32), 0, count - 1)
    return cell, xp.clip(cell - 2, 0, count + 1 - POINTS)


def differences(values: Array, order: int) -> Array:
    """Along the last axis, in one pass."""
    count = values.shape[-1] - order
    weights = ((-1) ** (order - k) * math.comb(order, k) for k in range(order + 1))
    return jnp.asarray(sum(w * values[..., k : k + count] for k, w in enumerate(weights)))


def between_samples(values: Array) -> Array:
    """The largest error of interpolating `values` along their last axis."""
    return _BETWEEN * jnp.max(jnp.abs(differences(values, POINTS)))


def in_every_cell(values: Array, weights: Numeric) -> Array:
    """(..., N) from `values` (..., N+1) and `weights` (5, 6), for each cell among six points."""
    count = values.shape[-1] - POINTS + 1
    middle = sum(weight * values[..., k : k + count] for k, weight in enumerate(weights[2]))
    first = einsum("...k,ck->...c", values[..., :POINTS], weights[:2])
    last = einsum("...k,ck->...c", values[..., -POINTS:], weights[3:])
    return jnp.concatenate([first, middle, last], axis=-1)


@record
class SampledSeries(Series):
    """y and its derivatives on the grid, and perhaps on `finer` ones toward the start."""

    ends: Numeric
    levels: Array  # (k, d, N+1)
    finer: Array | None = None  # (k, d, grids, the `KEPT` points)

    @property
    def anchors(self) -> Numeric:
        return self.ends

    def _samples(self, level: int) -> Array:
        """(d, all): those of the main grid, and then of each finer one."""
        if self.finer is None:
            return self.levels[level]
        return jnp.hstack([self.levels[level], self.finer[level].reshape(self.finer.shape[1], -1)])

    def _around(self, x: Array, level: int, deepest: int) -> tuple:
        """For each point its step, its cell among all, six values, its place and its cell's."""
        count = self.levels.shape[-1] - 1
        step = (self.ends[1] - self.ends[0]) / count + 0 * x
        position = (x - self.ends[0]) / step
        offset: Numeric | float = 0
        last: Numeric | int = count
        if self.finer is not None:
            scales = to_working(float(RATIO) ** np.arange(deepest + 1))
            grid = jnp.sum(
                position[:, None] * scales[None, :-1] < HANDOVER, axis=1, dtype=jnp.int32
            )
            step = step / take(scales, grid)
            position = position * take(scales, grid)
            position += jax.lax.stop_gradient(jnp.maximum(position, HANDOVER) - position)
            offset = jnp.where(
                grid > 0, count + 1 + (grid - 1) * self.finer.shape[3] - KEPT.start, 0
            )
            last = jnp.where(grid > 0, KEPT.stop, count)
        cell, first = locate(jax.lax.stop_gradient(position), last)
        index = (offset + first)[:, None] + np.arange(POINTS, dtype=np.int32)[None]
        edge = (cell - first).astype(position.dtype)
        return step, offset + cell, self._samples(level)[:, index], position - first, edge

    def evaluate(self, x: Array, derivative: int) -> Array:
        level = min(derivative, len(self.levels) - 1)
        beyond = derivative - level
        deepest = 0 if self.finer is None else self.finer.shape[2]
        if beyond:
            deepest = min(deepest, round(-_DEEPEST_FOR_SLOPES * math.log(epsilon(), RATIO)))
        step, _, values, position, _ = self._around(x, level, deepest)
        return jnp.sum(stencil(position, beyond)[None] * values, axis=2).T / step[:, None] ** beyond

    def _before_each_cell(self) -> Array:
        """(d, all): the integral of y from the start, in steps of the main grid."""
        whole = np.diff(stencil(np.arange(POINTS, dtype=float), -1), axis=0)
        cells = jnp.pad(in_every_cell(self.levels[0], whole), ((0, 0), (0, 1)))
        if self.finer is None:
            return jnp.cumsum(cells, axis=1) - cells
        cells = cells.at[:, :HANDOVER].set(0)
        index = np.arange(KEPT.start, KEPT.stop)
        grids = np.arange(1, self.finer.shape[2] + 1)
        widths = np.outer(float(RATIO) ** -grids, (index >= HANDOVER) & (index < RATIO * HANDOVER))
        finer = jnp.pad(in_every_cell(self.finer[0], whole), ((0, 0), (0, 0), (0, 1)))
        in_order = (finer * to_working(widths)[None])[:, ::-1].reshape(len(cells), -1)
        before = jnp.cumsum(in_order, axis=1) - in_order
        main = before[:, -1:] + jnp.cumsum(cells, axis=1) - cells
        return jnp.hstack([main, before.reshape(finer.shape)[:, ::-1].reshape(before.shape)])

    def integrate(self, x: Array) -> Array:
        deepest = 0 if self.finer is None else self.finer.shape[2]
        step, cell, values, position, edge = self._around(x, 0, deepest)
        own = jnp.sum((stencil(position, -1) - stencil(edge, -1))[None] * values, axis=2)
        main_step = (self.ends[1] - self.ends[0]) / (self.levels.shape[-1] - 1)
        return (main_step * self._before_each_cell()[:, cell] + step[None] * own).T


@record
class EitherSeries(Series):
    """One of two, by a choice that is traced."""

    takes_first: Array
    first: Series
    second: Series

    @property
    def anchors(self) -> Numeric:
        return self.second.anchors

    def evaluate(self, x: Array, derivative: int) -> Array:
        both = (series.evaluate(x, derivative) for series in (self.first, self.second))
        return jnp.where(self.takes_first, *both)

    def integrate(self, x: Array) -> Array:
        return jnp.where(self.takes_first, self.first.integrate(x), self.second.integrate(x))
