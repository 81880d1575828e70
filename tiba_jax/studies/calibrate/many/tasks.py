"""What is to be fitted: measurements, and perhaps a start and a box for each data set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ....numerics.arrays import Numeric
from ..fitter import Fitter
from ..model.measurements import Measurements


class OwnSearch(NamedTuple):
    """In place of a fitter's. Each array is (P,), after any axis of data sets."""

    start: Numeric
    lower: Numeric
    upper: Numeric  # where it equals `lower`, the parameter is held


class Task(NamedTuple):
    """One data set, or a batch."""

    measured: list[Measurements]
    search: OwnSearch | None = None
    planned: int | None = None  # the batch that its program is to suit, if others will follow

    @property
    def size(self) -> int | None:
        """Of the data sets in a batch, or None for one."""
        return next(iter(self.measured[0].batch), None)

    def take(self, members: int | np.integer | np.ndarray) -> "Task":
        """Some of a batch."""
        search = self.search and OwnSearch(*(part[members] for part in self.search))
        return Task([one.take(members) for one in self.measured], search, self.planned)

    def for_one(self, fitter: Fitter) -> Fitter:
        """`fitter`, with the search of this one data set."""
        if self.search is None:
            return fitter
        start, lower, upper = self.search
        return replace(fitter, starts=start[None], box=(lower, upper))

    def apart(self, shares_sigma: bool = True) -> tuple[list[Numeric], "Task"]:
        """The arrays that have a row for each data set, and the rest."""
        left_out = cast(Numeric, None)
        rows, rest = [], []
        for one in self.measured:
            is_shared = shares_sigma and one.sigma.ndim == one.axes
            rows += [one.y] if is_shared else [one.y, one.sigma]
            rest.append(replace(one, y=left_out, sigma=one.sigma if is_shared else left_out))
        return rows + list(self.search or ()), Task(rest)

    def with_rows(self, rows: Sequence[Numeric]) -> "Task":
        """The inverse of `apart`, also for the rows of one data set."""
        left = iter(rows)
        measured = [
            replace(one, y=next(left), sigma=next(left) if one.sigma is None else one.sigma)
            for one in self.measured
        ]
        search = list(left)
        return Task(measured, OwnSearch(*search) if search else None)
