"""A kernel of the lag, integrated against polynomials on the cells of an even lattice."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    at_least,
    at_most,
    einsum,
    epsilon,
    real_dtype,
    take,
    to_working,
)
from ....numerics.quadrature import gauss, legendres
from .lag_kernel import LagKernel

TERMS = 8  # of the Legendre series of a kernel on a cell, and of the Gauss rule that gives it
_HALVINGS = {"float64": 60, "float32": 30}  # of a cell toward an end: far past any visible layer
_STEPS_FROM_AN_END = 6  # up to which graded cells end on whole steps, where a table may have knots
_MARGIN = 0.6  # a power of eps, relative to an end: nearer to it, the lag has too few digits
_LEAST_POWER = 1e-5  # 1 + γ of a measured singularity, below which its integral counts as infinite
_CUT_CELLS = 3  # at each end of a support: the one that it cuts, and two more


def _graded_edges() -> np.ndarray:
    """Distances from an end in steps, from 0."""
    halved = 2.0 ** np.arange(-_HALVINGS[real_dtype().name], 0)
    return np.concatenate([[0], halved, np.arange(1, _STEPS_FROM_AN_END + 1)])


@functools.cache
def _check_rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto's nodes, just inside a cell, and their weights. No jump can hide from both rules."""
    inner = np.polynomial.Legendre.basis(TERMS).deriv().roots().real
    nodes = 0.5 + np.concatenate([[-1], inner, [1]]) * (0.5 - np.finfo(dtype).eps ** 0.5)
    return nodes, np.linalg.inv(legendres(nodes, TERMS + 1))[0]


@functools.cache
def _running_rules(count: int, edges: tuple[float, ...]) -> np.ndarray:
    """(edges, count, cells, TERMS): from the masses at the nodes of the graded cells, to the
    weights of one rule of `count` nodes from the end to each edge.
    """
    ends = np.array(edges)
    nodes = ends[:-1, None] + np.diff(ends)[:, None] * gauss(TERMS)[0]
    shares = nodes[None] / np.maximum(ends, ends[1])[:, None, None]
    weights = legendres(np.minimum(shares, 1), count) @ gauss(count)[1]
    is_inside = np.arange(len(nodes))[None] < np.arange(len(ends))[:, None]
    return np.moveaxis(np.asarray(weights * is_inside[:, :, None, None]), 3, 1)


