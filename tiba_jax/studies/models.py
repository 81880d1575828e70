"""Calling a user's model. It is traced on every call, so that no edit to it can be missed."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import PyTreeDef

from ..numerics.arrays import PyTree
from ..problems.equations import Problem, lower
from ..problems.lowering.normal import Equation
from ..tracing.exceptions import TRACER_ERRORS, ExceptionWatch, SwallowedError, refuse_scipy_sparse


def call_model(model: Callable[..., object], params: PyTree, name: str = "model") -> Any:
    """model(params), unless it catches an error about a traced parameter."""
    try:
        with ExceptionWatch(), jax.default_matmul_precision("highest"):
            return model(params)
    except SwallowedError as error:
        raise TypeError(f"`{name}` cannot be traced. {error}") from error.__cause__
    except TRACER_ERRORS as error:
        refuse_scipy_sparse(error, name)
        raise


def lower_model(model: Callable[..., object], params: PyTree) -> tuple[list[Equation], PyTreeDef]:
    """The equation of each experiment, and the structure in which the model gives them."""
    result = call_model(model, params)
    problems, structure = jax.tree.flatten(result, is_leaf=lambda p: isinstance(p, Problem))
    name = "The result of `model`, or each entry in it,"
    return [lower(problem, name) for problem in problems or [None]], structure
