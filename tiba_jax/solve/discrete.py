"""An equation made ready for one method, and its solution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax

from ..cpu.compiler import compiler_options, quick_options
from ..cpu.switch import is_tuned, platform_of
from ..cpu.threads import one_blas_thread, wants_one_blas_thread
from ..methods.base import Found, Method, System
from ..methods.choice import check_method, default_method
from ..methods.status import Status
from ..methods.trials import Traits
from ..numerics.arrays import (
    Numeric,
    is_traced,
    is_transformed,
    is_under_jit,
    record,
    static,
    to_working,
)
from ..numerics.precision import needing_its_precision
from ..numerics.transforms.meshes import on_any_mesh
from ..problems.lowering.normal import (
    Equation,
    Fractional,
    Linear,
    away_from_underflow,
    with_dense_matrices,
)
from ..problems.lowering.signature import Signature
from ..tracing.exceptions import RefusedValue
from ..tracing.programs import run_compiled, run_quickly_at_first
from .reporting import Attempt, default_tolerance
from .solution import Solution
from .switches import Suspect, find_suspects, guarded

_SPARE_ROOM = 4  # times the steps of a solve: a thousandth of its tolerance takes twice as many


def solve_system(system: System, tol: Numeric, estimate: bool = True) -> Found:
    """The function that is compiled."""
    found = system.solve(tol, estimate=estimate)
    return found._replace(status=needing_its_precision(found.status))


def _solve_without_estimate(system: System, tol: Numeric) -> Found:
    return solve_system(system, tol, estimate=False)


def _run(solve: Callable[[System, Numeric], Found], system: System, tol: Numeric) -> Found:
    """Compile and call `solve`, as suits the platform."""
    platform, load = platform_of((system, tol)), system.workload()
    options = compiler_options(platform, load)
    run = partial(run_compiled, solve, options)
    if quick := quick_options(platform, load):
        run = partial(run_quickly_at_first, solve, quick, options)
    if is_tuned(platform) and wants_one_blas_thread(load):
        with one_blas_thread():
            return jax.block_until_ready(run(system, tol))
    return run(system, tol)


@record
class Discrete:
    """A problem with its functions sampled or traced: all that a compiled solve needs."""

    method: Method = static()
    order: int = static()
    signature: Signature = static()
    has_tables: bool = static()
    traits: Traits = static()
    system: System
    unit: Numeric | None  # of y in the system, or None for 1
    suspects: list[Suspect]  # of jumping

    def tolerance(self, tol: Numeric | float | None) -> Numeric:
        """`tol`, or for None its default."""
        return to_working(default_tolerance(self.has_tables) if tol is None else tol)

    def solve(self, tol: Numeric | float | None, estimate: bool = True) -> Solution:
        """Solve, leaving any failure in the status. A method may skip the `estimate`."""
        run = solve_system if estimate else _solve_without_estimate
        found = _run(run, self.system, self.tolerance(tol))
        status, scale = found.status, self.unit
        if self.suspects:
            status, one = on_any_mesh(partial(guarded, self.signature), self.suspects, found)
            scale = one if scale is None else one * scale
        parts = found.estimate, status, found.series, found.errors, scale
        return Solution(self.method, self.order, self.signature.shape, *parts)

    def solve_sparingly(self, tol: Numeric | float | None) -> Solution:
        """As `solve`, but on concrete values with no more room for steps than proves needed.

        Its method then has room to spare, for problems that are like this one.
        """
        is_concrete = not (is_traced((self, tol)) or is_under_jit())
        for room in self.system.rooms_to_try() if is_concrete else ():
            solution = replace(self, system=self.system.with_room(room, False)).solve(tol)
            needed = _SPARE_ROOM * solution._series.count_steps()
            # Tighter steps that would have met `tol` may not have fitted.
            if solution.ok or (needed <= room and solution.status != Status.OUT_OF_PANELS):
                roomy = min(1 << max(needed - 1, room - 1).bit_length(), self.system.room)
                return replace(solution, method=self.method.with_room(roomy))
        return self.solve(tol)


def discretise(equation: Equation, method: Method | None, may_rescale: bool = True) -> Discrete:
    """Call the functions of `equation`. Nothing after this does."""
    check_method(method)
    method = method or default_method(equation)
    law = equation.law
    signature = equation.signature
    equation = equation if method.takes_sparse_matrices else with_dense_matrices(equation)
    if refusal := method.refusal(equation):
        raise RefusedValue(f"`method` {type(method).__name__} cannot take {refusal}")
    equation, unit = away_from_underflow(equation) if may_rescale else (equation, None)
    method, system = method.discretise(equation)
    # Samples of a function that only compares its parameter are concrete, even under `grad`.
    may_differentiate = is_traced(system) or (is_transformed() and not is_under_jit())
    suspects = find_suspects(equation, system.locates_switches_of) if may_differentiate else []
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
    return Discrete(method, order, signature, bool(equation.tables), traits, system, unit, suspects)


def attempt(equation: Equation, method: Method | None, tol: Numeric | float | None) -> Attempt:
    """Solve, leaving any failure in the status."""
    discrete = discretise(equation, method)
    solution = discrete.solve_sparingly(tol)
    limit = discrete.tolerance(tol)
    return Attempt(solution, discrete.system, discrete.traits, equation, limit)
