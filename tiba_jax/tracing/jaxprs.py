"""Walking and evaluating the steps of a jaxpr."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend import core


def inner_jaxprs(step: Any) -> Iterator[Any]:
    """The jaxprs among the parameters of `step`."""
    for parameter in step.params.values():
        for inner in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(inner, "eqns"):
                yield inner


def all_steps(jaxpr: Any) -> Iterator[Any]:
    """The equations of `jaxpr`, and of those nested in it."""
    for step in jaxpr.eqns:
        yield step
        for inner in inner_jaxprs(step):
            yield from all_steps(inner)


def called_jaxpr(step: Any) -> Any:
    """The jaxpr that `step` calls with its own inputs, if it is a plain call."""
    if step.primitive.name in ("jit", "pjit", "custom_jvp_call", "remat2", "closed_call"):
        return next(inner_jaxprs(step))
    return None


def is_literal(atom: Any) -> bool:
    """Whether that input of a step is a number, and not a variable."""
    return isinstance(atom, core.Literal)


def bind(step: Any, *operands: Any, **changes: Any) -> list[Any]:
    """The outputs of `step` on `operands`, with `changes` to the parameters of a plain one."""
    if any(inner_jaxprs(step)):  # which each version of JAX binds in its own way
        inputs = [core.Var(atom.aval) for atom in step.invars]
        unnamed = next(inner_jaxprs(step))
        unnamed = getattr(unnamed, "jaxpr", unnamed).debug_info
        unnamed = unnamed._replace(arg_names=None, result_paths=None)
        steps = [step.replace(invars=inputs)]
        jaxpr = core.Jaxpr([], inputs, step.outvars, steps, step.effects, unnamed)
        return jax.core.eval_jaxpr(jaxpr, [], *operands)
    result = step.primitive.bind(*operands, **step.params | changes)
    return result if step.primitive.multiple_results else [result]


def steps_needed_for(jaxpr: Any, output: Any) -> list[Any]:
    """Those steps of `jaxpr` that this value depends on, in order."""
    needed, steps = set() if is_literal(output) else {output}, []
    for step in reversed(jaxpr.eqns):
        if needed.intersection(step.outvars):
            steps.append(step)
            needed.update(atom for atom in step.invars if not is_literal(atom))
    return steps[::-1]
