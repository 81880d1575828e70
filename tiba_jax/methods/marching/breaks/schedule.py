"""The anchors of an equation with events, to which a pass adds those that it finds.

Each anchor moves with a source and some lags. The sources are the anchors that were known, the
points of each `Jump`, and then each anchor itself, for one at which a gauge has met its bound.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ....numerics.arrays import Numeric, epsilon, real_dtype, take, to_working
from ....numerics.quadrature import strictly_inside
from ....numerics.transforms.members import any_member
from ..equation import MarchedEquation
from ..panel.mesh import slack
from .anchors import SMOOTH_ENOUGH
from .events import Held
from .returning_kinks import list_kinks
from .thinning import ROUGHER_THAN_A_KINK, are_worth_listing, smoothest_followed

_GAP = 3  # times the `slack`, between two anchors that must not be taken for one
_STAGGER = 8  # gaps over which jumps are spread, so that the echo of one does not meet the next
_MOVES_EXACTLY = 2.0  # derivatives: how a smoother kink moves changes no second derivative


class Anchors(NamedTuple):
    """A rows in order, padded with the end. All are floats, so that one array holds them."""

    place: Array
    source: Array
    smoothness: Array  # in derivatives, or infinite if its echoes are listed already
    jump: Array  # the number of its point among those of all jumps, or −1
    gauge: Array  # that has met its bound there, or −1
    rate: Array  # of that gauge
    behind: Array  # how many rows back the crossing lies that it fires together with, or 0
    counts: Array  # (A, shifts): how often each is added to the source

    def packed(self) -> Array:
        *columns, counts = self
        return jnp.concatenate([jnp.stack(jnp.broadcast_arrays(*columns), -1), counts], axis=-1)


def unpacked(table: Array) -> Anchors:
    """The inverse of `Anchors.packed`."""
    count = len(Anchors._fields) - 1
    return Anchors(*(table[..., column] for column in range(count)), table[..., count:])  # type: ignore[call-arg]


class Schedule(NamedTuple):
    """The large arrays. Their last rows take discarded results."""

    table: Array  # (A+1, ...): `Anchors`
    held: Held
    fired: Array  # (A+1, E): which `Event` fires at each anchor


def gap_at(start: Array, end: Array, x: Array) -> Array:
    """The least distance from an anchor at `x` to the next."""
    return _GAP * slack(start, x) + epsilon() ** 2 * (end - start)


def sources(equation: MarchedEquation) -> Array:
    """Those that are known before the march."""
    return jnp.concatenate([equation.anchors, *(entry.at for entry in equation.events.jumps)])


def first_table(equation: MarchedEquation) -> Array:
    """The known anchors, and the points of the jumps that lie in the interval."""
    places = sources(equation)
    known = len(equation.anchors)
    shifts = equation.count_echoes()
    start, end = (places[0], places[known - 1])
    index = np.arange(len(places))
    is_jump: Numeric = index >= known
    acts = (places >= start) & (places < end - (_STAGGER + 2) * gap_at(start, end, end) * is_jump)
    if shifts and real_dtype() == np.float64:  # float32 has no digits to spare
        places += gap_at(start, end, end) * to_working(is_jump * (1 + index % _STAGGER))
    order = jnp.argsort(jnp.where(acts, places, jnp.inf), stable=True)
    places, acts, is_jump = places[order], acts[order], order >= known

    # Each is pushed just past the one before it, if they meet.
    pushes = jnp.cumsum(jnp.where(acts, gap_at(start, end, places), 0))
    lowest = jax.lax.cummax(jnp.where(acts, places - pushes, -jnp.inf))
    places = jnp.where(lowest > places - pushes, lowest + pushes, places)
    acts &= places < end

    def column(values: ArrayLike, otherwise: ArrayLike) -> Array:
        own = jnp.where(acts, values, otherwise).astype(real_dtype())
        return jnp.append(
            own, jnp.full(equation.schedule_room + 1 - len(own), otherwise, own.dtype)
        )

    smoothness = jnp.where(is_jump | bool(equation.points), 0, jnp.inf)
    jump = jnp.where(is_jump, order - known, -1)
    columns = column(places, end), column(order, known - 1), column(smoothness, jnp.inf)
    counts = jnp.zeros((equation.schedule_room + 1, shifts), real_dtype())
    zeros = column(0, 0)
    return Anchors(*columns, column(jump, -1), zeros - 1, zeros, zeros, counts).packed()


def first_schedule(equation: MarchedEquation) -> Schedule:
    """Before any panel. The first modes are a guess, which the first panel may put right."""
    events = equation.events
    table = first_table(equation)
    signature = equation.signature
    levels = jnp.zeros((1, equation.order + 1, signature.components), signature.dtype)
    levels = levels.at[0, : max(equation.order, 1)].set(
        equation.initial if equation.order else equation.first_values[:1]
    )
    terms = [jnp.zeros((1, math.prod(shape)), signature.dtype) for shape in signature.memory_shapes]
    x = strictly_inside(equation.anchors[:1], equation.anchors[0], equation.anchors[-1], steps=3)
    found = [own.modes_at(*given) for own, given in equation.switching_at(x, levels, terms)]
    if equation.points and equation.count_echoes():  # no panel arrives at the start
        table = insert(table, *echoes_of(equation, table, jnp.int32(0), 0, epsilon()))[0]
    for point in equation.points:
        kinks = list_kinks(equation.history_jumps, table[:, 0], table[:, 2], 0)
        found.append(kinks.piece_of((x - point.lags(None, x, levels))[0]).reshape(1, 1))
    first = jnp.concatenate([*found, jnp.zeros((1, len(events.watched)), real_dtype())], axis=1)
    modes = jnp.broadcast_to(jnp.nan_to_num(first), (len(table), first.shape[1]))
    impulses = jnp.zeros((len(table), events.levels, signature.components), signature.dtype)
    return Schedule(
        table, Held(modes, impulses), jnp.zeros((len(table), len(events.watched)), bool)
    )


def following(equation: MarchedEquation, schedule: Schedule) -> MarchedEquation:
    """`equation` with the anchors of `schedule`, and what it holds on each segment."""
    held = replace(schedule.held, smoothness=schedule.table[:, 2] if equation.points else None)
    return replace(equation, anchors=schedule.table[:, 0], held=held)


def echoes_of(
    equation: MarchedEquation,
    table: Array,
    anchor: Array,
    crossings: Numeric | int,
    tol: Numeric | float,
) -> tuple[Array, Array]:
    """The rows (shifts, ...) that echo that anchor, and which of them are wanted."""
    own, listed = unpacked(take(table, anchor)), unpacked(table)
    start, end = listed.place[0], listed.place[-1]
    shifts, gains = equation.echoes()
    smoothness = own.smoothness + jnp.fmax(gains, SMOOTH_ENOUGH / len(table))
    limit = smoothest_followed(equation, listed.place, listed.smoothness, crossings)
    is_followed = smoothness <= limit
    is_followed &= are_worth_listing(equation, listed.smoothness, smoothness, tol)
    is_wanted = is_followed | (own.smoothness <= ROUGHER_THAN_A_KINK)

    place = own.place + shifts
    none = -jnp.ones_like(place)
    echoes = Anchors(
        place=place,
        source=own.source,
        smoothness=jnp.where(is_followed | (smoothness <= ROUGHER_THAN_A_KINK), smoothness, np.inf),
        jump=none,
        gauge=none,
        rate=none,
        behind=0 * place,
        counts=own.counts[None] + to_working(np.eye(len(shifts))),
    )
    least = gap_at(start, end, end)
    return echoes.packed(), is_wanted & (shifts > least) & (place < end - least)


def insert(table: Array, rows: Array, wanted: Array, crossings: int = 0) -> tuple[Array, Array]:
    """`table` with those `rows` that are `wanted`, and whether there was no room for one.

    So many `crossings` come first, and the rest are echoes. One that meets an anchor only passes
    its sharpness on to that. A smooth one also meets those that only the stagger keeps from it.
    """

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, wanted, is_full = state
        pick, places = jnp.argmax(wanted), table[:, 0]
        row, index = take(rows, pick), np.arange(len(table))
        staggered = (_STAGGER + 1) * gap_at(places[0], places[-1], places[-1])
        is_loose = (row[2] > _MOVES_EXACTLY) & (pick >= crossings) & (real_dtype() == np.float64)
        reach = jnp.where(is_loose, staggered, slack(places[0], row[0]))
        meets = (jnp.abs(places - row[0]) <= reach) & wanted.any()
        table = table.at[:, 2].min(jnp.where(meets, row[2], jnp.inf))
        is_new = wanted.any() & ~meets.any()
        has_room = places[-3] >= places[-1]
        place = jnp.where(is_new & has_room, jnp.sum(places < row[0]), len(table))
        later = jnp.where((index == place)[:, None], row[None], jnp.roll(table, 1, axis=0))
        table = jnp.where((index < place)[:, None], table, later)
        return table, wanted.at[pick].set(False), is_full | (is_new & ~has_room)

    first = table, wanted, jnp.asarray(False)
    table, _, is_full = jax.lax.while_loop(lambda state: any_member(state[1].any()), turn, first)
    return table, is_full
