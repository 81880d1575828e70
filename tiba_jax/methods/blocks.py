"""Keeping cubic intermediate results out of memory."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

_BLOCK_ENTRIES = 2**21


def map_in_blocks(function: Callable[..., Array], *rows: Any, entries: int) -> Array:
    """`vmap` of `function`, in blocks if one row's `entries` times the row count is large."""
    block = max(1, _BLOCK_ENTRIES // entries)
    if block >= len(rows[0]):
        return jax.vmap(function)(*rows)
    # Without the checkpoint, reverse mode would store every block.
    return jax.lax.map(lambda row: jax.checkpoint(function)(*row), rows, batch_size=block)
