"""Running the search of each member of a sweep, with those that want the same shape together."""

from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from ...methods.base import Method
from ...methods.status import FINAL, Status
from ...methods.trials import USUAL_MAX_SIZE, Outcome
from ...solve.progress import Progress
from ...solve.search import Search
from ...tracing.exceptions import Refusal
from .batches import Batch
from .members import Group
from .runner import Runner

_SEARCHES_AT_ONCE = 16384  # each holds a few kilobytes


def _searches(
    runner: Runner, groups: list[Group], results: list[np.ndarray]
) -> Iterator[dict[int, Search]]:
    _, estimate, status = results
    for group, method in zip(groups, runner.first_methods):
        problem, members = group.traced.shapes.problem, group.members
        tol = float(problem.tolerance(runner.tol))
        members = members[~np.isin(status[members], FINAL)]
        for start in range(0, len(members), _SEARCHES_AT_ONCE):
            firsts = {
                member: Outcome(method, Status(status[member]), float(estimate[member]))
                for member in members[start : start + _SEARCHES_AT_ONCE].tolist()
            }
            yield {m: Search(problem.traits, one, tol, USUAL_MAX_SIZE) for m, one in firsts.items()}


def _shape(method: Method) -> tuple[Method, int]:
    """Equal for methods that share a program, as they differ only in their free numbers."""
    return method.without_free_numbers(), len(method.free_numbers)


def _traced(
    runner: Runner, batch: Batch, methods: list[Method]
) -> Iterator[tuple[np.ndarray, list[Group] | None]]:
    """Parts of `batch` with their traces, or with None where the method refuses the model."""
    alike: dict[Method, list[int]] = {}
    for index, method in enumerate(methods):
        alike.setdefault(method, []).append(index)
    if methods[0].free_numbers:
        try:
            numbers = np.array([method.free_numbers for method in methods])
            yield np.arange(batch.size), runner.trace(batch, methods[0], numbers)
            return
        except Refusal:  # the model's functions need concrete points
            pass
    for method, members in alike.items():
        try:
            groups = runner.trace(batch.take(np.array(members)), method)
        except Refusal:
            groups = None
        yield np.array(members), groups


def refine(
    runner: Runner, batch: Batch, groups: list[Group], results: list[np.ndarray], progress: Progress
) -> None:
    """Put better values, estimates and statuses into `results`, which came from `groups`."""
    for searches in _searches(runner, groups, results):
        while searches := {m: one for m, one in searches.items() if one.wanted is not None}:
            waiting: dict[Hashable, list[int]] = {}
            for member, search in searches.items():
                waiting.setdefault(_shape(search.wanted), []).append(member)
            chosen = np.array(max(waiting.values(), key=len))
            methods = [searches[member].wanted for member in chosen]
            for part, traces in _traced(runner, batch.take(chosen), methods):
                label = f" again by {methods[0]}"
                found = traces and runner.in_chunks(traces, progress, label)
                for row, member in enumerate(chosen[part].tolist()):
                    if _tell(searches[member], found, row):
                        for result, new in zip(results, found or ()):
                            result[member] = new[row]


def _tell(search: Search, found: Any, row: int) -> bool:
    if not found:
        return search.tell(None)
    _, estimate, status, details = found
    own = jax.tree.map(lambda part: part[row], details) if details else ()
    return search.tell(Outcome(search.wanted, Status(status[row]), float(estimate[row]), *own))
