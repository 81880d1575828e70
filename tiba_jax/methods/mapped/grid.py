"""The constant matrices of one panel.

A panel has the coordinate ξ = σ^g in [0, 1], with σ = sin²(θ/2), and Y(ξ) is y on it. Its
N = M−1+n unknowns are w = Y⁽ⁿ⁾ dξ/dσ at the inner nodes, then Y(0) … Y⁽ⁿ⁻¹⁾(0). At order 0, w is
Y itself. "Level j" means Y⁽ʲ⁾ for j < n, and w for j = n.

The tables are NumPy arrays and reach the jitted core as arguments, so that a new grading does
not compile it again.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ...numerics.arrays import ALMOST_ZERO, Numeric, Tree, record, static

_CHECK_ANGLES = (0.3, 0.55, 0.8, 1.0)  # θ/π of the nodes whose integrals are done twice
_PROBE_POSITIONS = (0.29, 0.66)  # ξ; no low mode vanishes at both
_LEAST_SCAN = 384  # so that a small size misses no pulse that the default one would see

_SCAN_DENSITY, _USUAL_SCAN = 8, 512  # for each node, and in all: the scan then costs under the LU
_NEXT_TO_AN_END = 1 / 16  # of the way to the first node, where a singularity shows in the residual
_DEEP = 1e-6 / 1e3 ** np.arange(8)  # down to 10⁻²⁷; the weights in float32 underflow after five


class GridKey(NamedTuple):
    """Everything that the tables depend on."""

    size: int
    grading: float
    order: int
    dtype: np.dtype

    def cast(self, tables: Tree) -> Tree:
        """The pytree `tables` in the working precision, never to be changed."""
        return jax.tree.map(lambda table: np.asarray(table, self.dtype), tables)


@record
class Points:
    """A set of points of the panel."""

    position: Numeric  # ξ
    weight: Numeric  # dξ/dσ, or 1 at order 0: what turns Y⁽ⁿ⁾ into w
    levels: Numeric  # (n+1, points, N): each level from the unknowns


@record
class Grid:
    """The tables for one size, grading and order."""

    order: int = static()
    grading: Numeric | float
    nodes: Points
    checks: Points  # next to the anchor, `checked_nodes`, next to the end, `deep_positions`
    series: Numeric  # (n+1, M, N): the coefficients of cos jθ of each level
    ends: Numeric  # (2, n, N): the lower levels at ξ = 0 and ξ = 1
    probes: Numeric  # (4, N): Y at the points where errors are judged
    tails: Numeric  # (max(n, 1), tail, N): the last sine coefficients of each integrand
    spread: Numeric  # (M−1, checked nodes): interpolation from the checked nodes to all


@record
class Scan:
    """A finer set of points, at which data are compared with their interpolant."""

    position: Numeric
    misfit: Numeric  # (M−1, points): minus the weighted interpolant
    weight: Numeric  # (points,)
    tail: Numeric  # (M−1, window): the last sine coefficients


def angles(size: int) -> np.ndarray:
    """θ at the inner nodes."""
    return np.pi / size * np.arange(1, size)


def node_sigma(size: int) -> np.ndarray:
    """σ at the inner nodes."""
    return np.sin(angles(size) / 2) ** 2


def checked_nodes(size: int) -> np.ndarray:
    """The indices of the nodes that are also check points."""
    return np.array([min(int(angle * size), size - 1) - 1 for angle in _CHECK_ANGLES])


def _lowest_sigma(grading: float, dtype: np.dtype) -> float:
    return (1e3 * float(np.finfo(dtype).tiny)) ** (1 / grading)  # as `smallest_safe`


def is_representable(size: int, grading: float, dtype: np.dtype) -> bool:
    """Whether the first node's ξ stays clear of underflow."""
    return bool(node_sigma(size)[0] > 2 * _lowest_sigma(grading, dtype))


def check_sigma(key: GridKey) -> np.ndarray:
    """σ at the check points."""
    sigma = node_sigma(key.size)
    first = max(_NEXT_TO_AN_END * sigma[0], _lowest_sigma(key.grading, key.dtype))
    deep = deep_positions(key.order, key.dtype) ** (1 / key.grading)
    return np.array([first, *sigma[checked_nodes(key.size)], 1 - _NEXT_TO_AN_END * sigma[0], *deep])


def deep_positions(order: int, dtype: np.dtype) -> np.ndarray:
    """ξ at the further check points of an integral equation, on a logarithmic scale.

    Its y can have a layer of any width at the start. With a derivative, a thin one hardly moves y.
    """
    return _DEEP[: 0 if order else None if dtype == np.float64 else 5]


def tail_window(size: int) -> int:
    """How many coefficients count as the last ones: an even number, to cover both parities."""
    return 2 * max(1, round(size / 24))  # about a twelfth of them


