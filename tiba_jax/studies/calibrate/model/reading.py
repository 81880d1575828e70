"""Points and values as people hold them, checked and made into `Measurements`."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ....numerics.arrays import (
    NumbersLike,
    Numeric,
    PyTree,
    is_traced,
    namespace,
    to_working,
)
from ....numerics.conversion import (
    Labels,
    as_array,
    as_column,
    as_flat_column,
    warn_of_reordered_labels,
)
from ....solve.reporting import AccuracyWarning
from ..descent.noise import Noise
from .measurements import Measurements, first_with_data
from .observations import Places, places_of

_CHECKED_AT_ONCE = 2**17  # values, which stay in a core's cache


def as_measurements(values: NumbersLike, name: str) -> Numeric:
    """A column in the working precision, with NaN for gaps."""
    return to_working(as_column(values, name, may_be_infinite=name == "sigma"))


def is_by_set(values: NumbersLike) -> bool:
    """Whether it is a list with an array for each set."""
    return isinstance(values, list | tuple) and any(np.ndim(entry) for entry in values)


def padded(entries: list[Numeric], axis: int, rows: int) -> Numeric:
    """`entries` stacked before their `axis` of rows, which NaN lengthens to so many."""
    xp = namespace(entries)
    margins = [(0, 0)] * entries[0].ndim

    def lengthened(entry: Numeric) -> Numeric:
        margins[axis] = (0, rows - entry.shape[axis])
        return xp.pad(entry, margins, constant_values=np.nan) if margins[axis][1] else entry

    return xp.stack(list(map(lengthened, entries)), axis=axis)


@dataclass
class Timetable:
    """The points of one experiment."""

    places: Places
    lengths: list[int] | None  # of each set, if those differ
    labels: Labels

    @property
    def is_shared(self) -> bool:
        """Whether all sets have the same points."""
        return self.places.x.ndim == 1


def read_points(x: Any, is_joint: bool = False) -> Timetable:
    """`x` has shape (n,). In a joint fit it may also be (sets, n), or a list."""
    lengths, labels = None, Labels.of(x)
    if is_joint and is_by_set(x):
        entries = [as_flat_column(as_measurements(entry, "x")) for entry in x]
        if any(entry.ndim != 1 for entry in entries):
            raise ValueError("Each entry of `x` must hold the points of one set, with shape (n,).")
        lengths = list(map(len, entries))
        x = padded(entries, 0, max(lengths))
    x = as_measurements(x, "x")
    x = x if is_joint else as_flat_column(x)
    if not 1 <= x.ndim <= 1 + is_joint:
        shapes = "(n,) or (sets, n)" if is_joint else "(n,)"
        remedy = "" if is_joint else " For sets with points of their own, put `Each` in `initial`."
        raise ValueError(f"`x` must have shape {shapes}, not {x.shape}.{remedy}")
    return Timetable(places_of(x), lengths if len(set(lengths or ())) > 1 else None, labels)


def _as_values(values: NumbersLike, name: str) -> Numeric:
    """An array of numbers that is not copied, in whatever precision it has."""
    array = as_array(values, name, is_column=True)
    return array.astype(float) if array.dtype == object else array


@dataclass
class Reader:
    """It reads the values of one experiment, for a fit and for every refit."""

    noise: Noise
    timetable: Timetable
    like: jax.ShapeDtypeStruct  # of one measurement
    sets: int  # of a joint fit, or 0
    set_labels: dict[str, Labels]  # by the leaves of `initial` that have them

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `y` for one data set."""
        return (self.sets,) * bool(self.sets) + self.timetable.places.x.shape[-1:] + self.like.shape

    def _stacked(self, entries: list | tuple, name: str) -> Numeric:
        """From an entry for each set: its values, or for `sigma` also one number."""
        rows = self.timetable.places.x.shape[-1]
        arrays: list[Numeric] = []
        for index, (entry, length) in enumerate(zip(entries, self.lengths())):
            array, own = as_measurements(entry, name), (length, *self.like.shape)
            if not self.like.shape and array.shape == (length, 1):
                array = array[:, 0]
            if name == "sigma" and array.shape in ((), (length,)):
                column = array.reshape(-1, *(1 for _ in self.like.shape))
                array = namespace(array).broadcast_to(column, own)
            lead = arrays[0].shape[: -len(own)] if arrays else array.shape[: -len(own)]
            if array.shape != lead + own:
                raise ValueError(
                    f"Set {index} has {length} points in `x`, so its `{name}` must have shape "
                    f"{lead + own}, not {array.shape}."
                )
            arrays.append(array)
        return padded(arrays, len(lead), rows)

    def lengths(self) -> list[int]:
        """Of each set."""
        return self.timetable.lengths or [self.timetable.places.x.shape[-1]] * self.sets

    def _is_listed(self, values: NumbersLike) -> bool:
        return bool(self.sets) and isinstance(values, list | tuple) and len(values) == self.sets

    def _read_y(self, y: Any) -> Numeric:
        x, shape = self.timetable.places.x, self.shape
        if self.sets and self.timetable.lengths and is_by_set(y) and not self._is_listed(y):
            raise ValueError(f"`x` has {self.sets} sets, but `y` has {len(y)}.")
        y = self._stacked(y, "y") if self._is_listed(y) else _as_values(y, "y")
        if len(shape) == 1 and x.size > 1 and y.shape[:1] == x.shape:  # else a 1 has a meaning
            y = as_flat_column(y)
        if y.shape[-len(shape) :] != shape or y.ndim > len(shape) + 1:
            axes = ("sets",) * bool(self.sets) + ("n", *self.like.shape)
            wanted = str(axes).replace("'", "")
            raise ValueError(
                f"`x` must have shape (n,){' or (sets, n),' * bool(self.sets)} and `y` shape "
                f"{wanted}, after an optional axis of data sets. They have {x.shape} and "
                f"{y.shape}. Put NaN where nothing was measured."
            )
        if self.noise.is_positive and np.result_type(y.dtype, self.like.dtype).kind == "c":
            raise ValueError(
                f'noise="{self.noise.name}" is for real values. Fit a modulus with `observe`.'
            )
        return y if y.ndim > len(shape) else to_working(y).copy()

    def _read_sigma(self, sigma: Any, y: Numeric) -> Numeric:
        rows, like = self.timetable.places.x.shape[-1:], self.like.shape
        if self._is_listed(sigma) and (is_by_set(sigma) or (self.sets,) != rows):
            return self._stacked(sigma, "sigma")
        sigma = _as_values(sigma, "sigma")
        is_for_each_set = y.ndim == 2 and sigma.shape == (len(y), 1)
        if not like and rows != (1,) and sigma.shape[:1] == rows and not is_for_each_set:
            sigma = as_flat_column(sigma)
        if like and sigma.shape in (rows, self.shape[: -len(like)]) and sigma.shape != like:
            sigma = sigma.reshape(sigma.shape + (1,) * len(like))
        return sigma

    def read(self, y: NumbersLike, sigma: NumbersLike) -> Measurements:
        """`sigma` may be None, or that of other `Measurements` of this experiment."""
        given = {"x": self.timetable.labels, "y": y, "sigma": sigma}
        warn_of_reordered_labels({**self.set_labels, **given})
        y = self._read_y(y)
        has_sigma = sigma is not None
        axes = len(self.shape)
        if isinstance(sigma, Measurements):
            sigma = sigma.sigma
        else:
            sigma = self._read_sigma(1.0 if sigma is None else sigma, y)
        if sigma.ndim > y.ndim or any(
            own not in (1, other) for own, other in zip(sigma.shape[::-1], y.shape[::-1])
        ):
            raise ValueError(f"`sigma` has shape {sigma.shape}, but `y` has {y.shape}.")
        if sigma.ndim <= axes or len(sigma) == 1:
            sigma = sigma.reshape(((1,) * axes + sigma.shape)[-axes:])
            sigma = to_working(sigma).copy()
        found = Measurements(self.like.shape, self.sets, True, self.timetable.places, y, sigma)
        return found if is_traced(found) else self._checked(found, has_sigma)

    def _checked(self, found: Measurements, has_sigma: bool) -> Measurements:
        count = len(found.y)
        size = max(_CHECKED_AT_ONCE // max(math.prod(self.shape), 1), 1)
        has_gaps, doubt = not found.batch, None
        for first in range(0, count, size) if found.batch else [0]:
            part = found.take(slice(first, first + size)) if found.batch else found
            is_finite = np.isfinite(part.y).all()
            data = replace(part, may_have_gaps=not is_finite).readings(has_sigma, first)
            if not is_finite:
                rule = "`y` holds an infinite value. Mark a gap with NaN: it must be finite or NaN"
                data.refuse(np.isinf(data.y), data.y.real, rule)
            if data.sigma is not None:
                rule = "`sigma` must be positive at every measurement"
                data.refuse(data.present & ~(data.sigma > 0), data.sigma, rule)
            self.noise.check(data)
            has_gaps, doubt = has_gaps or not is_finite, doubt or self.noise.doubt(data)
        if doubt:
            warnings.warn(doubt, AccuracyWarning, stacklevel=2)
        return replace(found, may_have_gaps=has_gaps)


def for_each(structure: PyTreeDef, value: PyTree, name: str, shareable: bool) -> list:
    """The entry of `value` for each experiment, given in the structure of the model's result."""
    if jax.tree_util.treedef_is_leaf(structure):
        return [value]
    listed = isinstance(value, list | tuple) or (name == "y" and hasattr(value, "ndim"))
    if listed and structure.node_data()[0] in (list, tuple):
        value = structure.node_data()[0](value)
    try:
        entries = structure.flatten_up_to(value)
        if name != "x" or all(is_by_set(entry) or np.ndim(entry) for entry in entries):
            return entries
    except (TypeError, ValueError):
        pass
    if shareable and not isinstance(value, dict):
        return [value] * structure.num_leaves
    raise ValueError(
        f"`model` returns {structure.num_leaves} problems, so `{name}` must be a list or dict "
        "like its result, with an entry for each."
    )


def count_sets(counts: dict[str, int], timetables: list[Timetable], y: Any, axes: int) -> int:
    """Those of a joint fit. `counts` are by what gives them, and a measurement has so many `axes`.

    `y` is that of the first experiment.
    """
    for index, timetable in enumerate(timetables):
        if not timetable.is_shared:
            counts = counts | {
                "`x`" + f" of experiment {index}" * (index > 0): len(timetable.places.x)
            }
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{count} in {name}" for name, count in counts.items())
        raise ValueError(f"The numbers of sets differ: there are {listed}.")
    if counts:
        return next(iter(counts.values()))
    if is_by_set(y):
        return len(y)
    if np.ndim(y) < axes + 2:
        raise ValueError(
            f"With `Each`, `y` must have the sets on an axis before its rows, but has shape "
            f"{np.shape(y)}."
        )
    return np.shape(y)[-axes - 2]


def read_all(readers: list[Reader], y: list[NumbersLike], sigma: list) -> list[Measurements]:
    """Those of every experiment, from an entry of each argument."""
    found = [reader.read(*pair) for reader, *pair in zip(readers, y, sigma)]
    if len({one.batch for one in found}) > 1:
        raise ValueError("Every experiment in `y` must have the same number of data sets.")
    if not is_traced(found) and first_with_data(found) is None:
        raise ValueError("`y` holds no measurement: it is empty, or NaN throughout.")
    return found
