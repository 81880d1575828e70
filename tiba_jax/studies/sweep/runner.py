"""Solving batches of one model's members."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ...cpu.blocks import blocks_for_a_core, blocks_that_share_steps, one_at_a_time
from ...cpu.compiler import compiler_options
from ...cpu.switch import among_many, is_tuned, on_each_core
from ...cpu.threads import blas_threads_for
from ...methods.base import Method
from ...methods.choice import first_method
from ...methods.status import ROUGH, Status, has_values, last_that_holds
from ...numerics.arrays import Numeric, PyTree, UserCallable, is_traced, record, static
from ...numerics.transforms.meshes import on_any_mesh
from ...problems.equations import Problem, lower
from ...solve.discrete import Discrete, discretise
from ...solve.progress import Progress
from ...solve.search import details_of, steps_of
from ...solve.solution import check_inside, is_inside
from ...tracing.programs import KEPT_PROGRAMS
from ..chunks.chunked import Chunked
from ..models import call_model
from ..observables import Observer, loses_digits, trace_observer
from .batches import Batch
from .members import Group, trace_members
from .steps import STRETCHES, Plan, solve_in_steps, wants_a_plan


@record
class Member:
    """A member's problem. Its method is blank, so that a new grading or cut compiles nothing."""

    wants_details: bool = static()
    problem: Discrete
    observer: Observer | None


def _planned(problem: Discrete, plan: Plan) -> Discrete:
    if not plan.room:
        return problem
    return dataclasses.replace(problem, system=problem.system.with_room(plan.room, plan.shares))


def _solve_member(derivative: int, plan: Plan, rows: list[Array], shared: tuple) -> list:
    """The values, the estimate, the status, and what else the search needs."""
    traced, scalars, at, tol = shared
    member = traced(rows, scalars)
    solution = _planned(member.problem, plan).solve(tol)
    inside = jnp.all(is_inside(at, *solution.interval))
    status = jnp.where(inside, solution.status, Status.INVALID.value)
    details: PyTree = details_of(solution) if member.wants_details else ()
    details = steps_of(solution, STRETCHES) if plan.is_pilot else details
    if member.observer is None:
        return [solution(at, derivative), solution.error_estimate, status, details]

    values, exposure = member.observer(solution)
    error = solution.error_estimate * jnp.max(exposure)
    size = jnp.max(jnp.abs(values))
    is_rough = loses_digits(error, size, member.problem.tolerance(tol)) & (error > ROUGH * size)
    status = last_that_holds(
        status,
        (is_rough & (status == Status.OK.value), Status.UNRESOLVED),
        (has_values(status) & ~jnp.isfinite(size), Status.NON_FINITE),
    )
    values *= jnp.where(has_values(status), 1, jnp.nan).astype(size.dtype)
    return [values, jnp.where(is_rough, error / size, solution.error_estimate), status, details]


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _compiled(
    inputs: tuple,
    structure: PyTreeDef,
    derivative: int,
    plan: Plan,
    devices: tuple,
    chunk_size: int | None,
    is_large: bool,
    _jax_settings: str,  # some change how the same operations are compiled
) -> Chunked:
    """`structure` holds the operations of the model, whose numbers are among the `inputs`."""
    rows, shared = structure.unflatten(inputs)
    traced, member = shared[0], functools.partial(_solve_member, derivative, plan)
    load, platform = _planned(traced.shapes.problem, plan).system.workload(), devices[0].platform
    eliminates = (is_large or plan.shares) and load.suits_elimination and is_tuned(platform)
    layout: Callable = blocks_for_a_core
    if plan.shares:
        layout = functools.partial(blocks_that_share_steps, most=plan.block)
    marches_apart = load.takes_steps and not (plan.shares or chunk_size)
    goes_alone = is_tuned(platform) and (plan.is_pilot or marches_apart)
    if goes_alone:
        layout, chunk_size, eliminates = one_at_a_time, None, False
    with among_many(eliminates), on_each_core(is_tuned(platform)):
        options = compiler_options(platform, load, is_batch=not goes_alone)
        has_lanes = eliminates and load.suits_lanes
        return Chunked(member, rows, shared, devices, chunk_size, options, has_lanes, layout)


