"""A pytree of parameters, and its bounds, as flat vectors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ....numerics.arrays import AnyArray, concrete, epsilon, namespace, real_dtype, to_working
from ....numerics.conversion import as_numbers
from ....problems.functions.unknown import Unknown, UnknownError
from ...labels import Labelled, in_the_order_of, labels_of

_LIKE_INITIAL = "`starts` must be like `initial`, with one more leading axis"


def is_unknown(leaf: Any) -> bool:
    """Whether that leaf of the parameters is a function to be found."""
    return isinstance(leaf, Unknown)


def name_of(path: tuple) -> str:
    """That of the parameter at this `path` in the pytree."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def _starts_of_a_function(given: Any, first: AnyArray, name: str) -> AnyArray:
    """(S or 1, size) from None, an `Unknown`, or a list of them."""
    if given is None:
        return first[None]
    listed = given if isinstance(given, list | tuple) else [given]
    if not all(is_unknown(one) and one.size == len(first) for one in listed):
        raise ValueError(
            f"In `starts`, `{name}` must be a list of Unknowns of size {len(first)}, or left out."
        )
    return as_numbers([one.coefficients for one in listed], "starts").reshape(-1, len(first))


class Layout(NamedTuple):
    """The structure of the parameters, and the shape of each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    unknowns: tuple[Any, ...]  # for each leaf, its own structure if it is an `Unknown`
    labels: tuple[tuple | None, ...]  # for each leaf, those of a Series that is read by position

    @property
    def slices(self) -> list[slice]:
        """Of each leaf in the vector."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def names(self) -> list[str]:
        """Of each leaf."""
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return [name_of(path) for path, _ in paths]

    @property
    def functions(self) -> list[slice]:
        """Those of the unknown functions."""
        return [part for part, own in zip(self.slices, self.unknowns) if own is not None]

    @property
    def is_plain(self) -> np.ndarray:
        """(P,): which entries are no coefficients of a function."""
        sizes = list(map(math.prod, self.shapes))
        return np.repeat([own is None for own in self.unknowns], sizes)

    def _parts(self, vector: AnyArray) -> Iterator[Any]:
        for part, shape, own in zip(self.slices, self.shapes, self.unknowns):
            leaf = vector[..., part].reshape(vector.shape[:-1] + shape)
            yield leaf if own is None else own.unflatten([leaf])

    def unflatten(self, vector: AnyArray) -> Any:
        """The pytree from a vector (…, P)."""
        return self.structure.unflatten(self._parts(vector))

    def errors(self, vector: AnyArray, stderr: AnyArray, covariance: AnyArray) -> Any:
        """The standard errors as a pytree, in which a function's is a function."""
        parts = zip(self._parts(vector), self._parts(stderr), self.slices)
        return self.structure.unflatten(
            UnknownError(value, covariance[part, part]) if is_unknown(value) else error
            for value, error, part in parts
        )

    def _leaves(self, tree: Any, name: str, missing: float | None = None) -> list[Any]:
        kind = (self.structure.node_data() or (None,))[0]
        if kind in (dict, Labelled) and hasattr(tree, "keys"):  # in the order of `initial`
            tree = kind(self.structure.unflatten([None] * len(self.shapes)) | dict(tree))
        if kind in (list, tuple) and isinstance(tree, list | tuple | np.ndarray):
            tree = kind(tree)
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must have the same structure as `initial`.") from error
        return [in_the_order_of(*pair, missing, name) for pair in zip(self.labels, leaves)]

    def flatten_starts(self, starts: Any, first: AnyArray) -> AnyArray:
        """(S, P) from a pytree like the parameters with a leading axis.

        A function starts as in `first` (P,), unless it is given as an `Unknown` or a list of them.
        """
        rows = []
        entries = zip(self._leaves(starts, "starts"), self.slices, self.shapes, self.unknowns)
        for name, (leaf, part, shape, own) in zip(self.names, entries):
            if own is not None:
                rows.append(_starts_of_a_function(leaf, first[part], name))
                continue
            if leaf is None or isinstance(leaf, dict):
                raise ValueError(f"{_LIKE_INITIAL}, but it has no array for `{name}`.")
            row = as_numbers(leaf, "starts")
            if not np.ndim(row) or row.shape[1:] != shape:
                raise ValueError(
                    f"{_LIKE_INITIAL}: `{name}` needs shape {('S', *shape)}, not {np.shape(row)}."
                )
            rows.append(row.reshape(len(row), math.prod(shape)))
        counts = {len(row) for row, own in zip(rows, self.unknowns) if own is None or len(row) > 1}
        if len(counts) > 1:
            raise ValueError(f"{_LIKE_INITIAL} of one length, but has {sorted(counts)}.")
        count, xp = max(counts, default=1), namespace(rows)
        table = xp.hstack([xp.broadcast_to(row, (count, row.shape[1])) for row in rows])
        known = concrete(table)
        if known is not None and (np.iscomplexobj(known) or not np.isfinite(known).all()):
            raise ValueError("`starts` must hold finite, real numbers.")
        return to_working(table)

    def flatten_bound(self, bound: Any, default: float) -> AnyArray:
        """(P,) from None, one number, or a pytree like the parameters that may leave some out."""
        if bound is None or np.isscalar(bound):
            entries = [bound if own is None else None for own in self.unknowns]
        else:
            entries = self._leaves(bound, "bounds", default)
        pairs = zip(entries, self.unknowns)
        if any(
            own is not None and entry is not None and np.any(entry != default)
            for entry, own in pairs
        ):
            raise ValueError(
                "`bounds` cannot hold an Unknown: leave it out, or make it `positive`."
            )
        arrays = [as_numbers(default if entry is None else entry, "bounds") for entry in entries]
        xp = namespace(arrays)
        try:
            flat = [xp.broadcast_to(a, shape).reshape(-1) for a, shape in zip(arrays, self.shapes)]
        except ValueError as error:
            raise ValueError("`bounds` must have the same shapes as `initial`.") from error
        return to_working(xp.concatenate(flat))


