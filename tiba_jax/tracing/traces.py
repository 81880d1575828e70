"""Traced functions as data.

A trace is split into its operations, which are structure, and its numbers, which are leaves. So a
new lambda or a new number reuses compiled code, and a changed closure is never missed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from ..numerics.arrays import Numeric, PyTree, record, static
from ..numerics.transforms.meshes import on_any_mesh, without_a_mesh
from .jaxprs import Atom, Step, all_steps, type_of
from .plain_types import split_from_mesh
from .program_keys import program_key


class Operations:
    """A jaxpr that takes its numbers as inputs, equal to any other with the same operations."""

    def __init__(self, jaxpr: core.Jaxpr, literals: frozenset[int]) -> None:
        self.jaxpr = jaxpr
        # Some of JAX's rules give a constant a tangent of zeros, which makes y**3.0 NaN at y < 0.
        self._frozen = literals if self.uses("pow") else frozenset()
        self._key = (program_key(jaxpr), self._frozen)
        self._hash = hash(tuple(step.primitive for step in jaxpr.eqns))

    def names(self) -> list[str]:
        """Those of its primitives, in order."""
        return [step.primitive.name for step in all_steps(self.jaxpr)]

    def uses(self, *names: str) -> bool:
        """Whether a primitive with one of these names occurs."""
        return not set(names).isdisjoint(self.names())

    def guarded(self, inputs: Sequence[PyTree]) -> list[PyTree]:
        """The numbers followed by the arguments, as the jaxpr is to get them."""
        return [jax.lax.stop_gradient(a) if i in self._frozen else a for i, a in enumerate(inputs)]

    def __call__(self, *inputs: PyTree) -> list[Any]:
        """The outputs, from the numbers followed by the arguments."""
        return on_any_mesh(
            lambda own: jax.core.eval_jaxpr(self.jaxpr, [], *self.guarded(own)), inputs
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Operations) and self._key == other._key)

    def __hash__(self) -> int:
        return self._hash


@record
class Traced:
    """A function of pytrees of arrays, as a pytree whose leaves are the numbers that it read."""

    operations: Operations = static()
    result: PyTreeDef = static()  # the structure of the result
    numbers: tuple[Numeric, ...]

    def __call__(self, *arguments: PyTree) -> Any:
        """Call the function, with arguments like those that it was traced on."""
        return self.result.unflatten(self.operations(*self.numbers, *jax.tree.leaves(arguments)))

    @property
    def form(self) -> tuple:
        """Everything but the numbers."""
        return self.operations, self.result

    @property
    def shapes(self) -> Any:
        """The result, with a shape and a type in place of each array."""
        return self.result.unflatten(variable.aval for variable in self.operations.jaxpr.outvars)

    def holds_its_own_numbers(self) -> bool:
        """And not, as in a group of points, some for each."""
        pairs = zip(self.numbers, self.operations.jaxpr.invars)
        return all(
            number is not None and number.shape == type_of(own).shape for number, own in pairs
        )

    def gives_a_truth_value(self) -> bool:
        """Whether its last step only turns True or False into a number."""
        steps = self.operations.jaxpr.eqns
        if len(steps) < 2 or steps[-1].primitive.name != "convert_element_type":
            return False
        made = steps[-2].outvars[0]
        return steps[-1].invars[0] is made and type_of(made).dtype == bool

    def reads(self, index: int) -> bool:
        """Whether any operation reads that leaf of the arguments."""
        jaxpr = self.operations.jaxpr
        variable = jaxpr.invars[len(self.numbers) + index]
        used = [*jaxpr.outvars, *(atom for step in jaxpr.eqns for atom in step.invars)]
        return any(atom is variable for atom in used)


def _is_on_the_host(leaf: object) -> bool:
    return (type(leaf) is np.ndarray or isinstance(leaf, np.generic)) and leaf.dtype.kind in "biufc"


@functools.lru_cache(maxsize=1024)
def _plain_type(shape: tuple[int, ...], dtype: np.dtype) -> jax.core.ShapedArray:
    with without_a_mesh():
        return jax.core.ShapedArray(shape, dtype)


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace `function` now, on arguments with these shapes and types.

    NumPy's arrays in its result bypass JAX, which takes longer over them than a small solve does.
    """
    leaves: list = []
    result = jax.tree.structure(None)

    # A new function each time, or JAX would answer from its cache.
    def traced_leaves(*given: PyTree) -> list:
        nonlocal leaves, result
        leaves, result = jax.tree.flatten(function(*given))
        return [leaf for leaf in leaves if not _is_on_the_host(leaf)]

    jaxpr, constants = split_from_mesh(jax.make_jaxpr(traced_leaves)(*arguments))
    variables = {}
    for leaf in {id(leaf): leaf for leaf in leaves if _is_on_the_host(leaf)}.values():
        value = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        variables[id(leaf)] = core.Var(_plain_type(value.shape, value.dtype))
        constants[variables[id(leaf)]] = value
    computed = iter(jaxpr.outvars)
    outputs = [variables.get(id(leaf)) or next(computed) for leaf in leaves]
    return _hoisted(jaxpr, constants, jaxpr.eqns, outputs, result)


