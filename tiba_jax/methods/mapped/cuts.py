"""Moving a fixed number of panel edges to where the error is.

A cut is counted in stretches between breakpoints: 1.5 is the middle of the second.
"""

import heapq

import numpy as np
from numpy.polynomial import chebyshev

from ...numerics.arrays import Numeric, epsilon, namespace, to_working
from ...problems.lowering.normal import Equation
from ..status import ROUGH
from .series import MappedSeries

_MOST_PARTS = 4  # into which a panel is split at once
_NARROWEST = 1e3  # times eps, of a panel relative to its x, for its nodes to differ
# Rules of thumb from `benchmarks.trust --only search`, for the fewest rounds.
_AS_BAD = 1 / 30  # of the largest error, from which a panel is split in the same round
_SPARE = 1 / 100  # of the largest error, below which two panels may be joined
_GAIN_OF_A_PART = 8  # by which each further part is taken to divide an error


def with_cuts(equation: Equation, cuts: Numeric) -> Equation:
    """`equation` with breakpoints at the `cuts` (k,), which may be traced."""
    xp = namespace(cuts, equation.edges)
    count = len(equation.edges) - 1
    places = xp.sort(xp.concatenate([np.arange(count), cuts]))
    index, edges = places.astype(np.int32), xp.asarray(equation.edges)
    starts = edges[index] + to_working(places - index) * (edges[index + 1] - edges[index])
    return equation._replace(edges=xp.concatenate([starts, edges[-1:]]))


def _split(places: np.ndarray, parts: np.ndarray) -> tuple[float, ...]:
    starts = [a + (b - a) * k / n for a, b, n in zip(places, places[1:], parts) for k in range(n)]
    return tuple(float(place) for place in starts if place % 1)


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
        expansion, edges = series.expansion, np.asarray(series.panels.edges, float)
        order, size = expansion.lower.shape[1], expansion.highest.shape[1]
        highest = expansion.highest / (1 + expansion.floor[:, None])
        sizes = np.abs(expansion.lower[:, 0] if order else highest)
        norm = sizes.sum(axis=1).max()
        self.tails = sizes[:, -6:].max(axis=(1, 2)) / norm  # of y on each panel
        self.edges = (edges - edges[0]) / (edges[-1] - edges[0])
        self.highest = highest / (np.diff(self.edges) ** order * norm)[:, None, None]
        self.is_integrated, self.degrees = order > 0, np.arange(size)
        self.nodes = chebyshev.chebpts1(size)
        self.to_series = np.linalg.inv(chebyshev.chebvander(self.nodes, size - 1))

    def _cosines(self, x: np.ndarray, low: Numeric, high: Numeric) -> np.ndarray:
        angle = np.arccos(np.clip(1 - 2 * (x - low) / (high - low), -1, 1))
        return np.cos(np.outer(angle, self.degrees))

    def error(self, first: int, beyond: int) -> float:
        """About the relative error in y of one panel between these two edges."""
        edges, highest = self.edges[first : beyond + 1], self.highest[first:beyond]
        # The nodes may step over a narrow panel, and then its middle shows what they miss.
        middles = (edges[1:] + edges[:-1]) / 2
        width = edges[-1] - edges[0]
        x = np.append(edges[0] + width * (1 - self.nodes) / 2, middles)
        panel = np.clip(np.searchsorted(edges, x) - 1, 0, len(highest) - 1)
        values = np.einsum(
            "xm,xmd->xd", self._cosines(x, edges[panel], edges[panel + 1]), highest[panel]
        )
        series = self.to_series @ values[: len(self.nodes)]
        missed = self._cosines(middles, edges[0], edges[-1]) @ series - values[len(self.nodes) :]
        errors = np.append(np.abs(series[-4:]).max(), np.abs(missed).max(axis=1))
        return np.max(
            errors * np.append(width, np.diff(edges)) / 4 if self.is_integrated else errors
        )


@np.errstate(all="ignore")
def moved_cuts(
    cuts: tuple[float, ...], series: MappedSeries, errors: np.ndarray, tol: float
) -> tuple[float, ...] | None:
    """As many cuts, with the panels of the largest `errors` (P,) split and others joined.

    None if no panel can be spared, or none that needs it can be split.
    """
    places = _places(cuts, len(errors) - len(cuts))
    joiner = _Joiner(series)
    ends = np.stack([places, series.panels.edges])
    room = np.all(np.diff(ends) > _NARROWEST * epsilon() * np.abs(ends[:, 1:]), axis=0)
    is_rough = errors.max() > ROUGH
    # An unresolved layer pollutes every panel, so that none looks spare. Its own y shows it best.
    errors = joiner.tails if is_rough and joiner.tails.max() > ROUGH**2 else errors
    least = np.sort(errors)[-2] if is_rough else tol / len(errors)
    is_bad = errors >= max(least, _AS_BAD * errors.max())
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
    allowed = np.inf if is_rough else _SPARE * max(tol, min(seen, errors.max()))
    while len(places) - len(kept) < (_MOST_PARTS - 1) * len(wanted) and len(kept) > 2:
        cheapest = min(range(1, len(kept) - 1), key=cost)
        if not cost(cheapest) < allowed:
            break
        del kept[cheapest]
    if len(kept) == len(places):
        return None
    parts = np.ones(len(places), int)
    queue = sorted((-errors[index], index) for index in wanted)
    for _ in range(len(places) - len(kept)):
        error, index = heapq.heappop(queue)
        parts[index] += 1
        if parts[index] < _MOST_PARTS:
            heapq.heappush(queue, (error / _GAIN_OF_A_PART, index))
    return _split(places[kept], parts[kept])
