"""The terms that act on signals, on the lattice that suits those."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, record, rounding_level, static, times, to_working
from ....numerics.knots import CLEARLY_FINER
from ....problems.functions.signals import table_behind
from ....problems.lowering.normal import Equation
from ...status import Errors
from ..columns import ON_THE_GRID
from ..grid import covered, rounded_up
from .convolution import Convolved
from .kernel_cells import KernelCells
from .lag_kernel import lag_kernel
from .signal import Lattice, sample_signal

_FEWEST_CELLS = 256  # so that a short table still resolves its kernel
_MOST_CELLS_FOR_A_ROW = 16  # of a lattice through all knots: past it, uneven pieces cost less


@record
class Driving:
    """Σ factor · ∫ kernel · signal, on one lattice."""

    names: tuple[tuple[str, str], ...] = static()  # of each kernel and signal
    origin: Numeric
    reach: Numeric  # (2,): the x that the lattice covers
    factors: tuple[Numeric, ...]
    integrals: tuple[Convolved, ...]

    def total(self, values: Iterable[Array]) -> Array:
        """(m, d), from that of each integral."""
        return jnp.asarray(sum(times(f[None], own, 1) for f, own in zip(self.factors, values)))

    def __call__(self, x: Numeric) -> Array:
        return self.total(one.anywhere(x, self.origin) for one in self.integrals)

    def errors(self) -> Errors:
        """In the units of the sum."""
        return self.summed(one.errors() for one in self.integrals)

    def summed(self, errors: Iterable[tuple[Numeric, Numeric, Numeric]]) -> Errors:
        """The same, from the `errors` of each integral."""
        sizes = replace(self, factors=tuple(map(jnp.abs, self.factors)))
        return Errors(*jnp.max(sizes.total(map(jnp.stack, errors)), axis=1))

    def is_valid(self, ends: Numeric) -> Array:
        valid = jnp.stack([one.kernel.is_valid() for one in self.integrals]).all()
        return valid & (ends[0] >= self.reach[0]) & (ends[1] <= self.reach[1])

    def named_samples(self) -> Iterator[tuple[str, Numeric]]:
        for (kernel, signal), one in zip(self.names, self.integrals):
            yield signal, one.signal.series
            yield kernel, KernelCells(one.kernel, one.step, one.count).series()


def choose_lattice(equation: Equation, step: float | None) -> Lattice:
    """One through the knots of the signals, if they allow it, and no coarser than `step`."""
    start, end = covered(equation)
    tables = [knots for one in equation.signals for knots in equation.tables.get(one.name, ())]
    inside = np.concatenate([[start, end], *(k.x[(k.x > start) & (k.x < end)] for k in tables)])
    rows, gaps = len(inside := np.unique(inside)) - 1, np.diff(inside)
    gaps = gaps[gaps > ON_THE_GRID * (end - start) / rows]
    count = round((end - start) / gaps.min())
    is_dear = count > _MOST_CELLS_FOR_A_ROW * max(rows, _FEWEST_CELLS)
    if is_dear or Lattice(start, end, count).misses(inside).any():
        count = rows

    steps = [(end - start) / _FEWEST_CELLS, step or math.inf]
    for term in (term for term in equation.integrals if term.signal and not step):
        # The knots of a table that a function calls may be in other units.
        for name, data in (term.smooth, term.signal):
            for knots in equation.tables.get(name, ()):
                if table_behind(data) is None:
                    steps.append(CLEARLY_FINER * float(knots.step_over(end - start)))
                elif name == term.kernel_name:
                    steps.append(knots.step)
    parts = rounded_up((end - start) / count / min(steps))
    return Lattice(start, end, count * parts)


def drive(equation: Equation, lattice: Lattice) -> Driving:
    """Call the functions of the terms that have signals."""
    terms = [term for term in equation.integrals if term.signal is not None]
    signals = (sample_signal(equation, term.signal, lattice) for term in terms)
    kernels = (lag_kernel(equation, term) for term in terms)
    step = to_working(lattice.step)
    slack = rounding_level() * max(abs(lattice.start), abs(lattice.end))
    return Driving(
        names=tuple((term.kernel_name, term.signal.name) for term in terms),
        origin=to_working(lattice.start),
        reach=to_working([lattice.start - slack, lattice.end + slack]),
        factors=tuple(to_working(term.factor.value) for term in terms),
        integrals=tuple(Convolved(*pair, step) for pair in zip(kernels, signals)),
    )
