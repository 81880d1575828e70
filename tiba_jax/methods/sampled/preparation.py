"""Calling the functions of a convolution equation on its grids."""

from ...numerics.arrays import Numeric, concrete, is_traced, is_under_jit, namespace, to_working
from ...numerics.quadrature import strictly_inside
from ...problems.lowering.normal import Equation, Linear
from ...tracing.programs import run_compiled
from ...tracing.sampling import Named, sample_kernel
from .columns import ON_THE_GRID, Column, sample_column, with_probes
from .grid import FEWEST_NESTED_STEPS, is_singular
from .nested import NESTED_STEPS, is_steep, nested_positions
from .responses.driving import Driving
from .responses.lag_kernel import lag_kernel
from .system import GriddedTerm, SampledSystem


def _steepness(equation: Equation, count: int) -> bool | None:
    """Whether a kernel on y is too steep at lag 0 for its samples. None if that is traced."""
    if is_singular(equation):
        return True
    formulas = [
        term
        for term in equation.integrals
        if callable(term.kernel.smooth)
        and not term.signal
        and term.kernel_name not in equation.tables
    ]
    if not formulas or count < FEWEST_NESTED_STEPS:
        return False
    kernels = [lag_kernel(equation, term) for term in formulas]
    if is_traced((kernels, equation.edges)) or is_under_jit():
        return None
    return bool(run_compiled(is_steep, {}, kernels, to_working(equation.length / count)))


def _on_finer_grids(
    named: Named, start: Numeric | float, step: Numeric | float, order: int
) -> Column:
    positions = with_probes(nested_positions(order))
    positions[:, 0] = ON_THE_GRID * positions[-1, 1]  # where a formula may read 0/0
    points = start + step * (to_working(positions) if is_traced((start, step)) else positions)
    inside = strictly_inside(points, start, start + step * FEWEST_NESTED_STEPS)
    values = sample_kernel(named.value, named.name, inside).values
    if not callable(named.value):
        values = namespace(values).broadcast_to(values, (len(positions), *values.shape[1:]))
        return Column(None, values, pointwise=None)
    return Column(
        None, values[:, : NESTED_STEPS + 1], values[:, NESTED_STEPS + 1 :], pointwise=None
    )


def put_on_grid(equation: Equation, count: int, driving: Driving | None) -> SampledSystem:
    """Sample the data of `equation` at that many steps."""
    law, ends = equation.law, equation.edges[:: len(equation.edges) - 1]
    assert isinstance(law, Linear)
    start, end = ends if concrete(ends) is None else map(float, ends)
    steep, finer = _steepness(equation, count), None
    if steep is not False:
        finer = _on_finer_grids(law.forcing, start, (end - start) / count, equation.order)
    names, integrals = [named.name for named in (*law.coefficients, law.forcing)], []
    for term in (term for term in equation.integrals if term.signal is None):
        support, factor = term.kernel.support, to_working(term.factor.value)
        samples = None if steep else sample_column(term.smooth, 0.0, end - start, count, support)
        function = None if steep is False else lag_kernel(equation, term)
        integrals.append(GriddedTerm(term.derivative, factor, samples, function, support))
        names += [term.factor.name, term.kernel_name]
    initial, at_start = equation.start_state()
    return SampledSystem(
        count=count,
        signature=equation.signature,
        sign=law.sign,
        names=("boundary", *names),
        ends=ends,
        initial=initial,
        at_start=at_start,
        coefficients=tuple(to_working(named.value) for named in law.coefficients),
        forcing=sample_column(law.forcing, start, end - start, count),
        finer_forcing=finer,
        integrals=tuple(integrals),
        driving=driving,
    )
