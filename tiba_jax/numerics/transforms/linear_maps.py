"""A linear map whose two directions are written by hand, and traced only if they are used.

`jax.lax.custom_linear_solve` traces four functions at once. For a march over many panels that
takes longer than compiling the one that is needed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef

from ..arrays import PyTree, Tree
from .derivatives import directional, moving
from .primitives import new_primitive


class LinearMap(NamedTuple):
    """Functions of (data, inputs), or of (data, cotangents), that close over no tracer."""

    forward: Callable
    backward: Callable  # its transpose
    differentiable: Callable  # the same as `forward`, for the derivatives of the map itself


def apply_map(linear: LinearMap, data: PyTree, inputs: PyTree, like: Tree) -> Tree:
    """linear.forward(data, inputs), which is shaped `like` that."""
    trees: list[PyTreeDef] = [jax.tree.structure(tree) for tree in (data, inputs, like)]

    def flat(function: Callable, given: PyTreeDef) -> Callable:
        return lambda a, b: jax.tree.leaves(function(trees[0].unflatten(a), given.unflatten(b)))

    on_lists = LinearMap(*map(flat, linear, (trees[1], trees[2], trees[1])))
    return trees[2].unflatten(_bind(on_lists, *map(jax.tree.leaves, (data, inputs, like))))


def _bind(
    linear: LinearMap,
    data: Sequence[Array],
    inputs: Sequence[Array],
    like: Sequence[Array | jax.ShapeDtypeStruct],
) -> list:
    results = tuple(jax.ShapeDtypeStruct(one.shape, one.dtype) for one in like)
    return _linear_map.bind(*data, *inputs, linear=linear, count=len(data), results=results)


def _run(*arguments: Array, linear: LinearMap, count: int, results: tuple) -> list[Array]:
    return linear.forward(arguments[:count], arguments[count:])


def _jvp(
    primals: tuple, tangents: tuple, *, linear: LinearMap, count: int, results: tuple
) -> tuple:
    def function(own: tuple) -> list:
        return linear.differentiable(own[:count], own[count:])

    outputs = _bind(linear, primals[:count], primals[count:], results)
    return outputs, directional(function, tuple(primals), moving(tangents))[1]


def _transpose(
    bars: list, *arguments: Array, linear: LinearMap, count: int, results: tuple
) -> list:
    inputs = arguments[count:]
    like = [one.aval if ad.is_undefined_primal(one) else one for one in inputs]

    def differentiable(data: list, bars: list) -> list:
        zeros = [jnp.zeros(one.shape, one.dtype) for one in like]
        return jax.vjp(partial(linear.differentiable, data), zeros)[1](list(bars))[0]

    transposed = LinearMap(linear.backward, linear.forward, differentiable)
    found = _bind(transposed, arguments[:count], list(map(ad.instantiate_zeros, bars)), like)
    return [None] * count + [
        a if ad.is_undefined_primal(b) else None for a, b in zip(found, inputs)
    ]


def _batch(arguments: list, axes: list, *, linear: LinearMap, count: int, results: tuple) -> tuple:
    size = next(array.shape[axis] for array, axis in zip(arguments, axes) if axis is not None)
    inputs = [batching.bdim_at_front(*pair, size) for pair in zip(arguments[count:], axes[count:])]

    def batched(function: Callable) -> Callable:
        return lambda data, own: jax.vmap(function, (list(axes[:count]), 0))(list(data), own)

    like = [jax.ShapeDtypeStruct((size, *one.shape), one.dtype) for one in results]
    return _bind(LinearMap(*map(batched, linear)), arguments[:count], inputs, like), [0] * len(like)


_linear_map = new_primitive("tiba_linear_map", _run, _jvp, _transpose, _batch)
