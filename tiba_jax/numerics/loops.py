"""Loops that batch cheaply, and compile into few kernels."""

import math
from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .arrays import Numeric, PyTree, Tree, is_traced, real_dtype, take

# XLA fuses a concatenation of up to 8 arrays, of under 128 bytes in all.
MOST_JOINED, _MOST_JOINED_ENTRIES = 8, 15

SHARED = "shared"  # marks a part of a loop's state that all members of a block have in common
Shared = Annotated[Array, SHARED]


def choose(condition: Numeric | float, first: Tree, second: Tree) -> Tree:
    """`jnp.where` on pytrees."""
    if isinstance(condition, bool | np.bool_):
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _groups(leaves: list[Array]) -> list[list[int]]:
    """The places of the small real leaves, in runs that XLA joins in one kernel."""
    groups: list[list[int]] = [[]]
    for place, leaf in enumerate(leaves):
        if 0 < leaf.size <= _MOST_JOINED_ENTRIES // 2 and not jnp.iscomplexobj(leaf):
            size = sum(leaves[other].size for other in groups[-1]) + leaf.size
            if len(groups[-1]) == MOST_JOINED or size > _MOST_JOINED_ENTRIES:
                groups.append([])
            groups[-1].append(place)
    return [group for group in groups if len(group) > 1]


def _are_shared(state: PyTree, is_marked: bool = False) -> list[bool]:
    """For each leaf, whether it lies in a named tuple's field that is annotated with `SHARED`."""
    if is_marked or not isinstance(state, tuple):
        return [is_marked] * len(jax.tree.leaves(state))
    annotations = list(getattr(type(state), "__annotations__", {}).values()) or [None] * len(state)
    marks = (SHARED in getattr(annotation, "__metadata__", ()) for annotation in annotations)
    return [flag for part, mark in zip(state, marks) for flag in _are_shared(part, mark)]


def while_loop(
    going: Callable[[Tree], Array],
    step: Callable[[Tree], Tree],
    state: Tree,
    in_a_block: bool = False,
) -> Tree:
    """`jax.lax.while_loop`, with the small parts of the state carried in a few vectors.

    Each array of a state is otherwise a kernel of its own, to compile and to launch. Integers in
    it must be exact in the working precision. `in_a_block`, only the `SHARED` parts are joined,
    since a vector that held a member's own number too would differ between the members.
    """
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
    groups = _groups(leaves)
    if in_a_block:
        shared = np.flatnonzero(_are_shared(state)).tolist()
        groups = [shared] if shared else []
    loose = sorted(set(range(len(leaves))) - set(sum(groups, [])))

    def pack(state: Tree) -> list[Array]:
        own = structure.flatten_up_to(state)
        flat = ([jnp.ravel(own[place]).astype(real_dtype()) for place in group] for group in groups)
        return [*map(jnp.concatenate, flat), *(own[place] for place in loose)]

    def unpack(packed: list[Array]) -> Tree:
        own = dict(zip(loose, packed[len(groups) :]))
        for group, vector in zip(groups, packed):
            ends = np.cumsum([0, *(leaves[place].size for place in group)])
            for place, start, stop in zip(group, ends, ends[1:]):
                part = jax.lax.slice(vector, [start], [stop]).reshape(leaves[place].shape)
                own[place] = part.astype(leaves[place].dtype)
        return structure.unflatten(own[place] for place in range(len(leaves)))

    first = pack(structure.unflatten(leaves))
    return unpack(
        jax.lax.while_loop(lambda p: going(unpack(p)), lambda p: pack(step(unpack(p))), first)
    )


def only_if(chosen: Array, tree: Tree) -> Tree:
    """`tree`, for a branch that passes no NaN to a gradient unless it is `chosen`."""

    def guarded(leaf: Array) -> Array:
        is_inexact = jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        return jnp.where(chosen, leaf, jax.lax.stop_gradient(leaf)) if is_inexact else leaf

    return jax.tree.map(guarded, tree)


def map_rows(function: Callable[..., Tree], rows: PyTree, *operands: PyTree) -> Tree:
    """`function` of each row of the arrays in `rows`, stacked. In NumPy if nothing is traced.

    `operands` are what else it reads.
    """
    if is_traced((rows, operands)):
        return jax.lax.map(function, rows)
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(rows)
    results = [function(structure.unflatten(row)) for row in zip(*leaves)]
    return jax.tree.map(lambda *column: np.stack(column), *results)


def map_in_equal_blocks(function: Callable[..., Tree], rows: tuple, most: int) -> Tree:
    """`vmap` of function(*row), on up to `most` rows at once. A remainder would compile again."""
    count = len(jax.tree.leaves(rows)[0])
    if most == 1:
        return jax.lax.map(lambda row: function(*row), rows)
    if count <= most:
        return jax.vmap(function)(*rows)
    blocks = math.ceil(count / most)
    members = np.arange(blocks * math.ceil(count / blocks), dtype=np.int32).reshape(blocks, -1)
    found = jax.lax.map(
        lambda block: jax.vmap(function)(*jax.tree.map(lambda a: take(a, block), rows)), members
    )
    return jax.tree.map(lambda part: part.reshape(members.size, *part.shape[2:])[:count], found)
