"""`solve` and `assemble`: sample the problem, run the core, and report."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..arrays import AnyArray, concrete, to_working
from ..methods.interface import LinearSystem
from ..methods.mapped.linear import sample_linear
from ..methods.mapped.nonlinear import sample_nonlinear
from ..methods.mapped.panels import resolve
from ..methods.settings import Mapped, Method, Uniform
from ..methods.uniform.linear import sample_uniform
from ..problems.equations import VIDE, LinearIDE, NonlinearIDE, Problem
from .linear import assemble_system, solve_system
from .nonlinear import solve_nonlinear
from .solution import Solution
from .status import AccuracyWarning, SolveError, Status, as_tolerance, has_values, precision_advice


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


def _prepare(problem: Problem, method: Method | None) -> Method:
    check_problem(problem)
    check_method(method)
    return method if isinstance(method, Uniform) else resolve(method or Mapped(), problem)


def _sample(problem: Problem, method: Method) -> tuple[LinearSystem, tuple[int, ...]]:
    if isinstance(method, Uniform):
        return sample_uniform(problem, method), ()
    if not isinstance(problem, VIDE | LinearIDE):
        raise TypeError("`problem` is nonlinear, so it has no matrix to assemble. Use `solve`.")
    system = sample_linear(problem, method)
    return system, system.space.shape


def assemble(problem: Problem, method: Method | None = None) -> tuple[Array, Array]:
    """The linear system of a `VIDE` or `LinearIDE`: Φ with shape (N, N) and Ψ with shape (N,).

    For `Uniform`, N = M+1 and the unknowns are the grid values. For `Mapped`, each panel has
    M−1 weighted values of the highest derivative, then the lower derivatives at its start.
    """
    return assemble_system(_sample(problem, _prepare(problem, method))[0])


def attempt(problem: Problem, method: Method | None, tol: AnyArray) -> Attempt:
    """Solve, leaving any failure in the status. A `tol` of None skips the error estimate."""
    method, tol = _prepare(problem, method), None if tol is None else to_working(tol)
    if isinstance(problem, NonlinearIDE) and isinstance(method, Mapped):
        nonlinear = sample_nonlinear(problem, method)
        shape, result = nonlinear.space.shape, solve_nonlinear(nonlinear, tol)
        samples = nonlinear.space.named_samples()
    else:
        system, shape = _sample(problem, method)
        result, samples = solve_system(system, tol), system.named_samples()
    return Attempt(Solution(method, problem.order, shape, *result), samples)


def report(result: Attempt, tol: AnyArray, preface: str = "") -> Solution:
    """Raise or warn if the status is known and not `OK`."""
    solution = result.solution
    try:
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return solution
    if status is Status.INVALID:
        raise ValueError(status.message)
    if status is Status.NON_FINITE:
        raise SolveError(_name_non_finite(result), status)
    if not has_values(status):
        raise SolveError(preface + status.message + precision_advice(), status)
    if status is not Status.OK:
        estimate, limit = concrete(solution.error_estimate), concrete(tol)
        figures = "The error estimate exceeds `tol`. "
        if estimate is not None and limit is not None:
            figures = f"The error estimate {estimate:.1e} exceeds tol = {limit:.1e}. "
        message = preface + figures + status.message + precision_advice()
        warnings.warn(message, AccuracyWarning, stacklevel=3)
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
    return report(attempt(problem, method, tol), tol)
