"""Functions that are given by samples."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..numerics.arrays import AnyArray, concrete, is_traced, real_dtype, to_working
from ..numerics.conversion import as_column, as_count, as_flat_column, as_points
from ..numerics.knots import Knots
from ..numerics.splines import at_concrete_points, at_traced_points, spline_slopes
from ..tracing.calls import note_table
from ..tracing.sampling import ArrayFunction
from .pytrees import Part


class Table(Part, ArrayFunction):
    """The function through `values` at the points `x`: a cubic spline, or with `kind="linear"`.

    `x` has shape (n,), and `values` (n,), (n, d) or (n, d, d). Each is a list, an array or a
    pandas object. The points may be uneven and in any order. Rows that hold NaN are dropped.
    `values` may be complex, and traced; it is the pytree's one leaf. The spline is not-a-knot.
    A table goes wherever a function of x does, and in a `Convolution`. It cannot be changed: for
    other values, make another, as in Table(table.x, 2 * table.values).
    """

    _fields = ("values",)
    _static = ("knots", "kind")
    values: AnyArray
    knots: Knots
    kind: str

    def __init__(self, x: Any, values: Any, *, kind: str = "cubic") -> None:
        if kind not in ("cubic", "linear"):
            raise ValueError(f'`kind` must be "cubic" or "linear", not {kind!r}.')
        points, values = _tidied(_as_points(x), as_column(values, "values"))
        self._fill(to_working(values) if is_traced(values) else values, Knots(points), kind)

    def _fill(self, values: Any, knots: Knots, kind: str) -> None:
        if isinstance(values, np.ndarray) and values.flags.writeable:
            values = values.copy()
            values.flags.writeable = False  # or the slopes that are kept could go stale
        vars(self).update(values=values, knots=knots, kind=kind, _slopes=None)
        is_tracer = isinstance(values, jax.core.Tracer) and values.shape[:1] == knots.x.shape
        if is_tracer and jnp.issubdtype(values.dtype, jnp.inexact):
            vars(self)["_slopes"] = self.slopes()  # now, so that no loop that calls it repeats it

    @classmethod
    def _unflatten(cls, structure: tuple[Any, ...], children: Any) -> Self:
        table, (values,), (knots, kind) = object.__new__(cls), children, structure
        table._fill(values, knots, kind)
        return table

    def __reduce__(self) -> tuple:
        return self._unflatten, ((self.knots, self.kind), (self.values,))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"The `{name}` of a Table cannot be changed. Make another: Table(table.x, values)."
        )

    @property
    def x(self) -> np.ndarray:
        """The points, increasing, with shape (n,)."""
        return self.knots.x

    def slopes(self) -> AnyArray:
        """The spline's derivative at the points, shaped like `values`. None if it is linear."""
        kept = vars(self)["_slopes"]
        if self.kind == "linear" or kept is not None:
            return kept
        if is_traced(self.values):
            return spline_slopes(self.x, self.values)
        vars(self)["_slopes"] = slopes = spline_slopes(self.x, np.asarray(self.values))
        return slopes

    def on_array(self, points: AnyArray) -> AnyArray:
        """table(points), as a NumPy array if nothing is traced."""
        return sample_table(self, points)

    def __call__(self, x: ArrayLike, *, derivative: int = 0) -> Array:
        """The function or a derivative, with shape x.shape + values.shape[1:].

        A point outside the table raises ValueError, or gives NaN where it is traced.
        """
        points = as_points(x, "x")
        return jnp.asarray(sample_table(self, points, as_count(derivative, "derivative")))


def sample_table(table: Table, points: AnyArray, derivative: int = 0) -> AnyArray:
    """table(points), as a NumPy array if nothing is traced."""
    knots, known = table.knots, concrete(points)
    note_table(knots, known is None)
    values = table.values if is_traced(table.values) else np.asarray(table.values)
    if known is None:
        arrays = (knots.x, values, table.slopes(), np.array(knots.reach), points.reshape(-1))
        if real_dtype() == np.float32 and not np.all(np.diff(to_working(knots.x)) > 0):
            raise ValueError(
                f"The points of a Table, {knots}, cannot be told apart in float32. Shift them to "
                "start at zero, or enable x64."
            )
        working = (array if array is None else to_working(array) for array in arrays)
        found = at_traced_points(*working, is_even=knots.is_even, derivative=derivative)
    else:
        known, (low, high) = known.astype(float, copy=False).reshape(-1), knots.reach
        if (outside := known[(known < low) | (known > high)]).size:
            raise ValueError(
                f"A Table that runs from {knots.start:.8g} to {knots.end:.8g} is called at "
                f"{outside[0]:.8g}. Extend it, or for a kernel write Convolution(table), which is "
                "zero past its end."
            )
        found = at_concrete_points(knots.x, values, table.slopes(), known, derivative)
    return to_working(found).reshape(np.shape(points) + values.shape[1:])


def check_covers(data: Any, name: str, start: AnyArray, end: AnyArray, remedy: str) -> None:
    """Raise ValueError if `data` is a table that is known to fall short of `start` or `end`."""
    if not isinstance(data, Table):
        return
    knots, (first, last) = data.knots, map(concrete, (start, end))
    late = first is not None and first < knots.reach[0]
    if late or (last is not None and last > knots.reach[1]):
        raise ValueError(
            f"`{name}` is a Table from {knots.start:.8g} to {knots.end:.8g}, which does not cover "
            f"{float(start if late else end):.8g}. {remedy}"
        )


def _as_points(x: Any) -> np.ndarray:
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
    return points


def _tidied(x: np.ndarray, values: AnyArray) -> tuple[np.ndarray, AnyArray]:
    """The rows that are not empty, in order and each once."""
    shape = values.shape
    if not 1 <= len(shape) <= 3 or shape[0] != len(x) or len(set(shape[1:])) > 1:
        raise ValueError(
            f"The `values` of a Table have shape {shape}, but `x` has length {len(x)}. They need "
            f"a row for each point: shape ({len(x)},), ({len(x)}, d) or ({len(x)}, d, d)."
        )
    known, empty = concrete(values), np.isnan(x)
    if known is not None:
        empty |= np.isnan(known).any(axis=tuple(range(1, len(shape))))
    if empty.any() or not np.all(x[1:] > x[:-1]):
        rows = np.flatnonzero(~empty)
        rows = rows[np.argsort(x[rows], kind="stable")]
        repeats = np.flatnonzero(np.diff(x[rows]) == 0)
        for first, second in zip(rows[repeats], rows[repeats + 1]):
            if known is None or not np.array_equal(known[first], known[second]):
                raise ValueError(
                    f"The `x` of a Table repeats {x[first]:.10g}, in rows {first} and {second}, "
                    f"with {'traced' if known is None else 'different'} `values`. Keep one of "
                    "them, or their mean."
                )
        rows = np.delete(rows, repeats + 1)
        x, values = x[rows], values[rows]
    if len(x) < 2:
        raise ValueError(f"A Table needs at least two rows that are not empty. It has {len(x)}.")
    return x, values
