"""Sine interpolation after a change of variable: the default method."""

import numpy as np

from ...problems.normal import Equation, Linear
from ..dense import refuse_delays
from ..interface import System
from .cuts import with_cuts
from .linear import sample_linear
from .nonlinear import sample_nonlinear
from .panels import resolve
from .settings import Mapped

__all__ = ["Mapped", "discretise"]


def discretise(equation: Equation, method: Mapped) -> tuple[Mapped, System]:
    """The resolved method, and the system for it."""
    refuse_delays(equation, "Mapped")
    method = resolve(method, equation)
    if method.cuts and method.cuts[-1] > len(equation.edges) - 1:
        raise ValueError(
            f"`cuts` go up to {method.cuts[-1]}, but the problem has {len(equation.edges) - 1} "
            "stretch(es) between breakpoints. Give it the breakpoints that the method was made for."
        )
    if method.cuts:
        equation = with_cuts(equation, np.array(method.cuts))
    if isinstance(equation.law, Linear):
        return method, sample_linear(equation, equation.law, method)
    return method, sample_nonlinear(equation, equation.law, method)
