"""Holding the outcome of each comparison in a traced function, so that a solver can locate it.

A switch has a gauge, which is a smooth number, and a mode, which is a whole one. The mode holds
while the gauge stays between two bounds.
"""

import functools
import operator
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ...numerics.arrays import PointFunction, PyTree, is_traced, real_dtype, record, static
from ..functions import Vmapped
from ..jaxprs import Atom, Step, bind, called_jaxpr, is_literal, type_of
from ..traces import Choice, Traced, arguments_of
from .jumps import may_jump, rounds

# The kinds of switch. The last is in no trace: its bounds are in a list that a solver keeps.
COMPARES, SIGN, FLOOR, LISTED = range(4)
_KINDS = dict.fromkeys(("gt", "ge", "lt", "le"), COMPARES) | {"sign": SIGN}
_KINDS |= dict.fromkeys(("floor", "ceil", "round", "rem"), FLOOR)
_HARMLESS = ("eq", "ne", "is_finite")  # which change at single points only
# What a value may depend on: x, the state, a traced number, and a jump that is no switch.
_OF_X, _OF_STATE, _OF_TRACERS, _ROUGH = 1, 2, 4, 8
_MOST_OF_STATE = 64  # switches in one function: more are a guard on a field, and never few events


def natural_modes(kinds: np.ndarray, gauges: Array) -> Array:
    """The modes (..., K) that these gauges have."""
    kinds = kinds[(None,) * (gauges.ndim - 1)]
    modes = jnp.where(kinds == FLOOR, jnp.floor(gauges), jnp.sign(gauges))
    return jnp.where(jnp.isfinite(modes), jnp.where(kinds == COMPARES, gauges > 0, modes), 0)


def bounds_of(kinds: np.ndarray, modes: Array) -> tuple[Array, Array]:
    """Between which the gauges keep these `modes` (K,)."""
    low = jnp.where(modes < (kinds == COMPARES), -jnp.inf, 0)
    high = jnp.where(modes > 0, jnp.inf, 0)
    return jnp.where(kinds == FLOOR, modes, low), jnp.where(kinds == FLOOR, modes + 1, high)


def _gauge(name: str, first: Array, second: Array | float = 0) -> Array:
    if name in ("gt", "ge", "lt", "le"):
        return first - second if name[0] == "g" else second - first
    return {
        "rem": lambda: first / second,
        "ceil": lambda: -first,
        "round": lambda: first + 0.5,
    }.get(name, lambda: first)()


def _outcome(name: str, mode: Array, first: Array, second: Array | float = 0) -> Array:
    if name == "rem":  # which rounds toward zero
        return first - second * (mode + (mode < 0))
    return mode > 0 if _KINDS[name] == COMPARES else -mode if name == "ceil" else mode


class _Run:
    """One evaluation. With `modes` (K,), those are the outcomes of its switches."""

    def __init__(self, modes: Array | None) -> None:
        self.modes, self.is_complete, self.may_move = modes, True, False
        self.gauges: list[Array] = []
        self.natural: list[Array] = []
        self.switches: list[tuple[int, bool]] = []  # each one's kind, and if it reads the state

    def _switch(self, step: Step, inputs: list, level: int) -> Array:
        name = step.primitive.name
        first = len(self.switches)
        (found,) = bind(step, *inputs)
        gauge = jnp.broadcast_to(_gauge(name, *inputs), found.shape).astype(real_dtype())
        self.gauges.append(gauge.reshape(-1))
        self.switches += [(_KINDS[name], bool(level & _OF_STATE))] * gauge.size
        self.may_move |= level != _OF_X
        own = found if _KINDS[name] != FLOOR else jnp.floor(gauge)
        self.natural.append(own.astype(real_dtype()).reshape(-1))
        if self.modes is None:
            return found
        mode = self.modes[first : first + gauge.size].reshape(gauge.shape)
        return _outcome(name, mode, *inputs).astype(found.dtype)

    def __call__(
        self, closed: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence, levels: Sequence[int]
    ) -> tuple[list, list]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = {
            own: (value, 0) for own, value in zip(jaxpr.constvars, getattr(closed, "consts", ()))
        }
        known |= zip(jaxpr.invars, zip(inputs, levels))

        def read(atoms: Sequence[Atom]) -> tuple[list, list]:
            pairs = [(atom.val, 0) if is_literal(atom) else known[atom] for atom in atoms]
            return [value for value, _ in pairs], [level for _, level in pairs]

        for step in jaxpr.eqns:
            (values, own), name = read(step.invars), step.primitive.name
            level = functools.reduce(operator.or_, own, 0)
            may_jump = rounds(step) and name not in _HARMLESS
            may_jump &= bool(level & (_OF_X | _OF_STATE))
            is_real = all(jnp.issubdtype(type_of(atom).dtype, jnp.floating) for atom in step.invars)
            if may_jump and name in ("jit", "pjit", "remat2", "closed_call"):
                known |= zip(step.outvars, zip(*self(called_jaxpr(step), values, own)))
                continue
            if may_jump and name in _KINDS and is_real and not level & _ROUGH:
                outputs = [self._switch(step, values, level)]
            else:
                outputs = bind(step, *values)
                if may_jump:
                    level, self.is_complete = level | _ROUGH, False
            known |= ((variable, (value, level)) for variable, value in zip(step.outvars, outputs))
        return read(jaxpr.outvars)


