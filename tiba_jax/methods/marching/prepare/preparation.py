"""Making the functions of an equation ready for marching, and finding their shapes."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ....numerics.arrays import AnyArray, concrete, is_traced, namespace, real_dtype, to_working
from ....numerics.quadrature import strictly_inside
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
from ....tracing.functions import Constant, OnHost, function_of_x, kernel_function
from ....tracing.sampling import Named, sample
from ..breaks.anchors import anchor_room
from ..breaks.events import Events, prepare_events
from ..equation import MarchedDelay, MarchedIntegral, MarchedVaryingDelay
from ..memory.delays import History
from ..memory.history import earlier_part
from ..memory.kernel import Kernel, Support
from ..panel.nodes import both_node_sets
from ..system import MarchingSystem
from .projection import both_fine_sets, panels_for, projected
from .varying_delays import (
    delayed_point,
    is_same_point,
    jumps_of_history,
    neutral_guess,
    open_history,
)

MOST_PANELS = 2**20  # float32 still counts their slots exactly
_FEWEST_PANELS, _USUAL_PANELS = 256, 4096  # by default: 4096 hold some thousand periods of y
_PANELS_FOR_A_STRETCH = (
    4  # of room, past the first few breakpoints: a smooth stretch takes one or two
)
_PANELS_FOR_A_SINGULAR_STRETCH = 32  # which grow eightfold from about 1e-20 of it
USUAL_EVENTS = 512  # that there is room for, beside two for each switch
_RETURNS = 8  # crossings that there is room for after each known kink, if a delay varies
_ECHOES = 16  # that there is room for after each jump or event: one lag has twelve
_STORED_NUMBERS = 2**19  # panels times components, by default: about 0.3 GB for each integral
_LARGEST_MATRIX_KERNEL = 128  # its weights on one panel then take 32 MB
_NEAR_START = 1e-3  # of the interval: where a function is read that is wanted at the start
_LEAST_ORDER = 1 / 8  # that room for echoes allows for, since a fractional order may be traced


def _of_x(equation: Equation, named: Named, *states: Any) -> Any:
    edges, tables = equation.edges, equation.tables.get(named.name, ())
    function = function_of_x(named, edges, *states, tables=tables)
    if not tables:
        return function
    return projected(function, tables, isinstance(named.value, Table), edges[-1] - edges[0])


def _delay(equation: Equation, term: DelayTerm) -> MarchedDelay:
    (start, end), lag = equation.edges[:: len(equation.edges) - 1], term.lag
    xp, tables = namespace(start, lag), equation.tables.get("history", ())
    reach = xp.where(lag > 0, lag, _NEAR_START * (end - start))
    ends = xp.stack([start - reach, xp.minimum(start, end - reach)])
    history: Any = History(
        term.derivative, function_of_x(term.history, ends, tables=tables), lag, start
    )
    if tables:
        history = projected(history, tables, isinstance(term.history.value, Table), reach, lag)
    return MarchedDelay(term.derivative, (_of_x(equation, term.factor),), lag, history)


def _kernel(equation: Equation, term: Term) -> tuple[Kernel, tuple[Any, ...]]:
    """The kernel, and its smooth factor as a factor of the term if that is constant."""
    (family, gamma, smooth, lagged, ends), edges = term.kernel, equation.edges
    gamma, support = _of_x(equation, term.exponent) if callable(gamma) else to_working(gamma), None
    if ends is not None:
        xp = namespace(ends, edges)
        support = Support(xp.stack([ends[0], xp.minimum(ends[1], 2 * (ends[0] + equation.length))]))
    if not callable(smooth):
        one = support and function_of_x(Named(term.kernel_name, lambda _: 1.0), edges)
        return Kernel(family, True, (), 0, gamma, one, support), (Constant(to_working(smooth)),)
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
    point, factors = delayed_point(equation, term), (_of_x(equation, term.factor),)
    return MarchedVaryingDelay(term.derivative, factors, point, open_history(equation, term, point))


def _term(equation: Equation, index: int) -> MarchedIntegral | MarchedDelay | MarchedVaryingDelay:
    term, signature, integrand = equation.terms[index], equation.signature, None
    if isinstance(term, DelayTerm):
        return _delay(equation, term)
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


def _guess(equation: Equation) -> AnyArray:
    """y (d,) at the start of an integral equation, if anything is known of it."""
    law, edges = equation.law, equation.edges
    if isinstance(law, Linear) or law.guess is None:
        return None
    first = strictly_inside(edges[:1] + (edges[1:2] - edges[:1]) * _NEAR_START, edges[0], edges[1])
    return sample(law.guess, "guess", first)[0].reshape(-1)


def _fixed_loose_jumps(equation: Equation) -> np.ndarray:
    """Those of tables, if they are not among the breakpoints, which are traced."""
    return to_working(equation.jumps if is_traced(equation.edges) else [])


def _loose_jumps(equation: Equation) -> AnyArray:
    """Those, and the jumps that move, in order. None if there are none."""
    fixed, moving = _fixed_loose_jumps(equation), equation.moving_jumps
    if moving is None:
        return fixed if len(fixed) else None
    return jnp.sort(jnp.append(fixed, moving.places))


def _count_edges(equation: Equation) -> int:
    moving = len(equation.moving_jumps.places) if equation.moving_jumps else 0
    return len(equation.edges) + len(_fixed_loose_jumps(equation)) + moving


def _count_doses(equation: Equation) -> int:
    return sum(len(entry.at) for entry in equation.events if entry.at is not None)


def default_capacity(equation: Equation) -> int:
    """How many panels to make room for."""
    kernels, components = {t.kernel_name for t in equation.integrals}, equation.signature.components
    own = [tables for name, tables in equation.tables.items() if name not in kernels]
    noisy = [panels_for(knots, equation.edges, equation.order > 0) for one in own for knots in one]
    usual = int(np.clip(_STORED_NUMBERS // components, _FEWEST_PANELS, _USUAL_PANELS))
    usual += _PANELS_FOR_A_STRETCH * max(_count_edges(equation) - _FEWEST_PANELS // 4, 0)
    return min(usual + min(max(noisy, default=0), MOST_PANELS // (4 * components)), MOST_PANELS)


def _anchor_room(equation: Equation, edges: int, capacity: int) -> int:
    windows = [term for term in equation.integrals if term.kernel.support is not None]
    gains = [equation.order - term.derivative for term in equation.delays]
    gains += 2 * [equation.order - term.derivative + 1 for term in windows]
    least = min(gains, default=1) + isinstance(equation.law, Fractional) * _LEAST_ORDER
    return anchor_room(edges, len(gains), least, capacity)


def _may_cancel(equation: Equation) -> bool:
    law = equation.law
    if equation.order or not isinstance(law, Linear) or law.forcing.name in equation.tables:
        return False
    lead = None if callable(law.coefficients[0].value) else concrete(law.coefficients[0].value)
    return callable(law.forcing.value) and (lead is None or not lead.all())


class _Switches:
    """Numbers the switches of an equation's functions."""

    def __init__(self, edges: AnyArray) -> None:
        self.edges = edges
        self.found: tuple[tuple[int, bool], ...] = ()
        self.located: set[str] = set()

    def __call__(self, function: Any, named: Named) -> Any:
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


