"""The user's functions, in forms that can be called inside `jit` at points chosen there.

Each takes flat arrays of points, and states with an entry for each point. A function that JAX can
trace is traced. Any other is tabulated, or if it truly has two coordinates, called on the host.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    concrete,
    is_traced,
    namespace,
    record,
    rounding_level,
    static,
    to_working,
)
from ..numerics.knots import Knots
from ..numerics.quadrature import strictly_inside
from ..numerics.sparse import SparseMatrix
from .calls import Function, UserFunction, calling, trace_everywhere, unless_it_needs_points
from .exceptions import RefusedType
from .sampling import Named, call_concretely, plain_values, sample_kernel
from .tabulation import Tabulated, read, tabulate
from .traces import Traced

_CHECKS_IN_A_CALLBACK = 8
_MOST_TABULATED_KNOTS = 1024

# Steps with no common period, for points that spread evenly: the powers of 1/1.2207, after Roberts.
_SPREAD = (0.8192, 0.671, 0.5497)
_CLEARANCE, _CROWDING = 1e-9, 8  # of the ends; and the power that makes half of the points tiny
_PLAIN_PAIRS, _TRACED_PAIRS = 4096, 128  # at which a kernel is checked: each takes about 0.1 s
_NEXT_TO_ZERO = 1e-200  # as t, where a kernel may divide by it; its square root is still tiny

_SAME_VALUE = 1e-12  # relative: NumPy sums an array in another order than single points


@record
class Constant:
    """Numbers, with one leading axis of length 1 in place of the points."""

    value: Any  # which has none

    def __call__(self, *_: Numeric) -> Array | SparseMatrix:
        return self.value if isinstance(self.value, SparseMatrix) else jnp.asarray(self.value)[None]


@record
class Vmapped:
    """A traced function."""

    traced: Traced

    def __call__(self, *arguments: PyTree) -> Numeric:
        return jax.vmap(self.traced)(*arguments)


@record
class OfLag:
    """A kernel k(x, t) that depends on x − t alone, from its table in x at t = `start`."""

    rounds_lags = True
    table: Tabulated
    start: Numeric

    @property
    def error(self) -> Numeric | float:
        return self.table.error

    def __call__(self, lags: Numeric) -> Numeric:
        return self.table(self.start + lags)


@record
class OnHost:
    """A kernel that NumPy evaluates, outside the compiled program."""

    function: Function = static()
    name: str = static()
    value: jax.ShapeDtypeStruct = static()
    singles: float = static()

    def _evaluate(self, dtype: np.dtype, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        points = [np.asarray(point).view(dtype)[..., 0] for point in (x, t)]
        columns = [point.astype(np.float64).reshape(-1) for point in points]
        with np.errstate(all="ignore"), jax.enable_x64(dtype == np.float64):
            values = call_concretely(self.function, self.name, columns, self.singles).values
        values = np.ascontiguousarray(values, self.value.dtype)
        return values.view(np.uint8).reshape(*points[0].shape, -1)

    def __call__(self, x: Numeric, t: Array) -> Numeric:
        # The callback's thread does not see `jax.enable_x64`, so the numbers travel as bytes.
        points = (point[..., None].view(np.uint8) for point in jax.lax.stop_gradient((x, t)))
        length = self.value.size * self.value.dtype.itemsize
        result = jax.ShapeDtypeStruct((*x.shape, length), np.uint8)
        evaluate = partial(self._evaluate, x.dtype)
        found = jax.pure_callback(evaluate, result, *points, vmap_method="broadcast_all")
        return found.view(self.value.dtype).reshape(x.shape + self.value.shape)


def varies(function: object) -> bool:
    """Whether a function of x may depend on x."""
    if isinstance(function, Vmapped):
        return function.traced.reads(0)
    return not isinstance(function, Constant)


def _spread_points(count: int, edges: Numeric) -> tuple[np.ndarray, np.ndarray]:
    """Scattered pairs t < x, with lags and with t of every scale."""
    first, second, third = (np.arange(1, count + 1) * step % 1 for step in _SPREAD)
    powers = np.where(third < 0.5, 1, _CROWDING)
    start, end = float(edges[0]), float(edges[-1])
    lags = (end - start) * (_CLEARANCE + first * (1 - 2 * _CLEARANCE)) ** powers
    t = start + (end - start - lags) * second ** np.roll(powers, 1)
    t = strictly_inside(t, start, end, 4)
    return np.clip(t + lags, np.nextafter(t, np.inf), end), t


def _traced_or_none(
    named: Named, edges: Numeric, coordinates: int, *states: PyTree
) -> Vmapped | None:
    """None if the function needs concrete points, and can have them."""
    attempt = partial(trace_everywhere, named.value, named.name, coordinates, *states)
    if (traced := unless_it_needs_points(attempt, edges)) is None:
        return None
    if not (states or is_traced((edges, traced)) or any(map(traced.reads, range(coordinates)))):
        # It may have seen that its argument is no float, and given a default.
        with calling(named.name):
            values = plain_values(
                named.value,
                named.name,
                [*_spread_points(_CHECKS_IN_A_CALLBACK, edges)][:coordinates],
            )
        if values is not None and np.any(values != values[:1]):
            return None
    return Vmapped(traced)


def _with_knots(name: str, edges: Numeric, tables: tuple[Knots, ...]) -> np.ndarray:
    if sum(map(len, tables)) > _MOST_TABULATED_KNOTS:
        raise RefusedType(
            f"`{name}` reads a long Table and needs a concrete point, for NumPy or an `if`. Write "
            "it with jax.numpy, or make one Table of its values."
        )
    points = np.unique(to_working(np.concatenate([edges, *(knots.x for knots in tables)])))
    return points[(points >= edges[0]) & (points <= edges[-1])]


def function_of_x(
    named: Named, edges: Numeric, *states: PyTree, tables: tuple[Knots, ...] = ()
) -> PointFunction:
    """function(x, *states) between the first and the last of `edges`. It reads `tables`."""
    if isinstance(named.value, SparseMatrix):
        return Constant(replace(named.value, values=to_working(named.value.values)))
    if not callable(named.value):
        return Constant(to_working(named.value))
    return _traced_or_none(named, edges, 1, *states) or tabulate(
        named.value, named.name, _with_knots(named.name, edges, tables), *states
    )


def _depends_on_the_lag_alone(named: Named, edges: Numeric, first: float) -> bool:
    def readings(x: np.ndarray, t: np.ndarray) -> list:
        return read(named.value, named.name, [x, t])

    is_plain = readings(*_spread_points(1, edges))[0].traced is None
    x, t = _spread_points(_PLAIN_PAIRS if is_plain else _TRACED_PAIRS, edges)
    moved = np.maximum(first + (x - t), np.nextafter(first, np.inf))
    # Rounding changes the lag, and so the kernel by this much.
    nudged = moved + 8 * np.finfo(float).eps * np.maximum(np.abs(x), abs(first))
    sets = [readings(x, t), *(readings(at, np.full_like(t, first)) for at in (moved, nudged))]
    return all(
        here.branch == there.branch
        and np.all(
            np.abs(here.numbers - there.numbers)
            <= rounding_level() * np.abs(there.numbers) + 4 * np.abs(beside.numbers - there.numbers)
        )
        for here, there, beside in zip(*sets)
        if there.branch == beside.branch
    )


def _lags_within(edges: Numeric, support: tuple[Numeric, Numeric] | None) -> Numeric:
    """The first and the last lag at which a kernel can be called, as far as that is known."""
    first, last = (
        widest if concrete(end) is None else end
        for end, widest in zip(support or (0, np.inf), (0, np.inf))
    )
    xp = namespace(edges)
    return to_working(xp.stack([first, xp.minimum(last, first + edges[-1] - edges[0])]))


def kernel_function(
    named: Named,
    lagged: bool,
    edges: Numeric,
    support: tuple[Numeric, Numeric] | None,
    tables: tuple[Knots, ...],
) -> tuple[PointFunction, bool]:
    """The smooth factor of a kernel, and whether it takes the lag and not x and t."""
    if lagged:
        return function_of_x(named, _lags_within(edges, support), tables=tables), True
    if traced := _traced_or_none(named, edges, 2):
        return traced, False
    start = float(edges[0])
    first = float(np.nextafter(start, np.inf)) if start else _NEXT_TO_ZERO
    pairs = [_spread_points(1, edges[index : index + 2]) for index in range(len(edges) - 1)]
    values = sample_kernel(named.value, named.name, *map(np.concatenate, zip(*pairs))).values
    # With breakpoints a kernel may differ on a stretch too short for scattered points.
    if (len(edges) == 2 or is_traced(values)) and _depends_on_the_lag_alone(named, edges, first):
        ends = np.array([first if start else 0, edges[-1]])
        table = tabulate(
            lambda x: named.value(max(x, np.nextafter(first, np.inf)), np.float64(first)),
            named.name,
            ends,
        )
        return OfLag(table, edges[0]), True
    if concrete(values) is None:
        raise RefusedType(
            f"`{named.name}` uses both NumPy and a traced value, and is no function of x - t. "
            "Write it with jax.numpy, or pass the traced multiplier as `factor` or `mu`."
        )
    value = jax.ShapeDtypeStruct(values.shape[1:], values.dtype)
    plain = named.value.function if isinstance(named.value, UserFunction) else named.value
    function = plain if isinstance(plain, Function) else Function(plain)
    singles = _CHECKS_IN_A_CALLBACK if _vectorises(named, edges) else np.inf
    return OnHost(function, named.name, value, singles), False


def _vectorises(named: Named, edges: Numeric) -> bool:
    """Whether calls on arrays that start anywhere agree with calls on single points."""
    points = _spread_points(_PLAIN_PAIRS, edges)
    with calling(named.name):
        single = plain_values(named.value, named.name, list(points))
        for shift in range(2 * _CHECKS_IN_A_CALLBACK):
            rolled = [np.roll(point, shift) for point in points]
            whole = call_concretely(named.value, named.name, rolled, _CHECKS_IN_A_CALLBACK).values
            if not np.allclose(np.roll(whole, -shift, 0), single, _SAME_VALUE, 0, equal_nan=True):
                return False
    return True
