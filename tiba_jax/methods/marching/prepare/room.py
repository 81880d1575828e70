"""How many panels and anchors a march sets memory aside for, and whether that fits."""

import math
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import is_traced, to_working
from ....numerics.capacity import device_memory
from ....problems.lowering.normal import Equation, Fractional
from ....tracing.exceptions import RefusedValue
from ..breaks.anchors import anchor_room
from ..breaks.events import Events
from ..panel.nodes import gauss_count
from .projection import panels_for

MOST_PANELS = 2**20  # float32 still counts their slots exactly
_FEWEST_PANELS, _USUAL_PANELS = 256, 4096  # by default: 4096 hold some thousand periods of y
_FOR_A_STRETCH = 4  # panels, past the first few breakpoints: a smooth stretch takes one or two
_FOR_A_SINGULAR_STRETCH = 32  # panels, which grow eightfold from about 1e-20 of it
USUAL_EVENTS = 512  # that there is room for, beside two for each switch
_ECHOES = 16  # that there is room for after each jump or event: one lag has twelve
_STORED_NUMBERS = 2**19  # panels times components, by default: about 0.3 GB for each integral
_LEAST_ORDER = 1 / 8  # that room for echoes allows for, since a fractional order may be traced

_FIRST_PANELS = 48  # of a first try: diffusion with memory takes 30 to 40
_FIRST_BYTES = 2**24  # which take about as long to clear as a few panels take to solve
_MORE_PANELS = 8  # from one try to the next, each of which compiles
_LEAST_SAVING = 3  # a factor on the room, for a try to be worth the risk of compiling again
_WORKING_PANELS = 16  # the arrays of one step, measured in stored panels
_DENSE_COPIES = 6  # of the band, that a step holds while it factorises
_SHARE = 0.8  # of the device's memory


class Rooms(NamedTuple):
    """As the fields of a `MarchedEquation`."""

    capacity: int
    anchor_room: int
    schedule_room: int


def fixed_loose_jumps(equation: Equation) -> np.ndarray:
    """Those of tables, if they are not among the breakpoints, which are traced."""
    return to_working(equation.jumps if is_traced(equation.edges) else [])


def count_edges(equation: Equation) -> int:
    """The ends, the breakpoints and the jumps of tables."""
    moving = len(equation.moving_jumps.places) if equation.moving_jumps else 0
    return len(equation.edges) + len(fixed_loose_jumps(equation)) + moving


def count_doses(equation: Equation) -> int:
    """The points of all `Jump` entries."""
    return sum(len(entry.at) for entry in equation.events if entry.at is not None)


def panel_bytes(equation: Equation, size: int) -> int:
    """What is stored for one panel: four blocks of each term, a row, and its part of the series."""
    signature = equation.signature
    pasts = sum(math.prod(shape) for shape in signature.memory_shapes)
    row = signature.components + pasts
    if signature.may_jump:
        row += (equation.order + 1) * signature.components + pasts
    blocks = 4 * gauss_count(size) * signature.components * len(equation.terms)
    return (blocks + size * (row + signature.components)) * signature.dtype.itemsize


def _default_capacity(equation: Equation) -> int:
    kernels, components = {t.kernel_name for t in equation.integrals}, equation.signature.components
    own = [tables for name, tables in equation.tables.items() if name not in kernels]
    noisy = [panels_for(knots, equation.edges, equation.order > 0) for one in own for knots in one]
    usual = int(np.clip(_STORED_NUMBERS // components, _FEWEST_PANELS, _USUAL_PANELS))
    stretches = count_edges(equation) + sum(np.size(term.lag) for term in equation.delays)
    usual += _FOR_A_STRETCH * max(stretches - _FEWEST_PANELS // 4, 0)
    return min(usual + min(max(noisy, default=0), MOST_PANELS // (4 * components)), MOST_PANELS)


def _known_anchors(equation: Equation, capacity: int) -> int:
    windows = [term for term in equation.integrals if term.kernel.support is not None]
    gains = [equation.order - term.derivative for term in equation.delays]
    gains += [equation.order - term.derivative + 1 for term in windows]
    least = min(gains, default=1) + isinstance(equation.law, Fractional) * _LEAST_ORDER
    shifts = sum(np.size(term.lag) for term in equation.delays) + 2 * len(windows)
    return anchor_room(count_edges(equation), shifts, least, capacity)


def find_rooms(equation: Equation, events: Events | None, panels: int | None) -> Rooms:
    """For so many `panels`, or by default."""
    capacity = panels or _default_capacity(equation)
    if events is None:
        return Rooms(capacity, _known_anchors(equation, capacity), schedule_room=0)
    has_echoes = bool(equation.delays) or any(term.kernel.support for term in equation.integrals)
    is_singular = any(term.kernel.family != "plain" for term in equation.integrals)
    each = _FOR_A_SINGULAR_STRETCH if is_singular else _FOR_A_STRETCH
    jumps = count_doses(equation)
    wanted = each * (jumps + len(events.switches) + max(events.room - USUAL_EVENTS, 0))
    wanted += _ECHOES * jumps * has_echoes
    capacity = panels or min(capacity + wanted // _FEWEST_PANELS * _FEWEST_PANELS, MOST_PANELS)
    known = _known_anchors(equation, capacity)
    added = jumps + events.room * (1 + bool(events.most_parted))
    added = max(added, min(_ECHOES * added, capacity)) if has_echoes else added
    return Rooms(capacity, known, schedule_room=known + 2 + added)


def fitting_capacity(
    equation: Equation, size: int, wanted: int, is_given: bool, band_entries: int
) -> int:
    """`wanted`, or if it is only the default, as many panels as fit. Else it refuses."""
    memory, count = _SHARE * device_memory(), equation.signature.components
    each = panel_bytes(equation, size)
    has = f"{memory / 1e9:.1f} GB can be had"
    for_band = _DENSE_COPIES * band_entries * to_working(0).itemsize
    if for_band > memory / 2:
        raise RefusedValue(
            f"Newton's matrix of these {count:,} components has no narrow band, and would need "
            f"{for_band / 1e9:.1f} GB where {has}. About "
            f"{int(count * math.sqrt(memory / 2 / for_band)):,} components would fit. If the stiff "
            "coupling lies near the diagonal, say so with Marching(bandwidth=...)."
        )
    most = int((memory - for_band) // each) - _WORKING_PANELS
    least = wanted if is_given else min(wanted, _FIRST_PANELS)
    if most >= least:
        return min(wanted, most)
    needs = for_band + each * (least + _WORKING_PANELS)
    remedy = f"About {int(count * memory / needs):,} components would fit"
    if is_given and most > 0:
        remedy = f"Marching(panels={most}) would fit"
    raise RefusedValue(
        f"{least:,} panels of {count:,} components need {needs / 1e9:.1f} GB, and {has}. {remedy}."
    )


def lesser_rooms(equation: Equation, size: int, capacity: int, anchors: int) -> tuple[int, ...]:
    """To try in turn before the default `capacity`, if that takes much memory."""
    stretches = anchors + count_doses(equation)
    room = max(_FIRST_BYTES // panel_bytes(equation, size), _FIRST_PANELS, 2 * stretches)
    rooms: list[int] = []
    while _LEAST_SAVING * room <= capacity or (not rooms and room == _FIRST_PANELS < capacity):
        rooms.append(room)
        room *= _MORE_PANELS
    return tuple(rooms)
