"""Figures of solutions, sweeps, fits and convergence. They need the `plot` extra."""

from __future__ import annotations

import dataclasses
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..methods.base import Method
from ..methods.choice import default_method
from ..problems.equations import Problem, lower
from ..problems.functions.unknown import Unknown, UnknownError
from ..solve.discrete import attempt
from ..solve.solution import Solution
from .calibrate.fit import Fit, solutions_of
from .calibrate.model.measurements import as_measurements, read_points
from .calibrate.model.parameters import is_unknown, named_parameters
from .calibrate.prediction import predict
from .calibrate.verdict.flags import FitStatus
from .sweep.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_DENSE = 401  # points on a curve
_NINETY_FIVE = 1.96  # standard errors


def _subplots(*rows: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install ".[plot]" in the project.') from error
    return pyplot.subplots(*rows, layout="constrained", **options)[1]


def _points(solution: Solution, count: int = _DENSE) -> np.ndarray:
    if np.ndim(solution.status):
        raise ValueError("Plot one member of a batch: jax.tree.map(lambda a: a[i], batch).")
    start, end = solution.interval[0], solution.reached if solution.ok else solution.interval[1]
    return np.linspace(float(start), float(end), count)


def _label(derivative: int) -> str:
    return "y" + "'" * derivative


def _curves(values: Any, name: str) -> list[tuple[str, np.ndarray]]:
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


def plot_solution(solution: Solution, *, derivative: int = 0, ax: Axes | None = None) -> Axes:
    """Draw y, or a derivative, over its interval, and return the axes."""
    ax, x = ax or _subplots(), _points(solution)
    curves = _curves(solution(x, derivative), _label(derivative))
    for label, curve in curves:
        ax.plot(x, curve, label=label)
    verdict = "" if solution.ok else ", not ok"
    title = f"estimated error {float(solution.error_estimate):.0e}{verdict}"
    ax.set(xlabel="x", ylabel=_label(derivative), title=title)
    if len(curves) > 1:
        ax.legend()
    return ax


def plot_sweep(result: Sweep, *parameters: Any, ax: Axes | None = None) -> Axes:
    """Draw a sweep against one parameter as curves, or against two as a map. Returns the axes.

    Each parameter has shape (B,). A map takes one real value for each member.
    Members that are not `ok` are marked with crosses.
    """
    values, bad = np.asarray(result.values), ~np.asarray(result.ok)
    columns = [np.asarray(parameter) for parameter in parameters]
    if len(columns) not in (1, 2) or any(column.shape != bad.shape for column in columns):
        raise ValueError(f"`parameters` must be one or two arrays of shape {bad.shape}.")
    if len(columns) == 2 and (values.size != bad.size or np.iscomplexobj(values)):
        raise ValueError("A map needs one real value for each member: sweep with a scalar `at`.")
    ax = ax or _subplots()
    if len(columns) == 1:
        order = np.argsort(columns[0])
        table = values.reshape(len(bad), -1) if values.ndim > 1 else values
        for label, curve in (curves := _curves(table, "y")):
            ax.plot(columns[0][order], curve[order], label=label)
        if 1 < len(curves) <= 8:
            ax.legend()
        ax.set(xlabel="parameter", ylabel="y")
        marks = (columns[0][bad], np.full(bad.sum(), 0.02))
        transform = ax.get_xaxis_transform()
    else:
        image = _draw_map(ax, columns[0], columns[1], values.reshape(-1))
        ax.figure.colorbar(image, ax=ax, label="y")
        ax.set(xlabel="first parameter", ylabel="second parameter")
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


def _draw_band(ax: Axes, x: Any, line: Any, error: Any, color: Any) -> None:
    half = _NINETY_FIVE * np.where(np.isfinite(error), error, np.nan)  # an open band is left out
    ax.fill_between(x, line - half, line + half, color=color, alpha=0.3, linewidth=0)


def _draw_unknown(ax: Axes, name: str, function: Unknown, error: UnknownError) -> None:
    name = "function" if name == "params" else name  # which stands alone
    x = np.linspace(*function.interval, _DENSE)
    line, spread = np.asarray(function(x)), np.asarray(error(x))
    color = ax.plot(x, line, color="tab:green", label=f"fitted {name}, 95% band")[0].get_color()
    if function.positive:  # the band is that of the logarithm
        with np.errstate(all="ignore"):
            low, high = (line * np.exp(sign * _NINETY_FIVE * spread / line) for sign in (-1, 1))
        ax.fill_between(x, low, high, color=color, alpha=0.3, linewidth=0)
        ax.set_ylim(0, min(np.nanmax(high), 3 * line.max()) * 1.05)
    else:
        _draw_band(ax, x, line, spread, color)
    ax.set(ylabel=name)
    ax.legend()


def _fit_axes(unknowns: int) -> list[Axes]:
    """For the data, the residuals, and then each function."""
    size = (6.4, 4.8 + 2.4 * unknowns) if unknowns else None
    top, bottom, *rest = _subplots(
        2 + unknowns, height_ratios=[3, 1, *[2] * unknowns], figsize=size
    )
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    return [top, bottom, *rest]


def plot_fit(
    fit: Fit,
    model: Callable[[Any], Problem],
    x: Any,
    y: Any,
    *,
    derivative: int = 0,
    experiment: Any = None,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw the data, the fitted curve with its 95% band, and the residuals. Returns the axes.

    Those are two, and one more for each `Unknown`. The title says why a fit is not `ok`.
    `model`, `x` (n,), `y` (n,) or (n, d) and `derivative` are as given to `calibrate`. With
    several experiments, `experiment` is the index or key of the one whose `x` and `y` these are.
    Nothing is solved again.
    """
    structure: Any
    order: Any
    solutions, structure = solutions_of(fit)
    index = structure.unflatten(range(len(solutions)))
    index = index if experiment is None else index[experiment]
    if not isinstance(index, int):
        raise ValueError("This fit has several experiments. Choose one with `experiment`.")
    places = read_points(x).places
    points, placed, dense, details = (
        places.x,
        places.placed,
        _points(solutions[index]),
        fit._details,
    )
    if details.observes[index] is None:
        derivative = derivative or details.derivatives[index]
        name, order = _label(derivative), slice(None)
        if len(points) > _DENSE:  # a long record has detail that fewer points would miss
            dense, order = points, np.argsort(points)
    else:  # an observable may mean nothing at other points
        name, dense, order = "observable", points, np.argsort(points)
        order = order[placed[order]]
    band = predict(details, solutions, index, dense, derivative)
    dense, fitted, errors = (np.asarray(part)[order] for part in (dense, *band))

    functions = [pair for pair in named_parameters(fit.params) if is_unknown(pair[1])]
    top, bottom, *rest = axes = _fit_axes(len(functions)) if axes is None else axes
    residuals = np.asarray(structure.flatten_up_to(fit.residuals)[index])
    y = as_measurements(y, "y").astype(residuals.dtype).reshape(residuals.shape)
    if not np.iscomplexobj(y):
        fitted, errors = fitted.real, errors.real
    x, size = np.where(placed, points, np.nan), 6 if np.sum(~np.isnan(y)) < _DENSE else 2
    sets = (_curves(values, name) for values in (fitted, errors, y, residuals))
    for (label, line), (_, error), (_, data), (_, misfit) in zip(*sets):
        color = top.plot(dense, line, label=f"fitted {label}, 95% band")[0].get_color()
        dots: Any = dict(
            color=color if y.ndim > 1 or np.iscomplexobj(y) else "0.2", markersize=size
        )
        _draw_band(top, dense, line, error, color)
        top.plot(x, data, ".", alpha=0.6, label=f"measured {label}", zorder=1, **dots)
        _draw_band(bottom, dense, 0 * line, error, color)
        bottom.plot(x, misfit, ".", **dots)
    bottom.axhline(0, color="gray", linewidth=0.8)
    why = "" if fit.ok else f"not ok, {FitStatus(int(fit.status)).name}: {fit.message}"
    top.set_title(textwrap.fill(why, 100), fontsize="x-small")
    top.set(ylabel=name)
    bottom.set(xlabel="x", ylabel="residual")
    top.legend()
    bands = jax.tree.leaves(fit.stderr, is_leaf=lambda leaf: isinstance(leaf, UnknownError))
    for ax, pair, error in zip(rest, functions, (b for b in bands if isinstance(b, UnknownError))):
        _draw_unknown(ax, *pair, error)
    return tuple(axes)


def plot_convergence(
    problem: Problem,
    sizes: Sequence[int] = (12, 24, 48, 96),
    *,
    method: Method | None = None,
    exact: Callable[[np.ndarray], Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the error and its estimate against the size of `method`, and return the axes.

    `exact` maps points (n,) to the true y. Without it, the largest size stands in for the truth.
    """
    equation, sizes = lower(problem), sorted(sizes)
    resized: Any = method or default_method(equation, must_be_dense=True)
    if "size" not in vars(resized):
        raise TypeError(f"`method` {resized} has no size. Use Mapped, Marching or Uniform.")
    solutions = [
        attempt(equation, dataclasses.replace(resized, size=n), None).solution for n in sizes
    ]
    x = _points(solutions[0], 201)
    truth = np.asarray((exact or solutions[-1])(x))
    errors = [np.abs(y(x) - truth).max() / np.abs(truth).max() for y in solutions]
    shown = slice(None if exact else -1)
    ax, name = ax or _subplots(), type(resized).__name__
    color = ax.semilogy(sizes[shown], errors[shown], "o-", label=f"{name}, error")[0].get_color()
    estimates = [float(y.error_estimate) for y in solutions]
    ax.semilogy(sizes, estimates, "--", color=color, label=f"{name}, estimate")
    ax.set(xlabel="size", ylabel="error relative to max |y|")
    ax.legend()
    return ax
