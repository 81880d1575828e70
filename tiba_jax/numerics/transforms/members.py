"""What the members of a `vmap` can know of each other."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad

from ..arrays import Numeric, PyTree
from .primitives import new_primitive


def _alone(values: Array, *, reduce: Callable) -> list[Array]:
    return [values]


def _has_no_derivative(primals: Sequence[Array], _tangents: tuple, *, reduce: Callable) -> tuple:
    found = over_members(reduce, *primals)
    return [found], [ad.Zero(jax.typeof(found).to_tangent_aval())]


def _in_a_batch(arrays: Sequence[Array], axes: Sequence[int], *, reduce: Callable) -> tuple:
    return [over_members(reduce, reduce(arrays[0], axis=axes[0]))], [None]


OVER_MEMBERS = "tiba_over_members"
_over_members = new_primitive(OVER_MEMBERS, _alone, _has_no_derivative, None, _in_a_batch, _alone)


def over_members(reduce: Callable, values: Numeric) -> Array:
    """`values`, or under `vmap` reduce(values, axis) over the members, which then share it."""
    return _over_members.bind(values, reduce=reduce)[0]


def any_member(flag: Numeric) -> Array:
    """`flag`, or under `vmap` whether it holds for any member.

    As the condition of a loop, it spares a copy of the whole state in each turn. The body must
    then leave alone the members that have finished.
    """
    return over_members(jnp.any, flag)


def batched_places(tree: PyTree) -> list[int]:
    """Under `vmap`, and outside any `jit` in it, the places of the leaves that differ by member."""
    places: list[int] = []
    watch = jax.custom_batching.custom_vmap(lambda _: None)

    @watch.def_vmap
    def note(_size: int, batched: list[PyTree], _tree: PyTree) -> tuple[None, None]:
        places[:] = np.flatnonzero(jax.tree.leaves(batched)).tolist()
        return None, None

    watch(tree)
    return places
