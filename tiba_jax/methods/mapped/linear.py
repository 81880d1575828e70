"""The linear system of a linear equation."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.compiler import Workload
from ...numerics.arrays import Numeric, PyTree, as_matrix, einsum, record, static, times
from ...problems.lowering.normal import Linear
from ..base import first_non_finite
from ..dense import LinearSystem, Solved
from ..status import Errors, Soundness
from .estimate import estimate, missed_mass
from .series import MappedSeries
from .space import Sampler, Samples, Space
from .terms.memory import at_check_rule, memory_at_checks, memory_matrix
from .terms.sources import Source, sample_source


def _as_vector(values: Numeric) -> Numeric:
    return values[..., None] if values.ndim == 2 else values


@record
class MappedSystem(LinearSystem):
    """Σ coefficients[j] y⁽ʲ⁾ + Σ factor · memory = sign · forcing, sampled."""

    names: tuple[str, ...] = static()
    sign: float = static()
    space: Space
    coefficients: tuple[Samples, ...]
    forcing: Samples
    sources: tuple[Source, ...]

    def workload(self) -> Workload:
        return self.space.described_in(super().workload())

    def matrix_data(self) -> PyTree:
        return self.coefficients, dataclasses.replace(self.space, boundary_values=None)

    def assemble(self) -> tuple[Array, Array]:
        space, grid = self.space, self.space.grid
        count, width, components = space.layout

        def lifted(samples: Samples, level: int) -> Numeric:
            return space.lift(as_matrix(samples.nodes, 2, components), grid.nodes, level)

        local = sum(
            lifted(samples, level)[:, :, :, None, :] * levels[None, :, None, :, None]
            for level, (samples, levels) in enumerate(zip(self.coefficients, grid.nodes.levels))
        )
        same_panel = np.eye(count, dtype=grid.series.dtype)[:, None, None, :, None, None]
        matrix = jnp.expand_dims(local, 3) * same_panel
        for memory, factor in zip(space.memories, space.factors):
            integral = as_matrix(memory_matrix(memory, grid, space.panels), 4, components)
            weight = space.lift(as_matrix(factor.nodes, 2, components), grid.nodes)
            if components == 1:
                matrix += weight[..., None, None] * jnp.moveaxis(integral, 4, 2)
            else:
                matrix += einsum("prac,prqncb->praqnb", weight, integral)

        rhs = self.sign * space.lift(_as_vector(self.forcing.nodes), grid.nodes)
        for source in self.sources:
            rhs = rhs - space.lift(source.at_nodes(space), grid.nodes)
        rhs = jnp.broadcast_to(rhs, (count, space.rows, components))
        if grid.order:
            rows, values = space.constraints()
            matrix = jnp.concatenate([matrix, rows], 1)
            rhs = jnp.concatenate([rhs, values], 1)
        size = count * width * components
        return matrix.reshape(size, size), rhs.reshape(size)

    def _at_checks(self, unknowns: Array) -> tuple[Array, list[Array]]:
        """The left-hand side (P, checks, d) by the finer rules, and each integral in it."""
        space, grid = self.space, self.space.grid
        total = sum(
            times(space.lift(samples.checks, grid.checks, level), values, 2)
            for level, (samples, values) in enumerate(
                zip(self.coefficients, space.levels(unknowns, grid.checks))
            )
        )
        integrals = []
        for memory, factor in zip(space.memories, space.factors):
            integrands = [at_check_rule(piece, unknowns) for piece in memory.check_pieces]
            integrals.append(memory_at_checks(memory, grid, space.panels, integrands))
            total += cast(Array, space.lift(times(factor.checks, integrals[-1], 2), grid.checks))
        return jnp.asarray(total), integrals

    def errors(self, solved: Solved) -> Errors:
        space, grid = self.space, self.space.grid
        unknowns = solved.unknowns.reshape(space.layout)
        total, integrals = self._at_checks(unknowns)
        residual = total - self.sign * space.lift(_as_vector(self.forcing.checks), grid.checks)

        levels = space.levels(unknowns, grid.nodes)
        missed = missed_mass(space, self.forcing)
        for values, own in (source.check(space) for source in self.sources):
            residual = residual + space.lift(values, grid.checks)
            missed = missed + own
        for level, samples in enumerate(self.coefficients):
            missed += missed_mass(space, samples, level, levels[level])
        for factor, integral in zip(space.factors, integrals):
            missed += missed_mass(space, factor, 0, integral)
        if grid.order and all(memory.level != grid.order for memory in space.memories):
            return estimate(space, solved, residual, missed, None)
        return estimate(space, solved, residual, missed, lambda step: self._at_checks(step)[0])

    def soundness(self) -> Soundness:
        return self.space.soundness(*(source.memory for source in self.sources))

    def probes(self) -> Numeric:
        return self.space.probes()

    def series(self, unknowns: Array) -> MappedSeries:
        return self.space.series(unknowns)

    def explain_non_finite(self) -> str | None:
        own = [samples.nodes for samples in (*self.coefficients, self.forcing)]
        own += [source.signal.nodes for source in self.sources]
        return first_non_finite([*zip(self.names, own), *self.space.named_samples()])


def sample_linear(sampler: Sampler, law: Linear) -> MappedSystem:
    """Call the functions of a linear equation."""
    coefficients = tuple(map(sampler.sample, law.coefficients))
    forcing = sampler.sample(law.forcing)
    terms, signals = sampler.equation.integrals, sampler.equation.signals
    sources = tuple(sample_source(sampler, term) for term in terms if term.signal is not None)
    space = sampler.space([term for term in terms if term.signal is None])
    names = tuple(named.name for named in (*law.coefficients, law.forcing, *signals))
    return MappedSystem(names, law.sign, space, coefficients, forcing, sources)
