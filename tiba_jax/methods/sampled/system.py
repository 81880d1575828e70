"""A convolution equation with its data on the grid: its solution, and the check on it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.arrays import (
    AnyArray,
    as_matrix,
    concrete,
    einsum,
    norm_or_one,
    real_dtype,
    record,
    static,
    to_working,
)
from ...problems.normal import Equation, Linear
from ...problems.signature import Signature
from ..base import Found, System, first_non_finite
from ..status import Errors, Soundness, Status, input_failures, judge
from .columns import Column, sample_column
from .damping import solve_damped
from .series import SampledSeries, differences
from .start import Gridded
from .toeplitz import Toeplitz
from .z_transform import transform_length

_BETWEEN = 0.024  # the largest error of interpolation, over the sixth difference
_MISFIT_WEIGHT = 3.0  # on what the grid misses of the data, which the check adds to them
_NARROWEST_SUPPORT = 4  # in steps


@record
class GriddedTerm:
    """factor · ∫ kernel · (a level of y)."""

    level: int = static()
    factor: AnyArray
    kernel: Column
    support: Any


def _ramp(distance: Array) -> Array:
    """The part of a point's hat function that lies before this many steps from it."""
    distance = jnp.clip(distance, -1, 1)
    return 0.5 + distance - distance * jnp.abs(distance) / 2


def _at_every_other_point(cells: Array) -> Array:
    """Means over the cells (..., N) as values on the coarse grid."""
    padded = jnp.concatenate([cells[..., :1], cells, cells[..., -1:]], axis=-1)
    return (padded[..., :-1:2] + padded[..., 1::2]) / 2


def _solve(fine: Gridded, coarse: Gridded | None) -> tuple[Array, Array]:
    """The levels and, in the units of y, the errors of the spacing and of rounding."""
    found = solve_damped(fine)
    coarse, (levels, damping, rounding, wrapped) = jax.lax.stop_gradient((coarse, found))
    if coarse is None:
        return found.levels, wrapped
    # A little more damping, so that the two do not wrap round alike.
    y, check = levels[0], Toeplitz(coarse, 2 * damping + 1 / transform_length(coarse.count))
    spacing = jnp.max(jnp.abs(check.solve(1)[0] - y[:, ::2]))
    spacing += _BETWEEN * jnp.max(jnp.abs(differences(y, 6)))
    return found.levels, jnp.stack([spacing, rounding + wrapped * jnp.max(jnp.abs(y))])


