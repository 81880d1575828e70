"""Figures of a fit: its data, curves and bands, its residuals, and any unknown functions."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ...numerics.arrays import NumbersLike, Numeric
from ...problems.equations import Problem
from ..calibrate.fit import Fit, sigma_of, solutions_of
from ..calibrate.intervals.bands import bands, fitted_scatter, scaled_residuals
from ..calibrate.model.parameters import is_unknown
from ..calibrate.model.reading import as_measurements, is_by_set
from ..calibrate.prediction import predict
from ..calibrate.verdict.flags import FitStatus
from .figures import DENSE, label_of, real_curves, small_panels, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = 0.95
_MOST_PANELS = 16  # without `sets`
_TALLEST = 3  # times the largest of the data and the curve: a band is cut off there


class _Drawing(NamedTuple):
    """What is drawn of one data set."""

    name: str
    x: Numeric
    y: Numeric
    scaled: np.ndarray  # the residuals, in units of their noise
    dense: Numeric  # the points of the curves
    curves: list[np.ndarray]  # the fitted one, the ends of its band, and any of that with noise


def _experiment(fit: Fit, experiment: Hashable) -> int:
    solutions, structure = solutions_of(fit)
    index = structure.unflatten(range(len(solutions)))
    index = index if experiment is None else index[experiment]
    if not isinstance(index, int):
        raise ValueError("This fit has several experiments. Choose one with `experiment`.")
    return index


def _curve_points(fit: Fit, index: int, x: Any, sigma: NumbersLike) -> NumbersLike:
    """Even points for each set, or else those of the data."""
    solution = solutions_of(fit)[0][index]
    is_joint = fit._details.layout.sets > 0
    longest = max(map(len, x)) if is_joint and is_by_set(x) else np.shape(x)[-1]
    # An observable may mean nothing elsewhere, and a long record has detail that would be missed.
    is_uneven = np.isnan(np.asarray(fit._details.sigmas[index])).any() and sigma is not None
    if fit._details.observes[index] or longest > DENSE or is_uneven:
        return x
    start, end = map(np.asarray, solution.interval)
    end = np.where(solution.ok, solution.reached, end)
    return np.linspace(start, end, DENSE, axis=-1)


def _drawings(
    fit: Fit, index: int, x: NumbersLike, y: NumbersLike, derivative: int
) -> list[_Drawing]:
    """One for each set of a joint fit, or else one. `fit` is no batch."""
    (solutions, structure), details = solutions_of(fit), fit._details
    residuals, sets = structure.flatten_up_to(fit.residuals)[index], details.layout.sets
    if not (sets and is_by_set(x)):
        x = as_measurements(x, "x") if sets else as_measurements(x, "x").reshape(-1)
    sigma = sigma_of(fit, index, x, residuals)
    dense = _curve_points(fit, index, x, sigma)
    prediction = predict(details, solutions, index, dense, derivative)
    curves = [prediction[0], *bands(details, fit.noise, prediction, _LEVEL, None)]
    noise = sigma_of(fit, index, dense, prediction[0])
    if noise is not None and derivative in (0, details.derivatives[index]):
        curves += bands(details, fit.noise, prediction, _LEVEL, noise)
    name = label_of(derivative or details.derivatives[index] or 0)
    name = "observable" if details.observes[index] else name

    def of_set(values: Any, number: int, is_shared: bool = False) -> np.ndarray:
        return np.asarray(values[number] if sets and not is_shared else values)

    def drawing(number: int) -> _Drawing:
        misfit = of_set(residuals, number)
        scatter = fitted_scatter(details, fit.noise)
        own = y if not sets else y[number] if isinstance(y, list | tuple) else np.asarray(y)[number]
        data = as_measurements(own, "y").astype(misfit.dtype).reshape(misfit.shape)
        scaled = scaled_residuals(
            scatter, data, misfit, np.ones(()) if sigma is None else of_set(sigma, number)
        )
        own_x, points = (
            as_measurements(of_set(part, number, not is_by_set(part) and np.ndim(part) == 1), "x")
            for part in (x, dense)
        )
        order = np.argsort(points)[: np.count_nonzero(~np.isnan(points))]
        lines = [of_set(curve, number)[order] for curve in curves]
        lines = lines if np.iscomplexobj(data) else [line.real for line in lines]
        return _Drawing(name, own_x, data, scaled, points[order], lines)

    return list(map(drawing, range(max(sets, 1))))


def _fill(ax: Axes, x: Numeric, low: np.ndarray, high: np.ndarray, **style: Any) -> None:
    is_finite = np.isfinite(low) & np.isfinite(high)  # an open band is left out
    ax.fill_between(x, *np.where(is_finite, [low, high], np.nan), linewidth=0, **style)


def _limit_height(ax: Axes, shown: np.ndarray) -> None:
    """The band of a logarithm can reach so high that nothing else would show."""
    if np.isfinite(shown).any() and np.nanmin(shown) >= 0:
        bottom, top = ax.get_ylim()
        if top > _TALLEST * np.nanmax(shown) > 0:
            ax.set_ylim(max(bottom, -np.nanmax(shown) / 10), _TALLEST * np.nanmax(shown))


def _draw(top: Axes, bottom: Axes | None, drawing: _Drawing) -> None:
    y, dense = drawing.y, drawing.dense
    size = 6 if np.sum(~np.isnan(y)) < DENSE else 2
    has_several = y.ndim > 1 or np.iscomplexobj(y)
    for named in zip(
        *(real_curves(part, drawing.name) for part in (y, drawing.scaled, *drawing.curves))
    ):
        label, (data, scaled, line, low, high, *with_noise) = named[0][0], [own for _, own in named]
        color = top.plot(dense, line, label=f"fitted {label}, 95% band")[0].get_color()
        _fill(top, dense, low, high, color=color, alpha=0.35)
        if with_noise:
            legend = None if has_several else "95% of new measurements"
            _fill(top, dense, *with_noise, color=color, alpha=0.12, label=legend)
        dots: dict = dict(color=color if has_several else "0.2", markersize=size)
        top.plot(drawing.x, data, ".", alpha=0.6, label=f"measured {label}", zorder=1, **dots)
        if bottom is not None:
            bottom.plot(drawing.x, scaled, ".", **dots)
    _limit_height(top, np.append(y, drawing.curves[0]).real)


def _draw_unknowns(axes: Sequence[Axes], fit: Fit) -> None:
    layout = fit._details.layout
    trees = map(layout.structure.flatten_up_to, (fit.params, *fit.interval(_LEVEL, "linear")))
    functions = [entry for entry in zip(layout.names, *trees) if is_unknown(entry[1])]
    for ax, (name, function, low, high) in zip(axes, functions):
        name = "function" if name == "params" else name  # which stands alone
        x = np.linspace(function.interval[0], function.interval[1], DENSE)
        line = np.asarray(function(x))
        ax.plot(x, line, color="tab:green", label=f"fitted {name}, 95% band")
        _fill(ax, x, np.asarray(low(x)), np.asarray(high(x)), color="tab:green", alpha=0.3)
        if function.positive:
            _limit_height(ax, line)
        ax.set(ylabel=name)
        ax.legend()


def _fit_axes(unknowns: int) -> list[Axes]:
    """For the data, the residuals, and then each function."""
    size = (6.4, 4.8 + 2.4 * unknowns) if unknowns else None
    top, bottom, *rest = subplots(2 + unknowns, height_ratios=[3, 1, *[2] * unknowns], figsize=size)
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    return [top, bottom, *rest]


def _why_not_ok(fit: Fit) -> str:
    why = "" if fit.ok else f"not ok, {FitStatus(int(fit.status)).name}: {fit.message}"
    return textwrap.fill(why, 100)


def _in_full(fit: Fit, drawing: _Drawing, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    top, bottom, *rest = axes = (
        _fit_axes(len(fit._details.layout.functions)) if axes is None else axes
    )
    _draw(top, bottom, drawing)
    bottom.axhline(0, color="gray", linewidth=0.8)
    bottom.axhspan(-2, 2, color="gray", alpha=0.12, linewidth=0)
    top.set_title(_why_not_ok(fit), fontsize="x-small")
    top.set(ylabel=drawing.name)
    bottom.set(xlabel="x", ylabel="residual / noise")
    top.legend()
    _draw_unknowns(rest, fit)
    return tuple(axes)


def _chosen(sets: Sequence[int] | None, count: int) -> list[int]:
    if sets is None:
        return np.linspace(0, count - 1, min(count, _MOST_PANELS)).round().astype(int).tolist()
    if not len(sets) or not all(-count <= number < count for number in sets):
        raise ValueError(f"`sets` must list some of the {count} sets, not {sets}.")
    return [int(number) % count for number in sets]


def plot_fit(
    fit: Fit,
    model: Callable[..., Problem],
    x: NumbersLike,
    y: Any,
    *,
    derivative: int = 0,
    experiment: Hashable = None,
    axes: Sequence[Axes] | None = None,
    sets: Sequence[int] | None = None,
) -> Sequence[Axes]:
    """Draw the data, the fitted curve with its 95% bands, and the residuals. Returns the axes.

    Those are two, and one more for each `Unknown`. The lighter band is that of a new measurement,
    the residuals are in units of their noise, and the title says why a fit is not `ok`. A batch or
    a joint fit gets a small panel for each of its `sets`, which are by default up to 16 of them.
    `model`, `x`, `y` and `derivative` are as given to `calibrate`. With several experiments,
    `experiment` is the index or key of the one whose `x` and `y` these are. Nothing is solved.
    """
    index = _experiment(fit, experiment)
    is_batch = np.ndim(fit.status) > 0
    functions = len(fit._details.layout.functions)
    if is_batch and (fit._details.layout.sets or np.ndim(fit.status) > 1):
        raise ValueError("Plot one joint fit of a batch: jax.tree.map(lambda a: a[i], batch).")
    panels: list[tuple[str, _Drawing]] = []
    if is_batch:
        rows = y.to_numpy() if hasattr(y, "iloc") else y
        for number in _chosen(sets, len(fit.status)):
            one = jax.tree.map(lambda part, number=number: np.asarray(part)[number], fit)
            flags = "" if one.ok else f": {FitStatus(int(one.status)).name}"
            (drawing,) = _drawings(one, index, x, rows[number], derivative)
            panels.append((f"set {number}{flags}", drawing))
        functions = 0
    else:
        drawings = _drawings(fit, index, x, y, derivative)
        if not fit._details.layout.sets:
            return _in_full(fit, drawings[0], axes)
        panels = [(f"set {number}", drawings[number]) for number in _chosen(sets, len(drawings))]
    grid = small_panels(len(panels) + functions, axes)
    for ax, (title, drawing) in zip(grid, panels):
        _draw(ax, None, drawing)
        ax.set_title(title, fontsize="small", color="tab:red" if ":" in title else "black")
    if not is_batch:
        _draw_unknowns(grid[len(panels) :], fit)
    if axes is None:
        grid[0].figure.suptitle("" if is_batch else _why_not_ok(fit), fontsize="x-small")
        grid[0].figure.supxlabel("x")
        grid[0].figure.supylabel(panels[0][1].name)
    return tuple(grid)
