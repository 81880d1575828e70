"""Figures of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ...numerics.arrays import PyTree
from ..calibrate.model.parameters import name_of
from ..sweep.batches import is_listed_array
from ..sweep.sweep import Sweep
from .figures import real_curves, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IN_A_LEGEND = 8  # curves


def _varied(parameters: tuple, count: int) -> list[tuple[str, np.ndarray]]:
    """The names and the values of those that differ between the members."""
    found = []
    for given in parameters:
        if hasattr(given, "columns"):
            given = dict(given.items())
        is_array = is_listed_array(given) or (isinstance(given, tuple) and len(given) == count > 2)
        leaves = jax.tree.leaves_with_path(given, is_leaf=is_listed_array)
        if is_array or not leaves[0][0]:
            found.append((str(getattr(given, "name", None) or ""), np.asarray(given)))
            continue
        if isinstance(given, dict):  # whose order says which is across
            leaves.sort(key=lambda pair: list(given).index(pair[0][0].key))
        named = [(name_of(path), np.asarray(leaf)) for path, leaf in leaves]
        found += [pair for pair in named if pair[1].ndim and np.any(pair[1] != pair[1][:1])]
    return found


def plot_sweep(result: Sweep, *parameters: PyTree, ax: Axes | None = None) -> Axes:
    """Draw a sweep against one parameter as curves, or against two as a map. Returns the axes.

    `parameters` are arrays of shape (B,), or the `params` that `sweep` was given, such as a dict,
    of which one or two vary. A map takes one real value for each member. Members that are not `ok`
    are marked with crosses.
    """
    values, bad = np.asarray(result.values), ~np.asarray(result.ok)
    varied = _varied(parameters, len(bad))
    names = [name for name, _ in varied]
    columns = [column for _, column in varied]
    if len(columns) not in (1, 2) or any(column.shape != bad.shape for column in columns):
        listed = ", ".join(f"{name} {column.shape}".strip() for name, column in varied)
        raise ValueError(
            f"`parameters` must hold one or two arrays of shape {bad.shape} that vary, but holds "
            f"{listed or 'none'}. Pass those to be drawn."
        )
    if len(columns) == 2 and (values.size != bad.size or np.iscomplexobj(values)):
        raise ValueError("A map needs one real value for each member: sweep with a scalar `at`.")
    ax = ax or subplots()
    if len(columns) == 1:
        order = np.argsort(columns[0])
        table = values.reshape(len(bad), -1) if values.ndim > 1 else values
        for label, curve in (curves := real_curves(table, "y")):
            ax.plot(columns[0][order], curve[order], label=label)
        if 1 < len(curves) <= _IN_A_LEGEND:
            ax.legend()
        ax.set(xlabel=names[0] or "parameter", ylabel="y")
        marks = (columns[0][bad], np.full(bad.sum(), 0.02))
        transform = ax.get_xaxis_transform()
    else:
        image = _draw_map(ax, columns[0], columns[1], values.reshape(-1))
        ax.figure.colorbar(image, ax=ax, label="y")
        ax.set(xlabel=names[0] or "first parameter", ylabel=names[1] or "second parameter")
        marks, transform = (columns[0][bad], columns[1][bad]), ax.transData
    if bad.any():
        ax.plot(*marks, "x", color="tab:red", markersize=4, label="not ok", transform=transform)
        ax.legend()
    return ax


def _draw_map(ax: Axes, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> Any:
    (across, column), (up, row) = (np.unique(p, return_inverse=True) for p in (first, second))
    if len(across) * len(up) != len(values):
        return ax.scatter(first, second, c=values, s=12)
    table = np.full((len(up), len(across)), np.nan)
    table[row, column] = values
    return ax.pcolormesh(across, up, table, shading="nearest")
