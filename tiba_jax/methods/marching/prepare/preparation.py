"""Making the functions of an equation ready for marching, and finding their shapes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    concrete,
    is_traced,
    namespace,
    real_dtype,
    to_working,
)
from ....numerics.quadrature import strictly_inside
from ....numerics.sparse import SparseMatrix
from ....problems.functions.tables import Table
from ....problems.lowering.normal import (
    AnyTerm,
    DelayTerm,
    Equation,
    Fractional,
    Linear,
    Nonlinear,
    Term,
    VaryingDelayTerm,
)
from ....tracing.analysis.declared import are_declared
from ....tracing.analysis.switching import LISTED, Switching, with_switches
from ....tracing.exceptions import RefusedType, RefusedValue
from ....tracing.functions import OnHost, function_of_x, kernel_function
from ....tracing.sampling import Named, sample
from ..breaks.events import prepare_events
from ..equation import MarchedDelay, MarchedIntegral, MarchedLinks, MarchedVaryingDelay
from ..large.structure import with_structure
from ..memory.delays import History
from ..memory.history import earlier_part
from ..memory.kernel import Kernel, Support
from ..memory.links import LinkedHistory
from ..panel.nodes import both_node_sets
from ..system import MarchingSystem
from .projection import both_fine_sets, projected
from .room import (
    USUAL_EVENTS,
    count_doses,
    count_edges,
    find_rooms,
    fitting_capacity,
    fixed_loose_jumps,
    lesser_rooms,
)
from .varying_delays import (
    delayed_point,
    is_same_point,
    jumps_of_history,
    neutral_guess,
    open_history,
)

_RETURNS = 8  # crossings that there is room for after each known kink, if a delay varies
_LARGEST_MATRIX_KERNEL = 128  # its weights on one panel then take 32 MB
_NEAR_START = 1e-3  # of the interval: where a function is read that is wanted at the start


def _of_x(equation: Equation, named: Named, *states: PyTree) -> PointFunction:
    edges, tables = equation.edges, equation.tables.get(named.name, ())
    function = function_of_x(named, edges, *states, tables=tables)
    if not tables:
        return function
    return projected(function, tables, isinstance(named.value, Table), edges[-1] - edges[0])


def _history(equation: Equation, term: DelayTerm) -> tuple[Callable[..., Array], Numeric]:
    """As a function of t, and how far back from the start it is read."""
    start, end = equation.edges[0], equation.edges[-1]
    xp = namespace(start, term.lag)
    tables = equation.tables.get("history", ())
    reach = xp.where(term.lag > 0, term.lag, _NEAR_START * (end - start))
    ends = xp.stack([start - reach.max(), xp.minimum(start, end - reach.min())])
    return function_of_x(term.history, ends, tables=tables), reach


def _delay(equation: Equation, term: DelayTerm) -> MarchedDelay:
    (function, reach), lag = _history(equation, term), term.lag
    history: PointFunction = History(term.derivative, function, lag, equation.edges[0])
    if tables := equation.tables.get("history", ()):
        history = projected(history, tables, isinstance(term.history.value, Table), reach, lag)
    return MarchedDelay(term.derivative, (_of_x(equation, term.factor),), lag, history)


def _links(equation: Equation, term: DelayTerm) -> MarchedLinks:
    assert term.component is not None
    lags, component = term.lag.reshape(-1), term.component.reshape(-1)
    component = component + (component < 0) * np.int32(equation.signature.components)
    function = _history(equation, term)[0]
    history = LinkedHistory(term.derivative, function, lags, equation.edges[0], component)
    return MarchedLinks(term.derivative, (_of_x(equation, term.factor),), lags, history, component)


def _kernel(equation: Equation, term: Term) -> tuple[Kernel, tuple[PointFunction, ...]]:
    """The kernel, and its smooth factor as a factor of the term if that is constant."""
    (family, gamma, smooth, lagged, ends), edges = term.kernel, equation.edges
    gamma, support = _of_x(equation, term.exponent) if callable(gamma) else to_working(gamma), None
    if ends is not None:
        xp = namespace(ends, edges)
        support = Support(xp.stack([ends[0], xp.minimum(ends[1], 2 * (ends[0] + equation.length))]))
    if not callable(smooth):
        one = support and function_of_x(Named(term.kernel_name, lambda _: 1.0), edges)
        constant = function_of_x(term.smooth, edges)
        return Kernel(family, True, (), 0, gamma, one, support), (constant,)
    shape = equation.signature.shape_of(term.kernel_name)
    if len(shape) == 2 and shape[0] > _LARGEST_MATRIX_KERNEL:
        raise RefusedValue(
            f"`{term.kernel_name}` gives a matrix of size {shape[0]} at every point, past the "
            f"limit of {_LARGEST_MATRIX_KERNEL}. Use scalar kernels, with the matrices as `factor`."
        )
    tables = equation.tables.get(term.kernel_name, ())
    function, lagged = kernel_function(term.smooth, lagged, edges, ends, tables)
    shifts = (
        [one.lag for one in equation.delays],
        [one.kernel.support for one in equation.integrals],
    )
    if isinstance(function, OnHost) and is_traced(shifts):
        raise RefusedType(
            f"`{term.kernel_name}` uses NumPy and is no function of x - t, so it cannot stand "
            "beside a traced lag or support. Write it with jax.numpy."
        )
    knots = max((table.resolution for table in tables), default=0)
    return Kernel(family, lagged, shape, knots, gamma, function, support), ()


def _varying_delay(equation: Equation, term: VaryingDelayTerm) -> MarchedVaryingDelay:
    point = delayed_point(equation, term)
    factors = (_of_x(equation, term.factor),)
    return MarchedVaryingDelay(term.derivative, factors, point, open_history(equation, term, point))


def _term(equation: Equation, index: int) -> MarchedIntegral | MarchedDelay | MarchedVaryingDelay:
    term, signature, integrand = equation.terms[index], equation.signature, None
    if isinstance(term, DelayTerm):
        return _delay(equation, term) if term.component is None else _links(equation, term)
    if isinstance(term, VaryingDelayTerm):
        return _varying_delay(equation, term)
    width = signature.components
    if term.integrand is not None:
        integrand = _of_x(equation, term.integrand, *signature.integrand_states(term, index))
        width = math.prod(signature.shape_of(term.integrand.name))
    kernel, constants = _kernel(equation, term)
    factors = (*constants, _of_x(equation, term.factor))
    earlier = None if term.reach is None else earlier_part(equation, term, kernel.gamma)
    return MarchedIntegral(
        term.derivative, width, term.reads_memory, factors, kernel, integrand, earlier
    )


def _guess(equation: Equation) -> Numeric | None:
    """y (d,) at the start of an integral equation, if anything is known of it."""
    law, edges = equation.law, equation.edges
    if isinstance(law, Linear) or law.guess is None:
        return None
    first = strictly_inside(edges[:1] + (edges[1:2] - edges[:1]) * _NEAR_START, edges[0], edges[1])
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


class _Switches:
    """Numbers the switches of an equation's functions."""

    def __init__(self, edges: Numeric) -> None:
        self.edges = edges
        self.found: tuple[tuple[int, bool], ...] = ()
        self.located: set[str] = set()

    def __call__(self, function: Any, named: Named) -> PointFunction:
        switching = with_switches(function, len(self.found))
        if not isinstance(switching, Switching) or are_declared(switching, self.edges):
            return function
        self.found += switching.switches
        self.located |= {named.name} if switching.is_complete else set()
        return switching

    def in_term(self, marched: Any, term: AnyTerm) -> Any:
        marched = replace(
            marched, factors=(*marched.factors[:-1], self(marched.factors[-1], term.factor))
        )
        if term.integrand is None:
            return marched
        return replace(marched, integrand=self(marched.integrand, term.integrand))

    def _in_history(
        self, marched: MarchedVaryingDelay, term: VaryingDelayTerm
    ) -> MarchedVaryingDelay:
        """Its gauges read y if the point does."""
        function = with_switches(marched.before.function, len(self.found))
        if isinstance(function, Switching):
            self.found += tuple((kind, marched.point.reads_y) for kind, _ in function.switches)
            self.located |= {term.history_name} if function.is_complete else set()
        return replace(marched, before=replace(marched.before, function=function))

    def in_points(self, marched: list, terms: list) -> tuple:
        """The `marched` terms, with a gauge for each distinct point, after all other switches."""
        indices = [index for index, term in enumerate(terms) if isinstance(term, VaryingDelayTerm)]
        firsts = {
            index: next(k for k in indices if is_same_point(marched[k].point, marched[index].point))
            for index in indices
        }
        varying = {index: self._in_history(marched[index], terms[index]) for index in indices}
        functions = {
            k: self(marched[k].point.function, terms[k].point) for k in set(firsts.values())
        }
        points = {}
        for first in sorted(functions):
            points[first] = replace(
                marched[first].point, function=functions[first], gauge=len(self.found)
            )
            self.found += ((LISTED, points[first].reads_y),)
        for index, first in firsts.items():
            varying[index] = replace(varying[index], point=points[first])
            if terms[first].point.name in self.located:
                self.located.add(terms[index].point.name)
        return tuple(varying.get(index, term) for index, term in enumerate(marched))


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
        rhs = _of_x(own, Named("rhs", law.rhs), signature.example_y(), signature.example_memory())
    initial, at_start, switches = *equation.start_state(), _Switches(equation.edges)
    data = tuple(switches(_of_x(equation, one), one) for one in named)
    marched = [switches.in_term(_term(equation, k), term) for k, term in enumerate(equation.terms)]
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
