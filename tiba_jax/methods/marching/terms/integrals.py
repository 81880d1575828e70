"""Integrals over the past."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    is_traced,
    namespace,
    record,
    static,
    to_working,
)
from ....problems.kernels import is_admissible
from ....problems.lowering.normal import Equation
from ....problems.lowering.signature import Signature
from ....problems.lowering.terms import Term
from ....tracing.analysis.switching import Switching
from ....tracing.exceptions import RefusedType, RefusedValue
from ....tracing.functions import OnHost, function_of_x, kernel_function
from ....tracing.sampling import Named
from ..memory.history import earlier_part
from ..memory.kernel import Kernel, Support
from ..memory.local_weights import local_weights
from ..memory.past import Remembered, Summed
from ..memory.protocol import Memory, SoFar
from ..panel.grid import PanelGrid
from .base import MarchedTerm, on_panels

_LARGEST_MATRIX_KERNEL = 128  # its weights on one panel then take 32 MB


@record
class MarchedIntegral(MarchedTerm):
    """Each of `factors` in turn times ∫ kernel · (a level of y, or `integrand`)."""

    level: int = static()
    width: int = static()  # of the integrand: d or 1
    reads_memory: bool = static()
    factors: tuple[PointFunction, ...]
    kernel: Kernel
    integrand: PointFunction | None
    history: Any  # its `EarlierPart`, if it has one

    def memory(self, grid: PanelGrid, so_far: SoFar) -> Memory:
        kind = Summed if self.kernel.is_constant else Remembered
        return kind(self.kernel, grid, local_weights(self.kernel, grid))

    def functions(self) -> list[object]:
        own = [self.history, self.kernel.smooth, self.kernel.gamma, self.integrand]
        return [*self.factors, *own]

    def calls_to_scan(self, y: PyTree, earlier: Callable[[], PyTree]) -> list[tuple]:
        calls = super().calls_to_scan(y, earlier)
        if callable(self.kernel.gamma):
            calls.append((self.kernel.gamma,))
        if self.integrand is not None:
            calls.append((self.integrand, y, *([earlier()] if self.reads_memory else [])))
        return calls

    def switching_at(
        self, x: Array, levels: Array, earlier: list[Array], signature: Signature
    ) -> list[tuple]:
        calls = super().switching_at(x, levels, earlier, signature)
        if isinstance(self.integrand, Switching):
            memory = [signature.as_memory(earlier)] if self.reads_memory else []
            calls.append((self.integrand, (x, signature.as_y(levels), *memory)))
        return calls

    def is_valid(self, x: Array, components: int) -> Array:
        valid = jnp.all(is_admissible(self.kernel.family, self.kernel.exponents(x)))
        if self.kernel.support is None:
            return valid
        first, last = self.kernel.support.ends
        return valid & (first >= 0) & (last < jnp.inf) & (last > first)

    @property
    def shifts(self) -> Numeric | None:
        return None if self.kernel.support is None else self.kernel.support.ends

    def gain(self, order: Numeric | float) -> Numeric | float:
        return order - self.level + 1


def _kernel(equation: Equation, term: Term) -> tuple[Kernel, tuple[PointFunction, ...]]:
    """The kernel, and its smooth factor as a factor of the term if that is constant."""
    (family, gamma, smooth, lagged, ends), edges = term.kernel, equation.edges
    gamma, support = (
        on_panels(equation, term.exponent) if callable(gamma) else to_working(gamma),
        None,
    )
    if ends is not None:
        xp = namespace(ends, edges)
        support = Support(xp.stack([ends[0], xp.minimum(ends[1], 2 * (ends[0] + equation.length))]))
    if not callable(smooth):
        one = support and function_of_x(Named(term.kernel_name, lambda _: 1.0), edges)
        constant = function_of_x(term.smooth, edges)
        return Kernel(family, True, (), 0, gamma, one, support), (constant,)
    shape = equation.signature.shape_of(term.kernel_name)
    if len(shape) == 2 and shape[0] > _LARGEST_MATRIX_KERNEL:
        raise RefusedValue(
            f"`{term.kernel_name}` gives a matrix of size {shape[0]} at every point, past the "
            f"limit of {_LARGEST_MATRIX_KERNEL}. Use scalar kernels, with the matrices as `factor`."
        )
    tables = equation.tables.get(term.kernel_name, ())
    function, lagged = kernel_function(term.smooth, lagged, edges, ends, tables)
    shifts = (
        [one.lag for one in equation.delays],
        [one.kernel.support for one in equation.integrals],
    )
    if isinstance(function, OnHost) and is_traced(shifts):
        raise RefusedType(
            f"`{term.kernel_name}` uses NumPy and is no function of x - t, so it cannot stand "
            "beside a traced lag or support. Write it with jax.numpy."
        )
    knots = max((table.resolution for table in tables), default=0)
    return Kernel(family, lagged, shape, knots, gamma, function, support), ()


def marched_integral(equation: Equation, term: Term, index: int) -> MarchedIntegral:
    """For the term with that `index` in `memory`."""
    signature, integrand = equation.signature, None
    width = signature.components
    if term.integrand is not None:
        integrand = on_panels(equation, term.integrand, *signature.integrand_states(term, index))
        width = math.prod(signature.shape_of(term.integrand.name))
    kernel, constants = _kernel(equation, term)
    factors = (*constants, on_panels(equation, term.factor))
    earlier = None if term.reach is None else earlier_part(equation, term, kernel.gamma)
    return MarchedIntegral(
        term.derivative, width, term.reads_memory, factors, kernel, integrand, earlier
    )
