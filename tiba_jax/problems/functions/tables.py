"""Functions that are given by samples."""

import warnings
from collections.abc import Iterable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...numerics.arrays import NumbersLike, Numeric, concrete, is_traced, real_dtype, to_working
from ...numerics.conversion import (
    as_column,
    as_count,
    as_flat_column,
    as_points,
    warn_of_reordered_labels,
)
from ...numerics.knots import Knots
from ...numerics.splines import (
    at_concrete_points,
    at_traced_points,
    continuous_lookup,
    spline_slopes,
)
from ...tracing.calls import note_table
from ...tracing.sampling import ArrayFunction
from ..pytrees import Part

_KINDS = {"step": 0, "linear": 1, "cubic": 3}  # with the degree of their pieces


class Limited(Part):
    """A function that exists only from the first of its `knots` to the last."""

    knots: Knots


class Table(Limited, ArrayFunction):
    """The function through `values` at the points `x`.

    `x` has shape (n,), and `values` (n,), (n, d) or (n, d, d). Each is a list, an array or a
    pandas object. The points may be uneven and in any order. Rows that hold NaN are dropped,
    with a warning where a step would then hold through them; traced `values` must hold none.
    `values` may be complex, and traced; it is the pytree's one leaf.

    `kind` is "cubic" for a not-a-knot spline, "linear", or "step", where each value holds until the
    next point. In the last two, a pair of rows at one x is a jump, and the later value holds there.

    A table goes wherever a function of x does, and in a `Convolution`. It cannot be changed: for
    other values, make another, as in Table(table.x, 2 * table.values).
    """

    _fields = ("values",)
    _static = ("knots", "kind")
    values: Numeric
    kind: str

    def __init__(self, x: NumbersLike, values: NumbersLike, *, kind: str = "cubic") -> None:
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ValueError(f'`kind` must be "cubic", "linear" or "step", not {kind!r}.')
        warn_of_reordered_labels({"x": x, "values": values})
        points, values = _tidied(_as_points(x), as_column(values, "values"), kind)
        self._fill(to_working(values) if is_traced(values) else values, Knots(points), kind)

    def _fill(self, values: Numeric, knots: Knots, kind: str) -> None:
        if isinstance(values, np.ndarray) and values.flags.writeable:
            values = values.copy()
            values.flags.writeable = False  # or the slopes that are kept could go stale
        vars(self).update(values=values, knots=knots, kind=kind, _slopes=None)
        is_tracer = isinstance(values, jax.core.Tracer) and values.shape[:1] == knots.rows.shape
        if is_tracer and jnp.issubdtype(values.dtype, jnp.inexact):
            vars(self)["_slopes"] = self.slopes()  # now, so that no loop that calls it repeats it

    @classmethod
    def _unflatten(cls, structure: tuple, children: Iterable) -> Self:
        table = object.__new__(cls)
        (values,) = children
        knots, kind = structure
        table._fill(values, knots, kind)
        return table

    def __reduce__(self) -> tuple:
        return self._unflatten, ((self.knots, self.kind), (self.values,))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"The `{name}` of a Table cannot be changed. Make another: Table(table.x, values)."
        )

    @property
    def x(self) -> np.ndarray:
        """The points in order, with shape (n,)."""
        return self.knots.rows

    @property
    def degree(self) -> int:
        """Of the polynomial between two points."""
        return _KINDS[self.kind]

    def knots_and_jumps(self, derivative: int = 0) -> Knots:
        """Its knots, with those inside at which that derivative jumps, or if it is traced may."""
        knots, known = self.knots, concrete(self.values)
        if derivative != self.degree:
            twice = knots.rows[1:][np.diff(knots.rows) == 0] if len(self.x) > len(knots) else ()
            return Knots(knots.rows, np.asarray(twice)) if len(twice) else knots
        jumps = knots.x[1:-1]
        if known is not None:
            middles = (knots.x[1:] + knots.x[:-1]) / 2
            levels = at_concrete_points(
                self.x, known, self.slopes(), middles, self.kind, derivative
            )
            jumps = jumps[np.diff(levels.reshape(len(levels), -1), axis=0).any(axis=1)]
        return Knots(knots.rows, jumps)

    def slopes(self) -> Numeric:
        """The spline's derivative at the points, shaped like `values`. None unless it is cubic."""
        kept = vars(self)["_slopes"]
        if self.kind != "cubic" or kept is not None:
            return kept
        if is_traced(self.values):
            return spline_slopes(self.x, self.values)
        vars(self)["_slopes"] = slopes = spline_slopes(self.x, np.asarray(self.values))
        return slopes

    def on_array(self, points: Numeric) -> Numeric:
        """table(points), as a NumPy array if nothing is traced."""
        return sample_table(self, points)

    def __call__(self, x: ArrayLike, *, derivative: int = 0) -> Array:
        """The function or a derivative, with shape x.shape + values.shape[1:].

        A point outside the table raises ValueError, or gives NaN where it is traced.
        """
        points = as_points(x, "x")
        return jnp.asarray(sample_table(self, points, as_count(derivative, "derivative")))


