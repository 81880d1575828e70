"""Derivatives of a marched solution: its equations, on fixed panels, differentiated implicitly.

The unknowns are the whole store. Their Jacobian is block triangular, so a tangent is a linear
march forward and a cotangent one backward. Both share one linearised step, and stop at the last
panel that was used.
"""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ...cpu.fusion import read_rows, stored
from ...numerics.arrays import PyTree, Tree, epsilon, record, take
from ...numerics.transforms.accumulate import accumulate
from ...numerics.transforms.derivatives import directional, implicit_root, leaves_at, with_leaves
from ...numerics.transforms.linear_maps import LinearMap, apply_map
from ...numerics.transforms.members import any_member
from .equation import MarchedEquation
from .panel.equations import Given, Panel, Result, halves_of, make_panel, pack, unpack
from .panel.mesh import put_pair, put_row
from .panel.solver import linear_solver

_ACCURACY = 0.7  # a power of eps, for GMRES: no Newton step follows to mend what it leaves
Tangents = dict[int, Array]  # of the leaves of `Marched` that move, by their places


@record
class Marched:
    """An equation with the panels that were chosen for it."""

    equation: MarchedEquation
    edges: Array
    pasts: tuple[Array, ...]  # as the first pass found them
    count: Array
    tol: Array  # of the quadrature

    def panel(self, index: Array, store: Result, past_moves: bool) -> Panel:
        return make_panel(
            self.equation, self.edges, index, 0, self.tol, store.blocks, 0, past_moves
        )


def _row(store: Result, index: Array) -> Result:
    pairs = (
        jax.lax.dynamic_slice_in_dim(own, 2 * index, 2, allow_negative_indices=False)
        for own in store.blocks
    )
    terms = jax.tree.map(lambda term: take(term, index), store.terms)
    return Result(take(store.highest, index), take(store.end, index), tuple(pairs), terms)


def _write(store: Result, index: Array, active: Array, row: Result) -> Result:
    """Members of a batch that have finished write zeros to the spare row."""
    index = jnp.where(active, index, len(store.highest) - 1)
    highest, end, pairs, terms = jax.tree.map(lambda part: jnp.where(active, part, 0), row)
    blocks = tuple(put_pair(own, index, pair) for own, pair in zip(store.blocks, pairs))
    terms = jax.tree.map(lambda own, term: put_row(own, index, term), store.terms, terms)
    return Result(
        put_row(store.highest, index, highest), put_row(store.end, index, end), blocks, terms
    )


def _given(
    store: Result, index: Array, pasts: tuple[Array, ...], read: Callable = read_rows
) -> Given:
    return Given(take(store.end, index - 1), pasts, halves_of(store.blocks, index, read))


def _started(panel: Panel, given: Given) -> Given:
    """With the values at the left edge, in place of those that the panel before has left."""
    start = jnp.where(panel.grid.index > 0, given.start, panel.equation.initial)
    return given._replace(start=panel.after_impulses(start))


def _equations(panel: Panel, highest: Array, given: Given) -> Result:
    """The panel's residual in place of `highest`, and what it leaves."""
    given = _started(panel, given)
    residual, found = panel.residual(highest, given)
    return panel.result(highest, given, found)._replace(highest=residual)


@jax.custom_jvp
def _moving_like(value: Tree, _twin: PyTree) -> Tree:
    """`value`, with the derivatives of a twin whose own value is then never computed."""
    return value


_moving_like.defjvp(lambda primals, tangents: (primals[0], jax.tree.map(jnp.add, *tangents)))


def _past_moves(marched: Marched, places: Iterable[int]) -> bool:
    equation = with_leaves(marched, dict.fromkeys(places, Ellipsis)).equation
    own = [term.kernel for term in equation.integrals], [term.lag for term in equation.delays]
    moved = own, equation.points, equation.anchors
    return any(leaf is Ellipsis for leaf in jax.tree.leaves(moved))


def _linear_step(marched: Marched, root: Result, index: Array, places: Iterable[int]) -> tuple:
    """Panel `index`, its `Given`, and the change in what it stores.

    That is a linear function of the tangents at `places`, the change in its `Given`, and its row
    of a right-hand side.
    """

    def of_inputs(values: Tangents, given: Given) -> tuple[Result, Panel]:
        past_moves = _past_moves(marched, places)
        panel = with_leaves(marched, values).panel(index, root, past_moves)
        if past_moves:
            given = given._replace(pasts=_moving_like(given.pasts, panel.pasts(root.blocks)[0]))
        return _equations(panel, highest, given), panel

    highest = take(root.highest, index)
    given = _given(root, index, tuple(take(own, index) for own in marched.pasts))
    _, by_inputs, panel = jax.linearize(of_inputs, leaves_at(marched, places), given, has_aux=True)
    by_highest = jax.linearize(
        lambda vector: _equations(panel, unpack(vector, highest), given), pack(highest)
    )[1]
    accuracy = epsilon() ** _ACCURACY
    solver = linear_solver(panel, _started(panel, given), highest, accuracy, is_transposed=True)
    factors = solver.factorise(lambda vector: pack(by_highest(vector).highest), pack(highest))[0]

    def step(tangents: Tangents, change: Given, rhs: Result | None) -> Result:
        direct = by_inputs(tangents, change)
        direct = direct._replace(highest=-direct.highest)
        direct = direct if rhs is None else jax.tree.map(jnp.add, direct, rhs)
        moved = solver.solve(factors, pack(direct.highest))
        return jax.tree.map(jnp.add, direct, by_highest(moved))._replace(
            highest=unpack(moved, highest)
        )

    return panel.following(panel.levels(highest, _started(panel, given).start)), given, step


