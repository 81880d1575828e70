"""Rounds of a pass and its check, tightened until the error is within `tol`."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import Numeric, epsilon, norm_or_one, real_dtype, smallest_safe
from ....numerics.loops import Shared, choose
from ....numerics.transforms.members import any_member
from ...status import NO_DIGITS, Errors, Status
from ..breaks.locating import times_of
from ..breaks.schedule import Schedule
from ..equation import MarchedEquation
from ..panel.grid import loop_for
from .lockstep import Lockstep, new_lockstep
from .state import GOING, Pass, Track, empty_track, first_pass
from .stepping import Mode, try_panel

_FIRST_SHARE = 0.04  # of `tol`, for each panel: nine in ten of the trust family then need one round
_LOOSEST = 1e-4  # for a panel, whose last coefficients would otherwise say little of its error
_SAFETY = 3.0  # on the difference between the two passes, which share part of their error
_QUADRATURE_SAFETY = 10  # on the error of the kernels, which both passes have alike
_MOST_ROUNDS = 4
_TIGHTENING = (1e-6, 0.1)  # its range from round to round. It aims at the second times `tol`


class Rounds(NamedTuple):
    """A round is a first pass and its check.

    The check keeps the anchors and the jumps. So where those depend on y, the round begins with a
    pass on the other nodes that finds its own.
    """

    active: Shared
    checking: Shared
    finished: Shared
    status: Shared  # of the last first pass, as are the next three
    panels: Shared
    norm: Array
    local_error: Array
    tol: Shared  # for each panel
    last_tol: Shared  # of the round before
    errors: Errors
    scouting: Any  # where events depend on y, whether this is the pass that comes before the first
    scouted: Any  # what that has found
    drift: Any  # of the first pass from it, in the units of y


def _tolerance(tol: Numeric) -> Array:
    return jnp.clip(tol, 4 * epsilon(), _LOOSEST)


def first_tolerance(tol: Numeric) -> Array:
    """For each panel in the first round."""
    return _tolerance(_FIRST_SHARE * tol)


def _findings(equation: MarchedEquation, state: Pass, schedule: Schedule) -> tuple[Array, Array]:
    """The last and the mean y, and the times of all that fired, padded with the end."""
    last = state.start[0] if equation.order else state.last_highest
    places = schedule.table[:, 0]
    times = times_of(schedule, places, schedule.fired.any(axis=1), equation.events.room)
    mean = state.event_state.area / (places[-1] - places[0])
    return jnp.stack([last, mean]), jnp.where(jnp.isnan(times), places[-1], times)


def _with_scouting(
    equation: MarchedEquation, rounds: Rounds, after: Rounds, state: Pass, schedule: Schedule
) -> Rounds:
    """`after`, which follows a pass, as it must be in rounds of three."""
    values, times = findings = _findings(equation, state, schedule)
    speed = state.event_state.speed + after.norm / equation.length
    shift = jnp.max(jnp.abs(times - rounds.scouted[1]), initial=0) * speed
    drift = jnp.max(jnp.abs(values - rounds.scouted[0])) + shift
    after = after._replace(
        scouting=~after.checking, drift=jnp.where(after.checking, drift, after.drift)
    )
    has_scouted = rounds.scouting & (state.status == Status.OK.value)
    return choose(
        has_scouted, rounds._replace(scouting=jnp.asarray(False), scouted=findings), after
    )


def _after_first_pass(rounds: Rounds, state: Pass) -> Rounds:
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


def _after_check(equation: MarchedEquation, rounds: Rounds, state: Pass, tol: Numeric) -> Rounds:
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
    if state.lockstep is not None:
        tighter = state.lockstep.least(jnp.where(again, tighter, jnp.inf))
        again = tighter < jnp.inf
    return rounds._replace(
        active=cast(Array, again),
        checking=jnp.asarray(False),
        finished=rounds.finished + 1,
        tol=jnp.where(again, tighter, rounds.tol),
        last_tol=rounds.tol,
        errors=errors,
    )


def _first_round(valid: Array, tol: Array, findings: tuple[Array, Array] | None) -> Rounds:
    """It begins with a scouting pass if it is given `findings`, which stand for that pass's."""
    zero, none = jnp.zeros((), real_dtype()), jnp.int32(0)
    return Rounds(
        active=valid,
        checking=jnp.asarray(False),
        finished=none,
        status=none,
        panels=none,
        norm=zero,
        local_error=zero,
        tol=tol,
        last_tol=tol,
        errors=Errors(zero, zero, zero),
        scouting=findings and jnp.asarray(True),
        scouted=findings,
        drift=findings and zero,
    )


def march_in_rounds(
    equation: MarchedEquation, limits: list, tol: Numeric, valid: Array
) -> tuple[Track, Rounds, Lockstep | None]:
    """One loop serves every pass, so that a panel is compiled once.

    The last result is this member's `Lockstep`, if the panels are shared.
    """
    fresh, empty = first_pass(equation), empty_track(equation)
    scouts = equation.events is not None and equation.events.depends_on_y

    def turn(carry: tuple[Pass, Rounds, Track]) -> tuple[Pass, Rounds, Track]:
        state, rounds, track = carry
        node_set = rounds.checking | rounds.scouting if scouts else rounds.checking
        is_kept = rounds.active & ~rounds.checking
        mode = Mode(rounds.tol, rounds.checking, node_set, rounds.active, is_kept)
        track, state = try_panel(equation, limits, mode, track, state)
        checked = _after_check(equation, rounds, state, tol)
        has_ended = state.status != GOING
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
        state = choose(has_ended | ~rounds.active, fresh._replace(lockstep=state.lockstep), state)
        return state, choose(has_ended & rounds.active, after, rounds), track

    if equation.shares_panels:
        fresh = fresh._replace(lockstep=new_lockstep(equation.sets_cells))
        valid = any_member(valid)
    findings = _findings(equation, fresh, empty.schedule) if scouts else None
    rounds = _first_round(valid, first_tolerance(tol), findings)
    loop = loop_for(equation.shares_panels)
    state, rounds, track = loop(lambda c: any_member(c[1].active), turn, (fresh, rounds, empty))
    return track, rounds, state.lockstep
