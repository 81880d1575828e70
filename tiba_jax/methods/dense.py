"""Solving one dense linear system, and judging how it carries defects into y."""

import math
from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cpu.batches import in_lanes_when_large, solve_with_rows
from ..cpu.compiler import Workload
from ..cpu.fusion import stored
from ..cpu.switch import among_many
from ..numerics.arrays import Numeric, PyTree, epsilon, matmul, real_dtype
from ..numerics.transforms.derivatives import same_traces
from .base import Found, Series, System
from .status import Errors, Soundness, Status, input_failures, judge

_SMALL = 2**18  # numbers in a system, up to which vectorised loops save less than they cost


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
        underflow = len(self.rhs) * float(np.finfo(real_dtype()).tiny)
        return 2 * epsilon() * self.magnitude() + jnp.abs(residual) + underflow

    def response(self, defect: Array) -> Array:
        """The largest change in y that row defects of these sizes can cause."""
        return jnp.max(matmul(jnp.abs(self.green), defect.reshape(-1)))


def is_small(system: System) -> bool:
    """For the `Workload` of a dense system."""
    return sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(system)) < _SMALL


class LinearSystem(System):
    """One dense linear system, which implements `assemble` and these."""

    @abstractmethod
    def probes(self) -> Numeric:
        """Rows (probes, N) that give y at a few points from the unknowns."""

    @abstractmethod
    def errors(self, solved: Solved) -> Errors: ...

    @abstractmethod
    def soundness(self) -> Soundness: ...

    @abstractmethod
    def series(self, unknowns: Array) -> Series: ...

    def matrix_data(self) -> PyTree:
        """A pytree with every leaf that the matrix depends on."""
        return self

    def workload(self) -> Workload:
        return Workload(is_small(self), suits_lanes=True)

    def solve(self, tol: Numeric, estimate: bool) -> Found:
        answer_for = _answer_in_lanes if self.workload().suits_elimination else _answer
        with same_traces():
            answer = answer_for((self, tol if estimate else None))
        total, errors = jax.lax.stop_gradient((answer.estimate, answer.errors))
        return Found(total, answer.status, self.series(answer.unknowns), errors)


class _Answer(NamedTuple):
    unknowns: Array
    estimate: Array
    status: Array
    errors: Errors | None


@jax.jit
def _answer(task: tuple[LinearSystem, Numeric | None]) -> _Answer:
    system, tol = task
    matrix, rhs = system.assemble()
    dtype = jnp.result_type(matrix, rhs)
    matrix, rhs = matrix.astype(dtype), rhs.astype(dtype)
    if among_many.value:  # which reads it many times
        matrix = stored(matrix)
    unknowns, green = solve_with_rows(matrix, rhs, system.probes())

    frozen, arrays = jax.lax.stop_gradient((system, (matrix, rhs, unknowns)))
    errors, finite = None, jnp.asarray(True)
    if tol is not None:
        solved = Solved(*arrays, green)
        errors = frozen.errors(solved)
        finite = jnp.all(jnp.isfinite(solved.magnitude()))
    estimate, status = judge(
        errors, tol, (~finite, Status.NON_FINITE), *input_failures(frozen.soundness())
    )
    return _Answer(unknowns, estimate, status, errors)


def _matrix_bytes(task: tuple, varies: tuple) -> int:
    if not any(jax.tree.leaves(varies[0].matrix_data())):
        return 0
    axes = jax.tree.map(lambda has: 0 if has else None, varies[0])
    matrix, rhs = jax.eval_shape(jax.vmap(lambda system: system.assemble(), (axes,)), task[0])
    return rhs.shape[1] ** 2 * jnp.result_type(matrix, rhs).itemsize


_answer_in_lanes = in_lanes_when_large(_answer, _matrix_bytes)
