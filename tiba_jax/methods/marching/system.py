"""A marched solve: rounds of a pass and its check, tightened until the error is within `tol`."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.compiler import Workload
from ...cpu.elimination import LARGEST_IN_FULL
from ...numerics.arrays import (
    AnyArray,
    epsilon,
    norm_or_one,
    real_dtype,
    record,
    smallest_safe,
    static,
    take,
)
from ...numerics.derivatives import same_traces
from ...numerics.loops import any_member, choose, while_loop
from ..base import Found, States, System, first_non_finite
from ..status import NO_DIGITS, Errors, Status, input_failures, judge
from .derivatives import Marched, with_derivatives
from .equation import MarchedEquation
from .events import Events
from .locating import times_of
from .mesh import Mesh
from .moving_edges import Scheduled, with_moving_edges
from .padding import with_equal_events
from .panel import Result
from .panel_solver import LARGEST_DENSE
from .scanning import has_undeclared_jump, scan_in_x, with_scanned_kernels
from .schedule import Schedule, unpacked
from .series import MarchedSeries
from .stepping import (
    GOING,
    Pass,
    Track,
    as_rows,
    empty_track,
    first_pass,
    quadrature_tolerance,
    try_panel,
)

_FIRST_SHARE = 0.04  # of `tol`, for each panel: nine in ten of the trust family then need one round
_LOOSEST = 1e-4  # for a panel, whose last coefficients would otherwise say little of its error
_SAFETY = 3.0  # on the difference between the two passes, which share part of their error
_QUADRATURE_SAFETY = 10  # on the error of the kernels, which both passes have alike
_MOST_ROUNDS = 4
_TIGHTENING = (1e-6, 0.1)  # its range from round to round. It aims at the second times `tol`
_SMALL_STEP = LARGEST_DENSE // 4  # unknowns, up to which vectorised loops do not repay compiling


class _Rounds(NamedTuple):
    """A round is a first pass and its check.

    The check keeps the anchors and the jumps. So where those depend on y, the round begins with a
    pass on the other nodes that finds its own.
    """

    active: Array
    checking: Array
    finished: Array
    status: Array  # of the last first pass, as are the next three
    panels: Array
    norm: Array
    local_error: Array
    tol: Array  # for each panel
    last_tol: Array  # of the round before
    errors: Errors
    scouting: Any  # where events depend on y, whether this is the pass that comes before the first
    scouted: Any  # what that has found
    drift: Any  # of the first pass from it, in the units of y


def _tolerance(tol: Array) -> Array:
    return jnp.clip(tol, 4 * epsilon(), _LOOSEST)


def _findings(equation: MarchedEquation, state: Pass, schedule: Schedule) -> tuple[Array, Array]:
    """The last and the mean y, and the times of all that fired, padded with the end."""
    last = state.start[0] if equation.order else state.last_highest
    places = schedule.table[:, 0]
    times = times_of(schedule, places, schedule.fired.any(axis=1), equation.events.room)
    mean = state.lookout.area / (places[-1] - places[0])
    return jnp.stack([last, mean]), jnp.where(jnp.isnan(times), places[-1], times)


def _with_scouting(
    equation: MarchedEquation, rounds: _Rounds, after: _Rounds, state: Pass, schedule: Schedule
) -> _Rounds:
    """`after`, which follows a pass, as it must be in rounds of three."""
    values, times = findings = _findings(equation, state, schedule)
    speed = state.lookout.speed + after.norm / equation.length
    shift = jnp.max(jnp.abs(times - rounds.scouted[1]), initial=0) * speed
    drift = jnp.max(jnp.abs(values - rounds.scouted[0])) + shift
    after = after._replace(
        scouting=~after.checking, drift=jnp.where(after.checking, drift, after.drift)
    )
    has_scouted = rounds.scouting & (state.status == Status.OK.value)
    return choose(
        has_scouted, rounds._replace(scouting=jnp.asarray(False), scouted=findings), after
    )


def _after_first_pass(rounds: _Rounds, state: Pass) -> _Rounds:
    done = state.status == Status.OK.value
    # If tighter steps do not fit, the round before is made again, and is the last.
    retreat = ~done & (rounds.tol < rounds.last_tol) & (rounds.finished > 0)
    return rounds._replace(
        active=done | retreat,
        checking=done,
        finished=jnp.where(retreat, _MOST_ROUNDS, rounds.finished),
        tol=jnp.where(retreat, rounds.last_tol, rounds.tol),
        status=state.status,
        panels=state.panel,
        norm=norm_or_one(state.sizes.seen[0]),
        local_error=state.local_error,
    )


def _after_check(equation: MarchedEquation, rounds: _Rounds, state: Pass, tol: Array) -> _Rounds:
    difference = jnp.where(state.status == Status.OK.value, state.difference, jnp.inf)
    difference = difference if rounds.drift is None else difference + rounds.drift
    # An unknown that underflows is lost to y over the whole interval.
    underflow = smallest_safe() * jnp.maximum(equation.length, 1) ** equation.order / rounds.norm
    solution = (_SAFETY * difference + rounds.local_error) / rounds.norm
    rounding = 4 * epsilon() * jnp.sqrt(rounds.panels.astype(real_dtype())) + underflow
    tabulation = sum(getattr(function, "error", 0) for function in equation.functions())
    errors = Errors(solution + tabulation, _QUADRATURE_SAFETY * state.quadrature_error, rounding)
    stalled = (
        (rounds.finished > 0) & (solution < NO_DIGITS) & (solution > rounds.errors.solution / 2)
    )
    may_help = (solution > errors.kernel + tabulation + rounding) & (rounds.tol > 4 * epsilon())
    again = ~(sum(errors) <= tol) & may_help & (rounds.finished + 1 < _MOST_ROUNDS) & ~stalled
    tighter = _tolerance(rounds.tol * jnp.clip(_TIGHTENING[1] * tol / solution, *_TIGHTENING))
    return rounds._replace(
        active=again,
        checking=jnp.asarray(False),
        finished=rounds.finished + 1,
        tol=jnp.where(again, tighter, rounds.tol),
        last_tol=rounds.tol,
        errors=errors,
    )


def _march(
    equation: MarchedEquation, limits: list, tol: Array, valid: Array
) -> tuple[Track, _Rounds]:
    """One loop serves every pass, so that a panel is compiled once."""
    fresh, empty = first_pass(equation), empty_track(equation)
    scouts = equation.events is not None and equation.events.depends_on_y

    def turn(carry: tuple[Pass, _Rounds, Track]) -> tuple[Pass, _Rounds, Track]:
        state, rounds, track = carry
        node_set = rounds.checking | rounds.scouting if scouts else rounds.checking
        track, state = try_panel(
            equation, limits, rounds.tol, rounds.checking, node_set, rounds.active, track, state
        )
        checked, has_ended = _after_check(equation, rounds, state, tol), state.status != GOING
        after = choose(rounds.checking, checked, _after_first_pass(rounds, state))
        if scouts:
            after = jax.lax.cond(
                any_member(has_ended),
                partial(_with_scouting, equation),
                lambda _, own, *__: own,
                rounds,
                after,
                state,
                track.schedule,
            )
        if track.schedule is not None:
            anew = has_ended & rounds.active & after.active & ~after.checking
            tables = empty.schedule.table, track.schedule.table
            table = jax.lax.cond(
                any_member(anew), partial(jnp.where, anew), lambda _, own: own, *tables
            )
            track = track._replace(schedule=track.schedule._replace(table=table))
        state = choose(has_ended | ~rounds.active, fresh, state)
        return state, choose(has_ended & rounds.active, after, rounds), track

    zero, none, local = jnp.zeros((), real_dtype()), jnp.int32(0), _tolerance(_FIRST_SHARE * tol)
    no, errors = jnp.asarray(False), Errors(zero, zero, zero)
    scouting = (~no, _findings(equation, fresh, empty.schedule), zero) if scouts else (None,) * 3
    rounds = _Rounds(valid, no, none, none, none, zero, zero, local, local, errors, *scouting)
    _, rounds, track = while_loop(lambda c: any_member(c[1].active), turn, (fresh, rounds, empty))
    return track, rounds


def _event_times(events: Events, schedule: Schedule, anchors: Array) -> tuple[Array, ...]:
    jumps, fired, first, found = unpacked(schedule.table).jump, iter(schedule.fired.T), 0, []
    for entry in events.entries:
        if entry.condition is not None:
            found.append(times_of(schedule, anchors, next(fired), events.room))
            continue
        own = take(entry.at, jumps.astype(jnp.int32) - first)
        acts, first = (jumps >= first) & (jumps < first + len(entry.at)), first + len(entry.at)
        found.append(times_of(schedule, own, acts, len(entry.at)))
    return tuple(found)


def _series(
    marched: Marched, store: Result, schedule: Schedule | None, last_edge: Array
) -> MarchedSeries:
    """With the derivatives of the `store`."""
    known = equation = marched.equation
    if schedule is None:
        store = with_derivatives(marched, store)
    else:
        equation, store = with_moving_edges(Scheduled(marched, schedule, store))
    starts = jnp.concatenate([jnp.asarray(equation.initial)[None], store.end[:-1]])
    series = MarchedSeries(
        Mesh(equation.anchors, marched.edges), marched.count, last_edge, store.highest, starts
    )
    if schedule is None:
        return series
    if not equation.is_fractional:
        segment, fraction = marched.edges[:-1].T
        kicks = take(equation.held.kicks, segment.astype(jnp.int32))
        series = replace(
            series, starts=starts + jnp.where((fraction == 0)[:, None, None], kicks, 0)
        )
    end = known.anchors[-1] if any(entry.stops for entry in known.events.entries) else None
    return replace(series, end=end, times=_event_times(known.events, schedule, equation.anchors))


@record
class MarchingSystem(MarchedEquation, System):
    """An equation that is solved panel by panel."""

    located: frozenset[str] = static()  # the functions that have no jump but at their switches

    def workload(self) -> Workload:
        unknowns = self.size * self.signature.components
        is_tiny = unknowns * (2 if self.signature.dtype.kind == "c" else 1) <= LARGEST_IN_FULL
        return Workload(unknowns <= _SMALL_STEP, True, unknowns <= LARGEST_DENSE, is_tiny)

    def locates_switches_of(self, name: str) -> bool:
        return name in self.located

    def evened(self, others: list[Any]) -> System | None:
        rooms = ("capacity", "anchor_room", "schedule_room")
        evened: Any = replace(self, **{key: max(vars(one)[key] for one in others) for key in rooms})
        return evened if self.events is None else with_equal_events(evened, others)

    def explain_non_finite(self) -> str | None:
        x = self.scan_points()
        samples = [(name, function(x)) for name, function in zip(self.names, self.data)]
        samples += [("history", term.history(x)) for term in self.delays]
        return first_non_finite([("boundary", self.initial), *samples])

    def solve(self, tol: AnyArray, estimate: bool) -> Found:
        """It always estimates its error, since that chooses its steps."""
        soundness, tol = jax.lax.stop_gradient(self).soundness(), jax.lax.stop_gradient(tol)
        first_tol = quadrature_tolerance(_tolerance(_FIRST_SHARE * tol))
        equation = with_scanned_kernels(self, first_tol).with_anchors()
        limits, equation = scan_in_x(jax.lax.stop_gradient(equation)), equation.with_exact_start()
        jumps = has_undeclared_jump(jax.lax.stop_gradient(self), tol)
        is_valid = soundness.valid if jumps is np.False_ else soundness.valid & ~jumps
        with same_traces():
            track, rounds = _march(jax.lax.stop_gradient(equation), limits, tol, is_valid)

        # For a member that failed, one panel is enough to make its gradients NaN.
        count = jnp.maximum(jnp.where(rounds.status == Status.OK.value, rounds.panels, 1), 1)
        rows = as_rows(equation, track.rows)
        marched = Marched(
            equation, track.edges, rows.pasts, count, quadrature_tolerance(rounds.tol)
        )
        blocks = tuple(both[: len(both) // 2] for both in track.blocks)
        terms = (
            tuple(term[:, -1] for term in rows.states[2]) if equation.gauges_read_terms else None
        )
        store = Result(rows.highest, rows.end, blocks, terms)
        series = _series(marched, store, track.schedule, rounds.panels)

        errors = rounds.errors
        missed = ~(sum(errors) <= tol) & (errors.solution >= errors.kernel)
        # If the steps met their tolerance, it is the problem that amplifies errors.
        amplifies = (missed & (rounds.local_error <= tol * rounds.norm), Status.ILL_CONDITIONED)
        failure = (rounds.status != Status.OK.value, rounds.status)
        refusals = [(jumps, Status.KERNEL_JUMPS)] * (jumps is not np.False_) + input_failures(
            soundness
        )
        found = Found(*judge(errors, tol, amplifies, failure, *refusals), series)
        if rows.states is None:
            return found
        x, levels, terms = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), rows.states)
        return found._replace(states=States(x.real, levels, terms, count * self.size))
