"""Solving one model for many sets of parameters."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.typing import ArrayLike
from tqdm import tqdm

from ..arrays import AnyArray, is_traced, real_dtype, record, to_working
from ..methods.settings import Method
from ..problems.equations import Problem
from ..problems.parts import as_count, as_numbers
from ..solvers.solution import check_inside, is_inside
from ..solvers.solve import attempt, check_method, check_problem
from ..solvers.status import AccuracyWarning, Status, as_tolerance, precision_advice
from .batches import Batch, as_batch, one_member
from .cache import compiled_for
from .chunks import Chunked
from .refinement import larger_methods, may_improve, unknowns_per_node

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


class _Member:
    """The solve of one member, as a function of arrays."""

    def __init__(
        self, model: Callable[[Any], Problem], batch: Batch, method: Method | None, derivative: int
    ) -> None:
        self.model, self.method, self.derivative = model, method, derivative
        self.structure, self.varies = batch.structure, batch.varies
        # Both are learnt in tracing.
        self.fixed_interval: Any = None
        self.per_node = 1

    def __call__(self, rows: list[Array], shared: Any) -> tuple[Array, Array, Array]:
        scalars, at, tol = shared
        problem = self.model(one_member(self.structure, self.varies, rows, scalars))
        check_problem(problem, "The result of `model`")
        solution = attempt(problem, self.method, tol).solution
        if not is_traced(problem.interval):
            self.fixed_interval = problem.interval
        if self.method is None:
            self.per_node = unknowns_per_node(solution)
        inside = jnp.all(is_inside(at, *solution.interval))
        status = jnp.where(inside, solution.status, Status.INVALID.value)
        return solution(at, self.derivative), solution.error_estimate, status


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
        method: None uses `Mapped()`, and solves unresolved members again at larger sizes.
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
    shared = (batch.scalars, to_working(as_numbers(at, "at")), to_working(as_tolerance(tol)))
    if is_traced((batch.rows, shared, jax.device_put(0))):  # any new array is traced under `jit`
        member = _Member(model, batch, method, derivative)
        return Sweep(*jax.vmap(member, (0, None))(batch.rows, shared))
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", least=1)
    local = tuple(devices or jax.local_devices())
    shapes = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in batch.rows]

    with compiled_for(model) as store:

        def run(rows: list[np.ndarray], method: Method | None) -> tuple[list[np.ndarray], int]:
            inputs = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves((shapes, shared)))
            key: Hashable = (batch[:2], inputs, method, derivative, local, chunk_size, real_dtype())
            if key not in store:
                member = _Member(model, batch, method, derivative)
                store[key] = member, Chunked(member, shapes, shared, local, chunk_size)
            member, chunked = store[key]
            if member.fixed_interval is not None:
                check_inside(shared[1], member.fixed_interval, "at")
            with _progress_bar(len(rows[0]), method, progress) as bar:
                return chunked(rows, shared, bar.update), member.per_node

        own = [row[jax.process_index() :: jax.process_count()] for row in batch.rows]
        results, per_node = run(own, method)
        if method is None:
            _refine(
                results, per_node, lambda chosen, larger: run([r[chosen] for r in own], larger)[0]
            )

    result = Sweep(*(jax.device_put(_gather(part, len(batch.rows[0]))) for part in results))
    if np.any(np.asarray(result.status) != Status.OK):
        warnings.warn(result.message + precision_advice(), AccuracyWarning, stacklevel=2)
    return result


def _progress_bar(total: int, method: Method | None, progress: bool | None) -> tqdm:
    return tqdm(
        total=total,
        desc="sweep" if method is None else f"sweep at size {method.size}",
        unit=" solves",
        unit_scale=True,
        delay=0 if progress else _PROGRESS_AFTER,
        disable=progress is False or jax.process_index() > 0,
    )


def _refine(results: list[np.ndarray], per_node: int, solve: Callable[..., list]) -> None:
    """Solve unresolved members again at larger sizes, and keep what is better."""
    _, estimate, status = results
    hopeful = np.ones(len(status), bool)
    for method in larger_methods(per_node):
        chosen = np.flatnonzero(hopeful & may_improve(status, method))
        if not len(chosen):
            return
        again = solve(chosen, method)
        # Slow progress on a small error means a jump or a singularity, which size does not cure.
        hopeful[chosen] = (again[1] < estimate[chosen] / 10) | (again[1] > 1e-3)
        better = (again[1] < estimate[chosen]) | (again[2] == Status.SINGULAR)
        for result, new in zip(results, again):
            result[chosen[better]] = new[better]


def _gather(part: np.ndarray, count: int) -> AnyArray:
    """The rows of all processes, back in the order of the members."""
    processes = jax.process_count()
    if processes == 1:
        return part
    padded = np.zeros((-(-count // processes), *part.shape[1:]), part.dtype)
    padded[: len(part)] = part
    gathered = np.asarray(multihost_utils.process_allgather(padded))
    return gathered.swapaxes(0, 1).reshape(-1, *part.shape[1:])[:count]
