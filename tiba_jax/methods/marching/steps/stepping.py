"""Trying one panel: in a pass that chooses the panels, or in one that checks those chosen."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics.arrays import epsilon, matmul, real_dtype, take, to_working
from ....numerics.loops import choose
from ...status import ROUGH, Status, last_that_holds
from ..breaks.locating import Detection, act, look
from ..breaks.passing_kinks import aim_at_a_kink
from ..breaks.schedule import following
from ..equation import MarchedEquation
from ..memory.varying_delays import Located
from ..panel.equations import Given, Panel, Result, halves_of, make_panel
from ..panel.estimate import Tails, first_width_factor, measure
from ..panel.mesh import Mesh, put_pair, put_row
from ..panel.solver import SolvedPanel, sensitivities, solve_panel
from .control import aimed, next_control, next_edge
from .lockstep import Lockstep, after_a_panel
from .state import Pass, Row, Track, as_rows

_QUADRATURE_SHARE, _LEAST_QUADRATURE = 1 / 30, 16  # of a panel's tolerance, and times eps
_MOST_FORCED = 24  # panels that are accepted only because they cannot be narrower
_SPARE_ATTEMPTS = 200  # beside four for each panel, for finding the scale of a singular start
_NOISE_ALLOWED = 8.0  # times the tolerance of a panel, for an error that does not add up
_NOISE_POWER = 4  # tuned: it makes the slow fall of noise with the width look like a series'
_LARGEST_ERROR = 1e30  # relative to what is allowed, so that float32 holds it
_X_ROUNDINGS = 32  # by which the two passes may differ, as their nodes round differently
_RISE, _RISING_PANELS = 1.001, 3  # a failure is a blow-up after so many panels that rose so much
_POINT_SLACK = 25  # times the tolerance of a panel, which in the first round makes the user's
_MOST_AIMS = 3  # rejections in a row, after which a panel is narrowed for its error alone
_LATEST_AIM = 0.97  # of a panel: so little beyond a kink is not what has made its error
_FEATURELESS = 1e-6  # an error so small that its panel could have been three times as wide
_HUGE = 0.8  # a power of the largest number, from which any failure is a blow-up


class Mode(NamedTuple):
    """What kind of pass a step belongs to."""

    tol: Array  # for each panel
    checking: Array  # whether it solves again on the panels of the first pass, and chooses none
    node_set: Array
    going: Array  # else this member of a batch has ended, and stores nothing
    is_kept: Array  # whether it is going and not checking, so that its panels are the answer's


class _Trial(NamedTuple):
    """A panel that has been solved, and not yet judged."""

    panel: Panel
    given: Given
    solved: SolvedPanel
    result: Result
    levels: Array  # (n+1, p, d)
    tails: Tails
    narrowing: Array  # a factor on its width that a thin layer asks for, or 1
    quadrature_error: Array  # the largest so far


class _Decision(NamedTuple):
    """What becomes of a trial."""

    error: Array  # relative to what is allowed, and infinite unless it is usable
    narrowing: Array
    usable: Array
    accepted: Array
    forced: Array  # accepted only because no panel can be narrower
    narrowest: Array
    lockstep: Lockstep | None
    look: Detection | None  # at the gauges, if there are events


def quadrature_tolerance(tol: Array) -> Array:
    """For the kernels, given the tolerance of a panel."""
    return jnp.maximum(_QUADRATURE_SHARE * tol, _LEAST_QUADRATURE * epsilon())


def _solve(
    panel: Panel, given: Given, state: Pass, checking: Array, first_highest: Array, tol: Array
) -> SolvedPanel:
    equation, grid = panel.equation, panel.grid
    # The line is followed no farther than the last panel was wide, and not at all after a failure.
    follows = (state.control.rejections == 0) & (state.panel > 0)
    share = jnp.where(follows, jnp.minimum(grid.reach / state.control.last_width, 1), 0)
    guess = state.last_highest[None] + share[:, None] * state.last_rise[None]
    agrees = checking & (state.difference <= ROUGH * jnp.max(state.sizes.seen[0]))
    guess = jnp.where(agrees, matmul(grid.nodes.from_first, first_highest), guess)
    has_no_guess = equation.rhs is not None and equation.guess is None and not equation.order

    def is_close(error: Array, highest: Array, tol: Array) -> Array:
        """By about how far each moves the highest derivative below the order."""
        both = jnp.max(jnp.abs(jnp.stack([error, highest])), axis=1) * (
            grid.width if equation.order else 1
        )
        return jnp.all(both[0] <= tol * state.sizes.scale(both[1:])[1])

    lacks_guess = has_no_guess and (state.panel == 0) & ~agrees
    counts = True if state.lockstep is None else state.lockstep.is_active
    return solve_panel(panel, given, guess, lacks_guess, is_close, tol, counts)


def _relative_error(tails: Tails, allowed: Array, reads_tables: bool) -> Array:
    error = jnp.max(jnp.where(tails.errors == 0, 0, tails.errors / allowed))
    if reads_tables:
        noise = jnp.where(
            tails.table_noise == 0, 0, tails.table_noise / (_NOISE_ALLOWED * allowed[0])
        )
        without_overflow = jnp.minimum(jnp.max(noise), epsilon() ** (-1 / _NOISE_POWER))
        error = jnp.maximum(error, without_overflow**_NOISE_POWER)
    return jnp.minimum(error, _LARGEST_ERROR)


def _first_values_at(panel: Panel, first: Row) -> Array:
    """y (p, d) at these nodes, as the first pass has it."""
    own = matmul(panel.grid.nodes.first_integral, first.highest)
    return (
        panel.levels(jnp.zeros_like(own), first.start)[0]
        + panel.grid.width**panel.equation.order * own
    )


def _place(
    equation: MarchedEquation, limits: list, mode: Mode, track: Track, state: Pass
) -> tuple[Array, Array]:
    """The edges with the next one chosen, and whether no narrower panel can be had."""
    mesh = Mesh(equation.anchors, track.edges)
    edge, narrowest = next_edge(
        equation, mesh, track.features, state.panel, state.control.width, limits, state.lockstep
    )
    # Without the barrier, a GPU's compiler copies the edges twice in each step.
    chosen = jax.lax.optimization_barrier(stored(jnp.append(edge, narrowest)))
    row = jnp.where(mode.is_kept, state.panel + 1, equation.capacity + 1)
    return put_row(track.edges, row, chosen[:2]), chosen[2] > 0


def _offset(equation: MarchedEquation, mode: Mode) -> Array:
    """The panel at which this pass's blocks begin in the store."""
    return jnp.where(mode.checking, equation.capacity + 1, 0)


