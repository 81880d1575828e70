"""Solving a batch of small systems on a CPU, with the batch as the last axis of every array.

LAPACK takes one matrix at a time, and uses little of the vector unit. Gauss–Jordan elimination runs
across the members instead. It takes two rows at a time and pivots only among those, which suits
Volterra matrices: their leading blocks are nearly Volterra matrices too. Every member is checked,
and a poor one is left to LAPACK.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import dynamic_index_in_dim, dynamic_slice_in_dim, dynamic_update_slice_in_dim

from ..numerics.arrays import Tree, epsilon, unequal_weights
from .fusion import stored
from .lanes import extreme, sum_of_products

LARGEST_ELIMINATED = 66  # unknowns, past which a block of members outgrows the cache
LARGEST_IN_FULL = 22  # unknowns, past which it runs in single precision
_ROUGH = 0.05  # an inverse this far off still serves the error estimate


def _corner_inverse(corner: Array) -> Array:
    """For (2, 2, batch), by cofactors, which need no pivots."""
    signs = np.array([[1, -1], [-1, 1]], corner.dtype)[..., None]
    determinant = corner[:1, :1] * corner[1:, 1:] - corner[:1, 1:] * corner[1:, :1]
    return signs * corner[::-1, ::-1].swapaxes(0, 1) / determinant


def _eliminate(table: Array) -> Array:
    """The inverses of (N, N, batch), unchecked."""
    spare = len(table) % 2
    size = len(table) + spare
    # Padding in front keeps the two boundary rows, which come last, in one corner.
    padding = np.diag(np.arange(size) < spare).astype(table.dtype)[..., None]
    table = jnp.pad(table, ((spare, 0), (spare, 0), (0, 0))) + padding
    unit = jnp.broadcast_to(np.eye(2, dtype=table.dtype)[..., None], (2, 2, table.shape[2]))
    pairs = np.arange(size, dtype=np.int32) // 2

    # The next pivot rows and columns are carried, so that XLA updates the table in place.
    def step(state: tuple, pair: Any) -> tuple[tuple, None]:
        table, rows, columns = state
        kept = stored((pairs != pair).astype(table.real.dtype))
        start = 2 * pair + 2
        table *= (kept[:, None] * kept[None])[..., None]
        table = table - columns[:, :1] * rows[None, 0] - columns[:, 1:] * rows[None, 1]
        rows, columns = (dynamic_slice_in_dim(table, start, 2, axis) for axis in (0, 1))
        inverse = _corner_inverse(dynamic_slice_in_dim(rows, start, 2, 1))
        rows = dynamic_update_slice_in_dim(rows, unit, start, 1)
        rows = inverse[:, :1] * rows[None, 0] + inverse[:, 1:] * rows[None, 1]
        return (table, rows, dynamic_update_slice_in_dim(columns, -unit, start, 0)), None

    blank = jnp.zeros_like(table[:2])
    steps = np.arange(-1, size // 2, dtype=np.int32)
    table = jax.lax.scan(step, (table, blank, blank.swapaxes(0, 1)), steps)[0][0]
    return table[spare:, spare:]


def _rounded(matrices: Array) -> Array:
    """In single precision, from the size at which that repays more steps of refinement."""
    if matrices.shape[1] <= LARGEST_IN_FULL:
        return matrices
    return matrices.astype(np.complex64 if jnp.iscomplexobj(matrices) else np.float32)


def _times(matrices: Array, vectors: Array) -> Array:
    return sum_of_products(matrices, vectors.astype(matrices.dtype)[None])


def _largest(vectors: Array) -> Array:
    return extreme(jnp.maximum, jnp.abs(vectors))


def _misfit(matrices: Array, inverses: Array) -> Array:
    """(batch,): about how far each product of the two is from the identity."""
    weights = unequal_weights(len(matrices))
    probe = jnp.asarray(np.where(weights**2 % 0.2 < 0.1, weights, -weights)[:, None] / 2)
    return _largest(probe - _times(inverses, _times(matrices, probe)))


def _redone(poor: Array, results: Tree, redo: Callable, axis: int, *inputs: Array) -> Tree:
    """`results`, with redo(*inputs) for each `poor` member along `axis`."""

    def take(part: Array, member: Array) -> Array:
        if part.ndim == 2:  # a slice would pass LAPACK's layout on to every vector of the batch
            return part.reshape(-1)[np.arange(len(part)) * len(poor) + member]
        return dynamic_index_in_dim(part, member, axis, keepdims=False)

    def step(state: tuple) -> tuple:
        poor, results = state
        member = jnp.argmax(poor)
        own = redo(*(take(part, member) for part in inputs))

        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, part, member, axis)

        return poor.at[member].set(False), jax.tree.map(put, results, own)

    return jax.lax.while_loop(lambda state: jnp.any(state[0]), step, (poor, results))[1]


def invert_all(matrices: Array, redo: Callable[[Array], Array]) -> Array:
    """The inverses of (batch, N, N), to half the digits of `_rounded` or better.

    `redo` takes one poor matrix.
    """
    rounded = jnp.moveaxis(_rounded(matrices), 0, -1)
    inverses = _eliminate(rounded)
    is_good = _misfit(rounded, inverses) < jnp.finfo(inverses.dtype).eps ** 0.5
    return _redone(
        ~is_good, jnp.moveaxis(inverses, -1, 0).astype(matrices.dtype), redo, 0, matrices
    )


def solve_all(
    matrices: Array, rhs: Array, rows: Array, redo: Callable[[Array, Array], tuple[Array, Array]]
) -> tuple[Array, Array]:
    """A⁻¹ rhs (N, batch) to rounding level, and roughly rows A⁻¹ (k, N, batch), for rows (k, N).

    `redo` gives both from the matrix and the right-hand side of one poor member.
    """
    inverses = _eliminate(_rounded(matrices))
    is_halved = inverses.dtype != matrices.dtype
    unit = stored(jnp.maximum(_largest(rhs), epsilon() ** -2 * jnp.finfo(rhs.dtype).tiny))[None]

    def rough_solve(vectors: Array) -> Array:
        if not is_halved:
            return _times(inverses, vectors)
        return _times(inverses, vectors / unit) * unit  # lest a small residual underflow

    unknowns = rough_solve(rhs)
    sizes = [_largest(unknowns)]
    for _ in range(1 + is_halved):
        change = rough_solve(rhs - _times(matrices, unknowns))
        unknowns += change
        sizes.append(_largest(change))
    # The next change would shrink as the last did. A residual alone can hide a singular matrix.
    ratio = jnp.where(sizes[-1] < sizes[-2], sizes[-1] / sizes[-2], 1)
    has_settled = sizes[-1] * ratio <= epsilon() * sizes[0]
    is_good = has_settled & (_misfit(matrices, inverses) < _ROUGH)

    green = jnp.tensordot(rows.astype(inverses.dtype), inverses, 1, precision="highest")
    return _redone(~is_good, (unknowns, green.astype(rhs.dtype)), redo, -1, matrices, rhs)
