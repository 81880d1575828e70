"""Steering which operations XLA joins into one kernel."""

import jax

from ..numerics.arrays import real_dtype
from .switch import is_tuned


def stored(values: jax.Array) -> jax.Array:
    """Finite `values`, computed once however often a larger array reads them.

    XLA on a CPU would redo cheap operations for every entry of that array, and some versions
    ignore `optimization_barrier`. None repeats a division.
    """
    return values / (1 + 0 * jax.lax.stop_gradient(values)) if is_tuned() else values


def stored_flags(flags: jax.Array) -> jax.Array:
    """The same for booleans."""
    return stored(flags.astype(real_dtype())) > 0
