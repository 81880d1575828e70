"""Moving a fixed number of panel edges to where the error is.

A cut is counted in stretches between breakpoints: 1.5 is the middle of the second.
"""

import heapq

import numpy as np
from numpy.polynomial import chebyshev

from ...arrays import AnyArray, epsilon, namespace, to_working
from ...problems.normal import Equation
from .series import MappedSeries

_MOST_PARTS = 4  # into which a panel is split at once


def with_cuts(equation: Equation, cuts: AnyArray) -> Equation:
    """`equation` with breakpoints at the `cuts` (k,), which may be traced."""
    xp, count = namespace(cuts, equation.edges), len(equation.edges) - 1
    places = namespace(cuts).sort(namespace(cuts).concatenate([np.arange(count), cuts]))
    index, edges = places.astype(np.int32), xp.asarray(equation.edges)
    starts = edges[index] + to_working(places - index) * (edges[index + 1] - edges[index])
    return equation._replace(edges=xp.concatenate([starts, edges[-1:]]))


def _split(places: np.ndarray, parts: np.ndarray) -> tuple[float, ...]:
    pieces = (np.linspace(*ends, n, endpoint=False) for *ends, n in zip(places, places[1:], parts))
    return tuple(place for place in np.concatenate(list(pieces)).tolist() if place % 1)


def _places(cuts: tuple[float, ...], stretches: int) -> np.ndarray:
    return np.sort(np.concatenate([np.arange(stretches + 1), cuts]))


def more_cuts(cuts: tuple[float, ...], stretches: int, panels: int) -> tuple[float, ...]:
    """`cuts`, with each panel split as evenly as makes that many."""
    places = _places(cuts, stretches)
    each, rest = divmod(panels, len(places) - 1)
    return _split(places, each + (np.argsort(np.argsort(-np.diff(places))) < rest))


class _Joiner:
    """What joining panels would cost, as the present solution shows it. The grading is 1."""

    def __init__(self, series: MappedSeries) -> None:
        self.edges, (lower, top, floor) = (
            np.asarray(series.panels.edges, float),
            (np.asarray(part) for part in vars(series.expansion).values()),
        )
        order, size = lower.shape[1], top.shape[1]
        norm = np.abs(lower[:, 0] if order else top).sum(axis=1).max()
        stretch = (self.edges[-1] - self.edges[0]) / np.diff(self.edges)
        self.top = top / (1 + floor[:, None]) * (stretch**order / norm)[:, None, None]
        self.is_integrated = order > 0
        self.nodes = (1 + chebyshev.chebpts1(size - 1)) / 2
        self.to_tail = np.linalg.inv(chebyshev.chebvander(2 * self.nodes - 1, size - 2))[-4:]

    def error(self, first: int, beyond: int) -> float:
        """About the relative error in y of one panel between these two edges."""
        edges = self.edges
        x = edges[first] + (edges[beyond] - edges[first]) * self.nodes
        panel = np.clip(np.searchsorted(edges, x) - 1, first, beyond - 1)
        angle = np.arccos(np.clip(1 - 2 * (x - edges[panel]) / np.diff(edges)[panel], -1, 1))
        cosines = np.cos(np.outer(angle, np.arange(self.top.shape[1])))
        values = np.einsum("xm,xmd->xd", cosines, self.top[panel])
        # The nodes may step over a narrow panel, and then its own values show what they miss.
        fit = chebyshev.chebfit(2 * self.nodes - 1, values, len(self.nodes) - 1)
        middles = (edges[first:beyond] + edges[first + 1 : beyond + 1]) / 2
        there = chebyshev.chebval(
            2 * (middles - edges[first]) / (edges[beyond] - edges[first]) - 1, fit
        )
        own = np.einsum(
            "m,pmd->dp", np.cos(np.pi / 2 * np.arange(self.top.shape[1])), self.top[first:beyond]
        )
        shares = np.diff(edges[first : beyond + 1]) / (edges[-1] - edges[0])
        if not self.is_integrated:
            return max(np.abs(self.to_tail @ values).max(), np.abs(there - own).max())
        return max(
            np.abs(self.to_tail @ values).max() * shares.sum() / 4,
            (np.abs(there - own) * shares).max() / 4,
        )


@np.errstate(all="ignore")
def moved_cuts(
    cuts: tuple[float, ...], series: MappedSeries, errors: np.ndarray, tol: float
) -> tuple[float, ...] | None:
    """As many cuts, with the panels of the largest `errors` (P,) split and others joined.

    None if no panel can be spared, or none that needs it can be split.
    """
    places, joiner = _places(cuts, len(errors) - len(cuts)), _Joiner(series)
    room = np.diff(joiner.edges) > 1e4 * epsilon() * np.abs(joiner.edges[1:])
    room &= np.diff(places) > 1e4 * epsilon() * places[1:]
    is_bad = errors > max(tol / len(errors), errors.max() / 30)
    wanted = np.flatnonzero(is_bad & room)
    kept, costs = list(range(len(places))), {}

    def cost(index: int) -> float:
        first, edge, beyond = kept[index - 1 : index + 2]
        if (first, beyond) not in costs:
            is_free = places[edge] % 1 and not is_bad[first:beyond].any()
            costs[first, beyond] = joiner.error(first, beyond) if is_free else np.inf
        return np.nan_to_num(costs[first, beyond], nan=np.inf)

    # What the series shows can be far below the estimate, where the equation amplifies errors.
    seen = max(joiner.error(index, index + 1) for index in np.flatnonzero(is_bad).tolist() or [0])
    allowed = max(tol / 100, min(seen, errors.max()) / 100)
    while len(places) - len(kept) < (_MOST_PARTS - 1) * len(wanted) and len(kept) > 2:
        cheapest = min(range(1, len(kept) - 1), key=cost)
        if not cost(cheapest) < allowed:
            break
        del kept[cheapest]
    if len(kept) == len(places):
        return None
    parts, queue = np.ones(len(places), int), sorted((-errors[index], index) for index in wanted)
    for _ in range(len(places) - len(kept)):
        error, index = heapq.heappop(queue)
        parts[index] += 1
        if parts[index] < _MOST_PARTS:
            heapq.heappush(queue, (error / 8, index))
    return _split(places[kept], parts[kept])
