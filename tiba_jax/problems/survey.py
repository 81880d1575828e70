"""What the functions of an equation show at a few points: their shapes, and the tables in them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, namespace, real_dtype, to_working
from .knots import noting_tables
from .normal import Equation, Linear, Named, Term
from .sampling import TABLE_REMEDY, common_shape, sample_kernel
from .states import Signature, find_signature
from .tables import Table

_FRACTIONS = np.array([1e-3, 0.127, 0.309, 0.503, 0.691, 0.873, 0.997])
_LARGEST_UNCOUPLED = 32


def functions_of_x(equation: Equation) -> Iterator[Named]:
    """The coefficients, the forcing, the factors and the exponents."""
    if isinstance(equation.law, Linear):
        yield from (*equation.law.coefficients, equation.law.forcing)
    for term in equation.terms:
        yield from (term.factor, Named(f"{term.kernel_name}.gamma", term.kernel.gamma))


def _kernel_points(term: Term, edges: AnyArray, fractions: np.ndarray) -> tuple[AnyArray, ...]:
    length = edges[-1] - edges[0]
    if not term.kernel.lagged:
        return edges[0] + length * fractions, edges[0] + length * fractions / 2
    low, high = term.kernel.support or (0, length)
    return (low + namespace(low, high, length).minimum(high - low, length) * fractions,)


def _values(equation: Equation, fractions: np.ndarray) -> dict[str, Any]:
    """The shape and type of each function that does not depend on y, by name."""
    edges, fractions = equation.edges, to_working(fractions)
    x = edges[0] + (edges[-1] - edges[0]) * fractions
    calls = [(named, (x,)) for named in functions_of_x(equation)]
    if not isinstance(equation.law, Linear) and equation.law.guess is not None:
        calls.append((Named("guess", equation.law.guess), (x,)))
    for term in equation.terms:
        smooth = Named(term.kernel_name, term.kernel.smooth)
        calls.append((smooth, _kernel_points(term, edges, fractions)))
        if term.history is not None:
            calls.append((term.history, (edges[0] - term.kernel.support[0] * (1 - fractions),)))

    def sampled() -> dict[str, Any]:
        return {
            name: data.values if isinstance(data, Table) else sample_kernel(data, name, *at).values
            for (name, data), at in calls
        }

    has_calls = any(callable(data) and not isinstance(data, Table) for (_, data), _ in calls)
    found = jax.eval_shape(sampled) if has_calls else sampled()
    return {name: jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for name, v in found.items()}


def _refuse_samples(equation: Equation, values: dict[str, Any], shape: tuple[int, ...]) -> None:
    """A long array that only a column of samples would explain."""
    if equation.shape is not None or np.prod(shape) <= _LARGEST_UNCOUPLED:
        return
    named = [*functions_of_x(equation), *((t.kernel_name, t.kernel.smooth) for t in equation.terms)]
    setting = [(name, data) for name, data in named if values[name].shape]
    if any(term.kernel.lagged for term in equation.terms) and all(
        not callable(data) and np.ndim(data) == 1 for _, data in setting
    ):
        raise ValueError(
            f"`{setting[0][0]}` is an array of {shape[0]} numbers, which would make as many "
            f"separate equations. {TABLE_REMEDY} For many equations, use `sweep`."
        )


def find_shapes(equation: Equation, fractions: np.ndarray = _FRACTIONS[:1]) -> Signature:
    """Check the shapes of all functions against each other. The type is that of the solution."""
    law, values = equation.law, _values(equation, fractions)
    shapes = {name: value.shape for name, value in values.items()}
    given = ("history", law.forcing.name if isinstance(law, Linear) else "guess")
    vectors = {name: shapes.pop(name) for name in given if name in shapes}
    known = equation.shape
    if isinstance(law, Linear):
        known = common_shape(known, vectors, shapes)
        _refuse_samples(equation, values, known)
        count = len(equation.terms)
        signature = Signature(known, equation.order + 1, (known,) * count, real_dtype())
    else:
        if known is not None or any((vectors | shapes).values()):
            known = common_shape(known, vectors, shapes)
        names = ((t.kernel_name, f"{t.kernel_name}.gamma", t.factor.name) for t in equation.terms)
        weights = [sum((shapes[name] for name in own), ())[:1] for own in names]
        edges = equation.edges
        x = edges[:1] + (edges[1:2] - edges[:1]) * to_working(fractions[0])
        signature = find_signature(equation, known, weights, x)
    conditions = equation.conditions
    arrays = [] if conditions is None else [conditions.matrix, conditions.values]
    types = (
        jax.dtypes.canonicalize_dtype(value.dtype)
        for value in (signature, *arrays, *values.values())
    )
    is_coupled = any(len(shape) == 2 for shape in shapes.values())
    return signature._replace(dtype=jnp.result_type(*types), is_coupled=is_coupled)


def with_tables(equation: Equation) -> Equation:
    """`equation` with its `tables` found, those that its functions call included."""
    named = [*functions_of_x(equation), *filter(None, (term.history for term in equation.terms))]
    named += [Named(term.kernel_name, term.kernel.smooth) for term in equation.terms]
    found: dict[str, tuple] = {
        name: (data.knots,) for name, data in named if isinstance(data, Table)
    }
    if not isinstance(equation.law, Linear) or any(
        callable(data) and name not in found for name, data in named
    ):
        # The method reports any fault.
        with noting_tables() as read, contextlib.suppress(TypeError, ValueError):
            find_shapes(equation, _FRACTIONS)
        found |= {name: tuple(tables) for name, tables in read.items() if name != "guess"}
    return equation._replace(tables=found)