def _try(equation: MarchedEquation, mode: Mode, track: Track, state: Pass, first: Row) -> _Trial:
    """Solve the next panel. In a check, `first` is what the first pass found on it."""
    index = state.panel
    offset = _offset(equation, mode)
    node_set = mode.node_set.astype(jnp.int32)
    tol = quadrature_tolerance(mode.tol)
    panel = make_panel(equation, track.edges, index, node_set, tol, track.blocks, offset)
    pasts, missed = panel.pasts(track.blocks, offset)
    halves = halves_of(track.blocks, index, panel.grid.read, offset)
    given = Given(panel.after_impulses(state.start), pasts, halves)
    solved = _solve(panel, given, state, mode.checking, first.highest, mode.tol)
    result = panel.result(solved.highest, given, solved.found)

    levels = panel.levels(solved.highest, given.start)
    slopes = sensitivities(panel, given, solved, state.pasts)
    tails = measure(panel, levels, state.last_highest, slopes)
    narrowing = first_width_factor(panel, slopes, mode.tol)
    quadrature_error = jnp.maximum(missed, state.quadrature_error)
    trial = _Trial(panel, given, solved, result, levels, tails, narrowing, quadrature_error)
    return _with_points_checked(trial, mode, track.features)


def _with_points_checked(trial: _Trial, mode: Mode, features: Array | None) -> _Trial:
    """A panel is unusable if a varying delay reads y where that is not known."""
    panel, solved, narrowing = trial.panel, trial.solved, trial.narrowing
    for memory in panel.following(trial.levels).memories:
        if isinstance(memory, Located):
            fault = memory.fault(_POINT_SLACK * mode.tol * panel.equation.length)
            is_faulty = solved.converged & (fault != Status.OK.value) & ~mode.checking
            failure = jnp.where(is_faulty, fault, solved.failure)
            solved = solved._replace(converged=solved.converged & ~is_faulty, failure=failure)
            narrowing = jnp.minimum(narrowing, memory.narrowing(features))
    return trial._replace(solved=solved, narrowing=narrowing)


