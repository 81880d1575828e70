"""Working precision, and telling concrete values from traced ones."""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, Protocol, TypeVar, cast, dataclass_transform

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import numpy.typing
from jax import Array
from jax.typing import ArrayLike

# A NumPy array while it is concrete, so that it stays so under `jit`; else a JAX array.
Numeric = Array | np.ndarray
PyTree = object  # a nest of arrays, which only JAX's functions on trees look into
Tree = TypeVar("Tree")  # one whose type a function keeps
NumbersLike = Array | numpy.typing.ArrayLike  # as users hold them: also lists and pandas objects
UserCallable = Callable[..., NumbersLike]  # a function as a user writes it, for one point
CompilerOptions = dict[str, Any]  # whose values XLA reads by their names

GOLDEN = 0.618  # the fraction whose multiples come least near to a whole number
ALMOST_ZERO = 1e-30  # a divisor in place of 0, whose reciprocal float32 still holds
_MANY_COLUMNS = 16  # from which a product takes longer than launching a second
ENABLE_X64 = 'call jax.config.update("jax_enable_x64", True) at start-up, or set JAX_ENABLE_X64=1'

# The default is TF32 on recent GPUs and bfloat16 on TPUs.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

# JAX has moved it from the one module to the other.
_core = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core

_Class = TypeVar("_Class", bound=type)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class PointFunction(Protocol):
    """A function that is ready for flat arrays of points, and states at them, inside `jit`."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        """The values, with a leading axis for the points."""


def real_dtype() -> np.dtype:
    """float64 if JAX has x64 enabled, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(real_dtype()).eps)


def rounding_level() -> float:
    """The relative difference that rounding alone explains in the value of a user's formula."""
    return 100 * epsilon()  # a few dozen operations, with some cancellation


def smallest_safe() -> float:
    """A number far enough above underflow to be multiplied by a rule's weights."""
    return 1e3 * float(np.finfo(real_dtype()).tiny)  # the least weight is about 1e-3


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf of `tree` is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_jit() -> bool:
    """Whether a program is being traced for compilation, where any new array is a tracer."""
    return is_transformed() and is_traced(jax.device_put(0))


def is_transformed() -> bool:
    """Whether any transformation is under way, such as `grad` or `vmap`."""
    with jax.core.eval_context():
        at_top_level = _core.get_opaque_trace_state()
    return bool(_core.get_opaque_trace_state() != at_top_level)


def concrete(value: PyTree) -> np.ndarray | None:
    """`value` as a NumPy array, or None while it is traced."""
    return None if is_traced(value) else np.asarray(value)


def namespace(*values: PyTree) -> ModuleType:
    """`jax.numpy` if a value is traced, else `numpy`."""
    return jnp if is_traced(values) else np


def to_working(value: Any) -> Any:
    """`value` in the working precision: a JAX array if it is traced, and else NumPy's."""
    dtype = real_dtype()
    if np.iscomplexobj(value):
        dtype = np.result_type(dtype, np.complex64)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def times(coefficient: Numeric, values: Array, axes: int) -> jax.Array:
    """A scalar, diagonal or matrix `coefficient` times `values` (…, d); `axes` lead both."""
    if coefficient.ndim == axes + 2 and coefficient.size == coefficient.shape[-1] ** 2:
        matrix = coefficient.reshape(coefficient.shape[-2:])  # one for all points, perhaps large
        return matmul(jnp.broadcast_to(values, (*values.shape[:-1], len(matrix))), matrix.T)
    if coefficient.ndim == axes + 2:
        return jnp.sum(coefficient * values[..., None, :], axis=-1)
    return cast(
        Array, (coefficient[..., None] if coefficient.ndim == axes else coefficient) * values
    )


def weighted_sums(weights: jax.Array, values: jax.Array) -> jax.Array:
    """`weights` (m, n) times `values` (n, b). XLA would first make real weights complex."""
    if jnp.iscomplexobj(weights) or not jnp.iscomplexobj(values) or values.shape[1] < _MANY_COLUMNS:
        return einsum("rn,nb->rb", weights, values)
    return jax.lax.complex(matmul(weights, values.real), matmul(weights, values.imag))


