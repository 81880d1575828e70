"""The integral of a kernel over panels that an end of its support cuts, at a new place in each row.

A cell is a row (end, span, near, far): a run of panels, or on one panel the lags between two
fractions of what each row has of it. The cells stop just short of the support's ends, where a lag
has too few digits left. There the kernel is taken to be a power of the distance.

Index letters: c a cell, r a row, q a quadrature node, n a node, e an entry of the kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics.arrays import Numeric, einsum, epsilon, real_dtype, smallest_safe, to_working
from ..panel.grid import PanelGrid
from ..panel.mesh import slot
from ..panel.nodes import blocks_at, cosines_at
from . import cells as adaptive
from .cells import MOST_TURNS, RATIO, SLACK, Stack, Verdict, cut_at, start_stack
from .kernel import Kernel, Margins

_INWARD = (1, -1)
_DEPTHS = [[1, 1 / 4, 1 / 16]]  # of a margin: two give the power, and the third its error
_LEAST_POWER = 1e-3  # stands for that of a kernel that is not integrable, whose error then shows


class Cuts(NamedTuple):
    """Panel numbers. Those after `far[1]` and before `near[0]` are in the support for every row."""

    far: Array  # (2,): the first and the last that the far end cuts
    near: Array


def find_cuts(kernel: Kernel, grid: PanelGrid) -> Cuts:
    """Among the earlier panels."""
    kernel, grid = jax.lax.stop_gradient((kernel, grid))
    ends, margins = kernel.support.ends, 2 * kernel.support.margins
    lags = jnp.stack([ends[1], ends[1] - margins[1], ends[0] + margins[0], ends[0]])
    found = grid.mesh.locate(grid.index, grid.width * to_working(np.array([0, 1, 0, 1])), lags)
    first = jnp.maximum(found[0], 0)
    last = jnp.minimum(found[3], grid.index - 1)
    near = jnp.where(ends[0] > 0, jnp.maximum(found[2], found[1] + 1), grid.index)
    return Cuts(jnp.stack([first, jnp.minimum(found[1], last)]), jnp.stack([near, last]))


def find_margins(kernel: Kernel) -> Margins:
    """From the smooth factor at three distances from each end."""
    ends, margins = kernel.support.ends, kernel.support.margins
    lags = ends[:, None] + (margins * to_working(_INWARD))[:, None] * to_working(_DEPTHS)
    exists = (margins > 0)[:, None]
    distance = jax.lax.stop_gradient(jnp.where(exists, jnp.abs(lags - ends[:, None]), 1))
    values = kernel.smooth_at(lags, lags, lags)
    is_power = jnp.all(jnp.abs(values) > smallest_safe(), axis=1, keepdims=True)
    kept = jnp.where(is_power & exists[..., None], values, 1)
    spans = jnp.where(exists, jnp.log(distance[:, :-1] / distance[:, 1:]), 1)
    powers = 1 + jnp.log(jnp.abs(kept[:, :-1] / kept[:, 1:])) / spans[..., None]
    power = jnp.maximum(powers[:, 0], _LEAST_POWER)
    mass = values[:, 0] * (exists * distance[:, :1]) / power
    return Margins(mass, power, jnp.abs(mass * (powers[:, 1] - power)) / power)


def _in_margins(kernel: Kernel, grid: PanelGrid, panels: Array) -> tuple[Array, Array]:
    """The weights (C, p, 2, E) of each panel's share of the two margins.

    Also gives the distances (C, p, 2) of their centres from the panel's left edge.
    """
    mesh, ends, margins = grid.mesh, kernel.support.ends, kernel.support.margins
    edges = mesh.edge(jnp.stack([panels, panels + 1]))[:, :, None, None]
    exact, behind = mesh.behind(grid.edge, grid.reach[:, None], ends[None], edges)
    inward = (to_working(_INWARD) * jnp.where(margins > 0, margins, 1))[None, None]
    share = behind / inward[None]
    share = stored(jnp.where(share > 0, jnp.where(share < 1, share, 1), 0))
    mass, power, _ = (part[None, None] for part in kernel.support.found)
    logarithm = jnp.log(jnp.where(share > 0, share, 1))[..., None]
    below = jnp.where((share > 0)[..., None], jnp.exp(power[None] * logarithm), 0)
    lags = jnp.broadcast_to(jnp.where(margins > 0, ends, 1)[None], (len(grid.x), 2))
    singular = kernel.singular(kernel.exponents(grid.x), lags)[None]
    weights = kernel.combine(singular, mass * (below[0] - below[1]) * jnp.sign(inward)[..., None])

    low = jnp.min(share, axis=0)
    high = jnp.max(share, axis=0)
    least = jnp.min(power, axis=3)
    skew = (least / (1 + least) - 0.5) * (high - low) / jnp.where(high > 0, high, 1)
    return weights, exact[0] - inward * jax.lax.stop_gradient(low + (high - low) * (0.5 + skew))


def _crowding(kernel: Kernel, lags: Array, widths: Array) -> tuple[Array, Array]:
    """(C,): by how much the cells (C, p) are too wide for their distance from each end."""
    near, far = kernel.support.clearances(lags, lags + widths)
    if kernel.family != "plain":
        near = jnp.where(lags > 0, jnp.minimum(near, lags), near)
    return jnp.max(widths / near, axis=1), jnp.max(widths / far, axis=1)


def _halves(cells: Array, crowding: tuple[Array, Array]) -> Array:
    """(C, 2, 4): a run is halved, and a panel cut so that its parts are equally crowded."""
    near, far = (1 / (1 + jnp.sqrt(1 + part)) for part in crowding)
    share = jnp.where(crowding[0] > 1, near, jnp.where(crowding[1] > 1, 1 - far, 0.5))
    middle = cells[:, 2] + share * (cells[:, 3] - cells[:, 2])
    parts = cut_at(cells, middle)
    half = jnp.floor(cells[:, 1] / 2)
    earlier = cells.at[:, 0].add(-half).at[:, 1].add(-half)
    runs = jnp.stack([earlier, cells.at[:, 1].set(half)], axis=1)
    return jnp.where((cells[:, 1] > 1)[:, None, None], runs, parts)


def _cut_cells(
    stack: Stack, kernel: Kernel, grid: PanelGrid, is_own: bool
) -> tuple[Stack, Array, Array, Array, Array]:
    """The top cells' panels (C,), which are accepted, weights (C, p, Q+2, E), and positions."""
    nodes, weights = grid.gauss
    mesh = grid.mesh
    gamma = kernel.exponents(grid.x)
    cells, live = adaptive.top_cells(stack, 4)
    panels = jnp.where(live & (not is_own), cells[:, 0].astype(jnp.int32) - 1, grid.index)
    near, far, single = cells[:, 2:3], cells[:, 3:4], cells[:, 1] == 1
    left, right = mesh.edge(panels), mesh.edge(panels + 1)
    whole = mesh.distance(left, right)[:, None]
    if is_own:
        reach = jnp.broadcast_to(grid.reach, (len(cells), len(grid.x)))
        gap = jnp.zeros_like(reach)
    else:
        reach = whole
        gap = jnp.where(live, mesh.distance(right, grid.edge), 0)[:, None] + grid.reach[None]
    first, last = kernel.support.inner
    skipped = jnp.where(first >= gap, first - gap, 0)
    length = jnp.where(reach <= last - gap, reach, last - gap) - skipped
    has_part = length > 0
    length = stored(jnp.where(has_part, length, 0))
    lowest = stored(jnp.where(has_part, gap + skipped + length * near, kernel.support.middle))
    widths = length * (far - near)
    back = stored(far - (far - near) * nodes[None])[:, None]
    lags = stored(lowest[..., None] + widths[..., None] * (1 - nodes)[None, None])
    singular = (
        kernel.singular(gamma, lags) * stored(widths[..., None] * weights[None, None])[..., None]
    )
    if is_own and kernel.family != "plain":
        innermost = jax.vmap(lambda row: kernel.innermost_weights(gamma, row, len(nodes)))(
            jnp.where(has_part, widths, 1)
        )
        singular = jnp.where((lowest == 0)[..., None, None], innermost, singular)
    smooth = kernel.smooth_at(grid.x, lags, lags)

    in_margins, offsets = _in_margins(kernel, grid, panels)
    touches = jnp.concatenate([near == 0, far == 1], axis=1)[:, None, :, None]
    in_margins = jnp.where(touches, in_margins, 0)
    lag_rounding = epsilon() * (lowest + widths) / jnp.where(widths > 0, widths, 1)
    mass = jnp.max(jnp.abs(jnp.sum(singular, axis=2)), axis=2)
    rows = adaptive.judge_cells(
        smooth.reshape(-1, 1, *smooth.shape[2:]), mass.reshape(-1), lag_rounding.reshape(-1)
    )
    verdict = Verdict(*(jnp.max(part.reshape(*lags.shape[:2], -1), axis=1) for part in rows))
    verdict = kernel.forgiving(verdict, jnp.max(widths, axis=1))
    crowding = jax.lax.stop_gradient(_crowding(kernel, lowest, widths))
    fits = single & (jnp.maximum(*crowding) <= SLACK * (RATIO - 1))
    fits &= jnp.all(widths <= SLACK * kernel.roughness.widest(lowest), axis=1)
    halves = _halves(cells, crowding)
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, grid)

    product = jnp.concatenate([kernel.combine(singular, smooth), in_margins], axis=2)
    inner = (reach - skipped)[..., None] - length[..., None] * back
    position = jnp.concatenate([inner, offsets], axis=2) / whole[..., None]
    product = jnp.where(accepted[:, None, None, None], product, 0)
    return stack, panels, accepted, product, stored(position)


