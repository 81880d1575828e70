"""Derivatives in only the leaves that move, and those of a root by the implicit function theorem.

`jax.lax.custom_root` gives every constant a tangent of zeros. Then y**3.0 at y < 0 multiplies
log(y) by zero, which is NaN. Here a constant has no tangent at all.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad
from jax.tree_util import PyTreeDef

from ..arrays import PyTree, Tree


def moving(tangents: PyTree) -> dict[int, Array]:
    """The leaves of `tangents` that are not known to be zero, by their places."""
    leaves = jax.tree.leaves(tangents, is_leaf=lambda leaf: isinstance(leaf, ad.Zero))
    # `jvp` hands on a Python number as it was given.
    leaves = [jnp.asarray(leaf) if isinstance(leaf, float | complex) else leaf for leaf in leaves]
    return {
        place: tangent
        for place, tangent in enumerate(leaves)
        if not isinstance(tangent, SymbolicZero | ad.Zero) and tangent.dtype != jax.dtypes.float0
    }


def leaves_at(data: PyTree, places: Iterable[int]) -> dict[int, Array]:
    """Some leaves of `data`, by their places."""
    leaves = jax.tree.leaves(data)
    return {place: leaves[place] for place in places}


def with_leaves(data: Tree, values: Mapping[int, object]) -> Tree:
    """`data`, with `values` in those places."""
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(data)
    return structure.unflatten(values.get(place, leaf) for place, leaf in enumerate(leaves))


def directional(function: Callable, data: PyTree, tangents: dict[int, Array]) -> tuple[Any, Any]:
    """function(data), and its change for the `moving` leaves."""
    at = leaves_at(data, tangents)
    return jax.jvp(lambda values: function(with_leaves(data, values)), (at,), (tangents,))


def linearise(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The Jacobian and the value."""
    return jax.jacfwd(lambda vector: (function(vector),) * 2, has_aux=True)(at)


@jax.custom_batching.custom_vmap
def _batched_with(found: Tree, _data: PyTree) -> Tree:
    """`found`, with a batch axis on every part if any of the data has one.

    The tangents have that, and JAX fails where a rule's results are batched unlike its function's.
    """
    return found


@_batched_with.def_vmap
def _batch_every_part(size: int, batched: list[PyTree], found: PyTree, data: PyTree) -> tuple:
    def widen(part: Array, has_axis: bool) -> Array:
        return part if has_axis else jnp.broadcast_to(part, (size, *part.shape))

    found = jax.tree.map(widen, found, batched[0])
    return _batched_with(found, data), jax.tree.map(lambda _: True, found)


def implicit_root(change_in_root: Callable, data: PyTree, found: Tree) -> Tree:
    """`found`, a root of some equations in `data`, with derivatives of any order and mode.

    change_in_root(data, root, moving tangents) may not close over tracers.
    """
    return _root(change_in_root, data, _batched_with(*jax.lax.stop_gradient((found, data))))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(change_in_root: Callable, data: PyTree, found: Tree) -> Tree:
    return found


def _root_jvp(change_in_root: Callable, primals: tuple, tangents: tuple) -> tuple:
    root = _root(change_in_root, *primals)
    return root, change_in_root(primals[0], root, moving(tangents[0]))


_root.defjvp(_root_jvp, symbolic_zeros=True)


def same_traces() -> contextlib.AbstractContextManager:
    """A context that shares traces with rules for derivatives, which JAX 0.9 gives a mesh."""
    return jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())


def moving_places(tree: PyTree) -> list[int]:
    """Under `jvp`, and outside any `jit` in it, the places of the leaves that have tangents."""
    places: list[int] = []

    def note(_primals: tuple, tangents: tuple) -> tuple[float, float]:
        places.extend(moving(tangents[0]))
        return 0.0, 0.0

    watch = jax.custom_jvp(lambda _: 0.0)
    watch.defjvp(note, symbolic_zeros=True)
    watch(tree)
    return places