def as_matrix(coefficient: Numeric, axes: int, size: int) -> Numeric:
    """A scalar, diagonal or matrix `coefficient`, after `axes` leading axes, as a matrix."""
    if coefficient.ndim == axes + 2:
        return coefficient
    column = (coefficient[..., None] if coefficient.ndim == axes else coefficient)[..., None]
    return column if size == 1 else column * np.eye(size, dtype=column.dtype)[(None,) * axes]


def unequal_weights(count: int) -> np.ndarray:
    """Numbers from 1 to 2, so unrelated that no structure in a problem cancels their sum."""
    return to_working(1 + np.arange(count) * GOLDEN % 1)


def to_real(values: Numeric) -> jax.Array:
    """A flat real vector, for functions that need not be holomorphic."""
    flat = cast(Array, values).reshape(-1)
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def from_real(vector: jax.Array, like: jax.Array) -> jax.Array:
    """The inverse of `to_real`, to the shape and type of `like`."""
    if jnp.iscomplexobj(like):
        vector = jax.lax.complex(vector[: like.size], vector[like.size :])
    return vector.reshape(like.shape)


def static() -> Any:
    """A `record` field that is part of the structure, not a leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: _Class) -> _Class:
    """Make `cls` a frozen dataclass and a pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def norm_or_one(values: Array) -> Array:
    """max |values|, or 1 if all are zero."""
    norm = jnp.max(jnp.abs(values))
    return jnp.where(norm == 0, 1, norm)


def take(array: Numeric, index: ArrayLike) -> Array:
    """array[index], with the index clipped to its range."""
    return jnp.asarray(array).at[index].get(mode="clip", wrap_negative_indices=False)


def count_below(ordered: Array, points: Array) -> Array:
    """How many of the `ordered` numbers lie below each of the `points`."""
    if len(ordered) * len(points) > 2**16:  # comparisons, which for fewer beat compiling a search
        return jnp.searchsorted(ordered, points)
    is_below = to_working(ordered[None] < points[:, None])
    return matmul(is_below, np.ones(len(ordered), is_below.dtype)).astype(jnp.int32)


def standard_error(slopes: Array, covariance: Numeric) -> Array:
    """(n,) from the `slopes` (P, n) in parameters whose variances may be infinite."""
    is_open = jnp.isinf(jnp.diag(covariance))
    finite = jnp.where(jnp.isinf(covariance), 0, covariance)
    error = jnp.sqrt(jnp.abs(jnp.sum(slopes * matmul(finite, slopes), axis=0)))
    return jnp.where(jnp.any(is_open[:, None] & (slopes != 0), axis=0), jnp.inf, error)


def special(*values: PyTree) -> ModuleType:
    """`jax.scipy.special` if a value is traced, else SciPy's, which is slow to import."""
    return importlib.import_module("jax.scipy.special" if is_traced(values) else "scipy.special")


def modulus(values: Numeric | float) -> Any:
    """`abs`, of which mypy knows nothing for an array that may be of either kind."""
    return abs(values)


def at_least(values: Numeric, least: Numeric | float) -> Numeric:
    """The larger, whose derivative at a tie is that of `least` and not the mean of the two."""
    return jnp.where(values > least, values, least)


def at_most(values: Numeric, most: Numeric | float) -> Numeric:
    """Likewise the smaller, with the derivative of `values` at a tie."""
    return jnp.where(values > most, most, values)


def frozen(value: Tree) -> Tree:
    """`value` without derivatives. NumPy's arrays stay so."""
    return jax.lax.stop_gradient(value) if is_traced(value) else value


def in_full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`function` with its matrix products in full precision.

    JAX's context, used as a decorator, keeps the setting to restore in one place for all threads.
    """

    @functools.wraps(function)
    def precise(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise
