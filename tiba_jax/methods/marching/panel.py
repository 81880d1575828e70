"""The equations on one panel."""

import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, real_dtype, stored, times
from .averaging import Averaged
from .delays import Delayed
from .front import Front
from .joining import halves_to_join
from .memory import Remembered, Summed
from .mesh import Mesh

if TYPE_CHECKING:
    from .system import Integral, MarchingSystem


class Given(NamedTuple):
    """What a panel takes from those before it."""

    start: Array  # (n, d): y, y', … at its left edge
    pasts: tuple[Array, ...]  # (p, d or 1): each integral up to there
    halves: tuple[Any, ...]  # (2, Q, d or 1): each integral's blocks that it joins, or None


class Result(NamedTuple):
    """What a solved panel leaves. A store has the same fields, with a leading axis of panels."""

    top: Array  # (p, d): the unknowns
    end: Array  # (n, d)
    blocks: tuple[Array, ...]  # (2, Q, d or 1): each integrand on the panel, and the joined block


class Panel:
    """Panel `index` of `mesh`, on the first or the second set of nodes.

    A `node_set` of None is the first set, for a panel that will be differentiated.
    """

    def __init__(
        self, system: "MarchingSystem", mesh: Mesh, index: Array, node_set: AnyArray, tol: Array
    ) -> None:
        self.system, self.index = system, index
        nodes, self.fine = jax.tree.map(
            lambda table: jnp.asarray(table)[0 if node_set is None else node_set],
            (system.nodes, system.fine),
        )
        edge = mesh.edge(index)
        width = stored(mesh.distance(edge, mesh.edge(index + 1)))
        x = stored(mesh.points(edge, width * nodes.position, steps=3))
        self.front = front = Front(node_set is None, mesh, index, edge, width, x, nodes, tol)
        self.memories = [_memory(term, front) for term in system.integrals]
        self._call_functions(nudge=None)

    def _call_functions(self, nudge: AnyArray) -> None:
        self.nudge, terms = nudge, self.system.integrals
        self.factors = [[self._call(factor) for factor in term.factors] for term in terms]
        self.data = [self._call(function) for function in self.system.data]
        self.histories = [term.history and self._call(term.history) for term in terms]

    def _call(self, function: Any, *states: Any) -> Array:
        """At the nodes for which `states` are given: all, or the last."""
        front, count = self.front, len(states[0] if states else self.front.x)
        if not isinstance(function, Averaged) or count == 1:
            return function(front.x[-count:], *states)
        x = front.mesh.points(front.edge, front.width * self.fine.position, steps=3)
        return function.project(self.fine, x, states, self.nudge)

    def nudged(self, amount: Array) -> "Panel":
        """This panel, with `amount` times what its nodes leave out of the tables added to them."""
        twin = copy.copy(self)
        twin._call_functions(amount)
        return twin

    def pasts(self, blocks: tuple[Array, ...], offset: AnyArray = 0) -> tuple[tuple, Array]:
        """The terms' parts on earlier panels, and the relative error of all quadrature here.

        `blocks` are those of a store, which begin at the panel `offset`.
        """
        found = [one.past(_by_slot(kept), 2 * offset) for one, kept in zip(self.memories, blocks)]
        missed = sum((miss for _, miss in found), jnp.zeros((), real_dtype()))
        return tuple(total for total, _ in found), missed

    def halves(self, blocks: tuple[Array, ...], offset: AnyArray = 0) -> tuple[Any, ...]:
        """The blocks that this panel joins."""
        slots = 2 * offset + halves_to_join(self.index)
        pairs = zip(self.memories, map(_by_slot, blocks))
        return tuple(self.front.read(kept, slots) if one.joins else None for one, kept in pairs)

    def spread(self, blocks: tuple[Array, ...], given: Given) -> tuple[Array, ...]:
        """`blocks` plus the transposes of `pasts` and `halves` on the cotangent `given`."""
        spread = []
        for one, kept, halves, past in zip(self.memories, blocks, given.halves, given.pasts):
            flat = _by_slot(kept)
            flat = flat.at[halves_to_join(self.index)].add(halves) if one.joins else flat
            spread.append(one.spread(flat, past).reshape(kept.shape))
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

    def _integrals(
        self, levels: Array, given: Given, profile: AnyArray = None
    ) -> tuple[list[Array], list[Array]]:
        """The integrands and the terms, at the nodes where `levels` is given."""
        signature, rows = self.system.signature, slice(-levels.shape[1], None)
        integrands: list[Array] = []
        memories: list[Array] = []
        for place, term in enumerate(self.system.integrals):
            values = levels[term.level]
            if term.integrand is not None:
                earlier = [signature.as_memory(memories)] if term.reads_memory else []
                y = signature.as_y(levels.swapaxes(0, 1))
                values = self._call(term.integrand, y, *earlier)
                values = values.reshape(levels.shape[1], -1).astype(levels.dtype)
            integrands.append(values)
            weights = self.memories[place].weights[rows]
            if profile is not None:
                weights = einsum("rne,n->re", weights, profile)[:, None]
            total = given.pasts[place][rows] + term.kernel.apply(weights, values)
            if term.history is not None:
                total += self.memories[place].from_history(self.histories[place])[rows]
            for factor in self.factors[place]:
                total = _times(factor[rows], total)
            memories.append(total)
        return integrands, memories

    def residual(self, top: Array, given: Given, lead: Any = None) -> Array:
        """(p, d): the equation at the nodes.

        `lead` is added to the highest derivative where it stands outside the integrals.
        """
        levels = self.levels(top, given)
        return self._law(levels, self._integrals(levels, given)[1], lead)

    def last_row(self, top: Array, given: Given, profile: Array, change: Array) -> Array:
        """(1, d): the equation at the last node, with `profile` (p,) times `change` (1, d) added.

        Each integrand is taken to have that profile too, so only the slope in `change` has meaning.
        """
        no_start = given._replace(start=jnp.zeros((len(given.start), 1), profile.dtype))
        gains = self.levels(profile[:, None], no_start)[:, -1:]
        levels = self.levels(top, given)[:, -1:] + gains * change[None]
        memories = self._integrals(levels, given, profile)[1]
        actual = self._integrals(self.levels(top, given), given)[1]
        moved = [a[-1:] + m - jax.lax.stop_gradient(m) for a, m in zip(actual, memories)]
        return self._law(levels, moved, None)

    def _law(self, levels: Array, memories: list[Array], lead: Any) -> Array:
        system, rows = self.system, slice(-levels.shape[1], None)
        if lead is not None:
            levels = levels.at[-1].add(lead)
        if system.rhs is None:
            *coefficients, forcing = (values[rows] for values in self.data)
            local = sum(_times(c, level) for c, level in zip(coefficients, levels))
            return sum(memories, local) - system.sign * forcing.reshape(len(forcing), -1)
        y, packed = (
            system.signature.as_y(levels.swapaxes(0, 1)),
            system.signature.as_memory(memories),
        )
        return levels[-1] - self._call(system.rhs, y, packed).reshape(levels[-1].shape)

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
        integrands = self._integrals(levels, given)[0]
        for memory, integrand, *earlier in zip(
            self.memories, integrands, given.pasts, given.halves
        ):
            own = einsum("qn,nb->qb", self.front.nodes.to_gauss, integrand)
            blocks.append(jnp.stack([own, memory.second_block(own, *earlier)]))
        return Result(top, levels[:-1, -1], tuple(blocks))


def _memory(term: "Integral", front: Front) -> Any:
    kind = Delayed if term.history else Summed if term.kernel.is_constant else Remembered
    return kind(term.kernel, front)


def _by_slot(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])


def _times(coefficient: Array, values: Array) -> Array:
    if coefficient.ndim == 3 and len(coefficient) == 1:  # one large matrix for all nodes
        wide = jnp.broadcast_to(values, (len(values), coefficient.shape[2]))
        return einsum("ab,rb->ra", coefficient[0], wide)
    return times(coefficient, values, 1)
