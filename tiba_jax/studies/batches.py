"""Pytrees of parameters with a leading axis of members."""

import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arrays import AnyArray, is_traced


class Batch(NamedTuple):
    """A pytree taken apart: leaves with a row for each member, and scalars that all share."""

    structure: Any
    varies: tuple[bool, ...]
    rows: list[AnyArray]
    scalars: list[AnyArray]


def _is_listed_array(node: Any) -> bool:
    """Whether `node` is a list of numbers, or of such lists, which people mean as an array."""
    return isinstance(node, list | range) and all(
        isinstance(entry, numbers.Number) or _is_listed_array(entry) for entry in node
    )


def _as_array(leaf: Any, name: str) -> AnyArray:
    if is_traced(leaf):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"`{name}` must hold numbers only, not {leaf!r:.60}.")
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def as_batch(params: Any, name: str) -> Batch:
    """Take `params` apart, once its leaves are seen to agree on the number of members."""
    leaves, structure = jax.tree.flatten(params, is_leaf=_is_listed_array)
    arrays = [_as_array(leaf, name) for leaf in leaves]
    rows = [array for array in arrays if array.ndim]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(
            f"The arrays in `{name}` need one leading axis of the same length, with an entry for "
            f"each member. Their shapes are {[array.shape for array in arrays]}. For a grid, "
            "flatten a meshgrid."
        )
    varies = tuple(array.ndim > 0 for array in arrays)
    return Batch(structure, varies, rows, [array for array in arrays if not array.ndim])


def one_member(structure: Any, varies: tuple[bool, ...], rows: list, scalars: list) -> Any:
    """The pytree of one member, from its entries of the rows."""
    own, shared = iter(rows), iter(scalars)
    return structure.unflatten([next(own if differs else shared) for differs in varies])
