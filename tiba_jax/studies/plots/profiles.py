"""Figures of the profiles of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...solve.progress import Progress
from ..calibrate.fit import Fit, far_fits
from ..calibrate.intervals.levels import Curve, as_level, quantile
from ..calibrate.intervals.linear import entries_named
from .figures import DENSE, small_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HEADROOM = 1.5  # times the threshold


def _draw(ax: Axes, curve: Curve, threshold: float, level: float) -> None:
    rises = np.sign(curve.heights) * curve.heights**2
    is_shown = rises <= 4 * threshold
    values, rises = curve.values[is_shown], rises[is_shown]
    ax.plot(values, rises, ".-", label="profile", markersize=4)
    ax.axhline(threshold, color="tab:red", linewidth=0.8, label=f"{100 * level:g}% threshold")
    x = np.linspace(values.min(), values.max(), DENSE)
    if curve.stderr > 0:
        parabola = ((x - curve.estimate) / curve.stderr) ** 2
        ax.plot(x, parabola, ":", color="gray", label="by its standard error")
    ax.set(xlabel=curve.name, ylim=(min(rises.min(), 0) - threshold / 20, _HEADROOM * threshold))
    ax.set_title("{:.5g} to {:.5g}".format(*curve.ends), fontsize="small")


def plot_profile(
    fit: Fit,
    level: float = 0.95,
    *,
    only: str | list[str] | None = None,
    axes: Sequence[Axes] | None = None,
    progress: bool | None = None,
) -> Sequence[Axes]:
    """Draw how the cost rises with each parameter when the rest are fitted again. Returns the axes.

    The rise is in variances of the noise. A parameter's interval, which its title gives, is where
    the profile lies below the threshold. The arguments are as in `Fit.interval`. Of a joint fit
    only the shared parameters are drawn, if it has any and `only` names no others.
    """
    if np.ndim(fit.status):
        raise ValueError("A batch has too many profiles to draw. Plot `fit.refit(y[i])`.")
    layout, level = fit._details.layout, as_level(level)
    chosen = entries_named(layout, only)
    is_shared = layout.for_each_entry([not leaf.is_for_each for leaf in layout.leaves])
    if only is None and is_shared.any():
        chosen = is_shared
    with Progress("profile", progress) as shown:
        curves = far_fits(fit, "plot_profile").curves(chosen, level, shown)
    if not curves:
        raise ValueError(
            "There is no profile to draw: the fit failed, its data are exact, or these parameters "
            "are fixed or drawn from a population."
        )
    grid = small_panels(len(curves), axes)
    threshold = float(quantile(fit._details, level)) ** 2
    for ax, curve in zip(grid, curves):
        _draw(ax, curve, threshold, level)
    grid[0].set(ylabel="rise in the cost")
    grid[0].legend(fontsize="x-small")
    return tuple(grid)
