"""A logarithm that fills the vector unit. In float64, XLA calls the C library for each number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from ..numerics.transforms.primitives import compile_as
from .switch import is_tuned

_FRACTION_BITS = np.finfo(np.float64).nmant
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TERMS = 11  # of the series of atanh s, which then reaches rounding at the largest s, 0.172


def _by_a_series(values: Array) -> Array:
    """With values = 2ᵉm and m between √½ and √2, that is e log 2 + 2 atanh((m − 1)/(m + 1))."""
    if values.dtype != np.float64:
        return jnp.log(values)
    bits = jax.lax.bitcast_convert_type(values, np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _FRACTION_BITS), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.full_like(ratio, 2 / (2 * _TERMS - 1))
    for power in range(2 * _TERMS - 3, 0, -2):
        series = series * ratio**2 + 2 / power
    # Through 32 bits, since few vector units convert longer integers.
    found = exponent.astype(np.int32).astype(np.float64) * math.log(2) + ratio * series
    return jnp.where(values > 0, found, jnp.where(values == 0, -np.inf, np.nan))


_log = Primitive("tiba_log")
_log.def_impl(jnp.log)
_log.def_abstract_eval(lambda values: values)
batching.defvectorized(_log)
ad.defjvp(_log, lambda tangent, values: tangent / values)
compile_as(_log, jnp.log)
compile_as(_log, _by_a_series, "cpu")


def log_of_many(values: Array) -> Array:
    """The logarithm of finite real `values`, for thousands at once."""
    return _log.bind(values) if is_tuned() else jnp.log(values)
