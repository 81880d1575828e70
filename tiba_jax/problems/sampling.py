"""Calling the user's functions, which are written for one point, on many points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, is_traced, namespace, to_working
from .parts import Data, as_numbers

_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def sample(data: Data, name: str, *points: AnyArray) -> AnyArray:
    """`data` at `points`, with their broadcast shape followed by the shape of one value.

    A constant gets axes of length 1 in place of the points, so that no work is spent on copies.
    """
    shape = np.broadcast_shapes(*(point.shape for point in points))
    if not callable(data):
        return to_working(data)[(None,) * len(shape)]
    flat = [namespace(point).broadcast_to(point, shape).reshape(-1) for point in points]
    values = _call_on_points(data, name, flat)
    return values.reshape(shape + values.shape[1:])


def _call_on_points(function: Callable[..., Any], name: str, points: list[AnyArray]) -> AnyArray:
    """JAX functions go through `vmap`, and others get concrete points."""

    def at_point(*arguments: Any) -> AnyArray:
        return as_numbers(function(*arguments), f"{name}(...)")

    with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
        try:
            return to_working(jax.vmap(at_point)(*points))
        except Exception as error:  # libraries wrap JAX's complaint in errors of their own
            if is_traced(points):
                raise explain(error, name) from error
        try:
            with jax.ensure_compile_time_eval():  # concrete JAX arrays in closures stay concrete
                return to_working(_call_concretely(at_point, points))
        except Exception as error:
            raise explain(error, name) from error


def _call_concretely(function: Callable[..., Any], points: list[AnyArray]) -> AnyArray:
    columns = [np.asarray(point, np.float64) for point in points]
    count = len(columns[0])

    def at_index(index: int) -> AnyArray:
        try:
            return function(*(column[index] for column in columns))
        except OverflowError:
            return np.inf
        except ZeroDivisionError:
            return np.nan

    checked = np.array([0, count // 3, count - 1])
    values = _call_at_once(function, columns, checked, [at_index(index) for index in checked])
    if values is not None:
        return values
    listed = [at_index(index) for index in range(count)]
    return jnp.stack(listed) if is_traced(listed) else np.asarray(listed)


def _call_at_once(
    function: Callable[..., Any], columns: list[np.ndarray], checked: np.ndarray, expected: list
) -> AnyArray | None:
    """One call on whole arrays, or None unless it agrees with the calls on single points."""
    if np.ndim(expected[0]) != 0:
        return None
    try:
        values = function(*(column.copy() for column in columns))
    except Exception:  # it takes one point only
        return None
    if np.shape(values) != columns[0].shape:
        return None
    if is_traced((values, expected)):
        return values
    agrees = np.allclose(np.asarray(values)[checked], expected, rtol=1e-6, atol=0, equal_nan=True)
    return values if agrees else None


def explain(error: Exception, name: str) -> Exception:
    """The error to raise for one from the user's function `name`."""
    if isinstance(error, _TRACER_ERRORS):
        return TypeError(
            f"`{name}` applies NumPy, SciPy, `math` or a Python `if` to a traced value. Write it "
            "with jax.numpy (jnp.where for `if`), or keep what it depends on, the interval "
            "included, out of jit, vmap and grad."
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"`{name}` failed when called on one point. {type(error).__name__}: {error}")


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
        allowed = {(), shape, shape * 2 if name in matrices else ()}
        if found not in allowed:
            expected = " or ".join(map(str, sorted(allowed)))
            remedy = "" if shape else " For a system, give vectors as boundary values."
            raise ValueError(
                f"`{name}` has shape {found} at one point, but must have shape {expected} "
                f"when y has shape {shape}.{remedy}"
            )
    return shape
