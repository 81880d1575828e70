"""One pass over the interval, panel by panel: choosing the panels, or checking those chosen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import einsum, epsilon, real_dtype, stored, stored_flags
from ..methods.loops import any_member, choose
from ..methods.marching import control
from ..methods.marching.control import Pace, Sizes
from ..methods.marching.panel import Given, Panel, Result
from ..methods.marching.system import MarchingSystem
from .panel import solve_panel
from .status import Status

_MOST_FORCED = 24  # panels that are accepted only because they cannot be narrower
_RIPPLE = 8.0  # times the tolerance of a panel, for an error that does not add up
_GOING = -1


class Progress(NamedTuple):
    """Where a pass stands."""

    panel: Array  # its number
    status: Array  # a `Status`, or -1 while it goes on
    start: Array  # (n, d)
    last_top: Array  # (d,): the unknowns at the last node
    last_rise: Array  # (d,): their slope there times the panel's width, or 0 where they may jump
    pace: Pace
    sizes: Sizes
    pasts: tuple[Array, ...]  # the largest of each integral so far
    rising: Array  # on how many panels in a row y has still risen fast, to its largest value
    attempts: Array
    forced: Array
    local_error: Array  # the largest in y on one panel
    quadrature_error: Array
    difference: Array  # the largest from the first pass, in a check


class Track(NamedTuple):
    """The large arrays, which are changed in place. Their last rows take discarded results."""

    edges: Array
    store: Result


def quadrature_tolerance(tol: Array) -> Array:
    """For the kernels, given the tolerance of a panel."""
    return jnp.maximum(tol / 30, 16 * epsilon())


def _first_progress(system: MarchingSystem, track: Track, active: Array) -> Progress:
    zero, start = jnp.zeros((), real_dtype()), jnp.asarray(system.initial)
    row = jnp.zeros_like(track.store.top[0, 0])
    first = jnp.abs(system.first_values)
    return Progress(
        panel=jnp.int32(0),
        status=jnp.where(active, jnp.int32(_GOING), jnp.int32(Status.OK)),
        start=start,
        last_top=row if system.guess is None else row + system.guess,
        last_rise=row,
        pace=control.first_pace(system.anchors[-1] - system.anchors[0]),
        sizes=Sizes(first, jnp.zeros_like(first)),
        pasts=tuple(zero for _ in system.integrals),
        rising=jnp.int32(0),
        attempts=jnp.int32(0),
        forced=jnp.int32(0),
        local_error=zero,
        quadrature_error=zero,
        difference=zero,
    )


def _first_guess(panel: Panel, given: Given, progress: Progress) -> Array:
    system = panel.system
    # The line is followed no farther than the last panel was wide, and not at all after a failure.
    follows = (progress.pace.rejections == 0) & (progress.panel > 0)
    share = jnp.where(follows, jnp.minimum(panel.front.reach / progress.pace.last_width, 1), 0)
    guess = progress.last_top[None] + share[:, None] * progress.last_rise[None]
    if not system.is_linear and system.guess is None and not system.order:
        plain = guess - panel.residual(guess, given)  # rhs, at zero on the first panel
        guess = jnp.where(progress.panel == 0, jnp.where(jnp.isfinite(plain), plain, 1), guess)
    return guess


def _attempt(
    system: MarchingSystem,
    limits: list[Any],
    tol: Array,
    checking: Array,
    track: Track,
    progress: Progress,
) -> tuple[Track, Progress]:
    """Try one panel."""
    going, spare = progress.status == _GOING, system.capacity
    index, store = jnp.where(going, progress.panel, 0), track.store
    mesh = system.mesh(track.edges)
    edge, narrowest = control.next_edge(system, mesh, index, progress.pace.width, limits)
    edges = track.edges.at[jnp.where(going & ~checking, index + 1, spare + 1)].set(edge)
    panel = system.panel(edges, index, checking.astype(jnp.int32), quadrature_tolerance(tol))
    offset = jnp.where(checking, spare + 1, 0)
    pasts, missed = panel.pasts(store.blocks, offset)
    given = Given(progress.start, pasts, panel.halves(store.blocks, offset))

    first_top = einsum("mn,nd->md", panel.front.nodes.from_first, store.top[index])
    agrees = progress.difference <= 1e-3 * jnp.max(progress.sizes.seen[0])
    guess = jnp.where(checking & agrees, first_top, _first_guess(panel, given, progress))
    solved = solve_panel(panel, given, guess, progress.sizes, progress.pasts, tol)
    top, result = solved.top, panel.result(solved.top, given)

    tails = control.measure(panel, top, given, progress.last_top, solved.noise, solved.unseen)
    scale = progress.sizes.scale(tails.sizes)
    # No panel can be better than its quadrature.
    allowed = jnp.maximum(tol, jnp.maximum(missed, progress.quadrature_error)) * scale
    error = jnp.max(jnp.where(tails.errors == 0, 0, tails.errors / allowed))
    if system.reads_tables:  # the power makes the slow fall of noise look like that of a series
        ripple = jnp.where(tails.ripple == 0, 0, tails.ripple / (_RIPPLE * allowed[0]))
        error = jnp.maximum(error, jnp.minimum(jnp.max(ripple), 1e4) ** 4)
    usable = solved.converged & ~jnp.isnan(error) & jnp.all(jnp.isfinite(tails.sizes))
    error = stored(jnp.where(usable, jnp.minimum(error, 1e30), 1))
    narrowing = jnp.ones_like(error)
    if system.integrals:
        narrowing = control.first_width_factor(panel, top, given, tol)
    good = (error <= 1) & ~(narrowing < 1)
    forced = usable & ~good & narrowest & ~checking
    # The progress has many fields, and each would work these out again.
    flags = jnp.stack([usable, forced, usable & (good | checking | forced), narrowest])
    usable, forced, accepted, narrowest = stored_flags(flags)
    error = jnp.where(usable, error, jnp.inf)

    y = panel.levels(top, given)[0]
    difference = jnp.abs(y - panel.stored_values(store)) - 32 * tails.blur[None]
    ends_segment, position = edges[index + 1, 1] == 0, panel.front.nodes.position
    size_at = jnp.max(jnp.abs(y), axis=1)
    seen = jnp.maximum(progress.sizes.seen, tails.sizes)
    rises = (size_at[-1] >= jnp.max(seen[0])) & (size_at[-1] > 1.001 * size_at[0])
    advanced = progress._replace(
        panel=index + 1,
        start=result.end,
        last_top=top[-1],
        last_rise=jnp.where(ends_segment, 0, (top[-1] - top[-3]) / (1 - position[-3])),
        pace=control.after_acceptance(panel, progress.pace, error, ends_segment),
        sizes=progress.sizes._replace(seen=seen),
        pasts=tuple(jnp.maximum(a, jnp.max(jnp.abs(b))) for a, b in zip(progress.pasts, pasts)),
        rising=jnp.where(rises, progress.rising + 1, 0),
        forced=progress.forced + forced,
        local_error=jnp.maximum(progress.local_error, jnp.max(tails.errors[0] + tails.ripple)),
        quadrature_error=jnp.maximum(progress.quadrature_error, missed),
        difference=jnp.maximum(progress.difference, jnp.max(difference)),
    )
    hints = jnp.where(usable & tails.has_shape & (progress.sizes.seen == 0), tails.sizes, 0)
    retried = progress._replace(
        pace=control.after_rejection(panel, progress.pace, error, narrowing),
        sizes=progress.sizes._replace(hinted=jnp.maximum(progress.sizes.hinted, hints)),
    )
    after = choose(accepted, advanced, retried)._replace(attempts=progress.attempts + 1)

    huge = jnp.max(progress.sizes.seen) > float(np.finfo(real_dtype()).max) ** 0.8
    stuck = (~accepted & (narrowest | checking)) | (after.forced > _MOST_FORCED)
    status = after.status
    for holds, code in [
        ((after.panel >= spare) | (after.attempts > 4 * spare + 200), Status.OUT_OF_PANELS),
        (stuck, jnp.where(usable, Status.NOT_CONVERGED.value, solved.failure)),
        (accepted & mesh.is_end(edges[index + 1]), Status.OK),
        ((stuck | forced) & (index > 0) & ((progress.rising >= 3) | huge), Status.BLOW_UP),
    ]:
        status = jnp.where(holds, jnp.int32(code), status)

    own, any_pass = (
        jnp.where(going & ~checking, index, spare),
        jnp.where(going, offset + index, spare),
    )
    rows = Result(own, own, tuple(any_pass for _ in result.blocks))
    store = jax.tree.map(lambda array, row, new: array.at[row].set(new), store, rows, result)
    return Track(edges, store), choose(going, after._replace(status=status), progress)


def run_pass(
    system: MarchingSystem,
    limits: list[Any],
    tol: Array,
    checking: Array,
    active: Array,
    track: Track,
) -> tuple[Track, Progress]:
    """Go over the interval, unless this member of a batch is not `active`.

    A first pass chooses its panels to meet `tol` on each. One that is `checking` solves again on
    those panels, with other nodes.
    """
    return jax.lax.while_loop(
        lambda state: any_member(state[1].status == _GOING),
        lambda state: _attempt(system, limits, tol, checking, *state),
        (track, _first_progress(system, track, active)),
    )
