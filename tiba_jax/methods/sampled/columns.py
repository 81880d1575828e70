"""A forcing or a kernel on the grid, with evidence of what lies between the points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, concrete, epsilon, namespace, record, static, to_working
from ...numerics.knots import CLEARLY_FINER
from ...numerics.quadrature import strictly_inside
from ...problems.functions.tables import Table
from ...tracing.sampling import Named, sample_kernel
from .series import POINTS, differences, in_every_cell, locate, stencil

_PROBE = 0.382  # of each cell: no whole number of waves fits both it and the cell
# For a table on the grid: the difference, and its share in the mean misfit of a smooth interpolant.
_OWN_MISFIT = {"linear": (2, 1 / 12), "cubic": (4, -1 / 720)}

ON_THE_GRID = 1e-9  # of a step: a point that far off changes no digit of a sixth-order answer
_NEXT_TO_THE_START = 1e-20  # of the interval, where a formula that reads 0/0 at the start is called


@record
class Column:
    """Samples run along the first axis. A constant has only one."""

    kind: str | None = static()  # of a table whose points are the grid's
    values: Numeric  # (N+1, ...), or fewer if the last goes on
    probes: Numeric | None = None  # (N, ...): within each cell
    # Of a table that is finer than the grid: positions and widths in steps, and values.
    finer: tuple[Numeric, Numeric, Numeric] | None = None
    pointwise: Any = np.True_

    def on_grid(self, count: int) -> Array:
        """(..., N+1)."""
        values = jnp.moveaxis(self.values, 0, -1)
        rest = (*values.shape[:-1], count + 1 - values.shape[-1])
        return jnp.concatenate([values, jnp.broadcast_to(values[..., -1:], rest)], axis=-1)

    def misfit(self, count: int) -> Array:
        """(..., N): about the mean, in each cell, of the function less the grid's interpolant."""
        values = self.on_grid(count)
        spare = [(0, 0)] * (values.ndim - 1)
        if self.kind is not None:
            order, share = _OWN_MISFIT[self.kind]
            ends = (order // 2, order // 2 - 1)
            return share * jnp.pad(differences(values, order), [*spare, ends], mode="edge")
        if self.probes is None:
            return jnp.zeros_like(values[..., 1:])
        weights = stencil(np.arange(POINTS - 1) + _PROBE)
        misfit = jnp.moveaxis(self.probes, 0, -1) - in_every_cell(values, weights)
        if self.finer is None:
            return misfit
        position, widths, own = self.finer
        cell, first = locate(position, count)
        near = values[..., first[:, None] + np.arange(POINTS, dtype=np.int32)[None]]
        lead = (None,) * len(spare)
        gaps = jnp.moveaxis(own, 0, -1) - jnp.sum(stencil(position - first)[lead] * near, axis=-1)
        covered = jnp.zeros(count, widths.dtype).at[cell].add(widths)
        return (misfit * jnp.maximum(1 - covered, 0)[lead]).at[..., cell].add(gaps * widths[lead])


def _rows_on_grid(table: Table, origin: float, step: float, count: int) -> slice | None:
    """The rows of `table` that are the grid's points, as far as it goes, if it has such."""
    x = table.x
    slack = ON_THE_GRID * step + 2 * epsilon() * max(abs(origin), abs(origin + count * step))
    first = int(np.searchsorted(x, origin - slack))
    own = x[first : first + count + 1]
    meets = len(own) > 1 and np.abs(own - origin - step * np.arange(len(own))).max() <= slack
    return slice(first, first + len(own)) if meets else None


def with_probes(positions: np.ndarray) -> np.ndarray:
    """The even `positions` (..., N+1), followed by a probe in each cell."""
    return np.concatenate([positions, positions[..., :-1] + _PROBE * np.diff(positions)], axis=-1)


def sample_column(
    named: Named,
    origin: Numeric | float,
    length: Numeric | float,
    count: int,
    support: tuple[Numeric, Numeric] | None = None,
) -> Column:
    """The function at `count` steps from `origin`. Outside `support` it keeps its end values."""
    name, data = named
    if not callable(data):
        return Column(None, to_working(data)[None])
    step, known = length / count, concrete((origin, length))
    if isinstance(data, Table) and known is not None and not len(data.knots_and_jumps().jumps):
        rows = _rows_on_grid(data, float(origin), float(step), count)
        if rows is not None and data.kind != "step":
            return Column(data.kind, to_working(data.values[rows]))

    low, high = origin + _NEXT_TO_THE_START * length, origin + length
    if support is not None:
        xp = namespace(low, high, support)
        low, high = xp.maximum(low, support[0]), support[1]
        high = xp.minimum(high, xp.maximum(length, 2 * low))
    positions = with_probes(np.arange(count + 1.0))
    points = origin + step * (positions if known is not None else to_working(positions))
    values, pointwise = sample_kernel(data, name, strictly_inside(points, low, high))
    finer = None
    if isinstance(data, Table) and (
        known is None or np.diff(data.knots.x).min() < step / CLEARLY_FINER
    ):
        xp = namespace(origin, step)
        x = data.x if known is not None else to_working(data.x)
        position = (x - origin) / step
        widths = xp.minimum(xp.gradient(position), 1) * ((position > 0) & (position < count))
        finer = tuple(map(to_working, (xp.clip(position, 0, count), widths, data.values)))
    return Column(None, values[: count + 1], values[count + 1 :], finer, pointwise)
