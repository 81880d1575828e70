"""Which method a problem gets when the user names none."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics.arrays import concrete, epsilon, is_traced, is_under_jit, to_working
from ..numerics.quadrature import gauss, strictly_inside
from ..problems.lowering.normal import Equation, Fractional, Linear, Nonlinear
from ..problems.lowering.shapes import functions_of_x
from ..tracing.analysis.declared import are_declared
from ..tracing.analysis.switching import Switching, with_switches
from ..tracing.calls import trace_everywhere, unless_it_needs_points
from ..tracing.functions import Vmapped
from ..tracing.programs import run_compiled
from ..tracing.sampling import Named, sample_kernel
from ..tracing.traces import trace
from .base import Method, only_for_marching
from .mapped.method import Mapped
from .mapped.refinement import WORTH_COMPILING
from .marching.method import Marching
from .sampled.grid import suits_an_even_grid
from .sampled.method import Sampled
from .settings import MAX_UNKNOWNS
from .trials import USUAL_MAX_SIZE
from .uniform.method import Uniform

_PLAINLY_UNRESOLVED = 0.38  # a power of eps, for a kernel's last coefficients: 1e-6 in float64
_QUICK_UNKNOWNS = MAX_UNKNOWNS / 4  # a dense solve of more takes longer than compiling another
_LARGEST_DENSE_SYSTEM = 42  # components, which by default make those unknowns
_NODES_FOR_A_TERM = 2  # of a function's series, for its product with y
_SMALLEST_SIZE = 8  # below which a panel says nothing of its error


def check_method(method: object) -> None:
    """Raise TypeError unless `method` is None or a method."""
    if method is not None and not isinstance(method, Method):
        names = ", ".join(f"{kind.__name__}(...)" for kind in (Mapped, Marching, Sampled, Uniform))
        raise TypeError(f"`method` must be {names} or None, not {method!r}.")


def default_method(equation: Equation, must_be_dense: bool = False) -> Method:
    """That of `solve`. It depends on the structure alone, so `jit` does not change it."""
    if must_be_dense:
        return Mapped()
    if equation.is_initial_value and equation.has_sparse_matrices:
        return Marching()
    if suits_an_even_grid(equation):
        return Sampled()
    kernels = [term.kernel for term in equation.integrals]
    has_own_scales = (
        isinstance(equation.law, Fractional)
        or equation.tables
        or equation.signature.components > _LARGEST_DENSE_SYSTEM
        or any(k.lagged or callable(k.gamma) or np.ndim(k.gamma) for k in kernels)
    )
    if only_for_marching(equation):
        return Marching()
    marches = equation.is_initial_value and (has_own_scales or _has_undeclared_switch(equation))
    return Marching() if marches else Mapped()


def _has_undeclared_switch(equation: Equation) -> bool:
    """Whether a function compares y, or compares x where there is no breakpoint."""
    signature, law, edges = equation.signature, equation.law, equation.edges
    calls: list[tuple] = [(named,) for named in functions_of_x(equation)]
    if signature.may_jump and isinstance(law, Nonlinear):
        calls.append((Named("rhs", law.rhs), signature.example_y(), signature.example_memory()))
        calls += [
            (term.integrand, signature.example_y()) for term in equation.integrals if term.integrand
        ]
    for (name, data), *states in calls:
        if callable(data):
            attempt = partial(trace_everywhere, data, name, 1, *states)
            traced = unless_it_needs_points(attempt, edges)
            found = traced and with_switches(Vmapped(traced))
            if not isinstance(found, Switching):
                continue
            is_declared = are_declared(found, edges)
            if is_declared is None:  # traced breakpoints are trusted, unless they are too few
                is_declared = len(found.switches) <= len(edges) - 2
            if not is_declared:
                return True
    return False


def first_method(equation: Equation, max_size: int = USUAL_MAX_SIZE) -> Method:
    """That of `solve`, unless it would be too large, or is not worth compiling."""
    method = default_method(equation)
    if not isinstance(method, Mapped):
        return method
    may_march = equation.is_initial_value and max_size >= USUAL_MAX_SIZE / 2
    is_linear = isinstance(equation.law, Linear)
    counts = (len(equation.edges) - 1, equation.order)
    if may_march and not is_linear and not _is_resolved(equation, method.size):
        return Marching()
    size = method.size if max_size > WORTH_COMPILING * method.size else max_size
    method = Mapped(size).resolved(equation)
    if may_march and method.unknowns(*counts) * equation.signature.components > _QUICK_UNKNOWNS:
        return Marching()
    while method.size > _SMALLEST_SIZE and method.unknowns(*counts) > _QUICK_UNKNOWNS:
        method = replace(method, size=method.size * 2 // 3)
    return method


def first_method_for_series(equation: Equation, terms: int, may_search: bool) -> Method:
    """That for a fit of functions with series of so many `terms`.

    A tangent for each term makes a march slow, to compile and to run. So if a search can follow,
    a dense grid comes first where only a smooth `Convolution` speaks against it.
    """
    method, size = first_method(equation), _NODES_FOR_A_TERM * terms
    kernels = [term.kernel for term in equation.integrals]
    is_plain = all(kernel.family == "plain" and kernel.support is None for kernel in kernels)
    is_plain &= may_search and not (
        only_for_marching(equation) or equation.tables or _has_undeclared_switch(equation)
    )
    dense = Mapped(size).resolved(equation)
    unknowns = (
        dense.unknowns(len(equation.edges) - 1, equation.order) * equation.signature.components
    )
    is_better = size > method.size if isinstance(method, Mapped) else is_plain
    return dense if is_better and unknowns <= _QUICK_UNKNOWNS / 4 else method


def _is_resolved(equation: Equation, nodes: int) -> bool:
    """False if some kernel function is plainly too fine for one panel with that many nodes."""
    edges = concrete(equation.edges)
    if edges is None or len(edges) > 2 or is_under_jit():
        return True
    points, to_legendre = gauss(nodes)
    t = to_working(edges[0] + (edges[1] - edges[0]) * points)
    x = np.full_like(t, strictly_inside(edges[1], edges[0], edges[1]))
    for term in equation.integrals:
        if callable(term.kernel.smooth) and not term.kernel.lagged:
            # As one program, and not one for each of its operations.
            traced = trace(partial(sample_kernel, term.kernel.smooth, term.kernel_name, x, t))
            if is_traced(traced):
                continue
            series = np.abs(
                np.tensordot(
                    to_legendre, np.asarray(run_compiled(operator.call, {}, traced).values), 1
                )
            )
            if series[-4:].max() > epsilon() ** _PLAINLY_UNRESOLVED * series.max():
                return False
    return True
