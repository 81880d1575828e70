"""Finding where a trace reads a table that jumps at a·x + b."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend import core

from ...numerics.arrays import Numeric, is_traced, to_working
from ...numerics.splines import TABLE_LOOKUP
from ..jaxprs import Atom, Step, bind, is_literal, steps_needed_for, type_of
from ..traces import Traced

_COPIES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
_SUMS = ("add", "neg", "sub")
_ROWS, _POINTS = 0, -1  # among the arrays of `at_traced_points`


class Lookup(NamedTuple):
    """A call of a table that jumps, at an argument that is linear in x."""

    rows: np.ndarray
    is_at_x: bool
    steps: list[Step]  # that make its `argument`
    argument: Atom


def _is_linear(steps: list[Step], x: core.Var, states: set[core.Var]) -> bool:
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


def linear_lookups(traced: Traced) -> Iterator[Lookup]:
    """Those in a function of x, and perhaps of states, that lie in no call or loop of its own."""
    jaxpr, count = traced.operations.jaxpr, len(traced.numbers)
    numbers: dict[Atom, Numeric] = dict(zip(jaxpr.invars, traced.numbers))
    x, *states = jaxpr.invars[count:]
    for step in jaxpr.eqns:
        if step.params.get("name") != TABLE_LOOKUP:
            continue
        rows, argument = step.invars[_ROWS], step.invars[_POINTS]
        steps = steps_needed_for(jaxpr, argument)
        is_known = rows in numbers and not is_traced(numbers[rows])
        if is_known and type_of(argument).size == 1 and _is_linear(steps, x, set(states)):
            is_at_x = all(own.primitive.name in _COPIES for own in steps)
            yield Lookup(np.asarray(numbers[rows]), is_at_x, steps, argument)


def line_of(
    traced: Traced, lookup: Lookup, numbers: Sequence[Numeric]
) -> tuple[Numeric | float, Numeric | float]:
    """The a and the b of its argument, with these `numbers` in place of those of the trace."""
    inputs = traced.operations.jaxpr.invars

    def argument(x: Array) -> Numeric:
        known: dict = dict(zip(inputs, [*numbers, x]))
        for step in lookup.steps:
            given = (atom.val if is_literal(atom) else known[atom] for atom in step.invars)
            known |= zip(step.outvars, bind(step, *given))
        return known[lookup.argument].reshape(())

    with jax.ensure_compile_time_eval():
        offset, slope = jax.jvp(argument, (to_working(0.0),), (to_working(1.0),))
    return (slope, offset) if is_traced((slope, offset)) else (float(slope), float(offset))
