"""Parameters in pandas objects, which a model may read by label or by position."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

from ..numerics.arrays import PyTree
from ..numerics.conversion import as_numbers

_Result = TypeVar("_Result")


@jax.tree_util.register_pytree_with_keys_class
class Labelled(dict):
    """A dict that keeps its order as a pytree, and whose entries are attributes too."""

    def __getattr__(self, label: str) -> object:
        if label not in self:
            raise AttributeError(f"There is no parameter `{label}`, only {list(self)}.")
        return self[label]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """The entries, and the labels as the structure."""
        return [(jax.tree_util.DictKey(label), self[label]) for label in self], tuple(self)

    @classmethod
    def tree_unflatten(cls, labels: tuple, entries: Iterable) -> "Labelled":
        """The inverse of `tree_flatten_with_keys`."""
        return cls(zip(labels, entries))


def _has_labels(leaf: Any, axes: int) -> bool:
    """Whether it is a Series (1 axis) or a DataFrame (2) with names along its last axis."""
    if not hasattr(leaf, "iloc") or leaf.ndim != axes:
        return False
    return all(isinstance(label, str) for label in leaf.axes[-1])


def _labelled(table: Any) -> Labelled:
    if not table.axes[-1].is_unique:
        raise ValueError(f"The labels {list(table.axes[-1])} repeat. Give each parameter its own.")
    return Labelled(table.items())


def _shadows_an_attribute(table: Any) -> bool:
    """Whether `p.label` would give something else for an array, as `p.size` and `p.T` do."""
    return any(hasattr(jax.Array, label) for label in table.axes[-1])


def by_position_or_label(prepare: Callable[..., _Result], tree: PyTree, axes: int) -> _Result:
    """prepare(tree), where a pandas object is an array, or if the model fails on that, a dict.

    The dict goes first where an array would answer to one of the labels.
    """
    tables = [leaf for leaf in jax.tree.leaves(tree) if _has_labels(leaf, axes)]
    if not tables:
        return prepare(tree)

    def by_label() -> _Result:
        return prepare(jax.tree.map(lambda a: _labelled(a) if _has_labels(a, axes) else a, tree))

    def by_position() -> _Result:
        return prepare(tree)

    first, second = by_position, by_label
    if any(map(_shadows_an_attribute, tables)):
        first, second = second, first
    try:
        return first()
    except Exception:
        return second()


def labels_of(leaf: Any) -> tuple | None:
    """Those of a Series, or None."""
    is_series = hasattr(leaf, "iloc") and leaf.ndim == 1
    return tuple(leaf.index) if is_series and leaf.index.is_unique else None


def in_the_order_of(labels: tuple | None, given: Any, missing: float | None, name: str) -> Any:
    """`given` with its labelled entries along the last axis, as in the Series that had `labels`.

    What it leaves out is `missing`, unless that is None.
    """
    if labels is None or not hasattr(given, "keys"):
        return given
    keys = list(given.keys())
    if keys == list(range(len(keys))) and not set(keys) <= set(labels):  # pandas's own numbers
        return given
    if not set(keys) <= set(labels) or (missing is None and len(keys) < len(labels)):
        raise ValueError(f"`{name}` has the labels {keys}, but `initial` has {list(labels)}.")
    entries = [given[label] if label in keys else None for label in labels]
    return as_numbers([missing if entry is None else entry for entry in entries], name).T
