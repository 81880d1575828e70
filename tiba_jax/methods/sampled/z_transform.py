"""Sequences as power series, on a circle just inside |z| = 1."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.fusion import stored
from ...numerics.arrays import Numeric, einsum, to_working

_FOLLOWING = (6, -15, 20, -15, 6, -1)  # the next value, from the last six


@functools.lru_cache(maxsize=64)
def transform_length(count: int) -> int:
    """The least length that holds `count` steps twice, and that the FFT takes quickly."""
    odd = (3**threes * 5**fives for threes in range(5) for fives in range(4))
    return min(part << max(math.ceil(math.log2(2 * (count + 1) / part)), 3) for part in odd)


def _middle_factor(number: int) -> int:
    return next(part for part in range(math.isqrt(number), 0, -1) if number % part == 0)


def _powers(rate: Numeric, count: int) -> Array:
    """exp(rate · n) for n below `count`, from few exponentials."""
    width = 1 << (count.bit_length() // 2)
    coarse = to_working(np.arange(0, count, width))
    fine = to_working(np.arange(width))
    coarse, fine = (stored(jnp.exp(rate * part)) for part in (coarse, fine))
    return (coarse[:, None] * fine[None]).reshape(-1)[:count]


class Circle:
    """The points z = exp(−damping − 2πik/L), or half of them for real sequences.

    A transform is done as rows and then columns, which stay in the cache and share the vector
    unit. That leaves the points in an order of their own, which no caller needs to know.
    """

    def __init__(self, count: int, damping: Array, is_real: bool) -> None:
        self.count, self.damping, self.is_real = count, damping, is_real
        self.length = length = transform_length(count)
        self.columns = columns = _middle_factor(length)
        self.rows = rows = length // columns
        fine = (np.fft.rfftfreq if is_real else np.fft.fftfreq)(rows, length / rows)
        angles = (-2j * np.pi * part for part in (fine[:, None], np.fft.fftfreq(columns)[None]))
        first, self._across = (-np.expm1(angle) for angle in angles)
        self._down = jnp.exp(-damping) * to_working(first) - jnp.expm1(-damping)
        width = _middle_factor(columns)
        self._turns = [
            to_working(np.exp(-2j * np.pi * np.outer(fine, index)))
            for index in (np.arange(0, columns, width), np.arange(width))
        ]

    def polynomial(self, coefficients: Array) -> Array:
        """Σ coefficients[..., k] wᵏ at every point, where w = 1 − z keeps its digits near z = 1.

        It is expanded about each row's first point, which makes it one matrix product.
        """
        degrees = np.arange(coefficients.shape[-1])
        binomials = to_working([[math.comb(k, j) for j in degrees] for k in degrees])
        powers, rest = (
            jnp.vander(v[:, 0], len(degrees), True) for v in (self._down, 1 - self._down)
        )
        shifts = powers[:, np.maximum(degrees[:, None] - degrees, 0)] * binomials[None]
        taylor = einsum("...k,rkj->...rj", coefficients, shifts * rest[:, None])
        values = einsum("...j,jc->...c", taylor, to_working(self._across ** degrees[:, None]))
        return values.reshape(*coefficients.shape[:-1], -1)

    def _turned(self, values: Array, sign: int) -> Array:
        """(k, rows, columns) times the factors that join the two transforms."""
        coarse, fine = (part if sign > 0 else part.conj() for part in self._turns)
        split = values.reshape(len(values), *coarse.shape, -1)
        return (split * coarse[None, :, :, None] * fine[None, :, None]).reshape(values.shape)

    def transform(self, values: Array, fades: Numeric) -> Array:
        """The series with these coefficients (..., N+1).

        Where `fades` holds, they go on for one point and then down a slope. An equation of the
        first kind may read that point, and would turn a jump into a spike and wrap it round.
        """
        flat = values.reshape(-1, values.shape[-1])
        following = sum(weight * flat[:, -k - 1, None] for k, weight in enumerate(_FOLLOWING))
        rest = -(-(self.count * 3 // 2 + 1) // self.columns) * self.columns - flat.shape[1]
        slope = fades * jnp.linspace(1, 0, rest, dtype=self.damping.dtype)
        flat = jnp.concatenate([flat, following * slope[None]], axis=1)
        flat *= _powers(-self.damping, flat.shape[1])[None]
        by_column = flat.reshape(len(flat), -1, self.columns).swapaxes(1, 2)
        half = (jnp.fft.rfft if self.is_real else jnp.fft.fft)(by_column, self.rows)
        return jnp.fft.fft(self._turned(half.swapaxes(1, 2), 1)).reshape(*values.shape[:-1], -1)

    def damped(self, series: Array) -> Array:
        """All L coefficients of `series`, each times the circle's radius to its power."""
        half = jnp.fft.ifft(series.reshape(math.prod(series.shape[:-1]), -1, self.columns))
        inverse = jnp.fft.irfft if self.is_real else jnp.fft.ifft
        by_column = inverse(self._turned(half, -1).swapaxes(1, 2), self.rows)
        return by_column.swapaxes(1, 2).reshape(*series.shape[:-1], -1)

    def undamped(self, damped: Array) -> Array:
        """The first N+1 of them as they are."""
        growth = _powers(self.damping, self.count + 1)
        return damped[..., : self.count + 1] * growth[(None,) * (damped.ndim - 1)]
