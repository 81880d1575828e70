"""Solving one model for many sets of parameters."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from tqdm import tqdm

from ..arrays import AnyArray, is_traced, is_under_jit, record, to_working
from ..methods import Method, check_method
from ..problems.equations import Problem, lower
from ..problems.parts import as_count, as_numbers
from ..solvers.marching import compiler_options
from ..solvers.refinement import finer_methods, may_improve
from ..solvers.solution import check_inside, is_inside
from ..solvers.solve import Discrete, discretise
from ..solvers.status import AccuracyWarning, Status, as_tolerance, precision_advice
from . import processes
from .batches import Batch, as_batch
from .chunks import Chunked
from .members import Group, trace_members
from .models import KEPT_PROGRAMS, call_model

_PROGRESS_AFTER = 2.0  # seconds


@record
class Sweep:
    """The result of `sweep`, a pytree. B is the number of members.

    Attributes:
        values: shape (B,) + at.shape, plus (d,) for a system. NaN where a solve failed.
        error_estimate: shape (B,), relative to each member's max |y|.
        status: shape (B,), each a `Status`.
    """

    values: Array
    error_estimate: Array
    status: Array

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
            lines.append(f"{len(members)} {code.name} (index {listed}): {code.message}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.values, "shape"):
            return "Sweep(<traced>)"
        codes, counts = np.unique(self.status, return_counts=True)
        tally = "".join(f", {count} {Status(code).name}" for code, count in zip(codes, counts))
        return f"Sweep(values of shape {self.values.shape}{tally})"


def _solve_member(derivative: int, rows: list[Array], shared: Any) -> tuple[Array, Array, Array]:
    traced, scalars, at, tol = shared
    solution = traced(rows, scalars).solve(tol)
    inside = jnp.all(is_inside(at, *solution.interval))
    status = jnp.where(inside, solution.status, Status.INVALID.value)
    return solution(at, derivative), solution.error_estimate, status


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _compiled(
    inputs: tuple, structure: Any, derivative: int, devices: tuple, chunk_size: int | None
) -> Chunked:
    """`structure` holds the operations of the model, whose numbers are among the `inputs`."""
    rows, shared = structure.unflatten(inputs)
    traced, member = shared[0], functools.partial(_solve_member, derivative)
    options = compiler_options(traced.shapes.system)
    return Chunked(member, rows, shared, devices, chunk_size, options)


@dataclasses.dataclass
class _Runner:
    """Solves batches of one model's members."""

    model: Callable[[Any], Problem]
    at: AnyArray
    tol: AnyArray
    derivative: int
    chunk_size: int | None
    devices: tuple
    progress: bool | None

    def trace(self, batch: Batch, method: Method | None) -> list[Group]:
        """Trace the model as it is now."""

        def prepare(member: Any) -> Discrete:
            problem = call_model(self.model, member)
            equation = lower(problem, "The result of `model`")
            if not is_traced((problem.interval, self.at)):
                intervals.append(problem.interval)
            return discretise(equation, method)

        intervals: list[Any] = []
        groups = list(trace_members(prepare, batch))
        if len(groups) == 1 and intervals:  # else it is a fault of some members only
            check_inside(self.at, intervals[-1], "at")
        return groups

    def _shared(self, group: Group) -> Any:
        return group.traced, group.scalars, self.at, self.tol

    def at_once(self, groups: list[Group]) -> list[Array]:
        """The results by a plain `vmap`."""
        solve = functools.partial(_solve_member, self.derivative)
        parts = [
            jax.vmap(solve, (0, None), axis_size=len(g.members))(g.rows, self._shared(g))
            for g in groups
        ]
        return _joined(groups, parts, jnp)

    def _compile(self, group: Group) -> Chunked:
        entries = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in group.rows]
        leaves, structure = jax.tree.flatten((entries, self._shared(group)))
        canonical = jax.dtypes.canonicalize_dtype
        inputs = tuple(
            jax.ShapeDtypeStruct(leaf.shape, canonical(leaf.dtype, allow_extended_dtype=True))
            for leaf in leaves
        )
        return _compiled(inputs, structure, self.derivative, self.devices, self.chunk_size)

    def in_chunks(self, groups: list[Group], method: Method | None) -> list[np.ndarray]:
        """The results on the host, from compiled chunks."""
        runs = list(map(self._compile, groups))
        with _progress_bar(sum(len(g.members) for g in groups), method, self.progress) as bar:
            parts = [
                run(len(group.members), group.rows, self._shared(group), bar.update)
                for run, group in zip(runs, groups)
            ]
        return _joined(groups, parts, np)


