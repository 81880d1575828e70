"""Finding where a gauge first passes a bound on a solved panel, from its series there."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.switch import in_one_kernel
from ....numerics.arrays import matmul, real_dtype, rounding_level, to_working
from ....numerics.cosines import clenshaw
from ....numerics.transforms.members import any_member
from ....tracing.analysis.kinks import Cause
from ....tracing.analysis.switching import LISTED
from ..panel.grid import PanelGrid
from ..prepare.roughness import SCAN_POINTS
from .events import Events
from .returning_kinks import Regions

# Positions at which each series is read: crowded toward the left edge, where a gauge that has just
# fired may turn back. Each is also moved to the nearest turning point, so that no dip is missed.
_SAMPLES = np.concatenate(
    [[0], np.geomspace(1e-11, 1e-3, 9), np.sin(np.linspace(0, np.pi / 2, 41)[1:]) ** 2]
)
_PARTS = 64  # of a bracket: they cost about as much as two, since launching a kernel dominates
_PARTS_IN_ONE_KERNEL = 5  # where nothing is launched, and four points fill a vector
_TAIL_SAFETY = 10  # on the last coefficients, for the error of a series between its nodes
_STEEPEST = 256  # the slope of that error at an edge, which is the square of the degree
_CLEAR = 100  # times the noise in a gauge: a change that is surely no noise
_NEAR_A_BOUND = 10  # likewise, for where a gauge starts after it has fired
_RESOLVED = 0.1  # of its distance from a bound, for the last coefficients of a gauge
_NARROWING = (0.1, 0.5)  # the range of the factor on a panel that does not resolve a gauge

_LEVEL = 30  # the spread of a gauge on a panel, over its rate at a root: a line has 1
_LATEST_CUT = 0.8  # of a panel, at a kink: one that is nearly as wide might be stretched back
_FEW_KINKS = 16  # causes, which all end a panel: more, as in a guard on a field, only near a bound
_AT_REST = 1e-5  # of the rate at which a gauge met its bound, which is about how well that is known


class Crossings(NamedTuple):
    """What one panel shows of K gauges."""

    modes: Array  # (K,): with those that were not known
    is_known: Array
    scale: Array  # the largest size of each so far
    is_armed: Array  # whether it has been clear of its bounds since it fired
    roots: Array  # the positions at which they first pass a bound, or infinity
    next_modes: Array  # after that
    rates: Array  # of the gauges there, for each unit of position
    has_jumped: Array  # whether it is past a bound from the left edge on
    narrowing: Array  # a factor on the panel if it does not resolve a gauge, or 1
    is_near: Array  # whether any is so near a bound, or so flat, that a kink could hide a crossing
    sinks: Array  # whether an event has brought its own gauge to rest, and that goes on through


class Watch(NamedTuple):
    """What a pass knows of K gauges."""

    is_known: Array  # its mode, which else is a guess
    is_fresh: Array  # whether it has fired at the left edge of the panel
    is_armed: Array
    scale: Array
    last_fired: Array  # the x
    approach: Array  # its slope in x then, if its event changes y, and else 0


def first_watch(count: int) -> Watch:
    """Before any panel."""
    no, zeros = jnp.zeros(count, bool), jnp.zeros(count, real_dtype())
    return Watch(no, no, ~no, zeros, zeros - jnp.inf, zeros)


def _values(cosines: Array, positions: Array) -> Array:
    """The K series (p, K), each at its own `positions` (m, K)."""
    return clenshaw(cosines[:, None], 1 - 2 * positions, unroll=len(cosines))[0]


def _samples(cosines: Array) -> tuple[Array, Array]:
    """Positions (m, K), from 0 on, and the values there."""
    size, chebyshev = len(cosines), np.polynomial.chebyshev
    slopes, bends = (
        matmul(
            to_working(
                chebyshev.chebval(1 - 2 * _SAMPLES, chebyshev.chebder(np.eye(size), k, -2)).T
            ),
            cosines,
        )
        for k in (1, 2)
    )
    own, reach = (to_working(part)[:, None] for part in (_SAMPLES, np.gradient(_SAMPLES)))
    moved = jnp.clip(own - jnp.clip(jnp.nan_to_num(slopes / bends), -reach, reach), 0, 1)
    positions = jnp.concatenate([jnp.broadcast_to(own, moved.shape), moved])
    return positions, _values(cosines, positions)


def _first_of(flags: Array, positions: Array, values: Array) -> tuple[Array, Array]:
    """For each gauge, the least position that is flagged, or infinity, and the value there."""
    flagged = jnp.where(flags, positions, jnp.inf)
    row = jnp.argmin(flagged, axis=0)[None]
    return jnp.min(flagged, axis=0), jnp.take_along_axis(values, row, axis=0)[0]


def _first_root(margin: Callable[[Array], Array], low: Array, high: Array, wanted: Array) -> Array:
    """(K,): where each `margin` turns negative. A turn cuts its bracket into many parts at once."""
    parts = _PARTS_IN_ONE_KERNEL if in_one_kernel.value else _PARTS
    shares = to_working(np.arange(1, parts) / parts)[:, None]

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, turns = state
        inner = low[None] + (high - low)[None] * shares
        high = jnp.min(jnp.where(margin(inner) < 0, inner, high[None]), axis=0)
        return jnp.max(jnp.where(inner < high[None], inner, low[None]), axis=0), high, turns - 1

    needed = math.ceil(np.finfo(real_dtype()).nmant / math.log2(parts))
    turns = jnp.where(any_member(wanted), np.int32(needed), 0)
    return jax.lax.while_loop(lambda state: state[2] > 0, narrow, (low, high, turns))[1]


def sight(
    events: Events,
    regions: Regions,
    grid: PanelGrid,
    gauges: Array,
    modes: Array,
    watch: Watch,
    tol: Array,
) -> Crossings:
    """From the `gauges` (p, K) at the nodes."""
    kinds, cosines = events.kinds, matmul(grid.nodes.to_cosines, gauges)
    positions, values = _samples(cosines)
    size = jnp.max(jnp.abs(gauges), axis=0)
    tail = jnp.max(jnp.abs(cosines[-2:]), axis=0)
    spread = jnp.ptp(gauges, axis=0)
    scale = jnp.fmax(watch.scale, size)
    rounding = rounding_level() * (size + spread / grid.width * jnp.abs(grid.x[-1]))
    # A point that moves with x alone is placed to a share of the panel, however far it has come.
    is_point = kinds == LISTED
    allowed = tol * (
        jnp.where(is_point & ~events.reads_y, spread, scale) if is_point.any() else scale
    )
    noise = rounding + (events.reads_y | is_point) * allowed
    # A gauge that only hovers must pass its bound by more than its noise.
    error = _TAIL_SAFETY * tail[None] * jnp.minimum(_STEEPEST * positions, 1) + rounding[None]
    least = jnp.where((spread > _CLEAR * noise)[None], error, noise[None])

    def margins(modes: Array, values: Array) -> Array:
        low, high = regions.bounds(modes)
        return jnp.minimum(values - low[None], high[None] - values)

    # One that has just fired starts on its bound, wherever the error in its time has left it.
    bound = regions.nearest_bound(values[0], modes)
    is_on_it = watch.is_fresh & (jnp.abs(values[0] - bound) <= _NEAR_A_BOUND * noise)
    offset = jnp.where(is_on_it, values[0] - bound, 0)
    values -= offset[None]
    where, first = _first_of(jnp.abs(margins(modes, values)) > least, positions, values)
    modes = jnp.where(watch.is_known | (where > 1), modes, regions.natural(first))

    margin = margins(modes, values)
    past, beyond = _first_of(margin < -least, positions, values)
    before = positions < past[None]
    low = jnp.max(jnp.where(before & (margin >= 0), positions, 0), axis=0)
    roots = _first_root(
        lambda at: margins(modes, _values(cosines, at) - offset[None]),
        low,
        jnp.minimum(past, 1),
        jnp.any(past <= 1),
    )
    # A gauge of x alone may have passed its bound on slivers, where no crossing can be placed.
    travel = ~events.reads_y * spread / grid.width * grid.slivers
    has_jumped = (margin[0] < -_NEAR_A_BOUND * noise - travel) & (grid.edge[1] == 0) & (past <= 1)
    roots = jnp.where(has_jumped, 0, roots)
    after = regions.natural(beyond)
    after = jnp.where(has_jumped, after, regions.next_toward(after, modes))
    places = jnp.stack([roots, jnp.zeros_like(roots)])
    rates, first_rates = jax.jvp(partial(_values, cosines), (places,), (jnp.ones_like(places),))[1]
    goes_through = is_on_it & (where <= 1) & (first * watch.approach > 0)
    sinks = goes_through & (jnp.abs(first_rates) < _AT_REST * jnp.abs(watch.approach) * grid.width)

    is_rough = tail > jnp.maximum(_RESOLVED * jnp.min(margin, axis=0), allowed + rounding)
    # The rounding of a gauge's larger values moves a root at which it is nearly level.
    is_level = spread > _LEVEL * jnp.abs(rates)
    is_rough |= (past <= 1) & ~has_jumped & ~events.reads_y & is_level
    is_wide = grid.width * SCAN_POINTS > grid.mesh.anchors[-1] - grid.mesh.anchors[0]
    narrowing = jnp.where(is_rough & (is_wide | (past <= 1)), jnp.clip(2 * past, *_NARROWING), 1)
    roots = jnp.where(past <= 1, roots, jnp.inf)
    is_clear = (margin > _CLEAR * noise[None]) & (positions <= jnp.min(roots))
    is_known = watch.is_known | (where <= 1)
    is_armed = watch.is_armed | jnp.any(is_clear, axis=0)
    is_near = (jnp.min(margin, axis=0) <= spread) | (spread <= noise)
    verdicts = jnp.min(narrowing), jnp.any(is_near), jnp.any(sinks)
    return Crossings(modes, is_known, scale, is_armed, roots, after, rates, has_jumped, *verdicts)


def up_to_a_kink(grid: PanelGrid, causes: list[Cause], seen: Crossings, tol: Array) -> Array:
    """The factor that ends a panel at the first kink in a gauge, or 1 for none that matters."""
    chebyshev, size = np.polynomial.chebyshev, len(grid.x)
    to_slopes = to_working(np.pad(chebyshev.chebder(np.eye(size)), ((0, 1), (0, 0))))
    series, noises, matters = [], [], []
    are_many = sum(cause.values.shape[1] for cause in causes) > _FEW_KINKS
    for values, at_a_turn, reads_state in causes:
        cosines = matmul(grid.nodes.to_cosines, values)
        largest = jnp.max(jnp.abs(values), axis=0)
        rounding = rounding_level() * (
            largest + jnp.ptp(values, axis=0) / grid.width * jnp.abs(grid.x[-1])
        )
        series.append(matmul(to_slopes, cosines) if at_a_turn else cosines)
        noises.append((rounding + reads_state * tol * largest) * (_STEEPEST if at_a_turn else 1))
        matters.append(jnp.full(len(largest), seen.is_near if reads_state and are_many else True))
    cosines = jnp.concatenate(series, axis=1)
    noise = _NEAR_A_BOUND * jnp.concatenate(noises)
    positions, values = _samples(cosines)

    where, first = _first_of(jnp.abs(values) > noise[None], positions, values)
    signed = values * jnp.sign(first)[None]
    past, _ = _first_of(signed < -noise[None], positions, values)
    bends = (where <= 1) & (past <= 1) & jnp.concatenate(matters)
    low = jnp.max(jnp.where((positions < past[None]) & (signed > 0), positions, 0), axis=0)
    roots = _first_root(
        lambda at: _values(cosines, at) * jnp.sign(first)[None],
        low,
        jnp.minimum(past, 1),
        jnp.any(bends),
    )
    return jnp.min(jnp.where(bends, jnp.minimum(roots, _LATEST_CUT), 1))
