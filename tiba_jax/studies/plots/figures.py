"""What all figures share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...numerics.arrays import NumbersLike
from ...solve.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DENSE = 401  # points on a curve
_ACROSS, _PANEL = 4, (2.8, 2.2)  # small panels in a row, and the inches of each


def subplots(*rows: int, **options: Any) -> Any:
    """The axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install ".[plot]" in the project.') from error
    return pyplot.subplots(*rows, layout="constrained", **options)[1]


def points_of(solution: Solution, count: int = DENSE) -> np.ndarray:
    """Even ones, as far as the solve went."""
    if np.ndim(solution.status):
        raise ValueError("Plot one member of a batch: jax.tree.map(lambda a: a[i], batch).")
    start, end = solution.interval[0], solution.reached if solution.ok else solution.interval[1]
    return np.linspace(float(start), float(end), count)


def label_of(derivative: int) -> str:
    """Such as y''."""
    return "y" + "'" * derivative


def real_curves(values: NumbersLike, name: str) -> list[tuple[str, np.ndarray]]:
    """Real curves with their labels, from values (n,) or (n, d)."""
    values = np.asarray(values)
    curves = [(name, values)]
    if values.ndim > 1:
        curves = [(f"{name}[{index}]", column) for index, column in enumerate(values.T)]
    if np.iscomplexobj(values):
        return [
            (f"{p} {n}", part(c))
            for n, c in curves
            for p, part in [("Re", np.real), ("Im", np.imag)]
        ]
    return curves


def small_panels(count: int, axes: Sequence[Axes] | None, **options: bool) -> list[Axes]:
    """So many of the user's `axes`, or else a new grid of them."""
    if axes is not None:
        given = list(np.ravel(np.array(axes, dtype=object)))
        if len(given) < count:
            raise ValueError(
                f"`axes` must hold {count} axes, one for each panel, not {len(given)}."
            )
        return given[:count]
    rows = math.ceil(count / _ACROSS)
    across = math.ceil(count / rows)
    size = across * _PANEL[0] + 0.6, rows * _PANEL[1] + 0.6
    grid = list(subplots(rows, across, figsize=size, squeeze=False, **options).flat)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]
