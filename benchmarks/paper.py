"""The paper's seven result tables beside ours: `python -m benchmarks.paper`."""

import warnings
from typing import NamedTuple

import jax
import numpy as np

import tiba_jax as tiba

from .references import DIRICHLET, INITIAL, integral_to

MATRICES = {
    "Neumann": INITIAL,  # the paper's name for y(s) and y'(s)
    "Dirichlet": DIRICHLET,
    "Mix1": [[1, 0, 0, 0], [0, 0, 0, 1]],
    "Mix2": [[1, 1, 0, 0], [0, 0, 1, 1]],
}


def _wave(rate):
    return lambda x, n=0: rate**n * np.cos(rate * x + n * np.pi / 2)


TARGETS = {
    "cos(πx/2)": _wave(np.pi / 2),
    "cos(3πx/2)": _wave(3 * np.pi / 2),
    "x²": lambda x, n=0: [x**2, 2 * x, 2 + 0 * x][n],
    "exp(x)": lambda x, n=0: np.exp(x),
}


class Row(NamedTuple):
    table: int
    printed: float
    kernel: str = "K1"
    gamma: float | None = 0.5
    boundary: str = "Dirichlet"
    size: int = 128
    target: str = "cos(3πx/2)"

    @property
    def limit(self):
        """What we must reach. The paper's Exp figure hides the kernel's own error."""
        if self.kernel == "Exp":
            return 1.1e-10
        return 2e-13 if self.printed < 1e-13 else 1.1 * self.printed


def _rows(table, printed, **columns):
    lists = {k: v if isinstance(v, list) else [v] * len(printed) for k, v in columns.items()}
    return [Row(table, p, **{k: v[i] for k, v in lists.items()}) for i, p in enumerate(printed)]


_SIZES = [16, 32, 64, 128, 256, 512]
ROWS = [
    *_rows(3, [5e-11] * 4, kernel=["K1", "K2", "Exp", "Sin"], gamma=[0.5, 0.5, None, None]),
    *_rows(4, [2.2e-8, 5e-11, 3.9e-9, 3.4e-8], boundary=list(MATRICES)),
    *_rows(5, [4.8e-3, 9.2e-5, 1.6e-7, 5e-11, 5.5e-14], size=_SIZES),
    *_rows(6, [4.5e-8, 7.3e-9, 7.5e-9, 8e-9, 9.8e-9, 1.1e-8], gamma=[-0.9, -0.5, 0, 0.5, 1.5, 2]),
    *_rows(7, [4.5e-3, 8.8e-5, 1.7e-7, 7.3e-9, 4.4e-10, 2.5e-11], gamma=-0.5, size=_SIZES),
    *_rows(8, [4.1e-7, 7.3e-9, 7.5e-9, 1.2e-7], gamma=-0.5, boundary=list(MATRICES)),
    *_rows(9, [2.6e-9, 7.3e-9, 1.9e-9, 4e-9], gamma=-0.5, target=list(TARGETS)),
]


def error(row, as_written=False):
    """The relative max error on the paper's points, with a forcing from tanh-sinh quadrature.

    `as_written` interpolates the kernel in tables 3 to 5, and integrates by parts in the others.
    """
    y, gamma = TARGETS[row.target], row.gamma or 0
    smooth = {
        "K1": None,
        "K2": lambda x, t: (x + t) ** gamma,
        "Exp": lambda x, t: np.exp(x + t),
        "Sin": lambda x, t: np.sin(x + t),
    }[row.kernel]

    def full(x, t, distance):
        return distance**gamma * (1 if smooth is None else smooth(x, t))

    def forcing(x):
        memory = integral_to(x, 1, lambda t, d: full(np.asarray(x)[..., None], t, d) * y(t))
        return y(x, 2) - 0.1 * y(x, 1) - y(x) - memory

    kernel = tiba.PowerKernel(gamma, smooth)
    if row.gamma is None or (as_written and row.table <= 5):
        kernel = lambda x, t: full(x, t, np.abs(x - t))  # noqa: E731
    matrix = np.array(MATRICES[row.boundary])
    boundary = tiba.Boundary(matrix, matrix @ [y(x, n) for x in (1.0, 3.0) for n in (0, 1)])
    problem = tiba.VIDE(interval=(1, 3), p=0.1, q=1, r=forcing, kernel=kernel, boundary=boundary)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tiba.AccuracyWarning)
        method = tiba.Uniform(row.size, singular="parts" if as_written else "moments")
        solution = tiba.solve(problem, method)
    x = np.linspace(1, 3, 513)
    return np.abs(solution(x) - y(x)).max() / np.abs(y(x)).max()


def table():
    """The comparison as Markdown."""
    lines = ["| table | kernel | γ | boundary | y | M | printed | ours | as written |"]
    lines.append("|---" * 9 + "|")
    for row in ROWS:
        gamma = "" if row.gamma is None else row.gamma
        lines.append(
            f"| {row.table} | {row.kernel} | {gamma} | {row.boundary} | {row.target} | {row.size} "
            f"| {row.printed:.1e} | {error(row):.1e} | {error(row, as_written=True):.1e} |"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(table())