def barycentric_weights(size: int) -> np.ndarray:
    """The weights of the barycentric formula on the inner nodes."""
    return (-1.0) ** np.arange(size - 1) * np.sin(angles(size)) ** 2


def interpolation(size: int, sigma: np.ndarray) -> np.ndarray:
    """Polynomial interpolation from the nodes to `sigma`, shape sigma.shape + (M−1,)."""
    distance = sigma[..., None] - node_sigma(size)
    terms = barycentric_weights(size) / np.where(distance == 0, ALMOST_ZERO, distance)
    return terms / terms.sum(axis=-1, keepdims=True)


def _rises(size: int, sigma: np.ndarray) -> np.ndarray:
    """1 − cos jθ for j from 1, in a form that keeps its digits near θ = 0."""
    half_angle = np.arctan2(np.sqrt(sigma), np.sqrt(1 - sigma))
    return 2 * np.sin(np.outer(half_angle, np.arange(1, size))) ** 2


def _to_sines(size: int) -> np.ndarray:
    """From f at the nodes to the sine coefficients of f dσ/dθ."""
    index = np.arange(1, size)
    return (
        np.sin(np.pi / size * (np.outer(index, index) % (2 * size))) * np.sin(angles(size)) / size
    )


def _weight(key: GridKey, sigma: np.ndarray) -> np.ndarray:
    return key.grading * sigma ** (key.grading - 1) if key.order else np.ones_like(sigma)


@functools.lru_cache(maxsize=16)
def exact_grid(key: GridKey) -> Grid:
    """The tables in float64."""
    size, order = key.size, key.order
    sigma, to_sines = node_sigma(size), _to_sines(size)
    unit = np.eye(size - 1 + order)
    highest, starts = unit[: size - 1], unit[size - 1 :]
    antiderivative = to_sines / np.arange(1, size)[:, None]  # ∫ sin jθ = (1 − cos jθ)/j

    integrands = [highest]
    rises: list[np.ndarray] = []
    for start in starts[::-1]:
        rises.insert(0, antiderivative @ integrands[-1])
        integrands.append(_weight(key, sigma)[:, None] * (start + _rises(size, sigma) @ rises[0]))
    series = [np.vstack([start + rise.sum(axis=0), -rise]) for start, rise in zip(starts, rises)]
    cosines = np.cos(np.outer(angles(size), np.arange(size - 1)))
    series.append(np.vstack([np.linalg.solve(cosines, highest), 0 * unit[0]]))

    def points(at: np.ndarray) -> Points:
        lower = [start + _rises(size, at) @ rise for start, rise in zip(starts, rises)]
        levels = np.stack([*lower, interpolation(size, at) @ highest])
        return Points(at**key.grading, _weight(key, at), levels)

    inner = np.array(_PROBE_POSITIONS) ** (1 / key.grading)
    probed = np.array([sigma[0] if order else 0, *inner, 1])
    last = np.maximum(np.arange(-2 * tail_window(size), 0) + size - 1, 0)
    checked = checked_nodes(size)
    spread = [np.interp(np.arange(size - 1), checked, row) for row in np.eye(len(checked))]
    return Grid(
        order=order,
        grading=key.grading,
        nodes=points(sigma),
        checks=points(check_sigma(key)),
        series=np.stack(series),
        ends=np.stack([starts, points(np.ones(1)).levels[:order, 0]]),
        probes=points(probed).levels[0],
        tails=np.stack([to_sines[last] @ integrand for integrand in integrands[: max(order, 1)]]),
        spread=np.stack(spread, axis=1),
    )


@functools.lru_cache(maxsize=16)
def make_grid(key: GridKey) -> Grid:
    """The tables in the working precision."""
    return key.cast(exact_grid(key))


@functools.lru_cache(maxsize=16)
def make_scan(key: GridKey) -> Scan:
    """The scan points in the working precision."""
    count = max(min(_SCAN_DENSITY * key.size, _USUAL_SCAN), 2 * key.size, _LEAST_SCAN)
    theta = np.pi / count * (np.arange(count) + 0.5)
    sigma = np.sin(theta / 2) ** 2
    at_nodes = _weight(key, node_sigma(key.size))
    mass = np.pi / count * np.sin(theta) / 2
    misfit = -(mass[:, None] * interpolation(key.size, sigma) * at_nodes).T
    tail = (_to_sines(key.size)[-2 * tail_window(key.size) :] * at_nodes).T
    return key.cast(Scan(sigma**key.grading, misfit, mass * _weight(key, sigma), tail))


@functools.lru_cache(maxsize=4)
def fitting_matrix(key: GridKey) -> Numeric:
    """(N, M−1): the smallest unknowns whose Y comes close to given values at the nodes."""
    cutoff = np.sqrt(np.finfo(key.dtype).eps)
    return key.cast(np.linalg.pinv(exact_grid(key).nodes.levels[0], cutoff))
