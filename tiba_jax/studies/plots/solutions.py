"""Figures of a solution, and of its convergence."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...methods.base import Method
from ...methods.choice import default_method
from ...numerics.arrays import UserCallable
from ...problems.equations import Problem, lower
from ...solve.discrete import attempt
from ...solve.solution import Solution
from .figures import label_of, points_of, real_curves, subplots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_solution(solution: Solution, *, derivative: int = 0, ax: Axes | None = None) -> Axes:
    """Draw y, or a derivative, over its interval, and return the axes."""
    ax, x = ax or subplots(), points_of(solution)
    curves = real_curves(solution(x, derivative), label_of(derivative))
    for label, curve in curves:
        ax.plot(x, curve, label=label)
    verdict = "" if solution.ok else ", not ok"
    title = f"estimated error {float(solution.error_estimate):.0e}{verdict}"
    ax.set(xlabel="x", ylabel=label_of(derivative), title=title)
    if len(curves) > 1:
        ax.legend()
    return ax


def plot_convergence(
    problem: Problem,
    sizes: Sequence[int] = (12, 24, 48, 96),
    *,
    method: Method | None = None,
    exact: UserCallable | None = None,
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
    x = points_of(solutions[0], 201)
    truth = np.asarray((exact or solutions[-1])(x))
    errors = [np.abs(y(x) - truth).max() / np.abs(truth).max() for y in solutions]
    shown = slice(None if exact else -1)
    ax, name = ax or subplots(), type(resized).__name__
    color = ax.semilogy(sizes[shown], errors[shown], "o-", label=f"{name}, error")[0].get_color()
    estimates = [float(y.error_estimate) for y in solutions]
    ax.semilogy(sizes, estimates, "--", color=color, label=f"{name}, estimate")
    ax.set(xlabel="size", ylabel="error relative to max |y|")
    ax.legend()
    return ax
