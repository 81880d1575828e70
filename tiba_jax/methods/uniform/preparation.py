"""Calling the functions of an equation on the widened interval."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np

from ...numerics import quadrature
from ...numerics.arrays import Numeric, namespace, to_working
from ...numerics.quadrature import composite_points
from ...problems.functions.signals import table_behind
from ...problems.lowering.normal import Equation, Linear
from ...problems.lowering.terms import Term
from ...tracing.sampling import Data, KernelValues, Named, sample_kernel
from ..fixed_nodes import knots_in, sample_lags, unseen_mass
from ..layers import layer_probes
from .grid import UniformGrid
from .linear import UniformSystem
from .memory import PARTS_NODES, UniformKernel, power_rule

MOST_SIGNAL_ROWS = 512  # a rule with two nodes for each takes a tenth of a second to make


def _sample_widely(data: Data, name: str, x: Numeric) -> KernelValues:
    """A table goes on past each end as its reflection in that point."""
    if (behind := table_behind(data)) is None:
        return sample_kernel(data, name, x)
    clip, ends = namespace(x).clip, (behind.table.knots.start, behind.table.knots.end)
    nearest = clip(x, *ends)
    mirrored = clip(2 * nearest - x, *ends)
    return KernelValues(2 * behind.on_array(nearest) - behind.on_array(mirrored))


def _smooth_factor(term: Term, x: Numeric, t: Numeric) -> KernelValues:
    if term.kernel.lagged:
        return sample_lags(term, x - t, _sample_widely)
    return sample_kernel(term.kernel.smooth, term.kernel_name, x, t)


def _on_its_signal(
    equation: Equation, term: Term, grid: UniformGrid, offsets: np.ndarray, count: int
) -> Numeric:
    """The integral of a term with a signal, by a rule of at least `count` nodes."""
    assert term.signal is not None
    (name, signal), rows = term.signal, offsets.reshape(-1, 1)
    count += 2 * max(map(len, equation.tables.get(name, ())), default=0)
    x = grid.points(rows)
    t = grid.points(rows * quadrature.gauss(count)[0])
    values = _smooth_factor(term, x, t).values * _sample_widely(signal, name, t).values
    reach = grid.step * to_working(rows[:, 0])
    weights = power_rule(term.kernel.family, to_working(term.kernel.gamma), reach, count)
    return jnp.sum(weights * values, axis=1).reshape(offsets.shape)


def _sample_kernel(
    equation: Equation, term: Term, singular: str, grid: UniformGrid
) -> UniformKernel:
    (family, gamma, smooth, _, support), sampled = term.kernel, partial(_smooth_factor, term)

    treatment = "interpolation" if family == "plain" else singular
    rows = grid.offsets[:, None]
    if treatment == "moments":
        columns = rows * quadrature.gauss(grid.size)[0]
    elif treatment == "interpolation":
        columns = rows.T
    else:
        nodes = quadrature.gauss(PARTS_NODES)[0] if callable(smooth) or support else np.ones(1)
        rows, columns = rows[..., None], rows.T[..., None] + (rows - rows.T)[..., None] * nodes
    samples = sampled(grid.points(rows), grid.points(columns))

    rows = grid.check_offsets[:, None]
    x = grid.points(rows)
    t = grid.points(rows * layer_probes(grid.check_count)[0])
    checks = sampled(x, quadrature.strictly_inside(t, grid.edges[0], x))
    pointwise = samples.pointwise & checks.pointwise
    found: tuple = (
        samples.values,
        checks.values,
        pointwise,
        unseen_mass(equation, term, grid.cells),
    )
    return UniformKernel(treatment, family, to_working(gamma), *found)


def _between_nodes(
    equation: Equation, grid: UniformGrid, sample: Callable[..., dict[str, Numeric]]
) -> dict[str, Numeric]:
    """For each function, (cells,): its mean in each cell, less what Simpson's rule makes of it."""
    tables = sum(equation.tables.values(), ())
    within = composite_points(max(4, knots_in(tables, equation.edges) // grid.cells + 1))
    weights = np.append(np.full(len(within), 1 / len(within)), [-1 / 6, -2 / 3, -1 / 6])
    offsets = np.arange(grid.cells)[:, None] + np.append(within, [0, 0.5, 1])
    found = sample(offsets).items()
    return {key: abs((values * to_working(weights)[None]).sum(axis=1)) for key, values in found}


def sample_on_grid(equation: Equation, grid: UniformGrid, singular: str) -> UniformSystem:
    """Call the functions of `equation`, on the widened interval as the paper requires."""
    law, terms = equation.law, [term for term in equation.integrals if term.signal is None]
    assert isinstance(law, Linear)
    q, p, leading = law.coefficients
    named = dict(p=p, q=q, r=law.forcing, mu=terms[0].factor if terms else Named("mu", 0.0))

    def solved_for_curvature(offsets: np.ndarray, count: int = grid.size) -> dict[str, Numeric]:
        def at_points(data: Named) -> Numeric:
            return _sample_widely(data.value, data.name, grid.points(offsets)).values

        scale = -1 / at_points(leading)
        signs = dict(p=1, q=1, r=-law.sign, mu=1)
        found = {key: at_points(data) * (signs[key] * scale) for key, data in named.items()}
        for term in (term for term in equation.integrals if term.signal is not None):
            integral = _on_its_signal(equation, term, grid, offsets, count)
            found["r"] = found["r"] + scale * at_points(term.factor) * integral
        return found

    data = solved_for_curvature(grid.offsets)
    check_data = solved_for_curvature(grid.check_offsets, 3 * grid.size // 2)
    kernel = _sample_kernel(equation, terms[0], singular, grid) if terms else None
    unseen = _between_nodes(equation, grid, solved_for_curvature) if equation.tables else None
    assert equation.conditions is not None
    matrix, values = equation.conditions.expand(1)
    conditions = (matrix.reshape(2, 4), values.reshape(2))
    return UniformSystem(grid, data, check_data, unseen, kernel, *conditions)
