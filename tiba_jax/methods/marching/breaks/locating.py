"""What a pass does about events: ending a panel on a crossing, and passing an anchor.

A panel is solved with every mode held. If a gauge passes its bound there, that place becomes an
anchor, and the panel is solved again up to it.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, matmul, real_dtype, take, to_working
from ....numerics.loops import choose
from ....numerics.transforms.members import any_member
from ....tracing.analysis.switching import LISTED
from ...status import Status, last_that_holds
from ..equation import MarchedEquation
from ..panel.equations import Panel
from ..panel.mesh import put_row
from .crossings import Crossings, Watch, first_watch, sight, up_to_a_kink
from .events import Held, about_the_start
from .passing_kinks import smoothness_of_crossing
from .schedule import Anchors, Schedule, echoes_of, gap_at, insert, unpacked

_SLIDES = 1e-4  # of the interval: a switch that flips back so soon, and never got clear, slides


class EventState(NamedTuple):
    """What a pass keeps about events, beside the `Schedule`."""

    watch: Watch
    is_bound: Array  # whether the end of this segment is a crossing that has been found
    found: Array  # how many have
    speed: Array  # the largest slope of y before an `Event`
    area: Array  # (d,): the integral of y
    parted: Array  # how many events have been given an anchor of their own, just after another's
    before: Array  # (n+1, d): the levels before the last anchor that is no such one


def first_event_state(equation: MarchedEquation) -> EventState:
    """Before any panel."""
    area = jnp.zeros(equation.signature.components, equation.signature.dtype)
    watch = first_watch(len(equation.events.kinds))
    none, zero = jnp.int32(0), jnp.zeros((), real_dtype())
    before = jnp.zeros((equation.order + 1, len(area)), area.dtype)
    return EventState(watch, jnp.asarray(False), none, zero, area, none, before)


class Detection(NamedTuple):
    """The verdict on a solved panel."""

    seen: Any  # the `Crossings`, if there are gauges
    counts: Array  # whether that is to be believed
    narrowing: Array
    flips: Array  # whether a guess at the mode of a switch was wrong
    crosses: Array

    @property
    def is_redone(self) -> Array:
        """Whether the panel must be solved again, at the same width."""
        return self.flips | self.crosses


def _on_a_sliver(seen: Crossings, modes: Array, switches: int) -> Crossings:
    """It has no room for an anchor, so a switch that has jumped takes its new mode on all of it.

    That matters to derivatives, in which the two ends of a sliver may move apart.
    """
    is_carried = seen.has_jumped & (np.arange(len(modes)) < switches)
    return seen._replace(
        modes=jnp.where(is_carried, seen.next_modes, modes),
        narrowing=jnp.ones_like(seen.narrowing),
        sinks=jnp.asarray(False),
    )


def look(
    panel: Panel,
    levels: Array,
    terms: list[Array],
    event_state: EventState,
    tol: Array,
    may_look: Array,
    narrowest: Array,
) -> Detection:
    """`may_look` is whether the panel is sound otherwise, in a pass that chooses its panels."""
    equation, grid, no = panel.equation, panel.grid, jnp.asarray(False)
    if not len(equation.events.kinds):
        return Detection(None, no, jnp.ones_like(tol), no, no)
    modes = take(equation.held.modes, grid.segment)
    low, high = grid.mesh.segment(grid.edge[0])
    gauges = equation.gauges(modes, grid.x, levels.swapaxes(0, 1), terms)
    seen = sight(
        equation.events, equation.regions(grid.segment), grid, gauges, modes, event_state.watch, tol
    )
    left = low + grid.edge[1] * (high - low)
    gap = gap_at(equation.anchors[0], equation.anchors[-1], high)
    is_sliver = high - left <= (2 + equation.events.most_parted) * gap
    if causes := equation.kinks(grid.x, levels.swapaxes(0, 1), terms):
        cut = up_to_a_kink(grid, causes, seen, tol)
        seen = seen._replace(narrowing=jnp.where(cut < 1, cut, seen.narrowing))
    seen = choose(is_sliver, _on_a_sliver(seen, modes, len(equation.events.switches)), seen)
    is_guess_wrong = jnp.any((seen.modes != modes)[: len(equation.events.switches)])
    may_look &= ~event_state.is_bound & (~is_sliver | is_guess_wrong)
    narrowing = jnp.where(may_look & ~narrowest, seen.narrowing, 1)
    counts = may_look & (narrowing >= 1)
    narrowing = jnp.where(counts & seen.sinks, 0, narrowing)  # so that the march fails before it
    flips = counts & is_guess_wrong
    return Detection(seen, counts, narrowing, flips, counts & ~flips & jnp.any(seen.roots <= 1))


def _at_a_crossing(
    panel: Panel, found: Detection, schedule: Schedule, event_state: EventState, tol: Array
) -> tuple[Array, Array, Array, Array, Watch, Array]:
    """Its rows of anchors, which gauges pass there, which of those fire, which of those have rows
    after the first, the watch after it, and a status if it has come too soon.
    """
    (equation, grid), seen, watch = (panel.equation, panel.grid), found.seen, event_state.watch
    events, (low, high) = equation.events, grid.mesh.segment(grid.edge[0])
    first = jnp.argmin(seen.roots)
    left = low + grid.edge[1] * (high - low)
    gap = partial(gap_at, equation.anchors[0], equation.anchors[-1])
    latest = high - (1 + events.most_parted) * gap(high)
    place = jnp.clip(left + grid.width * jnp.min(seen.roots), left + gap(left), latest)

    # Events that meet fire together, since the first could keep the others from ever passing.
    is_event = np.arange(len(seen.roots)) >= len(events.switches)
    passes = (np.arange(len(seen.roots)) == first) | (
        is_event & (seen.roots <= seen.roots[first] + tol)
    )
    direction = events.for_each_gauge("direction", 0)
    fires = passes & is_event & (direction * (seen.next_modes - seen.modes) >= 0)
    acts = np.array([False] * len(events.switches) + [e.by is not None for e in events.watched])
    is_early = passes & ~seen.is_armed
    is_sliding = (
        is_early
        & ~is_event
        & events.reads_y
        & (place - watch.last_fired < _SLIDES * equation.length)
    )
    if equation.points:  # which may go on past a second kink
        turns_back = seen.next_modes == take(schedule.held.modes, jnp.maximum(grid.segment - 1, 0))
        is_sliding &= (events.kinds != LISTED) | turns_back
    status = last_that_holds(
        np.int32(Status.OK),
        (
            jnp.any(is_early & fires & acts) | (event_state.found >= events.room),
            Status.TOO_MANY_EVENTS,
        ),
        (jnp.any(is_sliding), Status.SLIDING),
    )

    # One that a jump has carried past its bound moves with that jump.
    before, has_jumped = unpacked(take(schedule.table, grid.segment)), seen.has_jumped[first]
    own_source = len(schedule.table) + grid.edge[0] + 1
    rates = seen.rates / grid.width
    # Each event needs an anchor of its own, to move with its own gauge. Without room for that, the
    # derivatives are void. Where the solve stops, the others have no derivative anyway.
    parts = fires & (np.arange(len(fires)) != first) & ~seen.has_jumped
    parts &= ~jnp.any(fires & events.for_each_gauge("stops", False))
    has_room = event_state.parted + jnp.sum(parts) <= events.room
    row = Anchors(
        place=place,
        source=jnp.where(has_jumped, before.source, own_source),
        smoothness=smoothness_of_crossing(panel, seen, first, place, event_state.found),
        jump=0 * place - 1,
        gauge=jnp.where(has_jumped, -1, first).astype(place.dtype),
        rate=jnp.where(has_room, rates[first], jnp.nan),
        behind=0 * place,
        counts=jnp.where(has_jumped, before.counts, 0),
    )
    rows, parts = row.packed()[None], parts & has_room
    if events.most_parted:
        rank = jnp.cumsum(parts).astype(place.dtype)
        gauges = to_working(np.arange(len(parts)))
        counts = jnp.zeros((len(parts), len(row.counts)), place.dtype)
        places, sources = place + rank * gap(place), own_source + rank
        later = Anchors(places, sources, 0 * place, row.jump, gauges, rates, rank, counts)
        rows = jnp.concatenate([rows, later.packed()])

    last_fired = jnp.where(passes, place, watch.last_fired)
    is_known = seen.is_known & ~fires
    is_armed = seen.is_armed & ~passes
    after = Watch(is_known, passes, is_armed, seen.scale, last_fired, rates * (fires & acts))
    return rows, passes, fires, parts, after, status


def _with_crossing(
    panel: Panel,
    found: Detection,
    schedule: Schedule,
    edges: Array,
    event_state: EventState,
    tol: Array,
) -> tuple[Schedule, Array, EventState, Array, Array, Array]:
    """After a look at the gauges. Also gives rows of anchors, which to insert, and a status."""
    grid = panel.grid
    seen = found.seen
    events = panel.equation.events
    spare = len(schedule.table) - 1
    rows, passes, fires, parts, after, status = _at_a_crossing(
        panel, found, schedule, event_state, tol
    )
    row, wanted = rows[0], found.crosses & jnp.append(True, parts)[: len(rows)]
    own = jnp.where(found.counts, grid.segment, spare)
    coming = jnp.where(found.crosses, grid.segment + 1, spare)
    modes = put_row(schedule.held.modes, own, seen.modes)
    modes = put_row(modes, coming, jnp.where(passes, seen.next_modes, seen.modes))
    fired = put_row(schedule.fired, coming, (fires & ~parts)[len(events.switches) :])

    low, high = grid.mesh.segment(grid.edge[0])
    stops = jnp.any(fires & events.for_each_gauge("stops", False))

    def cut_short(table: Array, edges: Array) -> tuple[Array, Array]:
        """The panels of this segment keep their places, and so take larger fractions of it."""
        stretch = jnp.where(
            found.crosses & (edges[:, 0] == grid.edge[0]), (high - low) / (row[0] - low), 1
        )
        is_dropped = found.crosses & stops & (table[:, 0] > row[0])
        return jnp.where(is_dropped[:, None], row[None], table), edges.at[:, 1].multiply(stretch)

    table, edges = jax.lax.cond(
        any_member(found.crosses), cut_short, lambda *both: both, schedule.table, edges
    )
    # After a wrong guess, the rest of the panel means nothing.
    flipped = event_state.watch._replace(
        is_known=event_state.watch.is_known
        | (seen.modes != take(panel.equation.held.modes, grid.segment))
    )
    passed = event_state.watch._replace(
        is_known=seen.is_known, is_fresh=passes & False, is_armed=seen.is_armed, scale=seen.scale
    )
    watch = choose(
        found.crosses,
        after,
        choose(found.flips, flipped, choose(found.counts, passed, event_state.watch)),
    )
    event_state = event_state._replace(
        watch=watch,
        is_bound=event_state.is_bound | found.crosses,
        found=event_state.found + found.crosses,
        parted=event_state.parted + jnp.sum(wanted[1:], dtype=jnp.int32),
    )
    schedule = Schedule(table, replace(schedule.held, modes=modes), fired)
    status = jnp.where(found.crosses, status, np.int32(Status.OK))
    status = jnp.where(found.counts & seen.sinks, np.int32(Status.TOO_MANY_EVENTS), status)
    return schedule, edges, event_state, rows, wanted, status


def _past_an_anchor(
    panel: Panel, last: Array, arrives: Array, schedule: Schedule, is_bound: Array
) -> Schedule:
    """With what is held on the next segment. `last` (n+1, d) has the levels at the end of this."""
    equation, own, held = panel.equation, panel.grid.segment, schedule.held
    anchor = unpacked(take(schedule.table, own + 1))
    spare = len(schedule.table) - 1
    fired = is_bound & take(schedule.fired, own + 1)
    if equation.events.most_parted:
        gauges = len(equation.events.switches) + np.arange(len(fired))
        fired = jnp.where(anchor.behind > 0, anchor.gauge == gauges, fired)
    impulse = equation.events.rise(anchor.jump.astype(jnp.int32), fired, anchor.place, last)
    if equation.is_fractional:
        distance = anchor.place - equation.anchors[0]
        impulse = take(held.impulses, own) + about_the_start(
            impulse, distance, equation.fractional_orders
        )
    row, plain = (jnp.where(flag, own + 1, spare) for flag in (arrives, arrives & ~is_bound))
    held = Held(
        put_row(held.modes, plain, take(held.modes, own)), put_row(held.impulses, row, impulse)
    )
    return Schedule(schedule.table, held, put_row(schedule.fired, row, fired))


def act(
    panel: Panel,
    levels: Array,
    found: Detection,
    accepted: Array,
    schedule: Schedule,
    edges: Array,
    event_state: EventState,
    tol: Array,
) -> tuple[Schedule, Array, EventState, Array]:
    """After a panel, which a pass that chooses them may have `accepted`. Also gives a status."""
    (equation, grid), status = (panel.equation, panel.grid), jnp.int32(Status.OK)
    arrives = accepted & (take(edges, grid.index + 1)[1] == 0)
    rows, wanted, is_bound = [], [], event_state.is_bound
    if found.seen is not None:
        schedule, edges, event_state, own_rows, are_wanted, status = _with_crossing(
            panel, found, schedule, edges, event_state, tol
        )
        rows, wanted = [own_rows], [are_wanted]
    last = levels[:, -1]
    if equation.events.most_parted:  # events that meet all see the values before the first
        is_parted = unpacked(take(schedule.table, grid.segment + 1)).behind > 0
        last = jnp.where(is_parted, event_state.before, last)
        event_state = event_state._replace(before=jnp.where(arrives, last, event_state.before))
    schedule = _past_an_anchor(panel, last, arrives, schedule, is_bound)
    if equation.count_echoes():
        echoes, are_wanted = echoes_of(
            equation, schedule.table, grid.segment + 1, event_state.found, tol
        )
        rows, wanted = [*rows, echoes], [*wanted, are_wanted & arrives]
    if rows:
        crossings = 0 if found.seen is None else len(rows[0])
        table, is_full = insert(
            schedule.table, jnp.concatenate(rows), jnp.concatenate(wanted), crossings
        )
        schedule = schedule._replace(table=table)
        status = jnp.where(is_full, np.int32(Status.TOO_MANY_EVENTS), status)

    y, fires = levels[0], arrives & jnp.any(take(schedule.fired, grid.segment + 1))
    slope = jnp.max(jnp.abs(y[-1] - y[-2])) / (grid.reach[-1] - grid.reach[-2])
    area = grid.width * matmul(grid.gauss[1], matmul(grid.nodes.to_gauss, y))
    event_state = event_state._replace(
        is_bound=event_state.is_bound & ~arrives,
        speed=jnp.maximum(event_state.speed, jnp.where(fires, slope, 0)),
        area=event_state.area + jnp.where(accepted, area, 0),
    )
    return schedule, edges, event_state, status


def times_of(schedule: Schedule, places: Numeric, acts: Array, room: int) -> Array:
    """(room,): the `places` of the anchors at which something `acts`, padded with NaN."""
    is_reached = jnp.append(False, schedule.table[:-1, 0] < schedule.table[-1, 0])
    so_far = jnp.cumsum((acts & is_reached)[:-1], dtype=jnp.int32)
    numbers = np.arange(1, room + 1, dtype=np.int32)
    rows = jnp.searchsorted(so_far, numbers)
    return jnp.where(numbers <= so_far[-1], take(places, rows), jnp.nan)
