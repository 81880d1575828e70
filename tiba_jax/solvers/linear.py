"""The jitted core of a linear solve. It sees arrays only, never the user's functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, stored, value_and_change
from ..methods.blocks import on_each_core
from ..methods.interface import Errors, LinearSystem, Solved
from .factorisation import among_many, solve_with_rows
from .lanes import block_of_lanes, in_blocks_of_lanes
from .status import Found, Status, input_failures, judge

_LARGE_VMAP = 1024  # members, from which a `vmap` is laid out in lanes


class _Answer(NamedTuple):
    unknowns: Array
    estimate: Array
    status: Array
    errors: Errors | None


@jax.jit
def assemble_system(system: LinearSystem) -> tuple[Array, Array]:
    """The matrix and the right-hand side."""
    return system.assemble()


@jax.jit
def _answer(task: tuple[LinearSystem, AnyArray | None]) -> _Answer:
    system, tol = task
    matrix, rhs = system.assemble()
    dtype = jnp.result_type(matrix, rhs)
    matrix, rhs = matrix.astype(dtype), rhs.astype(dtype)
    if among_many.value:  # which reads it many times
        matrix = stored(matrix)
    unknowns, green = solve_with_rows(matrix, rhs, system.probes())

    frozen, arrays = jax.lax.stop_gradient((system, (matrix, rhs, unknowns)))
    errors, finite = None, jnp.asarray(True)
    if tol is not None:
        solved = Solved(*arrays, green)
        errors, finite = frozen.errors(solved), jnp.all(jnp.isfinite(solved.magnitude()))
    estimate, status = judge(
        errors, tol, (~finite, Status.NON_FINITE), *input_failures(frozen.soundness())
    )
    return _Answer(unknowns, estimate, status, errors)


_batchable = jax.custom_batching.custom_vmap(_answer)


@_batchable.def_vmap
def _answer_batch(size: int, batched: list[Any], task: Any) -> tuple[_Answer, Any]:
    (varies,) = batched
    axes = jax.tree.map(lambda has: 0 if has else None, varies)
    # One loop over the blocks would undo a sharding of the batch among devices.
    is_large = not jax.export.is_symbolic_dim(size) and size >= _LARGE_VMAP
    if is_large and jax.device_count() == 1 and any(jax.tree.leaves(varies[0].matrix_data())):
        matrix, rhs = jax.eval_shape(jax.vmap(assemble_system, axes[:1]), task[0])
        block = block_of_lanes(rhs.shape[1] ** 2 * jnp.result_type(matrix, rhs).itemsize)
        with among_many(True):
            answers = in_blocks_of_lanes(_answer, task, varies, size, block)
    else:
        answers = jax.vmap(_answer, (axes,))(task)
    return answers, jax.tree.map(lambda _: True, answers)


_differentiable = jax.custom_jvp(lambda task: _batchable(task))
_differentiable.defjvp(
    lambda primals, tangents: value_and_change(_answer, *primals, *tangents), symbolic_zeros=True
)


def solve_system(system: LinearSystem, tol: AnyArray | None) -> Found:
    """Without `tol`, errors are not estimated."""
    may_batch = system.suits_elimination and jax.default_backend() == "cpu"
    # A sweep has blocks of its own. With no mesh set, JAX 0.9 traces a derivative's rule anew.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        answer = (_differentiable if may_batch and not on_each_core.value else _answer)(
            (system, tol)
        )
    estimate, errors = jax.lax.stop_gradient((answer.estimate, answer.errors))
    return estimate, answer.status, system.series(answer.unknowns), errors
