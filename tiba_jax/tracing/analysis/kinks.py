"""The kinks in a gauge, which can hide a dip between two nodes from any polynomial through them.

Each comes from a smooth number, its cause: abs(a) bends where a passes zero, and sqrt(a) or a
distance may where it turns round.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ...numerics.arrays import PyTree, real_dtype
from ..jaxprs import Atom, Step, all_steps, bind, called_jaxpr, is_literal
from ..traces import Choice, Traced
from .jumps import is_smooth_call, rounds

_OF_TWO = ("max", "min")
_COMPARISONS = ("gt", "ge", "lt", "le")
_REDUCTIONS = ("reduce_max", "reduce_min")
_BENDING = ("abs", "clamp", "hypot", "sqrt", *_OF_TWO, *_REDUCTIONS)
_MOST_COMPARED = 12  # entries of a reduction, whose every pair is a cause
_X, _STATE = "x", "state"  # what a value may depend on, beside the numbers of causes


class Cause(NamedTuple):
    """Of some kinks."""

    values: Array  # (..., kinks)
    at_a_turn: bool  # else at a zero
    reads_state: bool


def _causes(name: str, inputs: list) -> tuple[list[Array], bool]:
    """Those of one step, and whether they act at a turn."""
    if name == "sqrt" or (name == "abs" and jnp.iscomplexobj(inputs[0])):
        return [jnp.abs(inputs[0]) ** 2 if name == "abs" else inputs[0].real], True
    if name == "hypot":
        return [jnp.abs(inputs[0]) ** 2 + jnp.abs(inputs[1]) ** 2], True
    if not all(jnp.issubdtype(jnp.result_type(one), jnp.floating) for one in inputs):
        return [], False
    if name in ("abs", "sign"):
        return inputs, False
    if name in _OF_TWO + _COMPARISONS:
        return [inputs[0] - inputs[1]], False
    if name == "clamp":
        return [inputs[1] - inputs[0], inputs[1] - inputs[2]], False
    if name in _REDUCTIONS and jnp.size(inputs[0]) <= _MOST_COMPARED:
        entries = jnp.ravel(inputs[0])
        first, second = np.triu_indices(len(entries), 1)
        return [entries[first] - entries[second]], False
    return [], False


class _Walk:
    """One evaluation, which notes for each value the causes that it depends on."""

    def __init__(self, is_condition: bool) -> None:
        self.is_condition = is_condition  # else its comparisons are located as switches
        self.causes: list[Cause] = []
        self.compared: frozenset = frozenset()

    def _note(self, step: Step, inputs: list, sources: frozenset) -> frozenset:
        name = step.params.get("name", "") if is_smooth_call(step) else step.primitive.name
        if not sources & {_X, _STATE}:
            return sources
        if rounds(step):
            self.compared |= sources
        if name not in _BENDING and not self.is_condition:
            return sources
        causes, at_a_turn = _causes(name, inputs)
        for values in causes:
            flat = jnp.ravel(values).astype(real_dtype())
            self.causes.append(Cause(flat, at_a_turn, _STATE in sources))
            sources |= {len(self.causes) - 1}
        return sources

    def __call__(
        self, closed: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[tuple]
    ) -> list[tuple]:
        """The inputs and the outputs are pairs of a value and its sources."""
        jaxpr = getattr(closed, "jaxpr", closed)
        none = frozenset[int | str]()
        constants = ((value, none) for value in getattr(closed, "consts", ()))
        known = dict(zip(jaxpr.constvars, constants)) | dict(zip(jaxpr.invars, inputs))

        def read(atoms: Sequence[Atom]) -> list[tuple]:
            return [(atom.val, none) if is_literal(atom) else known[atom] for atom in atoms]

        for step in jaxpr.eqns:
            given, called = read(step.invars), called_jaxpr(step)
            if called is not None and not is_smooth_call(step):
                known |= zip(step.outvars, self(called, given))
                continue
            values = [value for value, _ in given]
            sources = self._note(step, values, none.union(*(own for _, own in given)))
            known |= (
                (out, (value, sources)) for out, value in zip(step.outvars, bind(step, *values))
            )
        return read(jaxpr.outvars)


def causes_of_kinks(traced: Traced, is_condition: bool, *arguments: Any) -> list[Cause]:
    """At points (m,) with their states: those in a condition, or else in the gauges of switches."""
    if isinstance(traced, Choice):
        return [
            cause._replace(values=jnp.where(traced.index == index, cause.values, 0))
            for index, branch in enumerate(traced.branches)
            for cause in causes_of_kinks(branch, is_condition, *arguments)
        ]
    names = _BENDING + (*_COMPARISONS, "sign") * is_condition
    if not any(step.primitive.name in names for step in all_steps(traced.operations.jaxpr)):
        return []
    found: list[Cause] = []

    def at_one_point(walk: _Walk, x: Array, *states: PyTree) -> list[Array]:
        inputs = [(number, frozenset[str]()) for number in traced.numbers] + [(x, frozenset([_X]))]
        inputs += [(state, frozenset([_STATE])) for state in jax.tree.leaves(states)]
        ((_, sources),) = walk(traced.operations.jaxpr, inputs)
        wanted = sources if is_condition else walk.compared
        found.extend(cause for index, cause in enumerate(walk.causes) if index in wanted)
        return [cause.values for cause in found]

    values = jax.vmap(partial(at_one_point, _Walk(is_condition)))(*arguments)
    return [cause._replace(values=own) for cause, own in zip(found, values) if own.size]
