"""The measurements of an experiment, in the one form that fits work on.

A batch may be too large to copy. So it stays as it is, and a fit converts one block at a time.
"""

from dataclasses import replace

import numpy as np

from ....numerics.arrays import (
    Numeric,
    namespace,
    record,
    static,
    to_working,
)
from ..descent.noise import Readings
from .observations import Experiment, Places, as_columns


@record
class Measurements:
    """Those of one experiment. `y` has shape (n, ...), after any sets of a joint fit.

    A batch puts one more axis first.
    """

    shape: tuple[int, ...] = static()  # of one measurement
    sets: int = static()  # of a joint fit, or 0
    may_have_gaps: bool = static()  # without them, a batch shares the work on its weights
    places: Places
    y: Numeric  # with NaN for gaps
    sigma: Numeric  # with as many axes as one data set has, or as `y`

    @property
    def axes(self) -> int:
        """Those of one data set."""
        return bool(self.sets) + 1 + len(self.shape)

    @property
    def batch(self) -> tuple[int, ...]:
        """(), or (B,) for B data sets."""
        return self.y.shape[: -self.axes]

    @property
    def dtype(self) -> np.dtype:
        """That of `y`, in the working precision."""
        return to_working(1j if np.iscomplexobj(self.y) else 1).dtype

    def take(self, members: int | np.integer | slice | Numeric) -> "Measurements":
        """Some of a batch, in the working precision."""

        def taken(array: Numeric) -> Numeric:
            is_shared = array.ndim == self.axes
            return array if is_shared else namespace(array, members).asarray(array)[members]

        return replace(self, y=to_working(taken(self.y)), sigma=to_working(taken(self.sigma)))

    def _like_y(self, for_each_row: Numeric) -> Numeric:
        widened = for_each_row.reshape(for_each_row.shape + (1,) * len(self.shape))
        return namespace(widened).broadcast_to(widened, self.y.shape)

    def present(self) -> Numeric:
        """Like `y`: which values count."""
        placed = self._like_y(self.places.placed)
        return placed & ~namespace(self.y).isnan(self.y) if self.may_have_gaps else placed

    def experiment(self) -> Experiment:
        """For one data set."""
        xp = namespace(self)
        present = self.present()
        axes = self.axes - len(self.shape)
        sigma = xp.broadcast_to(self.sigma, self.y.shape)
        weight = xp.where(present, 1 / xp.where(present & (sigma > 0), sigma, np.nan), 0)
        weight = to_working(weight * (1 + 1j) if np.iscomplexobj(self.y) else weight)
        y = xp.where(present, self.y, 0)
        return Experiment(self.places, as_columns(y, axes), as_columns(weight, axes))

    def from_columns(self, columns: Numeric) -> Numeric:
        """Values like `y`, from their columns."""
        if np.iscomplexobj(self.y):
            real, imaginary = namespace(columns).split(columns, 2, axis=-1)
            columns = real + 1j * imaginary
        return columns.reshape(self.y.shape)

    def common_sigma(self) -> Numeric:
        """Like one measurement of each set: the `sigma` of its rows, or NaN if they differ."""
        xp, axis = namespace(self.sigma), int(bool(self.sets))
        is_given = (self.sigma > 0) & (self.sigma < np.inf)
        least = xp.min(xp.where(is_given, self.sigma, np.inf), axis=axis)
        most = xp.max(xp.where(is_given, self.sigma, 0), axis=axis)
        shape = (self.sets,) * axis + self.shape
        return xp.broadcast_to(xp.where(least == most, least, np.nan), shape)

    def readings(self, has_sigma: bool = False, first: int = 0) -> Readings:
        """For messages that name a row. `first` numbers the first data set."""
        sets = ("data set",) * len(self.batch) + ("set",) * bool(self.sets)
        sigma = np.broadcast_to(self.sigma, self.y.shape) if has_sigma else None
        return Readings(self.y, self.present(), self._like_y(self.places.x), sigma, sets, first)


def first_with_data(measured: list[Measurements]) -> tuple[int, ...] | None:
    """The place in the batch of the first data set that has a measurement. () is for no batch."""
    for place in np.ndindex(measured[0].batch):
        own = [one.take(*place) for one in measured] if place else measured
        if any((one.present() & np.isfinite(one.sigma)).any() for one in own):
            return place
    return None
