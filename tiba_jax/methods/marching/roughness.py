"""Where a function has features so narrow that a panel or a cell could step over them.

A function is scanned once, on an even grid. Wherever a high difference stands out, stretches are
kept narrow enough for their nodes to be as dense as that grid.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, epsilon, record, to_working, unequal_weights
from .mesh import take

SCAN_POINTS = 4096
_DIFFERENCES = 16
# As fractions of the interval. Nodes on the widest stretch meet whatever the scan calls smooth.
_WIDEST, _WIDEST_IF_ROUGH = 1 / 8, 1 / 256


def scan_fractions() -> np.ndarray:
    """The scan points, as fractions of the interval."""
    return to_working((np.arange(SCAN_POINTS) + 0.5) / SCAN_POINTS)


@record
class Roughness:
    """For each scan point, the fraction of the interval at which the next rough one lies."""

    upcoming: AnyArray

    def widest(self, start: Array) -> Array:
        """The width that a stretch from `start` may have. Both are fractions of the interval."""
        rough = take(self.upcoming, (start * len(self.upcoming)).astype(jnp.int32))
        return jnp.clip(rough - start, _WIDEST_IF_ROUGH, _WIDEST)


def find_roughness(scans: list[Array], ends: Array) -> Roughness:
    """From functions at the `scan_fractions` of the way between `ends`, each (points, ...)."""
    if not scans:
        return Roughness(to_working(np.array([np.inf])))
    columns = jnp.stack([_signature(scan) for scan in scans])
    stencil = [
        (-1) ** k * math.comb(_DIFFERENCES, k) / 2**_DIFFERENCES for k in range(_DIFFERENCES + 1)
    ]
    count = SCAN_POINTS - _DIFFERENCES
    differences = sum(weight * columns[:, k : k + count] for k, weight in enumerate(stencil))
    # Rounding in the points makes noise, in proportion to the slope.
    grain = SCAN_POINTS * jnp.max(jnp.abs(ends)) / (ends[-1] - ends[0])
    slopes = jnp.abs(columns[:, 1:] - columns[:, :-1])
    slopes = slopes[:, 1 : 1 + count] + slopes[:, _DIFFERENCES - 2 : -1]
    rough = jnp.any(jnp.abs(differences) > epsilon() * (200 + 2 * grain * slopes), axis=0)
    rough = jnp.pad(rough, _DIFFERENCES // 2, mode="edge")
    return Roughness(jax.lax.cummin(jnp.where(rough, scan_fractions(), jnp.inf), reverse=True))


def _signature(scan: Array) -> Array:
    """(points,): one function of order 1 that is rough where any entry of `scan` is."""
    entries = scan.reshape(SCAN_POINTS, -1)
    entries = jnp.where(jnp.isfinite(entries), entries, 0)
    sizes = jnp.max(jnp.abs(entries), axis=0, keepdims=True)
    weights = unequal_weights(entries.shape[1])[None, :]
    mixed = jnp.mean(entries / jnp.where(sizes > 0, sizes, 1) * weights, axis=1)
    return mixed.real + 0.618 * mixed.imag
