"""The results of a batch of fits, which arrive in pieces."""

import threading
from typing import Any

import jax
import numpy as np

from ..fit import changed
from ..verdict.ending import Fitted

_LARGE = 2**27  # bytes of residuals, which then stay on the host


class _Gathered:
    """One array of the result. It takes no memory for what all fits share, or for their zeros.

    The solutions hold copies of the model's tables, and room for panels that were not needed.
    """

    def __init__(self, count: int, first: np.ndarray) -> None:
        self.array, self._is_shared = np.broadcast_to(first.copy(), (count, *first.shape)), True

    def write(self, members: np.ndarray, rows: np.ndarray, is_written: np.ndarray) -> None:
        """`rows` has one for each of the `members`, which are in order, or one for them all."""
        if self._is_shared:
            if (rows == self.array[:1]).all():
                return
            shared, self._is_shared = self.array[:1], False
            self.array = np.zeros(self.array.shape, self.array.dtype)
            if shared.any():
                self.array[is_written] = shared
        first, last = members[[0, -1]]
        if last - first >= len(members) or is_written[first : last + 1].any() or rows.all():
            self.array[members] = rows
        else:
            np.copyto(self.array[first : last + 1], rows, casting="unsafe", where=rows != 0)


class Results:
    """The `Fitted` of so many data sets. Any thread may write some, and write them again."""

    def __init__(self, count: int) -> None:
        self._is_written = np.zeros(count, bool)
        self._lock = threading.Lock()
        self._columns: list[_Gathered] = []
        self._structure: Any = None

    def write(self, members: np.ndarray, fitted: Fitted) -> None:
        """Each leaf leads with an axis of those `members`, or of length 1 if they share it."""
        with self._lock:
            if self._structure is None:
                leaves, self._structure = jax.tree.flatten(fitted)
                self._columns = [_Gathered(len(self._is_written), leaf[0, ...]) for leaf in leaves]
            for column, rows in zip(self._columns, self._structure.flatten_up_to(fitted)):
                column.write(members, rows, self._is_written)
            self._is_written[members] = True

    def on_the_host(self) -> Fitted:
        """As they stand."""
        return self._structure.unflatten(column.array for column in self._columns)

    def finished(self) -> Fitted:
        """With the small arrays on the device."""
        fitted = self.on_the_host()
        fit = fitted.fit
        large = dict(solution=fit.solution, _details=fit._details)
        if sum(part.nbytes for part in jax.tree.leaves(fit.residuals)) > _LARGE:
            large["residuals"] = fit.residuals
        small = jax.device_put(changed(fit, None, **dict.fromkeys(large)))
        return fitted._replace(fit=changed(small, None, **large))
