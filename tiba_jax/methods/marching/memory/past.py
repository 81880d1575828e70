"""One integral over the blocks of the past.

Index letters: c a cell, r a row, q a Gauss node, n a node, e an entry of the kernel.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics import quadrature
from ....numerics.arrays import (
    Numeric,
    einsum,
    real_dtype,
    record,
    take,
    to_working,
    weighted_sums,
)
from ....numerics.loops import while_loop
from ....numerics.transforms.members import any_member
from ..panel.grid import PanelGrid, is_narrow
from ..panel.mesh import add_transpose, candidates, cover, slot
from ..panel.nodes import barycentric_weights, interpolation
from . import cells as adaptive
from .cells import MOST_TURNS, RATIO, SLACK, Stack, cut_at, relative_miss
from .joining import halves_to_join, join_blocks
from .kernel import Kernel
from .local_weights import LocalWeights
from .support import Cuts, cut_cells, find_cuts, first_cut_cells

_NEAR_CELLS = 6  # into which the last panel is cut at once: the first node is 4⁻⁴ of a panel away
_CELLS_BEFORE_A_JUMP = 32  # the same for a start like √x, whose first panel is about 4⁻³² wide
# How many cells a turn takes, so that one turn covers a past of a hundred panels. A kernel that is
# a function costs more for each.
_CELLS, _CELLS_OF_A_FUNCTION = 24, 16


def _place(grid: PanelGrid, ends: Array, spans: Numeric) -> tuple[Array, Array, Array, Array]:
    """For blocks: the left edge, the width, the gap to this panel, and if one segment holds it."""
    mesh = grid.mesh
    left, right = mesh.edge(jnp.stack([ends - spans, ends]))
    unbroken = (left[..., 0] == right[..., 0]) | (
        (left[..., 0] + 1 == right[..., 0]) & (right[..., 1] == 0)
    )
    # As one array, so that XLA works them out once.
    found = jnp.stack([mesh.distance(left, right), mesh.distance(right, grid.edge), unbroken])
    return left, found[0], found[1], found[2] > 0


def _fits(
    kernel: Kernel, grid: PanelGrid, gap: Array, width: Array, joined: Numeric | float
) -> Array:
    """Whether a cell is far enough from the first node. A joined block is rougher than a panel."""
    far_enough = width <= jnp.where(joined, 1, SLACK * (RATIO - 1)) * (gap + grid.reach[0])
    return far_enough & is_narrow(kernel, grid, gap, width)


def _in_support(cuts: Cuts | None, ends: Array, spans: Numeric) -> tuple[Array, Array]:
    """Which blocks lie wholly, and which not at all, among the panels that no end cuts."""
    if cuts is None:
        return jnp.asarray(True), jnp.asarray(False)
    first, beyond = cuts.far[1] + 1, cuts.near[0]
    inside = (ends - spans >= first) & (ends <= beyond)
    return inside, (ends <= first) | (ends - spans >= beyond) | (beyond <= first)


def _closest(grid: PanelGrid, end: Array) -> Array:
    """By how many of its own widths the panel that ends at that edge lies before the first node."""
    _, width, gap, _ = _place(grid, end, np.ones((), np.int32))
    return (gap + grid.reach[0]) / jnp.where(end > 0, width, 1)


def _graded(grid: PanelGrid, end: Array, is_wanted: Array, count: int) -> tuple[Array, Array]:
    """That panel in `count` cells which widen with the lag, and which of them are wanted."""
    steps = to_working(RATIO ** np.arange(count + 1) - 1)
    at = jnp.where(np.arange(count + 1) < count, jnp.minimum(steps * _closest(grid, end), 1), 1)
    near, far = at[:-1], at[1:]
    cells = jnp.stack([jnp.full_like(near, end), jnp.ones_like(near), near, far], axis=1)
    return cells, is_wanted & (near < 1)


def _before_a_jump(kernel: Kernel, grid: PanelGrid) -> Array | None:
    """The edge at which this segment starts, if the panel before needs many cells, or else 0.

    The tiny panels after a singular start look back at a wide one, which halving would take five
    turns to cut.
    """
    if kernel.family == "plain" or kernel.support is not None or not grid.mesh.has_breakpoints:
        return None
    grid = jax.lax.stop_gradient(grid)
    (end,) = grid.mesh.count_before(grid.edge[:1], grid.index)
    return jnp.where((end < grid.index) & (_closest(grid, end) < RATIO**-2), end, 0)


@jax.jit  # here and below, so that each is traced once
def _first_cells(
    mass: Array, kernel: Kernel, grid: PanelGrid, cuts: Cuts | None, before_a_jump: Array | None
) -> Stack:
    """The largest blocks that may serve, with the nearest panels cut into cells."""
    kernel, grid = jax.lax.stop_gradient((kernel, grid))
    count = grid.index
    ends, spans = candidates(count, grid.mesh.capacity)
    _, width, gap, unbroken = _place(grid, ends, spans)
    suitable = _fits(kernel, grid, gap, width, True) & (unbroken | kernel.ignores_t)
    inside, outside = _in_support(cuts, ends, spans)
    wanted = cover(count, ends, spans, (suitable & inside) | outside) & ~jnp.ravel(outside)
    whole = jnp.stack([ends, spans, jnp.zeros_like(ends), jnp.ones_like(ends)], axis=-1)
    cells = whole.reshape(-1, 4).astype(real_dtype())
    parts = [_graded(grid, count, wanted[0], _NEAR_CELLS), (cells[1:], wanted[1:])]
    if before_a_jump is not None:
        parts.append(_graded(grid, before_a_jump, before_a_jump > 0, _CELLS_BEFORE_A_JUMP))
    cells, wanted = map(jnp.concatenate, zip(*parts))
    return adaptive.start_stack(cells, wanted, MOST_TURNS // 4 + count + kernel.knots, mass)


def _children(cells: Array) -> Array:
    """(C, 2, 4): the two blocks that each of these joins."""
    return cells[:, None] - cells[:, 1, None, None] * to_working(
        [[[0.5, 0.5, 0, 0], [0, 0.5, 0, 0]]]
    )


def _integrate(
    kernel: Kernel, product: Array, accepted: Array, basis: Array, blocks: Array
) -> Array:
    blocks = jnp.where(accepted[:, None, None], blocks, 0)
    if product.shape[-1] == 1 and blocks.shape[-1] > len(product):  # the cheaper order for many
        weights = einsum("rcq,cqn->rcn", product.reshape(len(product), *basis.shape[:2]), basis)
        return weighted_sums(
            weights.reshape(len(product), -1), blocks.reshape(-1, blocks.shape[-1])
        )
    values = einsum("cqn,cnb->cqb", basis, blocks)
    return kernel.apply(product, values.reshape(-1, values.shape[-1]))


@jax.jit
def _past_cells(
    stack: Stack, kernel: Kernel, grid: PanelGrid, cuts: Cuts | None, before_a_jump: Array | None
) -> tuple[Stack, Numeric, Callable[[Array], Array]]:
    """The slots (C,) of the top cells' blocks, and the map from those blocks to the integral."""
    nodes, weights = grid.gauss
    cells, live = adaptive.top_cells(
        stack, _CELLS if kernel.smooth is None else _CELLS_OF_A_FUNCTION
    )
    ends = cells[:, 0].astype(jnp.int32)
    spans = cells[:, 1].astype(jnp.int32)
    inside, outside = _in_support(cuts, ends, spans)
    live &= ~outside
    near, far, joined = cells[:, 2], cells[:, 3], spans > 1
    holds_graded = jnp.zeros_like(live)
    if before_a_jump is not None:  # whose cells are on the stack already
        is_whole = (near == 0) & (far == 1)
        holds_graded = is_whole & (ends - spans < before_a_jump) & (before_a_jump <= ends)
        live &= joined | ~holds_graded
    left, whole, beyond, unbroken = _place(grid, ends, spans)
    whole = jnp.where(live, whole, grid.width)
    beyond = jnp.where(live, beyond, 0)
    back = stored(far[:, None] - (far - near)[:, None] * nodes[None, :])
    gap, width = beyond + whole * near, whole * (far - near)
    by_cell = (len(grid.x), *back.shape, -1)
    behind = stored(beyond[:, None] + whole[:, None] * back).reshape(1, -1)
    lags = behind + grid.reach[:, None]
    measure = stored(width[:, None] * weights[None, :])
    singular = kernel.singular(kernel.exponents(grid.x), lags)

    fits = _fits(kernel, grid, gap, width, joined) & ~holds_graded
    smooth, verdict = None, None
    if kernel.smooth is not None:
        t = stored(grid.mesh.points(left[:, None], whole[:, None] * (1 - back)))
        smooth = kernel.smooth_at(grid.x[:, None], lags, t.reshape(1, -1))
        sizes = jnp.broadcast_to(jnp.max(jnp.abs(singular[-1]), axis=1), behind.shape[1:])
        mass = jnp.sum(sizes.reshape(back.shape) * measure, axis=1)
        lag_rounding = kernel.lag_rounding(grid.x, gap + width + grid.width) / width
        verdict = adaptive.judge_cells(smooth.reshape(by_cell).swapaxes(0, 1), mass, lag_rounding)
        verdict = kernel.forgiving(verdict, width)
        fits &= inside & (unbroken | kernel.ignores_t)

    # A panel is cut where its two parts are equally near for their width.
    closest = (beyond + grid.reach[0]) / whole
    middle = jnp.sqrt(closest + near) * jnp.sqrt(closest + far) - closest
    middle = jnp.where(far - near > closest + near, middle, (near + far) / 2)
    halves = jnp.where(joined[:, None, None], _children(cells), cut_at(cells, middle))
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, grid)

    product = kernel.combine(singular, smooth)
    if smooth is not None:
        product = jnp.where(jnp.repeat(accepted, len(nodes))[None, :, None], product, 0)

    barycentric = to_working(barycentric_weights(quadrature.gauss(len(nodes))[0]))
    basis = interpolation(nodes, barycentric, 1 - back) * measure[..., None]
    return (
        stack,
        slot(ends, spans),
        jax.tree_util.Partial(_integrate, kernel, product, accepted, basis),
    )


