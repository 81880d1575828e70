"""Functions that need a concrete point, as piecewise polynomials that `jit` can evaluate.

A function that also reads traced values is traced at each point. What is tabulated then is the
numbers in its trace, so it stays exact in everything but the point.
"""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from ..numerics.arrays import (
    Numeric,
    PyTree,
    UserCallable,
    epsilon,
    is_traced,
    real_dtype,
    record,
    static,
    take,
    to_working,
)
from ..numerics.cosines import clenshaw
from ..numerics.loops import only_if
from .calls import calling, trace_at
from .exceptions import RefusedValue
from .sampling import plain_values
from .traces import Traced

# With the ends among the nodes, no jump can hide between two pieces.
_NODES = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2
_TO_COSINES = np.linalg.inv(chebyshev.chebvander(1 - 2 * _NODES, len(_NODES) - 1))
_MOST_PIECES = 2**15
_LARGEST_TABULATED = 4096  # entries of one number in a trace
_CENTRE = len(_NODES) // 2
_NEXT_TO_THE_START = 1e-30  # of a piece: where a formula that reads 0/0 at the start is called
_NARROWEST = 64  # times eps, of a piece relative to its x: its nodes then still differ
_NOISY_SHARE = 1e-6  # of the integral, up to which noise is accepted, and added to the estimate
_EVENLY_ROUGH = 1e-3  # of the largest bend, in both halves of a piece: a kink leaves one smooth
_ROUNDINGS = 16  # that the transform to cosines makes of one in the values, or in x
_NEAR_ZERO = 1e-3  # relative, for a value that counts as zero beside the others
_LEAST_FIRST_PIECE = 1e-35  # of a segment: there a function that starts at zero is a pure power
_FEW_COLUMNS = 64  # up to which the padding to a usual size takes under 100 MB
_ROOMS = (2**10, 2**13, _MOST_PIECES)  # few sizes, so that a new function seldom compiles
_TINY = np.finfo(float).tiny


class Reading(NamedTuple):
    """A function at one point: its branch, and the numbers that may vary within a branch."""

    branch: Hashable
    numbers: np.ndarray
    traced: Traced | None


def _is_shared(number: Numeric) -> bool:
    if is_traced(number) or jnp.issubdtype(number.dtype, jax.dtypes.extended):
        return True
    return number.size > _LARGEST_TABULATED


def read(
    function: UserCallable, name: str, columns: list[np.ndarray], *states: PyTree
) -> list[Reading]:
    """`function` at concrete points, given as one array for each coordinate."""
    with calling(name):
        values = None if states else plain_values(function, name, columns)
        if values is not None:
            return [Reading(value.shape, np.ravel(value), None) for value in np.asarray(values)]
        traces = trace_at(function, name, columns, *states)
    marks: dict[int, Hashable] = {}

    def mark(number: Numeric) -> Hashable:
        if id(number) not in marks:
            opaque = is_traced(number) or jnp.issubdtype(number.dtype, jax.dtypes.extended)
            marks[id(number)] = id(number) if opaque else hash(np.asarray(number).tobytes())
        return marks[id(number)]

    def reading(traced: Traced) -> Reading:
        own = [np.ravel(np.asarray(n)) for n in traced.numbers if not _is_shared(n)]
        shared: tuple = tuple(mark(n) if _is_shared(n) else None for n in traced.numbers)
        return Reading((traced.form, shared), np.concatenate([np.zeros(1), *own]), traced)

    return list(map(reading, traces))


@record
class _Branch:
    """Turns tabulated numbers into a value. `traced` has None in the place of each of them."""

    layout: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()
    traced: Traced | None

    def __call__(self, numbers: Numeric, *states: PyTree) -> Numeric:
        parts, start = [], 0 if self.traced is None else 1
        for shape, dtype in self.layout:
            part = numbers[start : start + int(np.prod(shape))].reshape(shape)
            part = part if dtype.kind == "c" else part.real
            parts.append((part if dtype.kind in "cf" else jnp.round(part)).astype(dtype))
            start += part.size
        if self.traced is None:
            return parts[0]
        own = iter(parts)
        filled = tuple(next(own) if n is None else n for n in self.traced.numbers)
        return Traced(self.traced.operations, self.traced.result, filled)(*states)


