"""The one way in for arrays, as people hold them: lists, masked arrays and pandas objects."""

import datetime
import itertools
import numbers
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .arrays import Numeric, concrete, is_traced
from .sparse import is_foreign_sparse
from .transforms.meshes import as_one_array

_PLAIN_TYPES = frozenset({bool, int, float, complex, np.float64})
_TIME_TYPES = (np.datetime64, np.timedelta64, datetime.date, datetime.timedelta, datetime.time)
_TIME_REMEDY = "Convert dates and durations to numbers, such as seconds from the start."
_TEXT_REMEDY = (
    'If a file has decimal commas, read it with decimal=",". Give any other such cell a number, '
    "or NaN for a gap."
)
_OTHER_REMEDY = (
    "For several functions, write one function that returns an array. For samples, write "
    "Table(x, values)."
)
_REAL_TEXT = r"(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|nan|inf)"
# As Python and NumPy write them. "4.16J" is a laboratory's flag, and "(0.5)" an accountant's −0.5.
_COMPLEX_TEXT = re.compile(rf"\s*\(?[+-]?{_REAL_TEXT}[+-]{_REAL_TEXT}j\)?\s*")
_IMAGINARY_TEXT = re.compile(rf"\s*[+-]?{_REAL_TEXT}j\s*")


def _unmasked(value: object) -> object:
    """`value` with NaN under its masks, which NumPy would drop, also inside lists."""
    if np.ma.isMaskedArray(value):
        has_gaps = value.dtype.kind in "biufcOSU" and np.ma.is_masked(value)
        cells = value.data.astype(object) if value.dtype.kind in "SU" else value.data
        return np.where(value.mask, np.nan, cells) if has_gaps else value.data
    if isinstance(value, list | tuple) and not _PLAIN_TYPES.issuperset(map(type, value)):
        return [_unmasked(entry) for entry in value]
    return value


def _refusal(name: str, cell: object, place: tuple[int, ...]) -> TypeError:
    cell, remedy = str(cell) if isinstance(cell, str) else cell, _OTHER_REMEDY
    if isinstance(cell, _TIME_TYPES):
        remedy = _TIME_REMEDY
    elif isinstance(cell, str) and place:
        remedy = _TEXT_REMEDY
    where = f"row {place[0]} holds" if place else "it is"
    return TypeError(
        f"`{name}` must be a number or an array of numbers, but {where} {cell!r:.60}. {remedy}"
    )


def _from_text(text: str, is_among_complex: bool) -> complex:
    """The number that `text` spells beyond doubt, or else ValueError."""
    if _COMPLEX_TEXT.fullmatch(text) or (is_among_complex and _IMAGINARY_TEXT.fullmatch(text)):
        return complex(text)
    if "_" in text:  # which Python would skip
        raise ValueError(text)
    return float(text)


def _from_cells(cells: np.ndarray, name: str, is_column: bool) -> np.ndarray:
    """Numbers from an array of times or objects. A column may spell them, and have gaps."""
    if cells.dtype == object and all(type(cell) is int for cell in cells.flat):
        return cells
    values = np.empty(cells.shape, complex)
    has_complex = any(isinstance(c, str) and _COMPLEX_TEXT.fullmatch(c) for c in cells.flat)
    for place, cell in np.ndenumerate(cells):
        is_gap = type(cell).__name__ == "NAType" or (is_column and cell is None)
        is_number = isinstance(cell, numbers.Number) and not isinstance(cell, _TIME_TYPES)
        if not (is_gap or is_number or (isinstance(cell, str) and place)):
            raise _refusal(name, cell, place)
        try:
            number = _from_text(cell, has_complex) if isinstance(cell, str) else cell
            values[place] = np.nan if is_gap else complex(number)
        except ValueError:
            raise _refusal(name, cell, place) from None
    return values if values.imag.any() else values.real


def as_array(value: object, name: str, is_column: bool = False) -> Any:
    """`value` as an array of its own type, with NaN for what is masked or missing.

    Integers past 64 bits stay objects. Dates and durations are refused: their ticks have no unit.
    """
    if is_foreign_sparse(value):
        raise TypeError(
            f"`{name}` cannot be a sparse matrix. Only a constant coefficient, kernel or `factor` "
            "can: write what varies as a scalar beside it."
        )
    try:
        value = _unmasked(value)
        if is_traced(value):
            return as_one_array(value)
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a number or a regular array of numbers.") from error
    if array.dtype.kind in "SU":  # where NumPy has made text of the numbers beside it too
        return _from_cells(np.asarray(value, object), name, is_column)
    return _from_cells(array, name, is_column) if array.dtype.kind in "OMm" else array


