"""Making the functions of an equation ready for marching, and finding their shapes."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays import AnyArray, concrete, real_dtype, to_working
from ...problems.normal import Equation, Linear, Named, Term
from ...problems.sampling import common_shape, sample
from ...problems.states import Signature, find_signature
from ..quadrature import strictly_inside
from .functions import Constant, function_of_x, kernel_function
from .kernel import Kernel
from .settings import Marching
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
    if isinstance(function, Constant):
        return function.value
    value = jax.eval_shape(
        lambda *point: function(*point), *points, *jax.tree.map(lambda s: s[None], states)
    )
    return jax.ShapeDtypeStruct(value.shape[1:], value.dtype)


def _kernel(term: Term, edges: AnyArray) -> tuple[Kernel, tuple[Any, ...], Any]:
    """The kernel, its smooth factor as a factor of the term if that is constant, and its value."""
    family, gamma, smooth, lagged, _ = term.kernel
    named = Named(f"{term.kernel_name}.gamma", gamma)
    gamma = function_of_x(named, edges) if callable(gamma) else to_working(gamma)
    if not callable(smooth):
        constant = Constant(to_working(smooth))
        return Kernel(family, False, (), gamma, None, None), (constant,), constant.value
    function, lagged = kernel_function(Named(term.kernel_name, smooth), lagged, edges)
    value = _value(function, 1 if lagged else 2)
    if len(value.shape) == 2 and len(value) > _LARGEST_MATRIX_KERNEL:
        raise ValueError(
            f"`{term.kernel_name}` gives a matrix of size {len(value)} at every point, past the "
            f"limit of {_LARGEST_MATRIX_KERNEL}. Use scalar kernels, with the matrices as `factor`."
        )
    return Kernel(family, lagged, value.shape, gamma, function, None), (), value


def discretise(equation: Equation, method: Marching) -> tuple[Marching, MarchingSystem]:
    """Trace or tabulate the functions of `equation`, and resolve `method`."""
    edges, order, law, conditions = (
        equation.edges,
        equation.order,
        equation.law,
        equation.conditions,
    )
    if any(term.whole_interval for term in equation.terms):
        raise _refuse("a Fredholm term")
    if conditions is not None and conditions.at_start is False:
        raise _refuse("a condition at the right end")

    kernels = [_kernel(term, edges) for term in equation.terms]
    factors = [function_of_x(term.factor, edges) for term in equation.terms]
    matrices: dict[str, Any] = {}
    for term, (kernel, _, value), factor in zip(equation.terms, kernels, factors):
        matrices |= {term.kernel_name: value, term.factor.name: _value(factor)}
        gamma = kernel.gamma
        matrices[f"{term.kernel_name}.gamma"] = _value(gamma) if callable(gamma) else gamma
    first = strictly_inside(edges[:1] + (edges[1:2] - edges[:1]) * 1e-3, edges[0], edges[1])
    named = [*law.coefficients, law.forcing] if isinstance(law, Linear) else []
    data = [function_of_x(one, edges) for one in named]
    matrices |= {one.name: _value(function) for one, function in zip(named[:-1], data)}
    shapes = {name: value.shape for name, value in matrices.items()}

    rhs = guess = None
    if isinstance(law, Linear):
        given = _value(data[-1])
        shape = common_shape(equation.shape, {law.forcing.name: given.shape}, shapes)
        signature = Signature(shape, order + 1, (shape,) * len(kernels), real_dtype())
    else:
        given = sample(0.0 if law.guess is None else law.guess, "guess", first)[0]
        known = equation.shape
        if known is not None or given.ndim or any(shapes.values()):
            known = common_shape(known, {"guess": given.shape}, shapes)
        names = ((t.kernel_name, f"{t.kernel_name}.gamma", t.factor.name) for t in equation.terms)
        weights = [sum((shapes[name] for name in own), ())[:1] for own in names]
        signature = find_signature(equation, known, weights, first)
        guess = None if law.guess is None or order else given.reshape(-1)
        if equation.first_values is not None:
            guess = equation.first_values[0].reshape(-1)

    components = int(np.prod(signature.shape))
    initial: AnyArray = np.zeros((0, components), real_dtype())
    at_start: AnyArray = np.True_
    if conditions is not None:
        initial = conditions.initial_values(components)
        if concrete(conditions.matrix) is None:
            at_start = jnp.all(conditions.matrix[:, len(conditions.matrix) :] == 0)
    types = (value.dtype for value in (signature, given, initial, *matrices.values()))
    signature = signature._replace(dtype=jnp.result_type(*types))
    y = signature.example_y()
    if not isinstance(law, Linear):
        rhs = function_of_x(Named("rhs", law.rhs), edges, y, signature.example_memory())

    integrals = []
    for index, (term, (kernel, constants, _)) in enumerate(zip(equation.terms, kernels)):
        integrand, width = None, components
        if term.integrand is not None:
            states = signature.integrand_states(term, index)
            integrand = function_of_x(term.integrand, edges, *states)
            width = _value(integrand, 1, *states).size
        own = (*constants, factors[index])
        integrals.append(
            Integral(term.derivative, width, term.reads_memory, kernel, own, integrand)
        )

    capacity = method.panels or int(np.clip(_STORED_NUMBERS // components, 256, 4096))
    method = replace(method, panels=capacity, grading=method.grading or 8)
    return method, MarchingSystem(
        capacity=capacity,
        order=order,
        signature=signature,
        sign=law.sign if isinstance(law, Linear) else 1.0,
        names=tuple(one.name for one in named),
        anchors=edges,
        nodes=both_node_sets(method.size, order, real_dtype()),
        growth=to_working(max(method.grading or 0, 2)),
        initial=initial.astype(signature.dtype),
        at_start=at_start,
        data=tuple(data),
        rhs=rhs,
        guess=guess,
        is_continuous=equation.first_values is not None,
        integrals=tuple(integrals),
    )