def sample_table(table: Table, points: Numeric, derivative: int = 0) -> Numeric:
    """table(points), as a NumPy array if nothing is traced."""
    knots, known = table.knots_and_jumps(derivative), concrete(points)
    note_table(knots, known is None)
    values = table.values if is_traced(table.values) else np.asarray(table.values)
    if known is None:
        arrays = (
            knots.rows,
            values,
            table.slopes(),
            np.array(table.knots.reach),
            points.reshape(-1),
        )
        if real_dtype() == np.float32 and not np.all(np.diff(to_working(knots.x)) > 0):
            raise ValueError(
                f"The points of a Table, {knots}, cannot be told apart in float32. Shift them to "
                "start at zero, or enable x64."
            )
        working = (array if array is None else to_working(array) for array in arrays)
        is_even = table.knots.is_even and len(knots) == len(knots.rows)
        with jax.disable_jit(False):  # or a search for tables would have this one unrolled
            if len(knots.jumps):
                found = at_traced_points(*working, is_even, table.kind, derivative)
            else:
                found = continuous_lookup(is_even, table.kind, derivative)(*working)
    else:
        known, (low, high) = known.astype(float, copy=False).reshape(-1), table.knots.reach
        if (outside := known[(known < low) | (known > high)]).size:
            raise ValueError(
                f"A Table that runs from {knots.start:.8g} to {knots.end:.8g} is called at "
                f"{outside[0]:.8g}. Extend it, or for a kernel write Convolution(table), which is "
                "zero past its end."
            )
        found = at_concrete_points(table.x, values, table.slopes(), known, table.kind, derivative)
    return to_working(found).reshape(np.shape(points) + values.shape[1:])


def check_covers(
    data: object, name: str, start: Numeric | float, end: Numeric | float, remedy: str
) -> None:
    """Raise ValueError if `data` is known to fall short of `start` or `end`."""
    if not isinstance(data, Limited):
        return
    knots, (first, last) = data.knots, map(concrete, (start, end))
    late = first is not None and first < knots.reach[0]
    if late or (last is not None and last > knots.reach[1]):
        kind = "a Table" if isinstance(data, Table) else "an Unknown"
        raise ValueError(
            f"`{name}` is {kind} from {knots.start:.8g} to {knots.end:.8g}, which does not cover "
            f"{float(start if late else end):.8g}. {remedy}"
        )


def _as_points(x: NumbersLike) -> np.ndarray:
    if is_traced(x):
        raise TypeError(
            "The `x` of a Table sets array shapes, so it cannot be traced. To shift or stretch a "
            "table, call it in a function: lambda x: table(x - shift)."
        )
    points = as_flat_column(as_column(x, "x"))
    if points.ndim != 1 or np.iscomplexobj(points):
        raise ValueError(
            f"The `x` of a Table must be one column of real numbers, not {points.dtype} of shape "
            f"{points.shape}."
        )
    return cast(np.ndarray, points)


def _tidied(x: np.ndarray, values: Numeric, kind: str) -> tuple[np.ndarray, Numeric]:
    """The rows that are not empty, in order, and each point once or at a jump twice."""
    shape = values.shape
    if not 1 <= len(shape) <= 3 or shape[0] != len(x) or len(set(shape[1:])) > 1:
        raise ValueError(
            f"The `values` of a Table have shape {shape}, but `x` has length {len(x)}. They need "
            f"a row for each point: shape ({len(x)},), ({len(x)}, d) or ({len(x)}, d, d)."
        )
    known, empty = concrete(values), np.isnan(x)
    if known is not None:
        empty |= np.isnan(known).any(axis=tuple(range(1, len(shape))))
    blanks = x[empty]
    if empty.any() or not np.all(x[1:] > x[:-1]):
        rows = np.flatnonzero(~empty)
        if np.all(np.diff(x[rows]) <= 0):  # in a file that runs backward, so does each jump
            rows = rows[::-1]
        rows = _without_repeats(x, known, rows[np.argsort(x[rows], kind="stable")], kind)
        x, values = x[rows], values[rows]
    if len(x) < 2:
        raise ValueError(f"A Table needs at least two rows that are not empty. It has {len(x)}.")
    if kind == "step":
        _warn_of_held_steps(x, blanks)
    return x, values


def _warn_of_held_steps(x: np.ndarray, blanks: np.ndarray) -> None:
    """A blank in a record of rain or doses more often means 0 than "as before"."""
    held = blanks[(blanks > x[0]) & (blanks < x[-1]) & ~np.isin(blanks, x)]
    if held.size:
        warnings.warn(
            f"A step Table has {held.size} blank `values`, the first at x = {held.min():.10g}, and "
            "the value before each holds through it. If a blank means zero, fill it in, as with "
            "np.nan_to_num(values). If that value does hold, drop those rows.",
            stacklevel=4,
        )


def _without_repeats(
    x: np.ndarray, known: np.ndarray | None, rows: np.ndarray, kind: str
) -> np.ndarray:
    """`rows`, less those that say nothing new. The values are `known` unless they are traced."""
    repeats = np.flatnonzero(np.diff(x[rows]) == 0)
    if known is not None:
        same = [k for k in repeats if np.array_equal(known[rows[k]], known[rows[k + 1]])]
        rows = np.delete(rows, same)
        repeats = np.flatnonzero(np.diff(x[rows]) == 0)
    faults = repeats if kind == "cubic" else repeats[:-1][np.diff(repeats) == 1]
    if len(faults):
        first, second = np.sort(rows[faults[0] :][:2])
        other = "traced" if known is None else "different"
        remedy = 'For a jump, use kind="linear" or kind="step", with two rows at that x.'
        raise ValueError(
            f"The `x` of a Table repeats {x[first]:.10g}, in rows {first} and {second}"
            f"{'' if kind == 'cubic' else ' and another'}, with {other} `values`. Keep one of "
            f"them, or their mean. {remedy}"
        )
    # At an end, only the side that faces the other points has a piece.
    outer = [0] * (0 in repeats) + [len(rows) - 1] * (len(rows) - 2 in repeats and kind == "linear")
    return np.delete(rows, outer)
