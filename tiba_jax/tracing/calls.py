"""A user's function of x, and perhaps of the solution, traced at a list of points."""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import (
    NumbersLike,
    Numeric,
    PyTree,
    Tree,
    UserCallable,
    is_traced,
    namespace,
    real_dtype,
    record,
    static,
)
from ..numerics.conversion import as_numbers
from ..numerics.knots import Knots
from ..numerics.splines import TABLE_LOOKUP
from .analysis.indices import check_indices
from .exceptions import (
    TRACER_ERRORS,
    ExceptionWatch,
    NeedsConcretePoint,
    OutOfRange,
    Refusal,
    RefusedType,
    RefusedValue,
    SwallowedError,
    refuse_scipy_sparse,
)
from .jaxprs import all_steps
from .traces import Traced, trace, trace_apart

# The name of the user's function that is running, and the tables that each has read.
_caller: contextvars.ContextVar[str] = contextvars.ContextVar("_caller", default="")
_read: contextvars.ContextVar[dict | None] = contextvars.ContextVar("read", default=None)
# Each call of a table by the function that is being traced, and whether its points are traced.
_lookups: contextvars.ContextVar[list | None] = contextvars.ContextVar("lookups", default=None)


@contextlib.contextmanager
def calling(name: str) -> Iterator[None]:
    """The setting for calls of the user's function `name`. Its errors leave with that name."""
    with _naming(name), ExceptionWatch():
        yield


@contextlib.contextmanager
def _naming(name: str) -> Iterator[None]:
    """The same without the watch, which makes every call of a Python function slower."""
    token = _caller.set(name)
    try:
        with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
            yield
    except SwallowedError as error:
        raise NeedsConcretePoint(f"`{name}` cannot be traced. {error}") from error.__cause__
    except TRACER_ERRORS as error:
        refuse_scipy_sparse(error, name)
        raise NeedsConcretePoint(
            f"`{name}` applies NumPy, SciPy, `math` or a Python `if` to a traced value. Write it "
            "with jax.numpy (jnp.where for `if`), or keep what it depends on, the interval "
            "included, out of jit, vmap and grad."
        ) from error
    except Exception as error:
        kind: type = RefusedType if isinstance(error, TypeError) else RefusedValue
        kind = OutOfRange if isinstance(error, IndexError) else kind
        message = f"`{name}` failed when called on one point. {type(error).__name__}: {error}"
        raise kind(message) from error
    finally:
        _caller.reset(token)


@contextlib.contextmanager
def noting_tables() -> Iterator[dict[str, dict[Knots, None]]]:
    """Collects, under the name of each function that is called, the tables that it reads."""
    token = _read.set(read := {})  # type: ignore[var-annotated]
    try:
        yield read
    finally:
        _read.reset(token)


def seeing_tables() -> contextlib.AbstractContextManager[None]:
    """For calls at concrete points. A jitted function that JAX has cached would call no table."""
    return contextlib.nullcontext() if _read.get() is None else jax.disable_jit()


def note_table(knots: Knots, at_traced_points: bool = False) -> None:
    """Tell `noting_tables` that the table with these points was read."""
    if (lookups := _lookups.get()) is not None:
        lookups.append((knots, at_traced_points))
    if (read := _read.get()) is not None:
        read.setdefault(_caller.get(), {})[knots] = None


def unless_it_needs_points(traced_call: Callable[[], Tree], points: PyTree) -> Tree | None:
    """traced_call(), or None if a function needs concrete points, and `points` are that."""
    try:
        return traced_call()
    except Refusal as error:  # libraries wrap JAX's complaint in their own errors
        if is_traced(points) or isinstance(error, OutOfRange):
            raise
        return None


class _Trace(NamedTuple):
    """Of a user's function, with the tables that it reads."""

    traced: Traced
    tables: tuple[Knots, ...]


def _trace_with_tables(function: UserCallable, name: str, *arguments: PyTree) -> _Trace:
    def watched(*given: PyTree) -> Numeric:
        with ExceptionWatch():
            value = function(*given)
        return as_numbers(value, f"{name}(...)")

    token = _lookups.set(lookups := [])  # type: ignore[var-annotated]
    try:
        traced = trace(watched, *arguments)
        steps = all_steps(traced.operations.jaxpr)
        count = sum(step.params.get("name") == TABLE_LOOKUP for step in steps)
        if count > sum(is_in_trace for _, is_in_trace in lookups):
            # JAX has answered a jitted function from its cache, without a call of its table.
            with jax.disable_jit():
                trace(watched, *arguments)
    finally:
        _lookups.reset(token)
    return _Trace(traced, tuple(dict.fromkeys(knots for knots, _ in lookups)))


