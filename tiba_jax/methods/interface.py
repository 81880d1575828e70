"""What a method hands to the solvers."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..arrays import AnyArray, epsilon, matmul


class Series(Protocol):
    """A solution as a function of x, a pytree of arrays."""

    @property
    def interval(self) -> tuple[Array, Array]: ...

    def evaluate(self, x: Array, derivative: int) -> Array:
        """The derivative at points (n,) of the interval, with shape (n, d)."""


class Errors(NamedTuple):
    """The estimated error relative to max |y|, by its source."""

    solution: Array
    kernel: Array
    rounding: Array


class Soundness(NamedTuple):
    """The checks on the input that have to wait for traced values."""

    valid: AnyArray  # the interval and the exponents are admissible
    pointwise: AnyArray  # kernels that were called on arrays agree with single points


class Solved(NamedTuple):
    """A linear system of size N with its answer.

    `green` (probes, N) says how y at each of the method's probes responds to a defect in each row.
    """

    matrix: Array
    rhs: Array
    unknowns: Array
    green: Array

    def magnitude(self) -> Array:
        """The size of the terms in each row, shape (N,). It is finite if the system is."""
        sizes = jnp.abs(self.unknowns)
        # Unit unknowns also stand in for a zero answer, which says nothing about uniqueness.
        largest = jnp.max(sizes)
        sizes = jnp.where((largest > 0) & (largest < jnp.inf), sizes, 1)
        return matmul(jnp.abs(self.matrix), sizes) + jnp.abs(self.rhs)

    def rounding_defect(self) -> Array:
        """A bound on what rounding, in the entries and in the solve, leaves in each row."""
        residual = matmul(self.matrix, self.unknowns) - self.rhs
        return 2 * epsilon() * self.magnitude() + jnp.abs(residual)

    def response(self, defect: Array) -> Array:
        """The largest change in y that row defects of these sizes can cause."""
        return jnp.max(matmul(jnp.abs(self.green), defect.reshape(-1)))


class LinearSystem(Protocol):
    """A linear problem with its functions sampled, a pytree of arrays."""

    def assemble(self) -> tuple[Array, Array]:
        """The matrix (N, N) and the right-hand side (N,)."""

    def soundness(self) -> Soundness: ...

    def probes(self) -> AnyArray:
        """Rows (probes, N) that give y at a few points from the unknowns."""

    def errors(self, solved: Solved) -> Errors: ...

    def series(self, unknowns: Array) -> Series: ...

    def named_samples(self) -> list[tuple[str, AnyArray]]:
        """The samples that enter the system, for naming one that is not finite."""


def norm_or_one(values: Array) -> Array:
    """max |values|, or 1 if all are zero."""
    norm = jnp.max(jnp.abs(values))
    return jnp.where(norm == 0, 1, norm)
