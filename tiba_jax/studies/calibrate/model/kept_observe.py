"""An `observe` as it was during its fit, though what it closes over may have changed since."""

import hashlib
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from ....numerics.arrays import Numeric, PyTree, UserCallable, concrete, is_traced
from ....solve.solution import Solution
from ....tracing.traces import Traced, trace
from ...observables import call_observe
from .roles import filled

_HAS_CHANGED = (
    "`observe` has changed since the fit, through something that it closes over, and what it was "
    "cannot be restored at these points. Bind such values when you make it, as in "
    "lambda y, x, p, gain=gain: ..., or call `predict` before you change them."
)


def _are_equal(first: Numeric, second: Numeric) -> bool:
    """True also if either is traced, and so cannot be compared."""
    return is_traced((first, second)) or np.array_equal(first, second, equal_nan=True)


class KeptObserve:
    """A user's function, with the numbers that it read at the points `x` of its fit.

    It can only be traced for given points, so a prediction must call it again. `solution` and
    `params` give the shapes of its other arguments, and `constants` fill the slots in `params`.
    """

    def __init__(
        self,
        function: UserCallable,
        constants: dict[int, Numeric],
        solution: Solution,
        x: Numeric | jax.ShapeDtypeStruct,
        params: PyTree,
    ) -> None:
        self._function, self._constants, self._x = function, constants, x
        traced = self._trace(solution, self._x, params)
        self._steps = traced.operations.names()
        self._numbers = [None if is_traced(n) else np.array(concrete(n)) for n in traced.numbers]
        contents = (b"" if number is None else number.tobytes() for number in self._numbers)
        self._key = id(function), tuple(self._steps), hashlib.sha256(b"".join(contents)).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeptObserve) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    @np.errstate(all="ignore")  # of the user's NumPy code, at a point that repeats
    def _trace(
        self, solution: Solution, x: Numeric | jax.ShapeDtypeStruct, params: PyTree
    ) -> Traced:
        is_unknown = isinstance(x, jax.ShapeDtypeStruct)

        def observed(solution: Solution, params: PyTree, *traced_x: Numeric) -> Numeric:
            points = traced_x[0] if is_unknown else cast(Numeric, x)
            return call_observe(self._function, solution, points, filled(params, self._constants))

        return trace(observed, solution, params, *[x] * is_unknown)

    def at(self, solution: Solution, x: Numeric, params: PyTree) -> Traced:
        """What it was, as a function of the solution and the parameters, at the points `x` (n,)."""
        now = self._trace(solution, self._x, params)
        wanted = self._trace(solution, x, params)
        if now.operations.names() != self._steps or len(now.numbers) != len(self._numbers):
            raise ValueError(_HAS_CHANGED)
        numbers = list(wanted.numbers)
        is_alike = wanted.operations.names() == self._steps and len(numbers) == len(self._numbers)
        for place, (old, new) in enumerate(zip(self._numbers, now.numbers)):
            if old is None or _are_equal(old, new):
                continue
            # A number that NumPy made from the points cannot be restored for other points.
            if not is_alike or old.shape != np.shape(new) or not _are_equal(numbers[place], new):
                raise ValueError(_HAS_CHANGED)
            numbers[place] = old
        return replace(wanted, numbers=tuple(numbers))