@dataclasses.dataclass
class Runner:
    """One call of `sweep`."""

    model: Callable[..., Problem]
    at: Numeric
    tol: Numeric | None
    derivative: int
    chunk_size: int | None
    devices: tuple
    observe: UserCallable | None
    is_large: bool = False  # whether it repays programs that take longer to compile
    first_methods: list[Method] = dataclasses.field(default_factory=list)

    def trace(
        self,
        batch: Batch,
        method: Any,
        numbers: np.ndarray | None = None,
        may_refine: bool = False,
    ) -> list[Group]:
        """Trace the model as it is now. Each member may have its own free `numbers` (B, k)."""
        wants_details = numbers is not None or bool(method and method.free_numbers)

        def prepare(given: Any, plan: Plan | None = None) -> Member:
            member, own = given if numbers is not None else (given, None)
            problem = call_model(self.model, member)
            equation = lower(problem, "The result of `model`")
            if not is_traced((problem.interval, self.at)):
                intervals.append(problem.interval)
            chosen = first_method(equation) if may_refine and method is None else method
            if own is not None:
                chosen, equation = method.with_free_numbers(equation, own)
            discrete = discretise(equation, chosen)
            methods.append(discrete.method)
            observer = None
            if self.observe:
                planned = _planned(discrete, plan or Plan())
                solution = jax.eval_shape(lambda own: own.solve(None), planned)
                observer = trace_observer(self.observe, solution, self.at, member)
            blank = dataclasses.replace(discrete, method=type(discrete.method)())
            return Member(wants_details, blank, observer)

        intervals: list[tuple] = []
        methods: list[Method] = []
        groups = []
        for group in trace_members(
            prepare, batch if numbers is None else batch.paired_with(numbers)
        ):
            groups.append(group)
            self.first_methods += methods[-1:] * may_refine
        if len(groups) == 1 and intervals:  # else it is a fault of some members only
            check_inside(self.at, intervals[-1], "at")
        return groups

    def _shared(self, group: Group) -> tuple:
        return group.traced, group.scalars, self.at, self.tol

    def at_once(self, groups: list[Group]) -> list[Numeric]:
        """The results by a plain `vmap`."""
        solve = functools.partial(
            on_any_mesh, functools.partial(_solve_member, self.derivative, Plan())
        )
        parts = [
            jax.vmap(solve, (0, None), axis_size=len(g.members))(g.rows, self._shared(g))
            for g in groups
        ]
        return _joined(groups, parts, jnp)[:3]

    def compile(self, group: Group, plan: Plan) -> Chunked:
        """The program for the chunks of `group`."""
        entries = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in group.rows]
        leaves, structure = jax.tree.flatten((entries, self._shared(group)))
        canonical = jax.dtypes.canonicalize_dtype
        inputs = tuple(
            jax.ShapeDtypeStruct(leaf.shape, canonical(leaf.dtype, allow_extended_dtype=True))
            for leaf in leaves
        )
        # So that a small sweep's program serves a large one, unless it would differ.
        load = group.traced.shapes.problem.system.workload()
        is_large = self.is_large and load.suits_elimination and not load.takes_steps
        is_large &= is_tuned(self.devices[0].platform)
        settings = self.derivative, plan, self.devices, self.chunk_size, is_large
        return _compiled(inputs, structure, *settings, repr(jax.config.values))

    def in_chunks(self, groups: list[Group], progress: Progress, label: str = "") -> list:
        """The results on the host, from compiled chunks."""

        def run(group: Group, plan: Plan, purpose: str = "") -> list:
            progress.doing(f"compiling{label}{purpose}")
            if self.observe and plan.room:  # it takes a solution with just that room
                group = group._replace(traced=group.retrace(plan))
            chunked = self.compile(group, plan)
            progress.doing(f"solving{label}{purpose}", len(group.members))
            with blas_threads_for(group.traced.shapes.problem.system.workload()):
                return chunked(
                    len(group.members), group.rows, self._shared(group), progress.advance
                )

        def solve(group: Group) -> list:
            if wants_a_plan(group, is_tuned(self.devices[0].platform)):
                return [*solve_in_steps(group, run), ()]
            return run(group, Plan())

        return _joined(groups, list(map(solve, groups)), np)


def _joined(groups: list[Group], parts: list, xp: ModuleType) -> list[Numeric]:
    if len(parts) == 1:
        return list(parts[0])
    if len({part[0].shape[1:] for part in parts}) > 1:
        raise ValueError("Every member must give a problem with the same number of components.")
    order = np.argsort(np.concatenate([group.members for group in groups]))
    return jax.tree.map(lambda *column: xp.concatenate(column)[order], *parts)
