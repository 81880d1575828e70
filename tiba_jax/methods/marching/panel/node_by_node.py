"""Solving a shared panel with no factorisation, by Brugnano's blended iteration.

It needs a d × d matrix at each node, and products with p × p weights that the block shares. See
large/preconditioners.py. A member on which it does not converge is rejected like any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import stored
from ....numerics import quadrature
from ....numerics.arrays import (
    Numeric,
    einsum,
    epsilon,
    from_real,
    real_dtype,
    to_real,
    to_working,
)
from ....numerics.transforms.members import any_member
from ..equation import MarchedEquation
from ..terms.integrals import MarchedIntegral
from .equations import AtNodes, Given, Panel

_MOST_TURNS = 48  # it takes about 13, and on a stiff panel gains a digit in three at worst
_TRANSIENT = 8  # turns, in which the corrections of a Volterra equation may grow before they fall
_AT_ROUNDING = 8  # times eps: a correction that need not shrink


def find_stiff_limit(equation: MarchedEquation) -> Array:
    """γW⁻¹ (2, p, p, d or 1), with W the weights that dominate on a stiff panel.

    Those are the weights of a singular power, as in a fractional equation, or of a plain integral.
    """
    last = equation.terms[-1] if equation.terms and not equation.order else None
    is_power = isinstance(last, MarchedIntegral) and last.kernel.family in ("power", "caputo")
    gamma = last.kernel.exponents(equation.anchors[:1])[0] if is_power else to_working([0])  # type: ignore[union-attr]
    nodes = equation.nodes
    to_legendre = to_working(quadrature.gauss(nodes.to_gauss.shape[1])[1])
    weights = einsum("eq,srqn->sern", quadrature.power_weights(gamma, to_legendre), nodes.to_rows)
    weights *= jnp.exp((1 + gamma)[None, :, None] * jnp.log(nodes.position)[:, None])[..., None]
    gains = einsum("sen,sn->se", weights[:, :, -1], nodes.rising)
    return jnp.moveaxis(gains[..., None, None] * jnp.linalg.inv(weights), 1, -1)


def _times(matrices: Array, columns: Array) -> Array:
    """(a, b, p) times (b, ..., p) at each node. As a sum of products, XLA fuses it."""
    spare = (slice(None), *(None,) * (columns.ndim - 2))
    return sum(matrices[:, k][spare] * columns[k][None] for k in range(len(columns)))  # type: ignore[return-value]


def _inverses(matrices: Array) -> Array:
    """Of (w, w, p) at each node, by Gauss and Jordan. A preconditioner needs no pivots."""
    width = len(matrices)
    for k in range(width):
        is_pivot = (np.arange(width) == k)[:, None]
        row = jnp.where(is_pivot, 1, matrices[k]) / matrices[k, k][None]
        others = jnp.where(is_pivot[None], 0, matrices) - matrices[:, k, None] * row[None]
        matrices = jnp.where(is_pivot[:, None], row[None], others)
    return matrices


def _as_columns(values: Array) -> Array:
    """(p, d) as (w, p), where a complex number takes two rows."""
    return jax.vmap(to_real, out_axes=1)(values)


def blend(panel: Panel, given: Given, at: Array) -> Callable[[Array], Array]:
    """About the inverse of the Jacobian `at` these unknowns (p, d), as a function of rows."""

    def as_rows(columns: Array) -> Array:
        return jax.vmap(from_real, (1, 0))(columns, at)

    def slopes(function: Callable[[Array], Array]) -> Array:
        zeros = jnp.zeros_like(_as_columns(at))
        along = jax.linearize(lambda own: _as_columns(function(as_rows(own))), zeros)[1]
        return jax.vmap(lambda unit: along(zeros + unit[:, None]), out_axes=1)(units)

    units = np.eye(len(to_real(at[0])), dtype=real_dtype())
    whole = _inverses(slopes(lambda change: panel.lumped(at, given, change)))
    whole = jnp.where(jnp.isfinite(whole), whole, units[..., None])  # as at a root of zero
    direct = whole  # an explicit equation has the unknowns outside the integrals as they are
    if panel.equation.rhs is None:
        direct = _times(slopes(lambda lead: panel.residual(at, given, lead)[0]), whole)
    if_mild = stored(_times(whole, direct))
    if_stiff = stored(whole - if_mild)
    limit = jnp.broadcast_to(panel.stiff_limit, (len(at), *at.shape))

    def solve(rows: Array) -> Array:
        stiff = einsum("rnb,nb->rb", limit, rows)
        return as_rows(_times(if_mild, _as_columns(rows)) + _times(if_stiff, _as_columns(stiff)))

    return solve


class Turn(NamedTuple):
    """Where the iteration stands."""

    left: Array  # the turns that may still be taken, or 0 once no member needs one
    unknowns: Array
    progress: Array  # the sizes of the first and the last correction, and 1 if it has converged


def iterate(
    panel: Panel,
    given: Given,
    guess: Array,
    solve: Callable,
    is_close: Callable,
    counts: Numeric | float,
) -> tuple[Array, AtNodes, Array]:
    """The unknowns, what they give, and whether they have converged: until is_close(error, them).

    The block waits only for a member that `counts`. The others go on meanwhile, and gain by it.
    """

    def turn(state: Turn) -> Turn:
        (first, last, had_converged), taken = state.progress, _MOST_TURNS - state.left
        correction = solve(panel.residual(state.unknowns, given)[0])
        unknowns = state.unknowns - correction
        size = jnp.max(jnp.abs(correction))
        scale = jnp.max(jnp.abs(unknowns))
        is_settled = (had_converged > 0) | (size <= _AT_ROUNDING * epsilon() * scale)
        # What is left if the corrections go on shrinking like this, and at least the last of them.
        to_come = jnp.where(is_settled, 1, jnp.maximum(size / (last - size), 1)) * correction
        converged = ((size < last) | is_settled) & is_close(to_come, unknowns)
        first = jnp.where(taken == 0, size, first)
        may_yet = jnp.isfinite(size) & ((taken < _TRANSIENT) | (size < first))
        left = jnp.where(any_member(counts & ~converged & may_yet), state.left - 1, 0)
        return Turn(left, unknowns, jnp.stack([first, size, to_working(converged)]))

    start = Turn(jnp.int32(_MOST_TURNS), guess, jnp.zeros(3, real_dtype()))
    _, unknowns, progress = jax.lax.while_loop(lambda state: state.left > 0, turn, start)
    return unknowns, panel.residual(unknowns, given)[1], progress[2] > 0