class UserFunction:
    """A function for the span of one solve, which is traced once for each type of its arguments.

    A new one is made for every solve, so that no edit to a closure or an array can be missed.
    """

    def __init__(self, function: UserCallable) -> None:
        self.function = function
        self.gives_jax_arrays: bool | None = None  # at a concrete point, once that has been tried
        self._traces: dict[Hashable, _Trace | Refusal] = {}

    def __call__(self, *arguments: PyTree) -> Any:
        """Call the function, or for tracers its trace, if there is one for their types."""
        if all(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            known = self._traces.get(_types_of(arguments))
            if isinstance(known, _Trace):
                return _noted(known)(*arguments)
        return self.function(*arguments)

    def traced(self, name: str, coordinates: int, *states: PyTree) -> Traced:
        """As `trace_everywhere`. A failure too is kept, and raised again."""
        arguments = (*np.zeros(coordinates, real_dtype()), *states)
        key = _types_of(arguments)
        if key not in self._traces:
            try:
                with _naming(name):
                    self._traces[key] = result = _trace_with_tables(self.function, name, *arguments)
                    if states:
                        check_indices(result.traced)
            except Refusal as error:
                self._traces[key] = error
        known = self._traces[key]
        if isinstance(known, Refusal):
            raise known
        token = _caller.set(name)
        try:
            return _noted(known)
        finally:
            _caller.reset(token)


def _types_of(arguments: tuple) -> Hashable:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _noted(known: _Trace) -> Traced:
    """Its program, once its tables are noted as if it had been called."""
    for knots in known.tables:
        note_table(knots, at_traced_points=True)
    return known.traced


def trace_everywhere(
    function: UserCallable, name: str, coordinates: int, *states: PyTree
) -> Traced:
    """function(*point, *states) for any point. Raises if it needs a concrete one."""
    own = function if isinstance(function, UserFunction) else UserFunction(function)
    return own.traced(name, coordinates, *states)


def trace_at(
    function: UserCallable, name: str, columns: list[np.ndarray], *states: PyTree
) -> list[Traced]:
    """function(*point, *states) as a function of the states, at each concrete point."""

    def at_points(*state: PyTree) -> list[Numeric]:
        with jax.ensure_compile_time_eval():  # concrete JAX arrays in closures stay concrete
            values = (at_concrete_point(function, point, *state) for point in zip(*columns))
            return [as_numbers(value, f"{name}(...)") for value in values]

    with ExceptionWatch():
        traces = trace_apart(at_points, *states)
    for traced in {traced.form: traced for traced in traces}.values() if states else ():
        check_indices(traced)
    return traces


def at_concrete_point(function: UserCallable, point: tuple, *states: PyTree) -> NumbersLike:
    """function(*point, *states), with the results of NumPy where `math` would raise."""
    try:
        return function(*point, *states)
    except OverflowError:
        return np.inf
    except ZeroDivisionError:
        return np.nan


@record
class _PointGroup:
    """The operations that run at some of the points, with numbers shared (None) or by point (0)."""

    axes: tuple[int | None, ...] = static()
    points: tuple[int, ...] = static()
    traced: Traced

    def __call__(self, states: PyTree) -> Array:
        def at_point(numbers: tuple[Numeric, ...], state: PyTree) -> Array:
            return Traced(self.traced.operations, self.traced.result, numbers)(state)

        own = jax.tree.map(lambda state: state[np.array(self.points)], states)
        return jax.vmap(at_point, (self.axes, 0), axis_size=len(self.points))(
            self.traced.numbers, own
        )


@record
class _PointByPoint:
    """A function that was traced at each point."""

    branches: tuple[_PointGroup, ...]

    @property
    def value(self) -> jax.ShapeDtypeStruct:
        return self.branches[0].traced.shapes

    def __call__(self, *states: PyTree) -> Array:
        order = np.argsort(np.concatenate([branch.points for branch in self.branches]))
        return jnp.concatenate([branch(states) for branch in self.branches])[order]


@record
class _Whole:
    """A function that was traced once for all points."""

    traced: Traced
    x: Numeric

    @property
    def value(self) -> jax.ShapeDtypeStruct:
        """The shape and the type at one point."""
        return self.traced.shapes

    def __call__(self, *states: PyTree) -> Array:
        return jax.vmap(self.traced)(self.x, *states)


# The values at all points, from states with one entry for each point along their leading axis.
Program = _Whole | _PointByPoint


def make_program(function: UserCallable, name: str, x: Numeric, *states: PyTree) -> Program:
    """function(x, *states) at the points `x` (n,), for states like these at one point."""
    if traced := unless_it_needs_points(partial(trace_everywhere, function, name, 1, *states), x):
        return _Whole(traced, x)
    with calling(name), seeing_tables():
        return trace_each_point(function, name, [np.asarray(x, np.float64)], *states)


def trace_each_point(
    function: UserCallable, name: str, columns: list[np.ndarray], *states: PyTree
) -> Program:
    """Points with the same operations share them, so the program stays small."""
    groups: dict[tuple, dict[int, Traced]] = {}
    for index, traced in enumerate(trace_at(function, name, columns, *states)):
        groups.setdefault(traced.form, {})[index] = traced
    branches = []
    for (operations, result), members in groups.items():
        numbers = list(zip(*(traced.numbers for traced in members.values())))
        axes = tuple(None if all(n is column[0] for n in column) else 0 for column in numbers)
        stacked = tuple(
            column[0] if axis is None else namespace(column).stack(column)
            for axis, column in zip(axes, numbers)
        )
        branches.append(_PointGroup(axes, tuple(members), Traced(operations, result, stacked)))
    return _PointByPoint(tuple(branches))


@jax.tree_util.register_static
class Function:
    """A plain callable as a pytree without leaves, so that a problem's leaves are its numbers."""

    def __init__(self, function: UserCallable) -> None:
        self.function = function

    def __call__(self, *arguments: PyTree) -> Any:
        """Call the function."""
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and other.function is self.function

    def __hash__(self) -> int:
        return id(self.function)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"<{name.strip('<>')}>"
