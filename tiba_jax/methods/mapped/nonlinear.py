"""A nonlinear equation: tracing its functions, finding the root, and judging it."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.batches import factorise
from ...cpu.compiler import Workload
from ...numerics.arrays import (
    Numeric,
    PyTree,
    UserCallable,
    concrete,
    einsum,
    from_real,
    matmul,
    namespace,
    record,
    to_real,
)
from ...numerics.factorisation import solve_factored
from ...numerics.transforms.derivatives import directional, implicit_root, linearise
from ...problems.lowering.normal import Fractional, Nonlinear
from ...tracing.calls import Program, make_program, trace_everywhere
from ...tracing.exceptions import RefusedValue
from ...tracing.sampling import sample
from ..base import Found, System, first_non_finite
from ..dense import Solved, is_small
from ..status import NO_DIGITS, Status, input_failures, judge
from .averaging import Averaged
from .continuation import find_root
from .equations import Equations, Integrand, NonlinearData
from .grid import fitting_matrix
from .space import Sampler, Samples
from .terms.memory import source_points


def _residual(equations: Equations, vector: Array, reached: Numeric | None = None) -> Array:
    ranks = equations.ranks
    active = ranks < (ranks.size if reached is None else reached)
    return to_real(equations.residual(from_real(vector, equations.plain_start), active))


def _change_in_root(system: NonlinearData, root: Array, tangents: dict[int, Array]) -> Array:
    matrix = linearise(partial(_residual, Equations(system)), root)[0]
    change = directional(lambda moved: _residual(Equations(moved), root), system, tangents)[1]
    return solve_factored(matrix, factorise(matrix), -change)


def _linearised(equations: Equations, root: Array) -> Solved:
    """The linear system that `root` solves, up to its residual."""
    jacobian, values = linearise(lambda vector: _residual(equations, vector), root)
    unknowns, values = (from_real(v, equations.plain_start).reshape(-1) for v in (root, values))
    size = len(unknowns)
    factors = factorise(jacobian)
    probes = equations.space.probes()
    if jnp.iscomplexobj(unknowns):
        # The real and imaginary part of y each respond to both parts of a defect.
        both = factors.solve_rows(jnp.kron(jnp.eye(2, dtype=probes.dtype), probes))
        green = jnp.hypot(both[:, :size], both[:, size:])
        matrix = jax.lax.complex(jacobian[:size, :size], jacobian[size:, :size])
    else:
        matrix, green = jacobian, factors.solve_rows(probes)
    return Solved(matrix, matmul(matrix, unknowns) - values, unknowns, green)


@record
class MappedNonlinearSystem(NonlinearData, System):
    """One dense nonlinear system."""

    def workload(self) -> Workload:
        return self.space.described_in(Workload(is_small(self)))

    def explain_non_finite(self) -> str | None:
        return first_non_finite(self.space.named_samples())

    def solve(self, tol: Numeric, estimate: bool) -> Found:
        return _solve(self, tol if estimate else None)


def _solve(system: NonlinearData, tol: Numeric | None) -> Found:
    frozen = Equations(jax.lax.stop_gradient(system))
    nodes = frozen.ranks.size
    causal = frozen.is_causal()
    start = to_real(frozen.plain_start)
    has_guess = frozen.system.has_guess
    guess = jnp.where(has_guess, to_real(frozen.system.guess), start)
    progress = find_root(partial(_residual, frozen), guess, has_guess, start, nodes, causal)
    # The iterations stay out of the derivatives, which come from the equations at the root.
    root = implicit_root(_change_in_root, system, progress.unknowns)

    errors, spurious = None, jnp.asarray(False)
    if tol is not None:
        errors = frozen.errors(_linearised(frozen, progress.unknowns))
        # Discrete equations can have a root where the true one has none. It is far from resolved.
        spurious = ~(jnp.sum(errors.solution) + errors.kernel < NO_DIGITS) & (
            errors.rounding < NO_DIGITS
        )
    failed = (progress.reached < nodes) | spurious
    found = from_real(progress.unknowns, frozen.plain_start)
    runs_away = causal & frozen.runs_away(found, frozen.ranks < progress.reached)
    # A failure with `rhs` not finite from the very start points at the data.
    finite = jnp.all(jnp.isfinite(_residual(frozen, guess))) | (progress.reached == nodes)
    estimate, status = judge(
        errors,
        tol,
        (failed, Status.NOT_CONVERGED),
        ((progress.reached < nodes) & progress.met_nan, Status.RHS_UNDEFINED),
        (failed & runs_away, Status.BLOW_UP),
        (~finite, Status.NON_FINITE),
        *input_failures(system.space.soundness()),
    )
    series = system.space.series(from_real(root, frozen.plain_start))
    states = frozen.states(found) if system.signature.may_jump else None
    return Found(estimate, status, series, errors, states)


def sample_nonlinear(sampler: Sampler, law: Nonlinear | Fractional) -> MappedNonlinearSystem:
    """Call and trace the functions of a nonlinear equation."""
    equation = sampler.equation
    grid = sampler.grid
    panels = sampler.panels
    scan = sampler.use_scan()
    space, signature = sampler.space(equation.integrals), equation.signature
    nodes = panels.points(grid.nodes.position)
    guess = sample(0.0 if law.guess is None else law.guess, "guess", nodes)
    known = concrete(guess)
    if known is not None and not np.isfinite(known).all():
        raise RefusedValue("`guess` must be finite on the whole interval, and it is not.")

    given = (guess, *(samples for _, samples in space.named_samples()))
    dtype = jnp.result_type(signature.dtype, *given, *jax.tree.leaves(space.boundary_matrix))
    signature = signature._replace(dtype=dtype)
    y, memory = signature.example_y(), signature.example_memory()

    scanned = np.concatenate([grid.nodes.position, scan.position])

    def at_nodes(name: str, function: UserCallable, *states: PyTree) -> Program | Averaged:
        program = make_program(function, name, nodes.reshape(-1), *states)
        # The user's `rhs` of a fractional equation is an integrand.
        if name not in equation.tables or (function is law.rhs and isinstance(law, Fractional)):
            return program
        cells, x = sampler.cells(name)
        return Averaged(cells, program, trace_everywhere(function, name, 1, *states), x)

    def integrand(index: int) -> Integrand | None:
        term = equation.integrals[index]
        if term.integrand is None:
            return None
        pieces = space.memories[index].check_pieces
        sets = [
            panels.points(scanned),
            *(source_points(panels, p.rule, np.array(p.sources)) for p in pieces),
        ]
        (name, function), states = term.integrand, signature.integrand_states(term, index)
        at_scan, *checks = (make_program(function, name, t.reshape(-1), *states) for t in sets)
        own = at_nodes(name, function, *states)
        return Integrand(term.reads_memory, own, tuple(checks), at_scan)

    rhs = (
        make_program(law.rhs, "rhs", panels.points(position).reshape(-1), y, memory)
        for position in (grid.checks.position, scanned)
    )
    count, _, components = space.layout
    guess = guess.reshape(*guess.shape[:2], -1)
    guess = namespace(guess).broadcast_to(guess, (count, space.rows, components))
    fit = np.einsum if known is not None else einsum
    return MappedNonlinearSystem(
        signature=signature,
        has_fredholm=any(term.whole_interval for term in equation.integrals),
        space=space,
        rhs=Samples(at_nodes("rhs", law.rhs, y, memory), *cast(tuple, rhs)),
        integrands=tuple(map(integrand, range(len(equation.integrals)))),
        has_guess=np.asarray(law.guess is not None),
        guess=fit("nr,prd->pnd", fitting_matrix(sampler.key), guess).astype(dtype),
    )
