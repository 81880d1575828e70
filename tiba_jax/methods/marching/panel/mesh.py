"""Where the panels lie, and the tree of blocks in which the past is kept.

An edge is a segment (the stretch between two breakpoints) and a fraction of it. So panels of any
width can follow a breakpoint, lags never cancel, and the panels move with a traced breakpoint.

A block of level l joins 2ˡ panels. Each step stores its own panel and one joined block: step k
(from 1), with 2ᵐ the largest power of two in k, joins the 2ᵐ⁺¹ panels that end 2ᵐ steps earlier.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....cpu.switch import in_one_kernel
from ....numerics.arrays import Numeric, epsilon, matmul, record, take, to_working
from ....numerics.quadrature import strictly_inside

_FAN = 17  # of the search for a panel, which then takes three rounds by default
_FEW_POINTS = 48  # to search for: beyond, comparisons cost more than rounds, and it bisects


@record
class Mesh:
    """S segments and up to P panels. An edge on a breakpoint is the start of the next segment."""

    anchors: Numeric  # (S+1,)
    edges: Numeric  # (P+2, 2): the segment and the fraction

    @property
    def capacity(self) -> int:
        return self.edges.shape[-2] - 2

    @property
    def has_breakpoints(self) -> bool:
        return self.anchors.shape[-1] > 2

    def segment(self, index: Numeric) -> tuple[Array, Array]:
        """The two ends of the segments with these numbers. The one after the last is empty."""
        anchors = jnp.asarray(self.anchors)
        if not self.has_breakpoints:
            return jnp.where(index > 0, anchors[1], anchors[0]), anchors[1] + jnp.zeros_like(index)
        index = index.astype(jnp.int32)
        both = take(anchors, index[..., None] + np.arange(2, dtype=np.int32)[(None,) * index.ndim])
        return both[..., 0], both[..., 1]

    def is_end(self, edge: Array) -> Array:
        """Whether `edge` is that of the interval. Anchors that are not needed repeat it."""
        return self.segment(edge[0])[0] >= self.anchors[-1]

    def edge(self, index: Numeric) -> Array:
        """The edges with these numbers, with a trailing axis of 2."""
        return take(jax.lax.stop_gradient(self.edges), index)

    def distance(self, first: Array, second: Array) -> Array:
        """From the edges `first` to the later edges `second`."""
        if not self.has_breakpoints:  # the usual case, in a tenth of the operations
            shares = second[..., 0] + second[..., 1] - (first[..., 0] + first[..., 1])
            return shares * (self.anchors[1] - self.anchors[0])
        low, high = self.segment(first[..., 0])
        start, end = self.segment(second[..., 0])
        across = start - high + (1 - first[..., 1]) * (high - low) + second[..., 1] * (end - start)
        within = (second[..., 1] - first[..., 1]) * (high - low)
        return jnp.where(first[..., 0] == second[..., 0], within, across)

    def points(self, edge: Array, offsets: Array, steps: int = 1) -> Array:
        """x at `offsets` after `edge`, kept inside its segment."""
        low, high = self.segment(edge[..., 0])
        x = low + (edge[..., 1] * (high - low) + offsets)
        return x + jax.lax.stop_gradient(strictly_inside(x, low, high, steps) - x)

    def behind(
        self, edge: Array, offsets: Array, lag: Numeric, other: Array
    ) -> tuple[Array, Array]:
        """How far after the edges `other` lie the points at `offsets` after `edge`, less `lag`.

        Where the lag leads from one anchor to another, the smallest offsets keep their digits. The
        second result is zero wherever only rounding parts a point from an anchor.
        """
        low, high = self.segment(edge[0])
        start, end = self.segment(other[..., 0])
        lag, offsets, fraction = jnp.broadcast_arrays(lag, offsets, other[..., 1])
        gap = low - start - lag
        meets = jnp.abs(gap) <= slack(self.anchors[0], low)
        gap -= jax.lax.stop_gradient(jnp.where(meets, gap, 0))
        apart = jnp.where(
            other[..., 0] == edge[0],
            (edge[1] - fraction) * (high - low),
            edge[1] * (high - low) - fraction * (end - start),
        )
        distance = apart + gap + offsets
        x = low + edge[1] * (high - low) + offsets
        is_clear = meets | (fraction > 0) | (jnp.abs(distance) > slack(self.anchors[0], x))
        return distance, jnp.where(is_clear, distance, 0)

    def _count_edges(self, index: Array, is_passed: Callable[[Array], Array], points: int) -> Array:
        """For each of k `points`, how many of the edges up to number `index` it has passed.

        `is_passed` takes edges (k, m, 2).
        """
        fan = _FAN if points <= _FEW_POINTS and not in_one_kernel.value else 2

        def narrow(count: Array, stride: Numeric) -> tuple[Array, None]:
            others = count[:, None] + (np.arange(1, fan, dtype=np.int32) * stride - 1)[None]
            passed = (others <= index) & is_passed(self.edge(others))
            return count + jnp.sum(passed, axis=1, dtype=jnp.int32) * stride, None

        strides = fan ** np.arange(math.ceil(math.log(self.capacity + 1, fan)), dtype=np.int32)
        return jax.lax.scan(narrow, jnp.zeros(points, jnp.int32), strides[::-1])[0]

    def count_before(self, segments: Array, index: Array) -> Array:
        """(k,): how many of the panels up to number `index` lie before each of these `segments`."""
        segments = jax.lax.stop_gradient(segments)[:, None]
        return self._count_edges(index, lambda edges: edges[..., 0] < segments, len(segments))

    def locate(self, index: Array, offsets: Array, lag: Numeric) -> Array:
        """The panels (k,) of points at `offsets` on panel `index`, less `lag`, or −1 before all.

        An edge belongs to the panel that it ends.
        """
        mesh = jax.lax.stop_gradient(self)
        offsets, lag = jax.lax.stop_gradient(jnp.broadcast_arrays(offsets, lag))
        points = mesh.edge(index), offsets[:, None], lag[:, None]

        def is_passed(edges: Array) -> Array:
            return mesh.behind(*points, edges)[1] > 0

        return self._count_edges(index, is_passed, len(offsets)) - 1


def slack(start: Numeric, x: Numeric) -> Array:
    """The distance within which two sums of lags near `x` stand for one point."""
    return 16 * epsilon() * (jnp.abs(start) + jnp.abs(x))  # a rounding for each of a dozen lags


def slot(end: Numeric, span: Numeric | float) -> Numeric:
    """Where the block of `span` panels that ends at edge `end` is kept, among 2 for each step."""
    return jnp.where(span == 1, 2 * (end - 1), 2 * (end + span // 2 - 1) + 1)


def joined_at(index: Array) -> tuple[Array, Array]:
    """The ends (2,) and the span of the two blocks that are joined with panel `index`, from 0."""
    step = index + 1
    span = step & -step
    return jnp.stack([step - 2 * span, step - span]), span


WINDOW = 6  # how many of the latest blocks on each level are considered


def candidates(count: Array, capacity: int) -> tuple[Array, np.ndarray]:
    """The ends and spans (levels, WINDOW) of the latest blocks after `count` panels."""
    levels = np.arange(capacity.bit_length(), dtype=np.int32)[:, None]
    ends = ((count >> levels) - np.arange(WINDOW, dtype=np.int32)[None, :]) << levels
    return ends, np.broadcast_to(1 << levels, ends.shape)


def cover(count: Array, ends: Array, spans: np.ndarray, suitable: Array) -> Array:
    """Which `candidates` cover the past, flattened: the largest that are `suitable`, if listed."""
    half = np.maximum(spans // 2, 1)
    halves_listed = ends - half > (count & -half) - WINDOW * half
    kept = (spans == 1) | ~halves_listed | (suitable & (ends + spans // 2 <= count))
    ends = stored(to_working(jnp.where(kept & (ends > 0), ends, 0).reshape(-1)))
    own = to_working(spans.reshape(-1, 1))
    other = to_working(spans.reshape(1, -1))
    beyond = ends[None, :] - ends[:, None]
    is_within = to_working((other > own) & (beyond >= 0) & (beyond < other))
    return (ends > 0) & (matmul(is_within, np.ones(len(ends), ends.dtype)) == 0)


def add_transpose(read: Callable, blocks: Array, slots: Numeric, cotangent: Array) -> Array:
    """`blocks` plus the transpose of read(blocks[slots]), which broadcasts to `cotangent`."""
    like = jax.ShapeDtypeStruct((len(slots), *blocks.shape[1:]), blocks.dtype)
    transpose = jax.linear_transpose(lambda own: jnp.broadcast_to(read(own), cotangent.shape), like)
    return blocks.at[slots].add(transpose(cotangent)[0], mode="clip")


def put_row(array: Array, index: Array, row: Array) -> Array:
    """`array` with that `row`, and no check on the index."""
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def put_pair(blocks: Array, index: Array, pair: Array) -> Array:
    """`blocks` with the two that step `index` stores."""
    return jax.lax.dynamic_update_slice_in_dim(
        blocks, pair, 2 * index, 0, allow_negative_indices=False
    )
