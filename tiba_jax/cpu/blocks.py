"""Working in blocks that keep large arrays out of memory, or within the cache of a core."""

from collections.abc import Callable
from typing import Any

import jax

from ..numerics.arrays import Tree
from .lanes import LANES, block_of_lanes
from .switch import among_many, on_each_core

_BLOCK_ENTRIES = 2**21  # 16 MB: large enough to share among threads
_CACHED_ENTRIES = 2**15  # when every core runs a copy, blocks that stay in its cache are faster
_MOST_BLOCKS = 128  # for each call, to spread Python's overhead
# These limit the largest array in a block of members: to a core's cache, to keep a million members
# within 0.6 GB, and where one factorisation serves them all.
_CACHE_BYTES, _MOST_BYTES, _SHARED_BYTES = 2**19, 2**25, 2**23
_FEWEST_MEMBERS, _MOST_MEMBERS = 24, 64  # enough to share the work on the method's tables
# More members gain little, and ask for more steps. The bytes keep a sweep within about 1 GB.
_SHARING_MEMBERS, _SHARING_BYTES = 128, 2**27 + 2**20
_CHEAP_BLOCKS = 32  # of fits in a call, which then takes ten times Python's share of it
_ALONE_IN_A_CALL = 4  # so that they share the cost of clearing its memory


def map_in_blocks(function: Callable[..., Tree], *rows: Any, entries: int) -> Tree:
    """`vmap` of `function`, in blocks if one row's `entries` times the row count is large."""
    if len(rows[0]) <= max(1, _BLOCK_ENTRIES // entries):
        return jax.vmap(function)(*rows)
    block = (_CACHED_ENTRIES if on_each_core.value else _BLOCK_ENTRIES) // entries
    # Without the checkpoint, reverse mode would store every block.
    checkpointed = jax.checkpoint(function)
    return jax.lax.map(
        lambda row: checkpointed(*row), rows, batch_size=block if block > 1 else None
    )


def blocks_for_a_core(own: int, common: int) -> tuple[int, int]:
    """The members in a block and the blocks in a call, for a `Footprint` of these bytes."""
    if common:
        return max(_SHARED_BYTES, 4 * common) // own, 1
    block = min(max(_CACHE_BYTES // own, _FEWEST_MEMBERS), _MOST_MEMBERS, _MOST_BYTES // own) or 1
    if among_many.value and own * LANES < _MOST_BYTES:
        block = block_of_lanes(own)
    return block, max(1, min(_MOST_BLOCKS, 2 * _MOST_BYTES // (own * block)))


def blocks_that_share_steps(own: int, _common: int, most: int = 0) -> tuple[int, int]:
    """The same for members that march together. Blocks differ in cost, so each is a call."""
    return 1 << max(min(most or _SHARING_MEMBERS, _SHARING_BYTES // own).bit_length() - 1, 0), 1


def one_at_a_time(_own: int, _common: int) -> tuple[int, int]:
    """The same for members that march alone, which under `vmap` would wait for each other."""
    return 1, _ALONE_IN_A_CALL


def blocks_of_fits(most: int, is_cheap: bool, own: int, _common: int) -> tuple[int, int]:
    """The same for up to `most` fits in a block. Only cheap ones need several blocks in a call."""
    block = max(1, min(most, _MOST_BYTES // own))
    return block, max(1, min(_CHEAP_BLOCKS, 2 * _MOST_BYTES // (own * block))) if is_cheap else 1
