"""Uses of integers in a traced function that JAX would get wrong in silence, or refuse late."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import is_traced
from .jaxprs import Traced
from .steps import all_steps, bind, called_jaxpr, inner_jaxprs, is_literal


def _is_integer(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.integer)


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
        if is_literal(atom):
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
        if (inner := called_jaxpr(step)) is not None:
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
        operands = {atom for atom in step.invars if not is_literal(atom)}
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
