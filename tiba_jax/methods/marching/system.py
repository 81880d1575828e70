"""A marched solve: from the equation to its series and its status."""

from dataclasses import replace
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from ...cpu.compiler import Workload
from ...cpu.elimination import LARGEST_IN_FULL
from ...numerics.arrays import (
    Numeric,
    record,
    static,
    take,
)
from ...tracing.functions import Vmapped
from ..base import Found, States, System, first_non_finite
from ..status import Status, input_failures, judge
from .breaks.events import Events
from .breaks.locating import times_of
from .breaks.moving_edges import Scheduled, with_moving_edges
from .breaks.schedule import Schedule, unpacked
from .derivatives import Marched, with_derivatives
from .equation import MarchedEquation
from .large.structure import LARGEST_DENSE
from .panel.equations import Result
from .panel.mesh import Mesh
from .panel.node_by_node import find_stiff_limit
from .prepare.padding import with_equal_events
from .prepare.scanning import (
    has_undeclared_jump,
    kernel_depth,
    scan_in_x,
    scan_stride,
    with_scanned_kernels,
)
from .series import MarchedSeries
from .steps.lockstep import sets_cells
from .steps.rounds import first_tolerance, march_in_rounds
from .steps.state import as_rows
from .steps.stepping import quadrature_tolerance

_TOO_TIGHT_FOR_A_JUMP = 1e-5  # in a kernel: below this tolerance, a box kernel takes minutes
_LARGEST_ON_ONE_THREAD = 2**21  # unknowns times the side of a block: up to there a second one loses
_SMALL_STEP = 96  # unknowns, up to which vectorised loops do not repay compiling


def _event_times(events: Events, schedule: Schedule, anchors: Numeric) -> tuple[Array, ...]:
    jumps = unpacked(schedule.table).jump
    fired = iter(schedule.fired.T)
    first = 0
    found = []
    for entry in events.entries:
        if entry.condition is not None:
            found.append(times_of(schedule, anchors, next(fired), events.room))
            continue
        own = take(entry.at, jumps.astype(jnp.int32) - first)
        acts = (jumps >= first) & (jumps < first + len(entry.at))
        first = first + len(entry.at)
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
        impulses = take(equation.held.impulses, segment.astype(jnp.int32))
        series = replace(
            series, starts=starts + jnp.where((fraction == 0)[:, None, None], impulses, 0)
        )
    end = known.anchors[-1] if any(entry.stops for entry in known.events.entries) else None
    return replace(series, end=end, times=_event_times(known.events, schedule, equation.anchors))


@record
class MarchingSystem(MarchedEquation, System):
    """An equation that is solved panel by panel."""

    located: frozenset[str] = static()  # the functions that have no jump but at their switches
    lesser_rooms: tuple[int, ...] = static()

    def _iterates(self) -> bool:
        """Whether shared panels need no factorisation: the equation has one root, and is of the
        second kind. A small linear one is solved sooner at once.
        """
        if self.rhs is None:
            suits = not self.may_be_first_kind and self.unknowns > LARGEST_IN_FULL
        elif self.order:
            suits = self.signature.depth <= self.order
        else:
            suits = isinstance(self.rhs, Vmapped) and not self.rhs.traced.reads(1)
        return self.shares_panels and suits

    def workload(self) -> Workload:
        unknowns = self.size * self.signature.components
        is_tiny = self.unknowns <= LARGEST_IN_FULL
        side = self.unknowns if self.band is None else self.band.block
        return Workload(
            is_small=unknowns <= _SMALL_STEP,
            takes_steps=True,
            has_small_steps=self.band is None or self.unknowns * side <= _LARGEST_ON_ONE_THREAD,
            suits_elimination=is_tiny or self._iterates(),
            suits_lanes=self.shares_panels,
            matrix_size=side,
        )

    @property
    def room(self) -> int:
        return self.capacity

    def rooms_to_try(self) -> tuple[int, ...]:
        return self.lesser_rooms

    def may_share_steps(self, varies: Self) -> bool:
        windows = [term.kernel for term in varies.integrals if term.kernel.support is not None]
        places = varies.anchors, varies.jumps, [term.lag for term in varies.delays], windows
        is_alike = self.events is None and not any(jax.tree.leaves(places))
        return is_alike and self.unknowns <= LARGEST_DENSE

    def with_room(self, room: int, shares_steps: bool) -> System:
        system = replace(self, band=None, modes=None) if shares_steps else self
        return replace(system, capacity=room, shares_panels=shares_steps, lesser_rooms=())

    def locates_switches_of(self, name: str) -> bool:
        return name in self.located

    def evened(self, others: list[Self]) -> System | None:
        rooms = ("capacity", "anchor_room", "schedule_room")
        evened: Any = replace(self, **{key: max(vars(one)[key] for one in others) for key in rooms})
        evened = replace(evened, lesser_rooms=())
        return evened if self.events is None else with_equal_events(evened, others)

    def explain_non_finite(self) -> str | None:
        x = self.scan_points()[:: scan_stride(self)]
        samples = [(name, function(x)) for name, function in zip(self.names, self.data)]
        samples += [("history", term.history(x)) for term in self.delays]
        samples = [(name, getattr(own, "values", own)) for name, own in samples]  # if sparse
        return first_non_finite([("boundary", self.initial), *samples])

    def solve(self, tol: Numeric, estimate: bool) -> Found:
        """It always estimates its error, since that chooses its steps."""
        soundness = jax.lax.stop_gradient(self).soundness()
        tol = jax.lax.stop_gradient(tol)
        first_tol = quadrature_tolerance(first_tolerance(tol))
        equation = with_scanned_kernels(self, first_tol).with_anchors(tol)
        limits = scan_in_x(jax.lax.stop_gradient(equation))
        equation = equation.with_exact_start()
        if self._iterates():
            equation = replace(equation, stiff_limit=find_stiff_limit(equation))
        jumps = has_undeclared_jump(jax.lax.stop_gradient(self))
        is_valid = soundness.valid
        if jumps is not None:
            is_valid &= ~jumps | (tol >= _TOO_TIGHT_FOR_A_JUMP)
        if self.shares_panels:
            depth = kernel_depth(jax.lax.stop_gradient(equation), first_tol)
            equation = replace(equation, sets_cells=sets_cells(is_valid, depth))
        track, rounds, lockstep = march_in_rounds(
            jax.lax.stop_gradient(equation), limits, tol, cast(Array, is_valid)
        )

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
        failures = [amplifies, failure]
        if lockstep is not None:
            failures.append((~lockstep.is_active, Status.NOT_CONVERGED))
        if jumps is not None:
            failures.append((jumps & (failure[0] | ~is_valid), Status.KERNEL_JUMPS))
        found = Found(*judge(errors, tol, *failures, *input_failures(soundness)), series)
        if rows.states is None:
            return found
        x, levels, terms = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), rows.states)
        return found._replace(states=States(x.real, levels, terms, count * self.size))
