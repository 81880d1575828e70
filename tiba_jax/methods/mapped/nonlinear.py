"""Sampling and tracing the functions of a nonlinear equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, concrete, einsum, namespace, record, static
from ...problems.normal import Equation, Nonlinear
from ...problems.programs import Program, make_program, trace_everywhere
from ...problems.sampling import common_shape, sample
from ...problems.states import Signature, find_signature
from ..interface import NonlinearSystem, Soundness, first_non_finite
from .averaging import Averaged
from .equations import Equations
from .grid import fitting_matrix
from .memory import source_points
from .series import MappedSeries
from .settings import Mapped
from .space import Sampler, Samples, Space


@record
class Integrand:
    """An integrand at the nodes, and at those of each check piece."""

    reads_memory: bool = static()
    nodes: Program | Averaged
    checks: tuple[Program, ...]
    scan: Program  # which begins with the nodes


@record
class MappedNonlinearSystem(NonlinearSystem):
    """A nonlinear equation with its kernels sampled and its functions traced."""

    signature: Signature = static()
    has_fredholm: bool = static()
    space: Space
    rhs: Samples  # of programs; the scan begins with the nodes
    integrands: tuple[Integrand | None, ...]
    has_guess: AnyArray
    guess: AnyArray  # (P, N, d)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.space.shape

    @property
    def suits_elimination(self) -> bool:
        return self.space.suits_elimination

    def soundness(self) -> Soundness:
        return self.space.soundness()

    def explain_non_finite(self) -> str | None:
        return first_non_finite(self.space.named_samples())

    def equations(self) -> Equations:
        return Equations(self)

    def series(self, unknowns: Array) -> MappedSeries:
        return self.space.series(unknowns)


def sample_nonlinear(equation: Equation, law: Nonlinear, method: Mapped) -> MappedNonlinearSystem:
    """Call and trace the functions of `equation` for a resolved `method`."""
    sampler = Sampler(equation, method)
    grid, panels, scan = sampler.grid, sampler.panels, sampler.use_scan()
    memories, factors = sampler.sample_integrals()
    nodes = panels.points(grid.nodes.position)
    guess = sample(0.0 if law.guess is None else law.guess, "guess", nodes)
    known = concrete(guess)
    if known is not None and not np.isfinite(known).all():
        raise ValueError("`guess` must be finite on the whole interval, and it is not.")

    shape, matrices = equation.shape, sampler.integral_shapes(memories, factors)
    if shape is not None or guess.ndim > 2 or any(matrices.values()):
        shape = common_shape(shape, {"guess": guess.shape[2:]}, matrices)
    weights = [(m.value_shape + f.value_shape)[:1] for m, f in zip(memories, factors)]
    signature = find_signature(equation, shape, weights, nodes[0, :1])
    space = sampler.space(signature.shape, memories, factors)
    given = (guess, *(samples for _, samples in space.named_samples()))
    dtype = jnp.result_type(signature.dtype, *given, *jax.tree.leaves(space.boundary_matrix))
    signature = signature._replace(dtype=dtype)
    y, memory = signature.example_y(), signature.example_memory()

    scanned = np.concatenate([grid.nodes.position, scan.position])

    def at_nodes(name: str, function: Any, *states: Any) -> Program | Averaged:
        program = make_program(function, name, nodes.reshape(-1), *states)
        # The user's `rhs` of a fractional equation is an integrand.
        if name not in equation.tables or (
            function is law.rhs and equation.first_values is not None
        ):
            return program
        cells, x = sampler.cells(name)
        return Averaged(cells, program, trace_everywhere(function, name, 1, *states), x)

    def integrand(index: int) -> Integrand | None:
        term = equation.terms[index]
        if term.integrand is None:
            return None
        pieces = memories[index].check_pieces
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
        has_fredholm=any(term.whole_interval for term in equation.terms),
        space=space,
        rhs=Samples(at_nodes("rhs", law.rhs, y, memory), *rhs),
        integrands=tuple(map(integrand, range(len(memories)))),
        has_guess=np.asarray(law.guess is not None),
        guess=fit("nr,prd->pnd", fitting_matrix(sampler.key), guess).astype(dtype),
    )
