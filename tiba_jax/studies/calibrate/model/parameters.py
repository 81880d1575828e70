"""A pytree of parameters, and its bounds, as flat vectors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ....numerics.arrays import (
    Numeric,
    PyTree,
    concrete,
    namespace,
    to_working,
)
from ....numerics.conversion import as_numbers
from ....problems.functions.unknown import Unknown, UnknownError
from ...labels import Labelled, in_the_order_of
from .roles import Each, Slot, filled

_LIKE_INITIAL = "`starts` must be like `initial`, with one more leading axis"


def is_unknown(leaf: object) -> TypeGuard[Unknown]:
    """Whether that leaf of the parameters is a function to be found."""
    return isinstance(leaf, Unknown)


def name_of(path: tuple) -> str:
    """That of the parameter at this `path` in the pytree."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def _starts_of_a_function(given: Any, first: Numeric, name: str) -> Numeric:
    """(S or 1, size) from None, an `Unknown`, or a list of them."""
    if given is None:
        return first[None]
    listed = given if isinstance(given, list | tuple) else [given]
    if not all(is_unknown(one) and one.size == len(first) for one in listed):
        raise ValueError(
            f"In `starts`, `{name}` must be a list of Unknowns of size {len(first)}, or left out."
        )
    return as_numbers([one.coefficients for one in listed], "starts").reshape(-1, len(first))


class Arrangement(NamedTuple):
    """Where the p parameters that each of K sets sees lie among the P of a joint fit."""

    places: np.ndarray  # (K, p)
    is_own: np.ndarray  # (p,): e of them are, and the other s are shared
    order: np.ndarray  # (P,): the place of each parameter among the shared and then all own ones

    def split(self, vector: Numeric) -> tuple[Numeric, Numeric]:
        """The shared (s,) and the own (K, e) entries of a `vector` (P,)."""
        return vector[self.places[0, ~self.is_own]], vector[self.places[:, self.is_own]]

    def joined(self, shared: Numeric, own: Numeric) -> Numeric:
        """(P, ...): the inverse of `split`, for entries of any shape."""
        own = own.reshape(own.shape[0] * own.shape[1], *own.shape[2:])
        return namespace(shared, own).concatenate([shared, own])[self.order]


class Leaf(NamedTuple):
    """One of the parameters."""

    shape: tuple[int, ...]  # as the model sees it
    unknown: PyTreeDef | None  # its own structure, if it is an `Unknown`
    labels: tuple | None  # those of a Series that is read by position
    is_fixed: bool
    is_for_each: bool
    spread: str | None  # the kind of population that its values are drawn from