def as_numbers(value: object, name: str) -> Any:
    """`value` as a floating-point scalar or array."""
    array = as_array(value, name)
    if array.dtype == object or not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(float)
    return array.item() if isinstance(array, np.ndarray) and array.ndim == 0 else array


def as_column(values: object, name: str, may_be_infinite: bool = False) -> Any:
    """Measured `values` as a new array in double precision, with NaN for whatever marks a gap."""
    array = as_array(values, name, is_column=True)
    if is_traced(array):
        return array
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if not may_be_infinite and np.isinf(array).any():
        row = np.argwhere(np.isinf(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"`{name}` holds an infinite value, in row {row}. Mark a gap with NaN.")
    return array


class Labels(NamedTuple):
    """Those along each axis of a pandas object. Anything else has no axes here."""

    axes: tuple = ()

    @classmethod
    def of(cls, value: object) -> "Labels":
        """Those of `value`, which may be `Labels` already."""
        has_axes = isinstance(value, Labels) or hasattr(value, "iloc")
        return cls(tuple(getattr(value, "axes", ()))) if has_axes else cls()

    def is_reordered_in(self, other: "Labels") -> bool:
        """Whether an axis has the same labels in another order. A Series may lie along either."""
        if len(self.axes) == len(other.axes):
            pairs = list(zip(self.axes, other.axes))
        else:
            pairs = list(itertools.product(self.axes, other.axes))
        return any(len(a) == len(b) and not a.equals(b) and set(a) == set(b) for a, b in pairs)


def warn_of_reordered_labels(columns: Mapping[str, object]) -> None:
    """Warn if two pandas objects among the named `columns` order the same labels differently."""
    found = {name: Labels.of(value) for name, value in columns.items()}
    labelled = [name for name, labels in found.items() if labels.axes]
    for name, other in itertools.combinations(labelled, 2):
        if found[name].is_reordered_in(found[other]):
            warnings.warn(
                f"`{name}` and `{other}` have the same labels in different orders, and are paired "
                "by position. To pair them by label, use `.reindex`. If position is right, pass "
                "`.to_numpy()`.",
                stacklevel=3,
            )
            return


def as_flat_column(values: Numeric) -> Numeric:
    """(n,) from the (n, 1) of a DataFrame with one column. Other shapes stay."""
    return values[:, 0] if values.shape[1:] == (1,) else values


def as_points(x: object, name: str) -> Any:
    """Real points of any shape."""
    points = as_numbers(x, name)
    if np.iscomplexobj(points):
        raise TypeError(f"`{name}` must be real.")
    return points


def as_real(value: object, name: str) -> Any:
    """`value` as one real number."""
    number = as_numbers(value, name)
    if np.ndim(number) != 0:
        raise ValueError(
            f"`{name}` must be one number, but has shape {np.shape(number)}. "
            "To solve for many values, use `sweep` or `jax.vmap`."
        )
    if np.iscomplexobj(number):
        raise TypeError(f"`{name}` must be real, not complex.")
    return number


def as_reals(value: object, name: str) -> Any:
    """`value` as one real number, or one for each component."""
    numbers = as_numbers(value, name)
    if np.ndim(numbers) > 1 or not np.size(numbers):
        raise ValueError(
            f"`{name}` must be one number, or one for each component, but has shape "
            f"{np.shape(numbers)}. To solve for many values, use `sweep` or `jax.vmap`."
        )
    if np.iscomplexobj(numbers):
        raise TypeError(f"`{name}` must be real, not complex.")
    return numbers


def as_count(value: object, name: str, least: int = 0) -> int:
    """`value` as a Python integer of at least `least`."""
    known = concrete(value)
    if known is None:
        raise TypeError(f"`{name}` sets array shapes, so it cannot be traced. Pass a Python int.")
    if known.ndim != 0 or known.dtype.kind not in "iu":
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if known < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(known)
