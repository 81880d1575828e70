"""The methods that have been tried on one problem, and the best of them.

A method's `refine` is a generator: it names a method, and is told how that did. So one problem
can be solved at once, and the members of a sweep in batches.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from ..numerics.arrays import epsilon
from .status import FINAL, Errors, Status

USUAL_MAX_SIZE = 512  # of a dense grid, which then takes seconds
_AT_ROUNDING = 100  # times eps: an estimate that no other method would improve on


class Traits(NamedTuple):
    """What the search needs to know of an equation."""

    order: int
    stretches: int  # between breakpoints
    components: int
    is_linear: bool
    is_initial_value: bool
    is_singular: bool  # whether a kernel is
    needs_grading: bool  # whether such a kernel acts on the highest derivative
    samples: int  # on an even grid, or 0


class Outcome(NamedTuple):
    """How a method did. One with `free_numbers` also gives its errors and its series."""

    method: Any
    status: Status
    estimate: float
    errors: Errors | None = None
    series: Any = None
    reached: float = 0.0  # the share of the interval, where that is known


Steps = Generator[Any, Outcome | None, Any]


class Trials:
    """It begins with the outcome of the `first` method."""

    def __init__(self, traits: Traits, first: Outcome, tol: float, max_size: int) -> None:
        self.traits, self.first, self.tol, self.max_size = traits, first.method, tol, max_size
        self.best, self.tried = first, {first.method: first}

    def is_finished(self) -> bool:
        is_limit = self.best.status is Status.ILL_CONDITIONED
        return self.best.status in FINAL or (
            is_limit and self.best.estimate < _AT_ROUNDING * epsilon()
        )

    def attempt(self, method: Any, fits: bool = True) -> Steps:
        """Gives the outcome, whose method is None if it was refused or not needed."""
        if method not in self.tried and fits and not self.is_finished():
            outcome = yield method
            if outcome is not None:
                self.tried[method] = outcome._replace(errors=None, series=None)
                if outcome.estimate < self.best.estimate or method.explains_better(outcome, self):
                    self.best = outcome
                return outcome
        return self.tried.get(method, Outcome(None, Status.UNRESOLVED, np.inf))
