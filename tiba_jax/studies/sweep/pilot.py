"""Solving a large sweep by the cheapest method that serves, as a sample of its members shows."""

import numpy as np

from ...methods.status import Status
from ...solve.progress import Progress
from .batches import Batch
from .members import Group
from .runner import Runner

_SAMPLE = 1024  # members: 3% of the smallest sweep that gets a pilot
_AGREEMENT = 10  # in tolerances: derivatives have fewer digits than y


def _cheapest(runner: Runner, batch: Batch, group: Group, progress: Progress) -> Group:
    # At random, since even steps could follow one line of a grid of parameters.
    sample = np.random.default_rng(0).permutation(batch.size)[:_SAMPLE]
    (method,), tol = runner.first_methods, float(group.traced.shapes.problem.tolerance(runner.tol))
    if method.cheaper(tol, None) is None:
        return group

    def solve(whole: Group) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, estimates, status, _ = runner.in_chunks([whole.take(sample)], progress, " a sample")
        return values, estimates, status == Status.OK

    expected, _, is_known = solve(group)
    best, least_cost, estimates = group, 1.0, None
    for _ in range(2 if np.mean(is_known) > 0.5 else 0):
        if (option := method.cheaper(tol, estimates)) is None:
            break
        (other,) = runner.trace(batch, option[0])
        values, estimates, is_ok = solve(other)
        gap = np.abs(values[is_ok] - expected[is_ok]).max(initial=0)
        scale = np.abs(expected[is_known]).max(initial=0)
        if np.any(is_ok & ~is_known) or not gap <= _AGREEMENT * tol * scale:
            break  # it calls an answer `ok` that the first method does not bear out
        cost = option[1] + float(np.mean(~is_ok))  # with the members that must be redone
        best, least_cost = (other, cost) if cost < least_cost else (best, least_cost)
    return best


def solve_after_pilot(
    runner: Runner, batch: Batch, group: Group, progress: Progress
) -> list[np.ndarray]:
    """The values, estimates and statuses. Those that are not `ok` are what `group` gives."""
    chosen = _cheapest(runner, batch, group, progress)
    results = runner.in_chunks([chosen], progress)[:3]
    if chosen is not group:
        unsettled, label = np.flatnonzero(results[2] != Status.OK), " again as at first"
        for result, new in zip(results, runner.in_chunks([group.take(unsettled)], progress, label)):
            result[unsettled] = new
    return results
