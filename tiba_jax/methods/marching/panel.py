"""The equations on one panel."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, real_dtype, stored, times
from . import memory
from .memory import Front
from .mesh import Mesh

if TYPE_CHECKING:
    from .system import MarchingSystem


class Given(NamedTuple):
    """What a panel takes from those before it."""

    start: Array  # (n, d): y, y', … at its left edge
    pasts: tuple[Array, ...]  # (p, d or 1): each integral up to there
    halves: tuple[Array, ...]  # (2, Q, d or 1): each integral's blocks that it joins


class Result(NamedTuple):
    """What a solved panel leaves. A store has the same fields, with a leading axis of panels."""

    top: Array  # (p, d): the unknowns
    end: Array  # (n, d)
    blocks: tuple[Array, ...]  # (2, Q, d or 1): each integrand on the panel, and the joined block


class Panel:
    """Panel `index` of `mesh`, on one of the two sets of nodes."""

    def __init__(
        self, system: "MarchingSystem", mesh: Mesh, index: Array, node_set: AnyArray, tol: Array
    ) -> None:
        self.system, self.index = system, index
        nodes = jax.tree.map(lambda table: jnp.asarray(table)[node_set], system.nodes)
        edge = mesh.edge(index)
        width = stored(mesh.distance(edge, mesh.edge(index + 1)))
        x = stored(mesh.points(edge, width * nodes.position, steps=3))
        self.front = front = Front(mesh, index, edge, width, x, nodes, tol)
        own = [memory.own_weights(term.kernel, front) for term in system.integrals]
        self.weights, self.masses, self.misses, self.tips = ([o[i] for o in own] for i in range(4))
        self.factors = [[factor(x) for factor in term.factors] for term in system.integrals]
        self.data = [function(x) for function in system.data]

    def pasts(self, blocks: tuple[Array, ...], offset: AnyArray = 0) -> tuple[tuple, Array]:
        """The integrals over the past, and the relative error of all quadrature on this panel.

        `blocks` are those of a store, which begin at the panel `offset`.
        """
        found = [
            memory.past(term.kernel, self.front, mass, _by_slot(stored), 2 * offset)
            for term, mass, stored in zip(self.system.integrals, self.masses, blocks)
        ]
        missed = sum((miss for _, miss in found), sum(self.misses, jnp.zeros((), real_dtype())))
        return tuple(total for total, _ in found), missed

    def halves(self, blocks: tuple[Array, ...], offset: AnyArray = 0) -> tuple[Array, ...]:
        """The blocks that this panel joins."""
        slots = 2 * offset + memory.halves_to_join(self.index)
        return tuple(_by_slot(stored)[slots] for stored in blocks)

    def spread(self, blocks: tuple[Array, ...], given: Given) -> tuple[Array, ...]:
        """`blocks` plus the transposes of `pasts` and `halves` on the cotangent `given`."""
        spread = []
        for place, (term, stored) in enumerate(zip(self.system.integrals, blocks)):
            flat = _by_slot(stored).at[memory.halves_to_join(self.index)].add(given.halves[place])
            flat = memory.spread_over_past(
                term.kernel, self.front, self.masses[place], flat, given.pasts[place]
            )
            spread.append(flat.reshape(stored.shape))
        return tuple(spread)

    def levels(self, top: Array, given: Given) -> Array:
        """(n+1, p, d): y and its derivatives at the nodes."""
        nodes, width, order = self.front.nodes, self.front.width, self.system.order
        if not order:
            return top[None]
        gaps = np.arange(order)[None, :] - np.arange(order)[:, None]
        powers = jnp.stack([width**power for power in range(order + 1)])
        taylor = nodes.taylor * powers[np.maximum(gaps, 0)][:, None, :]
        lower = einsum("lpm,md->lpd", taylor, given.start)
        lower += powers[:0:-1, None, None] * einsum("lpn,nd->lpd", nodes.integrals, top)
        return jnp.concatenate([lower, top[None]])

    def _integrands(self, levels: Array) -> list[Array]:
        system, integrands = self.system, []
        for term in system.integrals:
            if term.integrand is None:
                integrands.append(levels[term.level])
            else:
                values = term.integrand(self.front.x, system.signature.as_y(levels.swapaxes(0, 1)))
                integrands.append(values.reshape(len(self.front.x), -1).astype(levels.dtype))
        return integrands

    def residual(
        self, top: Array, given: Given, rows: slice = slice(None), lead: Any = None
    ) -> Array:
        """(p, d): the equation at the nodes, or at some `rows`.

        `lead` is added to the highest derivative where it stands outside the integrals.
        """
        system, levels = self.system, self.levels(top, given)

        def at_rows(values: Array) -> Array:
            return values[rows] if len(values) > 1 else values

        memories = []
        for place, integrand in enumerate(self._integrands(levels)):
            kernel = system.integrals[place].kernel
            total = given.pasts[place][rows] + kernel.apply(self.weights[place][rows], integrand)
            for factor in self.factors[place]:
                total = _times(at_rows(factor), total)
            memories.append(total)
        levels = levels[:, rows]
        if lead is not None:
            levels = levels.at[-1].add(lead)
        if system.rhs is None:
            *coefficients, forcing = map(at_rows, self.data)
            local = sum(_times(c, level) for c, level in zip(coefficients, levels))
            return sum(memories, local) - system.sign * forcing.reshape(len(forcing), -1)
        y, packed = (
            system.signature.as_y(levels.swapaxes(0, 1)),
            system.signature.as_memory(memories),
        )
        return levels[-1] - system.rhs(self.front.x[rows], y, packed).reshape(levels[-1].shape)

    def series_values(self, top: Array, given: Given) -> Array:
        """(p, d): what the solution keeps of this panel, and what the panel is judged by."""
        return top

    def stored_values(self, store: Result) -> Array:
        """y (p, d) at these nodes, as `store` has it from the first set."""
        before = store.end[jnp.maximum(self.index - 1, 0)]
        start = jnp.where(self.index > 0, before, self.system.initial)
        own = einsum("pn,nd->pd", self.front.nodes.first_integral, store.top[self.index])
        taylor = self.levels(jnp.zeros_like(own), Given(start, (), ()))[0]
        return taylor + self.front.width**self.system.order * own

    def effect(self, top: Array) -> Array:
        """(d,): about how far these unknowns move the highest derivative below the order."""
        return jnp.max(jnp.abs(top), axis=0) * (self.front.width if self.system.order else 1)

    def result(self, top: Array, given: Given) -> Result:
        """What the panel leaves, if `top` solves it."""
        levels, blocks = self.levels(top, given), []
        joining = memory.joining_matrix(self.front) if given.halves else None
        for integrand, halves in zip(self._integrands(levels), given.halves):
            own = einsum("qn,nb->qb", self.front.nodes.to_gauss, integrand)
            halves = jnp.where(jnp.any(joining != 0), halves, 0)
            blocks.append(jnp.stack([own, einsum("ahq,hqb->ab", joining, halves)]))
        return Result(top, levels[:-1, -1], tuple(blocks))


def _by_slot(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])


def _times(coefficient: Array, values: Array) -> Array:
    if coefficient.ndim == 3 and len(coefficient) == 1:  # one large matrix for all nodes
        wide = jnp.broadcast_to(values, (len(values), coefficient.shape[2]))
        return einsum("ab,rb->ra", coefficient[0], wide)
    return times(coefficient, values, 1)