def flatten(initial: Any) -> tuple[Layout, AnyArray]:
    """The layout of `initial`, and its values (P,)."""
    leaves, structure = jax.tree.flatten(initial, is_leaf=is_unknown)
    unknowns = tuple(jax.tree.structure(leaf) if is_unknown(leaf) else None for leaf in leaves)
    arrays = [as_numbers(leaf, "initial") for leaf in jax.tree.leaves(leaves)]
    if not arrays or any(map(np.iscomplexobj, arrays)):
        raise TypeError("`initial` must hold real numbers. Fit a complex one as two parts.")
    xp = namespace(arrays)
    vector = to_working(xp.concatenate([xp.ravel(array) for array in arrays]))
    known = concrete(vector)
    if known is not None and not np.isfinite(known).all():
        raise ValueError("`initial` must be finite.")
    shapes, labels = tuple(map(np.shape, arrays)), tuple(map(labels_of, leaves))
    return Layout(structure, shapes, unknowns, labels), vector


def as_box(layout: Layout, bounds: Any, starts: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The lower and upper bounds (P,), moved just inside so that the model never meets them."""
    if bounds is not None and not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        raise ValueError("`bounds` must be a pair (lower, upper), each like `initial`.")
    lower, upper = bounds or (None, None)
    lower, upper = layout.flatten_bound(lower, -np.inf), layout.flatten_bound(upper, np.inf)
    is_within = (starts >= lower[None]) & (starts <= upper[None])
    for holds, fault in [
        (lower < upper, "Each lower bound in `bounds` must be below its upper bound."),
        (is_within[0], "`initial` must lie within `bounds`."),
        (is_within[1:], "Each of the `starts` must lie within `bounds`."),
    ]:
        known = concrete(holds)
        if known is not None and not known.all():
            raise ValueError(fault)
    xp, least = namespace(lower, upper), float(np.finfo(real_dtype()).tiny) ** 0.5

    def margin(bound: AnyArray) -> AnyArray:
        return 4 * epsilon() * xp.where(xp.isfinite(bound), abs(bound), 0) + least

    return lower + margin(lower), upper - margin(upper)
