"""The points on which panels must end: the breakpoints, and wherever their kinks come round again.

A lag, or an end of a kernel's support, echoes each kink that much later and somewhat smoother.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import matmul, to_working
from ....numerics.loops import while_loop
from ..panel.mesh import slack

SMOOTH_ENOUGH = 12.0  # derivatives, past which the nodes of a panel hardly feel a kink
_USUAL_ROOM = 256  # anchors: three unrelated lags need about that many
_RETREAT = 0.7  # of the smoothness, if there is no room: it halves the echoes of two lags


def anchor_room(edges: int, shifts: int, least_gain: float, capacity: int) -> int:
    """How many anchors to make room for, if each echo gains at least that many derivatives."""
    if not least_gain:
        return edges + capacity // 2
    echoes = (edges - 1) * math.comb(math.ceil(SMOOTH_ENOUGH / least_gain) + shifts, shifts)
    return edges + min(echoes, _USUAL_ROOM + 4 * edges * shifts, capacity)


class _List(NamedTuple):
    """A row has the smoothness, the number of an edge, and how often each shift is added to it."""

    rows: Array
    length: Array
    echoed: Array  # for each shift, how many rows it has echoed
    edge: Array  # the next to be listed
    is_full: Array


def _places(rows: Array, edges: Array, shifts: Array) -> Array:
    return edges[rows[:, 1].astype(jnp.int32)] + matmul(rows[:, 2:], shifts)


def _merge(edges: Array, shifts: Array, gains: Array, room: int, limit: Array) -> _List:
    """All echoes up to the smoothness `limit`, in order, for as long as there is room."""
    count = len(shifts)
    steps = jnp.concatenate([gains[:, None], to_working(np.eye(count, count + 1, 1))], axis=1)

    def turn(listed: _List) -> _List:
        rows, length, echoed, edge, is_full = listed
        own = jnp.zeros_like(rows[:1]).at[0, 1].set(edge.astype(rows.dtype))
        options = jnp.concatenate([own, rows[echoed] + steps, rows[length - 1][None]])
        places = _places(options, edges, shifts)
        pick = jnp.argmin(jnp.where(jnp.append(True, echoed < length), places[:-1], jnp.inf))
        row, last, is_edge = options[pick], options[-1], pick == 0
        meets = places[pick] - places[-1] <= slack(edges[0], places[pick])
        # Of two that meet, the sharper one decides how the anchor moves with the lags.
        replaces = meets & (row[0] < last[0])
        is_new = jnp.where(is_edge, ~replaces, ~meets & (row[0] <= limit))
        fits = is_edge | (length + len(edges) - edge < room)
        place = jnp.where(replaces, length - 1, jnp.where(is_new & fits, length, room))
        return _List(
            rows.at[place].set(row, mode="drop"),
            length + (is_new & fits),
            echoed + (np.arange(1, count + 1) == pick),
            edge + is_edge,
            is_full | (is_new & ~fits),
        )

    rows, one = jnp.zeros((room, count + 2), edges.dtype), jnp.int32(1)
    first = _List(rows, one, jnp.zeros(count, jnp.int32), one, jnp.asarray(False))
    return while_loop(lambda listed: listed.edge < len(edges), turn, first)


def find_anchors(edges: Array, shifts: Array, gains: Array, room: int) -> Array:
    """(room,), in order and padded with the end. Each moves with the `edges` and the `shifts`.

    An echo by one of the shifts is smoother by its entry of `gains`. If there are too many, the
    smoothest are left to the control of the steps.
    """
    acts = (shifts > slack(edges[0], edges[0])) & (shifts < edges[-1] - edges[0])
    shifts = jnp.where(acts, shifts, jax.lax.stop_gradient(2 * (edges[-1] - edges[0])))
    gains = jnp.fmax(gains, SMOOTH_ENOUGH / room)
    frozen = jax.lax.stop_gradient((jnp.nan_to_num(edges), jnp.nan_to_num(shifts), gains))
    least = jnp.max(frozen[2])

    def attempt(state: tuple[Array, _List, Array]) -> tuple[Array, _List, Array]:
        listed = _merge(*frozen, room, jnp.maximum(state[0], least))
        return _RETREAT * state[0], listed, listed.is_full & (state[0] > least)

    like = jax.eval_shape(lambda: _merge(*frozen, room, least))
    empty = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), like)
    first = (jnp.asarray(SMOOTH_ENOUGH, edges.dtype), empty, jnp.asarray(True))
    listed = while_loop(lambda state: state[2], attempt, first)[1]
    places = _places(listed.rows, edges, shifts)
    return jnp.where(np.arange(room) < listed.length - 1, places, edges[-1])


def with_jumps(edges: Array, jumps: Array) -> Array:
    """`edges` and those of the `jumps` that lie between them, padded with the end."""
    fixed = jax.lax.stop_gradient(edges)
    after = jnp.clip(jnp.searchsorted(fixed, jumps), 1, len(edges) - 1)
    gaps = jnp.minimum(jumps - fixed[after - 1], fixed[after] - jumps)
    gaps = jnp.minimum(gaps, jnp.diff(jumps, prepend=-jnp.inf))
    return jnp.sort(jnp.append(edges, jnp.where(gaps > slack(fixed[0], jumps), jumps, edges[-1])))
