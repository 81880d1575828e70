"""The arguments `y` and `memory` of a nonlinear problem's functions, and their shapes."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, real_dtype
from ...tracing.analysis.jumps import may_jump
from ...tracing.calls import make_program
from ...tracing.exceptions import OutOfRange
from .normal import Equation, Fractional, Linear, Nonlinear
from .terms import DelayTerm, Term

_LARGEST_GUESSED_SYSTEM = 16


class Signature(NamedTuple):
    """The shapes that `rhs` and the integrands work with."""

    shape: tuple[int, ...]  # of y at one point
    depth: int  # how many derivatives `y` holds: n, or n+1 if y[n] is read
    memory_shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    is_coupled: bool = False  # whether a coefficient, a factor or a kernel is a matrix
    may_jump: bool = False  # whether a function of y compares or rounds
    value_shapes: tuple[tuple[str, tuple[int, ...]], ...] = ()  # of each function, by its name

    def shape_of(self, name: str) -> tuple[int, ...]:
        """Of the value of that function or constant at one point."""
        return dict(self.value_shapes)[name]

    @property
    def components(self) -> int:
        """How many numbers y holds at one point."""
        return int(np.prod(self.shape))

    def example_y(self) -> np.ndarray:
        """`y` at one point."""
        return np.ones((self.depth, *self.shape), self.dtype)

    def example_memory(self, count: int | None = None) -> Numeric | tuple[Numeric, ...]:
        """`memory` at one point, or its first `count` entries."""
        return _pack([np.ones(shape, self.dtype) for shape in self.memory_shapes[:count]], np)

    def integrand_states(self, term: Term, index: int) -> tuple:
        """The arguments after t of the integrand of term number `index`, at one point."""
        return (self.example_y(), *([self.example_memory(index)] if term.reads_memory else []))

    def as_y(self, derivatives: Array) -> Array:
        """`y` at a list of points, from the derivatives (…, n+1, d)."""
        return derivatives[..., : self.depth, :].reshape(-1, self.depth, *self.shape)

    def as_memory(self, integrals: list[Array]) -> Numeric | tuple[Numeric, ...]:
        """`memory` at a list of points, from the integrals (…, d or 1), or the first few."""
        entries = [entry.reshape(-1, *shape) for entry, shape in zip(integrals, self.memory_shapes)]
        return _pack([entry.astype(self.dtype) for entry in entries], jnp, axis=1)


def _pack(memory: list[Numeric], xp: ModuleType, axis: int = 0) -> Numeric | tuple[Numeric, ...]:
    """One array if the integrals have one shape, as users expect; else a tuple."""
    same = len({entry.shape for entry in memory}) == 1
    return xp.stack(memory, axis=axis) if same else tuple(memory)


def check_point(name: str, value: jax.ShapeDtypeStruct) -> None:
    """Raise ValueError unless a delay's function gives one real number."""
    if value.shape or np.dtype(value.dtype).kind == "c":
        raise ValueError(
            f"`{name}` must give one real number, but gives {value.dtype} of shape {value.shape}. "
            "Each lag needs a Delay of its own."
        )


def trace_points(equation: Equation, signature: Signature, x: Numeric) -> list:
    """The programs of the functions that give a delay's point from x and y, once checked."""
    points = [term.point for term in equation.varying_delays if not term.is_lag]
    programs = [make_program(value, name, x, signature.example_y()) for name, value in points]
    for point, program in zip(points, programs):
        check_point(point.name, program.value)
    return programs


def _try_signature(
    equation: Equation, signature: Signature, weights: list, x: Numeric
) -> Signature:
    """`signature` with its memory shapes and type filled in."""
    shape, y, dtype = signature.shape, signature.example_y(), signature.dtype
    shapes: list[tuple[int, ...]] = []
    own, programs = [], trace_points(equation, signature, x)
    for term, weight in zip(equation.terms, weights):
        found = shape
        if isinstance(term, DelayTerm) and term.component is not None:
            found = term.lag.shape
        if term.integrand is not None:
            name, function = term.integrand
            so_far = signature._replace(memory_shapes=tuple(shapes))
            programs.append(
                make_program(function, name, x, *so_far.integrand_states(term, len(shapes)))
            )
            value = programs[-1].value
            found, dtype = value.shape, jnp.result_type(dtype, value.dtype)
            if found not in ((), shape):
                raise ValueError(f"`{name}` returns shape {found}, but y has shape {shape}.")
            own.append((name, found))
        shapes.append(found or weight)
    signature = signature._replace(memory_shapes=tuple(shapes), value_shapes=tuple(own))
    assert not isinstance(equation.law, Linear)
    rhs = make_program(equation.law.rhs, "rhs", x, y, signature.example_memory())
    value = rhs.value
    jumps = may_jump([programs, rhs if isinstance(equation.law, Nonlinear) else None])
    if value.shape != shape:
        remedy = " For a system, give vectors as boundary values." if not shape else ""
        raise ValueError(f"`rhs` returns shape {value.shape}, but y has shape {shape}.{remedy}")
    return signature._replace(dtype=jnp.result_type(dtype, value.dtype), may_jump=jumps)


def _try_shape(equation: Equation, shape: tuple[int, ...], weights: list, x: Numeric) -> Signature:
    for depth in (max(equation.order, 1), equation.order + 1):
        try:
            return _try_signature(equation, Signature(shape, depth, (), real_dtype()), weights, x)
        except OutOfRange as error:
            overrun = error
    if isinstance(equation.law, Fractional):
        raise ValueError(f"{overrun}. `y` is the plain value, with shape {shape}.") from overrun
    components = f"y[0][c] for c below {shape[0]}" if shape else "y[0][c]"
    raise ValueError(
        f"{overrun}. `y` has an entry for each derivative up to the order and `memory` one for "
        f"each integral, so y[{equation.order + 1}] and memory[{len(equation.terms)}] are past "
        f"their ends. Component c of a system is {components}."
    ) from overrun


def find_signature(
    equation: Equation, shape: tuple[int, ...] | None, weights: list, x: Numeric
) -> Signature:
    """Check the functions of `equation` at the point `x` (1,), and find their shapes.

    `shape` is that of y, or None to take the smallest that works. `weights` has, for each
    integral, (d,) if its kernel or factor is not a scalar and () otherwise.
    """
    if shape is not None:
        return _try_shape(equation, shape, weights, x)
    errors = []
    for candidate in [(), *((count,) for count in range(1, _LARGEST_GUESSED_SYSTEM + 1))]:
        try:
            return _try_shape(equation, candidate, weights, x)
        except (TypeError, ValueError) as error:
            errors.append(error)
    errors[0].add_note("To state the size of a system, pass a vector as `guess`.")
    raise errors[0]
