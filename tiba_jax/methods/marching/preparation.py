"""Making the functions of an equation ready for marching, and finding their shapes."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...arrays import AnyArray, is_traced, namespace, real_dtype, to_working
from ...problems.normal import Equation, Linear, Named, Term
from ...problems.sampling import sample
from ...problems.states import Signature
from ...problems.survey import find_shapes
from ...problems.tables import Table
from ..quadrature import strictly_inside
from .anchors import anchor_room
from .averaging import averaged, both_fine_sets, panels_for
from .delays import History
from .functions import Constant, OnHost, function_of_x, kernel_function
from .kernel import Kernel, Support
from .settings import MOST_PANELS, Marching
from .system import Integral, MarchingSystem
from .tables import both_node_sets

_STORED_NUMBERS = 2**19  # panels times components, by default
_LARGEST_MATRIX_KERNEL = 128


def _refuse(what: str) -> ValueError:
    return ValueError(
        f"`method` Marching goes forward from the start, so it cannot take {what}. Use Mapped."
    )


def _value(function: Any, coordinates: int = 1, *states: Any) -> Any:
    """The shape and type of a function's value at one point."""
    points = [jax.ShapeDtypeStruct((1,), real_dtype())] * coordinates
    value = jax.eval_shape(
        lambda *point: function(*point), *points, *jax.tree.map(lambda s: s[None], states)
    )
    return jax.ShapeDtypeStruct(value.shape[1:], value.dtype)


def _of_x(equation: Equation, named: Named, *states: Any) -> Any:
    edges, tables = equation.edges, equation.tables.get(named.name, ())
    function = function_of_x(named, edges, *states, tables=tables)
    if not tables:
        return function
    return averaged(function, tables, isinstance(named.value, Table), edges[-1] - edges[0])


def _history(equation: Equation, term: Term) -> Any:
    assert term.history is not None
    (start, end), lag = equation.edges[:: len(equation.edges) - 1], term.kernel.support[0]
    xp, tables = namespace(start, lag), equation.tables.get("history", ())
    reach = xp.where(lag > 0, lag, 1e-3 * (end - start))
    ends = xp.stack([start - reach, xp.minimum(start, end - reach)])
    function = function_of_x(term.history, ends, tables=tables)
    history = History(term.derivative, function, lag, start)
    if not tables:
        return history
    return averaged(history, tables, isinstance(term.history.value, Table), reach, lag)


def _kernel(equation: Equation, term: Term) -> tuple[Kernel, tuple[Any, ...]]:
    """The kernel, and its smooth factor as a factor of the term if that is constant."""
    (family, gamma, smooth, lagged, ends), edges = term.kernel, equation.edges
    named = Named(f"{term.kernel_name}.gamma", gamma)
    gamma = _of_x(equation, named) if callable(gamma) else to_working(gamma)
    length, support = edges[-1] - edges[0], None
    if ends is not None:
        xp = namespace(ends, length)
        support = Support(xp.stack([ends[0], xp.minimum(ends[1], 2 * (ends[0] + length))]))
    if family == "delay":
        return Kernel(family, True, (), 0, gamma, None, support), ()
    if not callable(smooth):
        one = support and function_of_x(Named(term.kernel_name, lambda _: 1.0), edges)
        return Kernel(family, True, (), 0, gamma, one, support), (Constant(to_working(smooth)),)

    tables = equation.tables.get(term.kernel_name, ())
    function, lagged = kernel_function(Named(term.kernel_name, smooth), lagged, edges, ends, tables)
    value = _value(function, 1 if lagged else 2)
    if len(value.shape) == 2 and len(value) > _LARGEST_MATRIX_KERNEL:
        raise ValueError(
            f"`{term.kernel_name}` gives a matrix of size {len(value)} at every point, past the "
            f"limit of {_LARGEST_MATRIX_KERNEL}. Use scalar kernels, with the matrices as `factor`."
        )
    if isinstance(function, OnHost) and is_traced([t.kernel.support for t in equation.terms]):
        raise TypeError(
            f"`{term.kernel_name}` uses NumPy and is no function of x - t, so it cannot stand "
            "beside a traced lag or support. Write it with jax.numpy."
        )
    knots = max((table.resolution for table in tables), default=0)
    return Kernel(family, lagged, value.shape, knots, gamma, function, support), ()


