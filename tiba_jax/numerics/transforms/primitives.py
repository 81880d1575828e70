"""Defining a JAX primitive by a function that computes it."""

from collections.abc import Callable

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..arrays import Numeric


def _declared_shapes(*_: object, results: tuple, **__: object) -> list:
    return [jax.core.ShapedArray(one.shape, one.dtype) for one in jax.tree.leaves(results)]


def new_primitive(
    name: str,
    run: Callable,
    jvp: Callable | None,
    transpose: Callable | None,
    batch: Callable,
    types: Callable = _declared_shapes,
) -> Primitive:
    """A primitive with these rules. Its parameter `results` has the shapes of its results."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(types)
    compile_as(primitive, run)
    batching.primitive_batchers[primitive] = batch
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive


def compile_as(primitive: Primitive, run: Callable, platform: str | None = None) -> None:
    """Let `run` stand for `primitive` in the programs for `platform`, or for all others."""
    lowering = mlir.lower_fun(run, multiple_results=primitive.multiple_results)
    mlir.register_lowering(primitive, lowering, platform=platform)


def new_identity(name: str) -> Primitive:
    """A primitive that changes no value, until a platform is given a way of its own to compile it.

    Tangents and cotangents pass through it too.
    """
    primitive = Primitive(name)
    primitive.def_impl(lambda values: values)
    primitive.def_abstract_eval(lambda values: values)
    mlir.register_lowering(primitive, lambda _, values: [values])
    batching.defvectorized(primitive)
    ad.deflinear2(primitive, lambda bar, _: [primitive.bind(bar)])
    return primitive


def shape_of(array: Numeric | jax.ShapeDtypeStruct, skipped: int = 0) -> jax.ShapeDtypeStruct:
    """Its shape after `skipped` axes and its type, and nothing of where it lies."""
    return jax.ShapeDtypeStruct(array.shape[skipped:], array.dtype)