def _as_branch(reading: Reading) -> _Branch:
    traced = reading.traced
    if traced is None:
        return _Branch(((reading.branch, to_working(reading.numbers).dtype),), None)  # type: ignore[arg-type]
    layout = tuple((n.shape, np.dtype(n.dtype)) for n in traced.numbers if not _is_shared(n))
    shared: tuple = tuple(number if _is_shared(number) else None for number in traced.numbers)
    return _Branch(layout, Traced(traced.operations, traced.result, shared))


@record
class Tabulated:
    """A function of one coordinate, on N pieces."""

    branches: tuple[_Branch, ...]
    lows: Numeric  # (N,), padded with infinity
    widths: Numeric  # (N,)
    branch: Numeric  # (N,)
    cosines: Numeric  # (nodes, N, K): the series of K numbers
    error: Numeric  # that the noise in the function leaves, relative to its integral

    def __call__(self, x: Numeric, *states: PyTree) -> Numeric:
        fixed = jax.lax.stop_gradient(x)
        piece = jnp.searchsorted(self.lows, fixed, side="right") - 1
        width = take(self.widths, piece)
        position = jnp.clip((fixed - take(self.lows, piece)) / width, 0, 1) + (x - fixed) / width
        numbers = clenshaw(self.cosines, 1 - 2 * position[:, None], lambda row: take(row, piece))[0]
        if len(self.branches) == 1:
            return jax.vmap(self.branches[0])(numbers, *states)
        chosen = take(self.branch, piece)
        each = jax.vmap(_if_chosen, (None, 0, 0, 0))
        values = (each(one, chosen == i, numbers, states) for i, one in enumerate(self.branches))
        return jnp.asarray(sum(values))


def _if_chosen(branch: _Branch, chosen: Array, numbers: Array, states: tuple) -> Array:
    """The branch's value, or 0."""
    branch, states = only_if(chosen, (branch, states))
    return jnp.where(chosen, branch(numbers, *states), 0)


class _Span(NamedTuple):
    low: float
    high: float
    start: float  # of its segment
    end: float
    parent_tail: float = np.inf

    def points(self) -> np.ndarray:
        """Its nodes. On the ends of a segment, where formulas often read 0/0, they move inside."""
        inner = [np.nextafter(self.start, np.inf), np.nextafter(self.end, -np.inf)]
        lowest = max(inner[0], self.start + _NEXT_TO_THE_START * (self.high - self.start))
        return np.clip(self.low + (self.high - self.low) * _NODES, lowest, inner[1])

    def split(self, tail: float) -> list["_Span"]:
        width = self.high - self.low
        cuts = [0.5] if self.low > self.start else 4.0 ** np.arange(-4, 0)
        ends = np.unique(to_working([self.low, *(self.low + width * np.array(cuts)), self.high]))
        return [
            _Span(float(a), float(b), self.start, self.end, tail) for a, b in zip(ends, ends[1:])
        ]


@np.errstate(all="ignore")
def tabulate(function: UserCallable, name: str, edges: np.ndarray, *states: PyTree) -> Tabulated:
    """function(x, *states) between the first and the last of `edges`, to the working precision."""
    edges = np.asarray(edges, np.float64)
    length = edges[-1] - edges[0]
    middle = [np.array([(edges[0] + edges[1]) / 2])]
    is_plain = read(function, name, middle, *states)[0].traced is None
    waiting = []
    for start, end in zip(edges.tolist(), edges[1:].tolist()):
        # A trace costs a thousand times a plain call.
        count = int(np.ceil((128 if is_plain else 16) * (end - start) / length))
        ends = np.unique(to_working(np.linspace(start, end, count + 1))).tolist()
        waiting += [_Span(low, high, start, end) for low, high in zip(ends, ends[1:])]

    done: list[tuple[_Span, Reading, np.ndarray]] = []
    typical: dict[Hashable, np.ndarray] = {}
    error = 0.0
    while waiting:
        if len(done) + len(waiting) > _MOST_PIECES:
            raise RefusedValue(
                f"`{name}` needs a concrete point, so it is tabulated, and {_MOST_PIECES} pieces "
                "do not resolve it. Write it with jax.numpy, or list its jumps in `breakpoints`."
            )
        readings = read(function, name, [np.concatenate([p.points() for p in waiting])], *states)
        groups = [readings[i : i + len(_NODES)] for i in range(0, len(readings), len(_NODES))]
        for branch in {group[_CENTRE].branch for group in groups} - typical.keys():
            sizes = np.abs([g[_CENTRE].numbers for g in groups if g[_CENTRE].branch == branch])
            typical[branch] = np.mean(np.where(np.isfinite(sizes), sizes, 0), axis=0)
        pieces, waiting = waiting, []
        for piece, group in zip(pieces, groups):
            central = group[_CENTRE]
            alike = all(reading.branch == central.branch for reading in group)
            values = np.stack([(r if alike else central).numbers for r in group])
            tail = _tail(piece, values, typical[central.branch], is_plain) if alike else 1.0
            width = piece.high - piece.low
            offset = piece.high - piece.start
            smallest = max(_NARROWEST * epsilon() * abs(piece.high), _shortest(is_plain) * length)
            is_noise = (
                piece.low > piece.start and width < offset / 4 and tail > piece.parent_tail / 4
            )
            if tail == 0 or width < smallest:
                values = values if tail == 0 else np.broadcast_to(central.numbers, values.shape)
                done.append((piece, central, values))
            elif is_noise and alike and _is_noisy(values) and tail * offset < _NOISY_SHARE * length:
                error += tail * width / length
                done.append((piece, central, values))
            else:
                waiting += piece.split(tail)
    return _assemble(sorted(done, key=lambda entry: entry[0].low), error)


