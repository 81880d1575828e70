"""Leaves of `initial` that are not one value to be fitted: those held, and those for each set."""

from dataclasses import dataclass

import jax
import numpy as np
from jax.typing import ArrayLike

from ....numerics.arrays import Numeric, Tree, is_traced
from ....numerics.conversion import Labels, as_array, as_numbers
from ....problems.pytrees import Part

_SPREADS = ("normal", "lognormal")
_RAGGED = (
    "`Each` takes one number, or a regular array with the sets on its first axis. If the sets have "
    "lists of different lengths, such as dosing times, pad them: a dose of 0 changes nothing."
)


class Each(Part):
    """A leaf of `initial` that has a value for each data set, which makes the sets one joint fit.

    The other leaves are then shared. The model gets one set's value, and `fit.params` has them all.

    Args:
        guess: one number, or an array with the sets on its first axis.
        spread: "normal" or "lognormal" takes the values for independent draws from a population,
            whose centre and spread are estimated too, as `fit.population`.
    """

    _fields = ("guess",)
    _static = ("spread",)
    _labels = Labels()  # only for a warning, so they are no part of the pytree

    def __init__(self, guess: ArrayLike, *, spread: str | None = None) -> None:
        if not (spread is None or (isinstance(spread, str) and spread in _SPREADS)):
            raise ValueError(
                f'`spread` must be "normal", "lognormal" or None, not {spread!r}. Its size is '
                "estimated from the data."
            )
        self.spread = spread
        self._labels = Labels.of(guess)
        if callable(guess) or isinstance(guess, Part):
            raise TypeError(
                f"`Each` takes numbers, not {guess!r}. An Unknown is shared by all sets, and "
                "values that are known for each set are Fixed(Each(values))."
            )
        try:
            self.guess = _own_copy(as_array(guess, "Each"))
        except TypeError as error:
            raise (TypeError(_RAGGED) if "regular" in str(error) else error) from None


class Fixed(Part):
    """A leaf of `initial` that is held. The model and `fit.params` get the plain value.

    Args:
        value: a number or an array, or `Each(values)` for those that are known for each data set.
    """

    _fields = ("value",)

    def __init__(self, value: ArrayLike | Each) -> None:
        if isinstance(value, Each) and value.spread:
            raise ValueError("Values that are `Fixed` have no `spread` to estimate. Leave it out.")
        if isinstance(value, Each | int | float | complex):
            self.value: Each | complex | Numeric = value
        elif callable(value) or isinstance(value, Part):
            raise TypeError(f"`Fixed` takes numbers, not {value!r}. Let the model close over it.")
        else:
            self.value = _own_copy(as_array(value, "Fixed"))


def _own_copy(array: Numeric) -> Numeric:
    return array if is_traced(array) else np.array(array)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """It stands among the parameters for the `Fixed` leaf with this number."""

    leaf: int


def filled(params: Tree, held: dict[int, Numeric]) -> Tree:
    """`params` with those values in their slots."""
    if not held:
        return params
    return jax.tree.map(
        lambda leaf: held.get(leaf.leaf, leaf) if isinstance(leaf, Slot) else leaf,
        params,
        is_leaf=lambda leaf: isinstance(leaf, Slot),
    )


def is_for_each(leaf: object) -> bool:
    """Whether that leaf of `initial` has a value for each set."""
    return isinstance(leaf.value if isinstance(leaf, Fixed) else leaf, Each)


def labels_of_sets(leaf: Each | Fixed) -> Labels:
    """Those of the pandas object that was given to an `Each`."""
    each = leaf.value if isinstance(leaf, Fixed) else leaf
    return Labels(each._labels.axes[:1]) if isinstance(each, Each) else Labels()


def value_of(leaf: Each | Fixed) -> Numeric | complex:
    """Its numbers: as they were given if they are held, and else as floats."""
    if isinstance(leaf, Each):
        return as_numbers(leaf.guess, "Each")
    return leaf.value.guess if isinstance(leaf.value, Each) else leaf.value
