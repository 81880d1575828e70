"""The paper's system Φ V = Ψ for the grid values V, and its error estimate."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import operators
from ...numerics.arrays import Numeric, epsilon, matmul, norm_or_one, record, to_working
from ...numerics.cosines import clenshaw
from ...problems.kernels import is_admissible
from ..base import first_non_finite
from ..dense import LinearSystem, Solved
from ..layers import layer_probes, layer_shares, with_layers
from ..status import Errors, Soundness
from .grid import UniformGrid, UniformSeries
from .memory import UniformKernel, memory_matrix, power_rule

_SAFETY = 2.0

_PROBED = (0, 0.29, 0.5, 0.66, 1)  # of the interval: no low mode vanishes at all of them


@record
class UniformSystem(LinearSystem):
    """The scalar equation y'' = p y' + q y + r + mu ∫ k y, sampled."""

    grid: UniformGrid
    data: dict[str, Numeric]  # p, q, r and mu at the inner nodes
    check_data: dict[str, Numeric]
    unseen: dict[str, Numeric] | None  # what the check points miss of tables, in each cell
    kernel: UniformKernel | None
    boundary_matrix: Numeric  # (2, 4)
    boundary_values: Numeric  # (2,)

    def assemble(self) -> tuple[Array, Array]:
        grid, size = self.grid, self.grid.size
        p, q, r, mu = (grid.cutoff * self.data[name] for name in ("p", "q", "r", "mu"))
        values = to_working(np.eye(size + 1))
        slopes = operators.derivative_matrix(size, size * grid.step)
        terms = p[:, None] * slopes[1:-1] + q[:, None] * values[1:-1]
        if self.kernel is not None:
            memory = matmul(memory_matrix(self.kernel, grid), grid.to_coefficients(values))
            terms += mu[:, None] * memory
        theta = operators.theta_matrix(size)
        inner = grid.detrend(values) / grid.unit**2 + matmul(theta, terms)

        s, e = grid.start, size - grid.start
        ends = matmul(self.boundary_matrix, jnp.stack([values[s], slopes[s], values[e], slopes[e]]))
        alpha, beta = self.boundary_values[:1], self.boundary_values[1:]
        phi = jnp.concatenate([ends[:1], inner, ends[1:]])
        return phi, jnp.concatenate([alpha, -matmul(theta, r), beta])

    def _check_integrals(self, kernel: UniformKernel, coefficients: Array) -> Array:
        """The integral at the check points, by a rule that stays at t < x."""
        grid, count = self.grid, self.grid.check_count
        nodes, misfit = map(to_working, layer_probes(count))
        fraction = (grid.start + grid.check_offsets[:, None] * nodes[None, :]) / grid.size
        theta = np.pi * jnp.asarray(fraction)
        wave = clenshaw(coefficients[1:], jnp.cos(theta))[1] * jnp.sin(theta)
        y = coefficients[0] + coefficients[1] * fraction + wave
        weights = power_rule(kernel.family, kernel.gamma, grid.step * grid.check_offsets, count)
        shares = layer_shares(kernel.family, kernel.gamma, count)
        return with_layers(weights, kernel.check_samples * y, misfit, shares)

    def errors(self, solved: Solved) -> Errors:
        """The residual of the true equation inside the interval, carried through the system."""
        grid, data = self.grid, self.check_data
        coefficients = grid.to_coefficients(solved.unknowns[:, None])[:, 0]
        index = grid.start + grid.check_offsets
        y, slope, curvature = (matmul(grid.basis(index, j), coefficients) for j in range(3))
        residual = data["p"] * slope + data["q"] * y + data["r"] - curvature
        integral = jnp.zeros_like(y)
        if self.kernel is not None:
            integral = self._check_integrals(self.kernel, coefficients)
            residual += data["mu"] * integral
        between, at_nodes = residual[0::2], residual[1::2]

        theta = operators.theta_matrix(grid.size)[:, grid.start - 1 : grid.size - grid.start]
        green = matmul(solved.green[:, 1:-1], theta)  # the response to a defect at each node
        kernel = jnp.max(jnp.abs(matmul(green[:, 1:], at_nodes)))
        # Between nodes the residual alternates in sign, and only what fails to cancel is amplified.
        parts = (green[:, 1:] + green[:, :-1]) / 2 * between[None, :]
        amplified = jnp.max(jnp.abs(jnp.sum(parts, axis=1)) + jnp.abs(parts[:, 0]) / 2)
        direct = jnp.max(jnp.abs(between)) * (grid.step / np.pi) ** 2

        norm = norm_or_one(y)
        if self.unseen is not None:
            multiplied = dict(p=slope, q=y, r=jnp.ones_like(y), mu=integral)
            missed = sum(self.unseen[key] * jnp.abs(part[::2]) for key, part in multiplied.items())
            amplified += jnp.max(matmul(jnp.abs(green[:, 1:] + green[:, :-1]) / 2, missed))
        if self.kernel is not None:
            kernel += self.kernel.unseen * norm
        rounding = solved.response(solved.rounding_defect()) / norm
        kernel = _SAFETY * kernel / norm
        # An answer ruined by a huge kernel at t > x says nothing about the problem's uniqueness.
        terms = jnp.max(jnp.abs(curvature)) + jnp.max(jnp.abs(data["r"])) + norm / grid.unit**2
        ruined = jnp.max(jnp.abs(at_nodes)) > math.sqrt(epsilon()) * terms
        kernel = jnp.where(ruined, kernel + rounding, kernel)
        rounding = rounding * ~ruined
        return Errors(_SAFETY * (amplified + direct) / norm, kernel, rounding)

    def soundness(self) -> Soundness:
        valid, kernel = jnp.isfinite(self.grid.step) & (self.grid.step > 0), self.kernel
        if kernel is None:
            return Soundness(valid, True)
        return Soundness(valid & is_admissible(kernel.family, kernel.gamma), kernel.pointwise)

    def probes(self) -> Numeric:
        grid = self.grid
        nodes = [grid.start + round(part * grid.cells) for part in _PROBED]
        return to_working(np.eye(grid.size + 1)[nodes])

    def series(self, unknowns: Array) -> UniformSeries:
        return UniformSeries(self.grid, self.grid.to_coefficients(unknowns[:, None]))

    def explain_non_finite(self) -> str | None:
        kernel = [] if self.kernel is None else [("kernel", self.kernel.samples)]
        return first_non_finite(
            [*self.data.items(), *kernel, ("boundary", self.boundary_values)],
            "Uniform also samples outside the interval and at t > x; Mapped does not.",
        )