def _decide(trial: _Trial, mode: Mode, state: Pass, narrowest: Array) -> _Decision:
    """Accept or reject, by the error of the panel, of its block, and by its gauges."""
    equation, tails, narrowing = trial.panel.equation, trial.tails, trial.narrowing
    # No panel can be better than its quadrature.
    allowed = jnp.maximum(mode.tol, trial.quadrature_error) * state.sizes.scale(tails.sizes)
    error = _relative_error(tails, allowed, equation.reads_tables)
    usable = trial.solved.converged & ~jnp.isnan(error) & jnp.all(jnp.isfinite(tails.sizes))
    if (lockstep := state.lockstep) is not None:
        error = jnp.where(usable, error, jnp.inf)
        lockstep = after_a_panel(
            lockstep, error, state.control.rejections, mode.checking, narrowest
        )
        error = lockstep.largest(error)
        narrowing = lockstep.least(narrowing)
        usable = jnp.isfinite(error)
    is_good = (error <= 1) & ~(narrowing < 1)
    forced = usable & ~is_good & narrowest & ~mode.checking
    accepted = usable & (is_good | mode.checking | forced)

    seen = None
    if equation.events is not None:
        terms, may_look = trial.solved.found.terms, accepted & mode.is_kept
        seen = look(
            trial.panel, trial.levels, terms, state.event_state, mode.tol, may_look, narrowest
        )
        narrowing = jnp.minimum(narrowing, seen.narrowing)
        accepted &= ~seen.is_redone & (seen.narrowing >= 1)
        forced &= accepted
        narrowest &= ~seen.is_redone
    # The state has many fields, and each would work these out again.
    flags = map(to_working, [usable, accepted, forced, narrowest])
    numbers = jnp.stack([jnp.where(usable, error, jnp.inf), *flags])
    usable, accepted, forced, narrowest = numbers[1:] > 0
    return _Decision(numbers[0], narrowing, usable, accepted, forced, narrowest, lockstep, seen)


def _advance(trial: _Trial, decision: _Decision, state: Pass, first: Row, right: Array) -> Pass:
    """The state after the decision, with the next width. The panel ends at the edge `right`."""
    panel, tails, highest, y = trial.panel, trial.tails, trial.solved.highest, trial.levels[0]
    ends_segment, growth = right[1] == 0, panel.equation.growth
    if_accepted, if_rejected = next_control(
        panel.grid, state.control, decision.error, growth, decision.narrowing, ends_segment
    )
    if panel.equation.points and decision.look is not None:
        aim = aim_at_a_kink(panel.equation.events, decision.look.seen)
        may_aim = ~state.event_state.is_bound & (state.control.rejections < _MOST_AIMS)
        if_rejected = choose(
            may_aim & decision.usable & (aim < _LATEST_AIM), aimed(if_rejected, aim), if_rejected
        )
    difference = jnp.abs(y - _first_values_at(panel, first)) - _X_ROUNDINGS * tails.x_rounding[None]
    size_at = jnp.max(jnp.abs(y), axis=1)
    seen = jnp.maximum(state.sizes.seen, tails.sizes)
    rises = (size_at[-1] >= jnp.max(seen[0])) & (size_at[-1] > _RISE * size_at[0])
    slope = (highest[-1] - highest[-3]) / (1 - panel.grid.nodes.position[-3])
    pasts = zip(state.pasts, trial.given.pasts)
    advanced = state._replace(
        panel=state.panel + 1,
        rising=jnp.where(rises & ~ends_segment, state.rising + 1, 0),
        forced=state.forced + decision.forced,
        local_error=jnp.maximum(state.local_error, jnp.max(tails.errors[0] + tails.table_noise)),
        quadrature_error=trial.quadrature_error,
        difference=jnp.maximum(state.difference, jnp.max(difference)),
        control=if_accepted,
        pasts=tuple(jnp.maximum(largest, jnp.max(jnp.abs(past))) for largest, past in pasts),
        start=trial.result.end,
        last_highest=highest[-1],
        last_rise=jnp.where(ends_segment, 0, slope),
        sizes=state.sizes._replace(seen=seen),
    )
    shows_a_size = decision.usable & tails.has_shape & (state.sizes.seen == 0)
    of_rejected = jnp.maximum(state.sizes.of_rejected, jnp.where(shows_a_size, tails.sizes, 0))
    rejected = state._replace(
        control=if_rejected, sizes=state.sizes._replace(of_rejected=of_rejected)
    )
    return choose(decision.accepted, advanced, rejected)._replace(attempts=state.attempts + 1)


def _with_status(
    trial: _Trial, decision: _Decision, mode: Mode, before: Pass, after: Pass, right: Array
) -> Pass:
    """`after`, ended if it has reached the end of the interval or cannot go on."""
    room, accepted = trial.panel.equation.capacity, decision.accepted
    is_full = (after.panel >= room) | (before.attempts >= 4 * room + _SPARE_ATTEMPTS)
    is_stuck = (~accepted & (decision.narrowest | mode.checking)) | (after.forced > _MOST_FORCED)
    failure = jnp.where(decision.usable, Status.NOT_CONVERGED.value, trial.solved.failure)
    is_huge = jnp.max(before.sizes.seen) > float(np.finfo(real_dtype()).max) ** _HUGE
    grows = (before.panel > 0) & ((before.rising >= _RISING_PANELS) | is_huge)
    status = last_that_holds(
        before.status,
        (is_full, Status.OUT_OF_PANELS),
        (is_stuck, failure),
        (accepted & trial.panel.grid.mesh.is_end(right), Status.OK),
        ((is_stuck | decision.forced) & grows, Status.BLOW_UP),
    )
    if (lockstep := decision.lockstep) is None:
        return after._replace(status=status)
    # A member that ends otherwise than the rest of its block has failed.
    agreed = lockstep.least(to_working(status)).astype(status.dtype)
    return after._replace(
        status=agreed, lockstep=lockstep._replace(is_active=lockstep.is_active & (status == agreed))
    )


def _act_on_events(
    trial: _Trial, decision: _Decision, mode: Mode, track: Track, before: Pass, after: Pass
) -> tuple[Track, Pass]:
    """Add the anchors that the panel has shown, and pass the one at which it ends."""
    panel = trial.panel
    seen = decision.look
    is_taken = decision.accepted & mode.is_kept
    assert seen is not None
    schedule, edges, event_state, failure = act(
        panel,
        trial.levels,
        seen,
        is_taken,
        track.schedule,
        track.edges,
        before.event_state,
        mode.tol,
    )
    after = after._replace(
        event_state=event_state,
        control=choose(seen.is_redone, before.control, after.control),
        status=jnp.where(failure != Status.OK.value, failure, after.status),
    )
    if panel.equation.is_fractional:  # whose unknowns jump with y
        grid = replace(panel.grid, edge=take(track.edges, before.panel + 1))
        ahead = replace(panel, equation=following(panel.equation, schedule), grid=grid)
        x = grid.x[-1:]
        rise = jnp.where(decision.accepted, (ahead.jumps_so_far(x) - panel.jumps_so_far(x))[0], 0)
        after = after._replace(last_highest=after.last_highest + rise)
    return track._replace(edges=edges, schedule=schedule), after


def _store(trial: _Trial, error: Array, mode: Mode, track: Track, old_row: Array) -> Track:
    """Write the panel in its place. What a rejected one leaves there, the next overwrites."""
    equation, index = trial.panel.equation, trial.panel.grid.index
    spare = equation.capacity
    place = jnp.where(mode.going, _offset(equation, mode) + index, spare)
    blocks = tuple(put_pair(old, place, new) for old, new in zip(track.blocks, trial.result.blocks))
    states: tuple | None = None
    if equation.signature.may_jump:
        states = trial.panel.grid.x, trial.levels.swapaxes(0, 1), trial.solved.found.terms
    row = Row(trial.solved.highest, trial.given.start, trial.result.end, trial.given.pasts, states)
    flat = jnp.concatenate([jnp.ravel(part) for part in jax.tree.leaves(row)])
    flat = jnp.where(mode.is_kept, flat, old_row)
    kept_at = jnp.where(mode.is_kept, index, spare)
    track = track._replace(rows=put_row(track.rows, kept_at, flat), blocks=blocks)
    if track.features is None:
        return track
    features = stored(take(track.features, index) + (error > _FEATURELESS))
    return track._replace(features=put_row(track.features, kept_at + 1, features))


def try_panel(
    equation: MarchedEquation, limits: list, mode: Mode, track: Track, state: Pass
) -> tuple[Track, Pass]:
    """One step: place a panel, solve it, judge it, act on its events, and store it."""
    if track.schedule is not None:
        equation = following(equation, track.schedule)
    # XLA copies a large array in each step, unless what is written to it depends on all its reads.
    old_row = stored(take(track.rows, state.panel))
    first = as_rows(equation, old_row)

    edges, narrowest = _place(equation, limits, mode, track, state)
    track = track._replace(edges=edges)
    right = take(edges, state.panel + 1)
    trial = _try(equation, mode, track, state, first)
    decision = _decide(trial, mode, state, narrowest)
    after = _advance(trial, decision, state, first, right)
    after = _with_status(trial, decision, mode, state, after, right)
    if track.schedule is not None:
        track, after = _act_on_events(trial, decision, mode, track, state, after)
    return _store(trial, decision.error, mode, track, old_row), after
