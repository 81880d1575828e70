"""A user's function of x and of the solution, as data that a jitted core can take.

Such a function cannot be sampled in advance. It is traced instead, and split into its operations,
which are structure, and its numbers, which are leaves. So a new lambda or a new number reuses the
compiled core, and a changed closure is never missed.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ..arrays import AnyArray, is_traced, namespace, real_dtype, record, static
from .parts import as_numbers
from .sampling import explain


class _Operations:
    """A jaxpr that takes its literals as inputs, equal to any other with the same operations."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.literals: list[np.ndarray] = []
        hoisted: list[core.Var] = []

        def hoist(atom: Any) -> core.Var:
            if not isinstance(atom, core.Literal):
                return atom
            self.literals.append(np.asarray(atom.val, cast(Any, atom.aval).dtype))
            hoisted.append(core.Var(atom.aval))
            return hoisted[-1]

        steps = [step.replace(invars=[hoist(atom) for atom in step.invars]) for step in jaxpr.eqns]
        outputs = [hoist(atom) for atom in jaxpr.outvars]
        inputs = [*jaxpr.constvars, *hoisted, *jaxpr.invars]
        unnamed = jaxpr.debug_info._replace(arg_names=None)
        self.jaxpr = core.Jaxpr([], inputs, outputs, steps, jaxpr.effects, unnamed)

        defined = [*inputs, *(output for step in steps for output in step.outvars)]
        number = {variable: index for index, variable in enumerate(defined)}
        self.key = (
            tuple(variable.aval for variable in inputs),
            # Nested jaxprs among the parameters compare by identity, which errs toward compiling.
            tuple((s.primitive, *map(number.get, s.invars), *s.params.items()) for s in steps),
            tuple(map(number.get, outputs)),
        )
        self._hash = hash(tuple(step.primitive for step in steps))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self.key == other.key

    def __hash__(self) -> int:
        return self._hash


@record
class _Branch:
    """The operations that run at some of the points, with numbers shared (None) or by point (0)."""

    operations: _Operations = static()
    axes: tuple[int | None, ...] = static()
    points: tuple[int, ...] | None = static()
    numbers: tuple[AnyArray, ...]

    def __call__(self, states: list[Array]) -> Array:
        if self.points is not None:
            states = [state[np.array(self.points)] for state in states]

        def at_point(*inputs: Array) -> Array:
            return jax.core.eval_jaxpr(self.operations.jaxpr, [], *inputs)[0]

        return jax.vmap(at_point, self.axes + (0,) * len(states))(*self.numbers, *states)


@record
class Program:
    """A function with its x fixed at a list of points."""

    branches: tuple[_Branch, ...]

    def __call__(self, *states: Any) -> Array:
        """The values, from states with one entry for each point along their leading axis."""
        values = [branch(jax.tree.leaves(states)) for branch in self.branches]
        if len(values) == 1:
            return values[0]
        order = np.argsort(np.concatenate([branch.points or () for branch in self.branches]))
        return jnp.concatenate(values)[order]


def _trace(function: Callable[..., Any], *arguments: Any) -> tuple[_Operations, list[AnyArray]]:
    traced = jax.make_jaxpr(function)(*arguments)
    operations = _Operations(traced.jaxpr)
    return operations, [*traced.consts, *operations.literals]


def make_program(function: Callable[..., Any], name: str, x: AnyArray, *states: Any) -> Program:
    """function(x, *states) at the points `x` (n,), for states like these at one point."""

    def at_point(*arguments: Any) -> AnyArray:
        return as_numbers(function(*arguments), f"{name}(...)")

    with jax.default_matmul_precision("highest"), np.errstate(all="ignore"):
        try:
            operations, numbers = _trace(at_point, np.zeros((), real_dtype()), *states)
            axes = (None,) * len(numbers) + (0,)
            return Program((_Branch(operations, axes, None, (*numbers, x)),))
        except Exception as error:  # it may need a concrete x, for NumPy or a Python `if`
            if is_traced(x):
                raise explain(error, name) from error
        try:
            return _trace_each_point(at_point, np.asarray(x, np.float64), states)
        except Exception as error:
            raise explain(error, name) from error


def _trace_each_point(function: Callable[..., Any], x: np.ndarray, states: tuple) -> Program:
    groups: dict[_Operations, dict[int, list[AnyArray]]] = {}
    for index, point in enumerate(x):
        operations, numbers = _trace(lambda *state, point=point: function(point, *state), *states)
        groups.setdefault(operations, {})[index] = numbers
    branches = []
    for operations, members in groups.items():
        columns = list(zip(*members.values()))
        axes = tuple(None if all(n is column[0] for n in column) else 0 for column in columns)
        stacked = tuple(
            column[0] if axis is None else namespace(column).stack(column)
            for axis, column in zip(axes, columns)
        )
        branches.append(_Branch(operations, axes, tuple(members), stacked))
    return Program(tuple(branches))
