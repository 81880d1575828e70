"""Parameters in pandas objects, which a model may read by label or by position."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

_Result = TypeVar("_Result")


@jax.tree_util.register_pytree_with_keys_class
class Labelled(dict):
    """A dict that keeps its order as a pytree, and whose entries are attributes too."""

    def __getattr__(self, label: str) -> Any:
        if label not in self:
            raise AttributeError(f"There is no parameter `{label}`, only {list(self)}.")
        return self[label]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        """The entries, and the labels as the structure."""
        return [(jax.tree_util.DictKey(label), self[label]) for label in self], tuple(self)

    @classmethod
    def tree_unflatten(cls, labels: tuple, entries: Any) -> "Labelled":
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


def by_position_or_label(prepare: Callable[[Any], _Result], tree: Any, axes: int) -> _Result:
    """prepare(tree), where a pandas object is an array, or if the model fails on that, a dict."""
    try:
        return prepare(tree)
    except Exception:
        if not any(_has_labels(leaf, axes) for leaf in jax.tree.leaves(tree)):
            raise
        return prepare(jax.tree.map(lambda a: _labelled(a) if _has_labels(a, axes) else a, tree))
