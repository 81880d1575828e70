"""Derivatives of a marched solution: its equations, on fixed panels, differentiated implicitly.

The unknowns are the whole store. Their Jacobian is block triangular, so a tangent is a linear
march forward and a cotangent one backward. Both stop at the last panel that was used.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..arrays import epsilon, record
from ..methods.loops import accumulate, any_member, choose
from ..methods.marching.panel import Given, Panel, Result
from ..methods.marching.system import MarchingSystem
from .implicit import implicit_root
from .panel import PanelEquations


@record
class Marched:
    """A system with the panels that were chosen for it."""

    system: MarchingSystem
    edges: Array
    count: Array
    tol: Array  # of the quadrature

    def panel(self, index: Array) -> Panel:
        """The panel at `index`, or the nearest that exists."""
        index = jnp.clip(index, 0, self.count - 1)
        return self.system.panel(self.edges, index, None, self.tol)


def _row(store: Result, index: Array) -> Result:
    return jax.tree.map(lambda array: array[index], store)


def _given(panel: Panel, store: Result, initial: Any) -> Given:
    start = jnp.where(panel.index > 0, store.end[jnp.maximum(panel.index - 1, 0)], initial)
    return Given(start, panel.pasts(store.blocks)[0], panel.halves(store.blocks))


def _one_residual(state: tuple[Array, Array], shared: tuple[Marched, Result]) -> Any:
    (index, count), (marched, store) = state, shared
    panel = marched.panel(index)
    own, given = _row(store, panel.index), _given(panel, store, marched.system.initial)
    misfit = jax.tree.map(jnp.subtract, own, panel.result(own.top, given))
    return (index + 1, count), None, misfit._replace(top=panel.residual(own.top, given))


@jax.jit
def _residuals(marched: Marched, store: Result) -> Result:
    """For each panel, its equations, and what it stores less what it should."""
    first, room = (jnp.int32(0), marched.count), len(store.top)
    return accumulate(_one_residual, lambda s: s[0] < s[1], first, (marched, store), room)[2]


def _linear_step(panel: Panel, root: Result) -> tuple[Callable[[Result, Given], Result], Given]:
    """The change in what a panel stores, from its row of the right-hand side and its `Given`."""
    top, given = root.top[panel.index], _given(panel, root, panel.system.initial)
    equations = PanelEquations(panel, given, top)
    solve = equations.linearised(equations.pack(top), epsilon() ** 0.7).solve
    by_given = jax.linearize(lambda moved: panel.residual(top, moved), given)[1]
    leaves = jax.linearize(panel.result, top, given)[1]

    def step(rhs: Result, change: Given) -> Result:
        moved = equations.unpack(solve(equations.pack(rhs.top - by_given(change))))
        return jax.tree.map(jnp.add, rhs, leaves(moved, change))._replace(top=moved)

    return step, given


def _write(store: Result, index: Array, active: Array, row: Result) -> Result:
    """Members of a batch that have finished write zeros to the spare row."""
    index = jnp.where(active, index, len(store.top) - 1)
    row = choose(active, row, jax.tree.map(jnp.zeros_like, row))
    return jax.tree.map(lambda array, new: array.at[index].set(new), store, row)


@jax.jit
def _forward(marched: Marched, root: Result, rhs: Result) -> Result:
    def turn(state: tuple[Array, Result]) -> tuple[Array, Result]:
        index, changes = state
        panel = marched.panel(index)
        row = _linear_step(panel, root)[0](_row(rhs, panel.index), _given(panel, changes, 0))
        return index + 1, _write(changes, index, index < marched.count, row)

    first = (jnp.int32(0), jax.tree.map(jnp.zeros_like, rhs))
    return jax.lax.while_loop(lambda s: any_member(s[0] < marched.count), turn, first)[1]


@jax.jit
def _backward(marched: Marched, root: Result, cotangents: Result) -> Result:
    def turn(state: tuple[Array, Result, Result]) -> tuple[Array, Result, Result]:
        index, waiting, found = state
        panel, active = marched.panel(index), index >= 0
        step, given = _linear_step(panel, root)
        bar = _row(waiting, panel.index)
        row, owed = jax.vjp(step, *jax.tree.map(jnp.zeros_like, (bar, given)))[1](bar)
        owed = choose(active, owed, jax.tree.map(jnp.zeros_like, owed))
        # The first panel's share lands in the spare row, which nothing reads.
        end = waiting.end.at[panel.index - 1].add(owed.start)
        waiting = waiting._replace(end=end, blocks=panel.spread(waiting.blocks, owed))
        return index - 1, waiting, _write(found, index, active, row)

    first = (marched.count - 1, cotangents, jax.tree.map(jnp.zeros_like, cotangents))
    return jax.lax.while_loop(lambda state: any_member(state[0] >= 0), turn, first)[2]


def _solve(residuals: Callable, marched: Marched, root: Result, rhs: Result) -> Result:
    return jax.lax.custom_linear_solve(
        lambda change: jax.jvp(lambda store: residuals(marched, store), (root,), (change,))[1],
        rhs,
        lambda _, rhs: _forward(marched, root, rhs),
        lambda _, cotangents: _backward(marched, root, cotangents),
    )


def differentiable(marched: Marched, store: Result) -> Result:
    """`store`, which solves the equations of `marched`, with its derivatives."""
    return implicit_root(_residuals, _solve, marched, store)
