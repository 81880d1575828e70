"""Traced functions as data, and questions about them. All use of `jax.extend` is here.

A trace is split into its operations, which are structure, and its numbers, which are leaves. So a
new lambda or a new number reuses compiled code, and a changed closure is never missed.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..arrays import AnyArray, is_traced, record, static

Primitive = core.Primitive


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


def _fingerprint(value: Any) -> Hashable:
    """What two jaxprs, or two of their parameters, share if they compute the same."""
    if isinstance(value, tuple | list):
        return type(value), *map(_fingerprint, value)
    if isinstance(value, core.Literal):
        return value.aval, np.asarray(value.val).tobytes()
    if not hasattr(value, "eqns"):
        # Anything else, such as a callback, is equal only to itself: that errs toward compiling.
        return value if isinstance(value, Hashable) else object()
    jaxpr = getattr(value, "jaxpr", value)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    defined = [*inputs, *(output for step in jaxpr.eqns for output in step.outvars)]
    number = {variable: index for index, variable in enumerate(defined)}

    def atoms(listed: Sequence[Any]) -> Hashable:
        return tuple(_fingerprint(a) if isinstance(a, core.Literal) else number[a] for a in listed)

    def parameters(step: Any) -> Hashable:
        # A derivative rule is a new object in each trace. `Operations` compares what it does.
        return _fingerprint([item for item in step.params.items() if item[0] != "jvp_jaxpr_fun"])

    return (
        tuple(variable.aval for variable in inputs),
        tuple(map(_contents, getattr(value, "consts", ()))),
        tuple((step.primitive, atoms(step.invars), parameters(step)) for step in jaxpr.eqns),
        atoms(jaxpr.outvars),
    )


def _contents(constant: Any) -> Hashable:
    if is_traced(constant) or jnp.issubdtype(constant.dtype, jax.dtypes.extended):
        return object()
    return np.asarray(constant).tobytes()


class Operations:
    """A jaxpr that takes its numbers as inputs, equal to any other with the same operations."""

    def __init__(self, jaxpr: Any, literals: frozenset[int]) -> None:
        self.jaxpr = jaxpr
        # Some of JAX's rules give a constant a tangent of zeros, which makes y**3.0 NaN at y < 0.
        self._frozen = literals if self.uses("pow") else frozenset()
        self._key = (_fingerprint(jaxpr), self._frozen, self._derivative())
        self._hash = hash(tuple(step.primitive for step in jaxpr.eqns))

    def uses(self, *names: str) -> bool:
        """Whether a primitive with one of these names occurs."""
        return any(step.primitive.name in names for step in all_steps(self.jaxpr))

    def _derivative(self) -> Hashable:
        if not self.uses("custom_jvp_call"):
            return None

        def tangents(*inputs: Any) -> Any:
            still = [np.zeros(a.shape, jax.dtypes.float0) for a in inputs]
            moving = [
                a if jnp.issubdtype(a.dtype, jnp.inexact) else b for a, b in zip(inputs, still)
            ]
            return jax.jvp(self, inputs, tuple(moving))

        inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.jaxpr.invars]
        try:
            return _fingerprint(jax.make_jaxpr(tangents)(*inputs))
        except Exception:  # it has no such derivative, so the rules cannot be compared
            return object()

    def __call__(self, *inputs: Any) -> list[Any]:
        """The outputs, from the numbers followed by the arguments."""
        given = (jax.lax.stop_gradient(a) if i in self._frozen else a for i, a in enumerate(inputs))
        return jax.core.eval_jaxpr(self.jaxpr, [], *given)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Operations) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


@record
class Traced:
    """A function of pytrees of arrays, as a pytree whose leaves are the numbers that it read."""

    operations: Operations = static()
    result: Any = static()  # the structure of the result
    numbers: tuple[AnyArray, ...]

    def __call__(self, *arguments: Any) -> Any:
        """Call the function, with arguments like those that it was traced on."""
        return self.result.unflatten(self.operations(*self.numbers, *jax.tree.leaves(arguments)))

    @property
    def form(self) -> Hashable:
        """Everything but the numbers."""
        return self.operations, self.result

    @property
    def shapes(self) -> Any:
        """The result, with a shape and a type in place of each array."""
        return self.result.unflatten(variable.aval for variable in self.operations.jaxpr.outvars)

    def reads(self, index: int) -> bool:
        """Whether any operation reads that leaf of the arguments."""
        jaxpr = self.operations.jaxpr
        variable = jaxpr.invars[len(self.numbers) + index]
        used = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
        return any(atom is variable for atom in used)


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Trace `function` now, on arguments with these shapes and types."""
    # JAX would answer a function object that it has seen before from its cache.
    closed, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    constants = dict(zip(jaxpr.constvars, closed.consts))
    return _hoisted(jaxpr, constants, jaxpr.eqns, jaxpr.outvars, jax.tree.structure(result))


def trace_apart(function: Callable[..., list], *arguments: Any) -> list[Traced]:
    """For a function that gives a list of arrays, a trace for each, at the cost of one trace."""
    closed = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    jaxpr, leaf = closed.jaxpr, jax.tree.structure(0)
    constants = dict(zip(jaxpr.constvars, closed.consts))
    makers = {output: place for place, step in enumerate(jaxpr.eqns) for output in step.outvars}

    def needed_for(output: Any) -> list[Any]:
        places, waiting = set(), [output]
        while waiting:
            atom = waiting.pop()
            place = None if isinstance(atom, core.Literal) else makers.get(atom)
            if place is not None and place not in places:
                places.add(place)
                waiting += jaxpr.eqns[place].invars
        return [jaxpr.eqns[place] for place in sorted(places)]

    return [_hoisted(jaxpr, constants, needed_for(out), [out], leaf) for out in jaxpr.outvars]


