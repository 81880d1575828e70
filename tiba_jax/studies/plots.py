"""Figures of solutions, sweeps, fits and convergence. They need the `plot` extra."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from ..methods.base import Method
from ..methods.choice import default_method
from ..problems.equations import Problem, lower
from ..solve.discrete import attempt, discretise
from ..solve.solution import Solution
from .calibrate.fit import Fit
from .calibrate.observations import as_measurements
from .sweep.sweep import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _subplots(*rows: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install ".[plot]" in the project.') from error
    return pyplot.subplots(*rows, layout="constrained", **options)[1]


def _points(solution: Solution, count: int = 401) -> np.ndarray:
    if np.ndim(solution.status):
        raise ValueError("Plot one member of a batch: jax.tree.map(lambda a: a[i], batch).")
    start, end = solution.interval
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
    """Draw the data, the fitted curve with its 95% band, and the residuals. Returns two axes.

    `model`, `x` (n,), `y` (n,) or (n, d) and `derivative` are as given to `calibrate`. With
    several experiments, `experiment` is the index or key of the one whose `x` and `y` these are.
    """

    def pick(tree: Any) -> Any:
        return tree if experiment is None else tree[experiment]

    solution = pick(fit.solution)
    if not isinstance(solution, Solution):
        raise ValueError("This fit has several experiments. Choose one with `experiment`.")
    dense, name = _points(solution), _label(derivative)
    params, unflatten = ravel_pytree(fit.params)

    def curve(params: jax.Array) -> jax.Array:
        problem = pick(model(unflatten(params)))
        return discretise(lower(problem), solution.method).solve(None, False)(dense, derivative)

    slopes = np.moveaxis(np.asarray(jax.jit(jax.jacfwd(curve))(params)), -1, 0)
    by_curve = np.array([[line for _, line in _curves(slope, name)] for slope in slopes])
    with np.errstate(invalid="ignore"):  # an infinite variance leaves the band out
        bands = 1.96 * np.sqrt(np.einsum("pcx,pq,qcx->cx", by_curve, fit.covariance, by_curve))

    top, bottom = axes if axes is not None else _subplots(2, sharex=True, height_ratios=[3, 1])
    fitted = np.asarray(solution(dense, derivative))
    x = as_measurements(x, "x").reshape(-1)
    y = as_measurements(y, "y").astype(fitted.dtype).reshape(x.shape + solution.shape)
    sets = (_curves(values, name) for values in (fitted, y, pick(fit.residuals)))
    for (label, line), (_, data), (_, residuals), band in zip(*sets, bands):
        color = top.plot(dense, line, label=f"fitted {label}, 95% band")[0].get_color()
        top.fill_between(dense, line - band, line + band, color=color, alpha=0.3, linewidth=0)
        top.plot(x, data, ".", color=color, alpha=0.6, label=f"measured {label}")
        bottom.fill_between(dense, -band, band, color=color, alpha=0.3, linewidth=0)
        bottom.plot(x, residuals, ".", color=color)
    bottom.axhline(0, color="gray", linewidth=0.8)
    top.set(ylabel=name, title="" if fit.ok else "not ok")
    bottom.set(xlabel="x", ylabel="residual")
    top.legend()
    return top, bottom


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
