"""Solving with block-tridiagonal matrices, by cyclic reduction.

Each level eliminates every other row of blocks, all at once. So there is no loop along the band,
which would take a kernel for each row.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from ....cpu.threads import SMALL_MATRIX
from ....numerics.arrays import matmul
from .band import Tridiagonal

_WRITTEN_OUT = 3  # the side up to which sums of products beat a call of a library for each block


class Level(NamedTuple):
    """What eliminating the even rows leaves to be kept. Each has shape (S, m/2, b, b)."""

    inverse: Array  # of their diagonal blocks
    even_lower: Array  # times that inverse, as is the next
    even_upper: Array
    odd_lower: Array
    odd_upper: Array


class Reduced(NamedTuple):
    """The factors of a `Tridiagonal`."""

    levels: list[Level]
    last: Array | tuple[Array, Array]  # the inverses of the blocks that are left, or their LU


def _product(first: Array, second: Array) -> Array:
    side = first.shape[-1]
    if side > _WRITTEN_OUT:
        return matmul(first, second)
    terms = [first[..., k : k + 1] * second[..., k : k + 1, :] for k in range(side)]
    return sum(terms[1:], terms[0])


def _inverse(blocks: Array) -> Array:
    if blocks.shape[-1] == 1:
        return 1 / blocks
    return jnp.linalg.inv(blocks)


def _even_and_odd(blocks: Array, padding: Array | float = 0) -> tuple[Array, Array]:
    """The two halves of the rows. If their number is odd, one of `padding` is added."""
    if blocks.shape[1] % 2:
        spare = jnp.broadcast_to(padding, blocks[:, :1].shape).astype(blocks.dtype)
        blocks = jnp.concatenate([blocks, spare], axis=1)
    pairs = blocks.reshape(len(blocks), -1, 2, *blocks.shape[2:])
    return pairs[:, :, 0], pairs[:, :, 1]


def _of_next_row(blocks: Array) -> Array:
    return jnp.pad(blocks[:, 1:], [(0, 0), (0, 1), (0, 0), (0, 0)])


def _of_previous_row(blocks: Array) -> Array:
    return jnp.pad(blocks[:, :-1], [(0, 0), (1, 0), (0, 0), (0, 0)])


def _halved(lower: Array, diagonal: Array, upper: Array) -> tuple[Level, Tridiagonal]:
    even_lower, odd_lower = _even_and_odd(lower)
    even_upper, odd_upper = _even_and_odd(upper)
    even_diagonal, odd_diagonal = _even_and_odd(diagonal, jnp.asarray(np.eye(lower.shape[-1])))
    inverse = _inverse(even_diagonal)
    even_lower = _product(inverse, even_lower)
    even_upper = _product(inverse, even_upper)
    through_the_left = _product(odd_lower, even_upper)
    through_the_right = _product(odd_upper, _of_next_row(even_lower))
    rest = Tridiagonal(
        lower=-_product(odd_lower, even_lower),
        diagonal=odd_diagonal - through_the_left - through_the_right,
        upper=-_product(odd_upper, _of_next_row(even_upper)),
    )
    return Level(inverse, even_lower, even_upper, odd_lower, odd_upper), rest


def reduce(matrices: Tridiagonal) -> Reduced:
    """Factorise."""
    levels = []
    lower, diagonal, upper = matrices
    while lower is not None and upper is not None and diagonal.shape[1] > 1:
        level, (lower, diagonal, upper) = _halved(lower, diagonal, upper)
        levels.append(level)
    # A small block is inverted: each triangular solve would wait for BLAS's threads.
    is_small = diagonal.shape[-1] <= SMALL_MATRIX
    return Reduced(levels, _inverse(diagonal) if is_small else lu_factor(diagonal))


def solve_reduced(factors: Reduced, rhs: Array) -> Array:
    """For right-hand sides (S, m, b, columns)."""
    if not factors.levels:
        last = factors.last
        return lu_solve(last, rhs) if isinstance(last, tuple) else _product(last, rhs)
    level, *later = factors.levels
    even, odd = _even_and_odd(rhs)
    even = _product(level.inverse, even)
    odd -= _product(level.odd_lower, even) + _product(level.odd_upper, _of_next_row(even))
    odd = solve_reduced(Reduced(later, factors.last), odd)
    even -= _product(level.even_lower, _of_previous_row(odd)) + _product(level.even_upper, odd)
    both = jnp.stack([even, odd], axis=2).reshape(len(rhs), -1, *rhs.shape[2:])
    return both[:, : rhs.shape[1]]
