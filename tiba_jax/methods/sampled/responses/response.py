"""An equation whose terms all act on signals, so that y is their sum."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    at_least,
    at_most,
    epsilon,
    namespace,
    norm_or_one,
    real_dtype,
    record,
    smallest_safe,
    static,
    times,
    to_working,
)
from ....numerics.quadrature import integral_from, strictly_inside
from ....problems.lowering.normal import Equation, Linear
from ....tracing.functions import function_of_x
from ...base import Found, Series, Shortcut, System, first_non_finite
from ...status import Errors, Soundness, Status, input_failures, judge
from ..columns import ON_THE_GRID
from .convolution import Convolved
from .driving import Driving, drive
from .kernel_cells import TERMS
from .matrices import LagMatrix, lag_matrix
from .signal import Lattice
from .spans import RowSpace, of_each_sample, span_of


@record
class ResponseSeries(Series):
    """y = inverse · (forcing − driving), worked out where it is asked for."""

    components: int = static()
    ends: Numeric
    inverse: Numeric
    forcing: PointFunction
    knots: Numeric | None  # (k,): between which the forcing is smooth, if that is a function
    driving: Driving
    on_lattice: tuple[Array | None, ...]  # each integral, if its signal is even
    largest: Numeric | None  # |y|

    @property
    def anchors(self) -> Numeric:
        return self.ends

    def size(self, derivative: int) -> Numeric:
        return super().size(derivative) if derivative else cast(Array, self.largest)

    def portable(self) -> Series:
        return replace(self, on_lattice=(None,) * len(self.driving.integrals))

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

    has_shortcuts = True

    forcing_name: str = static()
    series: ResponseSeries  # without its values

    @property
    def samples(self) -> int:
        return self.series.driving.integrals[0].count

    def evened(self, others: list[Self]) -> System:
        def with_most(one: Convolved, *alike: Convolved) -> Convolved:
            most = max(other.signal.most for other in alike)
            return replace(one, signal=replace(one.signal, most=most))

        driving, theirs = self.series.driving, [one.series.driving.integrals for one in others]
        driving = replace(driving, integrals=tuple(map(with_most, driving.integrals, *theirs)))
        return replace(self, series=replace(self.series, driving=driving))

    def shortcut(self, x: np.ndarray, tol: float) -> Shortcut | None:
        driving = self.series.driving
        is_complex = any(map(np.iscomplexobj, (self.series.inverse, *driving.factors)))
        if self.series.components > 1 or is_complex:
            return None
        matrices = [lag_matrix(one, x, driving.origin[0], tol) for one in driving.integrals]
        found = tuple(matrix for matrix in matrices if matrix is not None)
        offsets = of_each_sample(self.series.forcing, x)
        if len(found) < len(matrices) or np.iscomplexobj(offsets):
            return None
        offsets = np.broadcast_to(offsets.reshape(len(offsets), -1), (len(offsets), len(x)))
        return ResponseMatrices(x, found, span_of(offsets))

    def _lattice(self) -> tuple[Numeric, Numeric]:
        """Its points, kept within the interval, and which of them lay there."""
        series, step = self.series, self.series.driving.integrals[0].step
        x = series.driving.origin + step * jnp.arange(self.samples + 1, dtype=real_dtype())
        start, end = series.ends[0], series.ends[1]
        inside = (x > start - step / 2) & (x < end + step / 2)
        return strictly_inside(x, start + ON_THE_GRID * step, end), inside

    def explain_non_finite(self) -> str | None:
        forcing = self.forcing_name, self.series.forcing(self._lattice()[0])
        return first_non_finite([forcing, *self.series.driving.named_samples()])

    def _judged(
        self, y: Array, norm: Array, driven: Errors | None, tol: Numeric
    ) -> tuple[Array, Array]:
        """The estimate and the status, from samples of y and the errors of the `driving`."""
        series, errors = self.series, None
        if driven is not None:
            gain = jnp.max(jnp.sum(jnp.abs(jnp.atleast_2d(series.inverse)), axis=1)) / norm
            errors = Errors(*(gain * part for part in driven))
            rounding = errors.rounding + epsilon() + smallest_safe() / norm
            tabulation = getattr(series.forcing, "error", 0)
            errors = errors._replace(solution=errors.solution + tabulation, rounding=rounding)
        valid = (series.ends[1] > series.ends[0]) & series.driving.is_valid(series.ends)
        return judge(
            errors,
            tol,
            (~jnp.all(jnp.isfinite(y)), Status.NON_FINITE),
            (~jnp.all(jnp.isfinite(series.inverse)), Status.SINGULAR),
            *input_failures(Soundness(valid, True)),
        )

    def solve(self, tol: Numeric, estimate: bool) -> Found:
        values = [one.on_lattice() for one in self.series.driving.integrals]
        frozen, fixed = jax.lax.stop_gradient((self, values))
        (x, inside), driving = frozen._lattice(), frozen.series.driving
        y = frozen.series.combined(frozen.series.forcing(x), fixed)
        norm = norm_or_one(jnp.where(inside[:, None], y, 0))
        errors = driving.errors() if estimate else None
        pairs = zip(self.series.driving.integrals, values)
        kept = tuple(own if one.signal.is_even else None for one, own in pairs)
        series = replace(self.series, on_lattice=kept, largest=norm)
        return Found(*frozen._judged(y, norm, errors, tol), series)


@record
class ResponseMatrices:
    """The `Shortcut` of a response: for each integral, a matrix on its kernel's values."""

    x: Numeric  # (n,)
    matrices: tuple[LagMatrix, ...]
    forcings: RowSpace | None  # at the points

    def __call__(self, system: System) -> System:
        assert isinstance(system, ResponseSystem)
        return _SystemAtPoints(system.forcing_name, system.series, self)

    def basis(self) -> Numeric | None:
        if self.forcings is None:
            return None
        return np.hstack([self.forcings.rows.T, *(own.matrix for own in self.matrices)])

    def coordinates(self, system: System) -> Array:
        assert isinstance(system, ResponseSystem) and self.forcings is not None
        series, driving, pivots = system.series, system.series.driving, self.forcings.pivots
        parts = [jnp.broadcast_to(jnp.ravel(series.forcing(self.x[pivots])), pivots.shape)]
        for factor, own, one in zip(driving.factors, self.matrices, driving.integrals):
            parts.append(-jnp.ravel(factor) * own.coordinates(one))
        unless_invalid = jnp.where(driving.is_valid(series.ends), 1, jnp.nan)
        return jnp.concatenate(parts) * jnp.ravel(series.inverse) * unless_invalid


