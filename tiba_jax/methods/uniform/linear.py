"""The paper's system Φ V = Ψ for the grid values V, and its error estimate."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import operators
from ...arrays import AnyArray, epsilon, matmul, record, to_working
from ...problems.kernels import is_admissible
from ...problems.normal import Equation, Linear, Named, Term
from ...problems.sampling import KernelValues, sample_kernel
from .. import quadrature
from ..cosines import clenshaw
from ..interface import Errors, LinearSystem, Solved, Soundness, first_non_finite, norm_or_one
from .grid import UniformGrid, UniformSeries
from .memory import PARTS_NODES, Kernel, memory_matrix, power_rule
from .settings import Uniform

_SAFETY = 2.0


@record
class UniformSystem(LinearSystem):
    """The scalar equation y'' = p y' + q y + r + mu ∫ k y, sampled."""

    grid: UniformGrid
    data: dict[str, AnyArray]  # p, q, r and mu at the inner nodes
    check_data: dict[str, AnyArray]
    kernel: Kernel | None
    boundary_matrix: AnyArray  # (2, 4)
    boundary_values: AnyArray  # (2,)

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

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
        theta = np.pi * jnp.asarray(fraction)
        wave = clenshaw(coefficients[1:], jnp.cos(theta))[1] * jnp.sin(theta)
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

    def explain_non_finite(self) -> str | None:
        kernel = [] if self.kernel is None else [("kernel", self.kernel.samples)]
        return first_non_finite(
            [*self.data.items(), *kernel, ("boundary", self.boundary_values)],
            "Uniform also samples outside the interval and at t > x; Mapped does not.",
        )


def _check_count(grid: UniformGrid) -> int:
    return grid.cells + 9


def _refuse(what: str) -> ValueError:
    return ValueError(f"`method` Uniform does not cover {what}. Use Mapped, the default method.")


def _sample_scalar(data: AnyArray, name: str, *points: AnyArray) -> KernelValues:
    sampled = sample_kernel(data, name, *points)
    shape = sampled.values.shape[points[0].ndim :]
    if shape:
        raise _refuse(f"systems, and `{name}` has shape {shape} at one point")
    return sampled


def _sample_kernel(term: Term, method: Uniform, grid: UniformGrid) -> Kernel:
    family, gamma, smooth, lagged, _ = term.kernel
    if callable(gamma) or np.ndim(gamma):
        raise _refuse("an exponent that varies")
    if lagged and callable(smooth):

        def smooth(x: AnyArray, t: AnyArray) -> AnyArray:
            return term.kernel.smooth(x - t)

    treatment = "interpolation" if family == "plain" else method.singular
    rows = grid.offsets[:, None]
    if treatment == "moments":
        columns = rows * quadrature.gauss(grid.size)[0]
    elif treatment == "interpolation":
        columns = rows.T
    else:
        nodes = quadrature.gauss(PARTS_NODES)[0] if callable(smooth) else np.ones(1)
        rows, columns = rows[..., None], rows.T[..., None] + (rows - rows.T)[..., None] * nodes
    samples = _sample_scalar(smooth, term.kernel_name, grid.points(rows), grid.points(columns))

    rows = grid.check_offsets[:, None]
    x = grid.points(rows)
    t = grid.points(rows * quadrature.layer_probes(_check_count(grid))[0])
    checks = _sample_scalar(
        smooth, term.kernel_name, x, quadrature.strictly_inside(t, grid.edges[0], x)
    )
    pointwise = samples.pointwise & checks.pointwise
    return Kernel(treatment, family, to_working(gamma), samples.values, checks.values, pointwise)


def discretise(equation: Equation, method: Uniform) -> tuple[Uniform, UniformSystem]:
    """Call the functions of `equation`, on the widened interval as the paper requires."""
    law, terms = equation.law, equation.terms
    if not isinstance(law, Linear) or equation.order != 2:
        raise _refuse("equations that are nonlinear, or not of the second order")
    if len(terms) > 1 or any(term.whole_interval or term.derivative for term in terms):
        raise _refuse("several integrals, Fredholm terms, or derivatives under an integral")
    if len(equation.edges) > 2:
        raise _refuse("breakpoints")
    if equation.shape:
        raise _refuse("systems")
    grid = UniformGrid(method.size, method._start, equation.edges)
    q, p, leading = law.coefficients
    named = dict(p=p, q=q, r=law.forcing, mu=terms[0].factor if terms else Named("mu", 0.0))

    def solved_for_curvature(offsets: np.ndarray) -> dict[str, AnyArray]:
        def at_points(data: Named) -> AnyArray:
            return _sample_scalar(data.value, data.name, grid.points(offsets)).values

        scale = -1 / at_points(leading)
        signs = dict(p=1, q=1, r=-law.sign, mu=1)
        return {key: at_points(data) * (signs[key] * scale) for key, data in named.items()}

    data, check_data = map(solved_for_curvature, (grid.offsets, grid.check_offsets))
    kernel = _sample_kernel(terms[0], method, grid) if terms else None
    assert equation.conditions is not None
    matrix, values = equation.conditions.expand(1)
    system = UniformSystem(grid, data, check_data, kernel, matrix.reshape(2, 4), values.reshape(2))
    return method, system
