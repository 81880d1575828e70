"""An initial-value problem with its functions made ready for marching."""

from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics.arrays import AnyArray, record, static, to_working
from ...problems.kernels import is_admissible
from ...problems.lowering.signature import Signature
from ...tracing.analysis.kinks import Cause, causes_of_kinks
from ...tracing.analysis.switching import Switching
from ..status import Soundness
from .breaks.anchors import find_anchors, with_jumps
from .memory.delays import delayed
from .memory.kernel import Kernel
from .memory.local_weights import local_weights
from .memory.past import Remembered, Summed
from .memory.protocol import Memory
from .panel.grid import PanelGrid
from .panel.nodes import Nodes
from .prepare.cancellation import uncancelled
from .prepare.projection import Fine, Projected
from .prepare.roughness import scan_fractions


@record
class MarchedIntegral:
    """Each of `factors` in turn times ∫ kernel · (a level of y, or `integrand`)."""

    level: int = static()
    width: int = static()  # of the integrand: d or 1
    reads_memory: bool = static()
    factors: tuple[Any, ...]
    kernel: Kernel
    integrand: Any
    history: Any  # its `EarlierPart`, if it has one

    def memory(self, grid: PanelGrid) -> Memory:
        kind = Summed if self.kernel.is_constant else Remembered
        return kind(self.kernel, grid, local_weights(self.kernel, grid))


@record
class MarchedDelay:
    """The one of `factors` times a level of y at x − lag."""

    level: int = static()
    factors: tuple[Any, ...]
    lag: AnyArray
    history: Any
    integrand = None

    def memory(self, grid: PanelGrid) -> Memory:
        return delayed(self.lag, grid)


