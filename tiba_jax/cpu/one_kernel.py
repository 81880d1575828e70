"""Compiling a whole loop of tiny steps into one kernel.

XLA launches each group of operations by itself, which on a few dozen numbers takes longer than the
arithmetic. It can compile a call as one native function instead, but only of plain operations: no
LAPACK, no sorting, and nothing so large that it would hand it to a library.
"""

import math
import re
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.tree_util import PyTreeDef

from ..numerics.arrays import PyTree, Tree, real_dtype
from ..tracing.jaxprs import Step, all_steps, type_of
from ..tracing.programs import is_compiled_hastily
from .switch import among_many, in_one_kernel, on_a_cpu

# The attribute is XLA's own, and a version that treats it otherwise could refuse the program.
_NEWEST_TRIED = (0, 12)
# Entries. XLA gives a sum of 4,096 in single precision to a library, and was tried up to the other.
_LARGEST_IN_SINGLE, _LARGEST_REDUCED = 4095, 2**17

_OTHERS = frozenset(
    str.split(
        "abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp complex concatenate "
        "cond conj convert_element_type copy cos cumprod cumsum custom_jvp_call custom_vmap_call "
        "div dynamic_slice dynamic_update_slice eq exp expm1 floor gather ge gt imag integer_pow "
        "iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg nextafter not "
        "optimization_barrier or pad pow real rem reshape rev round rsqrt scan select_n "
        "shift_left shift_right_arithmetic sign sin slice split sqrt square squeeze stop_gradient "
        "sub tan tanh tiba_over_members tiba_stored transpose while"
    )
)
_IN_SOME_VERSIONS = frozenset(str.split("le_to lt_to stack tile unstack"))
_REDUCTIONS = frozenset(
    str.split("dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum")
)
_SCATTERS = frozenset(str.split("scatter scatter-add scatter-max scatter-min scatter-mul"))
ALLOWED = _OTHERS | _REDUCTIONS | _SCATTERS


def _is_plain(step: Step) -> bool:
    name = step.primitive.name
    if name in _REDUCTIONS:
        operands = list(map(type_of, step.invars))
        is_single = operands[0].dtype in (np.float32, np.complex64) and name != "dot_general"
        most = _LARGEST_IN_SINGLE if is_single else _LARGEST_REDUCED
        return all(math.prod(operand.shape) <= most for operand in operands)
    if name in _SCATTERS:  # XLA turns one with a single index into the update of a slice
        return type_of(step.invars[1]).ndim == 1
    if name == "call_hi_primitive":  # as which newer versions keep `searchsorted` whole
        return bool(re.search(r"SearchSorted\[.*method=scan\]", str(step.params)))
    return name in ALLOWED | _IN_SOME_VERSIONS


def _marked(program: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """XLA aborts if the kernel leaves an argument unread, as it does one that is a constant.

    So the arrays of each type go in as one vector, which ends in a number from LAPACK that XLA
    cannot know beforehand, and that number is a result too.
    """
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(arguments)
    unknowable = jax.lax.linalg.lu(np.ones((1, 1), real_dtype()))[0][0]
    parts: dict[str, list[Array]] = {}
    for leaf in leaves:
        parts.setdefault(leaf.dtype.name, []).append(leaf.ravel())
    vectors = {
        kind: jnp.concatenate([*own, unknowable.astype(kind)]) for kind, own in parts.items()
    }

    @jax.jit
    def one_kernel(vectors: dict[str, Array]) -> tuple[Tree, dict[str, Array]]:
        starts, given = dict.fromkeys(vectors, 0), []
        for leaf in leaves:
            kind, start = leaf.dtype.name, starts[leaf.dtype.name]
            given.append(vectors[kind][start : start + leaf.size].reshape(leaf.shape))
            starts[kind] += leaf.size
        last_entries = {kind: vector[-1] for kind, vector in vectors.items()}
        return program(*structure.unflatten(given)), last_entries

    return set_xla_metadata(one_kernel(vectors), xla_cpu_small_call="true", inlineable="false")[0]


def _if_plain(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    @jax.jit  # so that it is traced once
    def program(*given: PyTree) -> Tree:
        with in_one_kernel(True):
            return function(*given)

    steps = all_steps(jax.make_jaxpr(program)(*arguments).jaxpr)
    if not all(map(_is_plain, steps)):
        return function(*arguments)
    return jax.custom_batching.sequential_vmap(partial(_marked, program))(*arguments)


def as_one_kernel(function: Callable[..., Tree], *arguments: PyTree, like: Tree) -> Tree:
    """function(*arguments), shaped `like` that, under the conditions of `on_a_cpu`.

    The members of a `vmap` then take turns, and none waits for the slowest.
    """
    is_known = jax.__version_info__[:2] <= _NEWEST_TRIED
    # One loop over the members would undo a sharding of the batch among devices.
    if not is_known or among_many.value or is_compiled_hastily.value or jax.device_count("cpu") > 1:
        return function(*arguments)
    return on_a_cpu(partial(_if_plain, function), function, *arguments, like=like)
