"""Finding constant indices that are out of range, which JAX would clamp in silence."""

from typing import Any

import jax
import numpy as np

from ...numerics.arrays import is_traced
from ..jaxprs import Atom, Step, all_steps, bind, inner_jaxprs, is_literal, type_of
from ..traces import Traced

_MOST_TURNS = 256  # of a loop that are followed: each costs about a millisecond


def check_indices(traced: Traced) -> None:
    """Raise IndexError for an index that is out of range, whatever the arguments are."""
    known = [None if is_traced(number) else number for number in traced.numbers]
    with jax.ensure_compile_time_eval():
        _Constants(traced.operations.jaxpr, known).check()


def _is_index_step(step: Step) -> bool:
    clamps = step.primitive.name == "gather" and step.params["mode"].name == "PROMISE_IN_BOUNDS"
    return clamps or step.primitive.name == "dynamic_slice"


class _Constants:
    """The values in one call of a jaxpr that follow from its known inputs. Others are None."""

    def __init__(self, closed: Any, inputs: list[Any]) -> None:
        self.jaxpr = jaxpr = getattr(closed, "jaxpr", closed)
        self.values = dict(zip(jaxpr.invars, inputs))
        self.values.update(zip(jaxpr.constvars, getattr(closed, "consts", ())))
        self.makers = {output: step for step in jaxpr.eqns for output in step.outvars}

    def whole_number(self, atom: Atom) -> Any:
        """The value of `atom` if it can be an index or a condition, and else None."""
        is_whole = getattr(getattr(atom.aval, "dtype", None), "kind", "f") in "biu"
        return self._value(atom) if is_whole else None

    def _value(self, atom: Atom) -> Any:
        if is_literal(atom):
            return atom.val
        if atom not in self.values and atom in self.makers:
            step = self.makers[atom]
            operands = list(map(self._value, step.invars))
            found: list = [None] * len(step.outvars)
            if all(operand is not None for operand in operands) and not step.effects:
                found = bind(step, *operands)
            self.values.update(zip(step.outvars, found))
        value = self.values.get(atom)
        return None if is_traced(value) else value

    def check(self) -> None:
        """Raise IndexError for any step here, or in a jaxpr within one."""
        for step in self.jaxpr.eqns:
            if _is_index_step(step):
                _check_starts(step, list(map(self.whole_number, step.invars[1:])))
            inner = list(inner_jaxprs(step))
            if any(_is_index_step(own) for jaxpr in inner for own in all_steps(jaxpr)):
                _check_calls(step, inner, list(map(self.whole_number, step.invars)))


def _check_calls(step: Step, inner: list[Any], operands: list[Any]) -> None:
    """The inputs of the last inner jaxpr are the last operands, and so for all that are like it."""
    if "length" in step.params:
        _check_turns(step, inner[0], operands)
        return
    if "branches" in step.params and operands[0] is not None:
        inner = [inner[int(operands[0])]]
    shapes = [[type_of(a).shape for a in getattr(one, "jaxpr", one).invars] for one in inner]
    first = len(operands) - len(shapes[-1])
    is_aligned = shapes[-1] == [type_of(atom).shape for atom in step.invars[first:]]
    for one, own in zip(inner, shapes):
        _Constants(one, operands[first:] if is_aligned and own == shapes[-1] else []).check()


def _check_turns(step: Step, body: Any, operands: list[Any]) -> None:
    """The inputs of a `scan` are constants, a carry, and arrays that have an axis more."""
    jaxpr, length = getattr(body, "jaxpr", body), step.params["length"]
    unscanned, carried = (
        sum(type_of(a).shape == type_of(b).shape for a, b in zip(*pair))
        for pair in ((step.invars, jaxpr.invars), (step.outvars, jaxpr.outvars))
    )
    fixed = operands[: unscanned - carried]
    carry = operands[unscanned - carried : unscanned]
    varies = any(operand is not None for operand in operands[unscanned - carried :])
    turns = range(length)[:: -1 if step.params["reverse"] else 1]
    for turn in turns[: _MOST_TURNS if varies else 1]:
        rows = [None if array is None else array[turn] for array in operands[unscanned:]]
        constants = _Constants(body, fixed + carry + rows)
        constants.check()
        carry = list(map(constants.whole_number, jaxpr.outvars[:carried]))


def _check_starts(step: Step, indices: list[Any]) -> None:
    starts = dict(enumerate(indices))
    if step.primitive.name == "gather" and indices[0] is not None:
        axes = step.params["dimension_numbers"].start_index_map
        starts = dict(zip(axes, np.moveaxis(np.asarray(indices[0]), -1, 0)))
    for axis, start in starts.items():
        if start is None:
            continue
        start, shape = np.asarray(start), type_of(step.invars[0]).shape
        outside = start[(start < 0) | (start > shape[axis] - step.params["slice_sizes"][axis])]
        if outside.size:
            index = outside[0] - shape[axis] * (outside[0] < 0)
            raise IndexError(f"index {index} is out of range for axis {axis} of shape {shape}")
