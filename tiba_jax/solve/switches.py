"""Keeping a derivative across a jump that was not located from passing for a number.

Panels hold still when a parameter moves a switch within them, so the derivative would miss that.
Only under differentiation, this looks for such a jump along the solution. If there is one, the
derivatives are NaN and the status says why.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..methods.base import Found, States
from ..methods.status import Status, has_values
from ..numerics.arrays import (
    GOLDEN,
    Numeric,
    PointFunction,
    PyTree,
    epsilon,
    is_under_jit,
    namespace,
    real_dtype,
    record,
    static,
    take,
    to_working,
)
from ..numerics.quadrature import strictly_inside
from ..numerics.transforms.derivatives import leaves_at, moving, with_leaves
from ..problems.functions.tables import Table
from ..problems.lowering.normal import Equation, Linear, Nonlinear
from ..problems.lowering.shapes import functions_of_x
from ..problems.lowering.signature import Signature
from ..problems.lowering.terms import VaryingDelayTerm
from ..tracing.analysis.jumps import find_jumps, may_jump, may_move_a_jump, nudged
from ..tracing.calls import make_program, trace_everywhere, unless_it_needs_points
from ..tracing.functions import Vmapped, function_of_x
from ..tracing.sampling import Named

_SCAN_POINTS = 4097  # as many as Marching looks at: it cannot have resolved a narrower pulse
_ENDLESS = 64  # times the interval: how much of an endless history is scanned, in 64 steps for each
_PAIRS_AT_ONCE = 1024  # so that the cost follows the panels that were used, and not their room
_ON_AN_ANCHOR = 64  # times eps of x: two formulas for one point differ by a few roundings


@record
class Suspect:
    """A function that may jump, with the line along which to look."""

    term: int | None = static()  # for a function of y, how many terms it reads
    takes_memory: bool = static()
    along: int | None = static()  # the argument that is x or t, and so may be on a breakpoint
    function: Any
    line: tuple  # the first and the last value of each argument, unless it is a function of y
    is_hidden: ArrayLike = False  # whether a jump lies on an anchor that moves with something else


def _if_it_may_jump(named: Named, ends: Numeric, *states: PyTree) -> PointFunction | None:
    """The function of one coordinate between `ends`, in a form that `jit` can call, or None."""
    if not callable(named.value) or isinstance(named.value, Table):
        return None
    inside = ends[:1] + (ends[-1:] - ends[:1]) * GOLDEN  # and hardly on a breakpoint
    try:
        program = make_program(named.value, named.name, inside, *states)
    except TypeError:  # under `grad` alone, a Python `if` may compare a parameter
        if is_under_jit():
            raise
        return None
    return function_of_x(named, ends, *states) if may_jump(program) else None


def find_suspects(equation: Equation, is_located: Callable[[str], bool]) -> list[Suspect]:
    """The functions of `equation` that compare or round, but for those whose name `is_located`."""
    signature, edges, law = equation.signature, equation.edges, equation.law
    start, end, found = edges[0], edges[-1], []

    def add(named: Named, first: Numeric, last: Numeric, along: int | None) -> None:
        ends = to_working(namespace(first, last).stack([first, last]))
        line = strictly_inside(ends, first, last, steps=3)
        found.append(Suspect(None, False, along, _if_it_may_jump(named, ends), (line,)))

    for named in functions_of_x(equation):
        if not is_located(named.name):
            add(named, start, end, 0)
    for term, lag in equation.looking_back:
        if isinstance(term, VaryingDelayTerm) and is_located(term.history_name):
            continue
        lag = namespace(lag, end).where(lag < np.inf, lag, _ENDLESS * (end - start))
        add(term.history, start - lag - epsilon() * (abs(start) + end - start), start, None)
    for term in equation.integrals:
        if term.kernel.lagged:
            first, last = term.kernel.support or (-equation.length * term.whole_interval, np.inf)
            xp = namespace(first, last, end)
            add(term.smooth, first, xp.minimum(last, xp.maximum(first, 0) + equation.length), None)
        elif callable(term.kernel.smooth):
            traced = unless_it_needs_points(partial(trace_everywhere, *term.smooth[::-1], 2), edges)
            ends = edges[:: len(edges) - 1]
            kernel = Vmapped(traced) if traced and may_jump(traced) else None
            fixed, varied = (strictly_inside(ends, start, end, steps) for steps in (1, 3))
            found.append(Suspect(None, False, 0, kernel, (varied, fixed[np.array([0, 0])])))
            found.append(Suspect(None, False, 1, kernel, (fixed[np.array([1, 1])], varied)))
    for name, point in (t.point for t in equation.varying_delays if not t.is_lag):
        if isinstance(law, Linear) and not is_located(name):  # where it does not read y
            add(Named(name, lambda x, at=point: at(x, signature.example_y())), start, end, 0)
        elif signature.may_jump and not is_located(name):
            own = _if_it_may_jump(Named(name, point), edges, signature.example_y())
            found.append(Suspect(0, False, 0, own, ()))
    if signature.may_jump and not isinstance(law, Linear):
        for index, term in enumerate(equation.terms):
            if term.integrand is not None and not (term.signal or is_located(term.integrand.name)):
                own = _if_it_may_jump(
                    term.integrand, edges, *signature.integrand_states(term, index)
                )
                found.append(Suspect(index, term.reads_memory, 0, own, ()))
        if isinstance(law, Nonlinear) and not is_located("rhs"):
            own = _if_it_may_jump(
                Named("rhs", law.rhs), edges, signature.example_y(), signature.example_memory()
            )
            found.append(Suspect(len(equation.terms), True, 0, own, ()))
    is_hidden = equation.moving_jumps.any_meet if equation.moving_jumps else np.False_
    return [replace(one, is_hidden=is_hidden) for one in found if one.function is not None]


def _path(suspect: Suspect, signature: Signature, states: States) -> tuple[list, Numeric | float]:
    """The arguments at a row of points, and how many of those count."""
    if suspect.term is None:
        shares = to_working(np.linspace(0, 1, _SCAN_POINTS))
        return [first + (last - first) * shares for first, last in suspect.line], _SCAN_POINTS
    memory = [signature.as_memory(states.terms[: suspect.term])] if suspect.takes_memory else []
    return [states.x, signature.as_y(states.levels), *memory], states.count


def _misleads(
    suspect: Suspect,
    places: list[int],
    path: list,
    count: Numeric | float,
    anchors: Numeric,
    anchors_move: bool,
) -> Array:
    """Whether it has a jump that moves unlike the panels. Its leaves at `places` move."""
    shifted = with_leaves(suspect.function, nudged(leaves_at(suspect.function, places)))
    coordinates = len(suspect.line) or 1
    slack = _ON_AN_ANCHOR * epsilon() * jnp.max(jnp.abs(anchors))

    def twin(*arguments: PyTree) -> Array:
        states = jax.vmap(nudged)(arguments[coordinates:]) if suspect.term is not None else ()
        return shifted(*arguments[:coordinates], *states)

    def in_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = jnp.minimum(state[0] + np.arange(_PAIRS_AT_ONCE + 1, dtype=np.int32), count - 1)
        points = jax.tree.map(lambda array: take(array, rows), path)
        jumps = find_jumps(suspect.function, twin, points)
        is_located = jnp.asarray(False)
        if suspect.along is not None:
            x = points[suspect.along]
            after = take(anchors, jnp.searchsorted(anchors, x[:-1] - slack))
            is_located = jnp.abs(x[:-1] + jumps.fraction * jnp.diff(x) - after) <= slack
            if suspect.term is not None:  # elsewhere across an anchor, it is y that has jumped
                jumps = jumps._replace(exists=jumps.exists & (is_located | (after > x[1:])))
        is_lost = ~is_located if anchors_move else jumps.moves
        return state[0] + _PAIRS_AT_ONCE, state[1] | jnp.any(jumps.exists & is_lost)

    first = (jnp.int32(0), jnp.asarray(False))
    return jax.lax.while_loop(lambda state: state[0] < count - 1, in_block, first)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def guarded(signature: Signature, suspects: list[Suspect], found: Found) -> tuple[Array, Array]:
    """The status, and 1 as a factor on y, whose derivatives are NaN across such a jump."""
    return found.status, jnp.ones((), real_dtype())


def _guarded_jvp(signature: Signature, primals: tuple, tangents: tuple) -> tuple:
    suspects, found = jax.lax.stop_gradient(primals)
    status, one = guarded(signature, *primals)
    anchors_move = bool(moving(tangents[1].series.anchors))
    is_lost = jnp.asarray(False)
    for suspect, tangent in zip(suspects, tangents[0]):
        places = list(moving(tangent.function))
        may_move = bool(places) or suspect.term is not None
        if isinstance(suspect.function, Vmapped):
            may_move = may_move_a_jump(suspect.function.traced, places, len(suspect.line) or 1)
        if may_move or anchors_move:
            is_lost |= suspect.is_hidden & may_move
            path = _path(suspect, signature, found.states)
            is_lost |= _misleads(suspect, places, *path, found.series.anchors, anchors_move)
    is_lost &= has_values(status)
    total = sum(jnp.sum(jnp.real(tangent)) for tangent in moving(tangents).values())
    change = jnp.where(is_lost, total, 0) * jnp.where(is_lost, jnp.nan, 0) * one
    status = jnp.where(is_lost, Status.JUMP_NOT_LOCATED.value, status)
    return (status, one), (np.zeros((), jax.dtypes.float0), change)


guarded.defjvp(_guarded_jvp, symbolic_zeros=True)
