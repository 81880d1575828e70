"""Following the jumps of a table that a function reads at a·x + b, as in table(x − delay)."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, concrete, epsilon, is_traced, namespace, to_working
from ...numerics.knots import Knots
from ...tracing.analysis.jumps import nudged
from ...tracing.analysis.lookups import line_of, linear_lookups
from ...tracing.calls import trace_everywhere, unless_it_needs_points
from ...tracing.sampling import Named
from ...tracing.traces import Traced
from ..functions.signals import table_behind
from .normal import Equation, MovingJumps, Nonlinear
from .shapes import functions_of_x

_MEETS = 64  # times eps of x: two formulas for one point differ by a few roundings


def _functions(equation: Equation) -> Iterator[tuple]:
    """Each function whose first argument is x or t, with examples of its others."""
    signature = equation.signature
    yield from ((named,) for named in functions_of_x(equation))
    yield from ((t.point, signature.example_y()) for t in equation.varying_delays if not t.is_lag)
    if isinstance(equation.law, Nonlinear):
        yield Named("rhs", equation.law.rhs), signature.example_y(), signature.example_memory()
    for index, term in enumerate(equation.terms):
        if term.integrand is not None and term.signal is None:
            yield term.integrand, *signature.integrand_states(term, index)


def _moved(knots: Knots, slope: Numeric | float, offset: Numeric | float) -> Knots:
    return Knots(*(np.sort((points - offset) / slope) for points in (knots.rows, knots.jumps)))


def _follow(traced: Traced, tables: tuple[Knots, ...]) -> tuple[tuple[Knots, ...], list[tuple]]:
    """The tables where they lie in x; and jumps that are traced, as they are and once nudged."""
    lookups, placed, moving = list(linear_lookups(traced)), [], []
    if all(lookup.is_at_x for lookup in lookups):
        return tables, []
    others = [nudged(number) if is_traced(number) else number for number in traced.numbers]
    for knots in tables:
        own = [one for one in lookups if np.array_equal(one.rows, to_working(knots.rows))]
        placed += [] if own and len(knots.jumps) else [knots]
        for lookup in own if len(knots.jumps) else ():
            line = line_of(traced, lookup, traced.numbers)
            if not is_traced(line):
                placed.append(_moved(knots, *line) if line[0] else Knots(knots.rows))
                continue
            placed.append(Knots(knots.rows))
            lines = line, line_of(traced, lookup, others)
            moving.append(tuple((to_working(knots.jumps) - b) / a for a, b in lines))
    return tuple(dict.fromkeys(placed)), moving


def _any_meet(equation: Equation, places: Array, others: Array) -> Array:
    """Whether a moving jump lies on an edge or a jump that does not move with it."""
    fixed = namespace(equation.edges).append(equation.edges[1:-1], to_working(equation.jumps))
    places, others = (jax.lax.stop_gradient(jnp.append(own, fixed)) for own in (places, others))
    order, edges = jnp.argsort(places), equation.edges
    slack = _MEETS * epsilon() * jnp.maximum(abs(edges[0]), abs(edges[-1]))
    is_inside = (places[order] > edges[0]) & (places[order] < edges[-1])
    meet = jnp.diff(places[order]) <= slack
    part = abs(jnp.diff(others[order])) > 2 * slack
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
