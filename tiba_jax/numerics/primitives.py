"""Defining a JAX primitive by a function that computes it."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def new_primitive(
    name: str, run: Callable, jvp: Callable, transpose: Callable, batch: Callable
) -> Primitive:
    """A primitive with these rules. Its parameter `results` has the shapes of its results."""

    def shapes(*_: Any, results: tuple, **__: Any) -> list:
        return [jax.core.ShapedArray(one.shape, one.dtype) for one in jax.tree.leaves(results)]

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=True))
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    batching.primitive_batchers[primitive] = batch
    return primitive
