"""The terms of a linear equation that act on a signal, and so belong to its right-hand side."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, record, times
from ....problems.lowering.terms import Term
from ....tracing.sampling import sample_kernel
from ..estimate import missed_mass
from ..space import Sampler, Samples, Space
from .memory import (
    SampledIntegral,
    at_check_rule,
    integrate,
    memory_at_checks,
    memory_matrix,
    source_points,
)


@record
class Source:
    """factor · ∫ kernel · signal."""

    memory: SampledIntegral
    factor: Samples
    signal: Samples
    at_checks: tuple[Numeric, ...] | None  # the signal on each check piece, unless it has noise

    def _vector(self, values: Numeric, axes: int, space: Space) -> Array:
        lead = values.shape[:axes]
        return jnp.broadcast_to(values.reshape(*lead, -1), (*lead, space.layout[2]))

    def at_nodes(self, space: Space) -> Array:
        """(P, M−1, d)."""
        matrix = memory_matrix(self.memory, space.grid, space.panels)
        integral = integrate(matrix, self._vector(self.signal.nodes, 2, space))
        return times(self.factor.nodes, integral, 2)

    def check(self, space: Space) -> tuple[Array, Array]:
        """(P, checks, d) by the finer rule, and the `missed_mass` of its signal and its factor."""
        nodes, memory = self._vector(self.signal.nodes, 2, space), self.memory
        values = [at_check_rule(piece, nodes) for piece in memory.check_pieces]
        if self.at_checks is not None:
            values = [self._vector(own, 3, space) for own in self.at_checks]
        integral = memory_at_checks(memory, space.grid, space.panels, values)
        weights = jnp.sum(jnp.abs(memory_matrix(memory, space.grid, space.panels)), axis=(2, 3))
        gain = jnp.max(weights) * jnp.max(jnp.abs(self.factor.nodes))
        # What one panel misses of the signal reaches all that come after it.
        missed = gain * jnp.max(missed_mass(space, self.signal), axis=1, keepdims=True)
        missed += missed_mass(space, self.factor, 0, integral)
        unseen = memory.unseen * jnp.max(jnp.abs(space.lift(gain * nodes, space.grid.nodes)))
        return times(self.factor.checks, integral, 2), missed.at[0].add(unseen)


def sample_source(sampler: Sampler, term: Term) -> Source:
    """Call the functions of a term with a signal."""
    assert term.signal is not None
    (name, data), memory, at_checks = term.signal, sampler.memory(term), None
    if name not in sampler.equation.tables:
        points = (
            source_points(sampler.panels, piece.rule, np.array(piece.sources))
            for piece in memory.check_pieces
        )
        at_checks = tuple(sample_kernel(data, name, t).values for t in points)
    return Source(memory, sampler.sample(term.factor), sampler.sample(term.signal), at_checks)
