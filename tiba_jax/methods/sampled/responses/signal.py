"""A signal as polynomials, on pieces that each lie within one cell of an even lattice."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    at_least,
    at_most,
    concrete,
    einsum,
    epsilon,
    is_traced,
    modulus,
    record,
    static,
    take,
    to_working,
)
from ....numerics.quadrature import gauss, legendres
from ....numerics.splines import at_concrete_points
from ....problems.functions.signals import TableDerivative, table_behind
from ....problems.lowering.normal import Equation
from ....tracing.sampling import Named, sample_kernel
from ..columns import ON_THE_GRID
from .kernel_cells import TERMS

_TERMS_FOR_A_FUNCTION = 6  # on a piece: the order of the rest of this method
_PROBES = np.array([0, 0.382, 1])  # of a piece, where a jump or a wave shows in the misfit
_ROUNDINGS = 8  # of x, by which a point may miss the lattice and still be on it
NEAR_CELLS = 4  # in a row, which a point sums piece by piece


class Lattice(NamedTuple):
    """`count` even cells from `start` to `end`, all of which are known."""

    start: float
    end: float
    count: int  # type: ignore[assignment]

    @property
    def step(self) -> float:
        return (self.end - self.start) / self.count

    def misses(self, x: np.ndarray) -> np.ndarray:
        """Which of the points lie inside it, but on none of its own."""
        position = (x - self.start) / self.step
        slack = _ROUNDINGS * np.finfo(float).eps * max(abs(self.start), abs(self.end)) / self.step
        is_off = np.abs(position - np.round(position)) > slack + ON_THE_GRID
        return is_off & (position > 0) & (position < self.count)


@record
class Signal:
    """Places are measured from the start of the lattice."""

    is_even: bool = static()  # whether the pieces are the cells
    most: int = static()  # pieces in any `NEAR_CELLS` cells
    edges: Numeric  # (M+1,)
    first: Numeric  # (N+1,): the first piece of each cell
    series: Any  # (M, terms, d or 1): Legendre's, on each piece
    misfit: Any  # (M, d or 1), of a function
    start: Any  # before which it counts as zero, if that is traced; else None

    def limits(self, piece: Array) -> tuple[Numeric, Numeric]:
        """Of the part of each piece that counts."""
        left = take(self.edges, piece)
        right = take(self.edges, piece + 1)
        if self.start is None:
            return left, right
        return at_least(left, self.start), at_least(right, self.start)

    def within(self, piece: Array, behind: Array, x: Numeric) -> Array:
        """(..., q, d): the polynomial of each `piece`, at `behind` (..., q) before its x."""
        left = take(self.edges, piece)
        right = take(self.edges, piece + 1)
        width = jnp.where(right > left, right - left, 1)
        position = ((x - left)[..., None] - behind) / width[..., None]
        # Rules reach back by under `TERMS` widths, but an empty one has its nodes anywhere.
        position = at_most(at_least(position, -TERMS), TERMS)
        basis = legendres(position, self.series.shape[1])
        return jnp.sum(basis[..., None] * take(self.series, piece)[..., None, :, :], axis=-2)

    def _cell_of_each_piece(self) -> Array:
        return jnp.searchsorted(self.first, jnp.arange(len(self.series)), "right") - 1

    def on_cells(self, step: Numeric) -> Array:
        """(N, terms, d): its projection on the polynomials of each cell."""
        if self.is_even:
            return jnp.asarray(self.series)
        piece = jnp.arange(len(self.series))
        cell = self._cell_of_each_piece()
        left, right = self.limits(piece)
        nodes, to_legendre = map(to_working, gauss(TERMS))
        behind = (right - left)[:, None] * (1 - nodes)[None]
        position = (right[:, None] - behind) / step - cell[:, None]
        basis = (
            legendres(at_most(position, 2), TERMS)
            * to_working(2 * np.arange(TERMS) + 1)[None, None]
        )
        weights = (right - left)[:, None] * to_legendre[:1] / step
        # Not one einsum of three: JAX 0.12 warns if two are real and the signal is complex.
        weighted = weights[:, :, None] * basis
        parts = einsum("mqk,mqd->mkd", weighted, self.within(piece, behind, right))
        return jax.ops.segment_sum(parts, cell, len(self.first) - 1, indices_are_sorted=True)

    def misfit_on_cells(self) -> Array:
        """(N, d)."""
        if self.is_even:
            return jnp.asarray(self.misfit)
        cells = jnp.zeros((len(self.first) - 1, self.misfit.shape[1]), self.misfit.dtype)
        return cells.at[self._cell_of_each_piece()].max(self.misfit, mode="drop")

    def integrated(self) -> "Signal":
        """Its integral from the start."""
        terms, edges = self.series.shape[1], jnp.asarray(self.edges)
        table = to_working(np.polynomial.legendre.legint(np.eye(terms), lbnd=-1, scl=0.5))
        widths = jnp.diff(edges)[:, None]
        series = widths[:, None] * einsum("jk,mkd->mjd", table, self.series)
        wholes = widths * self.series[:, 0]
        found = replace(self, series=series.at[:, 0].add(jnp.cumsum(wholes, axis=0) - wholes))
        if self.start is None:
            return found
        piece = jnp.searchsorted(edges, jax.lax.stop_gradient(self.start), "right") - 1
        before = found.within(jnp.maximum(piece, 0), jnp.zeros(1, edges.dtype), self.start)
        return replace(found, series=found.series.at[:, 0].add(-before))


def _of_a_table(behind: TableDerivative, edges: np.ndarray) -> tuple[Numeric, None]:
    table, derivative = behind.table, behind.derivative
    terms = max(table.degree - derivative, 0) + 1
    points = edges[:-1, None] + np.diff(edges)[:, None] * gauss(terms)[0]
    values = table.values if is_traced(table.values) else np.asarray(table.values)
    found = at_concrete_points(
        table.x, values, table.slopes(), points.ravel(), table.kind, derivative
    )
    return _as_series(found.reshape(*points.shape, -1)), None


def _of_a_function(named: Named, edges: np.ndarray) -> tuple[Numeric, Numeric]:
    nodes = gauss(_TERMS_FOR_A_FUNCTION)[0]
    left = edges[:-1, None]
    right = edges[1:, None]
    probes = np.clip(_PROBES, ON_THE_GRID, 1 - ON_THE_GRID)
    # Far from 0, float32 has only a few numbers in a piece.
    margin = _ROUNDINGS / 2 * epsilon() * np.maximum(abs(left), abs(right))
    margin = np.minimum(margin, (right - left) / 3)
    points = left + (right - left) * np.append(nodes, probes)
    points = to_working(np.clip(points, left + margin, right - margin))
    values = sample_kernel(named.value, named.name, points).values.reshape(*points.shape, -1)
    series = _as_series(values[:, : len(nodes)])
    product = einsum if is_traced(series) else np.einsum
    expected = product("pk,mkd->mpd", to_working(legendres(probes, len(nodes))), series)
    return series, modulus(values[:, len(nodes) :] - expected).max(axis=1)


def _as_series(values: Numeric) -> Numeric:
    to_legendre = gauss(values.shape[1])[1]
    if is_traced(values):
        return einsum("kq,mqd->mkd", to_working(to_legendre), to_working(values))
    return to_working(np.tensordot(values, to_legendre, (1, 1)).swapaxes(1, 2))


def sample_signal(equation: Equation, named: Named, lattice: Lattice) -> Signal:
    """The pieces end on the lattice, on the knots of its tables, and on the breakpoints."""
    behind, known = table_behind(named.value), concrete(equation.edges)
    knots = [own.x for own in equation.tables.get(named.name, ())]
    if behind is None and known is not None:  # where tables jump is known to more digits
        knots.append(np.setdiff1d(known[1:-1], to_working(equation.jumps)).astype(float))
    knots = [x[lattice.misses(x)] for x in knots]
    edges = cells = np.linspace(lattice.start, lattice.end, lattice.count + 1)
    first = np.arange(lattice.count + 1, dtype=np.int32)
    if any(map(len, knots)):
        edges = np.unique(np.concatenate([cells, *knots]))
        first = np.searchsorted(edges, cells).astype(np.int32)
    series, misfit = _of_a_function(named, edges) if behind is None else _of_a_table(behind, edges)
    start = None if equation.known_ends else equation.edges[0] - lattice.start
    most = int((first[NEAR_CELLS:] - first[:-NEAR_CELLS]).max())
    is_even = len(edges) == len(cells) and start is None
    return Signal(is_even, most, to_working(edges - lattice.start), first, series, misfit, start)