def trace_apart(function: Callable[..., list], *arguments: PyTree) -> list[Traced]:
    """For a function that gives a list of arrays, a trace for each, at the cost of one trace."""
    closed = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    jaxpr, constants = split_from_mesh(closed)
    leaf = jax.tree.structure(0)
    makers = {output: place for place, step in enumerate(jaxpr.eqns) for output in step.outvars}

    def needed_for(output: Atom) -> list[Step]:
        places, waiting = set(), [output]
        while waiting:
            atom = waiting.pop()
            place = None if isinstance(atom, core.Literal) else makers.get(atom)
            if place is not None and place not in places:
                places.add(place)
                waiting += jaxpr.eqns[place].invars
        return [jaxpr.eqns[place] for place in sorted(places)]

    return [_hoisted(jaxpr, constants, needed_for(out), [out], leaf) for out in jaxpr.outvars]


def _hoisted(
    jaxpr: core.Jaxpr, constants: dict, steps: list, outputs: list, result: PyTreeDef
) -> Traced:
    """These steps of `jaxpr`, with the literals and constants that they read made inputs."""
    numbers: dict[core.Var, Numeric] = {}

    def hoist(atom: Atom) -> core.Var:
        if isinstance(atom, core.Literal):
            value = np.asarray(atom.val, type_of(atom).dtype)
            atom = core.Var(atom.aval)
            numbers[atom] = value
        elif atom in constants:
            numbers[atom] = constants[atom]
        return atom

    steps = [step.replace(invars=[hoist(atom) for atom in step.invars]) for step in steps]
    outputs = [hoist(atom) for atom in outputs]
    literals = frozenset(index for index, atom in enumerate(numbers) if atom not in constants)
    unnamed = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    hoisted = core.Jaxpr([], [*numbers, *jaxpr.invars], outputs, steps, jaxpr.effects, unnamed)
    return Traced(Operations(hoisted, literals), result, tuple(numbers.values()))


@record
class Choice(Traced):
    """The one of several `branches` that a traced `index` picks."""

    index: Numeric
    branches: tuple[Traced, ...]


def arguments_of(traced: Traced) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The leaves that it was traced on."""
    inputs = traced.operations.jaxpr.invars[len(traced.numbers) :]
    return tuple(jax.ShapeDtypeStruct(type_of(own).shape, type_of(own).dtype) for own in inputs)


def one_of(branches: tuple[Traced, ...], index: Numeric) -> Choice:
    """For traces with the same arguments and results."""
    whole = trace(
        lambda *given: jax.lax.switch(index, branches, *given), *arguments_of(branches[0])
    )
    return Choice(whole.operations, whole.result, whole.numbers, index, branches)