def _shortest(is_plain: bool) -> float:
    # Of the interval. It is past the deepest cell of a marched kernel, unless that costs traces.
    return 1e-25 if real_dtype() == np.float32 or not is_plain else 1e-100


def _is_noisy(values: np.ndarray) -> bool:
    """Whether the values are rough throughout, and not only at one jump or kink."""
    half = len(values) // 2
    bends = np.abs(np.diff(values / np.maximum(np.abs(values).max(axis=0), _TINY), 6, axis=0))
    first, second = bends[: half - 6].max(), bends[half:].max()
    return bool(min(first, second) > _EVENLY_ROUGH * bends.max())


def _tail(piece: _Span, values: np.ndarray, typical: np.ndarray, is_plain: bool) -> float:
    """The interpolant's error relative to the function's usual size, or 0 if it is resolved."""
    finite = np.isfinite(values)
    if (finite.any(axis=0) != finite.all(axis=0)).any():
        return 1.0
    values = np.where(finite, values, 0)
    sizes, width = np.abs(values).max(axis=0), piece.high - piece.low
    steps = np.median(np.abs(np.diff(values, axis=0)), axis=0)
    x_in_widths = max(abs(piece.low), abs(piece.high)) / width
    noise = _ROUNDINGS * epsilon() * (sizes + _ROUNDINGS * x_in_widths * steps)
    noise += _NEAR_ZERO * epsilon() ** 2 * typical
    tails = np.abs(_TO_COSINES[-3:] @ values).max(axis=0)
    if (
        piece.low == piece.start
        and is_plain
        and width > _LEAST_FIRST_PIECE * (piece.end - piece.start)
    ):
        # An equation of the first kind needs a function that starts at 0 to its own precision.
        starts_at_zero = np.abs(values[0]) < _NEAR_ZERO * sizes
        tails = np.where(starts_at_zero, np.maximum(2 * noise, tails), tails)
    return float(np.max(np.where(tails > noise, tails / np.maximum(typical, sizes + _TINY), 0)))


def _assemble(done: list[tuple[_Span, Reading, np.ndarray]], error: float) -> Tabulated:
    room = next(size for size in _ROOMS if size >= len(done))
    readings = {reading.branch: reading for _, reading, _ in done}
    places = {branch: index for index, branch in enumerate(readings)}
    columns = max(values.shape[1] for _, _, values in done)
    room = room if columns <= _FEW_COLUMNS else 2 ** int(np.ceil(np.log2(len(done))))
    dtype = np.result_type(float, *(values.dtype for _, _, values in done))
    lows, widths = np.full(room, np.inf), np.ones(room)
    branch = np.zeros(room, np.int32)
    cosines = np.zeros((len(_NODES), room, columns), dtype)
    for index, (piece, reading, values) in enumerate(done):
        lows[index], widths[index] = piece.low, piece.high - piece.low
        branch[index] = places[reading.branch]
        # A constant stays exact this way, as an exponent must.
        series = _TO_COSINES @ np.where(values == values[0], 0, values - values[0])
        series[0] += values[0]
        cosines[:, index, : values.shape[1]] = series
    branches = tuple(map(_as_branch, readings.values()))
    lows, widths, cosines, noise = map(to_working, (lows, widths, cosines, error))
    return Tabulated(branches, lows, widths, branch, cosines, noise)
