"""Steering which operations XLA joins into one kernel."""

import math
from collections.abc import Callable
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import Numeric, real_dtype, take
from ..numerics.loops import MOST_JOINED
from ..numerics.transforms.primitives import compile_as, new_identity
from .switch import in_one_kernel, is_tuned, on_a_cpu

_GROUP = 4  # rows, which for two components fill the 128 lanes of a TPU
_WIDE = 128  # entries on the last axis, from which a plain gather is the fastest, and pads little

_stored = new_identity("tiba_stored")
compile_as(_stored, lambda values: values / (1 + 0 * values), "cpu")


def stored(values: Numeric) -> jax.Array:
    """Finite `values`, computed once however often a larger array reads them.

    XLA on a CPU would redo cheap operations for every entry of that array, and some versions
    ignore `optimization_barrier`. None repeats a division.
    """
    return _stored.bind(values) if is_tuned() else cast(Array, values)


def slopes_at(function: Callable[[Array], Array], at: Array) -> Callable[[Array], Array]:
    """The linearisation of `function`, whose factors are computed once for all directions.

    XLA takes a cosine for cheap, and would work it out again for each.
    """

    def kept(factor: Array) -> Array:
        return stored(factor) if jnp.issubdtype(jnp.result_type(factor), jnp.inexact) else factor

    return jax.tree.map(kept, jax.linearize(function, at)[1])


@jax.custom_batching.custom_vmap
def _by_slices(array: Array, rows: Array) -> Array:
    pick = partial(jax.lax.dynamic_slice_in_dim, array, slice_size=1, allow_negative_indices=False)
    starts = stored(rows.astype(real_dtype())).astype(rows.dtype) if len(rows) > 2 else rows
    slices = [pick(jax.lax.index_in_dim(starts, k, keepdims=False)) for k in range(len(rows))]
    groups = [slices[k : k + MOST_JOINED] for k in range(0, len(rows), MOST_JOINED)]
    return jnp.concatenate([jnp.concatenate(group).swapaxes(1, 2) for group in groups]).swapaxes(
        1, 2
    )


@_by_slices.def_vmap
def _by_gather(_size: int, batched: list[bool], array: Array, rows: Array) -> tuple[Array, bool]:
    return jax.vmap(take, [0 if flag else None for flag in batched])(array, rows), True


def _by_groups(array: Array, rows: Array) -> Array:
    """For a gather, a TPU copies the array with its last axis padded to 128 entries."""
    size = math.gcd(len(array), _GROUP)
    groups = take(array.reshape(len(array) // size, -1), rows // size).reshape(len(rows), size, -1)
    is_wanted = (rows % size)[:, None, None] == np.arange(size)[None, :, None]
    return jnp.sum(jnp.where(is_wanted, groups, 0), axis=1).reshape(len(rows), *array.shape[1:])


def read_rows(array: Array, rows: Numeric) -> Array:
    """A few `rows` of a large array of three axes, outside differentiation.

    XLA would split a gather from so large an array over threads, at ten times the cost.
    """
    if array.shape[-1] >= _WIDE or in_one_kernel.value:
        return take(array, rows)
    like = jax.ShapeDtypeStruct((len(rows), *array.shape[1:]), array.dtype)
    return on_a_cpu(_by_slices, _by_groups, array, rows, like=like)
