"""Solving the equations on one panel."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import epsilon, from_real, real_dtype, to_real
from ..methods.marching.control import Sizes
from ..methods.marching.panel import Given, Panel
from .blended import linearise_iteratively
from .factorisation import among_many, factorise, factorise_by_lapack, solve_refined
from .implicit import linearise
from .newton import LEAST_DAMPING, Linearised, newton
from .status import Status

LARGEST_DENSE = 384  # real unknowns on a panel


@dataclasses.dataclass(frozen=True)
class PanelEquations:
    """A panel's equations as a function of one real vector."""

    panel: Panel
    given: Given
    like: Array  # the unknowns (p, d)

    def pack(self, values: Array) -> Array:
        """Rows of d values as a flat real vector."""
        return jax.vmap(to_real)(values).reshape(-1)

    def unpack(self, vector: Array) -> Array:
        """The inverse of `pack`, for all p rows."""
        return jax.vmap(from_real)(vector.reshape(len(self.like), -1), self.like)

    def __call__(self, vector: Array, **options: Any) -> Array:
        """The residual."""
        return self.pack(self.panel.residual(self.unpack(vector), self.given, **options))

    @property
    def is_large(self) -> bool:
        """Whether it is solved by iteration."""
        return self.like.size * (1 + jnp.iscomplexobj(self.like)) > LARGEST_DENSE

    def linearised(self, at: Array, accuracy: float | None = None) -> Linearised:
        """The equations at `at`, with a solver that is linear and can be transposed."""
        if self.is_large:
            return linearise_iteratively(self, at, accuracy or epsilon() ** 0.45)
        jacobian, values = linearise(self, at)
        solve: Callable[[Array], Array]
        if among_many.value:
            solve = functools.partial(solve_refined, jacobian, factorise(jacobian))
        else:
            solve = factorise_by_lapack(jacobian).solve
        return Linearised(values, solve, jnp.any(jnp.isnan(jacobian)))


class SolvedPanel(NamedTuple):
    """The unknowns (p, d), and what is uncertain in them."""

    top: Array
    converged: Array
    failure: Array  # the status if this panel cannot be solved at any width
    noise: Array  # (d,): from rounding
    unseen: Array  # (d,): from what the nodes miss of the tables


def solve_panel(
    panel: Panel,
    given: Given,
    guess: Array,
    seen: Sizes,
    largest_pasts: tuple[Array, ...],
    tol: Array,
) -> SolvedPanel:
    """Solve well within `tol`, relative to the sizes `seen` so far."""
    system, equations = panel.system, PanelEquations(panel, given, guess)
    start = equations.pack(guess)
    if system.is_linear and not equations.is_large:
        linearised = equations.linearised(0 * start)
        found = -linearised.solve(linearised.values)
        converged, finite = jnp.all(jnp.isfinite(found)), jnp.all(jnp.isfinite(linearised.values))
        failure = jnp.where(finite, Status.SINGULAR.value, Status.NON_FINITE.value)
    else:

        def is_close(change: Array, unknowns: Array) -> Array:
            effect, sizes = (panel.effect(equations.unpack(part)) for part in (change, unknowns))
            scale = seen.scale(sizes[None])[1]
            return jnp.all(effect <= jnp.maximum(tol / 30, 8 * epsilon()) * scale)

        # Where a segment starts, the unknowns may jump, however narrow the panel.
        least = jnp.where(
            (panel.front.edge[1] == 0) & (not system.is_continuous), LEAST_DAMPING, 0.2
        )
        result = newton(equations, start, least, equations.linearised, is_close, most_steps=16)
        found = result.unknowns
        converged = result.converged & jnp.all(jnp.isfinite(found))
        failure = jnp.where(result.met_nan, Status.RHS_UNDEFINED.value, Status.NOT_CONVERGED.value)
        failure = jnp.where(system.is_linear & result.met_nan, Status.NON_FINITE.value, failure)
        if system.may_be_first_kind or system.reads_tables:
            linearised = equations.linearised(found)

    def response(change: Array) -> Array:
        return jnp.max(jnp.abs(equations.unpack(linearised.solve(equations.pack(change)))), axis=0)

    top, zero = equations.unpack(found), jnp.zeros((), real_dtype())
    noise = unseen = jnp.zeros(top.shape[1], real_dtype())
    if system.reads_tables:
        moved = jax.jvp(lambda by: panel.nudged(by).residual(top, given), (zero,), (zero + 1,))
        unseen = response(moved[1])
    if system.may_be_first_kind:
        # A narrow panel divides the rounding in the past by its own small weight.
        signs = ((-1.0) ** np.arange(len(top))).astype(real_dtype())[:, None]
        nudges = tuple(
            jnp.ones_like(past)
            * (8 * epsilon() * jnp.maximum(largest, jnp.max(jnp.abs(past))) * signs)
            for past, largest in zip(given.pasts, largest_pasts)
        )
        change = jax.jvp(
            lambda pasts: panel.residual(top, given._replace(pasts=pasts)),
            (given.pasts,),
            (nudges,),
        )[1]
        noise = response(change)
    return SolvedPanel(top, converged, failure, noise, unseen)