def _forward(data: tuple[Marched, Result], tangents: Tangents, rhs: Result | None = None) -> Result:
    marched, root = data

    def turn(state: tuple[Array, Result]) -> tuple[Array, Result]:
        index, changes = jnp.minimum(state[0], marched.count - 1), state[1]
        panel, _, step = _linear_step(marched, root, index, tangents)
        row = step(
            tangents,
            _given(changes, index, panel.pasts(changes.blocks)[0]),
            rhs and _row(rhs, index),
        )
        return state[0] + 1, _write(changes, index, state[0] < marched.count, row)

    first = (jnp.int32(0), jax.tree.map(jnp.zeros_like, root))
    return jax.lax.while_loop(lambda state: any_member(state[0] < marched.count), turn, first)[1]


def _backward(places: tuple[int, ...], data: tuple[Marched, Result], bars: Result) -> PyTree:
    """The cotangents at `places`, or without any, those of the right-hand side."""
    marched, root = data

    def turn(state: tuple) -> tuple:
        left, waiting, sums, rows = state
        index, active = jnp.maximum(left - 1, 0), left > 0
        panel, given, step = _linear_step(marched, root, index, places)
        bar = jax.tree.map(stored, _row(waiting, index))  # or XLA copies all that is waiting
        *owed, row = jax.linear_transpose(step, sums, given, None if places else bar)(bar)
        added, owed = jax.tree.map(lambda part: jnp.where(active, part, 0), owed)
        before = jnp.maximum(index - 1, 0)  # the first panel owes nothing
        end = put_row(waiting.end, before, take(waiting.end, before) + owed.start)
        waiting = waiting._replace(end=end, blocks=panel.spread(waiting.blocks, owed))
        return (
            left - 1,
            waiting,
            jax.tree.map(jnp.add, sums, added),
            rows and _write(rows, index, active, row),
        )

    zeros = jax.tree.map(jnp.zeros_like, (leaves_at(marched, places), None if places else bars))
    first: tuple = (marched.count, bars, *zeros)
    found = jax.lax.while_loop(lambda s: any_member(s[0] > 0), turn, first)
    return found[2] if places else found[3]


def _one_residual(state: tuple[Array, Array], shared: tuple[Marched, Result]) -> tuple:
    (turns, count), (marched, store) = state, shared
    index = jnp.minimum(turns, count - 1)
    panel, own = marched.panel(index, store, True), _row(store, index)
    found = _equations(panel, own.highest, _given(store, index, panel.pasts(store.blocks)[0], take))
    return (
        (turns + 1, count),
        None,
        jax.tree.map(jnp.subtract, own, found)._replace(highest=found.highest),
    )


@jax.jit
def _residuals(marched: Marched, store: Result) -> Result:
    """For each panel, its equations, and what it stores less what it should."""
    first, room = (jnp.int32(0), marched.count), len(store.highest)
    rows = accumulate(_one_residual, lambda s: s[0] < s[1], first, (marched, store), room)[2]
    return jax.tree.map(lambda own, like: own.reshape(like.shape), rows, store)


def _implicitly(data: tuple[Marched, Result], tangents: Tangents) -> Result:
    """The same as `_forward`, in a form that has derivatives itself."""
    marched, root = data
    change = directional(lambda moved: _residuals(moved, root), marched, tangents)[1]
    return jax.lax.custom_linear_solve(
        lambda change: jax.jvp(partial(_residuals, marched), (root,), (change,))[1],
        jax.tree.map(jnp.negative, change),
        lambda _, rhs: _forward(data, {}, rhs),
        lambda _, bars: _backward((), data, bars),
    )


def _change_in_store(marched: Marched, root: Result, tangents: Tangents) -> Result:
    march = LinearMap(_forward, partial(_backward, tuple(tangents)), _implicitly)
    return apply_map(march, (marched, root), tangents, root)


def with_derivatives(marched: Marched, store: Result) -> Result:
    """`store`, which solves the equations of `marched`, with its derivatives."""
    return implicit_root(_change_in_store, marched, store)
