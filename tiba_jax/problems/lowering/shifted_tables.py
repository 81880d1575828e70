"""Following the jumps of a table that a function reads at a·x + b, as in table(x − delay)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import AnyArray, concrete, epsilon, is_traced, namespace, to_working
from ...numerics.knots import Knots
from ...numerics.splines import TABLE_LOOKUP
from ...tracing.analysis.jumps import nudged
from ...tracing.calls import trace_everywhere, unless_it_needs_points
from ...tracing.jaxprs import bind, is_literal, steps_needed_for
from ...tracing.sampling import Named
from ...tracing.traces import Traced
from ..functions.signals import table_behind
from .normal import Equation, MovingJumps, Nonlinear
from .shapes import functions_of_x

_COPIES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
_SUMS = ("add", "neg", "sub")
_ROWS, _POINTS = 0, -1  # among the arrays of `at_traced_points`
_MEETS = 64  # times eps of x: two formulas for one point differ by a few roundings


class _Lookup(NamedTuple):
    """A call of a table that jumps, at an argument that is linear in x."""

    rows: np.ndarray
    is_at_x: bool
    steps: list[Any]  # that make its `argument`
    argument: Any


def _is_linear(steps: list[Any], x: Any, states: set[Any]) -> bool:
    """Whether the last of the `steps` gives a·x + b."""
    moving = {x}
    for step in steps:
        inputs = [None if is_literal(atom) else atom for atom in step.invars]
        moves, name = [atom in moving for atom in inputs], step.primitive.name
        is_scaling = (name == "mul" and not all(moves)) or (name == "div" and not moves[1])
        if states.intersection(inputs) or (
            any(moves) and not (name in _COPIES + _SUMS or is_scaling)
        ):
            return False
        moving.update(step.outvars * any(moves))
    return bool(steps) and steps[-1].outvars[0] in moving


def _lookups(traced: Traced) -> Iterator[_Lookup]:
    jaxpr, count = traced.operations.jaxpr, len(traced.numbers)
    numbers, (x, *states) = dict(zip(jaxpr.invars, traced.numbers)), jaxpr.invars[count:]
    for step in jaxpr.eqns:
        if step.params.get("name") != TABLE_LOOKUP:
            continue
        rows, argument = step.invars[_ROWS], step.invars[_POINTS]
        steps = steps_needed_for(jaxpr, argument)
        is_known = rows in numbers and not is_traced(numbers[rows])
        if is_known and argument.aval.size == 1 and _is_linear(steps, x, set(states)):
            is_at_x = all(own.primitive.name in _COPIES for own in steps)
            yield _Lookup(np.asarray(numbers[rows]), is_at_x, steps, argument)


def _line(traced: Traced, lookup: _Lookup, numbers: Any) -> tuple[AnyArray, AnyArray]:
    """The a and the b of its argument."""
    inputs = traced.operations.jaxpr.invars

    def argument(x: Array) -> Array:
        known = dict(zip(inputs, [*numbers, x]))
        for step in lookup.steps:
            given = (atom.val if is_literal(atom) else known[atom] for atom in step.invars)
            known |= zip(step.outvars, bind(step, *given))
        return known[lookup.argument].reshape(())

    with jax.ensure_compile_time_eval():
        offset, slope = jax.jvp(argument, (to_working(0.0),), (to_working(1.0),))
    return (slope, offset) if is_traced((slope, offset)) else (float(slope), float(offset))


def _functions(equation: Equation) -> Iterator[tuple]:
    """Each function whose first argument is x or t, with examples of its others."""
    signature = equation.signature
    yield from ((named,) for named in functions_of_x(equation))
    if isinstance(equation.law, Nonlinear):
        yield Named("rhs", equation.law.rhs), signature.example_y(), signature.example_memory()
    for index, term in enumerate(equation.terms):
        if term.integrand is not None and term.signal is None:
            yield term.integrand, *signature.integrand_states(term, index)


def _moved(knots: Knots, slope: float, offset: float) -> Knots:
    return Knots(*(np.sort((points - offset) / slope) for points in (knots.rows, knots.jumps)))


def _follow(traced: Traced, tables: tuple[Knots, ...]) -> tuple[tuple[Knots, ...], list[tuple]]:
    """The tables where they lie in x; and jumps that are traced, as they are and once nudged."""
    lookups, placed, moving = list(_lookups(traced)), [], []
    if all(lookup.is_at_x for lookup in lookups):
        return tables, []
    others = [nudged(number) if is_traced(number) else number for number in traced.numbers]
    for knots in tables:
        own = [one for one in lookups if np.array_equal(one.rows, to_working(knots.rows))]
        placed += [] if own and len(knots.jumps) else [knots]
        for lookup in own if len(knots.jumps) else ():
            line = _line(traced, lookup, traced.numbers)
            if not is_traced(line):
                placed.append(_moved(knots, *line) if line[0] else Knots(knots.rows))
                continue
            placed.append(Knots(knots.rows))
            lines = line, _line(traced, lookup, others)
            moving.append(tuple((to_working(knots.jumps) - b) / a for a, b in lines))
    return tuple(dict.fromkeys(placed)), moving


def _any_meet(equation: Equation, places: Array, others: Array) -> Array:
    """Whether a moving jump lies on an edge or a jump that does not move with it."""
    fixed = namespace(equation.edges).append(equation.edges[1:-1], to_working(equation.jumps))
    places, others = (jax.lax.stop_gradient(jnp.append(own, fixed)) for own in (places, others))
    order, edges = jnp.argsort(places), equation.edges
    slack = _MEETS * epsilon() * jnp.maximum(abs(edges[0]), abs(edges[-1]))
    is_inside = (places[order] > edges[0]) & (places[order] < edges[-1])
    meet, part = jnp.diff(places[order]) <= slack, abs(jnp.diff(others[order])) > 2 * slack
    return jnp.any(meet & part & is_inside[1:])


def with_shifted_tables(equation: Equation) -> Equation:
    """`equation`, with the jumps of its tables where they lie in x, as far as that can be told."""
    tables, moving = dict(equation.tables), []
    for (name, data), *states in _functions(equation):
        if table_behind(data) or not any(len(knots.jumps) for knots in tables.get(name, ())):
            continue
        attempt = partial(trace_everywhere, data, name, 1, *states)
        if traced := unless_it_needs_points(attempt, concrete(equation.edges)):
            tables[name], own = _follow(traced, tables[name])
            moving += own
    equation = equation._replace(tables=tables)
    if not moving:
        return equation
    places, others = map(jnp.concatenate, zip(*moving))
    return equation._replace(moving_jumps=MovingJumps(places, _any_meet(equation, places, others)))
