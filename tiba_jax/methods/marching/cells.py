"""Adaptive quadrature of a kernel, over cells that are taken from a stack a few at a time.

A cell is a row (end, span, near, far): the part of a block, or of a row's reach on its own panel,
between two fractions of its width, counted from its right end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, epsilon, real_dtype, stored_flags, to_working
from .. import quadrature

RATIO = 4.0  # the most by which the lag may vary over a cell of one panel
_ROOM = 512


class Stack(NamedTuple):
    """The cells that are left, and what those that are done have shown."""

    cells: Array  # (room, 4)
    height: Array
    turns: Array  # that are left before every cell is accepted as it is
    mass: Array  # ∫|kernel|, for each entry of the kernel
    missed: Array  # the error in cells that were accepted unresolved, likewise


def start_stack(cells: Array, wanted: Array, turns: AnyArray, mass: Array, splits: bool) -> Stack:
    """A stack of the `wanted` rows of `cells`, with the first on top."""
    room = len(cells) + (_ROOM if splits else _ROOM // 4)
    height = jnp.sum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted, height - jnp.cumsum(wanted, dtype=jnp.int32), room)
    # Spare rows hold a harmless cell, since they are evaluated with the rest.
    spare = jnp.broadcast_to(to_working(np.array([1, 1, 0.5, 1])), (room, 4))
    stack = spare.at[places].set(jax.lax.stop_gradient(cells), mode="drop")
    return Stack(stack, height, jnp.asarray(turns, jnp.int32), mass, jnp.zeros_like(mass))


def has_cells(stack: Stack) -> Array:
    """Whether work is left."""
    return stack.height > 0


def top_cells(stack: Stack, count: int) -> tuple[Array, Array]:
    """`count` cells (count, 4), and which of them are on the stack."""
    base = jnp.maximum(stack.height - count, 0)
    cells = jax.lax.dynamic_slice_in_dim(stack.cells, base, count)
    return cells, base + np.arange(count, dtype=np.int32) < stack.height


class Verdict(NamedTuple):
    """How well C cells resolve a kernel with E entries."""

    mass: Array  # (C, E)
    error: Array  # (C, E)


def judge_cells(smooth: Array, weights: Array, grain: Array) -> Verdict:
    """From the smooth factor (C, rows, Q, E) and the ∫|singular factor| (C,) of each cell.

    `grain` (C,) is the rounding in the lag, as a fraction of the cell.
    """
    to_legendre = to_working(quadrature.gauss(smooth.shape[2])[1])
    sizes = jnp.max(jnp.abs(smooth), axis=(1, 2))
    tail = jnp.max(jnp.abs(einsum("tq,crqe->crte", to_legendre[-2:], smooth)), axis=(1, 2))
    change = jnp.max(jnp.abs(smooth[:, :, 1:] - smooth[:, :, :-1]), axis=(1, 2))
    noise = 32 * (epsilon() * sizes + 4 * grain[:, None] * change)
    tiny = 1e3 * float(np.finfo(real_dtype()).tiny)
    error = jnp.maximum(tail - noise - tiny, 0)
    return Verdict(sizes * weights[:, None], error * weights[:, None])


def settle(
    stack: Stack, live: Array, fits: Array, verdict: Verdict | None, halves: Array, tol: Array
) -> tuple[Stack, Array]:
    """Replace the top cells that fail by their `halves` (C, 2, 4). Also gives the accepted ones.

    A cell must be narrow enough (`fits`) and, if there is a `verdict`, resolved to `tol`.
    """
    count, mass, missed, good = len(live), stack.mass, stack.missed, fits
    if verdict is not None:
        found = jnp.where((live & fits)[:, None], verdict.mass, 0)
        reference = mass[None] + jnp.max(found, axis=0, keepdims=True)
        resolved = ~(verdict.error > tol * reference)  # NaN is no reason to go on
        good &= jnp.all(resolved, axis=1)
    base = jnp.maximum(stack.height - count, 0)
    divisible = jnp.all(
        halves[:, :, 3] - halves[:, :, 2] > 64 * epsilon() * halves[:, :, 3], axis=1
    )
    may_split = (stack.turns > 0) & (base + 2 * count <= len(stack.cells))
    good, fits, divisible = stored_flags(jnp.stack([good, fits & live, divisible]))
    split = live & ~good & divisible & may_split
    accepted = live & ~split
    if verdict is not None:
        mass += jnp.sum(jnp.where(accepted[:, None], verdict.mass, 0), axis=0)
        missed += jnp.sum(jnp.where((accepted & ~good)[:, None], verdict.error, 0), axis=0)
    # A cell that is too wide may hide anything.
    missed += jnp.where(jnp.any(accepted & ~fits), 1e-3 * mass, 0)

    first = base + 2 * (jnp.cumsum(split, dtype=jnp.int32) - 1)
    places = jnp.where(
        split[:, None], first[:, None] + np.array([[0, 1]], np.int32), len(stack.cells)
    )
    cells = stack.cells.at[places.reshape(-1)].set(halves.reshape(-1, 4), mode="drop")
    height = base + 2 * jnp.sum(split, dtype=jnp.int32)
    after = Stack(cells, height, stack.turns - 1, mass, missed)
    return jax.lax.stop_gradient(after), accepted


def relative_miss(stack: Stack) -> Array:
    """The error of the quadrature that is known to be left, relative to the kernel's mass."""
    return jnp.max(stack.missed / jnp.where(stack.mass > 0, stack.mass, 1))


def only(accepted: Array, values: Array) -> Array:
    """`values`, and zero outside the `accepted` cells."""
    return jnp.where(stored_flags(accepted), values, 0)


def cells_at_once(entries: int, usual: int) -> int:
    """How many cells to evaluate together, for a kernel with this many entries."""
    return max(1, min(usual, 256 // entries))
