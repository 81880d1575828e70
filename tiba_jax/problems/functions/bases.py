"""The polynomials in which an unknown function is expanded."""

import functools
from typing import NamedTuple

import numpy as np

# For κ: the first warp that differs from none, and for n terms the last that they resolve, over n².
_LEAST_STEEP, _STEEPEST = 1.5, 96 / 32**2
_OVERSAMPLING = 16  # points for each term, so that what a series cannot hold does not fold into it


class Basis(NamedTuple):
    """Polynomials on [0, 1] that are orthonormal, and whose second derivatives are orthogonal."""

    to_cosines: np.ndarray  # (size, size): the Chebyshev series of each, by column
    from_cosines: np.ndarray
    roughness: np.ndarray  # (size,): the root of ∫f''², rising from 0 for the two straight ones


@functools.lru_cache(maxsize=8)
def smooth_basis(size: int) -> Basis:
    """That of Demmler and Reinsch, in which the penalty is diagonal."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    legendres = np.diag(np.sqrt(2 * np.arange(size) + 1))
    bends = np.polynomial.legendre.legval(nodes, np.polynomial.legendre.legder(legendres, 2, 2))
    _, roughness, modes = np.linalg.svd(bends.T[:, 2:] * np.sqrt(weights / 2)[:, None], False)
    modes = modes[::-1] * np.sign(modes[::-1].sum(axis=1, keepdims=True))
    legendres[:, 2:] = legendres[:, 2:] @ modes.T
    values = np.polynomial.legendre.legval(nodes, legendres).T
    to_cosines = np.linalg.solve(np.polynomial.chebyshev.chebvander(-nodes, size - 1), values)
    return Basis(to_cosines, np.linalg.inv(to_cosines), np.append([0, 0], roughness[::-1]))


@functools.lru_cache(maxsize=8)
def warped_bases(size: int) -> np.ndarray:
    """(count, size, size): by column, the basis as functions of s ∝ 1 − exp(−κu), in itself.

    κ is 0, and then doubles in each direction, which gives the detail to one end or the other.
    """
    basis, steepest = smooth_basis(size), _STEEPEST * size**2
    rates = steepest / 2.0 ** np.arange(max(np.log2(steepest / _LEAST_STEEP), 0) + 0.5)
    angles = np.pi * (np.arange(_OVERSAMPLING * size) + 0.5) / (_OVERSAMPLING * size)
    u, orders = np.sin(angles / 2) ** 2, np.arange(size)
    to_series = np.cos(np.outer(orders, angles)) * np.where(orders, 2, 1)[:, None] / len(angles)

    def in_terms_of(s: np.ndarray) -> np.ndarray:
        values = np.polynomial.chebyshev.chebvander(1 - 2 * s, size - 1)
        return basis.from_cosines @ (to_series @ values) @ basis.to_cosines

    at_start = [np.expm1(-rate * u) / np.expm1(-rate) for rate in rates]
    at_end = [1 - s[::-1] for s in at_start]
    return np.stack([np.eye(size), *map(in_terms_of, at_start + at_end)])
