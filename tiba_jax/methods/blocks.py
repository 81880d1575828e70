"""Keeping cubic intermediate results out of memory."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

_BLOCK_ENTRIES = 2**21
_CACHED_ENTRIES = 2**15

# True while tracing a program that every core of a CPU runs a copy of. Blocks that stay in the
# cache then beat those that are large enough to share among threads.
on_each_core = jax.make_user_context(False)


def map_in_blocks(function: Callable[..., Array], *rows: Any, entries: int) -> Array:
    """`vmap` of `function`, in blocks if one row's `entries` times the row count is large."""
    if len(rows[0]) <= max(1, _BLOCK_ENTRIES // entries):
        return jax.vmap(function)(*rows)
    block = (_CACHED_ENTRIES if on_each_core.value else _BLOCK_ENTRIES) // entries
    # Without the checkpoint, reverse mode would store every block.
    checkpointed = jax.checkpoint(function)
    return jax.lax.map(
        lambda row: checkpointed(*row), rows, batch_size=block if block > 1 else None
    )
