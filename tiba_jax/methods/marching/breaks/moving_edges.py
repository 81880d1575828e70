"""The derivatives of a march whose anchors and jumps depend on the solution.

Each crossing keeps its gauge on its bound, and each jump stays what its function gives. Those
equations are triangular in time, with a known diagonal. So substitution solves them, in at most
two sweeps for each event, and each sweep is one linear march.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PyTree,
    epsilon,
    from_real,
    real_dtype,
    record,
    take,
    to_real,
    unequal_weights,
)
from ....numerics.loops import only_if
from ....numerics.transforms.derivatives import directional, implicit_root
from ....tracing.analysis.switching import LISTED
from ..derivatives import Marched, with_derivatives
from ..equation import MarchedEquation
from ..panel.equations import Result
from .events import about_the_start
from .returning_kinks import list_kinks
from .schedule import Schedule, following, sources, unpacked

_SETTLED = 0.8  # a power of eps, for the change in a sweep
_NOISE = 0.5  # likewise, below which a change that has stopped falling is rounding
_UNSETTLED = 1e-3  # a last change that no rounding explains, even in float32
_SPARE_SWEEPS = 16  # since the diagonal is known only to the tolerance


class _Crossing(NamedTuple):
    """Where a gauge has met its bound."""

    gauge: Array  # its number
    modes: Array  # before that
    point: tuple[Array, Array, list[Array]]  # x, the levels (n+1, d) and the terms


def _gauge(equation: MarchedEquation, crossing: _Crossing) -> Array:
    point = jax.tree.map(lambda part: part[None], crossing.point)
    return take(equation.gauges(crossing.modes, *point)[0], crossing.gauge)


def _guarded_gauge(equation: MarchedEquation, crossing: _Crossing, is_used: Array) -> Array:
    return _gauge(*only_if(is_used, (equation, crossing)))


def _rate(equation: MarchedEquation, crossing: _Crossing, measured: Array) -> Array:
    """Of the gauge along the solution. That which a panel `measured` is noise if it was narrow.

    So it serves only for a gauge that reads the highest level or a term, whose slopes are not kept.
    """
    equation, crossing = jax.lax.stop_gradient((equation, crossing))
    x, levels, terms = crossing.point

    def change(*tangents: PyTree) -> Array:
        def at(x: Array, levels: Array, terms: list[Array]) -> Array:
            return _gauge(equation, crossing._replace(point=(x, levels, terms)))

        return jax.jvp(at, crossing.point, tangents)[1]

    no_slopes = jnp.zeros_like(levels)
    exact = change(x * 0 + 1, no_slopes.at[:-1].set(levels[1:]), [0 * term for term in terms])
    of_highest = no_slopes.at[-1].set(unequal_weights(levels.shape[1]))
    of_terms = [unequal_weights(term.size).astype(term.dtype) for term in terms]
    is_known = (change(x * 0, of_highest, of_terms) == 0) & jnp.isfinite(exact / measured)
    return jnp.where(is_known & (exact != 0), exact, measured)


@record
class Scheduled:
    """A march with the anchors that it found. Its equation still has those that were known."""

    marched: Marched
    schedule: Schedule
    store: Result

    def _anchors(self, moves: Array) -> Array:
        """(A,), as functions of their sources, with the crossings shifted by `moves` (A,)."""
        equation, own = self.marched.equation, unpacked(self.schedule.table)
        known = sources(equation)
        changes = jnp.pad(known - jax.lax.stop_gradient(known), (0, len(moves) - len(known)))
        places = own.place + take(jnp.append(changes, moves), own.source.astype(jnp.int32))
        if equation.count_echoes():
            shifts = equation.echoes().shifts
            places += jnp.sum(own.counts * (shifts - jax.lax.stop_gradient(shifts))[None], axis=1)
        return places

    def _before_anchors(self, store: Result) -> tuple[Array, list[Array]]:
        """The levels (A, n+1, d) and the terms (A, d), at the ends of the segments before them."""
        marched, shapes = self.marched, self.marched.equation.signature.memory_shapes
        segments = jnp.where(
            np.arange(len(marched.edges)) <= marched.count, marched.edges[:, 0], jnp.inf
        )
        anchors = jnp.arange(len(self.schedule.table), dtype=segments.dtype)
        panel = jnp.clip(jnp.searchsorted(segments, anchors) - 1, 0, marched.count - 1)
        levels = jnp.concatenate([take(store.end, panel), take(store.highest[:, -1:], panel)], 1)
        if store.terms is None:
            return levels, [jnp.zeros((len(panel), math.prod(one)), levels.dtype) for one in shapes]
        return levels, [take(term, panel) for term in store.terms]

    def _firsts(self, anchors: Array) -> tuple[Array, Array]:
        """For each anchor, the first of those that fire together, and how it moves from that."""
        behind = unpacked(self.schedule.table).behind.astype(jnp.int32)
        rows = jnp.arange(len(anchors)) - behind
        apart = anchors - take(anchors, rows)
        return rows, apart - jax.lax.stop_gradient(apart)

    def _rises(self, anchors: Array, levels: Array) -> Array:
        if self.marched.equation.events.most_parted:
            firsts, apart = self._firsts(anchors)
            levels = take(levels, firsts)
            levels = levels.at[:, :-1].add(apart[:, None, None] * levels[:, 1:])
        jumps = unpacked(self.schedule.table).jump.astype(jnp.int32)
        return jax.vmap(self.marched.equation.events.rise)(
            jumps, self.schedule.fired, anchors, levels
        )

    def moved(self, unknowns: tuple[Array, Array]) -> tuple[MarchedEquation, Result, Array]:
        """The equation, the store and the rises, if the crossings and the rises change so."""
        equation, anchors = self.marched.equation, self._anchors(unknowns[0])
        rises = self._rises(anchors, self._before_anchors(self.store)[0])
        if equation.events.has_functions:
            rises = jax.lax.stop_gradient(rises) + unknowns[1]
        impulses = rises
        if equation.is_fractional:
            expand = jax.vmap(about_the_start, (0, 0, None))
            impulses = jnp.cumsum(
                expand(rises, anchors - anchors[0], equation.fractional_orders), 0
            )
        held = replace(following(equation, self.schedule).held, impulses=impulses)
        equation = replace(equation, anchors=anchors, held=held)
        return (
            equation,
            with_derivatives(replace(self.marched, equation=equation), self.store),
            rises,
        )

    def _kinks_passed(self, anchors: Array, rows: Array) -> Numeric | float:
        """The bounds of the crossings in these `rows`: 0, but for a point's, which move."""
        equation, own = self.marched.equation, unpacked(self.schedule.table)
        if not equation.points:
            return 0
        which, modes = take(own.gauge, rows).astype(jnp.int32), self.schedule.held.modes
        either = jnp.maximum(take(modes, rows - 1), take(modes, rows))
        passed = jnp.take_along_axis(either, jnp.maximum(which, 0)[:, None], axis=1)[:, 0]
        places = list_kinks(equation.history_jumps, anchors, own.smoothness, 0).place(passed)
        is_point = (take(equation.events.kinds, which) == LISTED) & (rows < len(anchors))
        return jnp.where(is_point, places - anchors[0], 0)

    def misses(self, unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        """Of the equations, up to constants. Their Jacobian has a diagonal of 1."""
        events, own = self.marched.equation.events, unpacked(self.schedule.table)
        equation, store, rises = self.marched.equation, self.store, unknowns[1]
        anchors, (moves, changes) = self._anchors(unknowns[0]), unknowns
        if events.depends_on_y:
            _, store, rises = self.moved(unknowns)
        levels, terms = self._before_anchors(store)
        if events.has_functions:
            changes = rises - self._rises(anchors, levels)
        if not len(events.kinds):
            return moves, changes

        # Only the crossings are looked at, which come first in this order.
        crosses = (
            (own.gauge >= 0) & (own.rate != 0) & (own.source == len(moves) + np.arange(len(moves)))
        )
        room = events.room * (1 + bool(events.most_parted))
        (rows,) = jnp.nonzero(crosses, size=room, fill_value=len(moves))
        firsts, apart = (take(part, rows) for part in self._firsts(anchors))
        point = jax.tree.map(lambda part: take(part, firsts), (anchors, levels, terms))
        modes = take(self.schedule.held.modes, rows - 1)
        is_used = rows < len(moves)
        crossings = _Crossing(take(own.gauge, rows).astype(jnp.int32), modes, point)
        gauges = jax.vmap(_guarded_gauge, (None, 0, 0))(equation, crossings, is_used)
        gauges -= self._kinks_passed(anchors, rows)
        rates = jax.vmap(_rate, (None, 0, 0))(equation, crossings, take(own.rate, rows))
        gauges = jnp.where(is_used, gauges, 0) / jnp.where(is_used, rates, 1)
        return moves.at[rows].set(gauges + apart, mode="drop"), changes


def _substitute(most: Array, apply: Callable[[Array], Array], rhs: Array) -> Array:
    """x with apply(x) = `rhs`, or NaN if the `most` sweeps do not settle it."""

    def sweep(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        last, last_change, _, count = state
        found = last + (step := rhs - apply(last))
        change, size = jnp.max(jnp.abs(step)), jnp.max(jnp.abs(found))
        # Narrow panels magnify rounding, to a level that more sweeps do not lower.
        is_noise = (change < epsilon() ** _NOISE * size) & (change > last_change / 2)
        return found, change, (change > epsilon() ** _SETTLED * size) & ~is_noise, count + 1

    first = rhs, jnp.full((), jnp.inf, rhs.dtype), jnp.asarray(True), jnp.int32(0)
    found, change, *_ = jax.lax.while_loop(lambda state: state[2] & (state[3] < most), sweep, first)
    return jnp.where(change <= _UNSETTLED * jnp.max(jnp.abs(found)), found, jnp.nan)


def _change_in_unknowns(scheduled: Scheduled, root: tuple, tangents: dict[int, Array]) -> tuple:
    direct = directional(lambda own: own.misses(root), scheduled, tangents)[1]
    own = unpacked(jax.lax.stop_gradient(scheduled.schedule.table))
    fired = scheduled.schedule.fired.any(axis=1)
    is_event = (own.place < own.place[-1]) & ((own.gauge >= 0) | (own.jump >= 0) | fired)
    solve = partial(_substitute, 2 * jnp.sum(is_event) + _SPARE_SWEEPS)
    apply = jax.linearize(scheduled.misses, root)[1]
    count = len(root[0])

    # As one vector, since JAX cannot transpose a solve of which only a part is used.
    def joined(parts: tuple[Array, Array]) -> Array:
        return jnp.append(parts[0], to_real(parts[1]))

    def parted(vector: Array) -> tuple[Array, Array]:
        return vector[:count], from_real(vector[count:], root[1])

    found = jax.lax.custom_linear_solve(
        lambda v: joined(apply(parted(v))), -joined(direct), solve, solve
    )
    return parted(found)


def with_moving_edges(scheduled: Scheduled) -> tuple[MarchedEquation, Result]:
    """The equation on the anchors that were found, and the store, both with their derivatives."""
    events, impulses = scheduled.marched.equation.events, scheduled.schedule.held.impulses
    unknowns = (
        jnp.zeros(len(impulses), real_dtype()),
        jnp.zeros_like(impulses if events.has_functions else impulses[:0]),
    )
    if len(events.kinds) or events.has_functions:
        unknowns = implicit_root(_change_in_unknowns, scheduled, unknowns)
    return scheduled.moved(unknowns)[:2]
