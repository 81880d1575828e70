"""Options that make XLA compile sooner on a CPU. Only the outermost `jit` can take them."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from ..arrays import is_traced, is_under_jit
from ..methods.interface import LinearSystem, NonlinearSystem
from ..methods.marching.system import MarchingSystem
from .factorisation import among_many
from .panel import LARGEST_DENSE

_SMALL = 2**18  # numbers in a system, up to which vectorised loops save less than they cost


def _is_small(system: Any) -> bool:
    if isinstance(system, MarchingSystem):
        return system.size * system.signature.components <= LARGEST_DENSE // 4
    is_dense = isinstance(system, LinearSystem | NonlinearSystem)
    return (
        is_dense
        and sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(system)) < _SMALL
    )


def compiler_options(*systems: Any, is_batch: bool = False) -> dict[str, Any]:
    """Those that suit a program that solves `systems`."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {}
    marched = [system for system in systems if isinstance(system, MarchingSystem)]
    # The older emitters save a third of the time, but elimination needs the newer ones.
    if jax.__version_info__ < (0, 10) and (marched or not among_many.value):
        options["xla_cpu_use_fusion_emitters"] = False
    skipped = []
    if not is_batch and all(map(_is_small, systems)):
        options |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    if not among_many.value and all(map(_is_small, systems)):
        skipped.append("tree_reduction_rewriter")  # which makes two kernels of a short sum
    if marched:  # these make twenty rounds of the nested loops, and gain nothing
        skipped += ["while-loop-invariant-code-motion", "simplify-while-loops"]
    if among_many.value:  # each core has a block of its own already
        skipped.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    if marched and all(one.size * one.signature.components <= LARGEST_DENSE for one in marched):
        # Handing the small products of a step to other threads doubles its time.
        options["xla_cpu_multi_thread_eigen"] = False
    return options


# Each takes about 26 MB, and 300 of the 65,530 memory maps that Linux allows a process.
KEPT_PROGRAMS = 32


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _jitted(function: Callable[..., Any], options: tuple, _inputs: Hashable) -> Callable[..., Any]:
    """JAX keeps a function's programs while it lives, so each program gets its own function."""
    own = functools.wraps(function)(lambda *arguments: function(*arguments))
    return jax.jit(own, compiler_options=dict(options) or None)


def run_compiled(function: Callable[..., Any], systems: list[Any], *arguments: Any) -> Any:
    """function(*arguments) under `jit`, with the options for `systems` where it may take them."""
    is_inner = is_under_jit() or is_traced(arguments)
    options = {} if is_inner else compiler_options(*systems)
    leaves, structure = jax.tree.flatten(arguments)
    inputs = structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)
    return _jitted(function, tuple(options.items()), inputs)(*arguments)
