"""Choosing between LAPACK and elimination across the members, once the batch is known."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ..numerics.arrays import Numeric, PyTree, is_traced, namespace
from ..numerics.factorisation import (
    LARGE,
    Factors,
    HalfInverse,
    Inverse,
    factorise_by_lapack,
    half_invert,
    solve_factored,
)
from ..numerics.transforms.derivatives import directional, moving
from ..numerics.transforms.primitives import shape_of
from .elimination import LARGEST_IN_FULL, invert_all, solve_all
from .exchange import Exchanged, exchange
from .lanes import block_of_lanes, in_blocks_of_lanes
from .switch import among_many, in_one_kernel, is_tuned, on_a_cpu, on_each_core

_FEW = 8  # members, up to which elimination costs more than it saves
_LARGE_VMAP = 1024  # members, from which a `vmap` repays the compilation of lanes


def _inverse_by_lapack(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix.T).T


_invert = jax.custom_batching.custom_vmap(_inverse_by_lapack)


@_invert.def_vmap
def _invert_batch(size: int, _batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    one_by_one = jax.vmap(_inverse_by_lapack)
    if jax.export.is_symbolic_dim(size) or size <= _FEW:
        return one_by_one(matrices), True
    together = partial(invert_all, redo=_inverse_by_lapack)
    return on_a_cpu(together, one_by_one, matrices, like=matrices), True


def factorise(matrix: Array) -> Factors:
    """Factor `matrix` (N, N), outside differentiation."""
    matrix = jax.lax.stop_gradient(matrix)
    # A small inverse costs a lone solve nothing, and a `vmap` may yet come.
    if among_many.value or (len(matrix) <= LARGEST_IN_FULL and is_tuned()):
        return Inverse(_invert(matrix))
    return factorise_by_lapack(matrix)


def factorise_in_a_loop(matrix: Array) -> Factors | HalfInverse | Exchanged:
    """The same, where a loop does it many times."""
    if in_one_kernel.value:
        return exchange(matrix)
    if among_many.value:
        return factorise(matrix)
    return half_invert(matrix) if len(matrix) < LARGE else factorise_by_lapack(matrix)


def solve_with_rows(matrix: Array, rhs: Array, rows: Numeric) -> tuple[Array, Array]:
    """matrix⁻¹ rhs, and outside differentiation rows matrix⁻¹, for rows (k, N)."""
    if among_many.value:
        return _solve_one_of_many(matrix, rhs, rows)
    factors = factorise(matrix)
    return solve_factored(matrix, factors, rhs), factors.solve_rows(jax.lax.stop_gradient(rows))


def _solve_by_lapack(matrix: Array, rhs: Array, rows: Array) -> tuple[Array, Array]:
    factors = factorise_by_lapack(matrix)
    return solve_factored(matrix, factors, rhs), factors.solve_rows(rows)


_solve_one_of_many = jax.custom_batching.custom_vmap(_solve_by_lapack)


@_solve_one_of_many.def_vmap
def _solve_batch(size: int, batched: list[bool], *arrays: Array) -> tuple:
    matrices, rhs, rows = arrays
    if not batched[0] or batched[2]:
        axes = tuple(0 if has else None for has in batched)
        return jax.vmap(_solve_by_lapack, axes)(*arrays), (True, True)
    matrices, rhs = jnp.moveaxis(matrices, 0, -1), jnp.broadcast_to(rhs, matrices.shape[:2]).T
    found = solve_all(matrices, rhs, rows, partial(_solve_by_lapack, rows=rows))
    return tuple(jnp.moveaxis(part, -1, 0) for part in found), (True, True)


def in_lanes_when_large(function: Callable, matrix_bytes: Callable[..., int]) -> Callable:
    """function(task), which a large `vmap` that is not differentiated lays out in lanes.

    matrix_bytes(task, varies) is the size of one member's matrix, or 0 if all share one.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def in_batch(size: int, batched: list[PyTree], task: PyTree) -> tuple:
        (varies,) = batched
        plain = jax.vmap(function, (jax.tree.map(lambda has: 0 if has else None, varies),))

        def in_lanes(task: PyTree) -> PyTree:
            # One loop over the blocks would undo a sharding of the batch among devices.
            if jax.device_count("cpu") > 1 or not (own := matrix_bytes(task, varies)):
                return plain(task)
            with among_many(True):
                return in_blocks_of_lanes(function, task, varies, size, block_of_lanes(own))

        if jax.export.is_symbolic_dim(size) or size < _LARGE_VMAP:
            found = plain(task)
        else:
            one = jax.eval_shape(function, jax.tree.map(shape_of, task, varies))
            like = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype), one)
            found = on_a_cpu(in_lanes, plain, task, like=like)
        return found, jax.tree.map(lambda _: True, found)

    differentiable = jax.custom_jvp(lambda task: batchable(task))
    differentiable.defjvp(lambda a, b: directional(function, a[0], moving(b)), symbolic_zeros=True)
    # A sweep has blocks of its own.
    return lambda task: (differentiable if is_tuned() and not on_each_core.value else function)(
        task
    )


def thin_svd(matrix: Numeric) -> tuple[Numeric, Numeric, Numeric]:
    """In NumPy, or in JAX outside differentiation.

    A batch of them would wait on XLA's threads, for ever if each thread runs such a program.
    """
    decompose = partial(namespace(matrix).linalg.svd, full_matrices=False)
    if not is_traced(matrix):
        return decompose(matrix)
    in_turn = jax.custom_batching.sequential_vmap(lambda own: tuple(decompose(own)))
    return on_a_cpu(in_turn, decompose, matrix, like=jax.eval_shape(decompose, matrix))
