"""Sine interpolation after a change of variable: the default method."""

from ...problems.normal import Equation, Linear
from ..dense import refuse_delays
from ..interface import System
from .linear import sample_linear
from .nonlinear import sample_nonlinear
from .panels import resolve
from .settings import Mapped

__all__ = ["Mapped", "discretise"]


def discretise(equation: Equation, method: Mapped) -> tuple[Mapped, System]:
    """The resolved method, and the system for it."""
    refuse_delays(equation, "Mapped")
    method = resolve(method, equation)
    if isinstance(equation.law, Linear):
        return method, sample_linear(equation, equation.law, method)
    return method, sample_nonlinear(equation, equation.law, method)