def _hoisted(jaxpr: Any, constants: dict, steps: list, outputs: list, result: Any) -> Traced:
    """These steps of `jaxpr`, with the literals and constants that they read made inputs."""
    numbers: dict[Any, AnyArray] = {}

    def hoist(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            value, atom = np.asarray(atom.val, cast(Any, atom.aval).dtype), core.Var(atom.aval)
            numbers[atom] = value
        elif atom in constants:
            numbers[atom] = constants[atom]
        return atom

    steps = [step.replace(invars=[hoist(atom) for atom in step.invars]) for step in steps]
    outputs = [hoist(atom) for atom in outputs]
    literals = frozenset(index for index, atom in enumerate(numbers) if atom not in constants)
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    hoisted = core.Jaxpr([], [*numbers, *jaxpr.invars], outputs, steps, jaxpr.effects, unnamed)
    return Traced(Operations(hoisted, literals), result, tuple(numbers.values()))


def _is_integer(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.integer)


def _called_jaxpr(step: Any) -> Any:
    """The jaxpr that `step` calls with its own inputs, if it is a plain call."""
    if step.primitive.name in ("jit", "pjit", "custom_jvp_call", "checkpoint", "closed_call"):
        return next(inner_jaxprs(step))
    return None


def is_literal(atom: Any) -> bool:
    """Whether that input of a step is a number, and not a variable."""
    return isinstance(atom, core.Literal)


def primal_call(step: Any, operands: list[Any]) -> tuple[Any, list[Any]] | None:
    """The jaxpr that gives the values of `step`, with its operands, if there is one."""
    if step.primitive.name == "custom_linear_solve":
        lengths = step.params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        own = operands[first : first + lengths.solve] + operands[sum(lengths) :]
        return step.params["jaxprs"].solve, own
    inner = _called_jaxpr(step)
    return None if inner is None else (inner, operands)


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


def check_indices(traced: Traced) -> None:
    """Raise IndexError for a constant index that is out of range, which JAX would clamp."""
    known = [None if is_traced(number) else number for number in traced.numbers]
    with jax.ensure_compile_time_eval():
        _check_indices(traced.operations.jaxpr, known)


def _check_indices(closed: Any, inputs: list[Any]) -> None:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, inputs))
    values.update(zip(jaxpr.constvars, getattr(closed, "consts", ())))
    makers = {output: step for step in jaxpr.eqns for output in step.outvars}

    def constant(atom: Any) -> Any:
        """The value of `atom`, or None if it depends on the arguments."""
        if isinstance(atom, core.Literal):
            return atom.val
        if atom not in values and atom in makers:
            step = makers[atom]
            operands = list(map(constant, step.invars))
            found = [None] * len(step.outvars)
            if all(o is not None for o in operands) and not any(inner_jaxprs(step)):
                found = bind(step, *operands)
            values.update(zip(step.outvars, found))
        return values.get(atom)

    for step in jaxpr.eqns:
        starts: dict[int, Any] = {}
        if (inner := _called_jaxpr(step)) is not None:
            operands = [constant(a) if _is_integer(a) else None for a in step.invars]
            _check_indices(inner, operands)
        elif step.primitive.name == "dynamic_slice":
            starts = dict(enumerate(map(constant, step.invars[1:])))
        elif step.primitive.name == "gather" and step.params["mode"].name == "PROMISE_IN_BOUNDS":
            indices, axes = constant(step.invars[1]), step.params["dimension_numbers"]
            if indices is not None:
                starts = dict(zip(axes.start_index_map, np.moveaxis(np.asarray(indices), -1, 0)))
        for axis, start in starts.items():
            if start is None or is_traced(start):
                continue
            start, shape = np.asarray(start), step.invars[0].aval.shape
            outside = start[(start < 0) | (start > shape[axis] - step.params["slice_sizes"][axis])]
            if outside.size:
                index = outside[0] - shape[axis] * (outside[0] < 0)
                raise IndexError(f"index {index} is out of range for axis {axis} of shape {shape}")


def has_float_seed(traced: Traced) -> bool:
    """Whether a PRNG key is made from a float, which JAX refuses only when it compiles."""
    seeds = (s for s in all_steps(traced.operations.jaxpr) if s.primitive.name == "random_seed")
    return not all(_is_integer(step.invars[0]) for step in seeds)


_WRAPPING = ("mul", "pow", "integer_pow", "shift_left", "reduce_prod", "cumprod", "dot_general")


def has_integer_arithmetic(traced: Traced, index: int) -> bool:
    """Whether a product or a power of that integer leaf of the arguments is used as a number.

    Those wrap round in JAX, and negative powers are garbage. Use as an index is harmless.
    """
    jaxpr = traced.operations.jaxpr
    source = jaxpr.invars[len(traced.numbers) + index]
    derived = {source}
    wrapped: set[Any] = set()
    for step in jaxpr.eqns:
        operands = {atom for atom in step.invars if not isinstance(atom, core.Literal)}
        if not operands & derived:
            continue
        inner = [step, *(s for nested in inner_jaxprs(step) for s in all_steps(nested))]
        wraps = bool(operands & wrapped) or any(
            s.primitive.name in _WRAPPING and _is_integer(s.outvars[0]) for s in inner
        )
        converts = any(
            s.primitive.name == "convert_element_type"
            and _is_integer(s.invars[0])
            and jnp.issubdtype(s.outvars[0].aval.dtype, jnp.inexact)
            for s in inner
        )
        if wraps and converts:
            return True
        integers = set(filter(_is_integer, step.outvars))
        derived |= integers
        wrapped |= integers if wraps else set()
    return False
