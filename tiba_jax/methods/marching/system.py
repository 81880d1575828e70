"""An initial-value problem with its functions made ready for marching."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, concrete, real_dtype, record, static, to_working
from ...problems.kernels import is_admissible
from ...problems.normal import Equation, Linear, Named, Term
from ...problems.sampling import common_shape, sample
from ...problems.states import Signature, find_signature
from ..interface import Soundness, System, first_non_finite
from ..quadrature import strictly_inside
from .functions import Constant, function_of_x, kernel_function, varies
from .kernel import Kernel
from .mesh import Mesh
from .panel import Panel, Result
from .roughness import Roughness, find_roughness, scan_fractions
from .series import MarchedSeries
from .settings import Marching
from .tables import Nodes, both_node_sets, gauss_count

_STORED_NUMBERS = 2**19  # panels times components, by default
_LARGEST_MATRIX_KERNEL = 128


@record
class Integral:
    """One term: each of `factors` in turn times ∫ kernel · (a level of y, or `integrand`)."""

    level: int = static()
    width: int = static()  # of the integrand: d or 1
    reads_memory: bool = static()
    kernel: Kernel
    factors: tuple[Any, ...]
    integrand: Any


@record
class MarchingSystem(System):
    """A linear equation has `data`, its coefficients and its forcing. Any other has `rhs`."""

    capacity: int = static()
    order: int = static()
    signature: Signature = static()
    sign: float = static()
    names: tuple[str, ...] = static()  # of `data`
    anchors: AnyArray
    nodes: Nodes
    growth: AnyArray
    initial: AnyArray  # (n, d)
    at_start: AnyArray  # whether a traced boundary matrix holds initial conditions
    data: tuple[Any, ...]
    rhs: Any
    guess: AnyArray  # (d,), or None
    is_continuous: bool = static()  # whether an integral equation has a y that starts at `guess`
    integrals: tuple[Integral, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.signature.shape

    @property
    def size(self) -> int:
        return self.nodes.position.shape[-1]

    @property
    def first_values(self) -> Array:
        """(2, d): y and the highest derivative below the order, at the start, as far as given."""
        if not self.order:
            return jnp.zeros((2, self.initial.shape[1])) + (
                self.guess[None] if self.is_continuous else 0
            )
        return jnp.asarray(self.initial)[np.array([0, -1])]

    @property
    def is_linear(self) -> bool:
        return self.rhs is None

    @property
    def may_be_first_kind(self) -> bool:
        """Whether the past of the highest derivative itself enters the equation."""
        if self.is_continuous:
            return False
        on_top = any(term.level == self.order for term in self.integrals if term.integrand is None)
        return on_top or (
            bool(self.integrals) and self.signature.depth > self.order and not self.is_linear
        )

    def soundness(self) -> Soundness:
        valid = jnp.all(jnp.isfinite(self.anchors)) & jnp.all(self.anchors[1:] > self.anchors[:-1])
        for term in self.integrals:
            gamma = term.kernel.exponents(self._scan_points())
            valid &= jnp.all(is_admissible(term.kernel.family, gamma))
        return Soundness(valid & self.at_start, True)

    def explain_non_finite(self) -> str | None:
        x = self._scan_points()
        samples = [(name, function(x)) for name, function in zip(self.names, self.data)]
        return first_non_finite([("boundary", self.initial), *samples])

    def table_error(self) -> Array:
        """The relative error that tabulating the user's functions has left."""
        functions = [*self.data, self.rhs]
        for term in self.integrals:
            functions += [term.kernel.smooth, term.integrand, *term.factors]
        return sum((getattr(f, "error", 0) for f in functions), jnp.zeros((), real_dtype()))

    def _scan_points(self) -> Array:
        return self.anchors[0] + self._lags()

    def scanned(self) -> tuple["MarchingSystem", Roughness]:
        """This system with its kernels scanned, and the scan of its functions of x."""
        x, signature = self._scan_points(), self.signature

        def generic(example: Array, base: AnyArray) -> Array:
            """A state at which no term is likely to vanish."""
            offsets = 0.3 + np.arange(example.size).reshape(example.shape) * 0.618 % 1 / 3
            state = jnp.where(base != 0, base * (0.5 + offsets), offsets).astype(example.dtype)
            return jnp.broadcast_to(state, (len(x), *example.shape))

        def memory(count: int | None) -> Any:
            return jax.tree.map(lambda one: generic(one, 0.0), signature.example_memory(count))

        start = jnp.pad(self.initial, ((0, signature.depth - self.order), (0, 0)))
        start = start if self.order else self.first_values[:1]
        y = generic(signature.example_y(), start.reshape(-1, *self.shape))
        functions = [(function, ()) for function in self.data]
        if self.rhs is not None and not self.is_continuous:
            functions.append((self.rhs, (y, memory(None))))
        integrals = []
        for index, term in enumerate(self.integrals):
            functions += [(factor, ()) for factor in term.factors]
            if term.integrand is not None:
                functions.append(
                    (term.integrand, (y, memory(index)) if term.reads_memory else (y,))
                )
            kernel = term.kernel
            functions += [(kernel.gamma, ())] if callable(kernel.gamma) else []
            if kernel.smooth is not None:
                lags = self._lags()
                ends = strictly_inside(
                    self.anchors[np.array([0, -1])], self.anchors[0], self.anchors[-1], 3
                )
                scans = [kernel.smooth_at(ends[1], lags, ends[1] - lags)]
                if not kernel.lagged:
                    functions.append((lambda x, k=kernel: k.smooth_at(x, x, (ends[0] + x) / 2), ()))
                kernel = replace(kernel, roughness=find_roughness(scans))
            integrals.append(replace(term, kernel=kernel))
        scans = [function(x, *states) for function, states in functions if varies(function)]
        return replace(self, integrals=tuple(integrals)), find_roughness(scans)

    def with_scans_of(self, scanned: "MarchingSystem") -> "MarchingSystem":
        """This system, whose numbers may be differentiated, with the kernel scans of its twin."""
        integrals = tuple(
            replace(own, kernel=replace(own.kernel, roughness=twin.kernel.roughness))
            for own, twin in zip(self.integrals, scanned.integrals)
        )
        return replace(self, integrals=integrals)

    def _lags(self) -> Array:
        return (self.anchors[-1] - self.anchors[0]) * jnp.asarray(scan_fractions())

    def empty_store(self, copies: int = 1) -> Result:
        """Room for every panel and one more, with that many `copies` of the blocks."""
        dtype, components, room = self.signature.dtype, self.initial.shape[1], self.capacity + 1
        return Result(
            top=jnp.zeros((room, self.size, components), dtype),
            end=jnp.zeros((room, self.order, components), dtype),
            blocks=tuple(
                jnp.zeros((copies * room, 2, gauss_count(self.size), term.width), dtype)
                for term in self.integrals
            ),
        )

    def mesh(self, edges: Array) -> Mesh:
        return Mesh(self.anchors, edges)

    def panel(self, edges: Array, index: Array, node_set: AnyArray, tol: Array) -> Panel:
        return Panel(self, self.mesh(edges), index, node_set, tol)

    def series(self, edges: Array, count: Array, reached: Array, store: Result) -> MarchedSeries:
        """`reached` is the number of the last edge that was reached."""
        mesh = self.mesh(edges)
        segment, fraction = mesh.edge(reached)
        low, high = mesh.segment(segment)
        starts = jnp.concatenate([jnp.asarray(self.initial)[None], store.end[:-1]])
        return MarchedSeries(mesh, count, low + fraction * (high - low), store.top, starts)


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
    family, gamma, smooth, lagged = term.kernel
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
    matrices = {}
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
    initial, at_start = np.zeros((0, components), real_dtype()), np.True_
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
