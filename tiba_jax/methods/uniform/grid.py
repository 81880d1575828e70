"""The uniform grid on the widened interval, and series on it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import operators
from ...numerics.arrays import Numeric, matmul, namespace, record, static, to_working
from ...numerics.quadrature import SPARE_NODES, integral_from
from ..base import Series


@record
class UniformGrid:
    """M+1 points, of which number `start` is s and number M − `start` is e."""

    size: int = static()
    start: int = static()
    edges: Numeric  # s and e

    @property
    def cells(self) -> int:
        """The number of steps from s to e, the paper's n."""
        return self.size - 2 * self.start

    @property
    def step(self) -> Numeric:
        return (self.edges[1] - self.edges[0]) / self.cells

    @property
    def unit(self) -> Numeric:
        """dx/dθ, which is b/π."""
        return self.step * (self.size / np.pi)

    @property
    def offsets(self) -> np.ndarray:
        """The inner nodes, in steps from s."""
        return to_working(np.arange(1, self.size) - self.start)

    @property
    def check_offsets(self) -> np.ndarray:
        """The nodes after s up to e, and the midpoints between them, in steps from s."""
        return to_working(np.arange(1, 2 * self.cells + 1) / 2)

    @property
    def check_count(self) -> int:
        """Of the Gauss nodes in the integrals at the check points."""
        return self.cells + 9  # more than the series has terms there, and never the same rule

    @property
    def cutoff(self) -> Array:
        return operators.cutoff(self.offsets, 0.0, float(self.cells), float(self.start))

    def points(self, offsets: np.ndarray) -> Numeric:
        return self.edges[0] + self.step * to_working(offsets)

    def basis(self, index: Numeric, derivative: int) -> Array:
        """(points, M+1): that derivative in x of 1, θ/π and each sin lθ, at θ = π index/M."""
        index = to_working(index)[:, None]
        frequency = to_working(np.arange(1, self.size))[None, :]
        angle = np.pi / self.size * index * frequency
        xp = namespace(index)
        zero = xp.zeros_like(index)
        columns = [
            lambda: [zero + 1, index / self.size, xp.sin(angle)],
            lambda: [zero, zero + 1 / np.pi, frequency * xp.cos(angle)],
            lambda: [zero, zero, -(frequency**2) * xp.sin(angle)],
        ][derivative]()
        return jnp.concatenate(columns, axis=1) / self.unit**derivative

    def detrend(self, values: Numeric) -> Numeric:
        """From grid values (M+1, k) to the inner ones (M−1, k) less the line through the ends."""
        fraction = to_working(np.arange(1, self.size)[:, None] / self.size)
        return values[1:-1] - (1 - fraction) * values[:1] - fraction * values[-1:]

    def to_coefficients(self, values: Numeric) -> Array:
        """From grid values (M+1, k) to the coefficients (M+1, k) of the basis."""
        sines = matmul(operators.sine_matrix(self.size), self.detrend(values))
        return jnp.concatenate([values[:1], values[-1:] - values[:1], 2 / self.size * sines])


@record
class UniformSeries(Series):
    """A straight line plus a sine series."""

    grid: UniformGrid
    coefficients: Array  # (M+1, 1)

    @property
    def anchors(self) -> Numeric:
        return self.grid.edges

    def evaluate(self, x: Array, derivative: int) -> Array:
        index = self.grid.start + (x - self.grid.edges[0]) / self.grid.step
        return matmul(self.grid.basis(index, derivative), self.coefficients)

    def integrate(self, x: Array) -> Array:
        anchors = jnp.full_like(x, self.grid.edges[0])
        return integral_from(
            lambda t: self.evaluate(t, 0), anchors, x, self.grid.size + SPARE_NODES
        )
