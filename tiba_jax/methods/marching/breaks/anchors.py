"""The points on which panels must end: the breakpoints, and wherever their kinks come round again.

A lag, or an end of a kernel's support, echoes each kink that much later and somewhat smoother.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics.arrays import Numeric, matmul
from ....numerics.loops import while_loop
from ..panel.mesh import slack

SMOOTH_ENOUGH = 12.0  # derivatives, past which the nodes of a panel hardly feel a kink
_USUAL_ROOM = 256  # anchors: three unrelated lags need about that many
_ALWAYS_FOLLOWED = 64  # echoes of one kink, which cost less than the steps that would find them
_RETREAT = 0.7  # of the smoothness, if there is no room: it halves the echoes of two lags


def anchor_room(edges: int, shifts: int, least_gain: float, capacity: int) -> int:
    """How many anchors to make room for, if each echo gains at least that many derivatives."""
    if not least_gain:
        return edges + capacity // 2
    echoes = (edges - 1) * math.comb(math.ceil(SMOOTH_ENOUGH / least_gain) + shifts, shifts)
    return edges + min(echoes, _USUAL_ROOM + 4 * edges * shifts, capacity)


class _List(NamedTuple):
    """A row has the number of an edge, and how often each shift is added to it."""

    rows: Array
    places: Array
    smoothness: Array
    length: Array
    echoed: Array  # for each shift, how many rows it has echoed
    edge: Array  # the next to be listed
    is_full: Array


class _Sources(NamedTuple):
    """What echoes are made of."""

    edges: Array
    shifts: Array
    gains: Array

    def places(self, rows: Array) -> Array:
        return self.edges[rows[..., 0].astype(jnp.int32)] + matmul(rows[..., 1:], self.shifts)


def _with_next(sources: _Sources, limit: Array, most: Array, listed: _List) -> _List:
    """With the earliest edge or echo that is left, if it is no smoother than `limit` and fits."""
    edges, shifts, gains = sources
    rows, places, smoothness, length, echoed, edge, is_full = listed
    columns, room = np.arange(len(shifts) + 1), len(rows)
    ahead = jnp.where(echoed < length, places[echoed] + shifts, jnp.inf)
    pick = jnp.argmin(ahead).astype(jnp.int32)
    is_edge = edges[edge] <= ahead[pick]
    echo = rows[echoed[pick]] + (columns == pick + 1)
    row = stored(jnp.where(is_edge, jnp.where(columns == 0, edge, 0), echo))  # or XLA copies `rows`
    place = sources.places(row)
    own_smoothness = jnp.where(is_edge, 0, smoothness[echoed[pick]] + gains[pick])

    meets = place - places[length - 1] <= slack(edges[0], place)
    # Of two that meet, the sharper one decides how the anchor moves with the lags.
    replaces = meets & (own_smoothness < smoothness[length - 1])
    is_new = jnp.where(is_edge, ~replaces, ~meets & (own_smoothness <= limit))
    fits = is_edge | (length + len(edges) - edge < most)
    index = jnp.where(replaces, length - 1, jnp.where(is_new & fits, length, room))
    # Every shift passes over a row that is too smooth to echo, unless that may yet be replaced.
    is_done = (echoed < length - 1) & (smoothness[echoed] + gains > limit)
    is_done |= (np.arange(len(shifts)) == pick) & ~is_edge
    return _List(
        rows=rows.at[index].set(row, mode="drop"),
        places=places.at[index].set(place, mode="drop"),
        smoothness=smoothness.at[index].set(own_smoothness, mode="drop"),
        length=length + (is_new & fits),
        echoed=echoed + is_done,
        edge=edge + is_edge,
        is_full=is_full | (is_new & ~fits),
    )


def _merge(sources: _Sources, room: int, limit: Array, most: Array, is_last: Array) -> _List:
    """All echoes up to the smoothness `limit`, in order, as long as they are fewer than `most`."""
    edges, one = sources.edges, jnp.int32(1)
    first = _List(
        rows=jnp.zeros((room, len(sources.shifts) + 1), edges.dtype),
        places=jnp.full(room, edges[0]),
        smoothness=jnp.zeros(room, edges.dtype),
        length=one,
        echoed=jnp.zeros(len(sources.shifts), jnp.int32),
        edge=one,
        is_full=jnp.asarray(False),
    )
    return while_loop(
        lambda listed: (listed.edge < len(edges)) & (is_last | ~listed.is_full),
        partial(_with_next, sources, limit, most),
        first,
    )


def worth_following(smoothness: Array, tol: Numeric | float) -> Array:
    """How many echoes of a kink. Past that, steps that just ignore them are fewer.

    A panel's error at such a kink falls as its width to the power of 1 more than the smoothness.
    """
    return jnp.maximum(tol ** (-1 / (smoothness + 1)), _ALWAYS_FOLLOWED)


def find_anchors(
    edges: Array, shifts: Array, gains: Array, room: int, tol: Numeric | float
) -> Array:
    """(room,), in order and padded with the end. Each moves with the `edges` and the `shifts`.

    An echo by one of the shifts is smoother by its entry of `gains`. If there are more than fit, or
    than matter at `tol`, the smoothest are left to the control of the steps.
    """
    acts = (shifts > slack(edges[0], edges[0])) & (shifts < edges[-1] - edges[0])
    shifts = jnp.where(acts, shifts, jax.lax.stop_gradient(2 * (edges[-1] - edges[0])))
    is_neutral = jnp.any(gains <= 0)
    gains = jnp.fmax(gains, SMOOTH_ENOUGH / room)
    frozen = jax.lax.stop_gradient(_Sources(jnp.nan_to_num(edges), jnp.nan_to_num(shifts), gains))
    least = jnp.max(frozen.gains)

    def attempt(state: tuple[Array, _List, Array]) -> tuple[Array, _List, Array]:
        limit = jnp.maximum(state[0], least)
        is_last = state[0] <= least
        worth = len(edges) + (len(edges) - 1) * worth_following(limit, tol)
        most = jnp.where(is_last | is_neutral, room, jnp.fmin(worth, room))
        listed = _merge(frozen, room, limit, most, is_last)
        # Any limit above the smoothest that it has reached would list the same echoes.
        lower = jnp.minimum(_RETREAT * state[0], jnp.max(listed.smoothness))
        return lower, listed, listed.is_full & ~is_last

    like = jax.eval_shape(lambda: _merge(frozen, room, least, least, is_neutral))
    empty = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), like)
    first = (jnp.asarray(SMOOTH_ENOUGH, edges.dtype), empty, jnp.asarray(True))
    listed = while_loop(lambda state: state[2], attempt, first)[1]
    places = _Sources(edges, shifts, gains).places(listed.rows)
    return jnp.where(np.arange(room) < listed.length - 1, places, edges[-1])


def with_jumps(edges: Array, jumps: Numeric) -> Array:
    """`edges` and those of the `jumps` that lie between them, padded with the end."""
    fixed = jax.lax.stop_gradient(edges)
    after = jnp.clip(jnp.searchsorted(fixed, jumps), 1, len(edges) - 1)
    gaps = jnp.minimum(jumps - fixed[after - 1], fixed[after] - jumps)
    gaps = jnp.minimum(gaps, jnp.diff(jumps, prepend=-jnp.inf))
    return jnp.sort(jnp.append(edges, jnp.where(gaps > slack(fixed[0], jumps), jumps, edges[-1])))
