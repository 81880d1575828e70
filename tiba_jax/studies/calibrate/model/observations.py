"""The measurements of one data set, as the search sees them.

In a joint fit every array has the sets on its first axis, or leaves it out if they share it.
"""

import math

import jax
import numpy as np

from ....numerics.arrays import Numeric, is_traced, namespace, record
from ..descent.noise import Rows


def as_columns(values: Numeric, axes: int = 1) -> Numeric:
    """`values` as real columns after so many `axes`: one for each component and complex part."""
    columns = values.reshape(*values.shape[:axes], math.prod(values.shape[axes:]))
    if not np.iscomplexobj(columns):
        return columns
    return namespace(values).concatenate([columns.real, columns.imag], axis=-1)


@record
class Places:
    """The n points of an experiment."""

    x: Numeric  # with each NaN replaced by the point before it
    placed: Numeric  # which of them were given
    order: Numeric  # the rows by x
    rank: Numeric  # the place of each row in that order


def places_of(x: Numeric) -> Places:
    """From points (..., n), with NaN for those that are missing."""
    xp = namespace(x)
    placed = ~xp.isnan(x)
    rows = xp.broadcast_to(np.arange(x.shape[-1], dtype=np.int32), x.shape)
    if x.size:
        latest = xp.where(placed, rows, placed.argmax(axis=-1, keepdims=True))
        x = xp.take_along_axis(x, _running_maximum(latest, x.ndim - 1), axis=-1)
    order = xp.argsort(x, axis=-1, stable=True).astype(np.int32)
    return Places(x, placed, order, xp.argsort(order, axis=-1).astype(np.int32))


def _running_maximum(values: Numeric, axis: int) -> Numeric:
    if is_traced(values):
        return jax.lax.associative_scan(jax.lax.max, values, axis=axis)
    return np.maximum.accumulate(values, axis=axis)


@record
class Experiment:
    """The n measurements of one problem, in k real columns."""

    places: Places
    y: Numeric  # (n, k), with 0 in the gaps
    weight: Numeric  # 1/sigma like `y`, with 0 in the gaps

    def _taken(self, columns: Numeric, rows: Numeric) -> Numeric:
        """The entries of `columns` in those `rows` (n, k or 1), either of which sets may share."""
        xp = namespace(columns, rows)
        columns, rows = (part[(None,) * (self.y.ndim - part.ndim)] for part in (columns, rows))
        return xp.take_along_axis(columns, rows, axis=-2)

    def neighbours(self) -> tuple[Numeric, Numeric]:
        """Like `y`: the row that was measured last before each, and the gap in x, or infinity."""
        xp, places = namespace(self.places, self.weight), self.places
        x, order, rank = places.x[..., None], places.order[..., None], places.rank[..., None]
        measured = self.weight != 0
        ranks = xp.broadcast_to(np.arange(x.shape[-2], dtype=np.int32)[:, None], measured.shape)
        ranks = xp.where(self._taken(measured, order), ranks, -1)
        latest = _running_maximum(ranks, ranks.ndim - 2)
        before = self._taken(latest, xp.maximum(rank - 1, 0))
        previous = self._taken(order, xp.maximum(before, 0))
        follows = measured & (before >= 0) & xp.broadcast_to(rank > 0, measured.shape)
        gap = xp.broadcast_to(x, measured.shape) - self._taken(x, previous)
        return previous, xp.where(follows, gap, np.inf)


def weighted_mean(columns: Numeric, weight: Numeric) -> Numeric:
    """(1, k): the constant that best fits each of the `columns` (n, k), or 0 for an empty one."""
    xp = namespace(columns, weight)
    largest = xp.max(weight, axis=-2, keepdims=True, initial=0)
    shares = (weight / xp.where(largest > 0, largest, 1)) ** 2
    total = xp.maximum(xp.sum(shares, axis=-2, keepdims=True), 1)
    return xp.sum(shares * columns, axis=-2, keepdims=True) / total


def in_rows(columns: list[Numeric]) -> Numeric:
    """(R,) from the columns (n, k) of each experiment. The rows of a set stay together."""
    flat = [part.reshape(*part.shape[:-2], -1) for part in columns]
    return namespace(flat).concatenate(flat, axis=-1).reshape(-1)


def by_experiment(experiments: list[Experiment], rows: Numeric) -> list[Numeric]:
    """The inverse of `in_rows`."""
    ends = np.cumsum([0, *(math.prod(one.y.shape[-2:]) for one in experiments)])
    table = rows.reshape(-1, ends[-1])
    parts = (table[:, start:stop] for start, stop in zip(ends, ends[1:]))
    return [part.reshape(one.y.shape) for part, one in zip(parts, experiments)]


def as_rows_of_data(experiments: list[Experiment]) -> Rows:
    """Those of one data set."""
    numbers = np.arange(sum(one.y.size for one in experiments), dtype=np.int32)
    parts = []
    for one, own in zip(experiments, by_experiment(experiments, numbers)):
        previous, gap = one.neighbours()
        previous = own[..., :1, :] + previous * own.shape[-1]
        datum = namespace(one).broadcast_to(weighted_mean(one.y, one.weight), one.y.shape)
        parts.append((one.y, one.weight, previous, gap, datum))
    return Rows(*(in_rows(list(columns)) for columns in zip(*parts)))
