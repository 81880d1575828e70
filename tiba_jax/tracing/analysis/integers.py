"""Arithmetic on integers that JAX would get wrong in silence, or refuse late."""

import jax.numpy as jnp

from ..jaxprs import Atom, all_steps, inner_jaxprs, is_literal, type_of
from ..traces import Traced


def _is_integer(atom: Atom) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(type_of(atom).dtype, jnp.integer)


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
    wrapped: set[Atom] = set()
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
            and jnp.issubdtype(type_of(s.outvars[0]).dtype, jnp.inexact)
            for s in inner
        )
        if wraps and converts:
            return True
        integers = set(filter(_is_integer, step.outvars))
        derived |= integers
        wrapped |= integers if wraps else set()
    return False
