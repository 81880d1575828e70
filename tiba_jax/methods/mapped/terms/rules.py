"""The constant tables for integrating over one stretch of a panel.

A stretch runs from a pivot to the panel's anchor ("inner") or to its far end ("outer"), and u = 1
is the pivot. The pivot is the row's own point, or, for a whole panel, the end that faces the row.
"""

import functools
from typing import Any, Literal, NamedTuple

import numpy as np

from ....numerics import quadrature
from ....numerics.arrays import Numeric, record, static
from ...layers import PROBE_COUNT, layer_probes
from .. import grid
from ..grid import GridKey

_LARGEST_TENSOR = 64  # the size up to which W is stored

# For the steep rule and for its check, which must differ in both: the last cell in units of eps,
# and the fewest nodes that give a power to rounding where the lag varies sixfold.
_STEEP_DEPTH, _STEEP_NODES = (1e2, 1e4), (14, 16)


class Stretch(NamedTuple):
    """Which part of a panel an integral covers."""

    side: Literal["inner", "outer"]
    whole: bool


@record
class GaussWeights:
    """For a smooth kernel."""

    rows: Numeric  # (R,)
    columns: Numeric  # (R or 1, Q)


@record
class MomentWeights:
    """For a singularity at the pivot of an inner stretch, where rows differ by a factor only."""

    log_rows: Numeric  # (R,)
    log_reach: Numeric  # (R,): log ξ at the pivot
    columns: Numeric  # (Q,)
    log_ratio: Numeric  # (Q,): log((1−u^g)/(1−u))
    to_legendre: Numeric  # (Q, Q)


@record
class RefinedWeights:
    """For a singularity at or near the pivot. Entry −1 of `fine` is the innermost cell."""

    log_reach: Numeric  # (R, fine): log |ξ − ξ at the pivot|
    log_measure: Numeric  # (R, fine)
    to_nodes: Numeric  # (fine, Q)


@record
class Rule:
    """Nodes and weights for R pivots, and the way from a panel's values to the nodes."""

    stretch: Stretch = static()
    position: Numeric  # (R, Q): ξ
    weights: GaussWeights | MomentWeights | RefinedWeights
    # W: (R, N, Q) from the unknowns, or (R, M−1, Q) from values at the nodes. None if too large.
    # A check rule applies it the other way, and has the last two axes swapped.
    tensor: Any
    sigma: Any  # (R, Q), in place of `tensor`
    misfit: Any  # for the layer probes, which only check rules have


@functools.lru_cache(maxsize=32)
def make_rule(
    key: GridKey, stretch: Stretch, level: int | None, singular: bool, checking: bool, steep: bool
) -> Rule:
    """The rule for the nodes or, with half as many points again, for the check points.

    `level` is that of the integrand, or None for one that is given by its values at the nodes.
    """
    count = key.size * 3 // 2 if checking else key.size
    if stretch.whole:
        pivot = np.array([1.0 if stretch.side == "inner" else 0.0])
    else:
        pivot = grid.check_sigma(key) if checking else grid.node_sigma(key.size)
    u, misfit = layer_probes(count) if checking else (quadrature.gauss(count)[0], None)
    plain = quadrature.gauss(count)[1][0]
    if steep:
        u, plain = _steep_rule(count, checking, key.dtype)
        if checking:  # the two rules differ in depth, which does the work of the probes
            u = np.append(u, u[-PROBE_COUNT:])
            misfit = np.zeros((PROBE_COUNT, len(u)))
    sigma = _sigma(stretch, pivot, 1 - u)

    tensor = None
    if checking or stretch.whole or key.size <= _LARGEST_TENSOR:
        tensor = grid.interpolation(key.size, sigma)
        if level is not None:
            tensor = tensor @ grid.exact_grid(key).nodes.levels[level]
        if not checking:
            tensor = np.ascontiguousarray(tensor.swapaxes(1, 2))

    # w already holds dξ/dσ, which lets the highest derivative be singular at the anchor.
    power = 1 if key.order > 0 and level == key.order else key.grading
    weights: GaussWeights | MomentWeights | RefinedWeights
    if not singular:
        weights = _gauss_weights(stretch, pivot, u[: len(plain)], plain, power)
    elif stretch == Stretch("inner", whole=False):
        weights = _moment_weights(pivot, count, power, key.grading)
    else:
        weights = _refined_weights(stretch, pivot, count, power, key.grading)
    spare_sigma = sigma if tensor is None else None
    return key.cast(Rule(stretch, sigma**key.grading, weights, tensor, spare_sigma, misfit))


