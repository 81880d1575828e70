"""Solving with the Jacobian of a large system's panel, without forming it.

GMRES works on the true Jacobian. The band only preconditions it, so a wrong one costs steps.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from ....numerics.newton import LinearSolver
from ..panel.equations import Given, Panel, pack, unpack
from .gmres import Budget, Operator, gmres
from .preconditioners import Blended, ByModes, Factors, Preconditioner

# Twice the steps that each takes on the method of lines. Past the cycles, a narrower panel is the
# cheaper cure.
_BY_MODES, _BLENDED = Budget(steps=10, cycles=8), Budget(steps=48, cycles=4)
_WITH_A_GIVEN_BAND = Budget(steps=48, cycles=10)  # which may leave out much


def _transposed(operator: Operator, like: Array) -> Operator:
    return lambda vector: jax.linear_transpose(operator, like)(vector)[0]


def iterative_solver(
    panel: Panel, given: Given, like: Array, accuracy: float, is_transposed: bool
) -> LinearSolver:
    """For unknowns `like` these. It gives NaN where it misses the relative `accuracy`.

    Only if it `is_transposed` later is it linear in JAX's eyes, which takes a second trace.
    """
    band = panel.equation.band
    assert band is not None
    near: Preconditioner = Blended(panel, given, like, band)
    budget = _BLENDED
    if panel.modes is not None:
        near, budget = ByModes(panel, given, like, band, panel.modes), _BY_MODES
    budget = _WITH_A_GIVEN_BAND if panel.equation.is_band_given else budget
    iterate = partial(gmres, accuracy=accuracy, budget=budget)

    def jacobian(at: Array) -> Operator:
        return jax.linearize(lambda own: pack(panel.residual(unpack(own, like), given)[0]), at)[1]

    def solve(factors: Factors, rhs: Array) -> Array:
        apply, on_rows = jacobian(factors.at), near.inverse(factors)

        def precondition(vector: Array) -> Array:
            return on_rows(vector.reshape(len(like), -1)).reshape(-1)

        if not is_transposed:
            return iterate(apply, precondition, rhs)
        return jax.lax.custom_linear_solve(
            apply,
            rhs,
            solve=lambda own, vector: iterate(own, precondition, vector),
            transpose_solve=lambda own, bar: iterate(own, _transposed(precondition, rhs), bar),
        )

    zeros = pack(jnp.zeros_like(like))
    shapes = jax.eval_shape(lambda: near.factorise(lambda vector: vector, zeros)[0])
    return LinearSolver(near.factorise, solve, shapes)
