"""Calling the user's functions, which are written for one point, on many points.

No result is taken on trust: a function is mapped by JAX, or called on each point, or its call on
whole arrays is compared with calls on single points.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, epsilon, is_traced, namespace, to_working
from .conversion import as_numbers
from .parts import Data
from .programs import at_concrete_point, calling, trace_each_point
from .tables import Table, sample_table
from .watch import ExceptionWatch

_MOST_SINGLE_CALLS = 4096  # of a kernel, before a call on whole arrays is tried
_TRACED_CHECKS = 96  # single points, each of which costs a trace
_GOLDEN = (np.sqrt(5) - 1) / 2
TABLE_REMEDY = "For samples of a function, write Table(x, values)."


class KernelValues(NamedTuple):
    """The values of a kernel, and whether they are those that it gives for single points."""

    values: AnyArray
    pointwise: AnyArray = np.True_


def sample(data: Data, name: str, x: AnyArray) -> AnyArray:
    """`data` at the points `x`, with their shape followed by the shape of one value.

    A constant gets axes of length 1 in place of the points, so that no work is spent on copies.
    """
    return _sample(data, name, (x,), math.inf).values


def sample_kernel(data: Data, name: str, *points: AnyArray) -> KernelValues:
    """As `sample`, for any number of coordinates. Values that fail their check are NaN."""
    return _sample(data, name, points, _MOST_SINGLE_CALLS)


def _sample(data: Data, name: str, points: tuple[AnyArray, ...], singles: float) -> KernelValues:
    shape = np.broadcast_shapes(*(point.shape for point in points))
    if not callable(data):
        return KernelValues(to_working(data)[(None,) * len(shape)])
    if isinstance(data, Table):
        with calling(name):
            return KernelValues(sample_table(data, *points))
    flat = [namespace(point).broadcast_to(point, shape).reshape(-1) for point in points]
    values, pointwise = _call_on_points(data, name, flat, singles)
    values = to_working(values)
    return KernelValues(values.reshape(shape + values.shape[1:]), pointwise)


def _call_on_points(
    function: Callable[..., Any], name: str, points: list[AnyArray], singles: float
) -> KernelValues:
    """JAX functions go through `vmap`, and others get concrete points."""
    if is_traced(points) or _may_use_jax(function, name, points):
        try:
            with calling(name):
                mapped = jax.vmap(lambda *point: as_numbers(function(*point), f"{name}(...)"))
                return KernelValues(mapped(*points))
        except (TypeError, ValueError):  # libraries wrap JAX's complaint in errors of their own
            if is_traced(points):
                raise
    with calling(name):
        return call_concretely(function, name, [np.asarray(p, np.float64) for p in points], singles)


def _may_use_jax(function: Callable[..., Any], name: str, points: list[AnyArray]) -> bool:
    results = []
    try:
        with calling(name):  # in a trace, so that nothing is compiled for one point
            jax.eval_shape(lambda: results.append(function(*(np.float64(p[0]) for p in points))))
    except (TypeError, ValueError):
        return True
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(results))


def scattered(total: int, count: int) -> np.ndarray:
    """Up to `count` indices below `total`, spread so as to share no period with a grid."""
    spread = (np.arange(count - 1) * _GOLDEN % 1 * total).astype(int)
    return np.unique(np.append(spread, total - 1))


def call_concretely(
    function: Callable[..., Any], name: str, columns: list[np.ndarray], singles: float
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


def plain_values(function: Callable[..., Any], name: str, columns: list[np.ndarray]) -> Any:
    """The value at each point, or None at the first that is traced."""
    listed = []
    with jax.ensure_compile_time_eval():  # concrete JAX arrays in closures stay concrete
        for point in zip(*columns):
            listed.append(at_concrete_point(function, point))
            if not isinstance(listed[-1], float) and is_traced(listed[-1]):
                return None
        as_numbers(listed[0], f"{name}(...)")
        return as_numbers(listed, f"{name}(...)")


def _call_on_each(function: Callable[..., Any], name: str, columns: list[np.ndarray]) -> AnyArray:
    values = plain_values(function, name, columns)
    if values is not None:
        return values
    try:
        return trace_each_point(function, name, columns)()
    except Exception:  # under `grad` alone, it may still compare a parameter in a Python `if`
        with jax.ensure_compile_time_eval():
            listed = [at_concrete_point(function, point) for point in zip(*columns)]
            return jnp.stack([as_numbers(value, f"{name}(...)") for value in listed])


def _call_at_once(function: Callable[..., Any], name: str, columns: list[np.ndarray]) -> Any:
    """One call on whole arrays, or None unless it gives a number for each point."""
    try:
        with ExceptionWatch(), jax.ensure_compile_time_eval():
            values = as_numbers(function(*(column.copy() for column in columns)), name)
    except Exception:  # it takes one point only
        return None
    return values if np.shape(values) == columns[0].shape else None


def _agree(values: AnyArray, expected: AnyArray) -> AnyArray:
    xp = namespace(values, expected)
    sizes = xp.where(xp.isfinite(expected), abs(expected), 0)
    slack = epsilon() ** 0.7 * (sizes + xp.median(sizes))
    both_fail = ~xp.isfinite(values) & ~xp.isfinite(expected)
    return xp.all((abs(values - expected) <= slack) | both_fail)


def common_shape(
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
                remedy += f" {TABLE_REMEDY}"
            raise ValueError(
                f"`{name}` has shape {found} at one point, but must have shape {expected} "
                f"when y has shape {shape}.{remedy}"
            )
    return shape
