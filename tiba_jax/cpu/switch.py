"""Whether the tricks in this folder are in use. Without them, a CPU takes every device's path.

A function that is being traced cannot know its platform: its user may compile ahead, or have
several kinds of device. So the choice waits until the program is lowered.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.tree_util import PyTreeDef

from ..numerics.arrays import PyTree, is_traced, is_under_jit
from ..numerics.transforms.primitives import compile_as, new_primitive, shape_of

# As contexts of JAX's, these are part of the key of every `jit` inside.
# True while tracing a batch that suits elimination, is large enough to repay its compilation, and
# is never differentiated.
among_many = jax.make_user_context(False)
# True while tracing a program that every core runs a copy of.
on_each_core = jax.make_user_context(False)
# True while tracing a loop that becomes one kernel, and so cannot call LAPACK.
in_one_kernel = jax.make_user_context(False)


def is_tuned(platform: str = "cpu") -> bool:
    """Whether a program for `platform` gets them. TIBA_JAX_TUNE_CPU=0 switches them off."""
    return os.environ.get("TIBA_JAX_TUNE_CPU") != "0" and platform == "cpu"


def platform_of(arguments: PyTree) -> str:
    """Where a `jit` of these would run, or "traced" if it is to be part of another program."""
    if is_traced(arguments) or is_under_jit():
        return "traced"
    placed = [a for a in jax.tree.leaves(arguments) if isinstance(a, Array) and a.committed]
    return next(iter((placed or [jax.device_put(0)])[0].devices())).platform


def _run_plain(*arrays: Array, tuned: Callable, plain: Callable, results: tuple) -> list[Array]:
    return plain(*arrays)


def _run_tuned(*arrays: Array, tuned: Callable, plain: Callable, results: tuple) -> list[Array]:
    return tuned(*arrays)


def _batch(arrays: list, axes: list, *, tuned: Callable, plain: Callable, results: tuple) -> tuple:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    tuned, plain = (jax.vmap(function, tuple(axes)) for function in (tuned, plain))
    results = tuple(jax.ShapeDtypeStruct((size, *one.shape), one.dtype) for one in results)
    return _either.bind(*arrays, tuned=tuned, plain=plain, results=results), [0] * len(results)


_either = new_primitive("tiba_on_a_cpu", _run_plain, None, None, _batch)
compile_as(_either, _run_tuned, "cpu")


def on_a_cpu(tuned: Callable, plain: Callable, *arguments: PyTree, like: PyTree) -> Any:
    """tuned(*arguments) in a program for a CPU, and else plain(*arguments), shaped `like` that.

    Only the one that is needed is traced. Neither may close over a tracer, or be differentiated.
    """
    if not is_tuned():
        return plain(*arguments)
    structure: PyTreeDef
    arrays, structure = jax.tree.flatten(arguments)

    def flat(function: Callable) -> Callable:
        return lambda *given: jax.tree.leaves(function(*structure.unflatten(given)))

    results = tuple(map(shape_of, jax.tree.leaves(like)))
    found = _either.bind(*arrays, tuned=flat(tuned), plain=flat(plain), results=results)
    return jax.tree.unflatten(jax.tree.structure(like), found)
