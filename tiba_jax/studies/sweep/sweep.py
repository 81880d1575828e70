"""Solving one model for many sets of parameters."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...methods.base import Method
from ...methods.choice import check_method
from ...methods.status import ROUGH, Status
from ...numerics.arrays import PyTree, UserCallable, is_traced, is_under_jit, record, to_working
from ...numerics.conversion import as_count, as_points
from ...problems.equations import Problem
from ...solve.progress import Progress
from ...solve.reporting import AccuracyWarning, as_tolerance, precision_advice
from ..chunks.chunked import default_devices, without_mesh
from ..labels import by_position_or_label
from ..observables import check_observe
from . import processes
from .batches import Batch, as_batch
from .members import Group
from .pilot import solve_after_pilot
from .refining import refine
from .runner import Runner

_LARGE_SWEEP = 2**15  # members, from which some seconds more of compiling are soon repaid
_LOST_IN_OBSERVE = (
    "What `observe` gives has under three digits. It may be a small difference, or near zero, and "
    "so magnify the solver's error: keep its larger parts, or lower `tol`. If the same sweep "
    "without `observe` is not ok either, it is the solve that is not resolved."
)


@record
class Sweep:
    """The result of `sweep`, a pytree. B is the number of members.

    Attributes:
        values: shape (B,) + at.shape, plus (d,) for a system; or (B,) and the shape that `observe`
            gives. NaN where a solve failed.
        error_estimate: shape (B,), relative to each member's max |y|.
        status: shape (B,), each a `Status`.
    """

    values: Array
    error_estimate: Array
    status: Array
    _is_observed: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def ok(self) -> Array:
        """Shape (B,): which members are solved within the tolerance."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """How many members are `ok`; for the others, which they are, why, and a remedy."""
        status = np.asarray(self.status)
        lines = [f"{np.sum(status == Status.OK)} of {status.size} members are ok."]
        for code in map(Status, np.unique(status[status != Status.OK])):
            members = np.flatnonzero(status == code)
            listed = ", ".join(map(str, members[:5])) + (", ..." if len(members) > 5 else "")
            is_rough = np.any(np.asarray(self.error_estimate)[members] > ROUGH)
            is_lost = self._is_observed and code is Status.UNRESOLVED and is_rough
            advice = _LOST_IN_OBSERVE if is_lost else code.message
            lines.append(f"{len(members)} {code.name} (index {listed}): {advice}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.values, "shape"):
            return "Sweep(<traced>)"
        codes, counts = np.unique(self.status, return_counts=True)
        tally = "".join(f", {count} {Status(code).name}" for code, count in zip(codes, counts))
        return f"Sweep(values of shape {self.values.shape}{tally})"


def sweep(
    model: Callable[..., Problem],
    params: PyTree,
    *,
    at: ArrayLike | None = None,
    observe: UserCallable | None = None,
    method: Method | None = None,
    derivative: int = 0,
    tol: float | None = None,
    chunk_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Solve `model(member)` for every member of `params`, and evaluate each solution at `at`.

    Args:
        model: a function from one member's parameters to a problem.
        params: a pytree whose arrays have the members on their leading axis. Scalars are shared.
            A DataFrame has a row for each member, which the model may read by label.
        at: the points, of any shape. With `observe` they may be left out.
        observe: observe(y, at, member) gives what to keep of a member's `Solution`, such as its
            peak: one array of any shape. One that the solver's error leaves with under three
            digits is `UNRESOLVED`.
        method: None searches for each member as `solve_adaptive` does, in batches. From 32,768
            members, it starts at the smallest size that serves a sample of them.
        derivative: which derivative to evaluate.
        tol: as in `solve`.
        chunk_size: how many members to solve at once. None sizes it to the device. It is halved
            if memory runs out.
        devices: the local devices to use; by default all, or that of `jax.default_device`.
            After `jax.distributed.initialize`, every process must make the same call, and each
            gets the whole result.
        progress: as in `solve`.

    Members that are not `ok` are summed up in one `AccuracyWarning`. Many marched members share
    their panels, so each agrees with its own `solve` to `tol`, and not to rounding. Under `jit` or
    `grad` this is a plain `vmap`, with no chunks, no sharing and no second tries.
    """
    if not callable(model):
        raise TypeError("`model` must be a function from parameters to a problem.")
    check_method(method)
    derivative = as_count(derivative, "derivative")
    check_observe(observe)
    if observe is None and at is None:
        raise TypeError("`sweep` needs `at`, the points at which to give y, or `observe`.")
    if observe is not None and derivative:
        raise ValueError("Give `derivative` or `observe`, not both. `observe` can call y(x, 1).")
    at = to_working(as_points(() if at is None else at, "at"))
    tol = None if tol is None else to_working(as_tolerance(tol))
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", least=1)
    local = tuple(devices or default_devices())
    runner = Runner(model, at, tol, derivative, chunk_size, local, observe)
    is_plain = is_traced((params, at, tol)) or is_under_jit()

    def begin(params: PyTree) -> tuple[Batch, Batch, list[Group]]:
        batch = as_batch(params, "params")
        own = batch if is_plain else processes.own_share(batch)
        return batch, own, runner.trace(own, method, may_refine=not is_plain)

    def as_sweep(results: list) -> Sweep:
        values, estimates, statuses = results
        return Sweep(values, estimates, statuses, observe is not None)

    if is_plain:
        return as_sweep(runner.at_once(by_position_or_label(begin, params, axes=2)[2]))
    with without_mesh(), Progress("sweep", progress) as shown:
        batch, own, groups = by_position_or_label(begin, params, axes=2)
        if is_traced([group.traced for group in groups]):  # the model closes over a traced value
            return as_sweep(runner.at_once(runner.trace(batch, method)))
        processes.check_agreement(batch, at, np.asarray(0 if tol is None else tol))
        runner.is_large = min(len(group.members) for group in groups) >= _LARGE_SWEEP
        if method is None and runner.is_large and len(groups) == 1:
            results = solve_after_pilot(runner, own, groups[0], shown)
        else:
            results = runner.in_chunks(groups, shown)[:3]
        if method is None:
            refine(runner, own, groups, results, shown)
        results = [processes.gather(part, batch.size) for part in results]

    result = as_sweep(jax.device_put(results))
    if np.any(np.asarray(result.status) != Status.OK):
        warnings.warn(result.message + precision_advice(), AccuracyWarning, stacklevel=2)
    return result
