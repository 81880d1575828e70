"""The equations on one panel."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics.arrays import AnyArray, einsum, matmul, real_dtype, record, take, times
from ....tracing.analysis.switching import Switching
from ..equation import MarchedEquation
from ..memory.joining import halves_to_join
from ..memory.protocol import Memory, SoFar
from ..prepare.cancellation import Uncancelled
from ..prepare.projection import Fine, Projected
from .grid import PanelGrid
from .mesh import Mesh


class Given(NamedTuple):
    """What a panel takes from those before it."""

    start: Array  # (n, d): y, y', … at its left edge
    pasts: tuple[Array, ...]  # (p, d or 1): each term's part up to there
    halves: tuple[Array, ...]  # (2, Q, d or 1): each term's blocks that it joins


class Result(NamedTuple):
    """What a solved panel leaves. A store has the same fields, with a leading axis of panels.

    Its blocks are in one list of slots, two for each panel.
    """

    highest: Array  # (p, d): the unknowns
    end: Array  # (n, d): y, y', … at its right edge
    blocks: tuple[Array, ...]  # (2, Q, d or 1): each integrand on the panel, and the joined block
    terms: Any = None  # (d or 1,): each at the right edge, if a gauge may read it


class AtNodes(NamedTuple):
    """What goes into the residual."""

    integrands: list[Array | None]  # (p, d or 1), of the terms that have one
    terms: list[Array]  # (p, d or 1)


@record
class _Values:
    """Stands for a function of x, at the nodes of one panel."""

    values: Array

    def __call__(self, _x: Array) -> Array:
        return self.values


@record
class Panel:
    """All of the equations that does not depend on the unknowns."""

    equation: MarchedEquation
    grid: PanelGrid
    fine: Fine | None
    memories: list[Memory]  # one for each term
    stiff_limit: AnyArray  # that of the equation, for these nodes
    nudge: AnyArray = None  # times what the nodes leave out of the tables, which is added to them

    def _call(self, function: Any, *states: Any) -> Array:
        """At the nodes for which `states` are given: all, or the last."""
        grid, count = self.grid, len(states[0] if states else self.grid.x)
        if isinstance(function, Switching):
            modes = take(self.equation.held.modes, grid.segment)
            return function.held(modes, grid.x[-count:], *states)
        if isinstance(function, Uncancelled):
            return function(grid.x, grid.mesh.distance(0 * grid.edge, grid.edge) + grid.reach)
        if self.fine is None or not isinstance(function, Projected) or count == 1:
            return function(grid.x[-count:], *states)
        x = grid.mesh.points(grid.edge, grid.width * self.fine.position, steps=3)
        return function.project(self.fine, x, states, self.nudge)

    def sampled(self) -> "Panel":
        """This panel with its functions of x alone called, so that no iteration repeats that."""

        def values(function: Any) -> _Values:
            return _Values(self._call(function))

        terms = [replace(t, factors=tuple(map(values, t.factors))) for t in self.equation.terms]
        terms = [t if t.history is None else replace(t, history=values(t.history)) for t in terms]
        data = tuple(map(values, self.equation.data))
        return replace(self, equation=replace(self.equation, data=data, terms=tuple(terms)))

    def following(self, levels: Array) -> "Panel":
        """This panel, with the memories that those `levels` (n+1, p, d) give."""
        return replace(self, memories=[memory.following(levels) for memory in self.memories])

    def pasts(self, blocks: tuple[Array, ...], offset: AnyArray = 0) -> tuple[tuple, Array]:
        """The terms' parts on earlier panels, and the relative error of all quadrature here.

        `blocks` are those of a store, which begin at the panel `offset`.
        """
        pasts, missed = [], jnp.zeros((), real_dtype())
        for memory, own, shape in zip(self.memories, blocks, self.equation.signature.memory_shapes):
            past, error = memory.past(own, 2 * offset)
            pasts.append(jnp.broadcast_to(past, (len(self.grid.x), math.prod(shape))))
            missed += error + memory.local.missed
        return tuple(pasts), missed

    def spread(self, blocks: tuple[Array, ...], given: Given) -> tuple[Array, ...]:
        """`blocks` plus the transposes of `pasts` and `halves_of` on the cotangent `given`."""
        parts = zip(self.memories, blocks, given.pasts, given.halves)
        return tuple(memory.spread(*arrays) for memory, *arrays in parts)

    def after_impulses(self, start: Array) -> Array:
        """(n, d): the lower derivatives at the left edge, from those just before it."""
        if self.equation.events is None or self.equation.is_fractional:
            return start
        impulse = take(self.equation.held.impulses, self.grid.segment)
        return start + jnp.where(self.grid.edge[1] == 0, impulse, 0)

    def jumps_so_far(self, x: Array) -> AnyArray:
        """(m, d): what they add to a fractional y at the points `x` (m,)."""
        rows, distance = (
            take(self.equation.held.impulses, self.grid.segment),
            x - self.equation.anchors[0],
        )
        return sum(
            row[None] * distance[:, None] ** k / math.factorial(k) for k, row in enumerate(rows)
        )

    def levels(self, highest: Array, start: Array) -> Array:
        """(n+1, p, d): y and its derivatives at the nodes."""
        nodes, width, order = self.grid.nodes, self.grid.width, self.equation.order
        if not order:
            return highest[None]
        gaps = np.arange(order)[None, :] - np.arange(order)[:, None]
        powers = jnp.stack([width**power for power in range(order + 1)])
        taylor = nodes.taylor * powers[np.maximum(gaps, 0)][:, None, :]
        lower = einsum("lpm,md->lpd", taylor, start)
        lower += powers[:0:-1, None, None] * einsum("lpn,nd->lpd", nodes.integrals, highest)
        return jnp.concatenate([lower, highest[None]])

    def _terms(self, levels: Array, given: Given, profile: AnyArray = None) -> AtNodes:
        """At the nodes where `levels` is given."""
        signature = self.equation.signature
        rows = slice(-levels.shape[1], None)
        found = AtNodes([], [])
        for term, memory, past in zip(self.equation.terms, self.memories, given.pasts):
            values, weights = levels[term.level], memory.local.weights[rows]
            if term.integrand is not None:
                earlier = [signature.as_memory(found.terms)] if term.reads_memory else []
                values = self._call(term.integrand, signature.as_y(levels.swapaxes(0, 1)), *earlier)
                values = values.reshape(levels.shape[1], -1).astype(levels.dtype)
            if profile is not None:
                gain = einsum("ne,n->e", weights[-1], profile)
                weights = gain[None, None] * np.eye(len(values), dtype=profile.dtype)[..., None]
            total = past[rows] + memory.on_panel(weights, values)
            if term.history is not None:
                total += memory.from_history(self._call(term.history))[rows]
            for factor in term.factors:
                total = times(self._call(factor)[rows], total, 1)
            found.integrands.append(None if term.integrand is None else values)
            found.terms.append(total)
        return found

    def _law(self, levels: Array, terms: list[Array]) -> Array:
        equation, rows = self.equation, slice(-levels.shape[1], None)
        if equation.rhs is None:
            *coefficients, forcing = (self._call(function)[rows] for function in equation.data)
            local = sum(times(c, level, 1) for c, level in zip(coefficients, levels))
            return sum(terms, local) - equation.sign * forcing.reshape(len(forcing), -1)
        y = equation.signature.as_y(levels.swapaxes(0, 1))
        memory = equation.signature.as_memory(terms)
        residual = levels[-1] - self._call(equation.rhs, y, memory).reshape(levels[-1].shape)
        if equation.is_fractional and equation.events is not None:
            return residual - self.jumps_so_far(self.grid.x[rows])
        return residual

    def residual(self, highest: Array, given: Given, lead: Any = None) -> tuple[Array, AtNodes]:
        """(p, d): the equation at the nodes.

        `lead` is added to the highest derivative where it stands outside the integrals.
        """
        levels = self.levels(highest, given.start)
        found = self.following(levels)._terms(levels, given)
        levels = levels if lead is None else jnp.concatenate([levels[:-1], (highest + lead)[None]])
        return self._law(levels, found.terms), found

    def lumped(self, highest: Array, given: Given, change: Array) -> Array:
        """The equation at the last nodes, one for each row of `change` (r, d), with that added.

        Each integral over the panel takes its part of the change from the node alone, with the
        weight of its least eigenvalue. So only the slope in `change` has meaning.
        """
        profile, rows = self.grid.nodes.rising, slice(-len(change), None)
        gains = self.levels(profile[:, None], jnp.zeros((len(given.start), 1), profile.dtype))
        actual = self.levels(highest, given.start)
        levels = actual[:, rows] + gains[:, -1:] * change[None]
        panel = self.following(actual)
        pairs = zip(panel._terms(actual, given).terms, panel._terms(levels, given, profile).terms)
        return self._law(levels, [a[rows] + m - jax.lax.stop_gradient(m) for a, m in pairs])

    def result(self, highest: Array, given: Given, found: AtNodes) -> Result:
        """What the panel leaves, if `highest` solves it and gives what was `found`."""
        levels, blocks = self.levels(highest, given.start), []
        parts = zip(self.equation.terms, self.memories, found.integrands, given.pasts, given.halves)
        for term, memory, integrand, *earlier in parts:
            own = matmul(
                self.grid.nodes.to_gauss, levels[term.level] if integrand is None else integrand
            )
            blocks.append(jnp.stack([own, memory.second_block(own, *earlier)]))
        terms = tuple(term[-1] for term in found.terms) if self.equation.gauges_read_terms else None
        return Result(highest, levels[:-1, -1], tuple(blocks), terms)


def make_panel(
    equation: MarchedEquation,
    edges: Array,
    index: Array,
    node_set: AnyArray,
    tol: Array,
    blocks: tuple[Array, ...],
    offset: AnyArray = 0,
    past_moves: bool = False,
) -> Panel:
    """Panel `index`, on the first or the second set of nodes, with quadrature to `tol`.

    `blocks` and `offset` are as in `Panel.pasts`. If its `past_moves`, the integrals will be
    differentiated.
    """
    tables = equation.nodes, equation.fine, equation.stiff_limit
    nodes, fine, stiff_limit = jax.tree.map(
        lambda both: jax.lax.dynamic_index_in_dim(
            both, node_set, 0, False, allow_negative_indices=False
        ),
        tables,
    )
    mesh = Mesh(equation.anchors, edges)
    left, right = jax.lax.dynamic_slice_in_dim(
        jax.lax.stop_gradient(edges), index, 2, allow_negative_indices=False
    )
    width = stored(mesh.distance(left, right))
    x = stored(mesh.points(left, width * nodes.position, steps=3))
    grid = PanelGrid(past_moves, equation.shares_panels, mesh, index, left, width, x, nodes, tol)
    if equation.shares_panels:
        grid = replace(grid, sets_cells=equation.sets_cells)

    modes = take(equation.held.modes, grid.segment) if equation.points else None
    kinks, terms = equation.kinks_up_to(grid.segment), zip(equation.terms, blocks)
    memories = [term.memory(grid, SoFar(modes, kinks, own, 2 * offset)) for term, own in terms]
    return Panel(equation, grid, fine, memories, stiff_limit)


def halves_of(
    blocks: tuple[Array, ...], index: Array, read: Callable, offset: AnyArray = 0
) -> tuple:
    """The blocks of a store that panel `index` joins."""
    return tuple(read(own, 2 * offset + halves_to_join(index)) for own in blocks)