def _gather(cells: Callable, stack: Stack, shared: tuple) -> tuple[Stack, Array, None]:
    *given, blocks, offset = shared
    stack, slots, integrate = cells(stack, *given)
    return stack, integrate(given[1].read(blocks, offset + slots)), None


@record
class Remembered:
    """The `Memory` of an integral: `local` weights on itself, and the rest in blocks."""

    kernel: Kernel
    grid: PanelGrid
    local: LocalWeights

    def following(self, levels: Array) -> Self:
        return self

    def on_panel(self, weights: Array, values: Array) -> Array:
        return self.kernel.apply(weights, values)

    def _loops(self) -> list[tuple[Callable, Stack, tuple]]:
        """The routines that cover the past between them, with their first cells and arguments."""
        given = kernel, grid = self.kernel, self.grid
        cuts = None if kernel.support is None else find_cuts(kernel, grid)
        for_blocks = (*given, cuts, _before_a_jump(kernel, grid))
        whole = (_past_cells, _first_cells(self.local.mass, *for_blocks), for_blocks)
        if cuts is None:
            return [whole]
        return [whole, (cut_cells, first_cut_cells(*given, self.local.mass, cuts), given)]

    def past(
        self, blocks: Array, offset: Numeric | float
    ) -> tuple[Numeric | float, Numeric | float]:
        source = (blocks, jnp.asarray(offset, jnp.int32))
        found = [
            self.grid.over_cells(partial(_gather, cells), stack, (*given, *source))
            for cells, stack, given in self._loops()
        ]
        return sum(part for _, part in found), sum(relative_miss(stack) for stack, _ in found)

    def from_history(self, values: Array) -> Array:
        return values

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        blocks = blocks.at[halves_to_join(self.grid.index)].add(halves, mode="clip")

        def turn(cells: Callable, given: tuple, state: tuple[Stack, Array]) -> tuple[Stack, Array]:
            stack, slots, integrate = cells(state[0], *given)
            return stack, add_transpose(integrate, state[1], slots, past)

        def going(state: tuple[Stack, Array]) -> Array:
            return any_member(adaptive.has_cells(state[0]))

        for cells, stack, given in self._loops():
            blocks = while_loop(going, partial(turn, cells, given), (stack, blocks))[1]
        return blocks

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        return join_blocks(self.grid, halves)


@record
class Summed(Remembered):
    """The same for a constant kernel, whose second block is the integral so far."""

    def past(
        self, blocks: Array, offset: Numeric | float
    ) -> tuple[Numeric | float, Numeric | float]:
        before = take(blocks, offset + 2 * self.grid.index - 1)[:1]
        return stored(jnp.where(self.grid.index > 0, before, 0)), 0.0

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        slots = jnp.maximum(2 * self.grid.index - 1, 0)[None]
        first = lambda own: jnp.where(self.grid.index > 0, own[0, :1], 0)  # noqa: E731
        return add_transpose(first, blocks, slots, past)

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        added = self.grid.width * einsum("q,qb->b", self.grid.gauss[1], own)
        return jnp.broadcast_to(past[0, : own.shape[1]] + added, own.shape)
