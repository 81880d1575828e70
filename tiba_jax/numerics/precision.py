"""Refusing float64 on a TPU.

A TPU imitates float64 by pairs of float32, with fewer digits and the range of float32, and has no
LU or FFT for them. Our estimates of rounding would not hold there even where a program compiles.
"""

import numpy as np
from jax import Array
from jax.interpreters import mlir

from .arrays import real_dtype
from .transforms.primitives import new_identity

_in_float64 = new_identity("tiba_in_float64")


def _refuse(context: mlir.LoweringRuleContext, values: object) -> list:
    if len(context.module_context.platforms) > 1:  # an export, which may never meet a TPU
        return [values]
    raise ValueError(
        "A TPU cannot solve in float64. Leave `jax_enable_x64` off, which gives about four digits, "
        'or solve on the CPU, under `with jax.default_device(jax.devices("cpu")[0])`.'
    )


mlir.register_lowering(_in_float64, _refuse, platform="tpu")


def needing_its_precision(values: Array) -> Array:
    """`values`, in a program that raises ValueError if it is lowered for a TPU in float64."""
    return _in_float64.bind(values) if real_dtype() == np.float64 else values
