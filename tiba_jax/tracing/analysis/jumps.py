"""Finding where a traced function jumps, and whether that place moves with its parameters.

JAX gives a comparison no derivative, so nothing else would show that a switch has moved.
"""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef

from ...numerics.arrays import (
    Numeric,
    PyTree,
    Tree,
    epsilon,
    real_dtype,
    smallest_safe,
    to_working,
    unequal_weights,
)
from ..jaxprs import Atom, Step, called_jaxpr, inner_jaxprs, is_literal, type_of
from ..traces import Traced

_ROUNDING_STEPS = ("atan2", "ceil", "floor", "rem", "round", "sign")  # that jump, and give floats
# These compare only to choose between formulas for one smooth function. The first is our own mark,
# and the last two are JAX's functions that show in no call of their own.
_SMOOTH_CALLS = frozenset({"without_jumps", "hypot", "log_ndtr", "log_sigmoid", "mish", "sinc"})
_SMOOTH_CALLS |= {"softplus", "_logaddexp", "_logaddexp2"}
_SMOOTH_FUNCTIONS = ("_ndtr", "_ndtri")
_JAX_FOLDER = os.path.dirname(jax.__file__)
_LEAST_JUMP = 0.4  # a power of eps, relative to the function: a smooth one is below it at once
_RESOLUTION = 0.85  # likewise, to which a jump is bracketed: a kink then no longer looks like one
_NUDGE = 1e-3  # relative, to the parameters: far more than the bracket, and little for the jump


def is_smooth_call(step: Step) -> bool:
    """Whether it calls a function that is known to have no jump and no kink."""
    if step.primitive.name == "custom_jvp_call":
        body = called_jaxpr(step)
        return getattr(body, "jaxpr", body).debug_info.func_name in _SMOOTH_CALLS
    return step.params.get("name") in _SMOOTH_CALLS


def _is_within_a_smooth_function(step: Step) -> bool:
    frames = getattr(step.source_info.traceback, "frames", ())
    return any(
        frame.function_name in _SMOOTH_FUNCTIONS and frame.file_name.startswith(_JAX_FOLDER)
        for frame in frames
    )


def rounds(step: Step) -> bool:
    """Whether this step, or one inside it, compares or rounds a float."""
    if is_smooth_call(step):
        return False

    def has_floats(atoms: Sequence[Atom]) -> list[bool]:
        return [jnp.issubdtype(type_of(atom).dtype, jnp.inexact) for atom in atoms]

    inner = [own for jaxpr in inner_jaxprs(step) for own in jaxpr.eqns]
    is_whole = step.primitive.name in _ROUNDING_STEPS or not all(has_floats(step.outvars))
    if is_whole and any(has_floats(step.invars)):
        return not _is_within_a_smooth_function(step)
    return any(map(rounds, inner))


def _traces(function: PyTree) -> list[Traced]:
    nodes = jax.tree.leaves(function, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def may_jump(function: PyTree) -> bool:
    """Whether any trace in this pytree compares or rounds a float."""
    return any(rounds(step) for one in _traces(function) for step in one.operations.jaxpr.eqns)


def _rounds_any(closed: core.Jaxpr | core.ClosedJaxpr, moves: list[bool]) -> bool:
    """Whether a jaxpr compares or rounds what comes from the inputs that move."""
    jaxpr = getattr(closed, "jaxpr", closed)
    reached = {variable for variable, own in zip(jaxpr.invars, moves) if own}
    for step in jaxpr.eqns:
        inputs = [not is_literal(atom) and atom in reached for atom in step.invars]
        if any(inputs):
            called = called_jaxpr(step)
            if rounds(step) and (called is None or _rounds_any(called, inputs)):
                return True
            reached.update(step.outvars)
    return False


def may_move_a_jump(traced: Traced, places: list[int], coordinates: int) -> bool:
    """Whether it compares what depends on its numbers at `places`, or on a state."""
    count, jaxpr = len(traced.numbers), traced.operations.jaxpr
    moves = [index in places or index >= count + coordinates for index in range(len(jaxpr.invars))]
    return _rounds_any(jaxpr, moves)


class Jumps(NamedTuple):
    """Between each two neighbouring points of a path."""

    exists: Array
    fraction: Array  # of the way from one to the other
    moves: Array


def nudged(tree: Tree) -> Tree:
    """`tree` with each number changed a little, and each by another share."""
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(tree)
    shares = np.split(
        _NUDGE * unequal_weights(sum(map(np.size, leaves))),
        np.cumsum(list(map(np.size, leaves)), dtype=int),
    )
    return structure.unflatten(
        leaf + own.reshape(np.shape(leaf)) * jnp.where(leaf == 0, 1, leaf)
        for leaf, own in zip(leaves, shares)
    )


def find_jumps(function: Callable, twin: Callable, points: Sequence[PyTree]) -> Jumps:
    """Of function(*points), on the straight lines between n+1 points, by bisection.

    A jump moves if it is no longer there in `twin`, whose parameters are `nudged`.
    """

    def at(fraction: Numeric, own: Callable = function) -> Array:
        def between(ends: Array) -> Array:
            share = fraction.reshape(-1, *[1] * (ends.ndim - 1))
            return ends[:-1] + share * (ends[1:] - ends[:-1])

        return own(*jax.tree.map(between, points)).reshape(len(fraction), -1)

    def size(change: Array) -> Array:
        return jnp.max(jnp.abs(change) / scale, axis=1)

    def halve(state: tuple) -> tuple:
        """Keep the half that bends more, which a slope beside the jump cannot mislead."""
        low, width, _ = state
        values = jax.vmap(at)(low[None] + width * to_working(np.arange(5) / 4)[:, None])
        first, second = (size(values[k] - 2 * values[k + 1] + values[k + 2]) for k in (0, 2))
        return (
            jnp.where(second > first, low + width / 2, low),
            width / 2,
            jnp.maximum(first, second),
        )

    def going(state: tuple) -> Array:
        return jnp.any(state[2] > least) & (state[1] > epsilon() ** _RESOLUTION)

    zeros = jnp.zeros(len(jax.tree.leaves(points)[0]) - 1, real_dtype())
    least = epsilon() ** _LEAST_JUMP
    sizes = jnp.abs(jnp.concatenate([at(zeros), at(zeros + 1)]))
    scale = (
        jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0), axis=0, keepdims=True) + smallest_safe()
    )
    low, width, _ = jax.lax.while_loop(going, halve, (zeros, to_working(1.0), zeros + 1))
    jump, left = (size(at(low + width, own) - at(low, own)) for own in (function, twin))
    return Jumps((width <= epsilon() ** _RESOLUTION) & (jump > least), low, left < jump / 2)
