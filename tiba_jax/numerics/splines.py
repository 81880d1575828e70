"""Piecewise polynomials through samples, in NumPy while they are concrete and else in JAX."""

import functools
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Numeric, is_traced, namespace, to_working
from .transforms.meshes import on_any_mesh


def _solve_tridiagonal(bands: np.ndarray, rhs: Numeric) -> Numeric:
    """`bands` (3, n) has each row's entries before, on and after the diagonal."""
    if is_traced(rhs):
        before, on, after = bands.astype(rhs.dtype)
        return on_any_mesh(jax.lax.linalg.tridiagonal_solve, before, on, after, rhs)
    from scipy.linalg import solve_banded  # here, since it is slow to import

    banded = np.stack([np.roll(bands[2], 1), bands[1], np.roll(bands[0], -1)])
    return solve_banded((1, 1), banded, rhs, check_finite=False)


def spline_slopes(x: np.ndarray, values: Numeric) -> Numeric:
    """The slopes at `x` (n,) of the not-a-knot cubic spline through `values` (n, ...)."""
    xp = namespace(values)
    gaps = np.diff(x)
    rows = values.reshape(len(x), -1)

    def weight(numbers: Numeric) -> Numeric:
        return np.reshape(numbers, (-1, 1)).astype(rows.real.dtype)

    chords = (rows[1:] - rows[:-1]) / weight(gaps)
    if len(x) == 2:
        return xp.concatenate([chords, chords]).reshape(values.shape)
    left = gaps[:-1] / (gaps[:-1] + gaps[1:])
    right = 1 - left
    inner = 3 * (weight(right) * chords[:-1] + weight(left) * chords[1:])
    bands = np.stack([right, np.full(len(left), 2.0), left])
    if len(x) == 3:  # a parabola
        ends, first, last = (1.0, 1.0), 2 * chords[:1], 2 * chords[-1:]
    else:
        ends, a, b = (right[0], left[-1]), left[0], right[-1]
        first = weight((2 + a) * (1 - a)) * chords[:1] + weight(a * a) * chords[1:2]
        last = weight((2 + b) * (1 - b)) * chords[-1:] + weight(b * b) * chords[-2:-1]
    bands = np.hstack([[[0], [ends[0]], [1]], bands, [[1], [ends[1]], [0]]])
    return _solve_tridiagonal(bands, xp.concatenate([first, inner, last])).reshape(values.shape)


def on_pieces(
    values: Numeric,
    slopes: Numeric,
    piece: Numeric,
    offset: Numeric,
    width: Numeric,
    derivative: int = 0,
) -> Numeric:
    """The function at `offset` (m,) within each `piece`. It is linear if `slopes` is None."""
    offset, width = (part.reshape(-1, *(1,) * (values.ndim - 1)) for part in (offset, width))
    first = values[piece]
    chord = (values[piece + 1] - first) / width
    series = [first, chord]
    if slopes is not None:
        start, end = slopes[piece] - chord, slopes[piece + 1] - chord
        series = [first, chord + start, -(2 * start + end) / width, (start + end) / width / width]
    for _ in range(derivative):
        series = [power * term for power, term in enumerate(series)][1:] or [0 * first]
    total = series[-1]
    for term in series[-2::-1]:
        total = term + offset * total
    return total


def _on_steps(values: Numeric, row: Numeric, derivative: int) -> Numeric:
    return 0 * values[row] if derivative else values[row]


def at_concrete_points(
    x: np.ndarray,
    values: Numeric,
    slopes: Numeric,
    points: np.ndarray,
    kind: str,
    derivative: int,
) -> Numeric:
    """The function at `points` (m,), with its end pieces continued."""
    row = np.maximum(np.searchsorted(x, points, side="right") - 1, 0)
    if kind == "step":
        return _on_steps(values, row, derivative)
    piece = np.minimum(row, len(x) - 2)
    offset, width = points - x[piece], x[piece + 1] - x[piece]
    if is_traced(values):
        offset, width = to_working(offset), to_working(width)
    return on_pieces(values, slopes, piece, offset, width, derivative)


TABLE_LOOKUP = "at_traced_points"  # the name by which a trace shows that function


@partial(jax.jit, static_argnames=("is_even", "kind", "derivative"))
def at_traced_points(
    x: Numeric,
    values: Numeric,
    slopes: Numeric,
    reach: Numeric,
    points: Numeric,
    is_even: bool,
    kind: str,
    derivative: int,
) -> Numeric:
    """The function at `points` (m,), and NaN outside `reach` (2,)."""
    inside = (points >= reach[0]) & (points <= reach[1])
    points, last = jnp.where(inside, points, x[0]), len(x) - 1
    fixed = jax.lax.stop_gradient(points)
    if is_even:
        nearest = jnp.round((fixed - x[0]) * (last / (x[-1] - x[0]))).astype(jnp.int32)
        row = nearest - (fixed < x[jnp.clip(nearest, 0, last)])
    else:
        row = jnp.searchsorted(x, fixed, side="right") - 1
    if kind == "step":
        found = _on_steps(values, jnp.clip(row, 0, last), derivative)
    else:
        piece = jnp.clip(row, 0, last - 1)
        offset, width = points - x[piece], x[piece + 1] - x[piece]
        found = on_pieces(values, slopes, piece, offset, width, derivative)
    return jnp.where(inside.reshape(-1, *(1,) * (values.ndim - 1)), found, jnp.nan)


@partial(jax.jit, static_argnums=0)
def without_jumps(function: Callable[..., Numeric], *arguments: Numeric) -> Numeric:
    """function(*arguments), marked in a trace as continuous, whatever it compares."""
    return function(*arguments)


@functools.cache
def continuous_lookup(is_even: bool, kind: str, derivative: int) -> Callable[..., Numeric]:
    """`at_traced_points` for a table that is known to have no jump."""
    lookup = partial(at_traced_points, is_even=is_even, kind=kind, derivative=derivative)
    return partial(without_jumps, lookup)
