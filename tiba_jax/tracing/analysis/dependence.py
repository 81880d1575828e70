"""Which values in a trace differ between the members of a batch, as `vmap` would find."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core

from ...numerics.arrays import PyTree
from ...numerics.transforms.members import OVER_MEMBERS
from ..jaxprs import Atom, Step, called_jaxpr, is_literal
from ..traces import Traced


def _either(*rows: Sequence[bool]) -> list[bool]:
    return list(map(any, zip(*rows)))


def in_a_loop(step: Step, inputs: list[bool]) -> tuple[bool, list[bool]]:
    """For a `while`: whether its condition differs, and which parts of its state do."""
    first, second = step.params["cond_nconsts"], step.params["body_nconsts"]
    state, before = inputs[first + second :], None
    while state != before:
        after = varying_outputs(step.params["body_jaxpr"], inputs[first : first + second] + state)
        state, before = _either(state, after), state
    (ends_apart,) = varying_outputs(step.params["cond_jaxpr"], inputs[:first] + state)
    return ends_apart, [ends_apart or flag for flag in state]


def varying_results(step: Step, inputs: list[bool]) -> list[bool]:
    """Which results of `step` differ, given which of its inputs do."""
    name = step.primitive.name
    if name == OVER_MEMBERS or not any(inputs):
        return [False] * len(step.outvars)
    if name == "while":
        return in_a_loop(step, inputs)[1]
    if name == "cond" and not inputs[0]:
        return _either(*(varying_outputs(one, inputs[1:]) for one in step.params["branches"]))
    if (inner := called_jaxpr(step)) is not None:
        return varying_outputs(inner, inputs)
    return [True] * len(step.outvars)


def varying_outputs(closed: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[bool]) -> list[bool]:
    """The same for a whole jaxpr."""
    jaxpr = getattr(closed, "jaxpr", closed)
    varying = {variable for variable, differs in zip(jaxpr.invars, inputs) if differs}

    def flags(atoms: Sequence[Atom]) -> list[bool]:
        return [not is_literal(atom) and atom in varying for atom in atoms]

    for step in jaxpr.eqns:
        results = zip(step.outvars, varying_results(step, flags(step.invars)))
        varying.update(variable for variable, differs in results if differs)
    return flags(jaxpr.outvars)


def varying_of(traced: Traced, arguments: Sequence[bool]) -> Any:
    """The result of `traced` with a flag for each array, given one for each argument's leaf."""
    inputs = [False] * len(traced.numbers) + list(arguments)
    return traced.result.unflatten(varying_outputs(traced.operations.jaxpr, inputs))


def varying_leaves(function: Callable, shared: PyTree, own: PyTree) -> tuple[list[int], Any]:
    """Which leaves of function(shared, own) may depend on `own`, and the shapes of them all."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(shared, own)
    inputs = [False] * len(jax.tree.leaves(shared)) + [True] * len(jax.tree.leaves(own))
    return [place for place, varies in enumerate(varying_outputs(closed, inputs)) if varies], shapes
