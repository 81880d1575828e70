"""The pass that shows what errors in the places of crossings do.

A check keeps the anchors and the jumps of the first pass. So where those depend on y, a round
begins with a pass on the other nodes that finds its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import epsilon
from ....tracing.analysis.switching import LISTED
from ..breaks.locating import times_of
from ..breaks.schedule import Schedule
from ..equation import MarchedEquation
from .state import Pass


class Findings(NamedTuple):
    """What two passes with different anchors can be compared by."""

    values: Array  # (2, d): the last and the mean y
    times: Array  # of all that fired, padded with the end


def findings_of(equation: MarchedEquation, state: Pass, schedule: Schedule) -> Findings:
    """At the end of a pass."""
    last = state.start[0] if equation.order else state.last_highest
    places = schedule.table[:, 0]
    room = equation.events.room if equation.events.watched else 0
    times = times_of(schedule, places, schedule.fired.any(axis=1), room)
    mean = state.event_state.area / (places[-1] - places[0])
    return Findings(jnp.stack([last, mean]), jnp.where(jnp.isnan(times), places[-1], times))


def drift_between(first: Findings, second: Findings, speed: Array) -> Array:
    """In the units of y, which changes at about that `speed` where something fires."""
    shift = jnp.max(jnp.abs(first.times - second.times), initial=0)
    return jnp.max(jnp.abs(first.values - second.values)) + shift * speed


def needs_scouting(equation: MarchedEquation) -> Array:
    """Whether the equation may jump at a place that depends on y.

    It does not where a delay only passes the kinks of a continuous past. An error in such a place
    reaches y by its square.
    """
    events = equation.events
    only_points_move = np.all(events.kinds[events.reads_y] == LISTED) and not events.entries
    delays = [term for term in equation.varying_delays if term.point.reads_y]
    reads_highest = any(term.level >= equation.order for term in delays)
    if not only_points_move or reads_highest or len(equation.history_jumps):
        return jnp.asarray(True)
    start, meets = jnp.asarray(equation.anchors[0]), jnp.asarray(True)
    for term in delays:
        before = term.before.between(None, start[None], -np.inf, start)[0]
        after = equation.initial[term.level]
        meets &= jnp.all(jnp.abs(before - after) <= epsilon() ** 0.5 * jnp.max(jnp.abs(after)))
    return ~meets
