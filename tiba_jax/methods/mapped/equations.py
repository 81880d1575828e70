"""The discrete equations of a nonlinear equation.

An integrand is evaluated at the nodes and interpolated, so each kernel is assembled only once.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import (
    ALMOST_ZERO,
    Numeric,
    einsum,
    record,
    static,
    times,
    to_working,
)
from ...problems.lowering.signature import Signature
from ...tracing.calls import Program
from ..base import States
from ..dense import Solved
from ..status import Errors
from .averaging import Averaged
from .estimate import estimate, missed_mass
from .grid import Points
from .space import Samples, Space
from .terms.memory import at_check_rule, integrate, memory_at_checks, memory_matrix

_SCALINGS = (1e2, 1e5)  # of y, at both of which the highest power in `rhs` should dominate
_CLEARLY = 1.2  # a ratio, for growth that is more than linear, or more than none


@record
class Integrand:
    """An integrand at the nodes, and at those of each check piece."""

    reads_memory: bool = static()
    nodes: Program | Averaged
    checks: tuple[Program, ...]
    scan: Program  # which begins with the nodes


@record
class NonlinearData:
    """A nonlinear equation with its kernels sampled and its functions traced."""

    signature: Signature = static()
    has_fredholm: bool = static()
    space: Space
    rhs: Samples  # of programs; the scan begins with the nodes
    integrands: tuple[Integrand | None, ...]
    has_guess: Numeric
    guess: Numeric  # (P, N, d)


class Equations:
    """y⁽ⁿ⁾ − rhs at the nodes, and the constraints, as a function of the unknowns (P, N, d)."""

    def __init__(self, system: NonlinearData) -> None:
        self.system, self.signature = system, system.signature
        self.space = space = system.space
        self.matrices = [memory_matrix(m, space.grid, space.panels) for m in space.memories]
        self.constraints = space.constraints() if space.grid.order else None
        self.plain_start = jax.lax.stop_gradient(self._plain_start().astype(self.signature.dtype))

    def _plain_start(self) -> Array:
        """The polynomial of degree n−1 that best meets the constraints, or rhs without memory."""
        if self.constraints is None:
            zero = jnp.zeros(self.space.layout, self.signature.dtype)
            memory = [zero[..., : int(np.prod(shape))] for shape in self.signature.memory_shapes]
            values = self._rhs(self.system.rhs.nodes, zero[:, :, None], memory)
            return jnp.where(jnp.isfinite(values), values, 1)
        matrix, values = jax.lax.stop_gradient(self.constraints)
        square = matrix[..., self.space.rows :, :].reshape(values.size, values.size)
        size = jnp.max(jnp.abs(square), axis=1)
        size = jnp.where(size > 0, size, 1)
        with jax.default_matmul_precision("highest"):
            starts = jnp.linalg.lstsq(square / size[:, None], values.reshape(-1) / size)[0]
        return jnp.pad(starts.reshape(values.shape), ((0, 0), (self.space.rows, 0), (0, 0)))

    @property
    def ranks(self) -> np.ndarray:
        """(P, M−1): the place of each node from the left."""
        panels, rows = self.space.panels, self.space.rows
        ranks = np.arange(panels.count * rows, dtype=np.int32).reshape(-1, rows)
        return np.where(panels.mirrored[:, None], ranks[:, ::-1], ranks)

    def is_causal(self) -> Array:
        """Whether y up to any x is decided by the data up to x."""
        matrix = self.space.boundary_matrix
        at_start = True if matrix is None else jnp.all(matrix[:, :, 1] == 0)
        return jnp.logical_and(at_start, not self.system.has_fredholm)

    def _derivatives(self, unknowns: Array, points: Points) -> Array:
        """(P, points, depth, d): y, y', … at `points`."""
        space, depth = self.space, self.signature.depth
        levels = space.levels(unknowns, points)[:depth]
        if depth > space.grid.order:
            levels = levels.at[-1].divide(points.weight[None, :, None])
        scale = jnp.stack([space.panels.lengths**level for level in range(depth)])
        return jnp.moveaxis(levels / scale[:, :, None, None], 0, 2)

    def _rhs(self, program: Program | Averaged, y: Array, integrals: list[Array]) -> Array:
        return program(*self._arguments(None, y, integrals)).reshape(*y.shape[:2], -1)

    def _arguments(self, index: int | None, y: Array, integrals: list[Array]) -> list:
        """Those after x of that integrand, or for None of `rhs`."""
        integrand = None if index is None else self.system.integrands[index]
        if integrand is not None and not integrand.reads_memory:
            return [self.signature.as_y(y)]
        return [self.signature.as_y(y), self.signature.as_memory(integrals[:index])]

    def _integrand(
        self, program: Program | Averaged, index: int, y: Array, earlier: list[Array]
    ) -> Array:
        values = program(*self._arguments(index, y, earlier)).reshape(*y.shape[:-2], -1)
        width = int(np.prod(self.signature.memory_shapes[index]))
        return jnp.broadcast_to(values, (*y.shape[:-2], width))

    def _state(self, unknowns: Array, active: Numeric) -> tuple[Array, list[Array]]:
        """The derivatives and the integrals at the nodes."""
        y = self._derivatives(unknowns, self.space.grid.nodes)
        integrals: list[Array] = []
        for index, (matrix, integrand) in enumerate(zip(self.matrices, self.system.integrands)):
            values = unknowns
            if integrand is not None:
                values = self._integrand(integrand.nodes, index, y, integrals)
                values = jnp.where(active[..., None], values, 0)
            integral = integrate(matrix, values)
            integrals.append(times(self.space.factors[index].nodes, integral, 2))
        return y, integrals

    def states(self, unknowns: Array) -> States:
        """At all nodes, from the left."""
        x = self.space.panels.points(self.space.grid.nodes.position)
        order = np.argsort(self.ranks.reshape(-1))
        parts = x, *self._state(unknowns, self.ranks >= 0)
        x, levels, terms = jax.tree.map(
            lambda part: part.reshape(-1, *part.shape[2:])[order], parts
        )
        return States(x, levels, terms, len(order))

    def residual(self, unknowns: Array, active: Numeric) -> Array:
        """The equations (P, N, d). Nodes that are not `active` (P, M−1) keep their plain start."""
        space = self.space
        rhs = self._rhs(self.system.rhs.nodes, *self._state(unknowns, active))
        held = self.plain_start[:, : space.rows]
        target = jnp.where(active[..., None], space.lift(rhs, space.grid.nodes), held)
        rows = unknowns[:, : space.rows] - target
        if self.constraints is None:
            return rows
        matrix, values = self.constraints
        return jnp.concatenate([rows, einsum("piaqnb,qnb->pia", matrix, unknowns) - values], axis=1)

    def _at_checks(self, unknowns: Array) -> Array:
        """The residual (P, checks, d) by the finer rules, with integrands evaluated on them."""
        space, grid = self.space, self.space.grid
        state = self._state(unknowns, self.ranks >= 0)
        integrals: list[Array] = []
        for index, (memory, integrand) in enumerate(zip(space.memories, self.system.integrands)):
            known = unknowns if integrand is None else None
            if integrand is not None and isinstance(integrand.nodes, Averaged):
                known = self._integrand(integrand.nodes, index, *state)
            values = [
                at_check_rule(piece, jnp.asarray(known))
                if integrand is None or known is not None
                else self._integrand(
                    integrand.checks[place],
                    index,
                    *jax.tree.map(partial(at_check_rule, piece), state),
                )
                for place, piece in enumerate(memory.check_pieces)
            ]
            integral = memory_at_checks(memory, grid, space.panels, values)
            integrals.append(times(space.factors[index].checks, integral, 2))
        y, programs = self._derivatives(unknowns, grid.checks), self.system.rhs
        rhs = self._rhs(programs.checks, y, integrals)
        if isinstance(programs.nodes, Averaged):  # the raw values hold noise, which this cancels
            carry = programs.nodes.cells.at_checks
            rhs += carry(self._rhs(programs.nodes, *state))
            rhs -= self._rhs(programs.checks, y, list(map(carry, state[1])))
        return space.levels(unknowns, grid.checks)[-1] - space.lift(rhs, grid.checks)

    def _gain(self, index: int, state: tuple[Array, list[Array]]) -> Array:
        """About how far `rhs` moves for a unit change in that integrand."""
        matrix, (y, integrals) = jnp.abs(self.matrices[index]), state
        weight = jnp.max(jnp.sum(matrix, axis=(2, 3))) * jnp.max(
            jnp.abs(self.space.factors[index].nodes)
        )
        change = [
            jnp.full_like(one, weight * (place == index)) for place, one in enumerate(integrals)
        ]
        rhs = partial(self._rhs, self.system.rhs.nodes, y)
        return jnp.max(jnp.abs(jax.jvp(rhs, (integrals,), (change,))[1]))

    def _missed(self, unknowns: Array) -> Array:
        """The defect from features between the nodes, of `rhs`, the integrands and the factors."""
        space, middle = self.space, self.space.rows * 2 // 3
        assert space.scan is not None
        state = self._state(unknowns, self.ranks >= 0)
        count = space.rows + len(space.scan.position)
        frozen = jax.tree.map(lambda v: jnp.repeat(v[:, middle : middle + 1], count, axis=1), state)

        def missed_of(function: Any, index: int | None) -> Array:
            if isinstance(function.nodes, Averaged):
                nodes, remainder = function.nodes.with_remainder(*self._arguments(index, *state))
                return missed_mass(space, Samples(nodes, None, None, remainder))
            values = function.scan(*self._arguments(index, *frozen))
            nodes, scan = jnp.split(values.reshape(len(state[0]), count, -1), [space.rows], axis=1)
            return missed_mass(space, Samples(nodes, None, scan))

        missed = missed_of(self.system.rhs, None)
        for index, integrand in enumerate(self.system.integrands):
            if integrand is not None:
                missed += missed_of(integrand, index) * self._gain(index, state)
        for factor, integral in zip(space.factors, state[1]):
            if factor.nodes.shape[1] > 1:
                largest = jnp.maximum(jnp.max(jnp.abs(factor.nodes)), ALMOST_ZERO)
                missed += missed_mass(space, factor, 0, integral / largest)
        return missed

    def errors(self, solved: Solved) -> Errors:
        unknowns = solved.unknowns.reshape(self.space.layout)

        def linearised(direction: Array) -> Array:
            return jax.jvp(self._at_checks, (unknowns,), (direction,))[1]

        # The equation can be of the first kind only if `rhs` can cancel its left-hand side.
        implicit = self.signature.depth > self.space.grid.order
        residual = self._at_checks(unknowns)
        missed = self._missed(unknowns)
        return estimate(self.space, solved, residual, missed, linearised if implicit else None)

    def runs_away(self, unknowns: Array, active: Numeric) -> Array:
        """Whether y has grown on the `active` nodes, and nothing in the equation holds it back.

        That is so if, with everything scaled up, `rhs` pushes some component outward faster than
        linearly and pulls none inward so.
        """
        y = self._derivatives(unknowns, self.space.grid.nodes)[:, :, 0]
        sizes = jnp.where(active, jnp.max(jnp.abs(y), axis=2), 0)
        peak = jnp.unravel_index(jnp.argmax(sizes), sizes.shape)

        def outward(scale: Array) -> Array:
            rhs = self._rhs(self.system.rhs.nodes, *self._state(scale * unknowns, active))
            return jnp.real(rhs[peak] * jnp.conj(jnp.sign(y[peak])))

        near, far = jax.vmap(outward)(to_working(np.array(_SCALINGS)))
        fast = jnp.isinf(far) | (jnp.abs(far / near) > _CLEARLY * _SCALINGS[1] / _SCALINGS[0])
        # The spurious roots of a coarse grid swing from side to side.
        swings = jnp.any(
            active[..., None] & (jnp.real(y * jnp.conj(y[peak])[None, None]) < 0), (0, 1)
        )
        grown = sizes[peak] > _CLEARLY * sizes[0, 0]
        return grown & jnp.any(fast) & ~jnp.any(fast & (swings | ~(far > 0)))