def _span(stretch: Stretch, pivot: np.ndarray) -> np.ndarray:
    """The signed length in σ, as a column."""
    return (-pivot if stretch.side == "inner" else 1 - pivot)[:, None]


def _sigma(stretch: Stretch, pivot: np.ndarray, distance: np.ndarray) -> np.ndarray:
    return pivot[:, None] + _span(stretch, pivot) * distance


def _steep_rule(count: int, checking: bool, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on cells that shrink toward u = 1, for as long as a lag has digits."""
    depth = np.finfo(dtype).eps * _STEEP_DEPTH[checking]
    edges = np.append(np.geomspace(1, depth, round(np.log(depth) / np.log(1 / 6)) + 1), 0)
    nodes, weights = [], []
    for index, (high, low) in enumerate(zip(edges, edges[1:])):
        own, to_legendre = quadrature.gauss(max(count >> index, _STEEP_NODES[checking]))
        nodes.append(1 - high + (high - low) * own)
        weights.append((high - low) * to_legendre[0])
    return np.concatenate(nodes), np.concatenate(weights)


def _gauss_weights(
    stretch: Stretch, pivot: np.ndarray, u: np.ndarray, plain: np.ndarray, power: float
) -> GaussWeights:
    if stretch.side == "inner":
        return GaussWeights(pivot**power, (plain * power * u ** (power - 1))[None, :])
    slope = power * _sigma(stretch, pivot, 1 - u) ** (power - 1)
    return GaussWeights(1 - pivot, plain * slope)


def _moment_weights(pivot: np.ndarray, count: int, power: float, grading: float) -> MomentWeights:
    u, to_legendre = quadrature.gauss(count)
    return MomentWeights(
        log_rows=power * np.log(pivot),
        log_reach=grading * np.log(pivot),
        columns=power * u ** (power - 1),
        log_ratio=np.log(-np.expm1(grading * np.log(u)) / (1 - u)),
        to_legendre=to_legendre,
    )


def _refined_weights(
    stretch: Stretch, pivot: np.ndarray, count: int, power: float, grading: float
) -> RefinedWeights:
    # Toward the anchor, the zeros of gap + σ^g lie close to the axis and need smaller cells.
    distance, to_nodes = quadrature.refined(count, 4 if stretch.side == "inner" else 2)
    step = _span(stretch, pivot) * np.append(distance, quadrature.INNERMOST)
    at_anchor = stretch == Stretch("outer", whole=True)
    if at_anchor:
        log_reach = grading * np.log(step)
    else:
        growth = np.expm1(grading * np.log1p(step / pivot[:, None]))
        log_reach = grading * np.log(pivot)[:, None] + np.log(np.abs(growth))
    slope = np.log(power) + (power - 1) * np.log(pivot[:, None] + step)
    log_measure = np.log(np.abs(_span(stretch, pivot))) + slope
    # The innermost cell is integrated exactly in ξ. At an anchor it is far too short to count.
    innermost = slope[:, -1] + np.log(np.abs(step[:, -1])) - log_reach[:, -1]
    log_measure[:, -1] = -1e3 if at_anchor else innermost  # a log of 0 with a finite slope
    return RefinedWeights(log_reach, log_measure, to_nodes)
