"""Working precision, and telling concrete values from traced ones."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

# A NumPy array while it is concrete, so that it stays so under `jit`; else a JAX array.
AnyArray = Any

ENABLE_X64 = 'call jax.config.update("jax_enable_x64", True) at start-up, or set JAX_ENABLE_X64=1'

# The default is TF32 on recent GPUs and bfloat16 on TPUs.
einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

_Class = TypeVar("_Class", bound=type)


def real_dtype() -> np.dtype:
    """float64 if JAX has x64 enabled, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    """The spacing of the working precision at 1."""
    return float(np.finfo(real_dtype()).eps)


def is_traced(tree: Any) -> bool:
    """Whether any leaf of `tree` is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_jit() -> bool:
    """Whether a program is being traced for compilation, where any new array is a tracer."""
    return is_traced(jax.device_put(0))


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None while it is traced."""
    return None if is_traced(value) else np.asarray(value)


def namespace(*values: Any) -> Any:
    """`jax.numpy` if a value is traced, else `numpy`."""
    return jnp if is_traced(values) else np


def to_working(value: Any) -> AnyArray:
    """`value` in the working precision, real or complex as it is."""
    dtype = real_dtype()
    if np.iscomplexobj(value):
        dtype = np.result_type(dtype, np.complex64)
    if is_traced(value):
        return jnp.asarray(value, dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def times(coefficient: AnyArray, values: jax.Array, axes: int) -> jax.Array:
    """A scalar, diagonal or matrix `coefficient` times `values` (…, d); `axes` lead both."""
    if coefficient.ndim == axes + 2:
        return jnp.sum(coefficient * values[..., None, :], axis=-1)
    return (coefficient[..., None] if coefficient.ndim == axes else coefficient) * values


def stored(values: jax.Array) -> jax.Array:
    """Finite `values`, computed once however often a larger array reads them.

    XLA on a CPU would redo cheap operations for every entry of that array, and some versions
    ignore `optimization_barrier`. None repeats a division.
    """
    return values / (1 + 0 * jax.lax.stop_gradient(values))


def stored_flags(flags: jax.Array) -> jax.Array:
    """The same for booleans."""
    return stored(flags.astype(real_dtype())) > 0


def unequal_weights(count: int) -> np.ndarray:
    """Numbers from 1 to 2, so unrelated that no structure in a problem cancels their sum."""
    return to_working(1 + np.arange(count) * 0.618 % 1)


def to_real(values: jax.Array) -> jax.Array:
    """A flat real vector, for functions that need not be holomorphic."""
    flat = values.reshape(-1)
    return jnp.concatenate([flat.real, flat.imag]) if jnp.iscomplexobj(flat) else flat


def from_real(vector: jax.Array, like: jax.Array) -> jax.Array:
    """The inverse of `to_real`, to the shape and type of `like`."""
    if jnp.iscomplexobj(like):
        vector = jax.lax.complex(vector[: like.size], vector[like.size :])
    return vector.reshape(like.shape)


def change_of(function: Callable[[Any], Any], data: Any, tangents: Any) -> Any:
    """The change in function(data), for `tangents` in which constants are symbolic zeros."""
    return value_and_change(function, data, tangents)[1]


def value_and_change(function: Callable[[Any], Any], data: Any, tangents: Any) -> tuple[Any, Any]:
    """function(data), with its `change_of`."""
    structure: Any
    leaves, structure = jax.tree.flatten(data)
    moving = {
        index: tangent
        for index, tangent in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, jax.Array]) -> Any:
        return function(structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))


def static() -> Any:
    """A `record` field that is part of the structure, not a leaf."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: _Class) -> _Class:
    """Make `cls` a frozen dataclass and a pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls
