"""Trying one panel: in a pass that chooses the panels, or in one that checks those chosen."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.fusion import stored
from ...numerics.arrays import epsilon, matmul, real_dtype, take, to_working
from ...numerics.loops import choose
from ..status import ROUGH, Status, last_that_holds
from .control import Pace, first_pace, next_edge, next_pace
from .equation import MarchedEquation
from .estimate import Sizes, Tails, first_width_factor, measure
from .locating import act, first_lookout, look
from .mesh import Mesh, put_pair, put_row
from .nodes import gauss_count
from .panel import Given, Panel, halves_of, make_panel
from .panel_solver import SolvedPanel, sensitivities, solve_panel
from .schedule import first_schedule, following
from .voting import after_a_panel

GOING = -1  # in place of a status
_QUADRATURE_SHARE, _LEAST_QUADRATURE = 1 / 30, 16  # of a panel's tolerance, and times eps
_MOST_FORCED = 24  # panels that are accepted only because they cannot be narrower
_SPARE_ATTEMPTS = 200  # beside four for each panel, for finding the scale of a singular start
_NOISE_ALLOWED = 8.0  # times the tolerance of a panel, for an error that does not add up
_NOISE_POWER = 4  # tuned: it makes the slow fall of noise with the width look like a series'
_LARGEST_ERROR = 1e30  # relative to what is allowed, so that float32 holds it
_X_ROUNDINGS = 32  # by which the two passes may differ, as their nodes round differently
_RISE, _RISING_PANELS = 1.001, 3  # a failure is a blow-up after so many panels that rose so much
_HUGE = 0.8  # a power of the largest number, from which any failure is a blow-up


class Pass(NamedTuple):
    """Where a pass stands."""

    panel: Array  # its number
    status: Array  # a `Status`, or `GOING`
    rising: Array  # on how many panels in a row of this segment y has risen fast, to its largest
    attempts: Array
    forced: Array
    local_error: Array  # the largest in y on one panel
    quadrature_error: Array
    difference: Array  # the largest from the first pass, in a check
    pace: Pace
    pasts: tuple[Array, ...]  # the largest of each term so far
    start: Array  # (n, d)
    last_highest: Array  # (d,): the unknowns at the last node
    last_rise: Array  # (d,): their slope there times the panel's width, or 0 where they may jump
    sizes: Sizes
    lookout: Any  # if there are events
    voter: Any = None  # if the panels are shared


class Row(NamedTuple):
    """What is kept of a panel of the first pass."""

    highest: Array  # (p, d)
    start: Array  # (n, d)
    end: Array
    pasts: tuple[Array, ...]  # (p, d or 1), which spare the derivatives a pass over the past
    states: Any  # if a function of y may jump


class Track(NamedTuple):
    """The large arrays, which are changed in place. Their last rows take discarded results."""

    edges: Array
    rows: Array  # each a flat `Row`, since XLA copies an array that is read in several places
    blocks: tuple[Array, ...]  # with a second half for the check
    schedule: Any  # if there are events


def _row_shapes(equation: MarchedEquation) -> Row:
    count, size = equation.signature.components, equation.size
    pasts: Any = [np.empty((size, math.prod(shape))) for shape in equation.signature.memory_shapes]
    lower: Any = np.empty((equation.order, count))
    highest: Any = np.empty((size, count))
    states = np.empty(size), np.empty((size, equation.order + 1, count)), pasts
    return Row(highest, lower, lower, tuple(pasts), states if equation.signature.may_jump else None)


def as_rows(equation: MarchedEquation, flat: Array) -> Row:
    """The parts of one flat row, or of several."""
    structure: Any
    likes, structure = jax.tree.flatten(_row_shapes(equation))
    parts = jnp.split(flat, np.cumsum([like.size for like in likes[:-1]]), axis=-1)
    return structure.unflatten(a.reshape(flat.shape[:-1] + b.shape) for a, b in zip(parts, likes))


def empty_track(equation: MarchedEquation) -> Track:
    """Room for every panel and one more."""
    zeros, room = partial(jnp.zeros, dtype=equation.signature.dtype), equation.capacity + 1
    widths = [t.width if t.integrand else equation.signature.components for t in equation.terms]
    blocks = tuple(zeros((4 * room, gauss_count(equation.size), width)) for width in widths)
    rows = zeros((room, sum(like.size for like in jax.tree.leaves(_row_shapes(equation)))))
    edges = to_working(jnp.minimum(jnp.arange(room + 1), 1)[:, None] * np.array([[1, 0]]))
    return Track(edges, rows, blocks, equation.events and first_schedule(equation))


def first_pass(equation: MarchedEquation) -> Pass:
    """Before any panel."""
    zero, none, first = jnp.zeros((), real_dtype()), jnp.int32(0), jnp.abs(equation.first_values)
    row = jnp.zeros(equation.signature.components, equation.signature.dtype)
    return Pass(
        *(none, jnp.int32(GOING), none, none, none, zero, zero, zero),
        pace=first_pace(equation.length),
        pasts=(zero,) * len(equation.terms),
        start=jnp.asarray(equation.initial),
        last_highest=row if equation.guess is None else row + equation.guess,
        last_rise=row,
        sizes=Sizes(first, jnp.zeros_like(first)),
        lookout=equation.events and first_lookout(equation),
    )


def quadrature_tolerance(tol: Array) -> Array:
    """For the kernels, given the tolerance of a panel."""
    return jnp.maximum(_QUADRATURE_SHARE * tol, _LEAST_QUADRATURE * epsilon())


def _solve(
    panel: Panel, given: Given, state: Pass, checking: Array, first_highest: Array, tol: Array
) -> SolvedPanel:
    equation, grid = panel.equation, panel.grid
    # The line is followed no farther than the last panel was wide, and not at all after a failure.
    follows = (state.pace.rejections == 0) & (state.panel > 0)
    share = jnp.where(follows, jnp.minimum(grid.reach / state.pace.last_width, 1), 0)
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

    is_blind = has_no_guess and (state.panel == 0) & ~agrees
    counts = True if state.voter is None else state.voter.votes
    return solve_panel(panel, given, guess, is_blind, is_close, tol, counts)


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


def try_panel(
    equation: MarchedEquation,
    limits: list,
    tol: Array,
    checking: Array,
    node_set: Array,
    going: Array,
    track: Track,
    state: Pass,
) -> tuple[Track, Pass]:
    """A first pass chooses its panels to meet `tol` on each. One that is `checking` solves again on
    those panels, with other nodes. A member of a batch that is not `going` stores nothing.
    """
    index, spare, schedule = state.panel, equation.capacity, track.schedule
    equation = equation if schedule is None else following(equation, schedule)
    # XLA copies a large array in each step, unless what is written to it depends on all its reads.
    first = as_rows(equation, old_row := stored(take(track.rows, index)))
    mesh, is_kept = Mesh(equation.anchors, track.edges), going & ~checking
    edge, narrowest = next_edge(equation, mesh, index, state.pace.width, limits, state.voter)
    # Without the barrier, a GPU's compiler copies the edges twice in each step.
    chosen = jax.lax.optimization_barrier(stored(jnp.append(edge, narrowest)))
    edge, narrowest = chosen[:2], chosen[2] > 0
    edges = put_row(track.edges, jnp.where(is_kept, index + 1, spare + 1), edge)
    panel = make_panel(
        equation, edges, index, node_set.astype(jnp.int32), quadrature_tolerance(tol)
    )
    offset = jnp.where(checking, spare + 1, 0)
    pasts, missed = panel.pasts(track.blocks, offset)
    given = Given(
        panel.kicked(state.start), pasts, halves_of(track.blocks, index, panel.grid.read, offset)
    )
    solved = _solve(panel, given, state, checking, first.highest, tol)
    highest, result = solved.highest, panel.result(solved.highest, given, solved.found)

    levels = panel.levels(highest, given.start)
    slopes = sensitivities(panel, given, solved, state.pasts)
    tails = measure(panel, levels, state.last_highest, slopes)
    narrowing = first_width_factor(panel, slopes, tol)
    missed = jnp.maximum(missed, state.quadrature_error)
    # No panel can be better than its quadrature.
    allowed = jnp.maximum(tol, missed) * state.sizes.scale(tails.sizes)
    error = _relative_error(tails, allowed, equation.reads_tables)
    usable = solved.converged & ~jnp.isnan(error) & jnp.all(jnp.isfinite(tails.sizes))
    if (voter := state.voter) is not None:
        error = jnp.where(usable, error, jnp.inf)
        voter = after_a_panel(voter, error, state.pace.rejections, checking, narrowest)
        error, narrowing = voter.largest(error), voter.least(narrowing)
        usable = jnp.isfinite(error)
    good = (error <= 1) & ~(narrowing < 1)
    forced = usable & ~good & narrowest & ~checking
    accepted = usable & (good | checking | forced)
    if schedule is not None:
        verdict = look(
            panel, levels, solved.found.terms, state.lookout, tol, accepted & is_kept, narrowest
        )
        again, narrowing = (
            verdict.flips | verdict.crosses,
            jnp.minimum(narrowing, verdict.narrowing),
        )
        accepted &= ~again & (verdict.narrowing >= 1)
        forced, narrowest = forced & accepted, narrowest & ~again
    flags = [usable, forced, accepted, narrowest]
    # The state has many fields, and each would work these out again.
    numbers = jnp.stack([jnp.where(usable, error, jnp.inf), *map(to_working, flags)])
    usable, forced, accepted, narrowest = numbers[1:] > 0
    error = numbers[0]

    right, position = take(edges, index + 1), panel.grid.nodes.position
    paces = next_pace(panel.grid, state.pace, error, equation.growth, narrowing, right[1] == 0)
    difference = (
        jnp.abs(levels[0] - _first_values_at(panel, first)) - _X_ROUNDINGS * tails.x_rounding[None]
    )
    size_at, seen = jnp.max(jnp.abs(levels[0]), axis=1), jnp.maximum(state.sizes.seen, tails.sizes)
    rises = (size_at[-1] >= jnp.max(seen[0])) & (size_at[-1] > _RISE * size_at[0])
    advanced = state._replace(
        panel=index + 1,
        rising=jnp.where(rises & (right[1] > 0), state.rising + 1, 0),
        forced=state.forced + forced,
        local_error=jnp.maximum(state.local_error, jnp.max(tails.errors[0] + tails.table_noise)),
        quadrature_error=missed,
        difference=jnp.maximum(state.difference, jnp.max(difference)),
        pace=paces[0],
        pasts=tuple(jnp.maximum(a, jnp.max(jnp.abs(b))) for a, b in zip(state.pasts, pasts)),
        start=result.end,
        last_highest=highest[-1],
        last_rise=jnp.where(right[1] == 0, 0, (highest[-1] - highest[-3]) / (1 - position[-3])),
        sizes=state.sizes._replace(seen=seen),
    )
    hints = jnp.where(usable & tails.has_shape & (state.sizes.seen == 0), tails.sizes, 0)
    hinted = state.sizes._replace(hinted=jnp.maximum(state.sizes.hinted, hints))
    after = choose(accepted, advanced, state._replace(pace=paces[1], sizes=hinted))

    is_huge = jnp.max(state.sizes.seen) > float(np.finfo(real_dtype()).max) ** _HUGE
    stuck = (~accepted & (narrowest | checking)) | (after.forced > _MOST_FORCED)
    status = last_that_holds(
        state.status,
        (
            (after.panel >= spare) | (state.attempts >= 4 * spare + _SPARE_ATTEMPTS),
            Status.OUT_OF_PANELS,
        ),
        (stuck, jnp.where(usable, Status.NOT_CONVERGED.value, solved.failure)),
        (accepted & mesh.is_end(right), Status.OK),
        (
            (stuck | forced) & (index > 0) & ((state.rising >= _RISING_PANELS) | is_huge),
            Status.BLOW_UP,
        ),
    )

    if voter is not None:  # a member that ends otherwise than the rest has failed
        agreed = voter.least(to_working(status)).astype(status.dtype)
        voter = voter._replace(votes=voter.votes & (status == agreed))
        status, after = agreed, after._replace(voter=voter)
    if schedule is not None:
        given_to_act = verdict, accepted & is_kept, schedule, edges, state.lookout, tol
        schedule, edges, lookout, failure = act(panel, levels, *given_to_act)
        after = after._replace(lookout=lookout, pace=choose(again, state.pace, after.pace))
        status = jnp.where(failure != Status.OK.value, failure, status)
        if equation.is_fractional:  # whose unknowns jump with y
            ahead = replace(
                panel, equation=following(equation, schedule), grid=replace(panel.grid, edge=right)
            )
            rise = ahead.jumps_so_far(panel.grid.x[-1:]) - panel.jumps_so_far(panel.grid.x[-1:])
            after = after._replace(
                last_highest=after.last_highest + jnp.where(accepted, rise[0], 0)
            )

    row, any_row = jnp.where(is_kept, index, spare), jnp.where(going, offset + index, spare)
    blocks = tuple(put_pair(old, any_row, new) for old, new in zip(track.blocks, result.blocks))
    states = (panel.grid.x, levels.swapaxes(0, 1), solved.found.terms)
    kept = jax.tree.leaves(
        Row(
            highest, given.start, result.end, pasts, states if equation.signature.may_jump else None
        )
    )
    track = Track(
        edges,
        put_row(
            track.rows,
            row,
            jnp.where(is_kept, jnp.concatenate(list(map(jnp.ravel, kept))), old_row),
        ),
        blocks,
        schedule,
    )
    return track, after._replace(status=status, attempts=state.attempts + 1)
