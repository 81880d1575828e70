"""`solve` and `assemble`: sample the problem, run the core, and report."""

from jax import Array

from ..methods.base import Method
from ..methods.choice import check_method, default_method
from ..numerics.arrays import concrete, is_under_jit
from ..numerics.transforms.meshes import is_sharded_by_type
from ..problems.equations import Problem, lower
from ..tracing.programs import run_compiled
from ..tracing.traces import trace
from .discrete import attempt, discretise
from .progress import Progress
from .reporting import as_tolerance, report
from .solution import Solution


def assemble(problem: Problem, method: Method | None = None) -> tuple[Array, Array]:
    """The linear system of a `VIDE` or `LinearIDE`: Φ with shape (N, N) and Ψ with shape (N,).

    For `Uniform`, N = M+1 and the unknowns are the grid values. For `Mapped`, each panel has
    M−1 weighted values of the highest derivative, then the lower derivatives at its start.
    """
    check_method(method)
    if method is not None and not method.is_dense:
        name = type(method).__name__
        raise TypeError(f"`method` {name} never forms one matrix. Use Mapped or Uniform.")
    equation = lower(problem)
    method = method or default_method(equation, must_be_dense=True)
    system = discretise(equation, method, may_rescale=False).system
    return run_compiled(type(system).assemble, {}, system)


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve with one method, with the same result inside and outside `jit`.

    Without `method`, the structure of the problem decides: see "Which method" in the manual.
    `tol` is relative to max |y| and defaults to √eps, or to 1e-3 if the problem has a `Table`.
    `Marching` works to meet it; for the other methods it decides only the status.
    `progress` is whether to say on standard error what it is doing. None does after a few seconds.

    On concrete values a failure raises `SolveError`, and an error
    estimate above `tol` gives an `AccuracyWarning`. Under `jit` or `vmap`, read `ok` and `status`.
    """
    if is_sharded_by_type(problem):  # as a trace, the preparation too is batched on plain types
        return trace(lambda: discretise(lower(problem), method))().solve(as_tolerance(tol))
    with Progress("solve", progress) as shown:
        equation = lower(problem)
        shown.doing("tracing" if is_under_jit() else "compiling and solving")
        result = attempt(equation, method, as_tolerance(tol))
        concrete(result.solution.status)  # which waits for it
    return report(result, hint=" solve_adaptive searches for a grid.")
