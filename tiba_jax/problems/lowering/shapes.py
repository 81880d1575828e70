"""What the functions of an equation show at a few points: their shapes, and the tables in them."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.arrays import Numeric, concrete, is_under_jit, namespace, real_dtype, to_working
from ...numerics.sparse import SparseMatrix
from ...tracing.calls import (
    UserFunction,
    calling,
    note_table,
    noting_tables,
    unless_it_needs_points,
)
from ...tracing.sampling import ArrayFunction, Data, Named, sample_kernel
from ..functions.tables import Limited, Table
from .normal import Equation, Linear, with_functions_changed
from .signature import Signature, check_point, find_signature, trace_points
from .terms import DelayTerm, Term

# Of the interval. A function may call a table on one branch only, so one point is not enough.
_FRACTIONS = np.array([1e-3, 0.127, 0.309, 0.503, 0.691, 0.873, 0.997])
_LARGEST_UNCOUPLED = 32  # equations; a longer vector beside a Convolution is a column of samples
_TABLE_REMEDY = "For samples of a function, write Table(x, values)."


def functions_of_x(equation: Equation) -> Iterator[Named]:
    """The coefficients, the forcing, the factors, the exponents, the signals and the lags."""
    if isinstance(equation.law, Linear):
        yield from (*equation.law.coefficients, equation.law.forcing)
    for term in equation.terms:
        yield from term.functions_of_x


def _kernel_points(term: Term, edges: Numeric, fractions: np.ndarray) -> tuple[Numeric, ...]:
    length = edges[-1] - edges[0]
    if not term.kernel.lagged:
        return edges[0] + length * fractions, edges[0] + length * fractions / 2
    low, high = term.kernel.support or (0, length)
    return (low + namespace(low, high, length).minimum(high - low, length) * fractions,)


def _values(equation: Equation, fractions: np.ndarray) -> dict[str, jax.ShapeDtypeStruct]:
    """The shape and type of each function that does not depend on y, by name."""
    edges, fractions = equation.edges, to_working(fractions)
    x = edges[0] + (edges[-1] - edges[0]) * fractions
    calls: list[tuple] = [(named, (x,)) for named in functions_of_x(equation)]
    if not isinstance(equation.law, Linear) and equation.law.guess is not None:
        calls.append((Named("guess", equation.law.guess), (x,)))
    calls += [(term.smooth, _kernel_points(term, edges, fractions)) for term in equation.integrals]
    for term, lag in equation.looking_back:
        lag = namespace(lag, edges).where(lag < np.inf, lag, equation.length)
        calls.append((term.history, (edges[0] - lag * (1 - fractions),)))

    return {named.name: _value_at_one_point(named, points) for named, points in calls}


def _value_at_one_point(named: Named, points: tuple[Numeric, ...]) -> jax.ShapeDtypeStruct:
    name, data = named
    if isinstance(data, SparseMatrix):
        return jax.ShapeDtypeStruct(data.shape, jax.dtypes.canonicalize_dtype(data.values.dtype))
    if isinstance(data, Table):
        with calling(name):
            note_table(data.knots_and_jumps())
        return jax.ShapeDtypeStruct(data.values.shape[1:], data.values.dtype)
    if isinstance(data, UserFunction):
        traced = unless_it_needs_points(partial(data.traced, name, len(points)), points)
        # One that ignores a traced point may have seen that it is no float, and given a default.
        if traced is not None and any(map(traced.reads, range(len(points)))):
            return jax.ShapeDtypeStruct(
                traced.shapes.shape, to_working(np.ones((), traced.shapes.dtype)).dtype
            )

    def sampled() -> Numeric:
        return sample_kernel(data, name, *points).values

    try:
        values = jax.eval_shape(sampled) if callable(data) else sampled()
    except TypeError:  # under `grad` alone, a Python `if` may still compare a parameter
        if is_under_jit():
            raise
        values = sampled()
    return jax.ShapeDtypeStruct(values.shape[1:], values.dtype)


def _refuse_samples(
    equation: Equation, values: dict[str, jax.ShapeDtypeStruct], shape: tuple[int, ...]
) -> None:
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


def _check_links(
    term: DelayTerm, factor: tuple[int, ...], shape: tuple[int, ...], is_linear: bool
) -> None:
    """For a y of that `shape`, and a `factor` of that shape once it is flat."""
    name = term.factor.name.removesuffix(".factor")
    count = int(np.prod(shape))
    known = concrete(term.component)
    if known is not None and not (-count <= known.min() <= known.max() < count):
        wrong = known.max() if known.max() >= count else known.min()
        raise ValueError(f"`{name}.component` holds {wrong}, but y has {count} component(s).")
    if is_linear and term.lag.shape != shape:
        raise ValueError(
            f"`{name}` has shape {term.lag.shape}, and cannot be added to an equation of shape "
            f"{shape}. Give one Delay for each link into a component, or use NonlinearIDE, whose "
            "`rhs` can sum the links."
        )
    allowed = {(), (term.lag.size,), *([shape * 2] if term.lag.shape == shape else [])}
    if factor not in allowed:
        raise ValueError(
            f"`{name}.factor` has shape {factor}, but must be a scalar or have the shape of the "
            f"lags, {term.lag.shape}."
        )


def _find_shapes(equation: Equation) -> Signature:
    """Check the shapes of all functions against each other. The type is that of the solution."""
    law, values = equation.law, _values(equation, _FRACTIONS)
    for term in equation.varying_delays:
        if term.is_lag:
            check_point(term.point.name, values[term.point.name])
    shapes = {name: value.shape for name, value in values.items()}
    given: tuple[str, ...] = ("history", law.forcing.name if isinstance(law, Linear) else "guess")
    given += tuple(signal.name for signal in equation.signals)
    vectors = {name: shapes.pop(name) for name in given if name in shapes}
    links = [term for term in equation.delays if term.component is not None]
    of_links = {term.factor.name: shapes.pop(term.factor.name) for term in links}
    known, x = equation.shape, equation.edges[:1] + equation.length * to_working(_FRACTIONS)
    if isinstance(law, Linear):
        known = _common_shape(known, vectors, shapes)
        _refuse_samples(equation, values, known)
        count = len(equation.terms)
        signature = Signature(known, equation.order + 1, (known,) * count, real_dtype())
        trace_points(equation, signature, x)
    else:
        if known is not None or any((vectors | shapes).values()):
            known = _common_shape(known, vectors, shapes)
        weights = [
            sum((shapes.get(named.name, ()) for named in term.weights), ())[:1]
            for term in equation.terms
        ]
        signature = find_signature(equation, known, weights, x)
    for linked in links:
        _check_links(linked, of_links[linked.factor.name], signature.shape, isinstance(law, Linear))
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


def _with_user_functions(equation: Equation) -> Equation:
    """With one `UserFunction` for each function, however many terms share it."""
    made: dict[int, UserFunction] = {}

    def wrapped(data: Data) -> Data:
        if not callable(data) or isinstance(data, ArrayFunction | Limited):
            return data
        return made.setdefault(id(data), UserFunction(data))

    return with_functions_changed(equation, wrapped)


def survey(equation: Equation) -> Equation:
    """`equation` with its `signature`, and its `tables`, those that its functions call included."""
    equation = _with_user_functions(equation)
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