@record
class MarchedEquation:
    """A linear equation has `data`, its coefficients and its forcing. Any other has `rhs`."""

    capacity: int = static()  # the most panels
    order: int = static()
    signature: Signature = static()
    sign: float = static()
    names: tuple[str, ...] = static()  # of `data`
    anchor_room: int = static()
    schedule_room: int = static()  # for all anchors, if there are `events`
    is_fractional: bool = static()  # so that y starts at `guess`, and never jumps
    may_cancel: bool = static()  # if it may be of the first kind, with a formula as its forcing
    shares_panels: bool = static()  # with the other members of a `vmap`, for a sweep
    anchors: AnyArray  # the ends and the breakpoints, until `with_anchors` adds their echoes
    jumps: AnyArray  # of tables, which it adds too if they could not be among the breakpoints
    nodes: Nodes
    fine: Fine | None  # if a function reads a table
    growth: AnyArray  # the most, from one panel to the next, while they leave a singular start
    initial: AnyArray  # (n, d)
    at_start: AnyArray  # whether a traced boundary matrix holds initial conditions
    data: tuple[Any, ...]
    rhs: Any
    guess: AnyArray  # (d,), or None
    terms: tuple[Any, ...]  # in the order of `memory`
    events: Any  # its `Events`, or None
    held: Any  # with those, the `Held` on each segment, once a pass has begun
    stiff_limit: AnyArray  # (2, p, p, d or 1), if its panels are solved with no factorisation
    sets_cells: AnyArray  # if it shares its panels, whether it has a say in them

    @property
    def integrals(self) -> list[MarchedIntegral]:
        return [term for term in self.terms if isinstance(term, MarchedIntegral)]

    @property
    def delays(self) -> list[MarchedDelay]:
        return [term for term in self.terms if isinstance(term, MarchedDelay)]

    @property
    def size(self) -> int:
        """The number of nodes on a panel."""
        return self.nodes.position.shape[-1]

    @property
    def length(self) -> AnyArray:
        return self.anchors[-1] - self.anchors[0]

    @property
    def first_values(self) -> Array:
        """(2, d): y and the highest derivative below the order, at the start, as far as given."""
        if self.order:
            return jnp.stack([self.initial[0], self.initial[-1]])
        return jnp.zeros((2, self.signature.components)) + (
            self.guess[None] if self.is_fractional else 0
        )

    @property
    def fractional_orders(self) -> Array:
        """(d or 1,)."""
        return 1 + jnp.reshape(self.terms[-1].kernel.gamma, -1)

    @property
    def gauges_read_terms(self) -> bool:
        """Whether a switch may depend on `memory`."""
        return bool(self.events and self.terms) and any(own for _, own in self.events.switches)

    def switching_at(self, x: Array, levels: Array, terms: list[Array]) -> list[tuple[Any, tuple]]:
        """Each function that has switches, in their order, with its arguments at the points `x`.

        `levels` has shape (m, n+1, d), and each of the `terms` (m, d or 1).
        """
        signature, y = self.signature, self.signature.as_y(levels)
        calls: list[tuple] = [(function, (x,)) for function in self.data]
        for index, term in enumerate(self.terms):
            calls += [(factor, (x,)) for factor in term.factors]
            if isinstance(term.integrand, Switching):
                earlier = [signature.as_memory(terms[:index])] if term.reads_memory else []
                calls.append((term.integrand, (x, y, *earlier)))
        if isinstance(self.rhs, Switching):
            calls.append((self.rhs, (x, y, signature.as_memory(terms))))
        return sorted((c for c in calls if isinstance(c[0], Switching)), key=lambda c: c[0].first)

    def gauges(self, modes: Array, x: Array, levels: Array, terms: list[Array]) -> Array:
        """(m, K), for the same arguments."""
        found = [own.gauges(modes, *given) for own, given in self.switching_at(x, levels, terms)]
        return jnp.concatenate(found + self.events.conditions(x, levels), axis=1)

    def kinks(self, x: Array, levels: Array, terms: list[Array]) -> list[Cause]:
        """The causes of those in the gauges, for the same arguments."""
        switching = self.switching_at(x, levels, terms)
        calls: list[tuple] = [(own.traced, False, *given) for own, given in switching]
        y = jax.vmap(self.events.as_y)(levels)
        calls += [(entry.condition, True, x, y) for entry in self.events.watched]
        return [cause for call in calls for cause in causes_of_kinks(*call)]

    @property
    def reads_tables(self) -> bool:
        """Whether a function of x does."""
        return any(isinstance(function, Projected) for function in self.functions())

    @property
    def feels_rounding_of_x(self) -> bool:
        """Whether y may take a singularity straight from data that see only the rounded x.

        A kernel that starts late usually has a forcing that starts with it.
        """
        return bool(self.echoes()) and not (self.order or self.is_fractional)

    @property
    def may_be_first_kind(self) -> bool:
        """Whether the past of the highest derivative itself enters the equation."""
        on_highest = any(term.level == self.order for term in self.terms if term.integrand is None)
        reads_highest = self.rhs is not None and self.signature.depth > self.order
        return not self.is_fractional and (on_highest or (bool(self.terms) and reads_highest))

    @property
    def may_hide_a_layer(self) -> bool:
        """Whether y itself is the unknown, and starts from no given value."""
        return bool(self.terms) and not (self.order or self.is_fractional)

    def soundness(self) -> Soundness:
        valid = jnp.all(jnp.isfinite(self.anchors)) & jnp.all(self.anchors[1:] > self.anchors[:-1])
        for delay in self.delays:
            valid &= (delay.lag >= 0) & (delay.lag < jnp.inf)
        for kernel in (term.kernel for term in self.integrals):
            valid &= jnp.all(is_admissible(kernel.family, kernel.exponents(self.scan_points())))
            if kernel.support is not None:
                first, last = kernel.support.ends
                valid &= (first >= 0) & (last < jnp.inf) & (last > first)
        for entry in self.events.jumps if self.events else ():
            valid &= ~jnp.any(jnp.isnan(entry.at) | (entry.at < self.anchors[0]))
        return Soundness(valid & self.at_start, True)

    def functions(self) -> list[Any]:
        """All that stand for the user's, with None or numbers where there is no function."""
        functions = [*self.data, self.rhs, *(term.history for term in self.terms)]
        for term in self.integrals:
            functions += [term.kernel.smooth, term.kernel.gamma, term.integrand]
        return functions + [factor for term in self.terms for factor in term.factors]

    def echoes(self) -> list[tuple[Array, AnyArray]]:
        """Each lag or end of a support, with the derivatives that a kink gains in its echo."""
        windows = [term for term in self.integrals if term.kernel.support is not None]
        order: AnyArray = self.order
        if self.is_fractional and (windows or self.delays):
            order = 1 + jnp.min(self.terms[-1].kernel.gamma)
        ends = [
            (end, order - term.level + 1) for term in windows for end in term.kernel.support.ends
        ]
        return [(term.lag, order - term.level) for term in self.delays] + ends

    def with_anchors(self) -> Self:
        """This equation, with panel edges wherever a kink comes round again."""
        anchors = jnp.asarray(self.anchors)
        anchors = anchors if self.jumps is None else with_jumps(anchors, self.jumps)
        if not (echoes := self.echoes()):
            return replace(self, anchors=anchors)
        shifts, gains = (to_working(jnp.array(part)) for part in zip(*echoes))
        return replace(self, anchors=find_anchors(anchors, shifts, gains, self.anchor_room))

    def with_exact_start(self) -> Self:
        """This equation, with a forcing that keeps its digits near the start."""
        if not self.may_cancel:
            return self
        return replace(self, data=(*self.data[:-1], uncancelled(self.data[-1], *self.anchors[:2])))

    def scan_points(self) -> Array:
        """The x at which functions are scanned."""
        return self.anchors[0] + self.length * scan_fractions()