def _integral(equation: Equation, signature: Signature, index: int) -> Integral:
    term, integrand, width = equation.terms[index], None, signature.components
    if term.integrand is not None:
        states = signature.integrand_states(term, index)
        integrand = _of_x(equation, term.integrand, *states)
        width = _value(integrand, 1, *states).size
    kernel, constants = _kernel(equation, term)
    factors = (*constants, _of_x(equation, term.factor))
    history = term.history and _history(equation, term)
    return Integral(term.derivative, width, term.reads_memory, kernel, factors, integrand, history)


def _guess(equation: Equation) -> AnyArray:
    """y (d,) at the start of an integral equation, if anything is known of it."""
    law, edges = equation.law, equation.edges
    if equation.first_values is not None:
        return equation.first_values[0].reshape(-1)
    if isinstance(law, Linear) or law.guess is None or equation.order:
        return None
    first = strictly_inside(edges[:1] + (edges[1:2] - edges[:1]) * 1e-3, edges[0], edges[1])
    return sample(law.guess, "guess", first)[0].reshape(-1)


def _default_capacity(equation: Equation, components: int) -> int:
    is_smoothed = equation.order > 0
    kernels = {term.kernel_name for term in equation.terms}
    own = [tables for name, tables in equation.tables.items() if name not in kernels]
    noisy = [panels_for(knots, equation.edges, is_smoothed) for tables in own for knots in tables]
    usual = int(np.clip(_STORED_NUMBERS // components, 256, 4096))
    return min(usual + min(max(noisy, default=0), MOST_PANELS // (4 * components)), MOST_PANELS)


def _anchor_room(equation: Equation, capacity: int) -> int:
    terms = [term for term in equation.terms if term.kernel.support is not None]
    gains = [equation.order - term.derivative + (term.history is None) for term in terms]
    # A fractional order may be traced. An echo gains that much.
    least = min(gains, default=1) + (equation.first_values is not None) / 8
    shifts = sum(1 if term.history else 2 for term in terms)
    return anchor_room(len(equation.edges), shifts, least, capacity)


def discretise(equation: Equation, method: Marching) -> tuple[Marching, MarchingSystem]:
    """Trace or tabulate the functions of `equation`, and resolve `method`."""
    law, conditions = equation.law, equation.conditions
    if any(term.whole_interval for term in equation.terms):
        raise _refuse("a Fredholm term")
    if conditions is not None and conditions.at_start is False:
        raise _refuse("a condition at the right end")

    signature, is_continuous = find_shapes(equation), equation.first_values is not None
    initial, at_start = equation.start_state(signature.components)
    named = [*law.coefficients, law.forcing] if isinstance(law, Linear) else []
    rhs = None
    if not isinstance(law, Linear):
        # The user's `rhs` of a fractional equation is an integrand, and has the tables.
        own = equation._replace(tables={}) if is_continuous else equation
        rhs = _of_x(own, Named("rhs", law.rhs), signature.example_y(), signature.example_memory())

    capacity = method.panels or _default_capacity(equation, signature.components)
    method = replace(method, panels=capacity, grading=method.grading or 8)
    return method, MarchingSystem(
        capacity=capacity,
        order=equation.order,
        signature=signature,
        sign=law.sign if isinstance(law, Linear) else 1.0,
        names=tuple(one.name for one in named),
        anchor_room=_anchor_room(equation, capacity),
        anchors=equation.edges,
        nodes=both_node_sets(method.size, equation.order, real_dtype()),
        fine=both_fine_sets(method.size, real_dtype()) if equation.tables else None,
        growth=to_working(max(method.grading or 0, 2)),
        initial=initial.astype(signature.dtype),
        at_start=at_start,
        data=tuple(_of_x(equation, one) for one in named),
        rhs=rhs,
        guess=_guess(equation),
        is_continuous=is_continuous,
        integrals=tuple(_integral(equation, signature, i) for i in range(len(equation.terms))),
    )
