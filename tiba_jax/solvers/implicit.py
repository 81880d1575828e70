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


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_root(residual: Residual, solve: Callable[..., Any], data: Any, found: Any) -> Any:
    """`found`, a root of residual(data, ·), with derivatives in `data` of any order and mode.

    solve(residual, data, root, rhs) inverts the Jacobian. Neither function may close over tracers.
    """
    return found


def _implicit_root_jvp(
    residual: Residual, solve: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Any, Any]:
    data, root = primals[0], implicit_root(residual, solve, *primals)
    change = change_of(lambda moved: residual(moved, root), data, tangents[0])
    return root, solve(residual, data, root, jax.tree.map(jnp.negative, change))


implicit_root.defjvp(_implicit_root_jvp, symbolic_zeros=True)
