"""The points of a table, which are structure and never traced."""

import functools
import math

import numpy as np

from .arrays import Numeric, epsilon, namespace

CLUSTERED = 64  # the mean spacing over the least, from which an even grid costs more than marching
CLEARLY_FINER = 1.5  # the ratio of two steps, below which one grid serves for both
_MOST_REPEATS = 1024  # of a table within a function, as of a period: more means other units


class Knots:
    """The points of a table's `rows` in order, in double precision, and where it `jumps`.

    `x` (n,) has each point once.
    """

    def __init__(self, rows: np.ndarray, jumps: np.ndarray | None = None) -> None:
        repeats = rows[1:] == rows[:-1]
        self.x = x = rows[np.append(True, ~repeats)] if repeats.any() else rows
        self.rows, self.jumps = rows, np.empty(0) if jumps is None else jumps
        x.flags.writeable = rows.flags.writeable = False
        self.start, self.end = float(x[0]), float(x[-1])
        self.mean_spacing = (self.end - self.start) / (len(x) - 1)

    def __reduce__(self) -> tuple:
        return Knots, (self.rows, self.jumps)

    def __len__(self) -> int:
        return len(self.x)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Knots)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.jumps, other.jumps)
        )

    def __hash__(self) -> int:
        return hash((len(self), self.start, self.end))

    def __repr__(self) -> str:
        return f"<{len(self)} points from {self.start:.8g} to {self.end:.8g}>"

    @functools.cached_property
    def deviation(self) -> float:
        """The largest distance from an even grid."""
        return float(np.abs(self.x - np.linspace(self.start, self.end, len(self))).max())

    @property
    def is_even(self) -> bool:
        """Whether they are evenly spaced but for rounding, as in a text file."""
        return self.deviation < 0.4 * self.mean_spacing  # under ½, so that rounding finds a cell

    @functools.cached_property
    def spacing(self) -> float:
        """The spacing where a few points in a row lie closest."""
        run = min(4, len(self) - 1)
        return self.mean_spacing if self.is_even else (self.x[run:] - self.x[:-run]).min() / run

    @property
    def resolution(self) -> int:
        """How many even steps follow the table, within a multiple of its own length."""
        return int(min(round((self.end - self.start) / self.spacing), CLUSTERED * len(self)))

    @property
    def step(self) -> float:
        """Of an even grid that follows the table, without paying for its densest cluster."""
        return max(self.spacing, self.mean_spacing / math.sqrt(CLUSTERED))

    def step_over(self, length: Numeric | float) -> Numeric:
        """A step that follows the table over `length`, inside a function that may stretch it."""
        count = length / self.step
        is_likely = (len(self) / CLEARLY_FINER < count) & (count < _MOST_REPEATS * len(self))
        return namespace(length).where(is_likely, self.step, length / (len(self) - 1))

    @property
    def reach(self) -> tuple[float, float]:
        """The ends, widened by what rounding may have taken from them."""
        span = self.end - self.start
        size = max(abs(self.start), abs(self.end))
        # A text file may keep only three digits of the span, or six of a number.
        rounded = min(2 * self.deviation, 1e-3 * span) + 1e-5 * size
        first, last = (
            min(rounded, gap / 2) + 4 * epsilon() * size
            for gap in (self.x[1] - self.x[0], self.x[-1] - self.x[-2])
        )
        return self.start - first, self.end + last