def _start(kernel: Kernel, runs: Array, mass: Array, turns: Numeric | float) -> Stack:
    """A stack of the `runs` (k, 2) of panels, each from its first to its last."""
    ends, spans = runs[:, 1] + 1, runs[:, 1] + 1 - runs[:, 0]
    cells = jnp.stack([ends, spans, jnp.zeros_like(ends), jnp.ones_like(ends)], axis=1)
    return start_stack(
        cells.astype(real_dtype()), spans > 0, turns + MOST_TURNS + kernel.knots, mass
    )


def _own_cells(stack: Stack, shared: tuple[Kernel, PanelGrid]) -> tuple[Stack, Array, None]:
    stack, _, _, weights, position = _cut_cells(stack, *shared, True)
    to_cosines = shared[1].nodes.to_cosines
    moments = jnp.sum(cosines_at(position, len(to_cosines))[..., None] * weights[None], axis=(1, 3))
    return stack, einsum("mre,mn->rne", moments, to_cosines), None


def own_weights(kernel: Kernel, grid: PanelGrid) -> tuple[Array, Array, Array]:
    """The weights (p, p, E) over the panel itself, the kernel's mass, and the relative error."""
    reaches = jax.lax.stop_gradient(kernel.support.ends[0] < grid.width)
    run = jnp.stack([grid.index, grid.index - 1 + reaches])
    stack = _start(kernel, run[None], kernel.support.mass, 0)
    stack, weights = grid.over_cells(_own_cells, stack, (kernel, grid))
    doubt = jax.lax.stop_gradient(jnp.sum(kernel.support.found.error, axis=0))
    return weights, stack.mass, adaptive.relative_miss(stack._replace(missed=stack.missed + doubt))


def first_cut_cells(kernel: Kernel, grid: PanelGrid, mass: Array, cuts: Cuts) -> Stack:
    """The earlier panels that an end cuts."""
    return _start(kernel, jnp.stack(cuts), mass, 4 * grid.index)


def cut_cells(
    stack: Stack, kernel: Kernel, grid: PanelGrid
) -> tuple[Stack, Numeric, Callable[[Array], Array]]:
    """The slots (C,) of the top cells' panels, and the map from those blocks to the integral."""
    stack, panels, accepted, weights, position = _cut_cells(stack, kernel, grid, False)

    def integrate(blocks: Array) -> Array:
        blocks = jnp.where(accepted[:, None, None], blocks, 0)
        values = blocks_at(blocks, position.reshape(len(blocks), -1))
        values = values.reshape(*position.shape, 1, -1)
        if len(kernel.value_shape) == 2:
            matrices = weights.reshape(*position.shape, *kernel.value_shape)
            return jnp.sum(matrices * values, axis=(0, 2, 4))
        return jnp.sum(weights * values[:, :, :, 0], axis=(0, 2))

    return stack, slot(panels + 1, 1), integrate
