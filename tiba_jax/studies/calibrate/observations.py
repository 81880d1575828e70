"""Measurements as people hold them, brought to one form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import AnyArray, concrete, namespace, record, static, to_working
from ...numerics.conversion import as_column, as_flat_column
from ...solve.solution import Solution


@record
class Experiment:
    """The n measurements of one problem. `y` and `weight` may lead with an axis of data sets."""

    derivative: int = static()
    x: AnyArray  # (n,)
    y: AnyArray  # (n,) or (n, d), with 0 in the gaps
    weight: AnyArray  # 1/sigma like `y`, with 0 in the gaps

    def misfit(self, solution: Solution) -> Array:
        """Measurement less model, like `y`."""
        return self.y - solution(self.x, self.derivative)

    def series(self, values: Array) -> Array:
        """`values`, like `y`, as real columns (n, k): one for each component and complex part."""
        columns = values.reshape(len(self.x), -1)
        return jnp.hstack([columns.real, columns.imag]) if jnp.iscomplexobj(columns) else columns

    def measured(self) -> Array:
        """Which entries of `series` hold a measurement."""
        ones = jnp.ones_like(self.y) * (1 + 1j if jnp.iscomplexobj(self.y) else 1)
        return self.series(ones * self.weight) != 0


def as_measurements(values: Any, name: str) -> AnyArray:
    """A column in the working precision, with NaN for gaps."""
    return to_working(as_column(values, name, may_be_infinite=name == "sigma"))


def _as_experiment(x: Any, y: Any, sigma: Any, derivative: int, like: Any) -> Experiment:
    x, y = as_measurements(x, "x"), as_measurements(y, "y")
    sigma = as_measurements(1.0 if sigma is None else sigma, "sigma")
    x = as_flat_column(x)
    if not like.shape and x.size > 1:  # else a last axis of 1 has a meaning
        y, sigma = (as_flat_column(v) if v.shape[:1] == x.shape else v for v in (y, sigma))
    expected = x.shape + like.shape
    if x.ndim != 1 or y.shape[-len(expected) :] != expected or y.ndim > len(expected) + 1:
        raise ValueError(
            f"`x` must have shape (n,) and `y` shape {('n', *like.shape)}, after an optional axis "
            f"of data sets. They have {x.shape} and {y.shape}. Put NaN where nothing was measured."
        )
    if like.shape and sigma.shape == x.shape != like.shape:
        sigma = sigma[:, None]
    xp = namespace(x, y, sigma)
    try:
        sigma = xp.broadcast_to(sigma, y.shape)
    except ValueError as error:
        raise ValueError(f"`sigma` has shape {sigma.shape}, but `y` has {y.shape}.") from error
    placed = ~namespace(x).isnan(x)
    present = ~xp.isnan(y) & xp.broadcast_to(placed.reshape(-1, *(1 for _ in like.shape)), y.shape)
    known = concrete((~present | (sigma > 0)).all())
    if known is not None and not known:
        raise ValueError("`sigma` must be positive at every measurement.")
    weight = xp.where(present, 1 / xp.where(present & (sigma > 0), sigma, np.nan), 0)
    x = namespace(x).where(placed, x, x[placed.argmax()]) if len(x) else x
    y = xp.where(present, y, 0)
    return Experiment(
        derivative, x, y.astype(np.result_type(y.dtype, like.dtype)), to_working(weight)
    )


def for_each(structure: Any, value: Any, name: str, shareable: bool) -> list[Any]:
    """The entry of `value` for each experiment, given in the structure of the model's result."""
    if jax.tree_util.treedef_is_leaf(structure):
        return [value]
    listed = isinstance(value, list | tuple) or (name == "y" and hasattr(value, "ndim"))
    if listed and structure.node_data()[0] in (list, tuple):
        value = structure.node_data()[0](value)
    try:
        entries = structure.flatten_up_to(value)
        if name != "x" or all(np.ndim(entry) for entry in entries):
            return entries
    except (TypeError, ValueError):
        pass
    if shareable and not isinstance(value, dict):
        return [value] * structure.num_leaves
    raise ValueError(
        f"`model` returns {structure.num_leaves} problems, so `{name}` must be a list or dict "
        "like its result, with an entry for each."
    )


def as_experiments(
    structure: Any, values: list[Any], x: Any, y: Any, sigma: Any, derivative: Any
) -> tuple[list[Experiment], tuple[int, ...]]:
    """The experiments, and the shape of their common axis of data sets: () or (B,).

    `values` has the shape and type of each problem's y at one point.
    """
    columns = [
        for_each(structure, value, name, shareable=name != "y")
        for name, value in [("x", x), ("y", y), ("sigma", sigma), ("derivative", derivative)]
    ]
    experiments = [_as_experiment(*entries) for entries in zip(*columns, values)]
    batches = {e.y.shape[: e.y.ndim - 1 - len(like.shape)] for e, like in zip(experiments, values)}
    if len(batches) > 1:
        raise ValueError("Every experiment in `y` must have the same number of data sets.")
    weights = [concrete(experiment.weight) for experiment in experiments]
    if all(weight is not None and not weight.any() for weight in weights):
        raise ValueError("`y` holds no measurement: it is empty, or NaN throughout.")
    return experiments, batches.pop()
