"""Measurements as people hold them, brought to one form."""

from typing import Any

import jax
import numpy as np

from ....numerics.arrays import AnyArray, concrete, is_traced, namespace, record, to_working
from ....numerics.conversion import as_column, as_flat_column, warn_of_reordered_labels
from ..descent.noise import Noise, Rows, refuse_rows


def as_columns(values: AnyArray) -> AnyArray:
    """`values` (n, ...) as real columns (n, k): one for each component and complex part."""
    columns = values.reshape(len(values), -1)
    parts = [columns.real, columns.imag]
    return namespace(values).hstack(parts) if np.iscomplexobj(columns) else columns


@record
class Experiment:
    """The n measurements of one problem. `y` and `weight` may lead with an axis of data sets."""

    x: AnyArray  # (n,)
    y: AnyArray  # (n,) or (n, d), with 0 in the gaps
    weight: AnyArray  # 1/sigma like `y`, with 0 in the gaps

    def weights(self) -> AnyArray:
        """`weight` for each of the columns of `y`."""
        return as_columns(self.weight * (1 + 1j if np.iscomplexobj(self.y) else 1))

    def from_columns(self, columns: AnyArray) -> AnyArray:
        """The inverse of `as_columns`, for values like `y`."""
        if np.iscomplexobj(self.y):
            real, imaginary = namespace(columns).split(columns, 2, axis=1)
            columns = real + 1j * imaginary
        return columns.reshape(self.y.shape)

    def order(self) -> AnyArray:
        """For each column, its rows by x, with the gaps last."""
        xp = namespace(self)
        return xp.argsort(xp.where(self.weights() != 0, self.x[:, None], np.inf), axis=0)


def weighted_mean(columns: AnyArray, weight: AnyArray) -> AnyArray:
    """(k,): the constant that best fits each of the `columns` (n, k), or 0 for an empty one."""
    xp = namespace(columns, weight)
    largest = xp.max(weight, axis=0, initial=0)
    shares = (weight / xp.where(largest > 0, largest, 1)[None]) ** 2
    return xp.sum(shares * columns, axis=0) / xp.maximum(xp.sum(shares, axis=0), 1)


def as_rows_of_data(experiments: list[Experiment]) -> Rows:
    """Those of one data set."""
    parts, offset, xp = [], 0, namespace(experiments)
    for experiment in experiments:
        order, weight = experiment.order(), experiment.weights()
        place = xp.argsort(order, axis=0)
        before = xp.take_along_axis(order, xp.maximum(place - 1, 0), axis=0)
        gap = experiment.x[:, None] - xp.asarray(experiment.x)[before]
        previous = (
            offset + before * weight.shape[1] + np.arange(weight.shape[1], dtype=np.int32)[None]
        )
        gap = xp.where((place > 0) & (weight != 0), gap, np.inf)
        y = as_columns(experiment.y)
        datum = xp.broadcast_to(weighted_mean(y, weight)[None], y.shape)
        parts.append((y, weight, previous, gap, datum))
        offset += weight.size
    return Rows(*(xp.concatenate([part.reshape(-1) for part in own]) for own in zip(*parts)))


def by_experiment(experiments: list[Experiment], rows: AnyArray) -> list[AnyArray]:
    """The columns (n, k, ...) of each experiment, from values (R, ...)."""
    sizes = [one.y.size * (2 if np.iscomplexobj(one.y) else 1) for one in experiments]
    parts = namespace(rows).split(rows, np.cumsum(sizes[:-1], dtype=int))
    return [part.reshape(len(one.x), -1, *rows.shape[1:]) for part, one in zip(parts, experiments)]


def as_measurements(values: Any, name: str) -> AnyArray:
    """A column in the working precision, with NaN for gaps."""
    return to_working(as_column(values, name, may_be_infinite=name == "sigma"))


def as_places(x: Any) -> tuple[AnyArray, AnyArray]:
    """The points (n,), each NaN replaced by the point before it, and which of them were given."""
    x = as_flat_column(as_measurements(x, "x"))
    xp = namespace(x)
    placed = ~xp.isnan(x)
    if x.ndim != 1 or not len(x):
        return x, placed
    latest = xp.where(placed, np.arange(len(x)), placed.argmax())
    return x[xp.maximum.accumulate(latest)], placed


def _as_experiment(noise: Noise, x: Any, y: Any, sigma: Any, like: Any) -> Experiment:
    warn_of_reordered_labels({"x": x, "y": y, "sigma": sigma})
    (x, placed), y, has_sigma = as_places(x), as_measurements(y, "y"), sigma is not None
    sigma = as_measurements(1.0 if sigma is None else sigma, "sigma")
    if not like.shape and x.size > 1:  # else a last axis of 1 has a meaning
        y = as_flat_column(y) if y.shape[:1] == x.shape else y
        is_for_each_set = y.ndim == 2 and sigma.shape == (len(y), 1)
        if sigma.shape[:1] == x.shape and not is_for_each_set:
            sigma = as_flat_column(sigma)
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
    present = ~xp.isnan(y) & xp.broadcast_to(placed.reshape(-1, *(1 for _ in like.shape)), y.shape)
    if noise.is_positive and np.result_type(y.dtype, like.dtype).kind == "c":
        raise ValueError(f'noise="{noise.name}" is for real values. Fit a modulus with `observe`.')
    if not is_traced((x, y, sigma)):
        axis = y.ndim - len(expected)
        refuse_rows(
            present & ~(sigma > 0), sigma, axis, "`sigma` must be positive at every measurement"
        )
        noise.check(x, y, sigma if has_sigma else None, present, axis)
    weight = xp.where(present, 1 / xp.where(present & (sigma > 0), sigma, np.nan), 0)
    return Experiment(x, xp.where(present, y, 0), to_working(weight))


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
    structure: Any, values: list[Any], x: Any, y: Any, sigma: Any, noise: Noise
) -> tuple[list[Experiment], tuple[int, ...]]:
    """The experiments, and the shape of their common axis of data sets: () or (B,).

    `values` has the shape and type of what each experiment measures at one point.
    """
    columns = [
        for_each(structure, value, name, shareable=name != "y")
        for name, value in [("x", x), ("y", y), ("sigma", sigma)]
    ]
    experiments = [_as_experiment(noise, *entries) for entries in zip(*columns, values)]
    batches = {e.y.shape[: e.y.ndim - 1 - len(like.shape)] for e, like in zip(experiments, values)}
    if len(batches) > 1:
        raise ValueError("Every experiment in `y` must have the same number of data sets.")
    weights = [concrete(experiment.weight) for experiment in experiments]
    if all(weight is not None and not weight.any() for weight in weights):
        raise ValueError("`y` holds no measurement: it is empty, or NaN throughout.")
    return experiments, batches.pop()
