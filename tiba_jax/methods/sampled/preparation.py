"""Putting the data of an equation on the grid."""

from ...arrays import concrete, to_working
from ...problems.normal import Equation, Linear, Named
from ...problems.survey import find_shapes
from .columns import sample_column
from .grid import count_steps, is_too_large, obstacle
from .settings import MOST_ENTRIES, MOST_SAMPLES, Sampled
from .system import Integral, SampledSystem


def _check_size(count: int, step: float, components: int, is_coupled: bool) -> None:
    if is_too_large(count, components, is_coupled):
        raise ValueError(
            f"`step` {step:.3g} gives {count:,} samples of {components} component(s), past the "
            f"limit of Sampled: {MOST_SAMPLES:,} in all, and {MOST_ENTRIES:,} matrix entries. Use "
            "a larger step or a shorter interval, or Marching."
        )


def discretise(equation: Equation, method: Sampled) -> tuple[Sampled, SampledSystem]:
    """Sample the data of `equation`, and resolve `method`."""
    if (what := obstacle(equation)) is not None:
        other = "Marching" if equation.is_initial_value else "Mapped"
        raise ValueError(
            "`method` Sampled is for linear convolution equations with constant coefficients and "
            f"initial conditions, so it cannot take {what}. Use {other}."
        )
    law, terms, ends = equation.law, equation.terms, equation.edges
    assert isinstance(law, Linear)
    count, step = count_steps(equation, method)
    signature = find_shapes(equation)
    initial, at_start = equation.start_state(signature.components)
    _check_size(count, step, signature.components, signature.is_coupled)

    start, end = (ends[0], ends[-1]) if concrete(ends) is None else map(float, (ends[0], ends[-1]))
    integrals = tuple(
        Integral(
            term.derivative,
            to_working(term.factor.value),
            sample_column(
                Named(term.kernel_name, term.kernel.smooth),
                0.0,
                end - start,
                count,
                term.kernel.support,
            ),
            term.kernel.support,
        )
        for term in terms
    )
    names = [named.name for named in (*law.coefficients, law.forcing)]
    names += [name for term in terms for name in (term.factor.name, term.kernel_name)]
    return Sampled(step), SampledSystem(
        count=count,
        signature=signature,
        sign=law.sign,
        names=("boundary", *names),
        ends=ends[:: len(ends) - 1],
        initial=initial.astype(signature.dtype),
        at_start=at_start,
        coefficients=tuple(to_working(named.value) for named in law.coefficients),
        forcing=sample_column(law.forcing, start, end - start, count),
        integrals=integrals,
    )
