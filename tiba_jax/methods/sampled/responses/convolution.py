"""A kernel of the lag on a signal, by product integration.

Both are polynomials on each cell of a lattice, so the integral is a sum of discrete convolutions.
A point off the lattice takes the cells far behind it from a polynomial in its place within its own
cell, and sums those near an end of the kernel's support piece by piece.
"""

import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.blocks import map_in_blocks
from ....numerics.arrays import (
    Numeric,
    einsum,
    epsilon,
    modulus,
    namespace,
    norm_or_one,
    record,
    take,
    to_working,
)
from ....numerics.quadrature import gauss, legendres
from ....numerics.transforms.members import any_member
from ..z_transform import transform_length
from .kernel_cells import TERMS, KernelCells
from .lag_kernel import LagKernel
from .signal import NEAR_CELLS, Signal

_ROUNDINGS = 4  # of x, by which a point may miss a knot and still be on it; and in an FFT
_MOST_SLACK = 1e-4  # of a step, which moves y by a tenth of a table's tolerance at most


@functools.cache
def _overlaps(offset: float, terms: int) -> np.ndarray:
    """(2, terms, TERMS), for a point at `offset` in its cell and the cell n before that one.

    The integral of a term of the signal there, times a term of the kernel on cell n or n − 1.
    """
    (nodes, to_legendre), sides = gauss(TERMS), []
    for low, high, shift in ((0, offset, 0), (offset, 1, 1)):
        position = low + (high - low) * nodes
        own = legendres(position, terms)
        other = legendres(shift + offset - position, TERMS)
        sides.append((high - low) * np.einsum("q,qk,qj->kj", to_legendre[0], own, other))
    return np.stack(sides)


@jax.custom_jvp
def _holds_still(x: Array) -> Numeric:
    """Whether no derivative in `x` is being taken."""
    return jnp.asarray(True)


_holds_still.defjvp(lambda *_: (jnp.asarray(False), np.zeros((), jax.dtypes.float0)))


def knot_slack(x: Numeric, size: Numeric, step: Numeric | float) -> Numeric:
    """By how much a point may miss a knot and still be on it, among numbers of that `size`."""
    xp = namespace(x, size, step)
    below_a_rounding = epsilon() / 4 * modulus(x)  # which snaps no point that could be nearer
    most = xp.maximum(_MOST_SLACK * step, below_a_rounding)
    return xp.minimum(_ROUNDINGS * epsilon() * size, most)


