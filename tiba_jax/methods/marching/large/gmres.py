"""Restarted GMRES, preconditioned from the left.

JAX's own would do, but compiles the operator four times over, and orthogonalises against all the
room for its basis, where a good preconditioner needs two or three vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from ....numerics.arrays import epsilon, matmul, take
from ..panel.mesh import put_row

# A power of eps: the most that one cycle gains, since the preconditioner itself rounds. Its modes
# have a condition of a few million.
_GAIN_OF_A_CYCLE = 0.4
Operator = Callable[[Array], Array]


class Budget(NamedTuple):
    """How long GMRES may go on."""

    steps: int  # of a cycle
    cycles: int


class _Cycle(NamedTuple):
    """Arnoldi's process after `count` vectors. Step 0 finds the residual from which it starts."""

    count: Array  # type: ignore[assignment]
    basis: Array  # (steps + 1, N)
    triangle: Array  # (steps + 1, steps + 1): the rotated images, after that residual in column 0
    rotation: Array  # (steps + 1, steps + 1): Givens' rotations so far, as one matrix
    first_norm: Array  # of that residual

    @property
    def residual(self) -> Array:
        """Its norm, if the cycle were to end here."""
        return self.first_norm * jnp.abs(take(self.rotation[:, 0], self.count - 1))


class _Restart(NamedTuple):
    cycles: Array
    solution: Array
    goal: Array  # for the norm of the residual
    is_met: Array


def _orthogonalised(vector: Array, basis: Array, count: Array) -> tuple[Array, Array]:
    """`vector` without its parts along the first `count` of `basis`, and those parts."""

    def without(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, parts = state
        unit = take(basis, index)
        part = matmul(unit, rest)
        return rest - part * unit, put_row(parts, index, part)

    return jax.lax.fori_loop(0, count, without, (vector, jnp.zeros(len(basis), vector.dtype)))


def _extended(cycle: _Cycle, image: Array) -> _Cycle:
    """With one more vector, from the `image` of the last."""
    count, rows = cycle.count, np.arange(len(cycle.basis))
    rest, parts = _orthogonalised(image, cycle.basis, count)
    norm = jnp.sqrt(matmul(rest, rest))
    column = matmul(cycle.rotation, parts)

    pivot = take(column, count - 1)
    radius = jnp.hypot(pivot, norm)
    is_turned = (count > 0) & (radius > 0)
    cosine = jnp.where(is_turned, pivot / radius, 1)
    sine = jnp.where(is_turned, norm / radius, 0)
    upper = take(cycle.rotation, count - 1)[None]
    lower = take(cycle.rotation, count)[None]
    rotation = jnp.where((rows == count)[:, None], cosine * lower - sine * upper, cycle.rotation)
    rotation = jnp.where((rows == count - 1)[:, None], cosine * upper + sine * lower, rotation)

    column = jnp.where(rows == count - 1, radius, column)
    return _Cycle(
        count=count + 1,
        basis=put_row(cycle.basis, count, rest / jnp.where(norm > 0, norm, 1)),
        triangle=jnp.where((rows == count)[None], column[:, None], cycle.triangle),
        rotation=rotation,
        first_norm=jnp.where(count == 0, norm, cycle.first_norm),
    )


def _correction(cycle: _Cycle) -> Array:
    """The combination of the basis that leaves the least residual."""
    steps = len(cycle.basis) - 1
    is_used = np.arange(steps) < cycle.count - 1
    triangle = jnp.where(is_used[None], cycle.triangle[:-1, 1:], jnp.eye(steps, dtype=np.int8))
    wanted = jnp.where(is_used, cycle.first_norm * cycle.rotation[:-1, 0], 0)
    weights = solve_triangular(triangle, wanted)

    def with_vector(index: Array, total: Array) -> Array:
        return total + take(weights, index) * take(cycle.basis, index)

    return jax.lax.fori_loop(0, cycle.count - 1, with_vector, jnp.zeros_like(cycle.basis[0]))


def gmres(
    apply: Operator, precondition: Operator, rhs: Array, accuracy: float, budget: Budget
) -> Array:
    """x with apply(x) = `rhs` (N,). It is NaN if the relative `accuracy` is missed."""
    largest = jnp.max(jnp.abs(rhs))
    scale = jnp.where(largest == 0, 1, largest)  # so that no square underflows
    rhs = rhs / scale
    most_gain = max(epsilon() ** _GAIN_OF_A_CYCLE, accuracy)
    rows = budget.steps + 1

    def run_cycle(restart: _Restart) -> _Restart:
        def goal_of(cycle: _Cycle) -> Array:
            return jnp.where(restart.cycles == 0, accuracy * cycle.first_norm, restart.goal)

        def is_going(cycle: _Cycle) -> Array:
            is_far = cycle.residual > jnp.maximum(goal_of(cycle), most_gain * cycle.first_norm)
            return (cycle.count == 0) | (is_far & (cycle.count < rows))

        def step(cycle: _Cycle) -> _Cycle:
            is_first = cycle.count == 0
            image = apply(jnp.where(is_first, restart.solution, take(cycle.basis, cycle.count - 1)))
            return _extended(cycle, precondition(jnp.where(is_first, rhs - image, image)))

        empty = _Cycle(
            count=jnp.int32(0),
            basis=jnp.zeros((rows, len(rhs)), rhs.dtype),
            triangle=jnp.zeros((rows, rows), rhs.dtype),
            rotation=jnp.eye(rows, dtype=rhs.dtype),
            first_norm=jnp.zeros((), rhs.dtype),
        )
        cycle = jax.lax.while_loop(is_going, step, empty)
        goal = goal_of(cycle)
        is_met = jnp.maximum(cycle.residual, most_gain * cycle.first_norm) <= goal
        return _Restart(restart.cycles + 1, restart.solution + _correction(cycle), goal, is_met)

    def may_improve(restart: _Restart) -> Array:
        return ~restart.is_met & (restart.cycles < budget.cycles) & jnp.isfinite(restart.goal)

    first = _Restart(
        cycles=jnp.int32(0),
        solution=jnp.zeros_like(rhs),
        goal=jnp.zeros((), rhs.dtype),
        is_met=largest == 0,
    )
    last = jax.lax.while_loop(may_improve, run_cycle, first)
    return jnp.where(last.is_met, scale * last.solution, jnp.nan)
