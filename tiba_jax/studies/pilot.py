"""Solving a large sweep at the smallest size that serves, as a sample of its members shows."""

import dataclasses

import numpy as np

from ..arrays import epsilon
from ..methods.mapped.settings import Mapped
from ..solvers.progress import Progress
from ..solvers.status import Status
from .batches import Batch
from .members import Group
from .runner import Runner

_SAMPLE = 1024
_FIRST_SIZE, _LARGER_SIZE, _SMALLER_SIZES = 24, 32, (12, 16)
_COST_POWER = 1.7  # of the size, in the time for a member
_AGREEMENT = 10  # in tolerances: derivatives have fewer digits than y


@dataclasses.dataclass
class _Trial:
    """A size, tried on the sample."""

    group: Group
    cost: float  # with the members that must be redone, relative to the default size
    estimate: np.ndarray


class _Pilot:
    def __init__(self, runner: Runner, batch: Batch, group: Group, progress: Progress) -> None:
        self.runner, self.batch, self.progress = runner, batch, progress
        # At random, since even steps could follow one line of a grid of parameters.
        self.sample = np.random.default_rng(0).permutation(batch.size)[:_SAMPLE]
        self.tol = float(group.traced.shapes.problem.tolerance(runner.tol))
        self.values, estimate, status = self._solve(group)
        self.is_ok, self.default = status == Status.OK, _Trial(group, 1.0, estimate)

    def _solve(self, group: Group) -> list[np.ndarray]:
        return self.runner.in_chunks([group.take(self.sample)], self.progress, " a sample")[:3]

    def _try(self, method: Mapped, size: int) -> _Trial | None:
        """None if that size calls any answer `ok` that the default one does not bear out."""
        (group,) = self.runner.trace(self.batch, dataclasses.replace(method, size=size))
        values, estimate, status = self._solve(group)
        is_ok = status == Status.OK
        gap = np.abs(values[is_ok] - self.values[is_ok]).max(initial=0)
        scale = np.abs(self.values[self.is_ok]).max(initial=0)
        if np.any(is_ok & ~self.is_ok) or not gap <= _AGREEMENT * self.tol * scale:
            return None
        return _Trial(group, (size / method.size) ** _COST_POWER + np.mean(~is_ok), estimate)

    def best(self, method: Mapped) -> Group:
        """Each size is compiled, so it tries two at most."""
        first = self._try(method, _FIRST_SIZE) if np.mean(self.is_ok) > 0.5 else None
        if first is None:
            return self.default.group

        def is_promising(size: int, share: float) -> bool:
            # The digits grow about in proportion to the size, until rounding stops them.
            needed = max(self.tol ** (_FIRST_SIZE / size), 1e3 * epsilon())
            return bool(np.mean(first.estimate < needed) > share)

        sizes = [size for size in _SMALLER_SIZES if is_promising(size, 0.9)]
        if not is_promising(_FIRST_SIZE, 0.6) and is_promising(_LARGER_SIZE, 0.6):
            sizes = [_LARGER_SIZE]
        trials = [self.default, first, *(self._try(method, size) for size in sizes[:1])]
        return min(filter(None, trials), key=lambda trial: trial.cost).group


def solve_after_pilot(
    runner: Runner, batch: Batch, group: Group, progress: Progress
) -> list[np.ndarray]:
    """The values, estimates and statuses. Those that are not `ok` are what `group` gives."""
    (method,), chosen = runner.first_methods, group
    if isinstance(method, Mapped) and method.size > _LARGER_SIZE:
        chosen = _Pilot(runner, batch, group, progress).best(method)
    results = runner.in_chunks([chosen], progress)[:3]
    if chosen is not group:
        unsettled = np.flatnonzero(results[2] != Status.OK)
        redone = runner.in_chunks([group.take(unsettled)], progress, f" again by {method}")
        for result, new in zip(results, redone):
            result[unsettled] = new
    return results
