"""The paper's system Φ V = Ψ for the grid values V, and its error estimate."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import operators
from ...arrays import AnyArray, epsilon, matmul, record, to_working
from ...problems.boundary import expand
from ...problems.equations import VIDE, Problem
from ...problems.kernels import is_admissible, split
from ...problems.sampling import Sampled, sample_kernel
from .. import quadrature
from ..interface import Errors, Solved, Soundness, norm_or_one
from ..settings import Uniform
from .grid import UniformGrid, UniformSeries
from .memory import PARTS_NODES, Kernel, memory_matrix, power_rule

_SAFETY = 2.0


@record
class UniformSystem:
    """A scalar `VIDE`, sampled."""

    grid: UniformGrid
    data: dict[str, AnyArray]  # p, q, r and mu at the inner nodes
    check_data: dict[str, AnyArray]
    kernel: Kernel | None
    boundary_matrix: AnyArray  # (2, 4)
    boundary_values: AnyArray  # (2,)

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

    def _check_integrals(self, kernel: Kernel, coefficients: Array) -> Array:
        """The integral at the check points, by a rule that stays at t < x."""
        grid, count = self.grid, _check_count(self.grid)
        nodes, misfit = map(to_working, quadrature.layer_probes(count))
        fraction = (grid.start + grid.check_offsets[:, None] * nodes[None, :]) / grid.size
        wave = _sine_sum(coefficients[2:], np.pi * jnp.asarray(fraction))
        y = coefficients[0] + coefficients[1] * fraction + wave
        weights = power_rule(kernel, grid.step * grid.check_offsets, count)
        shares = quadrature.layer_shares(kernel.family, kernel.gamma, count)
        return quadrature.with_layers(weights, kernel.check_samples * y, misfit, shares)

    def errors(self, solved: Solved) -> Errors:
        """The residual of the true equation inside the interval, carried through the system."""
        grid, data = self.grid, self.check_data
        coefficients = grid.to_coefficients(solved.unknowns[:, None])[:, 0]
        index = grid.start + grid.check_offsets
        y, slope, curvature = (matmul(grid.basis(index, j), coefficients) for j in range(3))
        residual = data["p"] * slope + data["q"] * y + data["r"] - curvature
        if self.kernel is not None:
            residual += data["mu"] * self._check_integrals(self.kernel, coefficients)
        between, at_nodes = residual[0::2], residual[1::2]

        theta = operators.theta_matrix(grid.size)[:, grid.start - 1 : grid.size - grid.start]
        green = matmul(solved.green[:, 1:-1], theta)  # the response to a defect at each node
        kernel = jnp.max(jnp.abs(matmul(green[:, 1:], at_nodes)))
        # Between nodes the residual alternates in sign, and only what fails to cancel is amplified.
        parts = (green[:, 1:] + green[:, :-1]) / 2 * between[None, :]
        amplified = jnp.max(jnp.abs(jnp.sum(parts, axis=1)) + jnp.abs(parts[:, 0]) / 2)
        direct = jnp.max(jnp.abs(between)) * (grid.step / np.pi) ** 2

        norm = norm_or_one(y)
        rounding = solved.response(solved.rounding_defect()) / norm
        kernel = _SAFETY * kernel / norm
        # An answer ruined by a huge kernel at t > x says nothing about the problem's uniqueness.
        terms = jnp.max(jnp.abs(curvature)) + jnp.max(jnp.abs(data["r"])) + norm / grid.unit**2
        ruined = jnp.max(jnp.abs(at_nodes)) > math.sqrt(epsilon()) * terms
        kernel, rounding = jnp.where(ruined, kernel + rounding, kernel), rounding * ~ruined
        return Errors(_SAFETY * (amplified + direct) / norm, kernel, rounding)

    def soundness(self) -> Soundness:
        valid, kernel = jnp.isfinite(self.grid.step) & (self.grid.step > 0), self.kernel
        if kernel is None:
            return Soundness(valid, True)
        return Soundness(valid & is_admissible(kernel.family, kernel.gamma), kernel.pointwise)

    def probes(self) -> AnyArray:
        grid = self.grid
        nodes = [grid.start + round(part * grid.cells) for part in (0, 0.29, 0.5, 0.66, 1)]
        return to_working(np.eye(grid.size + 1)[nodes])

    def series(self, unknowns: Array) -> UniformSeries:
        return UniformSeries(self.grid, self.grid.to_coefficients(unknowns[:, None]))

    def named_samples(self) -> list[tuple[str, AnyArray]]:
        kernel = [] if self.kernel is None else [("kernel", self.kernel.samples)]
        return [*self.data.items(), *kernel, ("boundary", self.boundary_values)]


def _sine_sum(coefficients: Array, theta: Array) -> Array:
    """Σ coefficients[l−1] sin lθ, by Clenshaw's recurrence."""
    twice_cosine = 2 * jnp.cos(theta)

    def step(state: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + twice_cosine * state[0] - state[1], state[0]), None

    zero = jnp.zeros(theta.shape, coefficients.dtype)
    (total, _), _ = jax.lax.scan(step, (zero, zero), coefficients, reverse=True, unroll=4)
    return total * jnp.sin(theta)


