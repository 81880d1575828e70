"""`solve` and `assemble`: sample the problem, run the core, and report."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..arrays import AnyArray, concrete, record, static, to_working
from ..methods.mapped.linear import sample_linear
from ..methods.mapped.nonlinear import NonlinearSystem, sample_nonlinear
from ..methods.mapped.panels import resolve
from ..methods.settings import Mapped, Method, Uniform
from ..methods.uniform.linear import sample_uniform
from ..problems.equations import NonlinearIDE, Problem
from .linear import assemble_system, solve_system
from .nonlinear import solve_nonlinear
from .solution import Solution
from .status import AccuracyWarning, SolveError, Status, as_tolerance, has_values, precision_advice

_GRID_MAY_HELP = (
    Status.UNRESOLVED,
    Status.KERNEL_UNRESOLVED,
    Status.SINGULAR,
    Status.NOT_CONVERGED,
)


@record
class Discrete:
    """A problem with its functions sampled or traced: all that a jitted core needs."""

    method: Method = static()
    order: int = static()
    shape: tuple[int, ...] = static()
    system: Any

    def solve(self, tol: AnyArray | None) -> Solution:
        """Solve, leaving any failure in the status. A `tol` of None skips the error estimate."""
        core = solve_nonlinear if isinstance(self.system, NonlinearSystem) else solve_system
        result = core(self.system, None if tol is None else to_working(tol))
        return Solution(self.method, self.order, self.shape, *result)


class Attempt(NamedTuple):
    """A solution that has not been reported on, with the samples that went into it."""

    solution: Solution
    named_samples: list[tuple[str, AnyArray]]


def check_problem(problem: Any, name: str = "`problem`") -> None:
    """Raise TypeError unless `problem` is an equation."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{name} must be a VIDE, LinearIDE or NonlinearIDE, not {type(problem).__name__}."
        )


def check_method(method: Any) -> None:
    """Raise TypeError unless `method` is None or a method."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"`method` must be Mapped(...), Uniform(...) or None, not {method!r}.")


def discretise(problem: Problem, method: Method | None) -> Discrete:
    """Call the functions of `problem`. Nothing after this does."""
    check_problem(problem)
    check_method(method)
    if isinstance(method, Uniform):
        return Discrete(method, problem.order, (), sample_uniform(problem, method))
    method = resolve(method or Mapped(), problem)
    sampler: Any = sample_nonlinear if isinstance(problem, NonlinearIDE) else sample_linear
    system = sampler(problem, method)
    return Discrete(method, problem.order, system.space.shape, system)


def assemble(problem: Problem, method: Method | None = None) -> tuple[Array, Array]:
    """The linear system of a `VIDE` or `LinearIDE`: Φ with shape (N, N) and Ψ with shape (N,).

    For `Uniform`, N = M+1 and the unknowns are the grid values. For `Mapped`, each panel has
    M−1 weighted values of the highest derivative, then the lower derivatives at its start.
    """
    system = discretise(problem, method).system
    if isinstance(system, NonlinearSystem):
        raise TypeError("`problem` is nonlinear, so it has no matrix to assemble. Use `solve`.")
    return assemble_system(system)


def attempt(problem: Problem, method: Method | None, tol: AnyArray) -> Attempt:
    """Solve, leaving any failure in the status."""
    discrete = discretise(problem, method)
    return Attempt(discrete.solve(tol), discrete.system.named_samples())


def report(result: Attempt, tol: AnyArray, preface: str = "", hint: str = "") -> Solution:
    """Raise or warn if the status is known and not `OK`. `hint` follows if finer grids may help."""
    solution = result.solution
    try:
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return solution
    advice = status.message + (hint if status in _GRID_MAY_HELP else "") + precision_advice()
    if status in (Status.INVALID, Status.NOT_POINTWISE):
        raise ValueError(status.message)
    if status is Status.NON_FINITE:
        raise SolveError(_name_non_finite(result), status)
    if not has_values(status):
        raise SolveError(preface + advice, status)
    if status is not Status.OK:
        estimate, limit = concrete(solution.error_estimate), concrete(tol)
        figures = "The error estimate exceeds `tol`. "
        if estimate is not None and limit is not None:
            figures = f"The error estimate {estimate:.1e} exceeds tol = {limit:.1e}. "
        warnings.warn(preface + figures + advice, AccuracyWarning, stacklevel=3)
    return solution


def _name_non_finite(result: Attempt) -> str:
    for name, values in result.named_samples:
        known = concrete(values)
        if known is not None and not np.isfinite(known).all():
            if isinstance(result.solution.method, Uniform):
                remedy = "Uniform also samples outside the interval and at t > x; Mapped does not."
            elif "kernel" in name:
                remedy = "Declare a singularity at t = x with PowerKernel or LogKernel."
            else:
                remedy = "It must be finite everywhere inside the interval."
            return f"`{name}` is not finite: it holds NaN or infinity. {remedy}"
    return Status.NON_FINITE.message + precision_advice()


def solve(problem: Problem, method: Method | None = None, *, tol: float | None = None) -> Solution:
    """Solve at one fixed size, with the same result inside and outside `jit`.

    `method` defaults to `Mapped()`. `tol` is relative to max |y| and defaults to √eps; it decides
    the status, not the work. On concrete values a failure raises `SolveError`, and an error
    estimate above `tol` gives an `AccuracyWarning`. Under `jit` or `vmap`, read `ok` and `status`.
    """
    tol = as_tolerance(tol)
    return report(attempt(problem, method, tol), tol, hint=" solve_adaptive searches for a grid.")
