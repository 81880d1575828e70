"""Walking and evaluating the steps of a jaxpr."""

from collections.abc import Iterator
from typing import Any, TypeGuard, cast

import jax
from jax import Array
from jax.extend import core

from ..numerics.arrays import PyTree

Step = core.JaxprEqn
Atom = core.Var | core.Literal


def inner_jaxprs(step: Step) -> Iterator[Any]:
    """The jaxprs among the parameters of `step`."""
    for parameter in step.params.values():
        for inner in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(inner, "eqns"):
                yield inner


def all_steps(jaxpr: core.Jaxpr) -> Iterator[Step]:
    """The equations of `jaxpr`, and of those nested in it."""
    for step in jaxpr.eqns:
        yield step
        for inner in inner_jaxprs(step):
            yield from all_steps(inner)


def called_jaxpr(step: Step) -> Any:
    """The jaxpr that `step` calls with its own inputs, if it is a plain call."""
    if step.primitive.name in ("jit", "pjit", "custom_jvp_call", "remat2", "closed_call"):
        return next(inner_jaxprs(step))
    return None


def type_of(atom: Atom) -> jax.core.ShapedArray:
    """That of an input or an output of a step, all of which are arrays here."""
    return cast(jax.core.ShapedArray, atom.aval)


def is_literal(atom: object) -> TypeGuard[core.Literal]:
    """Whether that input of a step is a number, and not a variable."""
    return isinstance(atom, core.Literal)


def bind(step: Step, *operands: PyTree, **changes: object) -> list[Array]:
    """The outputs of `step` on `operands`, with `changes` to the parameters of a plain one."""
    if any(inner_jaxprs(step)):  # which each version of JAX binds in its own way
        inputs: list = [core.Var(atom.aval) for atom in step.invars]
        unnamed = next(inner_jaxprs(step))
        unnamed = getattr(unnamed, "jaxpr", unnamed).debug_info
        unnamed = unnamed._replace(arg_names=None, result_paths=None)
        steps = [step.replace(invars=inputs)]
        jaxpr = core.Jaxpr([], inputs, step.outvars, steps, step.effects, unnamed)
        return jax.core.eval_jaxpr(jaxpr, [], *operands)
    result = step.primitive.bind(*operands, **step.params | changes)
    return result if step.primitive.multiple_results else [result]


def steps_needed_for(jaxpr: core.Jaxpr, output: Atom) -> list[Step]:
    """Those steps of `jaxpr` that this value depends on, in order."""
    needed, steps = set() if is_literal(output) else {output}, []
    for step in reversed(jaxpr.eqns):
        if needed.intersection(step.outvars):
            steps.append(step)
            needed.update(atom for atom in step.invars if not is_literal(atom))
    return steps[::-1]