class KernelEnd:
    """A kernel near an end of its support, as a function of the distance from it.

    Within a tiny margin it is taken to be a power, and stands there as the mean of that power.
    """

    def __init__(
        self, kernel: LagKernel, lag: Numeric, inward: int, reach: Numeric, step: Numeric
    ) -> None:
        self.kernel, self.lag, self.inward, self.reach = kernel, lag, inward, reach
        self.edges = step * to_working(_graded_edges())
        least = _graded_edges()[1]
        share = jnp.minimum(epsilon() ** _MARGIN * lag, jnp.minimum(reach, step) / TERMS) / step
        share = 2 ** jnp.floor(jnp.log2(jnp.maximum(jax.lax.stop_gradient(share), 1.5 * least)))
        self.margin = jax.lax.stop_gradient(step * share)
        if kernel.family == "caputo":  # which at a whole order is all margin
            self.mean = kernel(self.margin) * 0 + kernel.singular(self.margin[None], True)[0]
            self.error = jnp.zeros_like(self.mean.real)
            return
        probes = kernel(lag + inward * self.margin * to_working(np.array([1, 2, 4])))
        sizes = jnp.abs(jnp.where(jnp.all(probes != 0, axis=0, keepdims=True), probes, 1))
        powers = 1 + jnp.log2(sizes[1:] / sizes[:-1])
        power = jnp.maximum(powers[0], _LEAST_POWER)
        self.mean = probes[0] / power
        # The exponent may drift at this rate through the 1/power octaves that hold the mass.
        doubt = jnp.minimum(jnp.abs(powers[1] - power) / power**2, 1)
        self.error = self.margin * jnp.abs(self.mean) * doubt

    def distances(self, first: Array, last: Array) -> tuple[Numeric, Numeric]:
        """Of those lags from `first` to `last` that are nearer to this end than to the other."""
        ends = (
            (first - self.lag, last - self.lag)
            if self.inward > 0
            else (self.lag - last, self.lag - first)
        )
        near, far = (at_most(at_least(end, 0), self.reach) for end in ends)
        return near, far

    def masses(
        self, near: Array, far: Array, rule: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[Array, Array]:
        """The lags (..., q) of a rule between these distances, and its weights times the kernel."""
        nodes, weights = rule or (gauss(TERMS)[0], gauss(TERMS)[1][0])
        nodes, weights = (to_working(part)[(None,) * near.ndim] for part in (nodes, weights))
        width = (far - near)[..., None]
        distance = near[..., None] + width * nodes
        is_inner = distance < self.margin
        values = self.kernel(self.lag + self.inward * jnp.where(is_inner, self.margin, distance))
        values = jnp.where(is_inner[..., None], self.mean[(None,) * distance.ndim], values)
        return self.lag + self.inward * distance, (width * weights)[..., None] * values

    def graded(
        self, first: Array, last: Array, rule: tuple[np.ndarray, np.ndarray] | None = None
    ) -> tuple[Array, Array]:
        """`masses` on all graded cells, as far as they lie between the lags (n,): (n, cells, q)."""
        near, far = (end[:, None] for end in self.distances(first, last))
        edges = jnp.concatenate([at_most(at_least(self.edges[None], near), far), far], axis=1)
        return self.masses(edges[:, :-1], edges[:, 1:], rule)

    def rule(self, first: Array, last: Array, count: int) -> tuple[Array, Array]:
        """Like `graded` with few nodes, for any shape, and exact for polynomials of `count` terms.

        Whole graded cells are summed beforehand, into a rule from the end to each of their edges.
        """
        near, far = self.distances(first, last)
        edges = jnp.asarray(self.edges)
        after, before = (
            jnp.searchsorted(edges, v, "right", method="compare_all") for v in (near, far)
        )
        inner = at_most(take(jnp.append(edges, jnp.inf), after), far)
        outer = at_least(take(edges, before - 1), inner)
        lags, masses = self.masses(jnp.stack([near, outer], -1), jnp.stack([inner, far], -1))

        sums = to_working(_running_rules(count, tuple(_graded_edges())))
        running = einsum("nqcr,cre->nqe", sums, self.masses(edges[:-1], edges[1:])[1])
        index = jnp.stack([after, before - 1], -1)
        spare = (None,) * near.ndim
        signs = jnp.where((before - 1 > after)[..., None], to_working([-1, 1])[spare], 0)
        nodes = take(edges, index)[..., None] * to_working(gauss(count)[0])[*spare, None]
        nodes = jnp.where(signs[..., None] == 0, near[..., None, None], nodes)
        lags = jnp.concatenate([lags, self.lag + self.inward * nodes], axis=-1)
        masses = jnp.concatenate([masses, signs[..., None, None] * take(running, index)], axis=-2)
        return lags.reshape(*near.shape, -1), masses.reshape(*near.shape, -1, masses.shape[-1])


class KernelCells:
    """A kernel on `count` cells of the lag, each one `step` wide."""

    def __init__(self, kernel: LagKernel, step: Numeric, count: int) -> None:
        self.kernel, self.step, self.count = kernel, step, count
        # `rough` (k,) numbers the cells that need graded ones.
        if kernel.support is None:
            self.ends = [KernelEnd(kernel, to_working(0.0), 1, to_working(np.inf), step)]
            self.rough: Numeric = np.zeros(1, np.int32)
            return
        low = kernel.support[0]
        high = at_most(kernel.support[1], low + (count + 2 * _CUT_CELLS) * step)
        self.ends = [
            KernelEnd(kernel, lag, inward, (high - low) / 2, step)
            for lag, inward in ((low, 1), (high, -1))
        ]
        places = jax.lax.stop_gradient(jnp.stack([low, high]) / step)
        first, last = jnp.floor(jnp.clip(places, 0, count + _CUT_CELLS)).astype(jnp.int32)
        run = np.arange(_CUT_CELLS, dtype=np.int32)
        second = jnp.maximum(last - (_CUT_CELLS - 1), first + _CUT_CELLS)
        self.rough = jnp.concatenate([first + run, second + run])

    def _at(self, nodes: np.ndarray) -> Array:
        cells = jnp.arange(self.count, dtype=real_dtype())[:, None]
        return self.kernel(self.step * (cells + to_working(nodes)[None]))

    def _graded(self, rule: tuple[np.ndarray, np.ndarray] | None = None) -> tuple[Numeric, Numeric]:
        """The positions (k, cells, q) within the rough cells, and the masses there."""
        first, last = (self.step * to_working(self.rough + shift) for shift in (0, 1))
        parts = [end.graded(first, last, rule) for end in self.ends]
        lags, masses = (jnp.concatenate(part, axis=1) for part in zip(*parts))
        # An empty part of a cell has its nodes anywhere.
        return at_most(at_least((lags - first[:, None, None]) / self.step, -1), 2), masses

    def series(self, terms: int = TERMS) -> Array:
        """(count, terms, entries): the Legendre series on each cell, with exact moments."""
        nodes, to_legendre = gauss(TERMS)
        series = einsum("kq,cqe->cke", to_working(to_legendre[:terms]), self._at(nodes))
        positions, masses = self._graded()
        basis = legendres(positions, terms) * to_working(2 * np.arange(terms) + 1)[None, None, None]
        rough = einsum("cgqk,cgqe->cke", basis, masses) / self.step
        return series.at[self.rough].set(rough, mode="drop")

    def errors(self, series: Array) -> Array:
        """(count, entries): the mean error on each cell, from a second rule."""
        nodes, weights = rule = _check_rule(real_dtype())
        misfit = self._at(nodes) - einsum(
            "qk,cke->cqe", to_working(legendres(nodes, TERMS)), series
        )
        errors = einsum("q,cqe->ce", to_working(weights), jnp.abs(misfit))
        if self.kernel.support is None:  # only the moments of the second cell are ever used
            errors = errors.at[1].set(jnp.abs(einsum("q,qe->e", to_working(weights), misfit[1])))
        first, second = (jnp.sum(self._graded(own)[1], axis=2) for own in (None, rule))
        rough = (
            jnp.sum(jnp.abs(first - second), axis=1)
            + jnp.asarray(sum(end.error for end in self.ends))[None]
        )
        return errors.at[self.rough].set(rough / self.step, mode="drop") + getattr(
            self.kernel.smooth, "error", 0
        ) * jnp.abs(series[:, 0])
