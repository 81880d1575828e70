"""Where a pass over the interval stands, and what it keeps of each panel."""

import math
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ....numerics.arrays import real_dtype, to_working
from ....numerics.loops import SHARED, Shared
from ..breaks.locating import first_event_state
from ..breaks.schedule import Schedule
from ..equation import MarchedEquation
from ..panel.estimate import Sizes
from ..panel.nodes import gauss_count
from .control import StepControl, first_control
from .lockstep import Lockstep

GOING = -1  # in place of a status
_FEW_LAGS = 2  # as of one support: narrow panels then widen from echo to echo before they multiply


class Pass(NamedTuple):
    """Where a pass stands."""

    panel: Shared  # its number
    status: Shared  # a `Status`, or `GOING`
    rising: Array  # on how many panels in a row of this segment y has risen fast, to its largest
    attempts: Shared
    forced: Shared
    local_error: Array  # the largest in y on one panel
    quadrature_error: Array
    difference: Array  # the largest from the first pass, in a check
    control: Annotated[StepControl, SHARED]
    pasts: tuple[Array, ...]  # the largest of each term so far
    start: Array  # (n, d)
    last_highest: Array  # (d,): the unknowns at the last node
    last_rise: Array  # (d,): their slope there times the panel's width, or 0 where they may jump
    sizes: Sizes
    event_state: Any  # if there are events
    lockstep: Lockstep | None = None  # if the panels are shared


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
    # For each edge, how many panels before it have a feature, if narrow ones could multiply.
    features: Array | None


def _row_shapes(equation: MarchedEquation) -> Row:
    count, size = equation.signature.components, equation.size
    pasts: Any = [np.empty((size, math.prod(shape))) for shape in equation.signature.memory_shapes]
    lower: Any = np.empty((equation.order, count))
    highest: Any = np.empty((size, count))
    states = np.empty(size), np.empty((size, equation.order + 1, count)), pasts
    return Row(highest, lower, lower, tuple(pasts), states if equation.signature.may_jump else None)


def as_rows(equation: MarchedEquation, flat: Array) -> Row:
    """The parts of one flat row, or of several."""
    structure: PyTreeDef
    likes, structure = jax.tree.flatten(_row_shapes(equation))
    parts = jnp.split(flat, np.cumsum([like.size for like in likes[:-1]]), axis=-1)
    return structure.unflatten(a.reshape(flat.shape[:-1] + b.shape) for a, b in zip(parts, likes))


def empty_track(equation: MarchedEquation, schedule: Schedule | None) -> Track:
    """Room for every panel and one more."""
    zeros = partial(jnp.zeros, dtype=equation.signature.dtype)
    room = equation.capacity + 1
    widths = [t.width if t.integrand else equation.signature.components for t in equation.terms]
    blocks = tuple(zeros((4 * room, gauss_count(equation.size), width)) for width in widths)
    rows = zeros((room, sum(like.size for like in jax.tree.leaves(_row_shapes(equation)))))
    edges = to_working(jnp.minimum(jnp.arange(room + 1), 1)[:, None] * np.array([[1, 0]]))
    # A point counts double, since its narrow panels come back no wider.
    has_many_lags = equation.count_echoes() + 2 * len(equation.points) > _FEW_LAGS
    features = jnp.zeros(room + 1, real_dtype()) if has_many_lags else None
    return Track(edges, rows, blocks, schedule, features)


def first_pass(equation: MarchedEquation) -> Pass:
    """Before any panel."""
    zero, none = jnp.zeros((), real_dtype()), jnp.int32(0)
    first_sizes = jnp.abs(equation.first_values)
    row = jnp.zeros(equation.signature.components, equation.signature.dtype)
    return Pass(
        panel=none,
        status=jnp.int32(GOING),
        rising=none,
        attempts=none,
        forced=none,
        local_error=zero,
        quadrature_error=zero,
        difference=zero,
        control=first_control(equation.length),
        pasts=(zero,) * len(equation.terms),
        start=jnp.asarray(equation.initial),
        last_highest=row if equation.guess is None else row + equation.guess,
        last_rise=row,
        sizes=Sizes(seen=first_sizes, of_rejected=jnp.zeros_like(first_sizes)),
        event_state=equation.events and first_event_state(equation),
    )
