"""`Uniform`: its settings, and its answers as a method."""

import dataclasses
import math

import jax

from ...problems.lowering.normal import Equation, Linear
from ..base import Method, System, only_for_marching
from ..settings import as_setting, as_size
from .grid import UniformGrid
from .preparation import MOST_SIGNAL_ROWS, sample_on_grid


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Uniform(Method):
    """X. Zou's algorithm, for a scalar `VIDE` whose data exist on a wider interval.

    Attributes:
        size: M, from 4 to 2048. The linear system has M+1 unknowns.
        margin: δ/(e−s), how far the grid reaches past each end. It is rounded to a grid point.
        singular: how a `PowerKernel` or `LogKernel` is treated. "moments" integrates it exactly,
            and "parts" is section 2.2. Any other kernel is interpolated, as in section 2.1.
    """

    size: int = 128
    margin: float = 0.5
    singular: str = "moments"
    is_dense = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_size(self.size))
        if self.singular not in ("moments", "parts"):
            raise ValueError(f'`singular` must be "moments" or "parts", not {self.singular!r}.')
        if not 0 < as_setting(self.margin, "margin") < math.inf:
            raise ValueError(f"`margin` must be positive and finite, not {self.margin}.")
        if not 0 < 2 * self._start < self.size:
            raise ValueError(
                f"`margin` {self.margin} leaves no grid point in the margin or none in the "
                f"interval at size {self.size}. Raise `size`, or bring `margin` nearer to 0.5."
            )

    @property
    def _start(self) -> int:
        """The index of the grid point at s, the paper's m."""
        return round(self.size * self.margin / (1 + 2 * self.margin))

    def refusal(self, equation: Equation) -> str | None:
        if refusal := only_for_marching(equation):
            return refusal
        terms = [term for term in equation.integrals if term.signal is None]
        rows = [len(k) for one in equation.signals for k in equation.tables.get(one.name, ())]
        is_linear = isinstance(equation.law, Linear)
        obstacles = {
            "equations that are nonlinear, or not of the second order": equation.order != 2
            or not is_linear,
            "several integrals, Fredholm terms, or derivatives under an integral": len(terms) > 1
            or any(term.whole_interval or term.derivative for term in equation.integrals),
            "breakpoints, or tables that jump": len(equation.edges) > 2,
            "systems": equation.signature.shape,
            "an exponent that varies": any(
                callable(one.kernel.gamma) for one in equation.integrals
            ),
            f"a signal of over {MOST_SIGNAL_ROWS} rows": max(rows, default=0) > MOST_SIGNAL_ROWS,
        }
        return next((f"{what}. Use Mapped." for what, holds in obstacles.items() if holds), None)

    def discretise(self, equation: Equation) -> tuple["Uniform", System]:
        grid = UniformGrid(self.size, self._start, equation.edges)
        return self, sample_on_grid(equation, grid, self.singular)
