"""Making the functions of an equation ready for marching."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp

from ....numerics.arrays import (
    Numeric,
    concrete,
    real_dtype,
    to_working,
)
from ....numerics.quadrature import strictly_inside
from ....numerics.sparse import SparseMatrix
from ....problems.lowering.normal import Equation, Fractional, Linear, Nonlinear
from ....problems.lowering.terms import DelayTerm, Term, VaryingDelayTerm
from ....tracing.analysis.switching import Switching
from ....tracing.sampling import Named, sample
from ..breaks.events import prepare_events
from ..large.structure import with_structure
from ..panel.nodes import both_node_sets
from ..system import MarchingSystem
from ..terms.base import NEAR_START, MarchedTerm, on_panels
from ..terms.delays import marched_delay
from ..terms.integrals import marched_integral
from ..terms.varying_delays import jumps_of_history, marched_varying_delay, neutral_guess
from .projection import both_fine_sets
from .room import (
    USUAL_EVENTS,
    count_doses,
    count_edges,
    find_rooms,
    fitting_capacity,
    fixed_loose_jumps,
    lesser_rooms,
)
from .switches import SwitchCounter

_RETURNS = 8  # crossings that there is room for after each known kink, if a delay varies
_KINDS_OF_TERM: dict[type, Callable[..., MarchedTerm]] = {
    Term: marched_integral,
    DelayTerm: marched_delay,
    VaryingDelayTerm: marched_varying_delay,
}


def _guess(equation: Equation) -> Numeric | None:
    """y (d,) at the start of an integral equation, if anything is known of it."""
    law, edges = equation.law, equation.edges
    if isinstance(law, Linear) or law.guess is None:
        return None
    first = strictly_inside(edges[:1] + (edges[1:2] - edges[:1]) * NEAR_START, edges[0], edges[1])
    return sample(law.guess, "guess", first)[0].reshape(-1)


def _loose_jumps(equation: Equation) -> Numeric | None:
    """The jumps of tables that are no breakpoints, in order. None if there are none."""
    fixed, moving = fixed_loose_jumps(equation), equation.moving_jumps
    if moving is None:
        return fixed if len(fixed) else None
    return jnp.sort(jnp.append(fixed, moving.places))


def _may_cancel(equation: Equation) -> bool:
    law = equation.law
    if equation.order or not isinstance(law, Linear) or law.forcing.name in equation.tables:
        return False
    lead = law.coefficients[0].value
    lead = None if callable(lead) or isinstance(lead, SparseMatrix) else concrete(lead)
    return callable(law.forcing.value) and (lead is None or not lead.all())


def _within_memory(
    system: MarchingSystem, equation: Equation, panels: int | None
) -> MarchingSystem:
    band, size = system.band, system.size
    entries = 0 if band is None else band.size * band.block
    capacity = fitting_capacity(equation, size, system.capacity, panels is not None, entries)
    rooms = () if panels else lesser_rooms(equation, size, capacity, system.anchor_room)
    return replace(system, capacity=capacity, lesser_rooms=rooms)


def prepare(
    equation: Equation,
    size: int,
    panels: int | None,
    grading: float,
    room: int | None,
    bandwidth: int | None,
) -> MarchingSystem:
    """Trace or tabulate the functions of `equation`. There is `room` for so many crossings."""
    law, signature, rhs = equation.law, equation.signature, None
    named = [*law.coefficients, law.forcing] if isinstance(law, Linear) else []
    if not isinstance(law, Linear):
        # The user's `rhs` of a fractional equation is an integrand, and has the tables.
        own = equation._replace(tables={}) if isinstance(law, Fractional) else equation
        rhs = on_panels(
            own, Named("rhs", law.rhs), signature.example_y(), signature.example_memory()
        )
    initial, at_start, switches = *equation.start_state(), SwitchCounter(equation.edges)
    data = tuple(switches(on_panels(equation, one), one) for one in named)
    marched = [
        switches.in_term(_KINDS_OF_TERM[type(term)](equation, term, index), term)
        for index, term in enumerate(equation.terms)
    ]
    rhs = switches(rhs, Named("rhs", law.rhs)) if isinstance(law, Nonlinear) else rhs
    terms = switches.in_points(marched, equation.terms)
    history_jumps = jumps_of_history(equation)
    kinks = len(history_jumps) + count_edges(equation) - 2 + count_doses(equation)
    returning = _RETURNS * kinks if equation.varying_delays else 0
    room = room or USUAL_EVENTS + 2 * len(switches.found) + len(equation.edges) - 2 + returning
    events = prepare_events(equation, switches.found, room)
    rooms = find_rooms(equation, events, panels)
    system = MarchingSystem(
        capacity=rooms.capacity,
        anchor_room=rooms.anchor_room,
        schedule_room=rooms.schedule_room,
        order=equation.order,
        signature=signature,
        sign=law.sign if isinstance(law, Linear) else 1.0,
        names=tuple(one.name for one in named),
        is_fractional=isinstance(law, Fractional),
        may_cancel=_may_cancel(equation) and not isinstance(data[-1], Switching),
        anchors=equation.edges,
        jumps=_loose_jumps(equation),
        history_jumps=history_jumps if equation.varying_delays else None,
        nodes=both_node_sets(size, equation.order, real_dtype()),
        fine=both_fine_sets(size, real_dtype()) if equation.tables else None,
        growth=to_working(max(grading, 2)),
        initial=initial,
        at_start=at_start,
        data=data,
        rhs=rhs,
        guess=neutral_guess(terms, equation) if equation.order else _guess(equation),
        terms=terms,
        events=events,
        held=None,
        shares_panels=False,
        stiff_limit=None,
        sets_cells=None,
        located=frozenset(switches.located),
        band=None,
        modes=None,
        is_band_given=False,
        lesser_rooms=(),
    )
    # Before the search for a band, which itself needs some memory.
    fitting_capacity(equation, size, system.capacity, panels is not None, band_entries=0)
    system = with_structure(system, bandwidth)
    return _within_memory(system, equation, panels)
