"""Solving the equations on one panel, and finding how they respond to small changes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.batches import factorise_in_a_loop
from ....numerics.arrays import Numeric, epsilon, real_dtype, to_working, unequal_weights
from ....numerics.newton import LEAST_DAMPING, LinearSolver, dense_solver, newton
from ...status import Status
from ..equation import MarchedEquation
from ..large.solver import iterative_solver
from .equations import AtNodes, Given, Panel, pack, unpack
from .node_by_node import blend, iterate

_NEWTON_ACCURACY = 0.4  # a power of eps, for GMRES: two Newton steps then reach rounding
_NEWTON_SHARE = 1 / 30  # of a panel's tolerance, so that it does not show in the last coefficients
_LEAST_DAMPING, _MOST_STEPS = 0.2, 16  # beyond these, a narrower panel is the cheaper cure
ROUNDINGS = 8  # that a value gathers on its way through a panel, in units of eps


def linear_solver(
    panel: Panel, given: Given, like: Array, accuracy: float, is_transposed: bool = False
) -> LinearSolver:
    """For unknowns `like` these (p, d). One that iterates meets the relative `accuracy`."""
    if panel.equation.band is not None:
        return iterative_solver(panel, given, like, accuracy, is_transposed)
    return dense_solver(factorise_in_a_loop, jax.eval_shape(pack, like))


class SolvedPanel(NamedTuple):
    """The unknowns (p, d), and what is uncertain in them."""

    highest: Array
    found: AtNodes
    converged: Array
    failure: Array  # the status if this panel cannot be solved at any width
    response: Callable[[Array], Array]  # (d,): of `highest` to a change (p, d) in the residual


def solve_panel(
    panel: Panel,
    given: Given,
    guess: Array,
    lacks_guess: Numeric | float,
    is_close: Callable,
    tol: Array,
    counts: Numeric | float,
) -> SolvedPanel:
    """Solve until is_close(error, unknowns, tolerance). If `lacks_guess`, `rhs` gives the guess.

    A block does not wait for a member unless it `counts`.
    """
    equation = panel.equation
    start = pack(guess)
    panel = panel.sampled()
    share = jnp.maximum(_NEWTON_SHARE * tol, ROUNDINGS * epsilon())
    if panel.stiff_limit is not None:
        solve = blend(panel, given, guess)
        return SolvedPanel(
            *iterate(panel, given, guess, solve, partial(is_close, tol=share), counts),
            jnp.int32(Status.NOT_CONVERGED.value),
            lambda change: jnp.max(jnp.abs(solve(change)), axis=0),
        )
    solver = linear_solver(panel, given, guess, epsilon() ** _NEWTON_ACCURACY)

    def residual(vector: Array) -> tuple[Array, AtNodes]:
        values, found = panel.residual(unpack(vector, guess), given)
        return pack(values), found if equation.signature.may_jump else found._replace(terms=[])

    if equation.rhs is None and equation.band is None:
        values, apply, found = jax.linearize(residual, jnp.zeros_like(start), has_aux=True)
        factors = solver.factorise(apply, start)[0]
        vector = -solver.solve(factors, values)
        # Once more, since the factors may be an inverse.
        vector -= solver.solve(factors, values + apply(vector))
        converged = jnp.asarray(True)
        failure = jnp.where(
            jnp.all(jnp.isfinite(values)), Status.SINGULAR.value, Status.NON_FINITE.value
        )
    else:
        # Where a segment starts, the unknowns may jump, however narrow the panel.
        may_jump = (panel.grid.edge[1] == 0) & (not equation.is_fractional)
        last = newton(
            residual,
            start,
            solver,
            jnp.where(may_jump, LEAST_DAMPING, _LEAST_DAMPING),
            _MOST_STEPS,
            lambda error, vector: is_close(unpack(error, guess), unpack(vector, guess), share),
            _extras_like(equation),
            lacks_guess,
            counts,
        )
        vector, factors, found, converged = last.unknowns, last.factors, last.extras, last.converged
        undefined = Status.NON_FINITE if equation.rhs is None else Status.RHS_UNDEFINED
        failure = jnp.where(last.met_nan, undefined.value, Status.NOT_CONVERGED.value)

    def response(change: Array) -> Array:
        return jnp.max(jnp.abs(unpack(solver.solve(factors, pack(change)), guess)), axis=0)

    return SolvedPanel(unpack(vector, guess), found, converged, failure, response)


def _extras_like(equation: MarchedEquation) -> AtNodes:
    def rows(width: int) -> Any:
        return jax.ShapeDtypeStruct((equation.size, width), equation.signature.dtype)

    integrands = [term.integrand and rows(term.width) for term in equation.terms]
    shapes = equation.signature.memory_shapes if equation.signature.may_jump else ()
    return AtNodes(integrands, [rows(math.prod(shape)) for shape in shapes])


class Sensitivities(NamedTuple):
    """Of a solved panel. The last two are of its last row, and only at order 0."""

    rounding: Array  # (d,): in the unknowns, from that in the past
    table_noise: Array  # (d,): likewise, from what the nodes miss of the tables
    to_all: Any = None  # the response to a change of about 1 in y throughout the panel
    direct: Any = None  # to that change outside the integrals alone


def sensitivities(
    panel: Panel, given: Given, solved: SolvedPanel, largest_pasts: tuple[Array, ...]
) -> Sensitivities:
    """From the slopes of the residual at the solution."""
    equation, highest = panel.equation, solved.highest
    zeros = jnp.zeros(highest.shape[1], real_dtype())
    zero = jnp.zeros((), real_dtype())
    found = Sensitivities(zeros, zeros)
    if equation.reads_tables:
        moved = jax.jvp(
            lambda by: replace(panel, nudge=by).residual(highest, given)[0], (zero,), (zero + 1,)
        )
        found = found._replace(table_noise=solved.response(moved[1]))
    if not (equation.may_be_first_kind or equation.may_hide_a_layer):
        return found

    def residual(highest: Array, lead: Array, pasts: tuple) -> Array:
        return panel.residual(highest, given._replace(pasts=pasts), lead)[0]

    # A narrow panel divides the rounding in the past by its own small weight.
    signs = to_working(ROUNDINGS * epsilon() * (-1.0) ** np.arange(len(highest)))[:, None]
    nudges = tuple(
        jnp.ones_like(past) * signs * jnp.maximum(largest, jnp.max(jnp.abs(past)))
        for past, largest in zip(given.pasts, largest_pasts)
    )
    ones = jnp.ones_like(highest) * unequal_weights(highest.shape[1])[None]

    def change(weights: Array) -> Array:
        tangents = weights[0] * ones, weights[1] * ones, tuple(weights[2] * n for n in nudges)
        return jax.jvp(residual, (highest, jnp.zeros_like(highest), given.pasts), tangents)[1]

    to_all, direct, from_past = jax.vmap(change)(to_working(np.eye(3)))
    if equation.may_be_first_kind:
        found = found._replace(rounding=solved.response(from_past))
    return found._replace(to_all=jnp.max(jnp.abs(to_all[-1])), direct=jnp.max(jnp.abs(direct[-1])))
