"""The lags of a `Delay`, and the components that they read."""

import numpy as np
from jax.typing import ArrayLike

from ..numerics.arrays import Numeric, concrete, namespace
from ..numerics.conversion import as_array, as_numbers, as_points
from ..tracing.sampling import Data, Named


def checked_lags(lags: Numeric) -> Numeric:
    """Real `lags` of any shape, once none is seen to read the future."""
    known = concrete(as_points(lags, "lag"))
    if known is not None and not (is_valid := (known >= 0) & (known < np.inf)).all():
        raise ValueError(
            f"`lag` must be finite and at least 0, not {known[~is_valid][0]}: a negative one would "
            "read the future. For y(x - 1), write Delay(1)."
        )
    return lags


def as_links(lag: Data | None, component: ArrayLike) -> tuple[Numeric, Numeric]:
    """The two as arrays of one shape."""
    if lag is None or callable(lag):
        raise TypeError(
            "`component` goes with lags that are numbers. A lag that varies needs a Delay of its "
            "own, from whose value `rhs` picks the component."
        )
    lags = checked_lags(as_numbers(lag, "lag"))
    indices = as_array(component, "component")
    if indices.dtype.kind not in "iu":
        raise TypeError(f"`component` must hold integers, not {indices.dtype}. Use `.astype(int)`.")
    try:
        shape = np.broadcast_shapes(np.shape(lags), indices.shape)
    except ValueError:
        raise ValueError(
            f"`lag` has shape {np.shape(lags)} and `component` {indices.shape}, but they must have "
            "one shape, with an entry for each link."
        ) from None
    if 0 in shape:
        raise ValueError("`lag` and `component` are empty. Leave that Delay out.")
    indices = namespace(indices).broadcast_to(indices, shape).astype(np.int32)
    return namespace(lags).broadcast_to(lags, shape), indices


def flat_factor(factor: Named, shape: tuple[int, ...]) -> Named:
    """With one axis for all the links, which have that `shape`."""
    name, data = factor

    def flattened(values: Numeric) -> Numeric:
        if np.shape(values) not in ((), shape):
            raise ValueError(
                f"`{name}` has shape {np.shape(values)}, but must be a scalar or have the shape of "
                f"the lags, {shape}."
            )
        return values.reshape(-1) if np.ndim(values) else values

    if len(shape) < 2:
        return factor
    if callable(data):
        return Named(name, lambda x: flattened(as_numbers(data(x), name)))
    return Named(name, flattened(data.dense() if hasattr(data, "dense") else data))
