"""Evaluating a mapped solution, with derivatives in x that are right at the ends too."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ...numerics.arrays import Numeric, einsum, epsilon, record
from ...numerics.cosines import cosine_sum
from ...numerics.quadrature import SPARE_NODES, integral_from
from ..base import Series
from .grid import Grid, tail_window
from .panels import Panels


@record
class Expansion:
    """Coefficients of cos jθ, for each panel or, once gathered, for each point."""

    lower: Array  # (P, n, M, d): Y … Y⁽ⁿ⁻¹⁾
    highest: Array  # (P, M, d): Y⁽ⁿ⁾ (dξ/dσ + floor), or Y at order 0
    floor: Array  # (P, d)


@record
class MappedSeries(Series):
    """y on every panel."""

    panels: Panels
    grading: Numeric | float
    expansion: Expansion

    @property
    def anchors(self) -> Numeric:
        return self.panels.edges

    def evaluate(self, x: Array, derivative: int) -> Array:
        panel: Numeric = np.zeros(1, int)
        if self.panels.count > 1:  # a breakpoint belongs to the panel that it ends
            panel = jnp.sum(x[:, None] > self.panels.edges[None, 1:-1], axis=1)
        lengths = self.panels.lengths[panel]
        position = (x - self.panels.anchors[panel]) / lengths
        expansion = jax.tree.map(lambda table: table[panel], self.expansion)
        values = _derivative(derivative, expansion, position, self.grading)
        return values / lengths[:, None] ** derivative

    def integrate(self, x: Array) -> Array:
        panels, count = self.panels, self.expansion.highest.shape[1] + SPARE_NODES

        def from_anchor(panel: Numeric, x: Numeric) -> Array:
            anchors = jnp.asarray(panels.anchors)[panel]
            y = partial(self.evaluate, derivative=0)
            return integral_from(y, anchors, x, count, self.grading)

        # A mirrored panel is integrated from its right end, so the sign is the length's.
        mirrored = panels.mirrored[:, None]
        whole = from_anchor(np.arange(panels.count), panels.anchors + panels.lengths)
        whole = jnp.where(mirrored, -whole, whole)
        at_anchors = jnp.cumsum(whole, axis=0) - jnp.where(mirrored, 0, whole)
        panel = jnp.sum(x[:, None] > panels.edges[None, 1:-1], axis=1)
        return at_anchors[panel] + from_anchor(panel, x)


def make_series(grid: Grid, panels: Panels, unknowns: Array) -> MappedSeries:
    """The series for `unknowns` (P, N, d)."""
    lower = einsum("jmn,pnd->pjmd", grid.series[:-1], unknowns)
    rows = len(grid.nodes.weight)
    to_cosines, weighted = grid.series[-1][:, :rows], unknowns[:, :rows]
    highest = einsum("mn,pnd->pmd", to_cosines, weighted)
    floor = jnp.zeros((len(highest), highest.shape[-1]), to_cosines.dtype)
    if grid.order:
        # w is better resolved than Y⁽ⁿ⁾, but dividing it by dξ/dσ fails near the anchor. Mixing
        # their interpolants in the ratio of their errors gives the better one at every point.
        plain = einsum("mn,pnd->pmd", to_cosines, weighted / grid.nodes.weight[None, :, None])
        floor = jax.lax.stop_gradient(_error(highest)) / jax.lax.stop_gradient(_error(plain))
        highest = highest + floor[:, None, :] * plain
    return MappedSeries(panels, grid.grading, Expansion(lower, highest, floor))


def _error(coefficients: Array) -> Array:
    sizes = jnp.abs(coefficients)
    tail = jnp.max(sizes[:, -1 - tail_window(sizes.shape[1]) :], axis=1)
    error = tail + epsilon() * jnp.max(sizes, axis=1)
    return jnp.where(error > 0, error, 1)


def _at_sigma(level: int, expansion: Expansion, sigma: Array, grading: Numeric) -> Array:
    order = expansion.lower.shape[1]
    if level < order:
        return cosine_sum(expansion.lower[:, level], sigma)
    values = cosine_sum(expansion.highest, sigma)
    if not order:
        return values
    slope = jnp.where(grading == 1, 1, grading * jnp.where(grading == 1, 1, sigma) ** (grading - 1))
    return values / (slope[:, None] + jax.lax.stop_gradient(expansion.floor))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative(level: int, expansion: Expansion, position: Array, grading: Numeric) -> Array:
    """Y⁽ˡᵉᵛᵉˡ⁾ (points, d) at ξ. Its own rule avoids σ(ξ), whose slope at 0 is infinite."""
    sigma = jnp.clip(position, 0, 1) ** (1 / grading)
    order = expansion.lower.shape[1]
    if level <= order:
        return _at_sigma(level, expansion, sigma, grading)

    # Past the order the series itself is differentiated, on a graded panel from the first node on.
    first = np.sin(np.pi / (2 * expansion.highest.shape[1])) ** 2
    sigma = jnp.maximum(sigma, jnp.where(grading == 1, 0, float(first)))

    def beyond(level: int, sigma: Array) -> Array:
        if level == order:
            return _at_sigma(level, expansion, sigma, grading)
        d_sigma = jnp.where(grading == 1, 1, jnp.maximum(sigma, float(first)) ** (1 - grading))
        return jax.jvp(partial(beyond, level - 1), (sigma,), (d_sigma / grading,))[1]

    return beyond(level, sigma)


def _derivative_jvp(level: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (expansion, position, grading), (d_expansion, d_position, _) = primals, tangents
    values = _derivative(level, expansion, position, grading)
    changes = []
    parts = d_expansion.lower, d_expansion.highest
    if not all(isinstance(part, SymbolicZero) for part in parts):
        lower, highest = (
            jnp.zeros(part.shape, part.dtype) if isinstance(part, SymbolicZero) else part
            for part in parts
        )
        linear = Expansion(lower, highest, expansion.floor)
        changes.append(_derivative(level, linear, position, grading))
    if not isinstance(d_position, SymbolicZero):
        changes.append(_derivative(level + 1, expansion, position, grading) * d_position[:, None])
    return values, sum(changes, jnp.zeros_like(values))


_derivative.defjvp(_derivative_jvp, symbolic_zeros=True)
