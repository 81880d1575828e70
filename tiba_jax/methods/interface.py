"""What a method hands to the solvers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import AnyArray, concrete, epsilon, matmul

LARGEST_ELIMINATED = 66  # unknowns, past which a block of members outgrows the cache
LARGEST_IN_FULL = 22  # unknowns, past which elimination runs in single precision


class Series(Protocol):
    """A solution as a function of x, a pytree of arrays."""

    @property
    def interval(self) -> tuple[Array, Array]: ...

    def evaluate(self, x: Array, derivative: int) -> Array:
        """The derivative at points (n,) of the interval, with shape (n, d)."""

    def integrate(self, x: Array) -> Array:
        """The integral of y from the start to points (n,), with shape (n, d)."""


class Errors(NamedTuple):
    """The estimated error relative to max |y|, by its source."""

    solution: Array  # or the shares (P,) of the panels in it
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


class System(ABC):
    """An equation with its functions sampled or traced, a pytree of arrays.

    Each kind below has one solver, whichever method made it.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of y at one point."""

    @property
    def suits_elimination(self) -> bool:
        """Whether its matrices are small, and likely to need no pivots but among pairs of rows."""
        return False

    @abstractmethod
    def soundness(self) -> Soundness: ...

    @abstractmethod
    def explain_non_finite(self) -> str | None:
        """Which of the user's data are not finite, with a remedy, if that can be told."""


class LinearSystem(System):
    """One dense linear system."""

    @abstractmethod
    def assemble(self) -> tuple[Array, Array]:
        """The matrix (N, N) and the right-hand side (N,)."""

    def matrix_data(self) -> Any:
        """A pytree with every leaf that the matrix depends on."""
        return self

    @abstractmethod
    def probes(self) -> AnyArray:
        """Rows (probes, N) that give y at a few points from the unknowns."""

    @abstractmethod
    def errors(self, solved: Solved) -> Errors: ...

    @abstractmethod
    def series(self, unknowns: Array) -> Series: ...


class Equations(Protocol):
    """Nonlinear equations in one array of unknowns. `active` and `ranks` have an entry by node."""

    plain_start: Array

    @property
    def ranks(self) -> np.ndarray:
        """The place of each node from the left."""

    def first_guess(self) -> tuple[AnyArray, Array]:
        """Whether the user gave a guess, and the unknowns to start from."""

    def is_causal(self) -> Array:
        """Whether y up to any x is decided by the data up to x."""

    def residual(self, unknowns: Array, active: AnyArray) -> Array: ...

    def probes(self) -> AnyArray: ...

    def errors(self, solved: Solved) -> Errors: ...

    def runs_away(self, unknowns: Array, active: AnyArray) -> Array:
        """Whether there is evidence of a blow-up."""


class NonlinearSystem(System):
    """One dense nonlinear system."""

    @abstractmethod
    def equations(self) -> Equations: ...

    @abstractmethod
    def series(self, unknowns: Array) -> Series: ...


class DirectSystem(System):
    """A linear system with so much structure that it solves itself."""

    @abstractmethod
    def solve(self, estimate: bool) -> tuple[Errors | None, Series]: ...

    @abstractmethod
    def is_finite(self) -> Array:
        """Whether its data are."""


def first_non_finite(samples: Iterable[tuple[str, AnyArray]], remedy: str = "") -> str | None:
    """A message about the first of the named `samples` that is known not to be finite."""
    for name, values in samples:
        known = concrete(values)
        if known is not None and not np.isfinite(known).all():
            if "kernel" in name:
                remedy = remedy or "Declare a singularity at t = x with PowerKernel or LogKernel."
            remedy = remedy or "It must be finite everywhere inside the interval."
            return f"`{name}` is not finite: it holds NaN or infinity. {remedy}"
    return None


def norm_or_one(values: Array) -> Array:
    """max |values|, or 1 if all are zero."""
    norm = jnp.max(jnp.abs(values))
    return jnp.where(norm == 0, 1, norm)
