"""Inverting a small matrix by Jordan's exchanges, in plain operations that fit in one kernel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import matmul, take
from .fusion import stored


class Exchanged(NamedTuple):
    """The table of y = Ax, once each y has changed places with an x."""

    table: Array  # (N, N)
    partner: Array  # (N,): the y that each x has changed places with

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ rhs, for a vector."""
        return take(matmul(self.table, take(rhs, self.partner)), self.partner)


def exchange(matrix: Array) -> Exchanged:
    """Each pivot is the largest that is left in its row, so the units of a row do not matter."""
    places = np.arange(len(matrix), dtype=np.int32)

    def step(state: Exchanged, number: Array) -> tuple[Exchanged, None]:
        table, partner = state
        row = take(table, number)
        chosen = jnp.argmax(jnp.where(partner < 0, jnp.abs(row), -1)).astype(jnp.int32)
        in_its_row, in_its_column = places == number, places == chosen
        new_row = jnp.where(in_its_column, 1, -row) / take(row, chosen)
        column = stored(jnp.where(in_its_row, 1, take(table.T, chosen)))
        rest = jnp.where(in_its_row[:, None] | in_its_column[None], 0, table)
        table = rest + column[:, None] * new_row[None]
        return Exchanged(table, jnp.where(in_its_column, number, partner)), None

    return jax.lax.scan(step, Exchanged(matrix, jnp.full_like(places, -1)), jnp.asarray(places))[0]