def _joined(groups: list[Group], parts: list[Any], xp: Any) -> list[AnyArray]:
    if len(parts) == 1:
        return list(parts[0])
    if len({part[0].shape[1:] for part in parts}) > 1:
        raise ValueError("Every member must give a problem with the same number of components.")
    order = np.argsort(np.concatenate([group.members for group in groups]))
    return [xp.concatenate(column)[order] for column in zip(*parts)]


def sweep(
    model: Callable[[Any], Problem],
    params: Any,
    *,
    at: ArrayLike,
    method: Method | None = None,
    derivative: int = 0,
    tol: float | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Solve `model(member)` for every member of `params`, and evaluate each solution at `at`.

    Args:
        model: a function from one member's parameters to a problem.
        params: a pytree whose arrays have the members on their leading axis. Scalars are shared.
        at: the points, of any shape.
        method: None chooses as `solve` does, and solves unresolved members again on finer grids.
        derivative: which derivative to evaluate.
        tol: as in `solve`.
        chunk_size: how many members to solve at once. None sizes it to the device.
        devices: the local devices to use; by default all. After `jax.distributed.initialize`,
            every process must make the same call, and each gets the whole result.
        progress: whether to show a bar. None shows one after two seconds.

    Members that are not `ok` are summed up in one `AccuracyWarning`. Under `jit` or `grad` this
    is a plain `vmap`, with no chunks and no second tries.
    """
    if not callable(model):
        raise TypeError("`model` must be a function from parameters to a problem.")
    check_method(method)
    batch, derivative = as_batch(params, "params"), as_count(derivative, "derivative")
    at = to_working(as_numbers(at, "at"))
    tol = None if tol is None else to_working(as_tolerance(tol))
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", least=1)
    local = tuple(devices or jax.local_devices())
    runner = _Runner(model, at, tol, derivative, chunk_size, local, progress)
    if is_traced((batch.leaves, at, tol)) or is_under_jit():
        return Sweep(*runner.at_once(runner.trace(batch, method)))

    with _without_mesh():
        own = processes.own_share(batch)
        groups = runner.trace(own, method)
        if is_traced([group.traced for group in groups]):  # the model closes over a traced value
            return Sweep(*runner.at_once(groups if own is batch else runner.trace(batch, method)))
        processes.check_agreement(batch, at, np.asarray(0 if tol is None else tol))
        results = runner.in_chunks(groups, method)

        def again(chosen: np.ndarray, larger: Method) -> list[np.ndarray]:
            return runner.in_chunks(runner.trace(own.take(chosen), larger), larger)

        if method is None:
            _refine(results, [group.traced.shapes for group in groups], again)
        results = [processes.gather(part, batch.size) for part in results]

    result = Sweep(*jax.device_put(results))
    if np.any(np.asarray(result.status) != Status.OK):
        warnings.warn(result.message + precision_advice(), AccuracyWarning, stacklevel=2)
    return result


def _progress_bar(total: int, method: Method | None, progress: bool | None) -> tqdm:
    return tqdm(
        total=total,
        desc="sweep" if method is None else f"sweep by {method}",
        unit=" solves",
        unit_scale=True,
        delay=0 if progress else _PROGRESS_AFTER,
        disable=progress is False or jax.process_index() > 0,
    )


def _refine(
    results: list[np.ndarray], problems: list[Discrete], solve: Callable[..., list]
) -> None:
    """Solve unresolved members again on finer grids, and keep what is better."""
    _, estimate, status = results
    hopeful = np.ones(len(status), bool)
    for method in finer_methods(problems):
        chosen = np.flatnonzero(hopeful & may_improve(status, method))
        if not len(chosen):
            return
        again = solve(chosen, method)
        # Slow progress on a small error means a jump or a singularity, which size does not cure.
        hopeful[chosen] = (again[1] < estimate[chosen] / 10) | (again[1] > 1e-3)
        better = (again[1] < estimate[chosen]) | (again[2] == Status.SINGULAR)
        for result, new in zip(results, again):
            result[chosen[better]] = new[better]


def _without_mesh() -> Any:
    """A context that hides the user's mesh, since a sweep shards over a mesh of its own."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))
