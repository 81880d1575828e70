"""Calling the functions of an equation on the widened interval."""

from typing import Any

import numpy as np

from ...numerics import quadrature
from ...numerics.arrays import AnyArray, namespace, to_working
from ...numerics.quadrature import composite_points
from ...problems.normal import Equation, Linear
from ...problems.tables import Table, sample_table
from ...tracing.sampling import KernelValues, Named, sample_kernel
from ..fixed_nodes import knots_in, sample_lags, unseen_mass
from ..layers import layer_probes
from .grid import UniformGrid
from .linear import UniformSystem
from .memory import PARTS_NODES, UniformKernel


def _sample_widely(data: Any, name: str, x: AnyArray) -> KernelValues:
    """A table goes on past each end as its reflection in that point."""
    if not isinstance(data, Table):
        return sample_kernel(data, name, x)
    clip, ends = namespace(x).clip, (data.knots.start, data.knots.end)
    nearest = clip(x, *ends)
    mirrored = clip(2 * nearest - x, *ends)
    return KernelValues(2 * sample_table(data, nearest) - sample_table(data, mirrored))


def _sample_kernel(equation: Equation, singular: str, grid: UniformGrid) -> UniformKernel:
    term, name = equation.terms[0], equation.terms[0].kernel_name
    family, gamma, smooth, lagged, support = term.kernel

    def sampled(x: AnyArray, t: AnyArray) -> KernelValues:
        if lagged:
            return sample_lags(term, x - t, _sample_widely)
        return sample_kernel(smooth, name, x, t)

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
    found = (samples.values, checks.values, pointwise, unseen_mass(equation, term, grid.cells))
    return UniformKernel(treatment, family, to_working(gamma), *found)


def _between_nodes(equation: Equation, grid: UniformGrid, sample: Any) -> dict[str, AnyArray]:
    """For each function, (cells,): its mean in each cell, less what Simpson's rule makes of it."""
    tables = sum(equation.tables.values(), ())
    within = composite_points(max(4, knots_in(tables, equation.edges) // grid.cells + 1))
    weights = np.append(np.full(len(within), 1 / len(within)), [-1 / 6, -2 / 3, -1 / 6])
    offsets = np.arange(grid.cells)[:, None] + np.append(within, [0, 0.5, 1])
    found = sample(offsets).items()
    return {key: abs((values * to_working(weights)[None]).sum(axis=1)) for key, values in found}


def sample_on_grid(equation: Equation, grid: UniformGrid, singular: str) -> UniformSystem:
    """Call the functions of `equation`, on the widened interval as the paper requires."""
    law, terms = equation.law, equation.terms
    assert isinstance(law, Linear)
    q, p, leading = law.coefficients
    named = dict(p=p, q=q, r=law.forcing, mu=terms[0].factor if terms else Named("mu", 0.0))

    def solved_for_curvature(offsets: np.ndarray) -> dict[str, AnyArray]:
        def at_points(data: Named) -> AnyArray:
            return _sample_widely(data.value, data.name, grid.points(offsets)).values

        scale = -1 / at_points(leading)
        signs = dict(p=1, q=1, r=-law.sign, mu=1)
        return {key: at_points(data) * (signs[key] * scale) for key, data in named.items()}

    data, check_data = map(solved_for_curvature, (grid.offsets, grid.check_offsets))
    kernel = _sample_kernel(equation, singular, grid) if terms else None
    unseen = _between_nodes(equation, grid, solved_for_curvature) if equation.tables else None
    assert equation.conditions is not None
    matrix, values = equation.conditions.expand(1)
    conditions = (matrix.reshape(2, 4), values.reshape(2))
    return UniformSystem(grid, data, check_data, unseen, kernel, *conditions)
