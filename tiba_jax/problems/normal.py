"""The one form of an equation that every method reads."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, concrete, real_dtype
from .boundary import Conditions
from .kernels import SplitKernel
from .knots import Knots
from .parts import Data


class Named(NamedTuple):
    """A piece of data with the name that error messages give it."""

    name: str
    value: Data


class Term(NamedTuple):
    """factor(x) ∫ kernel · (a derivative of y, or `integrand`) dt."""

    kernel_name: str
    kernel: SplitKernel
    factor: Named
    derivative: int = 0
    integrand: Named | None = None
    whole_interval: bool = False  # else the integral ends at x
    reads_memory: bool = False  # whether it is integrand(t, y, the terms before this one)
    history: Named | None = None  # y before the start, for a delay


class Linear(NamedTuple):
    """Σ coefficients[i] y⁽ⁱ⁾ + Σ terms = sign · forcing."""

    coefficients: list[Named]
    forcing: Named
    sign: float


class Nonlinear(NamedTuple):
    """y⁽ⁿ⁾ = rhs(x, y, memory), where `memory` holds the terms."""

    rhs: Callable[..., Any]
    guess: Data


class Equation(NamedTuple):
    """A problem, whichever class it was written with."""

    edges: AnyArray  # the ends and the breakpoints in order, shape (segments + 1,)
    order: int
    shape: tuple[int, ...] | None  # of y(x), or None if only the functions tell
    conditions: Conditions | None
    terms: list[Term]
    law: Linear | Nonlinear
    # For an integral equation that stands for a fractional one: y, y', … at the start.
    first_values: AnyArray = None
    # The tables that each function is or calls, by the function's name.
    tables: Mapping[str, tuple[Knots, ...]] = {}

    @property
    def components(self) -> int:
        """The least number of components that `shape` allows."""
        return int(np.prod(self.shape or ()))

    def start_state(self, components: int) -> tuple[AnyArray, AnyArray]:
        """y, y', … (n, d) at the start, and whether a traced matrix holds initial conditions."""
        if self.conditions is None:
            return np.zeros((0, components), real_dtype()), np.True_
        matrix = self.conditions.matrix
        at_start = jnp.all(matrix[:, len(matrix) :] == 0) if concrete(matrix) is None else np.True_
        return self.conditions.initial_values(components), at_start

    @property
    def has_delays(self) -> bool:
        """Whether a term reads y at x − lag."""
        return any(term.kernel.family == "delay" for term in self.terms)

    @property
    def is_initial_value(self) -> bool:
        """Whether it is known that y up to any x is decided by the data up to x."""
        at_start = self.conditions is None or bool(self.conditions.at_start)
        return at_start and not any(term.whole_interval for term in self.terms)
