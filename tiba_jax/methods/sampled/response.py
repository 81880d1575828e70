"""Terms that act on signals, and the equation that has no others: y is then their sum."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import (
    AnyArray,
    epsilon,
    namespace,
    norm_or_one,
    real_dtype,
    record,
    rounding_level,
    smallest_safe,
    static,
    times,
    to_working,
)
from ...numerics.knots import CLEARLY_FINER
from ...numerics.quadrature import integral_from, strictly_inside
from ...problems.normal import Equation, Linear
from ...problems.signals import table_behind
from ...tracing.functions import function_of_x
from ..base import Found, Series, System, first_non_finite
from ..status import Errors, Soundness, Status, input_failures, judge
from .columns import ON_THE_GRID
from .convolution import Convolved
from .grid import covered
from .lag_kernel import TERMS, KernelCells, at_least, at_most, lag_kernel
from .signal import Lattice, sample_signal

_FEWEST_CELLS = 256  # so that a short table still resolves its kernel
_MOST_CELLS_FOR_A_ROW = 16  # of a lattice through all knots: past it, uneven pieces cost less


@record
class Driving:
    """Σ factor · ∫ kernel · signal, on one lattice."""

    names: tuple[tuple[str, str], ...] = static()  # of each kernel and signal
    origin: AnyArray
    reach: AnyArray  # (2,): the x that the lattice covers
    factors: tuple[AnyArray, ...]
    integrals: tuple[Convolved, ...]

    def total(self, values: Iterable[Array]) -> Array:
        """(m, d), from that of each integral."""
        return jnp.asarray(sum(times(f[None], own, 1) for f, own in zip(self.factors, values)))

    def __call__(self, x: Array) -> Array:
        return self.total(one.anywhere(x, self.origin) for one in self.integrals)

    def errors(self) -> Errors:
        """In the units of the sum."""
        sizes = replace(self, factors=tuple(map(jnp.abs, self.factors)))
        found = sizes.total(jnp.stack(one.errors()) for one in self.integrals)
        return Errors(*jnp.max(found, axis=1))

    def is_valid(self, ends: Array) -> Array:
        valid = jnp.stack([one.kernel.is_valid() for one in self.integrals]).all()
        return valid & (ends[0] >= self.reach[0]) & (ends[1] <= self.reach[1])

    def named_samples(self) -> Iterator[tuple[str, AnyArray]]:
        for (kernel, signal), one in zip(self.names, self.integrals):
            yield signal, one.signal.series
            yield kernel, KernelCells(one.kernel, one.step, one.count).series()


@record
class ResponseSeries(Series):
    """y = inverse · (forcing − driving), worked out where it is asked for."""

    components: int = static()
    ends: AnyArray
    inverse: AnyArray
    forcing: Any
    knots: AnyArray  # (k,): between which the forcing is smooth, if that is a function
    driving: Driving
    on_lattice: tuple[Array | None, ...]  # each integral, if its signal is even
    largest: AnyArray  # |y|

    @property
    def anchors(self) -> Array:
        return self.ends

    def size(self, derivative: int) -> Array:
        return super().size(derivative) if derivative else self.largest

    def combined(self, forcing: Array, integrals: Iterable[Array]) -> Array:
        """(m, d): y, from the values of its parts."""
        total = forcing.reshape(len(forcing), -1) - self.driving.total(integrals)
        return times(self.inverse[None], jnp.broadcast_to(total, (len(total), self.components)), 1)

    def evaluate(self, x: Array, derivative: int) -> Array:
        if derivative:
            return jax.jvp(lambda at: self.evaluate(at, derivative - 1), (x,), (jnp.ones_like(x),))[
                1
            ]
        pairs = zip(self.driving.integrals, self.on_lattice)
        return self.combined(
            self.forcing(x), (c.at(x, self.driving.origin, own) for c, own in pairs)
        )

    def _integral_of_forcing(self, x: Array) -> Array:
        def forcing(points: Array) -> Array:
            return self.forcing(points).reshape(len(points), -1)

        if self.knots is None:
            return (x - self.ends[0])[:, None] * self.forcing(x).reshape(1, -1)
        knots = at_most(at_least(self.knots, self.ends[0]), self.ends[1])
        wholes = integral_from(forcing, knots[:-1], knots[1:], TERMS)
        piece = jnp.clip(jnp.searchsorted(knots, x, "right") - 1, 0, len(wholes) - 1)
        before = (jnp.cumsum(wholes, axis=0) - wholes)[piece]
        return before + integral_from(forcing, knots[piece], x, TERMS)

    def integrate(self, x: Array) -> Array:
        once = (replace(one, signal=one.signal.integrated()) for one in self.driving.integrals)
        integrals = (one.anywhere(x, self.driving.origin) for one in once)
        return self.combined(self._integral_of_forcing(x), integrals)


@record
class ResponseSystem(System):
    """An equation that needs no solving."""

    forcing_name: str = static()
    series: ResponseSeries  # without its values

    @property
    def samples(self) -> int:
        return self.series.driving.integrals[0].count

    def evened(self, others: list[Any]) -> System:
        def with_most(one: Convolved, *alike: Convolved) -> Convolved:
            most = max(other.signal.most for other in alike)
            return replace(one, signal=replace(one.signal, most=most))

        driving, theirs = self.series.driving, [one.series.driving.integrals for one in others]
        driving = replace(driving, integrals=tuple(map(with_most, driving.integrals, *theirs)))
        return replace(self, series=replace(self.series, driving=driving))

    def _lattice(self) -> tuple[Array, Array]:
        """Its points, kept within the interval, and which of them lay there."""
        series, step = self.series, self.series.driving.integrals[0].step
        x = series.driving.origin + step * jnp.arange(self.samples + 1, dtype=real_dtype())
        start, end = series.ends[0], series.ends[1]
        inside = (x > start - step / 2) & (x < end + step / 2)
        return strictly_inside(x, start + ON_THE_GRID * step, end), inside

    def explain_non_finite(self) -> str | None:
        forcing = self.forcing_name, self.series.forcing(self._lattice()[0])
        return first_non_finite([forcing, *self.series.driving.named_samples()])

    def solve(self, tol: AnyArray, estimate: bool) -> Found:
        values = [one.on_lattice() for one in self.series.driving.integrals]
        frozen, fixed = jax.lax.stop_gradient((self, values))
        (x, inside), series = frozen._lattice(), frozen.series
        y = series.combined(series.forcing(x), fixed)
        norm, errors = norm_or_one(jnp.where(inside[:, None], y, 0)), None
        if estimate:
            gain = jnp.max(jnp.sum(jnp.abs(jnp.atleast_2d(series.inverse)), axis=1)) / norm
            errors = Errors(*(gain * part for part in series.driving.errors()))
            rounding = errors.rounding + epsilon() + smallest_safe() / norm
            tabulation = getattr(series.forcing, "error", 0)
            errors = errors._replace(solution=errors.solution + tabulation, rounding=rounding)
        valid = (series.ends[1] > series.ends[0]) & series.driving.is_valid(series.ends)
        found = judge(
            errors,
            tol,
            (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
            (~jnp.all(jnp.isfinite(series.inverse)), Status.SINGULAR),
            *input_failures(Soundness(valid, True)),
        )
        pairs = zip(self.series.driving.integrals, values)
        kept = tuple(own if one.signal.is_even else None for one, own in pairs)
        return Found(*found, replace(self.series, on_lattice=kept, largest=norm))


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
    for term in (term for term in equation.terms if term.signal and not step):
        # The knots of a table that a function calls may be in other units.
        for name, data in (term.smooth, term.signal):
            for knots in equation.tables.get(name, ()):
                if table_behind(data) is None:
                    steps.append(CLEARLY_FINER * float(knots.step_over(end - start)))
                elif name == term.kernel_name:
                    steps.append(knots.step)
    parts = math.ceil(min((end - start) / count / min(steps), 1e18) * (1 - 2e-7))
    return Lattice(start, end, count * parts)


def drive(equation: Equation, lattice: Lattice) -> Driving:
    """Call the functions of the terms that have signals."""
    terms = [term for term in equation.terms if term.signal is not None]
    signals = (sample_signal(equation, term.signal, lattice) for term in terms)
    kernels, step = (lag_kernel(equation, term) for term in terms), to_working(lattice.step)
    slack = rounding_level() * max(abs(lattice.start), abs(lattice.end))
    return Driving(
        names=tuple((term.kernel_name, term.signal.name) for term in terms),
        origin=to_working(lattice.start),
        reach=to_working([lattice.start - slack, lattice.end + slack]),
        factors=tuple(to_working(term.factor.value) for term in terms),
        integrals=tuple(Convolved(*pair, step) for pair in zip(kernels, signals)),
    )


def as_response(equation: Equation, lattice: Lattice) -> ResponseSystem:
    """Call the functions of an equation that `is_explicit`."""
    law, edges, knots = equation.law, equation.edges, None
    assert isinstance(law, Linear)
    lead, tables = to_working(law.coefficients[0].value), equation.tables.get(law.forcing.name, ())
    with np.errstate(divide="ignore"):
        inverse = jnp.linalg.inv(lead) if lead.ndim == 2 else 1 / lead
    if callable(law.forcing.value):
        fixed = [np.linspace(lattice.start, lattice.end, lattice.count + 1), *(k.x for k in tables)]
        xp, fixed_knots = namespace(edges), to_working(np.unique(np.concatenate(fixed)))
        knots = xp.sort(xp.concatenate([fixed_knots, edges]))
    # Jumps that others have brought would only make a tabulation slow.
    ends = edges[:: len(edges) - 1]
    forcing = function_of_x(law.forcing, ends if len(equation.jumps) else edges, tables=tables)
    driving, components = drive(equation, lattice), equation.signature.components
    series = ResponseSeries(components, ends, inverse, forcing, knots, driving, (), None)
    return ResponseSystem(law.forcing.name, series)