@record
class SampledSystem(System):
    """Σ coefficients[i] y⁽ⁱ⁾ + Σ integrals = sign · forcing, at `count` steps."""

    count: int = static()
    signature: Signature = static()
    sign: float = static()
    names: tuple[str, ...] = static()  # of `_data`
    ends: AnyArray
    initial: AnyArray  # (n, d)
    at_start: AnyArray  # whether a traced boundary matrix holds initial conditions
    coefficients: tuple[AnyArray, ...]
    forcing: Column
    integrals: tuple[GriddedTerm, ...]

    @property
    def samples(self) -> int:
        return self.count

    def _data(self) -> list[AnyArray]:
        terms = (part for term in self.integrals for part in (term.factor, term.kernel.values))
        return [self.initial, *self.coefficients, self.forcing.values, *terms]

    def soundness(self) -> Soundness:
        valid = jnp.all(jnp.isfinite(self.ends)) & (self.ends[1] > self.ends[0]) & self.at_start
        pointwise = self.forcing.pointwise
        for term in self.integrals:
            pointwise &= term.kernel.pointwise
            if term.support is not None:
                valid &= (term.support[0] >= 0) & (term.support[1] > term.support[0])
        return Soundness(valid, pointwise)

    def explain_non_finite(self) -> str | None:
        return first_non_finite(
            zip(self.names, self._data()),
            "Sampled needs it finite up to the ends. For a singularity, use Marching.",
        )

    def solve(self, tol: AnyArray, estimate: bool) -> Found:
        errors, series = self._solution(estimate)
        frozen, errors = jax.lax.stop_gradient((self, errors))
        is_finite = jnp.stack([jnp.all(jnp.isfinite(part)) for part in frozen._data()]).all()
        failures = (~is_finite, Status.NON_FINITE), *input_failures(frozen.soundness())
        return Found(*judge(errors, tol, *failures), series)

    def _operator(self, values: AnyArray, axes: int) -> Array:
        """Scalars, diagonals or matrices before `axes` (0 or 1) others, as (groups, d, d, ...).

        Components that no matrix joins are groups of their own.
        """
        values, count = jnp.asarray(values, self.signature.dtype), self.signature.components
        if self.signature.is_coupled:
            matrices = as_matrix(jnp.moveaxis(values, -1, 0) if axes else values, axes, count)
            return (jnp.moveaxis(matrices, 0, -1) if axes else matrices)[None]
        rest = values.shape[values.ndim - axes :]
        return jnp.broadcast_to(values.reshape(-1, *rest), (count, *rest))[:, None, None]

    def _gridded(self, read: Callable[[Column], Array], stride: int) -> Gridded:
        """The equation on every `stride`-th point, with a leading axis of groups."""
        count, dtype = self.signature.components, self.signature.dtype
        step = stride * (self.ends[1] - self.ends[0]) / self.count
        kernels: dict[int, Any] = {}
        for term in self.integrals:
            kernel, factor = self._operator(read(term.kernel), 1), self._operator(term.factor, 0)
            if term.support is not None:
                index = jnp.arange(kernel.shape[-1], dtype=step.dtype)
                low, high = (jnp.minimum(end, 2 * self.count * step) for end in term.support)
                share = _ramp(high / step - index) - (low > 0) * _ramp(low / step - index)
                kernel *= share[None, None, None]
            scaled = (
                einsum("gab,gbcn->gacn", factor, kernel)
                if self.signature.is_coupled
                else factor[..., None] * kernel
            )
            kernels[term.level] = kernels.get(term.level, 0) + scaled
        forcing, groups = self.sign * read(self.forcing), 1 if self.signature.is_coupled else count
        forcing = jnp.broadcast_to(forcing, (count, forcing.shape[-1])).astype(dtype)
        return Gridded(
            jnp.full(groups, step),
            jnp.stack([self._operator(one, 0) for one in self.coefficients], axis=1),
            kernels,
            forcing.reshape(groups, count // groups, -1),
            jnp.reshape(self.initial, (len(self.initial), groups, count // groups)).swapaxes(0, 1),
        )

    def _solution(self, estimate: bool) -> tuple[Errors | None, SampledSeries]:
        count = self.count

        def thinned(column: Column) -> Array:
            misfit = _at_every_other_point(column.misfit(count))
            return column.on_grid(count)[..., ::2] + _MISFIT_WEIGHT * misfit

        fine = self._gridded(lambda column: column.on_grid(count), 1)
        checks = self._gridded(thinned, 2) if estimate else None
        if len(fine.step) == 1:
            found = _solve(*jax.tree.map(lambda part: part[0], (fine, checks)))
            levels, errors = (part[None] for part in found)
        else:
            levels, errors = jax.vmap(_solve)(fine, checks)
        levels = levels.swapaxes(0, 1).reshape(levels.shape[1], -1, count + 1)
        series = SampledSeries(self.ends, levels)
        if not estimate:
            usable = jnp.where(jnp.all(jnp.isfinite(errors)), 1, jnp.nan).astype(real_dtype())
            return None, dataclasses.replace(series, levels=levels * usable)
        norm = norm_or_one(jax.lax.stop_gradient(levels[0]))
        spacing, rounding = jnp.max(errors, axis=0) / norm
        kernel = jnp.zeros_like(spacing)
        for low, high in (term.support for term in self.integrals if term.support is not None):
            kernel += high - low < _NARROWEST_SUPPORT * fine.step[0]
        return Errors(spacing, kernel, rounding), series


def put_on_grid(equation: Equation, count: int) -> SampledSystem:
    """Sample the data of `equation` at that many steps."""
    law, ends = equation.law, equation.edges[:: len(equation.edges) - 1]
    assert isinstance(law, Linear)
    start, end = ends if concrete(ends) is None else map(float, ends)
    names, integrals = [named.name for named in (*law.coefficients, law.forcing)], []
    for term in equation.terms:
        support, factor = term.kernel.support, to_working(term.factor.value)
        kernel = sample_column(term.smooth, 0.0, end - start, count, support)
        integrals.append(GriddedTerm(term.derivative, factor, kernel, support))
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
        integrals=tuple(integrals),
    )
