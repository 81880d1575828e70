"""A convolution equation with its data on the grid: its solution, and the check on it."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...numerics.arrays import (
    Numeric,
    as_matrix,
    einsum,
    norm_or_one,
    record,
    smallest_safe,
    static,
    to_working,
)
from ...numerics.loops import choose, only_if
from ...numerics.transforms.members import any_member
from ...problems.lowering.signature import Signature
from ..base import Found, Series, System, first_non_finite
from ..status import Errors, Soundness, Status, input_failures, judge
from .columns import Column, with_probes
from .damping import checking, solve_damped
from .nested import NESTED_STEPS, is_steep, joining_error, nested_positions, solve_from_handover
from .product_weights import product_weights
from .responses.driving import Driving
from .responses.kernel_cells import KernelCells
from .responses.lag_kernel import LagKernel
from .series import HANDOVER, KEPT, EitherSeries, SampledSeries, between_samples
from .start import Gridded

_MISFIT_WEIGHT = 3.0  # on what the grid misses of the data, which the check adds to them
_NARROWEST_SUPPORT = 4  # in steps


@record
class GriddedTerm:
    """factor · ∫ kernel · (a level of y)."""

    level: int = static()
    factor: Numeric
    kernel: Column | None  # its samples, unless the equation is known to be steep
    function: LagKernel | None  # unless it is known not to be
    support: tuple[Numeric, Numeric] | None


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
        return found.levels, jnp.stack([wrapped, wrapped])
    y = levels[0]
    spacing = jnp.max(jnp.abs(checking(coarse, damping).solve(1)[0] - y[:, ::2]))
    spacing += between_samples(y)
    return found.levels, jnp.stack([spacing, rounding + wrapped * jnp.max(jnp.abs(y))])


@record
class SampledSystem(System):
    """Σ coefficients[i] y⁽ⁱ⁾ + Σ integrals = sign · forcing, at `count` steps."""

    count: int = static()
    signature: Signature = static()
    sign: float = static()
    names: tuple[str, ...] = static()  # of `_data`
    ends: Numeric
    initial: Numeric  # (n, d)
    at_start: ArrayLike  # whether a traced boundary matrix holds initial conditions
    coefficients: tuple[Numeric, ...]
    forcing: Column
    finer_forcing: Column | None  # with a leading axis of finer grids, if it may be steep
    integrals: tuple[GriddedTerm, ...]
    driving: Driving | None

    @property
    def samples(self) -> int:
        return self.count

    def _data(self) -> list[Numeric]:
        step = (self.ends[1] - self.ends[0]) / self.count

        def samples(term: GriddedTerm) -> Numeric:
            if term.kernel is not None:
                return term.kernel.values
            assert term.function is not None
            return KernelCells(term.function, step, self.count).series(1)

        terms = (part for term in self.integrals for part in (term.factor, samples(term)))
        return [self.initial, *self.coefficients, self.forcing.values, *terms]

    def soundness(self) -> Soundness:
        valid = jnp.all(jnp.isfinite(self.ends)) & (self.ends[1] > self.ends[0]) & self.at_start
        pointwise = self.forcing.pointwise
        for term in self.integrals:
            pointwise &= True if term.kernel is None else term.kernel.pointwise
            valid &= True if term.function is None else term.function.is_valid()
            if term.support is not None:
                valid &= (term.support[0] >= 0) & (term.support[1] > term.support[0])
        valid &= True if self.driving is None else self.driving.is_valid(self.ends)
        return Soundness(valid, pointwise)

    def explain_non_finite(self) -> str | None:
        return first_non_finite(
            [
                *zip(self.names, self._data()),
                *(self.driving.named_samples() if self.driving else ()),
            ],
            "Sampled needs it finite up to the ends. For a singularity, use Marching.",
        )

    def solve(self, tol: Numeric, estimate: bool) -> Found:
        errors, series = self._solution(estimate)
        if self.driving is not None:
            errors = Errors(*map(operator.add, errors, self._errors_from_signals()))
        frozen, errors = jax.lax.stop_gradient((self, errors))
        is_finite = jnp.stack([jnp.all(jnp.isfinite(part)) for part in frozen._data()]).all()
        failures = (~is_finite, Status.NON_FINITE), *input_failures(frozen.soundness())
        return Found(*judge(errors, tol, *failures), series)

    def _operator(self, values: Numeric, axes: int) -> Numeric:
        """Scalars, diagonals or matrices before `axes` (0 or 1) others, as (groups, d, d, ...).

        Components that no matrix joins are groups of their own.
        """
        values, count = jnp.asarray(values, self.signature.dtype), self.signature.components
        if self.signature.is_coupled:
            matrices = as_matrix(jnp.moveaxis(values, -1, 0) if axes else values, axes, count)
            return (jnp.moveaxis(matrices, 0, -1) if axes else matrices)[None]
        rest = values.shape[values.ndim - axes :]
        return jnp.broadcast_to(values.reshape(-1, *rest), (count, *rest))[:, None, None]

    def _driven(self, positions: np.ndarray) -> Column:
        """What the signals add to the forcing, on grids with these `positions` (..., N+1)."""
        assert self.driving is not None
        step = (self.ends[1] - self.ends[0]) / self.count
        shares = with_probes(positions)
        values = -self.driving(self.ends[0] + step * to_working(shares.reshape(-1)))
        on_grid, probes = jnp.split(values.reshape(*shares.shape, -1), [positions.shape[-1]], -2)
        return Column(None, on_grid, probes)

    def _errors_from_signals(self) -> list[Array]:
        """Relative to the whole forcing, which y is taken to follow."""
        frozen = jax.lax.stop_gradient(self)
        assert frozen.driving is not None
        driven = frozen.driving.total(one.on_lattice() for one in frozen.driving.integrals)
        norm = jnp.max(jnp.abs(driven)) + jnp.max(jnp.abs(frozen.forcing.values)) + smallest_safe()
        return [part / norm for part in frozen.driving.errors()]

    def _sampled_kernel(self, term: GriddedTerm, read: Callable, step: Array) -> Numeric:
        kernel = self._operator(read(term.kernel), 1)
        if term.support is None:
            return kernel
        index = jnp.arange(kernel.shape[-1], dtype=step.dtype)
        low, high = (jnp.minimum(end, 2 * self.count * step) for end in term.support)
        share = _ramp(high / step - index) - (low > 0) * _ramp(low / step - index)
        return kernel * share[None, None, None]

    def _gridded(
        self, step: Array, count: int, stride: int, forcings: list[Column], is_weighted: bool
    ) -> tuple[Gridded, Array]:
        """The equation on every `stride`-th point of a grid, with a leading axis of groups.

        Also gives the share of the kernels that their weights may miss.
        """

        def read(column: Column) -> Array:
            if stride == 1:
                return column.on_grid(count)
            misfit = _at_every_other_point(column.misfit(count))
            return column.on_grid(count)[..., ::2] + _MISFIT_WEIGHT * misfit

        components, is_coupled = self.signature.components, self.signature.is_coupled
        kernels: dict[int, Any] = {}
        step, missed = stride * step, jnp.zeros_like(step)
        for term in self.integrals:
            if is_weighted and term.function is not None:
                weights, own = product_weights(term.function, step, count // stride)
                shape = (components,) * 2 if term.function.is_matrix else weights.shape[1:]
                entries = weights[:, 0] if shape == (1,) else weights.T.reshape(*shape, -1)
                kernel = self._operator(entries, 1)
                missed = missed + own
            else:
                kernel = self._sampled_kernel(term, read, step)
            factor = self._operator(term.factor, 0)
            scaled = (
                einsum("gab,gbcn->gacn", factor, kernel)
                if is_coupled
                else factor[..., None] * kernel
            )
            kernels[term.level] = kernels.get(term.level, 0) + scaled
        parts = [read(column).reshape(-1, count // stride + 1) for column in forcings]
        forcing = sum(parts[1:], self.sign * parts[0])
        groups = 1 if is_coupled else components
        forcing = jnp.broadcast_to(forcing, (components, forcing.shape[-1]))
        initial = jnp.reshape(self.initial, (len(self.initial), groups, components // groups))
        gridded = Gridded(
            is_weighted,
            jnp.full(groups, step),
            jnp.stack([self._operator(one, 0) for one in self.coefficients], axis=1),
            kernels,
            forcing.astype(self.signature.dtype).reshape(groups, components // groups, -1),
            initial.swapaxes(0, 1),
        )
        return gridded, missed

    def _on_one_grid(
        self, step: Array, count: int, forcings: list[Column], is_weighted: bool, estimate: bool
    ) -> tuple[Array, Array, Array]:
        """The levels (k, d, N+1), the errors (2,) in y, and the share of the kernels missed."""
        fine, missed = self._gridded(step, count, 1, forcings, is_weighted)
        checks = self._gridded(step, count, 2, forcings, is_weighted)[0] if estimate else None
        solve = solve_from_handover if is_weighted else _solve
        if len(fine.step) == 1:
            found = solve(*jax.tree.map(lambda part: part[0], (fine, checks)))
            levels, errors = (part[None] for part in found)
        else:
            levels, errors = jax.vmap(solve)(fine, checks)
        levels = levels.swapaxes(0, 1).reshape(levels.shape[1], -1, count + 1)
        return levels, jnp.max(errors, axis=0), missed

    def _forcings(self, own: Any, positions: np.ndarray) -> list[Column]:
        return [own] if self.driving is None else [own, self._driven(positions)]

    def _smooth(self, estimate: bool) -> tuple[Errors, SampledSeries]:
        step = (self.ends[1] - self.ends[0]) / self.count
        index = np.arange(self.count + 1.0)
        forcings = self._forcings(self.forcing, index)
        levels, errors, kernel = self._on_one_grid(step, self.count, forcings, False, estimate)
        spacing, rounding = errors / norm_or_one(jax.lax.stop_gradient(levels[0]))
        for low, high in (term.support for term in self.integrals if term.support is not None):
            kernel += high - low < _NARROWEST_SUPPORT * step
        return Errors(spacing, kernel, rounding), SampledSeries(self.ends, levels)

    def _steep(self, estimate: bool) -> tuple[Errors, SampledSeries]:
        step = (self.ends[1] - self.ends[0]) / self.count
        index = np.arange(self.count + 1.0)
        forcings = self._forcings(self.forcing, index)
        positions = nested_positions(len(self.initial))
        levels, errors, missed = self._on_one_grid(step, self.count, forcings, True, estimate)
        finer, finer_errors, _ = jax.vmap(
            lambda step, forcings: self._on_one_grid(step, NESTED_STEPS, forcings, True, estimate)
        )(step * to_working(positions[:, 1]), self._forcings(self.finer_forcing, positions))
        main, start = jax.lax.stop_gradient((levels[0], finer[:, 0]))
        norm = norm_or_one(jnp.append(main[:, HANDOVER:], start[:, :, HANDOVER:]))
        spacing, rounding = jnp.maximum(errors, jnp.max(finer_errors, axis=0)) / norm
        series = SampledSeries(self.ends, levels, jnp.moveaxis(finer[..., KEPT], 0, 2))
        return Errors(spacing + joining_error(main, start) / norm, missed, rounding), series

    def _either(self, estimate: bool) -> tuple[Errors, Series]:
        """Whichever suits the kernels, where that is not known before the program runs."""
        step = (self.ends[1] - self.ends[0]) / self.count
        functions = [term.function for term in self.integrals if term.function is not None]
        steep = is_steep(functions, step)
        solve = jax.jit(lambda system: system._steep(estimate))
        nothing = jax.tree.map(jnp.zeros_like, solve.eval_shape(self))
        first = jax.lax.cond(any_member(steep), solve, lambda _: nothing, only_if(steep, self))
        second = only_if(~steep, self)._smooth(estimate)
        return choose(steep, first[0], second[0]), EitherSeries(steep, first[1], second[1])

    def _solution(self, estimate: bool) -> tuple[Errors, Series]:
        if self.finer_forcing is None:
            return self._smooth(estimate)
        has_samples = all(term.kernel is not None for term in self.integrals)
        return self._either(estimate) if has_samples else self._steep(estimate)
