"""One integral over the panel that is being solved.

Index letters: c a cell, r a row, q a Gauss node, n a node, e an entry of the kernel.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics.arrays import (
    Numeric,
    einsum,
    epsilon,
    real_dtype,
    smallest_safe,
    take,
    to_working,
)
from ..panel.grid import PanelGrid, is_narrow
from ..panel.nodes import interpolation
from . import cells as adaptive
from . import support
from .cells import MOST_TURNS, RATIO, SLACK, Stack, cut_at, relative_miss, stack_of
from .kernel import Kernel

_PROBE_RATIO = 64.0  # between the scales at which the kernel is probed: 16 nodes span about that
DEEPEST = {"float64": 1e-42, "float32": 1e-20}  # lags, in panels: their powers do not underflow
_VISIBLE = 2e3  # times the rounding in a lag, for a cell whose first node still stands clear of it
_NOISE = 1e3  # times eps, of a cell's own size, below which it does not count as rough
_LEAST_POWER = 1e-6  # stands for 1 + γ at a whole order
_SAFETY = 10  # on the error below the last visible scale, from the near-diagonal trust family
_LARGEST_EXPONENT = 32  # of a power that the rules on the past still resolve


class LocalWeights(NamedTuple):
    """A term on the panel that is being solved."""

    weights: Array  # (p, p, E)
    mass: Any = None  # (E,): ∫|kernel| over them
    missed: Numeric | float = 0.0  # the relative error that is left
    # The fractions of the panel within which the smooth factor is a polynomial in the lag: but for
    # parts too short to add to the integral, and throughout.
    layers: tuple[Array, Array] | None = None


def shrinking_scales(ratio: float) -> np.ndarray:
    """1, 1/ratio, … down to the deepest lag."""
    count = math.ceil(math.log(1 / DEEPEST[real_dtype().name], ratio))
    return to_working(ratio ** -np.arange(count))


def _probe_layers(kernel: Kernel, grid: PanelGrid) -> tuple[tuple[Array, Array], Array]:
    """Also gives the relative error that is left if no lag is small enough."""
    x = grid.x[-1:]
    nodes = grid.gauss[0]
    scales = shrinking_scales(_PROBE_RATIO)
    reach = grid.width * scales
    rounding = kernel.lag_rounding(x, reach)
    visible = (reach > _VISIBLE * jnp.maximum(rounding, smallest_safe())) | (scales == 1)
    lags = jnp.where(visible, reach, grid.width)[:, None, None] * (1 - nodes)[None, None, :]
    t = grid.mesh.points(grid.edge, grid.width - lags)
    power = jnp.min(1 + kernel.exponents(x)) if kernel.family in ("power", "caputo") else 1.0
    verdict = adaptive.judge_cells(kernel.smooth_at(x, lags, t), scales**power, rounding / reach)
    mass, error = (jnp.where(visible[:, None], part, 0) for part in verdict)
    rough_itself = jnp.any(error > jnp.maximum(grid.tol, _NOISE * epsilon()) * mass, axis=1)
    mass = jnp.max(mass, axis=0, keepdims=True)
    rough = jnp.any(error > grid.tol * mass, axis=1)
    least = jnp.min(jnp.where(visible, scales, 1))
    below = (jnp.min(jnp.where(flags, scales / _PROBE_RATIO, 1)) for flags in (rough, rough_itself))
    # What is rough at the last visible scale goes on below it, for about 1/(1+γ) in log(lag).
    left = jnp.where((rough & (scales == least))[:, None], error / jnp.where(mass > 0, mass, 1), 0)
    found = jnp.stack([*(jnp.maximum(scale, least) for scale in below), jnp.max(left)])
    return (found[0], found[1]), _SAFETY * found[2] / jnp.clip(power, _LEAST_POWER, 1)


def _own_cells(stack: Stack, shared: tuple[Kernel, PanelGrid, Array]) -> tuple[Stack, Array, None]:
    kernel, grid, floor = shared
    nodes, weights = grid.gauss
    reach = grid.reach
    gamma = kernel.exponents(grid.x)
    cells, live = adaptive.top_cells(stack, 2)
    near, far = cells[:, 2], cells[:, 3]
    back = stored(far[:, None] - (far - near)[:, None] * nodes[None, :])
    lags = reach[None, :, None] * back[:, None, :]
    widths = ((far - near)[:, None] * reach[None, :])[..., None]
    singular = kernel.singular(gamma, lags) * stored(widths * weights[None, None, :])[..., None]
    if kernel.family != "plain":
        innermost = jax.vmap(lambda end: kernel.innermost_weights(gamma, end * reach, len(nodes)))(
            far
        )
        singular = jnp.where((near == 0)[:, None, None, None], innermost, singular)
    position = stored(grid.nodes.position[None, :, None] * (1 - back)[:, None, :])
    t = grid.mesh.points(grid.edge, grid.width * position)
    smooth = kernel.smooth_at(grid.x[None, :, None], lags, t)

    mass = jnp.max(jnp.abs(jnp.sum(singular[:, -1], axis=1)), axis=1)
    lag_rounding = kernel.lag_rounding(grid.x, far * grid.width) / widths[:, -1, 0]
    verdict = kernel.forgiving(adaptive.judge_cells(smooth, mass, lag_rounding), widths[:, -1, 0])
    # The innermost cell is as short as the lags can be told apart.
    verdict = verdict._replace(error=jnp.where((far > floor)[:, None], verdict.error, 0))
    fits = jnp.asarray(is_narrow(kernel, grid, near * grid.width, (far - near) * grid.width))
    middle = jnp.where(near == 0, far / RATIO, (near + far) / 2)
    halves = cut_at(cells, middle)
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, grid)

    product = jnp.where(accepted[:, None, None, None], kernel.combine(singular, smooth), 0)
    basis = interpolation(grid.nodes.position, grid.nodes.barycentric, position)
    return stack, einsum("crqe,crqn->rne", product, basis), None


@jax.jit  # so that the derivatives reuse its trace
def local_weights(kernel: Kernel, grid: PanelGrid) -> LocalWeights:
    """The integral from the panel's left edge to each of its nodes."""
    gamma = kernel.exponents(grid.x)
    too_steep = to_working(jnp.max(gamma) > _LARGEST_EXPONENT)
    if kernel.support is not None:
        weights, mass, missed = support.own_weights(kernel, grid)
        layer = jnp.where(kernel.support.ends[0] > 0, jnp.inf, kernel.support.scales[0])
        layer = jax.lax.stop_gradient(jnp.minimum(layer / grid.width, 1))
        return LocalWeights(weights, mass, missed + too_steep, (layer, layer))
    if kernel.smooth is None:
        rules = kernel.innermost_weights(gamma, grid.reach, len(grid.gauss[0]))
        to_rows = grid.nodes.to_rows
        if kernel.family == "log" or callable(kernel.gamma):
            weights = einsum("rqe,rqn->rne", rules, to_rows)
        else:  # the rows differ by a factor only, which makes it one product
            scale = jnp.exp((1 + gamma) * jnp.log(grid.nodes.position)[:, None])
            weights = scale[:, None] * einsum("qe,rqn->rne", rules[-1], to_rows)
        return LocalWeights(weights, np.zeros(1, real_dtype()), too_steep)
    layers, missed = _probe_layers(*jax.lax.stop_gradient((kernel, grid)))
    # Cells shrink toward lag 0 as far as the layer, and the widest is on top.
    widths = shrinking_scales(RATIO)
    thinnest = grid.agreed(jnp.nanmin, layers[0], 1)
    count = jnp.minimum(jnp.round(-jnp.log(thinnest) / math.log(RATIO)) + 1, len(widths))
    depth = np.arange(len(widths), dtype=np.int32)
    far = take(widths, count.astype(jnp.int32) - 1 - depth)
    near = jnp.where(depth > 0, far / RATIO, 0)
    cells = jnp.stack([jnp.ones_like(far), jnp.ones_like(far), near, far], axis=1)
    stack = stack_of(cells, count, MOST_TURNS + kernel.knots, jnp.zeros(kernel.entries, far.dtype))
    floor = jnp.where(missed > 0, SLACK * layers[0], 0)
    stack, weights = grid.over_cells(_own_cells, stack, (kernel, grid, floor))
    return LocalWeights(weights, stack.mass, relative_miss(stack) + missed + too_steep, layers)
