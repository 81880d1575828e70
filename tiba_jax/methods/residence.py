"""Cached tables are NumPy arrays, which sampling reads. Each has one copy on the device."""

import weakref
from typing import Any

import jax
import numpy as np

# By the identity of a table: its copy on each default device, made when it is first needed.
_copies: dict[int, dict[Any, jax.Array]] = {}


def as_resident(tables: Any) -> Any:
    """The pytree `tables`, marked as constant for as long as it lives."""
    for table in jax.tree.leaves(tables):
        if id(table) not in _copies:
            _copies[id(table)] = {}
            weakref.finalize(table, _copies.pop, id(table))
    return tables


def with_device_tables(tree: Any) -> Any:
    """`tree`, with each resident table replaced by its copy. Not for use under `jit`."""
    if not jax.sharding.get_abstract_mesh().empty:  # a copy would be tied to that mesh
        return tree
    device = jax.config.values["jax_default_device"]

    def on_device(leaf: Any) -> Any:
        copies = _copies.get(id(leaf))
        if copies is None:
            return leaf
        if device not in copies:  # on a CPU it could share the table's memory, and keep it alive
            copies[device] = jax.device_put(np.array(leaf))
        return copies[device]

    return jax.tree.map(on_device, tree)
