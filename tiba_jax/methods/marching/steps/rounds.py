"""Rounds of a pass and its check, tightened until the error is within `tol`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from ....cpu.one_kernel import as_one_kernel
from ....numerics.arrays import Numeric, epsilon, norm_or_one, real_dtype, smallest_safe
from ....numerics.loops import Shared, choose
from ....numerics.transforms.derivatives import same_traces
from ....numerics.transforms.members import any_member
from ...status import NO_DIGITS, Errors, Status
from ..breaks.schedule import Schedule, first_schedule
from ..equation import MarchedEquation
from ..panel.grid import loop_for
from .lockstep import Lockstep, new_lockstep
from .scouting import Findings, drift_between, findings_of, needs_scouting
from .state import GOING, Pass, Track, empty_track, first_pass
from .stepping import Mode, try_panel

_FIRST_SHARE = 0.04  # of `tol`, for each panel: nine in ten of the trust family then need one round
_LOOSEST = 1e-4  # for a panel, whose last coefficients would otherwise say little of its error
_SAFETY = 3.0  # on the difference between the two passes, which share part of their error
_QUADRATURE_SAFETY = 10  # on the error of the kernels, which both passes have alike
_MOST_ROUNDS = 4
_TIGHTENING = (1e-6, 0.1)  # its range from round to round. It aims at the second times `tol`


class Scouting(NamedTuple):
    """Of the pass that comes before the first, where events depend on y."""

    is_needed: Array
    is_under_way: Array
    findings: Findings
    drift: Array  # of the first pass from it, in the units of y


class Rounds(NamedTuple):
    """A round is a first pass and its check."""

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
    scouting: Scouting | None


def _tolerance(tol: Numeric) -> Array:
    return jnp.clip(tol, 4 * epsilon(), _LOOSEST)


def first_tolerance(tol: Numeric) -> Array:
    """For each panel in the first round."""
    return _tolerance(_FIRST_SHARE * tol)


def _with_scouting(
    equation: MarchedEquation, rounds: Rounds, after: Rounds, state: Pass, schedule: Schedule
) -> Rounds:
    """`after`, which follows a pass, as it must be in rounds of three."""
    scouting = rounds.scouting
    assert scouting is not None
    findings = findings_of(equation, state, schedule)
    speed = state.event_state.speed + after.norm / equation.length
    drift = drift_between(findings, scouting.findings, speed)
    if_other = scouting._replace(
        is_under_way=scouting.is_needed & ~after.checking,
        drift=jnp.where(scouting.is_needed & after.checking, drift, scouting.drift),
    )
    if_scouted = scouting._replace(is_under_way=jnp.asarray(False), findings=findings)
    has_scouted = scouting.is_under_way & (state.status == Status.OK.value)
    return choose(
        has_scouted, rounds._replace(scouting=if_scouted), after._replace(scouting=if_other)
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
    difference = difference if rounds.scouting is None else difference + rounds.scouting.drift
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


def _first_round(valid: Array, tol: Array, scouting: Scouting | None) -> Rounds:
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
        scouting=scouting,
    )


class _Carry(NamedTuple):
    """The state of the one loop that serves every pass, so that a panel is compiled once."""

    state: Pass
    rounds: Rounds
    track: Track


def _before_any_panel(
    equation: MarchedEquation, schedule: Schedule | None, tol: Numeric, valid: Array
) -> _Carry:
    state, scouting = first_pass(equation), None
    if equation.shares_panels:
        state = state._replace(lockstep=new_lockstep(equation.sets_cells))
        valid = any_member(valid)
    if schedule is not None and equation.events.depends_on_y:
        is_needed = needs_scouting(equation)
        blank = findings_of(equation, state, schedule)
        scouting = Scouting(is_needed, is_needed, blank, drift=jnp.zeros((), real_dtype()))
    rounds = _first_round(valid, first_tolerance(tol), scouting)
    return _Carry(state, rounds, empty_track(equation, schedule))


def _mode(rounds: Rounds) -> Mode:
    node_set = rounds.checking
    if rounds.scouting is not None:
        node_set |= rounds.scouting.is_under_way
    is_kept = rounds.active & ~rounds.checking
    return Mode(rounds.tol, rounds.checking, node_set, rounds.active, is_kept)


def _turn(
    equation: MarchedEquation, limits: list, tol: Numeric, first: _Carry, carry: _Carry
) -> _Carry:
    """Try a panel. If that ends a pass, begin the next as it was at `first`."""
    state, rounds, track = carry
    track, state = try_panel(equation, limits, _mode(rounds), track, state)
    has_ended = state.status != GOING
    checked = _after_check(equation, rounds, state, tol)
    after = choose(rounds.checking, checked, _after_first_pass(rounds, state))
    if rounds.scouting is not None:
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
        tables = first.track.schedule.table, track.schedule.table
        table = jax.lax.cond(
            any_member(anew), partial(jnp.where, anew), lambda _, own: own, *tables
        )
        track = track._replace(schedule=track.schedule._replace(table=table))
    fresh = first.state._replace(lockstep=state.lockstep)
    state = choose(has_ended | ~rounds.active, fresh, state)
    return _Carry(state, choose(has_ended & rounds.active, after, rounds), track)


def _to_the_end(
    equation: MarchedEquation, schedule: Schedule | None, limits: list, tol: Numeric, valid: Array
) -> _Carry:
    first = _before_any_panel(equation, schedule, tol, valid)
    turn = partial(_turn, equation, limits, tol, first)
    loop = loop_for(equation.shares_panels)
    with same_traces():
        return loop(lambda carry: any_member(carry.rounds.active), turn, first)


def march_in_rounds(
    equation: MarchedEquation, limits: list, tol: Numeric, valid: Array
) -> tuple[Track, Rounds, Lockstep | None]:
    """The last result is this member's `Lockstep`, if the panels are shared."""
    schedule = equation.events and first_schedule(equation)
    march: Callable[..., _Carry] = _to_the_end
    if equation.has_tiny_steps:
        like = jax.eval_shape(_before_any_panel, equation, schedule, tol, valid)
        march = partial(as_one_kernel, march, like=like)
    state, rounds, track = march(equation, schedule, limits, tol, valid)
    return track, rounds, state.lockstep
