"""`solve` and `assemble`: sample the problem, run the core, and report."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..arrays import AnyArray, concrete, is_under_jit, record, static, to_working
from ..methods import Method, check_method, make_system, sampled
from ..methods.interface import DirectSystem, LinearSystem, NonlinearSystem, System
from ..methods.mapped.settings import Mapped
from ..methods.marching.settings import Marching
from ..methods.marching.system import MarchingSystem
from ..methods.sampled.settings import Sampled
from ..problems.equations import Problem, lower
from ..problems.normal import Equation, Linear
from .compiling import run_compiled
from .direct import solve_directly
from .linear import assemble_system, solve_system
from .marching import solve_marching
from .nonlinear import solve_nonlinear
from .policy import Traits
from .progress import Progress
from .solution import Solution
from .status import (
    AccuracyWarning,
    SolveError,
    Status,
    as_tolerance,
    default_tolerance,
    has_values,
    precision_advice,
)

_CORES = {
    LinearSystem: solve_system,
    NonlinearSystem: solve_nonlinear,
    MarchingSystem: solve_marching,
    DirectSystem: solve_directly,
}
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
    has_tables: bool = static()
    traits: Traits = static()
    system: System

    @property
    def value(self) -> jax.ShapeDtypeStruct:
        """The shape and the type of y at one point."""
        signature = getattr(self.system, "signature", None)
        parts = jax.tree.leaves(self.system) if signature is None else [signature]
        is_complex = any(
            jax.dtypes.issubdtype(getattr(part, "dtype", type(part)), np.complexfloating)
            for part in parts
        )
        return jax.ShapeDtypeStruct(self.system.shape, to_working(1j if is_complex else 1.0).dtype)

    def tolerance(self, tol: AnyArray) -> AnyArray:
        """`tol`, or for None its default."""
        return to_working(default_tolerance(self.has_tables) if tol is None else tol)

    def solve(self, tol: AnyArray, estimate: bool = True) -> Solution:
        """Solve, leaving any failure in the status. All but Marching can skip the `estimate`."""
        system = self.system
        core = next(core for kind, core in _CORES.items() if isinstance(system, kind))
        tol = self.tolerance(tol) if estimate or isinstance(system, MarchingSystem) else None
        return Solution(
            self.method, self.order, system.shape, *run_compiled(core, [system], system, tol)
        )


class Attempt(NamedTuple):
    """A solution that has not been reported on, with what it solves."""

    solution: Solution
    system: System
    traits: Traits
    equation: Equation
    tol: AnyArray


def default_method(equation: Equation) -> Method:
    """The choice depends on the structure alone, so `jit` does not change it."""
    if sampled.suits(equation):
        return Sampled()
    kernels = [term.kernel for term in equation.terms]
    has_own_scales = (
        equation.first_values is not None
        or equation.tables
        or any(k.lagged or callable(k.gamma) or np.ndim(k.gamma) for k in kernels)
    )
    marches = equation.has_delays or (has_own_scales and equation.is_initial_value)
    return Marching() if marches else Mapped()


def discretise(equation: Equation, method: Method | None) -> Discrete:
    """Call the functions of `equation`. Nothing after this does."""
    check_method(method)
    method, system = make_system(equation, method or default_method(equation))
    order = equation.order if equation.first_values is None else len(equation.first_values)
    singular = [term for term in equation.terms if term.kernel.family != "plain"]
    traits = Traits(
        order=equation.order,
        stretches=len(equation.edges) - 1,
        components=int(np.prod(system.shape)),
        is_linear=isinstance(equation.law, Linear),
        is_initial_value=equation.is_initial_value,
        is_singular=bool(singular),
        needs_grading=any(term.derivative == equation.order for term in singular),
        samples=getattr(system, "count", 0),
    )
    return Discrete(method, order, bool(equation.tables), traits, system)


def assemble(problem: Problem, method: Method | None = None) -> tuple[Array, Array]:
    """The linear system of a `VIDE` or `LinearIDE`: Φ with shape (N, N) and Ψ with shape (N,).

    For `Uniform`, N = M+1 and the unknowns are the grid values. For `Mapped`, each panel has
    M−1 weighted values of the highest derivative, then the lower derivatives at its start.
    """
    if isinstance(method, Marching | Sampled):
        name = type(method).__name__
        raise TypeError(f"`method` {name} never forms one matrix. Use Mapped or Uniform.")
    system = discretise(lower(problem), method or Mapped()).system
    if not isinstance(system, LinearSystem):
        raise TypeError("`problem` is nonlinear, so it has no matrix to assemble. Use `solve`.")
    return assemble_system(system)


def attempt(equation: Equation, method: Method | None, tol: AnyArray) -> Attempt:
    """Solve, leaving any failure in the status."""
    discrete = discretise(equation, method)
    solution, limit = discrete.solve(tol), discrete.tolerance(tol)
    return Attempt(solution, discrete.system, discrete.traits, equation, limit)


def _table_advice(equation: Equation) -> str:
    """A function that calls a table outside its range gets NaN."""
    listed = (f"`{name}` {knots}" for name, own in equation.tables.items() for knots in own)
    return f" A Table gives NaN outside its points, which are for {', and '.join(listed)}."


def report(result: Attempt, preface: str = "", hint: str = "") -> Solution:
    """Raise or warn if the status is known and not `OK`. `hint` follows if finer grids may help."""
    solution = result.solution
    try:
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return solution
    if status is Status.OK:
        return solution
    grid_may_help = status in _GRID_MAY_HELP and not isinstance(solution.method, Marching | Sampled)
    advice = solution.message + (hint if grid_may_help else "") + precision_advice()
    if status in (Status.INVALID, Status.NOT_POINTWISE):
        raise ValueError(status.message)
    if status is Status.NON_FINITE:
        advice, preface = result.system.explain_non_finite() or advice, ""
    if status in (Status.NON_FINITE, Status.RHS_UNDEFINED) and result.equation.tables:
        advice += _table_advice(result.equation)
    if not has_values(status):
        raise SolveError(preface + advice, status)
    estimate, limit = concrete(solution.error_estimate), concrete(result.tol)
    figures = "The error estimate exceeds `tol`. "
    if estimate is not None and limit is not None:
        figures = f"The error estimate {estimate:.1e} exceeds tol = {limit:.1e}. "
    warnings.warn(preface + figures + advice, AccuracyWarning, stacklevel=3)
    return solution


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve with one method, with the same result inside and outside `jit`.

    `method` defaults to `Sampled()` for a linear convolution equation with a `Table`. It defaults
    to `Marching()` for a `FractionalDE`, and for another initial-value problem with a `Delay`, a
    `Convolution`, a `Table` or an order that varies. Otherwise it is `Mapped()`.
    `tol` is relative to max |y| and defaults to √eps, or to 1e-3 if the problem has a `Table`.
    `Marching` works to meet it; for the other methods it decides only the status.
    `progress` is whether to say on standard error what it is doing. None does after a few seconds.

    On concrete values a failure raises `SolveError`, and an error
    estimate above `tol` gives an `AccuracyWarning`. Under `jit` or `vmap`, read `ok` and `status`.
    """
    with Progress("solve", progress) as shown:
        equation = lower(problem)
        shown.doing("tracing" if is_under_jit() else "compiling and solving")
        result = attempt(equation, method, as_tolerance(tol))
        concrete(result.solution.status)  # which waits for it
    return report(result, hint=" solve_adaptive searches for a grid.")
