"""Calling the user's functions, which are written for one point, on many points.

No result is taken on trust: a function is mapped by JAX, or called on each point, or its call on
whole arrays is compared with calls on single points.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics.arrays import (
    NumbersLike,
    Numeric,
    UserCallable,
    epsilon,
    is_traced,
    namespace,
    to_working,
)
from ..numerics.conversion import as_numbers
from ..numerics.sparse import SparseMatrix
from .calls import (
    UserFunction,
    at_concrete_point,
    calling,
    seeing_tables,
    trace_each_point,
    unless_it_needs_points,
)
from .exceptions import ExceptionWatch, Refusal
from .in_numpy import values_in_numpy

_MOST_SINGLE_CALLS = 4096  # of a kernel, before a call on whole arrays is tried
_TRACED_CHECKS = 96  # single points, each of which costs a trace
_AGREEMENT = 0.7  # a power of eps: above the rounding of a long sum, below any mix-up of points
_GOLDEN = (np.sqrt(5) - 1) / 2


Data = NumbersLike | UserCallable | SparseMatrix  # a coefficient


class ArrayFunction:
    """A function of ours, which is known to take an array point by point."""

    def on_array(self, points: Numeric) -> Numeric:
        """The values, with the shape of `points` followed by that of one value."""
        raise NotImplementedError


class Named(NamedTuple):
    """A piece of data with the name that error messages give it."""

    name: str
    value: Any  # its `Data`, of a kind that only its shape or a trace tells


class KernelValues(NamedTuple):
    """The values of a kernel, and whether they are those that it gives for single points."""

    values: Numeric
    pointwise: Numeric | np.bool_ = np.True_


def sample(data: Data, name: str, x: Numeric) -> Numeric:
    """`data` at the points `x`, with their shape followed by the shape of one value.

    A constant gets axes of length 1 in place of the points, so that no work is spent on copies.
    """
    return _sample(data, name, (x,), math.inf).values


def sample_kernel(data: Data, name: str, *points: Numeric) -> KernelValues:
    """As `sample`, for any number of coordinates. Values that fail their check are NaN."""
    return _sample(data, name, points, _MOST_SINGLE_CALLS)


def _sample(data: Data, name: str, points: tuple[Numeric, ...], singles: float) -> KernelValues:
    shape = np.broadcast_shapes(*(point.shape for point in points))
    if not callable(data):
        return KernelValues(to_working(data)[(None,) * len(shape)])
    if isinstance(data, ArrayFunction):
        with calling(name):
            return KernelValues(data.on_array(*points))
    flat = [namespace(point).broadcast_to(point, shape).reshape(-1) for point in points]
    values, pointwise = _call_on_points(data, name, flat, singles)
    values = to_working(values)
    return KernelValues(values.reshape(shape + values.shape[1:]), pointwise)


def _call_on_points(
    function: UserCallable, name: str, points: list[Numeric], singles: float
) -> KernelValues:
    """A function goes through its trace, unless it needs concrete points or is faster on them."""
    own = function if isinstance(function, UserFunction) else UserFunction(function)
    traced = unless_it_needs_points(partial(own.traced, name, len(points)), points)
    if traced is not None:
        if (values := values_in_numpy(traced, points)) is not None:
            return KernelValues(values)
        if is_traced((points, traced)) or _may_use_jax(own, name, points):
            return KernelValues(jax.vmap(traced)(*points))
    with calling(name), seeing_tables():
        columns = [np.asarray(point, np.float64) for point in points]
        return call_concretely(own.function, name, columns, singles)


def _may_use_jax(function: UserFunction, name: str, points: list[Numeric]) -> bool:
    if function.gives_jax_arrays is None:
        results, point = [], [np.float64(column[0]) for column in points]
        try:
            with calling(name):  # in a trace, so that nothing is compiled for one point
                jax.eval_shape(lambda: results.append(function(*point)))
            leaves = jax.tree.leaves(results)
            function.gives_jax_arrays = any(isinstance(leaf, jax.Array) for leaf in leaves)
        except Refusal:
            function.gives_jax_arrays = True
    return function.gives_jax_arrays


def scattered(total: int, count: int) -> np.ndarray:
    """Up to `count` indices below `total`, spread so as to share no period with a grid."""
    spread = (np.arange(count - 1) * _GOLDEN % 1 * total).astype(int)
    return np.unique(np.append(spread, total - 1))


def call_concretely(
    function: UserCallable, name: str, columns: list[np.ndarray], singles: float
) -> KernelValues:
    """The values at concrete points, given as one array (n,) for each coordinate.

    Past `singles` points, or if `singles` is finite and the values are traced, a call on whole
    arrays is tried.
    """
    count = len(columns[0])
    checked = scattered(count, int(singles)) if count > singles else np.arange(count)
    expected = plain_values(function, name, [column[checked] for column in columns])
    if expected is not None and len(checked) == count:
        return KernelValues(expected)

    values = _call_at_once(function, name, columns) if singles < math.inf else None
    if values is not None and is_traced(values):
        checked = scattered(count, _TRACED_CHECKS)
        single = _call_on_each(function, name, [column[checked] for column in columns])
        if single.ndim == 1:
            agrees = _agree(*jax.lax.stop_gradient((values[checked], single)))
            return KernelValues(values * jnp.where(agrees, 1, jnp.nan), agrees)
    elif values is not None and np.ndim(expected) == 1 and _agree(values[checked], expected):
        return KernelValues(values)
    return KernelValues(_call_on_each(function, name, columns))


def plain_values(function: UserCallable, name: str, columns: list[np.ndarray]) -> Any:
    """The value at each point, or None at the first that is traced."""
    listed = []
    with jax.ensure_compile_time_eval():  # concrete JAX arrays in closures stay concrete
        for point in zip(*columns):
            listed.append(at_concrete_point(function, point))
            if not isinstance(listed[-1], float) and is_traced(listed[-1]):
                return None
        as_numbers(listed[0], f"{name}(...)")
        return as_numbers(listed, f"{name}(...)")


def _call_on_each(function: UserCallable, name: str, columns: list[np.ndarray]) -> Numeric:
    values = plain_values(function, name, columns)
    if values is not None:
        return values
    try:
        return trace_each_point(function, name, columns)()
    except Exception:  # under `grad` alone, it may still compare a parameter in a Python `if`
        with jax.ensure_compile_time_eval():
            listed = [at_concrete_point(function, point) for point in zip(*columns)]
            return jnp.stack([as_numbers(value, f"{name}(...)") for value in listed])


def _call_at_once(function: UserCallable, name: str, columns: list[np.ndarray]) -> Numeric | None:
    """One call on whole arrays, or None unless it gives a number for each point."""
    try:
        with ExceptionWatch(), jax.ensure_compile_time_eval():
            values = as_numbers(function(*(column.copy() for column in columns)), name)
    except Exception:  # it takes one point only
        return None
    return values if np.shape(values) == columns[0].shape else None


def _agree(values: Numeric, expected: Numeric) -> Numeric:
    xp = namespace(values, expected)
    sizes = xp.where(xp.isfinite(expected), abs(expected), 0)
    slack = epsilon() ** _AGREEMENT * (sizes + xp.median(sizes))
    both_fail = ~xp.isfinite(values) & ~xp.isfinite(expected)
    return xp.all((abs(values - expected) <= slack) | both_fail)
