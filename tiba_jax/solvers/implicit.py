"""Derivatives of a root, by the implicit function theorem.

`jax.lax.custom_root` gives every constant a tangent of zeros. Then y**3.0 at y < 0 multiplies
log(y) by zero, which is NaN. Here a constant has no tangent at all.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import change_of
from .factorisation import factorise, solve_factored

Residual = Callable[[Any, Any], Any]


def linearise(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The Jacobian and the value."""
    return jax.jacfwd(lambda vector: (function(vector),) * 2, has_aux=True)(at)


def solve_dense(residual: Residual, data: Any, root: Array, rhs: Array) -> Array:
    """Solve with the Jacobian of `residual` in a root that is one real vector."""
    matrix = linearise(partial(residual, data), root)[0]
    return solve_factored(matrix, factorise(matrix), rhs)


@jax.custom_batching.custom_vmap
def _batched_with(found: Any, _data: Any) -> Any:
    """`found`, with a batch axis on every part if any of the data has one.

    The tangents have that, and JAX fails where a rule's results are batched unlike its function's.
    """
    return found


@_batched_with.def_vmap
def _batch_every_part(size: int, batched: list[Any], found: Any, data: Any) -> tuple[Any, Any]:
    def widen(part: Array, has_axis: bool) -> Array:
        return part if has_axis else jnp.broadcast_to(part, (size, *part.shape))

    found = jax.tree.map(widen, found, batched[0])
    return _batched_with(found, data), jax.tree.map(lambda _: True, found)


def implicit_root(residual: Residual, solve: Callable[..., Any], data: Any, found: Any) -> Any:
    """`found`, a root of residual(data, ·), with derivatives in `data` of any order and mode.

    solve(residual, data, root, rhs) inverts the Jacobian. Neither function may close over tracers.
    """
    return _root(residual, solve, data, _batched_with(*jax.lax.stop_gradient((found, data))))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(residual: Residual, solve: Callable[..., Any], data: Any, found: Any) -> Any:
    return found


def _implicit_root_jvp(
    residual: Residual, solve: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Any, Any]:
    data, root = primals[0], _root(residual, solve, *primals)
    change = change_of(lambda moved: residual(moved, root), data, tangents[0])
    return root, solve(residual, data, root, jax.tree.map(jnp.negative, change))


_root.defjvp(_implicit_root_jvp, symbolic_zeros=True)