def _run(
    traced: Traced, modes: Array | None, arguments: PyTree, is_tracer: Sequence[bool] = ()
) -> tuple[Array, _Run]:
    given, run = jax.tree.leaves(arguments), _Run(modes)
    levels = [_OF_TRACERS * own for own in is_tracer or [False] * len(traced.numbers)]
    levels += [_OF_X] + [_OF_STATE] * (len(given) - 1)
    outputs, _ = run(
        traced.operations.jaxpr, traced.operations.guarded([*traced.numbers, *given]), levels
    )
    return outputs[0], run


@record
class Switching(Vmapped):
    """A traced function with K switches, whose modes are those of an equation from `first` on."""

    switches: tuple[tuple[int, bool], ...] = static()
    is_complete: bool = static()  # whether nothing else in it can jump
    may_move: bool = static()  # whether a gauge reads the state or a traced number
    first: int = static()

    def _at_points(self, modes: Array | None, arguments: tuple) -> tuple[Array, Array, Array]:
        """The values, the gauges and the natural modes. A switch that it lacks stays at rest."""
        count = len(self.switches)
        modes = None if modes is None else modes[self.first : self.first + count]

        def evaluate(traced: Traced, point: tuple) -> tuple[Array, Array, Array]:
            value, run = _run(traced, modes, point)
            spare = jnp.ones(count - len(run.switches), real_dtype())
            return (
                value,
                jnp.concatenate([*run.gauges, spare / 2]),
                jnp.concatenate([*run.natural, spare]),
            )

        if not isinstance(choice := self.traced, Choice):
            return jax.vmap(partial(evaluate, choice))(arguments)
        branches = [jax.vmap(partial(evaluate, branch)) for branch in choice.branches]
        return jax.lax.switch(choice.index, branches, arguments)

    def held(self, modes: Array, *arguments: PyTree) -> Array:
        """Its values. Where a branch is held beyond its own domain, they are the natural ones."""
        values = self._at_points(modes, arguments)[0]
        return jnp.where(jnp.isfinite(values), values, jax.lax.stop_gradient(self(*arguments)))

    def gauges(self, modes: Array | None, *arguments: PyTree) -> Array:
        """(points, K)."""
        return self._at_points(modes, arguments)[1]

    def modes_at(self, *arguments: PyTree) -> Array:
        """(points, K): the natural ones."""
        return self._at_points(None, arguments)[2]


def with_switches(function: PointFunction, first: int = 0) -> PointFunction:
    """`function` as `Switching`, if it is traced and has switches that can be located."""
    if not isinstance(function, Vmapped) or not may_jump(function):
        return function
    runs, traced = [], function.traced
    is_tracer = list(map(is_traced, traced.numbers))
    jax.eval_shape(
        lambda given: runs.append(_run(traced, None, given, is_tracer)[1]), arguments_of(traced)
    )
    switches = tuple(runs[0].switches)
    if not switches or sum(of_state for _, of_state in switches) > _MOST_OF_STATE:
        return function
    return Switching(traced, switches, runs[0].is_complete, runs[0].may_move, first)
