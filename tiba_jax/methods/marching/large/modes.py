"""The eigenvectors of a panel's integral, along which its nodes nearly decouple.

Every term of a panel's Jacobian is near a function of that integral. So for each eigenvector one
complex matrix of size d is left. It is exact for an equation without memory whose Jacobian is
constant, and for a fractional one whose order is that of the integral.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from ....numerics import quadrature
from ....numerics.arrays import Numeric, record
from ..panel.nodes import integrated_cosines, node_sets

_MOST_ROUNDING = 1e-7  # eps times the condition of the eigenvectors: in float64, up to 18 nodes


@record
class PanelModes:
    """S eigenvectors on p nodes, one of each conjugate pair, as real and imaginary parts."""

    profiles: Numeric  # (S, p, 2), which are 1 at the last node
    analysis: Numeric  # (2, S, p): from values at the nodes to the amplitudes
    synthesis: Numeric  # (p, 2, S): back, with the conjugates counted


def _fractional_integral(position: np.ndarray, order: float) -> np.ndarray:
    """(p, p): of that order from 0 to each node, up to a factor."""
    size = len(position)
    nodes, to_legendre = quadrature.gauss(size)
    degrees = np.arange(1, size)
    moments = np.cumprod(np.append(1, (degrees - order) / (degrees + order)))
    cosines = chebyshev.chebvander(1 - 2 * np.outer(position, nodes), size - 1)
    by_cosine = np.einsum("q,rqm->rm", moments @ to_legendre, cosines)
    return position[:, None] ** order * by_cosine @ integrated_cosines(position, 0)


def _eigenvectors(position: np.ndarray, order: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The right ones (S, p) times how often each counts, the left ones, and their condition."""
    values, vectors = np.linalg.eig(_fractional_integral(position, order))
    right = (vectors / vectors[-1]).astype(complex)
    is_kept = values.imag >= 0
    counted = right * np.where(values.imag > 0, 2, 1)
    return counted.T[is_kept], np.linalg.inv(right)[is_kept], float(np.linalg.cond(vectors))


def _as_modes(right: np.ndarray, left: np.ndarray, count: int) -> PanelModes:
    """Padded to `count` with copies that weigh nothing."""
    padding = [(0, count - len(right)), (0, 0)]
    profiles = np.pad(right / right[:, -1:], padding, "edge")
    right, left = np.pad(right, padding), np.pad(left, padding)
    return PanelModes(
        profiles=np.stack([profiles.real, profiles.imag], axis=-1),
        analysis=np.stack([left.real, left.imag]),
        synthesis=np.stack([right.real.T, -right.imag.T], axis=1),
    )


@functools.lru_cache(maxsize=16)
def both_sets_of_modes(size: int, order: float, dtype: np.dtype) -> PanelModes | None:
    """With a leading axis for the two sets of nodes. None if rounding would spoil them."""
    found = [_eigenvectors(position, order) for position in node_sets(size)]
    if max(condition for *_, condition in found) * np.finfo(dtype).eps > _MOST_ROUNDING:
        return None
    count = max(math.ceil((size + 1) / 2), *(len(right) for right, *_ in found))
    sets = [vars(_as_modes(right, left, count)) for right, left, _ in found]
    return PanelModes(
        **{name: np.stack([one[name] for one in sets]).astype(dtype) for name in sets[0]}
    )
