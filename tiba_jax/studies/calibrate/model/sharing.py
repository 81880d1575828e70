"""One program for experiments that differ only in their numbers, lengths and functions."""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....methods.base import Method
from ....methods.mapped.cuts import with_cuts
from ....numerics.arrays import Numeric, PyTree, Tree, take
from ....problems.lowering.normal import Equation
from ....solve.discrete import Discrete
from ....solve.solution import Solution, error_scale
from ....tracing.traces import Traced, arguments_of, one_of


def with_equal_breakpoints(equations: list[Equation], methods: list[Method]) -> list[Equation]:
    """The equations, with needless breakpoints added until those that are alike have as many."""

    def kind(equation: Equation, method: Method) -> Hashable:
        families = tuple(term.kernel.family for term in equation.integrals)
        return method, equation.signature, equation.order, len(equation.terms), families

    most: dict[Hashable, int] = {}
    for pair in zip(equations, methods):
        most[kind(*pair)] = max(most.get(kind(*pair), 0), len(pair[0].edges) - 1)

    def evened(equation: Equation, method: Method) -> Equation:
        own = len(equation.edges) - 1
        wanted = most[kind(equation, method)]
        if own == wanted or method.free_numbers or not method.takes_breakpoints:
            return equation
        parts = enumerate(np.bincount(np.arange(wanted) % own))
        return with_cuts(equation, np.concatenate([k + np.arange(1, n) / n for k, n in parts]))

    return list(map(evened, equations, methods))


def _can_switch(node: object) -> bool:
    """Whether it is a trace that holds its own numbers, and not some for each point."""
    return isinstance(node, Traced) and node.holds_its_own_numbers()


def _form(task: PyTree, may_pad: bool) -> Hashable:
    """Equal for tasks that one program can run."""

    def of_leaf(leaf: Numeric) -> Hashable:
        if isinstance(leaf, Traced):
            results = tuple((own.shape, own.dtype) for own in jax.tree.leaves(leaf.shapes))
            return arguments_of(leaf), leaf.result, results
        return jnp.ndim(leaf), jnp.shape(leaf)[int(may_pad) :], jnp.result_type(leaf)

    leaves, structure = jax.tree.flatten(task, is_leaf=_can_switch)
    return structure, tuple(map(of_leaf, leaves))


def _lengthened(array: Numeric, rows: int) -> Numeric:
    return array if len(array) == rows else take(array, np.arange(rows))


def _picker(column: tuple) -> Callable[[Array], PyTree]:
    """For one leaf of several tasks, a function from the number of a task to its own."""
    first = column[0]
    if isinstance(first, Traced) and any(one.form != first.form for one in column):
        return partial(one_of, column)
    if not isinstance(first, Traced) and jnp.ndim(first):
        column = tuple(_lengthened(array, max(map(len, column))) for array in column)
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *column)
    return lambda index: jax.tree.map(lambda part: take(part, index), stacked)


def _in_one_loop(function: Callable[..., Tree], tasks: list) -> list[Tree]:
    if len(tasks) == 1:
        return [function(*tasks[0])]
    leaves, structures = zip(*(jax.tree.flatten(task, is_leaf=_can_switch) for task in tasks))
    pickers = list(map(_picker, zip(*leaves)))

    def run(index: Array) -> Tree:
        return function(*structures[0].unflatten(pick(index) for pick in pickers))

    found = jax.lax.map(run, np.arange(len(tasks), dtype=np.int32))
    return [jax.tree.map(operator.itemgetter(index), found) for index in range(len(tasks))]


def _grouped(keys: Iterable[Hashable]) -> Iterable[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        groups.setdefault(key, []).append(index)
    return groups.values()


def _solve_at(derivative: int | None, problem: Discrete, tol: Numeric, x: Numeric) -> tuple:
    solution = problem.solve(tol)
    if derivative is None:
        return solution, None, None
    return solution, solution(x, derivative), error_scale(solution, derivative)


def solve_together(
    problems: list[Discrete], tols: list[Numeric], points: Sequence[Numeric], derivatives: Sequence
) -> list[tuple[Solution, Array, Array]]:
    """Each solution, with its derivative at its points and its `error_scale`, unless for None."""
    kinds = (
        (type(p.system), p.signature, p.method.takes_breakpoints and p.traits.stretches, derivative)
        for p, derivative in zip(problems, derivatives)
    )
    found: dict[int, tuple] = {}
    for kind in _grouped(kinds):
        systems = [problems[i].system for i in kind]
        rows = max(len(points[i]) for i in kind)
        evened, first = [system.evened(systems) for system in systems], problems[kind[0]]
        alike: dict = dict(method=first.method, traits=first.traits)  # on which no solve depends
        tasks = [
            (
                replace(problems[i], system=even or own, **alike),
                tols[i],
                _lengthened(points[i], rows),
            )
            for i, even, own in zip(kind, evened, systems)
        ]
        for group in _grouped(_form(task, even is not None) for task, even in zip(tasks, evened)):
            solve = partial(_solve_at, derivatives[kind[0]])
            found |= zip((kind[k] for k in group), _in_one_loop(solve, [tasks[k] for k in group]))

    def as_its_own(index: int) -> tuple:
        solution, values, scale = found[index]
        values = None if values is None else values[: len(points[index])]
        return replace(solution, method=problems[index].method), values, scale

    return list(map(as_its_own, range(len(problems))))


def shapes_of_observed(problems: list[Discrete]) -> list[Solution]:
    """The solutions as `solve_together` pads them, of the problems that have an `observe`."""

    def solutions(own: list[Discrete]) -> list[Solution]:
        tols = [problem.tolerance(None) for problem in own]
        points = [np.zeros(1)] * len(own)
        return [found[0] for found in solve_together(own, tols, points, [None] * len(own))]

    return jax.eval_shape(solutions, problems)
