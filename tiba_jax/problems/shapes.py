"""What the functions of an equation show at a few points: their shapes, and the tables in them."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.arrays import AnyArray, is_under_jit, namespace, real_dtype, to_working
from ..tracing.calls import calling, note_table, noting_tables
from ..tracing.sampling import Named, sample_kernel
from .normal import Equation, Linear, Term
from .signature import Signature, find_signature
from .tables import Table

# Of the interval. A function may call a table on one branch only, so one point is not enough.
_FRACTIONS = np.array([1e-3, 0.127, 0.309, 0.503, 0.691, 0.873, 0.997])
_LARGEST_UNCOUPLED = 32  # equations; a longer vector beside a Convolution is a column of samples
_TABLE_REMEDY = "For samples of a function, write Table(x, values)."


def functions_of_x(equation: Equation) -> Iterator[Named]:
    """The coefficients, the forcing, the factors, the exponents and the signals."""
    if isinstance(equation.law, Linear):
        yield from (*equation.law.coefficients, equation.law.forcing)
    for term in equation.terms:
        yield term.factor
    for term in equation.integrals:
        yield term.exponent
    yield from equation.signals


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
    calls += [(term.smooth, _kernel_points(term, edges, fractions)) for term in equation.integrals]
    for term, lag in equation.looking_back:
        lag = namespace(lag, edges).where(lag < np.inf, lag, equation.length)
        calls.append((term.history, (edges[0] - lag * (1 - fractions),)))

    def sampled(named: Named, points: tuple) -> AnyArray:
        if isinstance(named.value, Table):
            with calling(named.name):
                note_table(named.value.knots_and_jumps(), False)
            return named.value.values
        return sample_kernel(named.value, named.name, *points).values

    def every() -> dict[str, Any]:
        return {named.name: sampled(named, points) for named, points in calls}

    has_calls = any(callable(data) and not isinstance(data, Table) for (_, data), _ in calls)
    try:
        found = jax.eval_shape(every) if has_calls else every()
    except TypeError:  # under `grad` alone, a Python `if` may still compare a parameter
        if is_under_jit():
            raise
        found = every()
    return {name: jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for name, v in found.items()}


def _refuse_samples(equation: Equation, values: dict[str, Any], shape: tuple[int, ...]) -> None:
    """A long array that only a column of samples would explain."""
    if equation.shape is not None or np.prod(shape) <= _LARGEST_UNCOUPLED:
        return
    named = [*functions_of_x(equation), *(term.smooth for term in equation.integrals)]
    setting = [(name, data) for name, data in named if values[name].shape]
    if any(term.kernel.lagged for term in equation.integrals) and all(
        not callable(data) and np.ndim(data) == 1 for _, data in setting
    ):
        raise ValueError(
            f"`{setting[0][0]}` is an array of {shape[0]} numbers, which would make as many "
            f"separate equations. {_TABLE_REMEDY} For many equations, use `sweep`."
        )


def _find_shapes(equation: Equation) -> Signature:
    """Check the shapes of all functions against each other. The type is that of the solution."""
    law, values = equation.law, _values(equation, _FRACTIONS)
    shapes = {name: value.shape for name, value in values.items()}
    given: tuple[str, ...] = ("history", law.forcing.name if isinstance(law, Linear) else "guess")
    given += tuple(signal.name for signal in equation.signals)
    vectors = {name: shapes.pop(name) for name in given if name in shapes}
    known = equation.shape
    if isinstance(law, Linear):
        known = _common_shape(known, vectors, shapes)
        _refuse_samples(equation, values, known)
        count = len(equation.terms)
        signature = Signature(known, equation.order + 1, (known,) * count, real_dtype())
    else:
        if known is not None or any((vectors | shapes).values()):
            known = _common_shape(known, vectors, shapes)
        weights = [sum((shapes[n.name] for n in term.weights), ())[:1] for term in equation.terms]
        x = equation.edges[:1] + equation.length * to_working(_FRACTIONS)
        signature = find_signature(equation, known, weights, x)
    conditions = equation.conditions
    arrays = [] if conditions is None else [conditions.matrix, conditions.values]
    types = (
        jax.dtypes.canonicalize_dtype(value.dtype)
        for value in (signature, *arrays, *values.values())
    )
    is_coupled = any(len(shape) == 2 for shape in shapes.values())
    own = (*signature.value_shapes, *shapes.items(), *vectors.items())
    return signature._replace(
        dtype=jnp.result_type(*types), is_coupled=is_coupled, value_shapes=own
    )


def survey(equation: Equation) -> Equation:
    """`equation` with its `signature`, and its `tables`, those that its functions call included."""
    with noting_tables() as read:
        signature = _find_shapes(equation)
    tables = {name: tuple(knots) for name, knots in read.items() if name != "guess"}
    return equation._replace(signature=signature, tables=tables)


def _common_shape(
    shape: tuple[int, ...] | None,
    vectors: dict[str, tuple[int, ...]],
    matrices: dict[str, tuple[int, ...]],
) -> tuple[int, ...]:
    """The shape of y(x), () or (d,), once the named value shapes are seen to fit it.

    `shape` is what the boundary conditions say, or None to go by the values.
    """
    if shape is None:
        shape = next((found[:1] for found in (vectors | matrices).values() if found), ())
    for name, found in (vectors | matrices).items():
        allowed = {(), shape, shape * 2 if name in matrices and "gamma" not in name else ()}
        if found not in allowed:
            expected = " or ".join(map(str, sorted(allowed)))
            remedy = "" if shape else " For a system, give vectors as boundary values."
            if found[1:] == () and ("gamma" in name or "kernel" in name):
                remedy += " To solve for many values, use `sweep`."
            if found and found[0] > max((*shape, 1)):
                remedy += f" {_TABLE_REMEDY}"
            raise ValueError(
                f"`{name}` has shape {found} at one point, but must have shape {expected} "
                f"when y has shape {shape}.{remedy}"
            )
    return shape
