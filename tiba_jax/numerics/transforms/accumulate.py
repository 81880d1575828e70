"""Loops of unknown length that batch cheaply and have derivatives in both modes.

`jax.lax.while_loop` has no reverse mode, and a `scan` pays for its full length. A loop that only
sums or stacks its results needs no tape, since its transpose is a loop of the same kind.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef

from ..arrays import PyTree
from ..loops import choose, while_loop
from .primitives import new_primitive, shape_of


class _Loop(NamedTuple):
    """step(state, shared, row) gives (state, summands, row), all of them flat lists."""

    step: Callable[..., Any]
    going: Callable[[list], Array]
    counts: tuple[int, int]  # of the leaves of the state, and of the shared arguments
    length: int  # of the rows

    def split(self, arguments: Sequence[Any]) -> tuple[list, list, list]:
        first, second = self.counts[0], sum(self.counts)
        return list(arguments[:first]), list(arguments[first:second]), list(arguments[second:])


def _bind(
    step: Callable, going: Callable, length: int, state: list, shared: list, rows: list
) -> tuple[list, list, list]:
    inputs = [
        list(map(shape_of, state)),
        list(map(shape_of, shared)),
        [shape_of(row, 1) for row in rows],
    ]
    structure: PyTreeDef
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(*inputs)
    (_, sums, stacked), structure = shapes, jax.tree.structure(shapes)

    def traced(*given: list) -> Any:
        found = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(given))
        return structure.unflatten(found)

    stacked = [jax.ShapeDtypeStruct((length, *row.shape), row.dtype) for row in stacked]
    loop = _Loop(traced, going, (len(state), len(shared)), length)
    results = (tuple(inputs[0]), tuple(map(shape_of, sums)), tuple(stacked))
    outputs = _accumulate.bind(*state, *shared, *rows, loop=loop, results=results)
    return loop._replace(counts=(len(state), len(sums))).split(outputs)


def accumulate(
    step: Callable[[Any, Any], tuple[Any, Any, Any]],
    going: Callable[[Any], Array],
    state: PyTree,
    shared: PyTree,
    length: int = 0,
) -> tuple[Any, Any, Any]:
    """Repeat `state, summands, row = step(state, shared)` while `going(state)`.

    Gives the last state, the sums, and the rows stacked and padded with zeros to `length`.
    Derivatives flow from `shared` to the sums and the rows, and never through the state. The
    functions must not close over traced values. Under `vmap`, `step` also runs on states that
    have finished, so it must stay finite on them.
    """
    states: PyTree
    arguments: PyTree
    (first, states), (leaves, arguments) = (jax.tree.flatten(tree) for tree in (state, shared))
    found: list[Any] = []

    def flat_step(state: list, shared: list, _row: list) -> Any:
        state, *results = step(states.unflatten(state), arguments.unflatten(shared))
        found[:] = map(jax.tree.structure, results)
        return jax.tree.leaves(state), *map(jax.tree.leaves, results)

    def flat_going(state: list) -> Array:
        return going(states.unflatten(state))

    first = [jnp.asarray(leaf, leaf.dtype) for leaf in jax.lax.stop_gradient(first)]
    leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
    last, sums, rows = _bind(flat_step, flat_going, length, first, leaves, [])
    return states.unflatten(last), found[0].unflatten(sums), found[1].unflatten(rows)


def accumulate_values(
    step: Callable, going: Callable, state: PyTree, shared: PyTree, loop: Callable = while_loop
) -> tuple:
    """`accumulate` without rows or reverse mode, which is quicker to compile."""
    step = jax.jit(step)  # so that it is traced once

    def turn(carry: tuple) -> tuple:
        after, summands, _ = step(carry[0], shared)
        return after, jax.tree.map(jnp.add, carry[1], summands)

    like = step.eval_shape(state, shared)[1]
    zeros = jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), like)
    return *loop(lambda carry: going(carry[0]), turn, (state, zeros)), None


def _run(*arguments: Array, loop: _Loop, results: tuple) -> list[Array]:
    first, shared, rows = loop.split(arguments)

    def turn(carry: Any) -> Any:
        index, state, sums, stacked = carry
        state, summands, new = loop.step(state, shared, [row[index] for row in rows])
        stacked = [
            jax.lax.dynamic_update_index_in_dim(*pair, index, 0) for pair in zip(stacked, new)
        ]
        return index + 1, state, list(map(jnp.add, sums, summands)), stacked

    zeros = ([jnp.zeros(one.shape, one.dtype) for one in part] for part in results[1:])
    _, state, sums, stacked = while_loop(
        lambda carry: loop.going(carry[1]), turn, (jnp.int32(0), first, *zeros)
    )
    return [*state, *sums, *stacked]


def _picked(values: Sequence[Any], chosen: Sequence[bool]) -> list:
    return [value for value, wanted in zip(values, chosen) if wanted]


def _merged(chosen: Sequence[bool], picked: Sequence[Any], others: Sequence[Any]) -> list:
    first, second = iter(picked), iter(others)
    return [next(first if wanted else second) for wanted in chosen]


def _jvp(primals: tuple, tangents: tuple, *, loop: _Loop, results: tuple) -> tuple[list, list]:
    outputs = _accumulate.bind(*primals, loop=loop, results=results)
    state, shared, rows = loop.split(primals)
    _, *changes = loop.split(tangents)
    moving = [[not isinstance(change, ad.Zero) for change in part] for part in changes]
    still = [[not flag for flag in part] for part in moving]
    counts = len(shared), len(rows)

    def step(state: list, *given: list) -> Any:
        values = [part[:count] for part, count in zip(given, counts)]

        def of_moving(*moved: list) -> Any:
            fixed = map(_picked, values, still)
            after, *both = loop.step(state, *map(_merged, moving, moved, fixed))
            return both, after

        directions = tuple(part[count:] for part, count in zip(given, counts))
        at = tuple(map(_picked, values, moving))
        _, both, after = jax.jvp(of_moving, at, directions, has_aux=True)
        return after, *both

    given = (old + _picked(*pair) for old, *pair in zip((shared, rows), changes, moving))
    _, sums, stacked = _bind(step, loop.going, loop.length, state, *given)
    unmoved = [ad.Zero(jax.typeof(leaf).to_tangent_aval()) for leaf in outputs[: len(state)]]
    return outputs, unmoved + sums + stacked


def _transpose(cotangents: Sequence[Any], *arguments: PyTree, loop: _Loop, results: tuple) -> list:
    state, *inputs = loop.split(arguments)
    linear = [list(map(ad.is_undefined_primal, part)) for part in inputs]
    known = [_picked(part, [not flag for flag in flags]) for part, flags in zip(inputs, linear)]
    counts = list(map(len, known))
    shapes = [
        [shape_of(argument.aval, skipped) for argument in _picked(part, flags)]
        for skipped, (part, flags) in enumerate(zip(inputs, linear))
    ]

    def step(state: list, *given: list) -> Any:
        def of_linear(*unknown: list) -> Any:
            fixed = (part[:count] for part, count in zip(given, counts))
            after, *both = loop.step(state, *map(_merged, linear, unknown, fixed))
            return both, after

        zeros = ([jnp.zeros(one.shape, one.dtype) for one in part] for part in shapes)
        _, pull_back, after = jax.vjp(of_linear, *zeros, has_aux=True)
        return after, *pull_back([part[count:] for part, count in zip(given, counts)])

    bars = [ad.instantiate_zeros(bar) for bar in cotangents[len(state) :]]
    given = known[0] + bars[: len(results[1])], known[1] + bars[len(results[1]) :]
    _, sums, stacked = _bind(step, loop.going, loop.length, state, *given)
    flags = [False] * len(state) + linear[0] + linear[1]
    return _merged(flags, sums + stacked, [None] * len(flags))


def _batch(arguments: Sequence[Array], axes: Sequence[Any], *, loop: _Loop, results: tuple) -> Any:
    size = next(array.shape[axis] for array, axis in zip(arguments, axes) if axis is not None)
    places = loop.split(axes)
    state, shared, rows = (
        [a if axis is None else jnp.moveaxis(a, axis, to) for a, axis in zip(part, part_axes)]
        for part, part_axes, to in zip(loop.split(arguments), places, (0, 0, 1))
    )
    in_axes = [[None if axis is None else 0 for axis in part] for part in places]
    ends = [0] * len(results[1]) + [1] * len(results[2])

    if all(axis is None for axis in places[0]):
        # A batch of tangents takes one path, and shares the work on it.
        together = jax.vmap(loop.step, tuple(in_axes), (None, 0, 0), axis_size=size)
        try:
            outputs = _bind(together, loop.going, loop.length, state, shared, rows)
            return sum(outputs, []), [None] * len(state) + ends
        except ValueError:  # the path depends on the member
            pass

    def unless_finished(state: list, shared: list, row: list) -> Any:
        after, *both = loop.step(state, shared, row)
        return choose(
            loop.going(state), (after, *both), (state, *jax.tree.map(jnp.zeros_like, both))
        )

    state = [batching.bdim_at_front(leaf, axis, size) for leaf, axis in zip(state, in_axes[0])]
    apart = jax.vmap(unless_finished, (0, *in_axes[1:]))
    outputs = _bind(
        apart, lambda state: jnp.any(jax.vmap(loop.going)(state)), loop.length, state, shared, rows
    )
    return sum(outputs, []), [0] * len(state) + ends


_accumulate = new_primitive("tiba_accumulate", _run, _jvp, _transpose, _batch)