def _rooms(equation: Equation, events: Events | None, panels: int | None) -> dict[str, int]:
    """For the panels, the anchors that are known, and all anchors."""
    capacity, jumps = panels or default_capacity(equation), 0
    has_echoes = bool(equation.delays) or any(term.kernel.support for term in equation.integrals)
    if events is not None:
        jumps = _count_doses(equation)
        is_singular = any(term.kernel.family != "plain" for term in equation.integrals)
        each = _PANELS_FOR_A_SINGULAR_STRETCH if is_singular else _PANELS_FOR_A_STRETCH
        wanted = each * (jumps + len(events.switches) + max(events.room - USUAL_EVENTS, 0))
        wanted += _ECHOES * jumps * has_echoes
        capacity = panels or min(capacity + wanted // _FEWEST_PANELS * _FEWEST_PANELS, MOST_PANELS)
    known = _anchor_room(equation, _count_edges(equation), capacity)
    if events is None:
        return dict(capacity=capacity, anchor_room=known, schedule_room=0)
    added = jumps + events.room * (1 + bool(events.most_parted))
    room = known + 2 + (max(added, min(_ECHOES * added, capacity)) if has_echoes else added)
    return dict(capacity=capacity, anchor_room=known, schedule_room=room)


def prepare(
    equation: Equation, size: int, panels: int | None, grading: float, room: int | None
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
    terms, history_jumps = switches.in_points(marched, equation.terms), jumps_of_history(equation)
    kinks = len(history_jumps) + _count_edges(equation) - 2 + _count_doses(equation)
    returning = _RETURNS * kinks if equation.varying_delays else 0
    room = room or USUAL_EVENTS + 2 * len(switches.found) + len(equation.edges) - 2 + returning
    events = prepare_events(equation, switches.found, room)
    return MarchingSystem(
        **_rooms(equation, events, panels),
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
    )