@record
class _SystemAtPoints(ResponseSystem):
    by: ResponseMatrices

    def solve(self, tol: Numeric, estimate: bool) -> Found:
        series, (x, matrices) = self.series, (self.by.x, self.by.matrices)
        integrals = (own.values(one) for own, one in zip(matrices, series.driving.integrals))
        forcing = series.forcing(x)
        y = series.combined(forcing, integrals)
        frozen, fixed = jax.lax.stop_gradient((self, y))
        norm, driving, errors = norm_or_one(fixed), frozen.series.driving, None
        if estimate:
            errors = driving.summed(
                own.errors(one) for own, one in zip(matrices, driving.integrals)
            )
        if errors is not None and self.by.forcings is not None:
            at_points = jnp.broadcast_to(jnp.ravel(jax.lax.stop_gradient(forcing)), x.shape)
            errors = errors._replace(solution=errors.solution + self.by.forcings.misfit(at_points))
        found = _SeriesAtPoints(replace(series, largest=norm), y)
        return Found(*frozen._judged(fixed, norm, errors, tol), found)


@record
class _SeriesAtPoints(Series):
    """It may be evaluated only at the points of its shortcut."""

    series: ResponseSeries
    values: Array

    @property
    def anchors(self) -> Numeric:
        return self.series.anchors

    def size(self, derivative: int) -> Numeric:
        return self.series.size(derivative)

    def portable(self) -> Series:
        return self.series.portable()

    def evaluate(self, x: Array, derivative: int) -> Array:
        assert not derivative and len(x) == len(self.values)
        return self.values

    def integrate(self, x: Array) -> Array:
        return self.portable().integrate(x)


def as_response(equation: Equation, lattice: Lattice) -> ResponseSystem:
    """Call the functions of an equation that `is_explicit`."""
    law, edges, knots = equation.law, equation.edges, None
    assert isinstance(law, Linear)
    lead = to_working(law.coefficients[0].value)
    tables = equation.tables.get(law.forcing.name, ())
    with np.errstate(divide="ignore"):
        inverse = jnp.linalg.inv(lead) if lead.ndim == 2 else 1 / lead
    if callable(law.forcing.value):
        fixed = [np.linspace(lattice.start, lattice.end, lattice.count + 1), *(k.x for k in tables)]
        xp = namespace(edges)
        fixed_knots = to_working(np.unique(np.concatenate(fixed)))
        knots = xp.sort(xp.concatenate([fixed_knots, edges]))
    # Jumps that others have brought would only make a tabulation slow.
    ends = edges[:: len(edges) - 1]
    forcing = function_of_x(law.forcing, ends if len(equation.jumps) else edges, tables=tables)
    driving, components = drive(equation, lattice), equation.signature.components
    series = ResponseSeries(components, ends, inverse, forcing, knots, driving, (), None)
    return ResponseSystem(law.forcing.name, series)
