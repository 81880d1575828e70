"""Compiling a function, and keeping a bounded number of programs."""

import dataclasses
import functools
import time
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ..numerics.arrays import CompilerOptions, PyTree, Tree, UserCallable, is_traced, is_under_jit
from ..numerics.transforms.meshes import on_any_mesh

# Each takes about 26 MB, and 300 of the 65,530 memory maps that Linux allows a process.
KEPT_PROGRAMS = 32
# A quick program compiles in 40% of the time, and runs half as fast. So the fast one is paid for
# once the quick one has run five times as long as its own first call took.
_REPAID = 5
_SMALL_ARRAY = 4096  # entries, whose copy in each of twenty calls costs one `device_put`

# True while tracing a program whose compilation counts for more than its speed.
is_compiled_hastily = jax.make_user_context(False)


def drop_unknown_option(options: CompilerOptions, error: Exception) -> None:
    """Take from `options` the one that XLA no longer knows. If `error` names none, raise it."""
    unknown = [name for name in options if f"No such compile option: '{name}'" in str(error)]
    if not unknown:
        raise error
    del options[unknown[0]]


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _jitted(
    function: Callable[..., Tree], options: tuple, _inputs: Hashable
) -> Callable[..., Tree]:
    """JAX keeps a function's programs while it lives, so each program gets its own function."""
    sealed = functools.wraps(function)(lambda *arguments: on_any_mesh(function, *arguments))
    known = dict(options)
    jitted = jax.jit(sealed, compiler_options=known or None)

    def call(*arguments: PyTree) -> Tree:
        nonlocal jitted
        while True:
            try:
                return jitted(*arguments)
            except jax.errors.JaxRuntimeError as error:
                drop_unknown_option(known, error)
                jitted = jax.jit(sealed, compiler_options=known or None)

    return call


def _inputs(arguments: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


def run_compiled(
    function: Callable[..., Tree], options: CompilerOptions, *arguments: PyTree
) -> Tree:
    """function(*arguments) under `jit`, with the compiler's `options` if that is the outermost."""
    options = {} if is_under_jit() or is_traced(arguments) else options
    return _jitted(function, tuple(options.items()), _inputs(arguments))(*arguments)


@dataclasses.dataclass
class _Account:
    """Of one quick program, in seconds."""

    first_call: float = 0
    later_calls: float = 0


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _account(_function: UserCallable, _inputs: Hashable) -> _Account:
    return _Account()


def run_quickly_at_first(
    function: Callable[..., Tree], quick: CompilerOptions, fast: CompilerOptions, *arguments: PyTree
) -> Tree:
    """function(*arguments) on concrete values, under the `quick` options until `fast` ones pay."""
    inputs = _inputs(arguments)
    account = _account(function, inputs)
    if account.later_calls > _REPAID * account.first_call:
        return _jitted(function, tuple(fast.items()), inputs)(*arguments)
    started = time.perf_counter()
    with is_compiled_hastily(True):
        result = jax.block_until_ready(_jitted(function, tuple(quick.items()), inputs)(*arguments))
    if account.first_call:
        account.later_calls += time.perf_counter() - started
    else:
        account.first_call = time.perf_counter() - started
    return result


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _on_leaves(function: Callable[..., Tree], structure: PyTreeDef) -> Callable[..., Tree]:
    return functools.wraps(function)(
        lambda leaves, other: function(structure.unflatten(leaves), other)
    )


def on_the_device(tree: Tree) -> Tree:
    """With its large arrays sent there once. Small ones are cheaper to copy in each call."""
    return jax.tree.map(lambda a: jax.device_put(a) if np.size(a) > _SMALL_ARRAY else a, tree)


def for_many_calls(
    function: Callable[..., Tree], options: CompilerOptions, fixed: PyTree, like: PyTree
) -> Callable[..., Tree]:
    """function(fixed, other) compiled, for concrete values of `other` that are `like` these.

    `fixed` is taken apart, and sent to the device, only once.
    """
    leaves, structure = jax.tree.flatten(fixed)
    own = _jitted(_on_leaves(function, structure), tuple(options.items()), _inputs((leaves, like)))
    return functools.partial(own, on_the_device(leaves))