@record
class Convolved:
    """∫ kernel · signal, with places measured from the start of the lattice."""

    kernel: LagKernel
    signal: Signal
    step: Numeric

    @property
    def count(self) -> int:
        return len(self.signal.first) - 1

    def _cells(self) -> KernelCells:
        return KernelCells(self.kernel, self.step, self.count)

    def _convolved(self, moments: Array, series: Array) -> Numeric:
        """(N, d): Σ moments[n, k] series[i − n, k], from (N, k, entries) and (N, k, d)."""
        is_real = not (jnp.iscomplexobj(moments) or jnp.iscomplexobj(series))
        forward, back = (jnp.fft.rfft, jnp.fft.irfft) if is_real else (jnp.fft.fft, jnp.fft.ifft)
        length = transform_length(self.count)
        first, second = (forward(part, length, axis=0) for part in (moments, series))
        total = jnp.sum(self.kernel.times(first, second), axis=1)
        return self.step * back(total, length, axis=0)[: self.count]

    def on_lattice(self) -> Array:
        """(N+1, d). For an uneven signal it is only roughly right."""
        series = self.signal.on_cells(self.step)
        degree = np.arange(series.shape[1])
        moments = self._cells().series(len(degree))
        moments *= to_working((-1.0) ** degree / (2 * degree + 1))[None, :, None]
        return jnp.pad(self._convolved(moments, series), ((1, 0), (0, 0)))

    def errors(self) -> tuple[Numeric, Numeric, Numeric]:
        """Bounds (d,) on the errors from the signal, the kernel and rounding."""
        cells, signal = self._cells(), self.signal
        kernel = cells.series()
        series = jnp.abs(signal.on_cells(self.step))
        sizes, masses = jnp.sum(series, axis=1), jnp.abs(kernel[:, 0])
        pairs = [(cells.errors(kernel), sizes)]
        if not signal.is_even:  # where a kernel jumps or bends, what a projection loses counts too
            ends = np.array([[0, 1], [0.25, 1.25]]).T
            left, right = (
                einsum("qk,cke->cqe", to_working(legendres(v, TERMS)), kernel)
                for v in (ends[0], ends[1])
            )
            gaps = jnp.pad(jnp.max(jnp.abs(left[1:] - right[:-1]), axis=1), ((1, 0), (0, 0)))
            is_far = self._is_far(cells)[:, None]
            pairs.append((jnp.where(is_far, gaps, 0), jnp.sum(series[:, -2:], axis=1)))

        def largest(*pairs: tuple[Array, Array]) -> Array:
            moments, series = (jnp.stack(parts, axis=1) for parts in zip(*pairs))
            return jnp.max(self._convolved(moments, series), axis=0)

        norms = (_norm(part)[None] for part in (masses, sizes))
        rounding = _ROUNDINGS * epsilon() * self.step * self.kernel.times(*norms)[0]
        if signal.misfit is None:
            return 0 * rounding, largest(*pairs), rounding
        return largest((masses, signal.misfit_on_cells())), largest(*pairs), rounding

    def _windows(self, cells: KernelCells) -> list[Numeric | np.int32]:
        """How many cells behind a point each run of `NEAR_CELLS` begins."""
        if self.kernel.support is None:
            return [np.int32(0)]
        first, second = cells.rough[0], cells.rough[len(cells.rough) // 2]
        return [first, jnp.maximum(second, first + NEAR_CELLS)]

    def _is_far(self, cells: KernelCells) -> Array:
        behind = jnp.arange(self.count)
        near = [(behind >= first) & (behind < first + NEAR_CELLS) for first in self._windows(cells)]
        return ~jnp.any(jnp.stack(near), axis=0)

    def _far(self, cells: KernelCells) -> Array:
        """(N, TERMS, d): on each cell, the series of the part that comes from far cells."""
        series = self.signal.on_cells(self.step)
        kernel = cells.series()
        both = jnp.stack([kernel, jnp.pad(kernel[:-1], ((1, 0), (0, 0), (0, 0)))])
        both = jnp.where(self._is_far(cells)[None, :, None, None], both, 0)
        offsets, to_legendre = gauss(TERMS)
        overlaps = to_working(np.stack([_overlaps(offset, series.shape[1]) for offset in offsets]))
        values = jax.lax.map(
            lambda own: self._convolved(einsum("skj,snje->nke", own, both), series), overlaps
        )
        return einsum("kq,qnd->nkd", to_working(to_legendre), values)

    def _near(self, cells: KernelCells, x: Array, cell: Array, slack: Array) -> Array:
        """(d,): the rest, for one point in its `cell`."""
        signal, windows = self.signal, jnp.stack(self._windows(cells))
        first, stop = (take(signal.first, cell - windows + 1 - back) for back in (NEAR_CELLS, 0))
        piece = first[:, None] + np.arange(signal.most, dtype=np.int32)[None]
        latest, earliest = (x - limit for limit in signal.limits(piece)[::-1])
        # A singular kernel would magnify the rounding that keeps a point off its knot.
        latest, earliest = (
            lag - jax.lax.stop_gradient(jnp.where(jnp.abs(lag) < slack, lag, 0))
            for lag in (latest, earliest)
        )
        earliest = jnp.where(piece < stop[:, None], earliest, latest)
        rules = [end.rule(latest, earliest, signal.series.shape[1]) for end in cells.ends]
        lags, masses = (jnp.concatenate(parts, axis=2) for parts in zip(*rules))
        values = signal.within(piece, lags, jnp.broadcast_to(x, piece.shape))
        return jnp.sum(self.kernel.times(masses, values), axis=(0, 1, 2))

    def anywhere(self, x: Numeric, origin: Numeric) -> Array:
        """(m, d) at points (m,). A slope is that from the left, except at the start."""
        cells = self._cells()
        start = 0 if self.signal.start is None else self.signal.start
        slack = jnp.where(x - origin > start, knot_slack(x, jnp.abs(x), self.step), 0)
        x, least = x - origin, epsilon() * cells.ends[0].edges[1]
        x += jax.lax.stop_gradient(jnp.maximum(x, least) - x)
        position, slack = jax.lax.stop_gradient(((x - slack) / self.step, jnp.minimum(slack, x)))
        cell = jnp.clip(jnp.ceil(position) - 1, 0, self.count - 1).astype(jnp.int32)
        basis = legendres(x / self.step - cell, TERMS)
        far = jnp.sum(basis[:, :, None] * take(self._far(cells), cell), axis=1)
        entries = 4 * TERMS * len(cells.ends) ** 2 * self.signal.most * far.shape[1] ** 2
        return far + map_in_blocks(partial(self._near, cells), x, cell, slack, entries=entries)

    def at(self, x: Numeric, origin: Numeric, on_lattice: Array | None) -> Array:
        """The same, but taken from the values `on_lattice` if all the points are there."""
        if on_lattice is None:
            return self.anywhere(x, origin)
        position = jax.lax.stop_gradient((x - origin) / self.step)
        slack = knot_slack(x, jnp.abs(x) + jnp.abs(origin), self.step) / self.step
        is_on = jnp.all(jnp.abs(position - jnp.round(position)) <= slack) & _holds_still(x)
        index = jnp.round(position).astype(jnp.int32)
        return jax.lax.cond(
            ~any_member(~is_on), lambda: take(on_lattice, index), lambda: self.anywhere(x, origin)
        )


def _norm(values: Array) -> Array:
    """Along the first axis, without overflow."""
    unit = norm_or_one(values)
    return unit * jnp.linalg.norm(values / unit, axis=0)