@dataclass(frozen=True)
class Layout:
    """How the parameters that are fitted lie in a vector. The others stand as `Slot`s."""

    structure: PyTreeDef
    leaves: tuple[Leaf, ...]
    sets: int = 0  # of a joint fit, or 0 for the parameters that one set sees

    @cached_property
    def of_one_set(self) -> "Layout":
        """What the model sees."""
        return replace(self, sets=0) if self.sets else self

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of each leaf, with any axis of sets."""
        lead = (self.sets,) if self.sets else ()
        return [lead * leaf.is_for_each + leaf.shape for leaf in self.leaves]

    @cached_property
    def slices(self) -> list[slice]:
        """Of each leaf in the vector."""
        pairs = zip(self.leaves, self.shapes)
        sizes = [0 if leaf.is_fixed else math.prod(shape) for leaf, shape in pairs]
        ends = np.cumsum([0, *sizes]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def count(self) -> int:
        """P, the length of the vector."""
        return self.slices[-1].stop

    @cached_property
    def names(self) -> list[str]:
        """Of each leaf."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.leaves))))
        return [name_of(path) for path, _ in paths]

    @cached_property
    def functions(self) -> list[slice]:
        """Those of the unknown functions."""
        return [part for part, leaf in zip(self.slices, self.leaves) if leaf.unknown is not None]

    def for_each_entry(self, values: list) -> np.ndarray:
        """(P,) from one of the `values` for each leaf."""
        return np.repeat(values, [part.stop - part.start for part in self.slices])

    @cached_property
    def is_plain(self) -> np.ndarray:
        """(P,): which entries are no coefficients of a function."""
        return self.for_each_entry([leaf.unknown is None for leaf in self.leaves])

    @cached_property
    def is_drawn(self) -> np.ndarray:
        """(P,): which entries are draws from a population."""
        return self.for_each_entry([leaf.spread is not None for leaf in self.leaves])

    @cached_property
    def entry_names(self) -> list[str]:
        """(P,): such as `rate`, or `rates[2]`."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, leaf, shape in zip(self.names, self.leaves, self.shapes)
            for index in ([] if leaf.is_fixed else np.ndindex(shape))
        ]

    @cached_property
    def arrangement(self) -> Arrangement:
        """That of a joint fit."""
        columns = []
        for leaf, part in zip(self.leaves, self.slices):
            entries = np.arange(part.start, part.stop, dtype=np.int32)
            differs = leaf.is_for_each and not leaf.is_fixed
            columns.append(
                entries.reshape(self.sets, -1) if differs else np.tile(entries, (self.sets, 1))
            )
        places = np.hstack(columns)
        is_own = self.of_one_set.for_each_entry([leaf.is_for_each for leaf in self.leaves])
        order = np.argsort(np.append(places[0, ~is_own], places[:, is_own]))
        return Arrangement(places, is_own, order.astype(np.int32))

    @cached_property
    def among_fixed(self) -> np.ndarray:
        """For each entry of each leaf, its place in the vector, or P if it is `Fixed`."""
        is_fixed = np.repeat(
            [leaf.is_fixed for leaf in self.leaves], list(map(math.prod, self.shapes))
        )
        return np.where(is_fixed, self.count, np.cumsum(~is_fixed) - 1)

    def of_set(self, vector: Numeric, number: int | np.integer) -> Numeric:
        """(p,): what the set with that `number` sees of a `vector` (P,)."""
        return vector[self.arrangement.places[number]] if self.sets else vector

    def parts(self, vector: Numeric) -> Iterator[Numeric | Unknown | Slot]:
        """The leaves, from a vector (…, P)."""
        for index, (leaf, part, shape) in enumerate(zip(self.leaves, self.slices, self.shapes)):
            if leaf.is_fixed:
                yield Slot(index)
                continue
            array = vector[..., part].reshape(vector.shape[:-1] + shape)
            yield array if leaf.unknown is None else leaf.unknown.unflatten([array])

    def unflatten(self, vector: Numeric, held: dict[int, Numeric]) -> PyTree:
        """The pytree from a vector (…, P), and from the values that are `held`, by their leaves."""
        return filled(self.structure.unflatten(self.parts(vector)), held)

    def errors(self, vector: Numeric, stderr: Numeric, covariance: Numeric | None) -> PyTree:
        """The standard errors as a pytree. A function's is a function, from the `covariance`."""

        def of_leaf(value: Any, error: Any, part: slice, shape: tuple[int, ...]) -> Any:
            if isinstance(value, Slot):
                return np.zeros(shape, stderr.dtype)
            if is_unknown(value):
                assert covariance is not None
                return UnknownError(value, covariance[part, part])
            return error

        values, errors = self.parts(vector), self.parts(stderr)
        return self.structure.unflatten(map(of_leaf, values, errors, self.slices, self.shapes))

    def _entries(self, tree: Any, name: str, missing: float | None = None) -> list:
        """What `tree` has in the place of each leaf, or None if that is `Fixed`."""
        kind = (self.structure.node_data() or (None,))[0]
        if kind in (dict, Labelled) and hasattr(tree, "keys"):  # in the order of `initial`
            tree = kind(self.structure.unflatten([None] * len(self.leaves)) | dict(tree))
        if kind in (list, tuple) and isinstance(tree, list | tuple | np.ndarray):
            tree = kind(tree)
        try:
            entries = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must have the same structure as `initial`.") from error
        entries = [entry.guess if isinstance(entry, Each) else entry for entry in entries]
        return [
            None if leaf.is_fixed else in_the_order_of(leaf.labels, entry, missing, name)
            for leaf, entry in zip(self.leaves, entries)
        ]

    def _starts_of_an_array(self, index: int, given: PyTree) -> Numeric:
        """(S, size). The sets of a joint fit may share their starts."""
        name, shape, leaf = self.names[index], self.shapes[index], self.leaves[index]
        if given is None or isinstance(given, dict):
            raise ValueError(f"{_LIKE_INITIAL}, but it has no array for `{name}`.")
        rows = as_numbers(given, "starts")
        if not np.ndim(rows) or rows.shape[1:] not in (shape, leaf.shape):
            raise ValueError(
                f"{_LIKE_INITIAL}: `{name}` needs shape {('S', *shape)}, not {np.shape(rows)}."
            )
        if rows.shape[1:] != shape:
            rows = namespace(rows).broadcast_to(rows[:, None], (len(rows), *shape))
        return rows.reshape(len(rows), math.prod(shape))

    def flatten_starts(self, starts: PyTree, first: Numeric) -> Numeric:
        """(S, P) from a pytree like the parameters with a leading axis.

        A function starts as in `first` (P,), unless it is given as an `Unknown` or a list of them.
        """
        rows, counts = [], set()
        for index, (leaf, given) in enumerate(zip(self.leaves, self._entries(starts, "starts"))):
            if leaf.is_fixed:
                continue
            if leaf.unknown is None:
                row = self._starts_of_an_array(index, given)
            else:
                row = _starts_of_a_function(given, first[self.slices[index]], self.names[index])
            rows.append(row)
            if leaf.unknown is None or len(row) > 1:
                counts.add(len(row))
        if len(counts) > 1:
            raise ValueError(f"{_LIKE_INITIAL} of one length, but has {sorted(counts)}.")
        count, xp = max(counts, default=1), namespace(rows)
        table = xp.hstack([xp.broadcast_to(row, (count, row.shape[1])) for row in rows])
        known = concrete(table)
        if known is not None and (np.iscomplexobj(known) or not np.isfinite(known).all()):
            raise ValueError("`starts` must hold finite, real numbers.")
        return to_working(table)

    def flatten(self, arrays: list[Numeric]) -> Numeric:
        """(P,) from an array for each leaf, which is broadcast to its shape."""
        xp = namespace(arrays)
        entries = zip(self.leaves, arrays, self.shapes)
        parts = [xp.broadcast_to(a, shape) for leaf, a, shape in entries if not leaf.is_fixed]
        return to_working(xp.concatenate([part.reshape(-1) for part in parts]))

    def flatten_bound(self, bound: PyTree, default: float) -> Numeric:
        """(P,) from None, one number, or a pytree like the parameters that may leave some out."""
        if bound is None or np.isscalar(bound):
            entries = [bound if leaf.unknown is None else None for leaf in self.leaves]
        else:
            entries = self._entries(bound, "bounds", default)
        if any(
            leaf.unknown is not None and entry is not None and np.any(entry != default)
            for entry, leaf in zip(entries, self.leaves)
        ):
            raise ValueError(
                "`bounds` cannot hold an Unknown: leave it out, or make it `positive`."
            )
        arrays = [as_numbers(default if entry is None else entry, "bounds") for entry in entries]
        try:
            return self.flatten(arrays)
        except ValueError as error:
            raise ValueError("`bounds` must have the same shapes as `initial`.") from error


def named_parameters(params: PyTree) -> list[tuple[str, PyTree]]:
    """Each array or function among them, with its name."""
    found = jax.tree.leaves_with_path(params, is_leaf=is_unknown)
    return [(name_of(path), value) for path, value in found]
