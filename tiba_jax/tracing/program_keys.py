"""What two traces share if they compute the same, derivatives included.

Whatever cannot be compared is equal only to itself, which errs toward compiling again.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ..numerics.arrays import Numeric, is_traced
from .jaxprs import Atom, Step, bind, is_literal, type_of

_DEEPEST_RULE = 3  # rules that call rules are followed this far; a pair like sin and cos needs 3


def program_key(jaxpr: core.Jaxpr) -> Hashable:
    """Equal for jaxprs with the same operations, settings and rules for derivatives."""
    rules: list[Step] = []
    return _fingerprint(jaxpr, rules), tuple(map(_cached_rule_key, rules))


def _fingerprint(value: Any, rules: list[Step]) -> Hashable:
    """Of a jaxpr or a parameter. Steps with a rule for derivatives are added to `rules`."""
    if isinstance(value, tuple | list):
        return type(value), *(_fingerprint(entry, rules) for entry in value)
    if is_literal(value):
        return value.aval, np.asarray(value.val).tobytes()
    if not hasattr(value, "eqns"):
        return value if isinstance(value, Hashable) else object()
    jaxpr = getattr(value, "jaxpr", value)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    defined = [*inputs, *(output for step in jaxpr.eqns for output in step.outvars)]
    number = {variable: index for index, variable in enumerate(defined)}

    def atoms(listed: Sequence[Atom]) -> Hashable:
        return tuple(_fingerprint(a, rules) if is_literal(a) else number[a] for a in listed)

    def of_step(step: Step) -> Hashable:
        parameters, own_rules = list(step.params.items()), rules
        if step.primitive.name in _DERIVATIVES:  # whose rule is a new object in each trace
            parameters, own_rules = [step.params["call_jaxpr"]], []
            rules.append(step)
        return step.primitive, atoms(step.invars), step.ctx, _fingerprint(parameters, own_rules)

    return (
        tuple(variable.aval for variable in inputs),
        tuple(map(_contents, getattr(value, "consts", ()))),
        tuple(map(of_step, jaxpr.eqns)),
        atoms(jaxpr.outvars),
    )


def _contents(constant: Numeric) -> Hashable:
    if is_traced(constant) or jnp.issubdtype(constant.dtype, jax.dtypes.extended):
        return object()
    return np.asarray(constant).tobytes()


def _forward(function: Callable, *inputs: Array) -> tuple:
    return jax.jvp(function, inputs, inputs)


def _reverse(function: Callable, *inputs: Array) -> tuple:
    outputs, pull_back = jax.vjp(function, *inputs)
    return outputs, pull_back(outputs)


_DERIVATIVES = {"custom_jvp_call": _forward, "custom_vjp_call": _reverse}


def _derivative(step: Step) -> core.ClosedJaxpr:
    """The jaxpr of the derivative of that one step, in all that it does not close over."""
    closed_over = step.params["num_consts"]

    def derivative(*inputs: Array) -> tuple:
        is_inexact = [jnp.issubdtype(value.dtype, jnp.inexact) for value in inputs]
        moving = [place for place in range(closed_over, len(inputs)) if is_inexact[place]]

        def of_moving(*values: Array) -> list:
            outputs = bind(step, *(dict(enumerate(inputs)) | dict(zip(moving, values))).values())
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        return _DERIVATIVES[step.primitive.name](of_moving, *(inputs[place] for place in moving))

    inputs = (
        jax.ShapeDtypeStruct(type_of(atom).shape, type_of(atom).dtype) for atom in step.invars
    )
    return jax.make_jaxpr(derivative)(*inputs)


def _rule_key(step: Step, callers: tuple[Hashable, ...]) -> Hashable:
    """What a rule does, and the rules that it calls, until one of its `callers` comes again."""
    called: list[Step] = []
    own = _fingerprint(_derivative(step), called)
    if own in callers:
        return callers.index(own)
    if called and len(callers) == _DEEPEST_RULE:
        raise RecursionError
    return own, tuple(_rule_key(other, (*callers, own)) for other in called)


@functools.lru_cache(maxsize=256)  # a step within a function that JAX has cached comes again
def _cached_rule_key(step: Step) -> Hashable:
    try:
        return _rule_key(step, ())
    except Exception:  # it has no such derivative, or the rules go on and on
        return object()