def _check_count(grid: UniformGrid) -> int:
    return grid.cells + 9


def _refuse(what: str) -> ValueError:
    return ValueError(f"`method` Uniform does not cover {what}. Use Mapped, the default method.")


def _sample_scalar(data: AnyArray, name: str, *points: AnyArray) -> Sampled:
    sampled = sample_kernel(data, name, *points)
    shape = sampled.values.shape[points[0].ndim :]
    if shape:
        raise _refuse(f"systems, and `{name}` has shape {shape} at one point")
    return sampled


def _sample_kernel(problem: VIDE, method: Uniform, grid: UniformGrid) -> Kernel:
    family, gamma, smooth = split(problem.kernel)
    treatment = "interpolation" if family == "plain" else method.singular
    rows = grid.offsets[:, None]
    if treatment == "moments":
        columns = rows * quadrature.gauss(grid.size)[0]
    elif treatment == "interpolation":
        columns = rows.T
    else:
        nodes = quadrature.gauss(PARTS_NODES)[0] if callable(smooth) else np.ones(1)
        rows, columns = rows[..., None], rows.T[..., None] + (rows - rows.T)[..., None] * nodes
    samples = _sample_scalar(smooth, "kernel", grid.points(rows), grid.points(columns))

    rows = grid.check_offsets[:, None]
    x = grid.points(rows)
    t = grid.points(rows * quadrature.layer_probes(_check_count(grid))[0])
    checks = _sample_scalar(smooth, "kernel", x, quadrature.strictly_inside(t, grid.edges[0], x))
    pointwise = samples.pointwise & checks.pointwise
    return Kernel(treatment, family, to_working(gamma), samples.values, checks.values, pointwise)


def sample_uniform(problem: Problem, method: Uniform) -> UniformSystem:
    """Call the functions of `problem`, on the widened interval as the paper requires."""
    if not isinstance(problem, VIDE):
        raise _refuse(f"a {type(problem).__name__}")
    if problem.breakpoints:
        raise _refuse("breakpoints")
    if problem._shape():
        raise _refuse("systems")
    grid = UniformGrid(method.size, method._start, problem._edges())
    data, check_data = (
        {
            name: _sample_scalar(getattr(problem, name), name, x).values
            for name in ("p", "q", "r", "mu")
        }
        for x in (grid.points(grid.offsets), grid.points(grid.check_offsets))
    )
    kernel = None if problem.kernel is None else _sample_kernel(problem, method, grid)
    assert problem.boundary is not None
    matrix, values = expand(problem.boundary, 2, 1)
    return UniformSystem(grid, data, check_data, kernel, matrix.reshape(2, 4), values.reshape(2))
