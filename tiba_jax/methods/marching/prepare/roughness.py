"""Where a function has features so narrow that a panel or a cell could step over them.

A function is scanned once, on an even grid. Wherever a high difference stands out, stretches are
kept narrow enough for their nodes to be as dense as that grid.
"""

import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    GOLDEN,
    Numeric,
    epsilon,
    real_dtype,
    record,
    take,
    to_working,
    unequal_weights,
)

SCAN_POINTS = 4096
_DIFFERENCES = 16  # the order of the difference, which a panel of as many nodes integrates
_NODES = 16
_VALUE_NOISE = 200  # times eps, that a formula may leave in its values
_AT_THE_END = 1e-6  # of the scan, which float32 cannot tell from its end
_WIDEST = 1 / 8  # of the scan. Nodes on such a stretch meet whatever the scan calls smooth.


def scan_fractions(count: int = SCAN_POINTS) -> Array:
    """The scan points, as fractions of the stretch that is scanned."""
    return (jnp.arange(count, dtype=real_dtype()) + 0.5) / count


class WidthLimit(Protocol):
    """What keeps a panel from stepping over a narrow feature."""

    def widest(self, start: Array, /) -> Array:
        """The width that a panel may have from there."""


@record
class Roughness:
    """What a scan from `origin` over `length` has found, in fractions of it, on L scales."""

    origin: Numeric
    length: Numeric
    upcoming: Numeric  # (points, L): where the next rough point lies
    widths: Numeric  # (L,): of a stretch that holds one

    def widest(self, start: Array, spread: Numeric | float = 0) -> Array:
        """The width that a stretch may have, if it begins within `spread` after `start`."""
        start = (start - self.origin) / self.length
        index = jnp.clip(start * len(self.upcoming), 0, len(self.upcoming)).astype(jnp.int32)
        clear = take(self.upcoming, index) - (start + spread / self.length)[..., None]
        widths = jnp.min(jnp.maximum(clear, self.widths[(None,) * start.ndim]), axis=-1)
        return jnp.where(
            start < 1 - _AT_THE_END, self.length * jnp.minimum(widths, _WIDEST), jnp.inf
        )


@record
class Echoed:
    """A `roughness` that is met sooner by each of these `leads`."""

    roughness: Roughness
    leads: Array

    def widest(self, start: Array) -> Array:
        return jnp.min(self.roughness.widest(start + self.leads))


def _differences(columns: Array, stride: int) -> Array:
    count = columns.shape[1] - stride * _DIFFERENCES
    terms = (
        (-1) ** k * math.comb(_DIFFERENCES, k) * columns[:, k * stride : k * stride + count]
        for k in range(_DIFFERENCES + 1)
    )
    return jnp.abs(jnp.asarray(sum(terms))) / 2**_DIFFERENCES


def _places(rough: Array, count: int) -> Array:
    rough = jnp.pad(rough, (count - len(rough)) // 2, mode="edge")
    return jnp.where(rough, scan_fractions(count), jnp.inf)


def find_roughness(scans: list[Array], origin: Array, length: Numeric, largest: Array) -> Roughness:
    """From functions (points, ...) at the `scan_fractions`, of arguments up to `largest`."""
    widths = to_working(np.array([_NODES / SCAN_POINTS]))
    if not scans:
        return Roughness(origin, length, to_working(np.array([[np.inf]])), widths)
    columns = jnp.stack([_signature(scan) for scan in scans])
    # Rounding in the points makes noise, in proportion to the slope.
    slopes = jnp.abs(columns[:, 1:] - columns[:, :-1])
    slopes = slopes[:, 1 : 2 - _DIFFERENCES] + slopes[:, _DIFFERENCES - 2 : -1]
    noise = epsilon() * (_VALUE_NOISE + 2 * SCAN_POINTS * largest / length * slopes)
    rough = jnp.any(_differences(columns, 1) > noise, axis=0)
    # No stretch is wide enough to look past this window, which is cheaper than a running minimum.
    window = int(2 * _WIDEST * SCAN_POINTS / _NODES) + 2
    firsts = _places(rough, SCAN_POINTS)
    firsts = jnp.min(firsts.reshape(-1, _NODES), axis=1, keepdims=True)
    upcoming = jax.lax.reduce_window(
        firsts, np.inf, jax.lax.min, (window, 1), (1, 1), [(0, window - 1), (0, 0)]
    )
    return Roughness(origin, length, upcoming, widths)


def find_table_roughness(scan: Array, origin: Array, length: Numeric, tol: Array) -> Roughness:
    """A table is rough everywhere, so here a feature counts by its share in the integral."""
    count, column = len(scan), _signature(scan)[None]
    strides = [
        4**level for level in range(count.bit_length()) if _NODES * 4**level < _WIDEST * count
    ]
    least = tol * jnp.sum(jnp.abs(column))
    found = [_places(s * _differences(column, s)[0] > least, count) for s in strides]
    widths = to_working(np.array(strides) * _NODES / count)
    return Roughness(origin, length, jax.lax.cummin(jnp.stack(found, axis=1), reverse=True), widths)


def _finite_entries(scan: Array) -> Array:
    entries = scan.reshape(len(scan), -1)
    return jnp.where(jnp.isfinite(entries), entries, 0)


def _mixed(entries: Array, sizes: Array) -> Array:
    weights = unequal_weights(entries.shape[1])[None]
    mixed = jnp.mean(entries / jnp.where(sizes > 0, sizes, 1)[None] * weights, axis=1)
    return mixed.real + GOLDEN * mixed.imag


def _signature(scan: Array) -> Array:
    """(points,): one function of order 1 that is rough where any entry of `scan` is."""
    entries = _finite_entries(scan)
    return _mixed(entries, jnp.max(jnp.abs(entries), axis=0))


def signature_in_parts(function: Callable[[Array], Array], parts: Array) -> Array:
    """That of a function with many values, at the points (parts, m) in turn."""

    def entries(points: Array) -> Array:
        return _finite_entries(function(points))

    def widened(sizes: Array, points: Array) -> tuple[Array, None]:
        return jnp.maximum(sizes, jnp.max(jnp.abs(entries(points)), axis=0)), None

    zeros = jnp.zeros(jax.eval_shape(entries, parts[0]).shape[1], real_dtype())
    sizes = jax.lax.scan(widened, zeros, parts)[0]
    return jax.lax.map(lambda points: _mixed(entries(points), sizes), parts).reshape(-1)
