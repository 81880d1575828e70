"""Adaptive quadrature of a kernel, over cells that are taken from a stack a few at a time.

A cell is a row (end, span, near, far): the part of a block, or of a row's reach on its own panel,
between two fractions of its width, counted from its right end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics import quadrature
from ....numerics.arrays import Numeric, einsum, epsilon, matmul, smallest_safe, to_working

RATIO = 4.0  # the most by which the lag may vary over a cell: 16 nodes then give a power to 1e-15
SLACK = 1.01  # on a limit to a cell's width, so that rounding splits no cell that was made to fit
MOST_TURNS = 1024  # of a loop over cells, after which a kernel counts as unresolved
_ROOM = 512  # for halves: 16 cells at once, split 30 times
_HARMLESS = (1, 1, 0.5, 1)  # a cell for the rows that hold none, since they are evaluated too
_ROUNDING_IN_A_TAIL = 32  # the Legendre transform magnifies rounding about this much
_NARROWEST = 64  # times eps, of a cell relative to its lag: its nodes then still differ
_HIDDEN_SHARE = 1e-3  # of the mass, charged for a cell left too wide, so that the answer is flagged
_MOST_ENTRIES = 256  # cells times the kernel's entries, for a turn to stay within the cache


class Stack(NamedTuple):
    """The cells that are left, and what those that are done have shown."""

    cells: Array  # (4 room,): flat, since a TPU would pad each row to 128 entries
    height: Array
    turns: Array  # that are left before every cell is accepted as it is
    mass: Array  # ∫|kernel|, for each entry of the kernel
    missed: Array  # the error in cells that were accepted unresolved, likewise


def _in_order(cells: Array, wanted: Array, places: Array, room: int) -> Array:
    """The `wanted` cells at their `places`. As a product it is one kernel, and a scatter four."""
    chosen = wanted[None] & (places[None] == np.arange(room, dtype=places.dtype)[:, None])
    return matmul(chosen.astype(cells.dtype), jnp.where(wanted[:, None], cells, 0))


def stack_of(cells: Array, height: Array, turns: Numeric | float, mass: Array) -> Stack:
    """A stack of the first `height` rows of `cells`, with the last of them on top."""
    cells = jnp.pad(jax.lax.stop_gradient(cells), ((0, _ROOM), (0, 0))).reshape(-1)
    return Stack(cells, height.astype(jnp.int32), jnp.int32(turns), mass, jnp.zeros_like(mass))


def start_stack(cells: Array, wanted: Array, turns: Numeric | float, mass: Array) -> Stack:
    """A stack of the `wanted` rows of `cells`, with the first on top."""
    from_here = matmul(np.triu(np.ones(wanted.shape * 2, cells.dtype)), wanted.astype(cells.dtype))
    return stack_of(_in_order(cells, wanted, from_here - 1, len(cells)), from_here[0], turns, mass)


def has_cells(stack: Stack) -> Array:
    """Whether work is left."""
    return stack.height > 0


def top_cells(stack: Stack, usual: int) -> tuple[Array, Array]:
    """Up to the `usual` number of cells (C, 4), and which of them are on the stack."""
    count = max(1, min(usual, _MOST_ENTRIES // len(stack.mass)))
    base = jnp.maximum(stack.height - count, 0)
    live = base + np.arange(count, dtype=np.int32) < stack.height
    cells = jax.lax.dynamic_slice_in_dim(
        stack.cells, 4 * base, 4 * count, allow_negative_indices=False
    ).reshape(count, 4)
    return stored(jnp.where(live[:, None], cells, to_working([_HARMLESS]))), live


def cut_at(cells: Array, middle: Array) -> Array:
    """(C, 2, 4): each of `cells` cut at the fraction `middle` (C,), with the nearer part last."""
    is_cut = np.arange(4)[None, None] == np.array([2, 3])[None, :, None]
    return jnp.where(is_cut, middle[:, None, None], cells[:, None])


class Verdict(NamedTuple):
    """How well C cells resolve a kernel with E entries."""

    mass: Array  # (C, E)
    error: Array  # (C, E)


def judge_cells(smooth: Array, weights: Numeric, rounding: Array) -> Verdict:
    """From the smooth factor (C, rows, Q, E) and the ∫|singular factor| (C,) of each cell.

    `rounding` (C,) is that in the lag, as a fraction of the cell.
    """
    to_legendre = to_working(quadrature.gauss(smooth.shape[2])[1])
    sizes = jnp.max(jnp.abs(smooth), axis=(1, 2))
    tail = jnp.max(jnp.abs(einsum("tq,crqe->crte", to_legendre[-2:], smooth)), axis=(1, 2))
    change = jnp.max(jnp.abs(smooth[:, :, 1:] - smooth[:, :, :-1]), axis=(1, 2))
    noise = _ROUNDING_IN_A_TAIL * (epsilon() * sizes + 4 * rounding[:, None] * change)
    error = jnp.maximum(tail - noise - smallest_safe(), 0)
    return Verdict(sizes * weights[:, None], error * weights[:, None])


def settle(
    stack: Stack, live: Array, fits: Array, verdict: Verdict | None, halves: Array, grid: Any
) -> tuple[Stack, Array]:
    """Replace the top cells that fail by their `halves` (C, 2, 4). Also gives the accepted ones.

    A cell must be narrow enough (`fits`) and, if there is a `verdict`, resolved to `grid.tol`.
    """
    verdict, halves = jax.lax.stop_gradient((verdict, halves))
    count, mass, missed, good = len(live), stack.mass, stack.missed, fits
    if verdict is not None:
        found = jnp.where((live & fits)[:, None], verdict.mass, 0)
        reference = mass[None] + jnp.max(found, axis=0, keepdims=True)
        # Negated, since NaN is no reason to go on.
        good &= jnp.all(~(verdict.error > grid.tol * reference), axis=1)
    base = jnp.maximum(stack.height - count, 0)
    near = halves[..., 2]
    far = halves[..., 3]
    divisible = jnp.all(far - near > _NARROWEST * epsilon() * far, axis=1)
    split = live & ~grid.agreed(jnp.all, good, True) & divisible
    split &= (stack.turns > 0) & (base + 4 * count <= len(stack.cells) // 4)
    split, accepted, good, fits = jnp.stack([split, live & ~split, good, fits & live])
    if verdict is not None:
        mass += jnp.sum(jnp.where(accepted[:, None], verdict.mass, 0), axis=0)
        missed += jnp.sum(jnp.where((accepted & ~good)[:, None], verdict.error, 0), axis=0)
    missed += jnp.where(jnp.any(accepted & ~fits), _HIDDEN_SHARE * mass, 0)
    wanted = jnp.repeat(split, 2)
    before = jnp.sum(np.tri(count, k=-1, dtype=bool) & split[None], axis=1, dtype=jnp.int32)
    places = (2 * before[:, None] + np.arange(2, dtype=np.int32)[None]).reshape(-1)
    new = _in_order(halves.reshape(-1, 4), wanted, places, 2 * count)
    # The spare rows at the end keep this from sliding back over cells that wait.
    cells = jax.lax.dynamic_update_slice_in_dim(
        stack.cells, new.reshape(-1), 4 * base, 0, allow_negative_indices=False
    )
    after = Stack(cells, base + 2 * jnp.sum(split, dtype=jnp.int32), stack.turns - 1, mass, missed)
    return jax.lax.stop_gradient(after), accepted


def relative_miss(stack: Stack) -> Array:
    """The error of the quadrature that is known to be left, relative to the kernel's mass."""
    return jnp.max(stack.missed / jnp.where(stack.mass > 0, stack.mass, 1))
