"""Near inverses of a large panel's Jacobian, made of banded matrices of size d.

They take and give rows (p, d) of real numbers, in which a complex component takes two.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.fusion import slopes_at
from ....numerics.arrays import Numeric, einsum, from_real, matmul, real_dtype, to_real
from ..panel.equations import Given, Panel, pack, unpack
from .band import Band
from .gmres import Operator
from .modes import PanelModes
from .reduction import Reduced, reduce, solve_reduced


class Factors(NamedTuple):
    """Of the Jacobian `at` some unknowns."""

    at: Array
    reduced: Reduced
    stiff_inverse: Array | None = None  # (p, p), for the blended iteration


class Preconditioner(Protocol):
    """For one panel."""

    def factorise(self, apply: Operator, at: Array) -> tuple[Factors, Array]:
        """For the Jacobian `apply`, with whether it holds NaN."""

    def inverse(self, factors: Factors) -> Operator:
        """A linear function of rows."""


class ByModes(NamedTuple):
    """One complex matrix for each of the `modes`. GMRES then takes one to six steps."""

    panel: Panel
    given: Given
    like: Array  # the unknowns
    band: Band
    modes: PanelModes

    def factorise(self, apply: Operator, at: Array) -> tuple[Factors, Array]:
        highest = unpack(at, self.like)

        def along_modes(direction: Array) -> Array:
            change = from_real(direction, self.like[0])

            def along(profile: Numeric) -> Array:
                return jax.vmap(to_real)(self.panel.on_a_mode(highest, self.given, change, profile))

            return jax.vmap(along, out_axes=1)(self.modes.profiles)

        slopes = slopes_at(along_modes, jnp.zeros(self.band.size, real_dtype()))
        matrices = self.band.matrices(lambda direction: jax.lax.complex(*slopes(direction)))
        return Factors(at, reduce(matrices)), jnp.isnan(matrices.diagonal)

    def inverse(self, factors: Factors) -> Operator:
        def solve(rows: Array) -> Array:
            parts = einsum("ksp,pmb->ksmb", self.modes.analysis, self.band.as_blocks(rows))
            solved = solve_reduced(factors.reduced, jax.lax.complex(*parts)[..., None])[..., 0]
            parts = jnp.stack([solved.real, solved.imag])
            return self.band.from_blocks(einsum("pks,ksmb->pmb", self.modes.synthesis, parts))

        return solve


class Blended(NamedTuple):
    """Brugnano's blended iteration, with one real matrix. GMRES then takes ten to twenty steps.

    The Jacobian is near I ⊗ A + W ⊗ B. The matrix is A + γB, with γ the size of W's least
    eigenvalue. That is exact both where B is negligible and where it dominates.
    """

    panel: Panel
    given: Given
    like: Array
    band: Band

    def factorise(self, apply: Operator, at: Array) -> tuple[Factors, Array]:
        highest = unpack(at, self.like)
        count = len(self.like)
        size = self.band.size

        def last_row(direction: Array) -> Array:
            change = from_real(direction, self.like[:1])
            return to_real(self.panel.lumped(highest, self.given, change))

        slopes = slopes_at(last_row, jnp.zeros(size, real_dtype()))
        matrices = self.band.matrices(lambda direction: slopes(direction)[None])
        # A rough direction is a stiff one, along which the Jacobian is W/γ.
        rough = jnp.asarray(np.random.default_rng(0).normal(size=size), real_dtype())
        image = slopes(rough)
        unit = image / jnp.max(jnp.abs(image))
        directions = jnp.kron(jnp.eye(count, dtype=real_dtype()), rough[None])
        columns = jax.vmap(apply)(directions).reshape(count, count, size)
        stiff = matmul(columns, unit).T / matmul(unit, image)
        factors = Factors(at, reduce(matrices), jnp.linalg.inv(stiff))
        return factors, jnp.isnan(matrices.diagonal)

    def inverse(self, factors: Factors) -> Operator:
        highest, stiff_inverse = unpack(factors.at, self.like), factors.stiff_inverse
        assert stiff_inverse is not None

        def with_lead(vector: Array) -> Array:
            return pack(self.panel.residual(highest, self.given, unpack(vector, self.like))[0])

        def divided(rows: Array) -> Array:
            columns = jnp.moveaxis(self.band.as_blocks(rows), 0, -1)[None]
            solved = solve_reduced(factors.reduced, columns)[0]
            return self.band.from_blocks(jnp.moveaxis(solved, -1, 0))

        lead = jax.linearize(with_lead, jnp.zeros_like(factors.at))[1]

        def solve(rows: Array) -> Array:
            if_stiff = matmul(stiff_inverse, rows)
            blend = lead(divided(rows - if_stiff).reshape(-1))
            return divided(if_stiff + blend.reshape(rows.shape))

        return solve
