"""The equations on one panel."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    einsum,
    from_real,
    matmul,
    real_dtype,
    record,
    take,
    to_real,
)
from ....numerics.sparse import SparseMatrix, times_rows
from ....tracing.analysis.switching import Switching
from ..equation import MarchedEquation
from ..large.modes import PanelModes
from ..memory.joining import halves_to_join
from ..memory.protocol import Memory, SoFar
from ..prepare.cancellation import Uncancelled
from ..prepare.projection import Fine, Projected
from .grid import PanelGrid
from .mesh import Mesh

# Multiplication by 1 and by i, on a real and an imaginary part.
_COMPLEX_UNITS = np.array([[[1, 0], [0, 1]], [[0, -1], [1, 0]]], np.int8)
_ALL = slice(None)
Rows = slice | np.ndarray  # of the nodes


def pack(values: Array) -> Array:
    """Rows of d values as a flat real vector."""
    return jax.vmap(to_real)(values).reshape(-1)


def unpack(vector: Array, like: Array) -> Array:
    """The inverse of `pack`, for rows `like` these."""
    return jax.vmap(from_real)(vector.reshape(len(like), -1), like)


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
    terms: tuple[Array, ...] | None = (
        None  # (d or 1,): each at the right edge, if a gauge may read it
    )


class AtNodes(NamedTuple):
    """What goes into the residual."""

    integrands: list[Array | None]  # (p, d or 1), of the terms that have one
    terms: list[Array]  # (p, d or 1)


class _Lumping(NamedTuple):
    """How a few `rows` stand for the whole panel."""

    rows: Rows
    weights: Callable[[Array], Array]  # (r, r, E), from a term's last row of weights (p, E)
    terms: list[Array]  # (p, d or 1): the values that they keep


def _at(rows: Rows, values: Array) -> Array:
    """A constant has one row for all, and a sparse matrix in its place has none."""
    return values if isinstance(values, SparseMatrix) or len(values) == 1 else values[rows]


@record
class _Values:
    """Stands for a function of x, at the nodes of one panel."""

    values: Array

    def __call__(self, _x: Numeric) -> Array:
        return self.values


@record
class Panel:
    """All of the equations that does not depend on the unknowns."""

    equation: MarchedEquation
    grid: PanelGrid
    fine: Fine | None
    memories: list[Memory]  # one for each term
    stiff_limit: Numeric  # that of the equation, for these nodes
    modes: PanelModes | None  # likewise
    nudge: Numeric | None = (
        None  # times what the nodes leave out of the tables, which is added to them
    )

    def _call(self, function: PointFunction, *states: PyTree, rows: Rows = _ALL) -> Array:
        """At those `rows`, for which the `states` are given."""
        grid, x = self.grid, self.grid.x[rows]
        if isinstance(function, Switching):
            modes = take(self.equation.held.modes, grid.segment)
            return function.held(modes, x, *states)
        if isinstance(function, Uncancelled):
            return function(grid.x, grid.mesh.distance(0 * grid.edge, grid.edge) + grid.reach)
        if self.fine is None or not isinstance(function, Projected) or len(x) < len(grid.x):
            return function(x, *states)
        x = grid.mesh.points(grid.edge, grid.width * self.fine.position, steps=3)
        return function.project(self.fine, x, states, self.nudge)

    def sampled(self) -> "Panel":
        """This panel with its functions of x alone called, so that no iteration repeats that."""

        def values(function: PointFunction) -> _Values:
            return _Values(self._call(function))

        terms = [replace(t, factors=tuple(map(values, t.factors))) for t in self.equation.terms]
        terms = [t if t.history is None else replace(t, history=values(t.history)) for t in terms]
        data = tuple(map(values, self.equation.data))
        return replace(self, equation=replace(self.equation, data=data, terms=tuple(terms)))

    def following(self, levels: Array) -> "Panel":
        """This panel, with the memories that those `levels` (n+1, p, d) give."""
        return replace(self, memories=[memory.following(levels) for memory in self.memories])

    def pasts(self, blocks: tuple[Array, ...], offset: Numeric | float = 0) -> tuple[tuple, Array]:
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

    def jumps_so_far(self, x: Array) -> Numeric:
        """(m, d): what they add to a fractional y at the points `x` (m,)."""
        rows = take(self.equation.held.impulses, self.grid.segment)
        distance = x - self.equation.anchors[0]
        terms = (
            row[None] * distance[:, None] ** k / math.factorial(k) for k, row in enumerate(rows)
        )
        return cast(Array, sum(terms))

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

    def _terms(self, levels: Array, given: Given, lumping: _Lumping | None = None) -> AtNodes:
        """At all nodes, or at the rows of a `lumping`."""
        signature, rows = self.equation.signature, lumping.rows if lumping else _ALL
        found = AtNodes([], [])
        for term, memory, past in zip(self.equation.terms, self.memories, given.pasts):
            values, weights = levels[term.level], memory.local.weights
            if term.integrand is not None:
                earlier = [signature.as_memory(found.terms)] if term.reads_memory else []
                y = signature.as_y(levels.swapaxes(0, 1))
                values = self._call(term.integrand, y, *earlier, rows=rows)
                values = values.reshape(levels.shape[1], -1).astype(levels.dtype)
            weights = lumping.weights(weights[-1]) if lumping else weights
            total = past[rows] + memory.on_panel(weights, values)
            if term.history is not None:
                total += _at(rows, memory.from_history(self._call(term.history)))
            for factor in term.factors:
                total = times_rows(_at(rows, self._call(factor)), total)
            if lumping:
                total = lumping.terms[len(found.terms)][rows] + total - jax.lax.stop_gradient(total)
            found.integrands.append(None if term.integrand is None else values)
            found.terms.append(total)
        return found

    def _law(self, levels: Array, terms: list[Array], rows: Rows = _ALL) -> Array:
        equation = self.equation
        if equation.rhs is None:
            *coefficients, forcing = (_at(rows, self._call(own)) for own in equation.data)
            local = sum(times_rows(c, level) for c, level in zip(coefficients, levels))
            return sum(terms, local) - equation.sign * forcing.reshape(len(forcing), -1)
        y = equation.signature.as_y(levels.swapaxes(0, 1))
        rate = self._call(equation.rhs, y, equation.signature.as_memory(terms), rows=rows)
        residual = levels[-1] - rate.reshape(levels[-1].shape)
        if equation.is_fractional and equation.events is not None:
            return residual - self.jumps_so_far(self.grid.x[rows])
        return residual

    def residual(
        self, highest: Array, given: Given, lead: Array | None = None
    ) -> tuple[Array, AtNodes]:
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
        identity = np.eye(len(change), dtype=profile.dtype)[..., None]

        def weights(last: Array) -> Array:
            return einsum("ne,n->e", last, profile)[None, None] * identity

        changes = self._gains(profile[:, None])[:, None] * change[None]
        return self._with_changes(highest, given, changes, rows, weights)

    def on_a_mode(self, highest: Array, given: Given, change: Array, profile: Numeric) -> Array:
        """As `lumped`, for `change` (d,) times a complex `profile` (p, 2) over the nodes.

        The two rows (2, d) are a real and an imaginary part. Both stand at the middle node, where
        a Jacobian that varies is nearest to its mean.
        """
        rows = np.full(2, len(profile) // 2)

        def weights(last: Array) -> Array:
            gains = einsum("ne,nk->ke", last, profile)
            return jnp.sum(_COMPLEX_UNITS[..., None] * gains[:, None, None], axis=0)

        changes = self._gains(profile)[..., None] * change[None, None]
        return self._with_changes(highest, given, changes, rows, weights)

    def _gains(self, profiles: Numeric) -> Array:
        """(n+1, k): each level at the last node, for `profiles` (p, k) of the unknowns."""
        start = jnp.zeros((self.equation.order, profiles.shape[1]), profiles.dtype)
        return self.levels(cast(Array, profiles), start)[:, -1]

    def _with_changes(
        self, highest: Array, given: Given, changes: Array, rows: Rows, weights: Callable
    ) -> Array:
        """The equation at those `rows`, with `changes` (n+1, r, d) to its levels there."""
        actual = self.levels(highest, given.start)
        panel = self.following(actual)
        levels = actual[:, rows] + changes
        lumping = _Lumping(rows, weights, panel._terms(actual, given).terms)
        return self._law(levels, panel._terms(levels, given, lumping).terms, rows)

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
    node_set: Numeric | float,
    tol: Array,
    blocks: tuple[Array, ...],
    offset: Numeric | float = 0,
    past_moves: bool = False,
) -> Panel:
    """Panel `index`, on the first or the second set of nodes, with quadrature to `tol`.

    `blocks` and `offset` are as in `Panel.pasts`. If its `past_moves`, the integrals will be
    differentiated.
    """
    tables = equation.nodes, equation.fine, equation.stiff_limit, equation.modes
    nodes, fine, stiff_limit, own_modes = jax.tree.map(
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
    kinks = equation.kinks_up_to(grid.segment)
    terms = zip(equation.terms, blocks)
    memories = [term.memory(grid, SoFar(modes, kinks, own, 2 * offset)) for term, own in terms]
    return Panel(equation, grid, fine, memories, stiff_limit, own_modes)


def halves_of(
    blocks: tuple[Array, ...], index: Array, read: Callable, offset: Numeric | float = 0
) -> tuple:
    """The blocks of a store that panel `index` joins."""
    return tuple(read(own, 2 * offset + halves_to_join(index)) for own in blocks)
