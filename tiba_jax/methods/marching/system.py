"""An initial-value problem with its functions made ready for marching."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, real_dtype, record, static, to_working
from ...problems.kernels import is_admissible
from ...problems.states import Signature
from ..interface import LARGEST_IN_FULL, Soundness, System, first_non_finite
from .anchors import find_anchors
from .averaging import Averaged, Fine
from .kernel import Kernel
from .mesh import Mesh
from .panel import Panel, Result
from .roughness import scan_fractions
from .series import MarchedSeries
from .tables import Nodes, gauss_count


@record
class Integral:
    """One term: each of `factors` in turn times ∫ kernel · (a level of y, or `integrand`)."""

    level: int = static()
    width: int = static()  # of the integrand: d or 1
    reads_memory: bool = static()
    kernel: Kernel
    factors: tuple[Any, ...]
    integrand: Any
    history: Any  # of a delay, and else None


@record
class MarchingSystem(System):
    """A linear equation has `data`, its coefficients and its forcing. Any other has `rhs`."""

    capacity: int = static()
    order: int = static()
    signature: Signature = static()
    sign: float = static()
    names: tuple[str, ...] = static()  # of `data`
    anchor_room: int = static()
    anchors: AnyArray  # the ends and the breakpoints, until `with_anchors` adds their echoes
    nodes: Nodes
    fine: Fine | None  # if a function reads a table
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
    def suits_elimination(self) -> bool:
        parts = 2 if jnp.issubdtype(self.signature.dtype, jnp.complexfloating) else 1
        return self.size * self.signature.components * parts <= LARGEST_IN_FULL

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
    def reads_tables(self) -> bool:
        """Whether a function of x does."""
        return any(isinstance(function, Averaged) for function in self.functions())

    @property
    def is_blurred(self) -> bool:
        """Whether y may take a singularity straight from data that see only the rounded x.

        A kernel that starts late usually has a forcing that starts with it.
        """
        is_late = any(term.kernel.support is not None for term in self.integrals)
        return is_late and not (self.order or self.is_continuous)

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
            gamma = term.kernel.exponents(self.anchors[0] + self.scan_lags())
            valid &= jnp.all(is_admissible(term.kernel.family, gamma))
            if term.kernel.support is not None:
                first, last = term.kernel.support.ends
                valid &= (first >= 0) & (last < jnp.inf) & ((last > first) | bool(term.history))
        return Soundness(valid & self.at_start, True)

    def explain_non_finite(self) -> str | None:
        x = self.anchors[0] + self.scan_lags()
        samples = [(name, function(x)) for name, function in zip(self.names, self.data)]
        samples += [("history", term.history(x)) for term in self.integrals if term.history]
        return first_non_finite([("boundary", self.initial), *samples])

    def functions(self) -> list[Any]:
        """All that stand for the user's, with None or numbers where there is no function."""
        functions = [*self.data, self.rhs]
        for term in self.integrals:
            kernel = term.kernel
            functions += [kernel.smooth, kernel.gamma, term.integrand, term.history, *term.factors]
        return functions

    def table_error(self) -> Array:
        """The relative error that tabulating the user's functions has left."""
        return jnp.asarray(sum(getattr(f, "error", 0) for f in self.functions()), real_dtype())

    def echoes(self) -> list[tuple[Array, AnyArray]]:
        """Each lag or end of a support, with the derivatives that a kink gains in its echo."""
        order: AnyArray = self.order
        if self.is_continuous:
            order = 1 + jnp.min(self.integrals[-1].kernel.gamma)
        return [
            (end, order - term.level + (term.history is None))
            for term in self.integrals
            if term.kernel.support is not None
            for end in term.kernel.support.ends[: 1 if term.history else 2]
        ]

    def with_anchors(self) -> "MarchingSystem":
        """This system, with panel edges wherever a kink comes round again."""
        if not self.echoes():
            return self
        shifts, gains = (to_working(jnp.array(part)) for part in zip(*self.echoes()))
        anchors = find_anchors(jnp.asarray(self.anchors), shifts, gains, self.anchor_room)
        return dataclasses.replace(self, anchors=anchors)

    def scan_lags(self) -> Array:
        """The lags, and the distances from the start, at which functions are scanned."""
        return (self.anchors[-1] - self.anchors[0]) * scan_fractions()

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
