"""An equation made ready for one method, and its solution."""

import jax

from ..cpu.compiler import compiler_options
from ..methods.base import Found, Method, System
from ..methods.choice import check_method, default_method
from ..methods.trials import Traits
from ..numerics.arrays import AnyArray, record, static, to_working
from ..problems.normal import Equation, Fractional, Linear
from ..tracing.programs import run_compiled
from .reporting import Attempt, default_tolerance
from .solution import Solution


def solve_system(system: System, tol: AnyArray) -> Found:
    """The function that is compiled."""
    return system.solve(tol, estimate=True)


def _solve_without_estimate(system: System, tol: AnyArray) -> Found:
    return system.solve(tol, estimate=False)


@record
class Discrete:
    """A problem with its functions sampled or traced: all that a compiled solve needs."""

    method: Method = static()
    order: int = static()
    value: jax.ShapeDtypeStruct = static()  # y at one point
    has_tables: bool = static()
    traits: Traits = static()
    system: System

    def tolerance(self, tol: AnyArray) -> AnyArray:
        """`tol`, or for None its default."""
        return to_working(default_tolerance(self.has_tables) if tol is None else tol)

    def solve(self, tol: AnyArray, estimate: bool = True) -> Solution:
        """Solve, leaving any failure in the status. A method may skip the `estimate`."""
        run = solve_system if estimate else _solve_without_estimate
        options = compiler_options(self.system.workload())
        found = run_compiled(run, options, self.system, self.tolerance(tol))
        return Solution(self.method, self.order, self.value.shape, *found)


def discretise(equation: Equation, method: Method | None) -> Discrete:
    """Call the functions of `equation`. Nothing after this does."""
    check_method(method)
    method, law, signature = method or default_method(equation), equation.law, equation.signature
    if refusal := method.refusal(equation):
        raise ValueError(f"`method` {type(method).__name__} cannot take {refusal}")
    method, system = method.discretise(equation)
    singular = [term for term in equation.integrals if term.kernel.family != "plain"]
    traits = Traits(
        order=equation.order,
        stretches=len(equation.edges) - 1,
        components=signature.components,
        is_linear=isinstance(law, Linear),
        is_initial_value=equation.is_initial_value,
        is_singular=bool(singular),
        needs_grading=any(term.derivative == equation.order for term in singular),
        samples=system.samples,
    )
    order = len(law.initial) if isinstance(law, Fractional) else equation.order
    value = jax.ShapeDtypeStruct(signature.shape, signature.dtype)
    return Discrete(method, order, value, bool(equation.tables), traits, system)


def attempt(equation: Equation, method: Method | None, tol: AnyArray) -> Attempt:
    """Solve, leaving any failure in the status."""
    discrete = discretise(equation, method)
    solution, limit = discrete.solve(tol), discrete.tolerance(tol)
    return Attempt(solution, discrete.system, discrete.traits, equation, limit)
