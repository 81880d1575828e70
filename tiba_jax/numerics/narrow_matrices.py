"""Decompositions of a matrix with a few columns, written out so that a batch of them vectorises.

LAPACK takes the members of a batch one at a time, at several microseconds each.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import Numeric

NARROW = 8  # columns: the program grows with their square
# Jacobi's method converges quadratically. By columns, the sweeps after which matrices with
# conditions up to 1e16 were orthogonal to rounding, and one more.
_SWEEPS = {2: 2, 4: 6, 6: 8, 8: 10}


def narrow_triangle(matrix: Numeric, negligible: float = 0) -> Array:
    """(p, p): the R of matrix (m, p) = QR, by the modified method of Gram and Schmidt.

    A column of which the earlier ones leave a `negligible` norm gets a row of zeros.
    """
    rest, rows = matrix.T, []
    for done in range(matrix.shape[1]):
        products = jnp.sum(rest[:1] * rest, axis=1)
        square = jnp.where(products[0] <= negligible**2, jnp.inf, products[0])
        rows.append(jnp.pad(products / jnp.sqrt(square), (done, 0)))
        rest = rest[1:] - (products[1:] / square)[:, None] * rest[:1]
    return jnp.stack(rows)


def narrow_whitening(triangle: Array) -> Array:
    """(p, p): the transposed inverse of such a triangle, on the columns that have a row."""
    count = len(triangle)
    rest, rows = jnp.eye(count, dtype=triangle.dtype), []
    for done in range(count):
        pivot = triangle[done, done]
        rows.append(rest[0] / jnp.where(pivot == 0, jnp.inf, pivot))
        rest = rest[1:] - triangle[done, done + 1 :, None] * rows[-1][None]
    return jnp.stack(rows)


def _next_pairs(count: int) -> np.ndarray:
    """The order that pairs `count` players anew in a round robin, each half against the other."""
    half = count // 2
    circle = np.concatenate([np.arange(1, half), np.arange(count - 1, half - 1, -1)])
    order = np.arange(count)
    order[circle] = np.roll(circle, 1)
    return order


def _rotated(columns: Array, length: int) -> Array:
    """Each of the first half of `columns`, made orthogonal to its partner in `length` entries."""
    first, second = jnp.split(columns, 2)
    twice_product = 2 * jnp.sum(first[:, :length] * second[:, :length], axis=1)
    excess = jnp.sum(first[:, :length] ** 2 - second[:, :length] ** 2, axis=1)
    radius = jnp.abs(excess) + jnp.sqrt(excess**2 + twice_product**2)
    is_turned = radius > 0
    tangent = jnp.where(excess < 0, -1, 1) * twice_product / jnp.where(is_turned, radius, 1)
    tangent = jnp.where(is_turned, tangent, 0)[:, None]
    secant = jnp.sqrt(1 + tangent**2)
    return jnp.concatenate([first + tangent * second, second - tangent * first]) / jnp.tile(
        secant, (2, 1)
    )


def narrow_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD of `matrix` (m, p), in no order, by one-sided Jacobi rotations.

    Its entries must be of moderate size. A left vector has as many digits as its value stands above
    rounding, and it is not differentiable.
    """
    count = matrix.shape[1]
    even = count + count % 2
    triangle = jnp.pad(narrow_triangle(matrix).T, ((0, even - count), (0, 0)))
    columns = jnp.hstack([triangle, np.eye(even, count, dtype=matrix.dtype)])
    order = _next_pairs(even)
    # After whole sweeps the columns are back in their places, with the padding last.
    _, columns = jax.lax.while_loop(  # and no `scan`, which `in_lanes` does not enter
        lambda state: state[0] < _SWEEPS[even] * (even - 1),
        lambda state: (state[0] + 1, _rotated(state[1], count)[order]),
        (0, columns),
    )
    values = jnp.linalg.norm(columns[:count, :count], axis=1)
    right = columns[:count, count:]
    left = (right / jnp.where(values > 0, values, 1)[:, None]) @ matrix.T
    return left.T, values, right
