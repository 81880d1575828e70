"""Columns of numbers as people hold them: lists, arrays, masked arrays and pandas objects."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, is_traced


def _is_gap(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType"  # pandas's own missing value


def as_column(values: Any, name: str, may_be_infinite: bool = False) -> AnyArray:
    """`values` as an array in double precision, with NaN for whatever marks a gap."""
    if is_traced(values):
        return jnp.asarray(values)
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values * 1.0, np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "SUMm":
            raise TypeError(array.dtype)
        if array.dtype == object:
            array = np.where(np.vectorize(_is_gap, otypes=[bool])(array), np.nan, array)
            array = array.astype(complex)
            array = np.where(np.isnan(array), np.nan, array)
            array = array if array.imag.any() else array.real
        array = array.astype(complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a regular array of numbers, with NaN for gaps. Convert dates and "
            "durations to numbers, such as seconds from the start."
        ) from error
    if not may_be_infinite and np.isinf(array).any():
        row = np.argwhere(np.isinf(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"`{name}` holds an infinite value, in row {row}. Mark a gap with NaN.")
    return array
