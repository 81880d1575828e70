"""The user's `initial`, taken apart and checked."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import ArrayLike

from ....numerics.arrays import (
    Numeric,
    PyTree,
    concrete,
    namespace,
    take,
    to_working,
)
from ....numerics.conversion import Labels, as_numbers
from ....problems.functions.unknown import Unknown
from ...labels import labels_of
from .parameters import Layout, Leaf, is_unknown
from .roles import Each, Fixed, is_for_each, labels_of_sets, value_of


@dataclass
class InitialValues:
    """The user's `initial`, before it is known how many sets there are."""

    layout: Layout  # of one set
    values: list[Numeric]  # of each leaf, where those of an `Each` may lead with the sets

    @property
    def is_joint(self) -> bool:
        """Whether any leaf has a value for each set."""
        return any(leaf.is_for_each for leaf in self.layout.leaves)

    def counts_of_sets(self) -> dict[str, int]:
        """By the names of the leaves that say how many there are."""
        entries = zip(self.layout.names, self.layout.leaves, self.values)
        return {f"`{n}`": len(v) for n, leaf, v in entries if leaf.is_for_each and np.ndim(v)}

    def constants(self) -> dict[int, Numeric]:
        """The `Fixed` values that all sets share, by their leaves."""
        entries = enumerate(zip(self.layout.leaves, self.values))
        return {i: value for i, (leaf, value) in entries if leaf.is_fixed and not leaf.is_for_each}

    def of_a_set(self, number: ArrayLike) -> dict[int, Numeric]:
        """All the `Fixed` values of the set with that `number`, which may be traced."""
        held = self.constants()
        for index, (leaf, value) in enumerate(zip(self.layout.leaves, self.values)):
            if leaf.is_fixed and leaf.is_for_each:
                held[index] = take(_as_held(value), number) if np.ndim(value) else value
        return held

    def known(self, sets: int) -> dict[int, Numeric]:
        """Those that differ, each with so many `sets` on its first axis."""
        return {
            index: _as_held(namespace(value).broadcast_to(value, (sets, *leaf.shape)))
            for index, (leaf, value) in enumerate(zip(self.layout.leaves, self.values))
            if leaf.is_fixed and leaf.is_for_each
        }

    def held(self, sets: int) -> dict[int, Numeric]:
        """Both, as arrays."""
        return {i: _as_held(value) for i, value in self.constants().items()} | self.known(sets)


def _as_held(value: Numeric) -> Numeric:
    """An array of its own kind, in the working precision."""
    array = namespace(value).asarray(value)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))


def _read_leaf(given: PyTree) -> tuple:
    unknown = jax.tree.structure(given) if is_unknown(given) else None
    if isinstance(given, Each | Fixed):
        value = value_of(given)
    else:
        value = as_numbers(given.coefficients if is_unknown(given) else given, "initial")
    shape = np.shape(value)[1:] if is_for_each(given) else np.shape(value)
    leaf = Leaf(
        shape=shape,
        unknown=unknown,
        labels=labels_of(given),
        is_fixed=isinstance(given, Fixed),
        is_for_each=is_for_each(given),
        spread=given.spread if isinstance(given, Each) else None,
    )
    return leaf, value


def read_initial(initial: PyTree) -> InitialValues:
    """Take it apart, and check it."""
    given, structure = jax.tree.flatten(
        initial, is_leaf=lambda leaf: isinstance(leaf, Unknown | Each | Fixed)
    )
    pairs = list(map(_read_leaf, given))
    fitted = [value for leaf, value in pairs if not leaf.is_fixed]
    if pairs and not fitted:
        raise ValueError("Every leaf of `initial` is Fixed, so there is nothing to fit.")
    if not fitted or any(map(np.iscomplexobj, fitted)):
        raise TypeError("`initial` must hold real numbers. Fit a complex one as two parts.")
    for value in map(concrete, map(to_working, fitted)):
        if value is not None and not np.isfinite(value).all():
            raise ValueError("`initial` must be finite.")
    leaves, values = zip(*pairs)
    return InitialValues(Layout(structure, leaves), list(values))


def set_labels_in(initial: PyTree) -> dict[str, Labels]:
    """The labels that each leaf gives to the sets, by its name."""
    found = jax.tree.leaves_with_path(initial, is_leaf=lambda leaf: isinstance(leaf, Each | Fixed))
    return {
        f"initial{jax.tree_util.keystr(path)}": labels_of_sets(leaf)
        for path, leaf in found
        if is_for_each(leaf)
    }
