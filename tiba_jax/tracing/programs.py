"""Compiling a function, and keeping a bounded number of programs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..numerics.arrays import is_traced, is_under_jit
from ..numerics.meshes import on_any_mesh

# Each takes about 26 MB, and 300 of the 65,530 memory maps that Linux allows a process.
KEPT_PROGRAMS = 32


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _jitted(function: Callable[..., Any], options: tuple, _inputs: Hashable) -> Callable[..., Any]:
    """JAX keeps a function's programs while it lives, so each program gets its own function."""
    own = functools.wraps(function)(lambda *arguments: on_any_mesh(function, *arguments))
    return jax.jit(own, compiler_options=dict(options) or None)


def _inputs(arguments: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


def run_compiled(function: Callable[..., Any], options: dict[str, Any], *arguments: Any) -> Any:
    """function(*arguments) under `jit`, with the compiler's `options` if that is the outermost."""
    options = {} if is_under_jit() or is_traced(arguments) else options
    return _jitted(function, tuple(options.items()), _inputs(arguments))(*arguments)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _on_leaves(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    return functools.wraps(function)(
        lambda leaves, other: function(structure.unflatten(leaves), other)
    )


def for_many_calls(
    function: Callable[..., Any], options: dict[str, Any], fixed: Any, like: Any
) -> Callable[[Any], Any]:
    """function(fixed, other) compiled, for concrete values of `other` that are `like` these.

    `fixed` is taken apart, and sent to the device, only once.
    """
    leaves, structure = jax.tree.flatten(fixed)
    own = _jitted(_on_leaves(function, structure), tuple(options.items()), _inputs((leaves, like)))
    return functools.partial(own, jax.device_put(leaves))
