"""Intervals from the standard errors alone."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ....numerics.arrays import PyTree, record, to_working
from ....problems.functions.unknown import UnknownError
from ..model.parameters import Layout, Leaf, is_unknown
from ..prediction import Details, fitted_errors, fitted_vector
from .levels import either_side, leading, quantile


@record
class UnknownEnd:
    """One end of the band of a fitted `Unknown`, as a function of x."""

    error: UnknownError
    multiple: np.ndarray  # of the standard error, for each fit. It is negative for the lower end

    def __call__(self, x: ArrayLike) -> Array:
        """The values, with the shape of `x`. A batch of fits puts its own axis first."""
        values, errors = self.error.function(x), self.error(x)
        shift = leading(self.multiple, errors) * errors
        return values * jnp.exp(shift / values) if self.error.function.positive else values + shift


def linear_ends(details: Details, level: float) -> np.ndarray:
    """(2, data sets, P). A draw from a lognormal population stays positive."""
    layout = details.layout
    values = fitted_vector(details)
    errors = fitted_errors(details)
    half_width = leading(quantile(details, level), errors) * errors
    is_positive = layout.for_each_entry([leaf.spread == "lognormal" for leaf in layout.leaves])
    positive, plain = (either_side(values, half_width, own) for own in (True, False))
    return np.where(is_positive, positive, plain).reshape(2, -1, layout.count)


def like_params(
    details: Details, params: PyTree, stderr: Any, ends: np.ndarray, level: float
) -> tuple[Any, Any]:
    """(low, high) from `ends` (2, ..., P). What is held stays, and a function gets its band."""
    layout, multiple = details.layout, to_working(quantile(details, level))

    def of_leaf(sign: int, leaf: Leaf, value: Any, error: Any, end: Any) -> Any:
        if leaf.is_fixed:
            return value
        return UnknownEnd(error, sign * multiple) if is_unknown(value) else jax.device_put(end)

    leaves = [layout.leaves, *map(layout.structure.flatten_up_to, (params, stderr))]
    low, high = (
        layout.structure.unflatten(map(partial(of_leaf, sign), *leaves, layout.parts(vector)))
        for sign, vector in zip((-1, 1), to_working(ends))
    )
    return low, high


def entries_named(layout: Layout, only: str | list[str] | None) -> np.ndarray:
    """(P,): which entries belong to those parameters. None is for them all."""
    names = layout.names if only is None else [only] if isinstance(only, str) else list(only)
    if strangers := [name for name in names if name not in layout.names]:
        raise ValueError(f"`only` has {strangers}, but the parameters are {layout.names}.")
    return layout.for_each_entry([name in names for name in layout.names])
