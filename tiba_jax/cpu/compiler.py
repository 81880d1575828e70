"""Options that make XLA compile sooner on a CPU. Only the outermost `jit` can take them."""

from typing import NamedTuple

import jax

from ..numerics.arrays import CompilerOptions
from .switch import among_many, is_tuned


class Workload(NamedTuple):
    """What a system tells the CPU's tricks about its program."""

    is_small: bool = False  # so that vectorised loops save less than they cost to compile
    takes_steps: bool = False  # in nested loops
    has_small_steps: bool = False  # whose products no second thread would speed up
    suits_elimination: bool = False  # small matrices, that need pivots only among pairs of rows
    suits_lanes: bool = False  # every member takes one path, so the solve can be laid out in lanes
    matrix_size: int = 0  # of the largest that it factorises


def compiler_options(platform: str, *loads: Workload, is_batch: bool = False) -> CompilerOptions:
    """Those that suit a program for `platform` with these workloads."""
    if not is_tuned(platform):
        return {}
    options: CompilerOptions = {}
    marched = [one for one in loads if one.takes_steps]
    is_small = all(one.is_small for one in loads)
    # The older emitters save a third of the time, but elimination needs the newer ones.
    if jax.__version_info__ < (0, 10) and (marched or not among_many.value):
        options["xla_cpu_use_fusion_emitters"] = False
    skipped = []
    if not is_batch and is_small:
        options |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    if not among_many.value and is_small:
        skipped.append("tree_reduction_rewriter")  # which makes two kernels of a short sum
    if marched:  # these make twenty rounds of the nested loops, and gain nothing
        skipped += ["while-loop-invariant-code-motion", "simplify-while-loops"]
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    if marched and all(one.has_small_steps for one in marched):
        # Handing the small products of a step to other threads doubles its time.
        options["xla_cpu_multi_thread_eigen"] = False
    return on_one_thread(options) if among_many.value else options


def on_one_thread(options: CompilerOptions) -> CompilerOptions:
    """Those `options`, for a program that is to keep to the thread which calls it."""
    passes = filter(None, [options.get("xla_disable_hlo_passes"), "cpu-parallel-task-assigner"])
    return options | {
        "xla_disable_hlo_passes": ",".join(passes),
        "xla_cpu_multi_thread_eigen": False,
    }


def quick_options(platform: str, load: Workload) -> CompilerOptions | None:
    """Those for a first answer, if compiling takes most of the wait for it. Else None."""
    if not (is_tuned(platform) and load.takes_steps and load.is_small):
        return None
    return compiler_options(platform, load) | {"xla_backend_optimization_level": 0}
