"""The jitted core of a marched solve: passes that tighten until the error is within `tol`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, epsilon, real_dtype
from ..methods.interface import Errors
from ..methods.loops import any_member, choose
from ..methods.marching.scanning import scan_in_x, with_scanned_kernels
from ..methods.marching.system import MarchingSystem
from .status import Found, Status, input_failures, judge
from .stepping import Progress, Track, quadrature_tolerance, run_pass
from .tangents import Marched, differentiable

_FIRST_SHARE = 0.04  # of `tol`, for each panel of the first pass
_SAFETY = 3.0  # on the difference between the two passes
_MOST_ROUNDS = 4


class _Search(NamedTuple):
    """A round is a first pass and its check."""

    active: Array
    checking: Array
    rounds: Array
    tol: Array  # for each panel
    last_tol: Array  # of the round before
    errors: Errors
    status: Array  # of the last first pass
    panels: Array
    norm: Array
    local_error: Array


def _least_tolerance() -> float:
    return 4 * epsilon()


def _first_share(tol: Array) -> Array:
    return jnp.clip(_FIRST_SHARE * tol, _least_tolerance(), 1e-4)


def _after_first_pass(search: _Search, progress: Progress) -> _Search:
    done = progress.status == Status.OK.value
    # If tighter steps do not fit, the round before is made again, and is the last.
    retreat = ~done & (search.tol < search.last_tol) & (search.rounds > 0)
    norm = jnp.max(progress.sizes.seen[0])
    return search._replace(
        active=done | retreat,
        checking=done,
        rounds=jnp.where(retreat, _MOST_ROUNDS, search.rounds),
        tol=jnp.where(retreat, search.last_tol, search.tol),
        status=progress.status,
        panels=progress.panel,
        norm=jnp.where(norm > 0, norm, 1),
        local_error=progress.local_error,
    )


def _after_check(search: _Search, progress: Progress, tol: Array, table_error: Array) -> _Search:
    difference = jnp.where(progress.status == Status.OK.value, progress.difference, jnp.inf)
    solution = (_SAFETY * difference + search.local_error) / search.norm
    rounding = 4 * epsilon() * jnp.sqrt(search.panels.astype(real_dtype()))
    errors = Errors(solution + table_error, 10 * progress.quadrature_error, rounding)
    stalled = (search.rounds > 0) & (solution < 0.1) & (solution > search.errors.solution / 2)
    again = (
        ~(sum(errors) <= tol)
        & (solution > errors.kernel + table_error + rounding)
        & (search.tol > _least_tolerance())
        & (search.rounds + 1 < _MOST_ROUNDS)
        & ~stalled
    )
    tighter = search.tol * jnp.clip(0.1 * tol / solution, 1e-6, 0.1)
    return search._replace(
        active=again,
        checking=jnp.asarray(False),
        rounds=search.rounds + 1,
        tol=jnp.where(again, jnp.maximum(tighter, _least_tolerance()), search.tol),
        last_tol=search.tol,
        errors=errors,
    )


def _search(system: MarchingSystem, tol: Array, valid: Array) -> tuple[Track, _Search]:
    limits, table_error = scan_in_x(system), system.table_error()

    def one_pass(state: tuple[Track, _Search]) -> tuple[Track, _Search]:
        track, search = state
        track, progress = run_pass(
            system, limits, search.tol, search.checking, search.active, track
        )
        checked = _after_check(search, progress, tol, table_error)
        after = choose(search.checking, checked, _after_first_pass(search, progress))
        return track, choose(search.active, after, search)

    zero, no = jnp.zeros((), real_dtype()), jnp.asarray(False)
    local = _first_share(tol)
    first = _Search(
        valid,
        no,
        jnp.int32(0),
        local,
        local,
        Errors(zero, zero, zero),
        jnp.int32(Status.OK),
        jnp.int32(0),
        zero,
        zero,
    )
    edges = jnp.zeros((system.capacity + 2, 2), real_dtype()).at[1:, 0].set(1)
    track = Track(edges, system.empty_store(copies=2))
    track, search = jax.lax.while_loop(lambda s: any_member(s[1].active), one_pass, (track, first))
    return track, search


def solve_marching(system: MarchingSystem, tol: AnyArray) -> Found:
    """It always estimates its error, since that chooses its steps."""
    soundness, tol = jax.lax.stop_gradient(system).soundness(), jax.lax.stop_gradient(tol)
    system = with_scanned_kernels(system, quadrature_tolerance(_first_share(tol))).with_anchors()
    frozen = jax.lax.stop_gradient(system)
    track, search = _search(frozen, tol, soundness.valid)
    blocks = tuple(both[: system.capacity + 1] for both in track.store.blocks)
    # For a member that failed, one panel is enough to make its gradients NaN.
    count = jnp.where(search.status == Status.OK.value, search.panels, 1)
    marched = Marched(system, track.edges, count, quadrature_tolerance(search.tol))
    store = differentiable(marched, track.store._replace(blocks=blocks))

    errors = search.errors
    missed = ~(sum(errors) <= tol) & (errors.solution >= errors.kernel)
    estimate, status = judge(
        errors,
        tol,
        # The steps met their tolerance, so it is the problem that amplifies errors.
        (missed & (search.local_error <= tol * search.norm), Status.ILL_CONDITIONED),
        (search.status != Status.OK.value, search.status),
        *input_failures(soundness),
    )
    return estimate, status, system.series(track.edges, count, search.panels, store), None
