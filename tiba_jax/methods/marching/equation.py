"""An initial-value problem with its functions made ready for marching."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, PointFunction, record, static, to_working
from ...problems.lowering.signature import Signature
from ...tracing.analysis.kinks import Cause, causes_of_kinks
from ...tracing.analysis.switching import Switching
from ..status import Soundness
from .breaks.anchors import find_anchors, with_jumps
from .breaks.returning_kinks import Kinks, Regions, list_kinks, watched_below
from .large.band import Band
from .large.modes import PanelModes
from .memory.varying_delays import DelayedPoint
from .panel.nodes import Nodes
from .prepare.cancellation import uncancelled
from .prepare.projection import Fine, Projected
from .prepare.roughness import scan_fractions
from .terms.delays import MarchedDelay
from .terms.integrals import MarchedIntegral
from .terms.varying_delays import MarchedVaryingDelay

_TINY_STEP = 48  # unknowns, up to which an inverse by exchanges costs no more than LAPACK's LU


class Echoes(NamedTuple):
    """The K lags and ends of supports, at which a kink comes round again."""

    shifts: Array
    gains: Array  # the derivatives by which it is smoother there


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
    is_band_given: bool = static()  # by the user
    anchors: Numeric  # the ends and the breakpoints, until `with_anchors` adds their echoes
    jumps: Any  # of tables, which it adds too if they could not be among the breakpoints
    history_jumps: Any  # of a table that varying delays read
    nodes: Nodes
    fine: Fine | None  # if a function reads a table
    growth: Numeric  # the most, from one panel to the next, while they leave a singular start
    initial: Numeric  # (n, d)
    at_start: Numeric | np.bool_  # whether a traced boundary matrix holds initial conditions
    data: tuple[PointFunction, ...]
    rhs: PointFunction | None
    guess: Any  # (d,), or None
    terms: tuple[Any, ...]  # in the order of `memory`
    events: Any  # its `Events`, or None
    held: Any  # with those, the `Held` on each segment, once a pass has begun
    stiff_limit: Any  # (2, p, p, d or 1), if its panels are solved with no factorisation
    sets_cells: Any  # if it shares its panels, whether it has a say in them
    band: Band | None  # if it is too large for a dense panel
    modes: PanelModes | None  # for both sets of nodes, if that band is narrow

    @property
    def integrals(self) -> list[MarchedIntegral]:
        return [term for term in self.terms if isinstance(term, MarchedIntegral)]

    @property
    def delays(self) -> list[MarchedDelay]:
        return [term for term in self.terms if isinstance(term, MarchedDelay)]

    @property
    def varying_delays(self) -> list[MarchedVaryingDelay]:
        return [term for term in self.terms if isinstance(term, MarchedVaryingDelay)]

    @property
    def points(self) -> list[DelayedPoint]:
        """The distinct ones of the varying delays, in the order of their gauges."""
        return list({term.point.gauge: term.point for term in self.varying_delays}.values())

    def kinks_up_to(self, segment: Numeric) -> Kinks | None:
        """Those that a varying delay may pass on that segment, once a pass has begun."""
        if not self.points:
            return None
        is_watched = self.held.smoothness < watched_below(len(self.points) + self.count_echoes())
        smoothness = jnp.where(is_watched, self.held.smoothness, jnp.inf)
        return list_kinks(self.history_jumps, self.anchors, smoothness, segment)

    def regions(self, segment: Numeric) -> Regions:
        """Those of the gauges on that segment."""
        return Regions(self.events.kinds, self.kinks_up_to(segment), self.anchors[0])

    @property
    def size(self) -> int:
        """The number of nodes on a panel."""
        return self.nodes.position.shape[-1]

    @property
    def unknowns(self) -> int:
        """The real ones, on a panel."""
        return self.size * self.signature.components * (1 + (self.signature.dtype.kind == "c"))

    @property
    def has_tiny_steps(self) -> bool:
        """Whether launching the operations of a step takes longer than their arithmetic."""
        has_cells = any(not term.kernel.is_constant for term in self.integrals)
        return self.unknowns <= _TINY_STEP and not (has_cells or self.shares_panels)

    @property
    def length(self) -> Numeric:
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
        may_read = bool(self.events and self.terms) and self.signature.may_jump
        return may_read and any(own for _, own in self.events.switches)

    def switching_at(self, x: Array, levels: Array, terms: list[Array]) -> list[tuple]:
        """Each function that has switches, in their order, with its arguments at the points `x`.

        `levels` has shape (m, n+1, d), and each of the `terms` (m, d or 1).
        """
        signature, y = self.signature, self.signature.as_y(levels)
        calls: list[tuple] = [(function, (x,)) for function in self.data]
        for index, term in enumerate(self.terms):
            calls += term.switching_at(x, levels, terms[:index], signature)
        if isinstance(self.rhs, Switching):
            calls.append((self.rhs, (x, y, signature.as_memory(terms))))
        by_first = {call[0].first: call for call in calls if isinstance(call[0], Switching)}
        return [by_first[first] for first in sorted(by_first)]

    def gauges(self, modes: Array, x: Array, levels: Array, terms: list[Array]) -> Array:
        """(m, K), for the same arguments."""
        found = [own.gauges(modes, *given) for own, given in self.switching_at(x, levels, terms)]
        for point in self.points:
            found.append((x - self.anchors[0] - point.lags(modes, x, levels))[:, None])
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
        return bool(self.count_echoes() or self.points) and not (self.order or self.is_fractional)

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
        for term in self.terms:
            valid &= term.is_valid(self.scan_points(), self.signature.components)
        for entry in self.events.jumps if self.events else ():
            valid &= ~jnp.any(jnp.isnan(entry.at) | (entry.at < self.anchors[0]))
        return Soundness(valid & self.at_start, True)

    def functions(self) -> list[object]:
        """All that stand for the user's, with None or numbers where there is no function."""
        return [*self.data, self.rhs, *(own for term in self.terms for own in term.functions())]

    def _lowest_order(self) -> Numeric | float:
        return 1 + jnp.min(self.terms[-1].kernel.gamma) if self.is_fractional else self.order

    def gains_of_points(self) -> Array:
        """(K,): the derivatives that a kink gains when a gauge that is a point passes it."""
        gains = jnp.full(len(self.events.kinds), jnp.inf, self.anchors.dtype)
        for term in self.varying_delays:
            gains = gains.at[term.point.gauge].min(term.gain(self._lowest_order()))
        return gains

    def count_echoes(self) -> int:
        return sum(np.size(term.shifts) for term in self.terms if term.shifts is not None)

    def echoes(self) -> Echoes:
        """If `count_echoes` finds any."""
        order = self._lowest_order()
        echoing = [term for term in self.terms if term.shifts is not None]
        sources = [(jnp.ravel(term.shifts), term.gain(order)) for term in echoing]
        return Echoes(
            shifts=to_working(jnp.concatenate([shifts for shifts, _ in sources])),
            gains=to_working(jnp.concatenate([jnp.full(len(own), gain) for own, gain in sources])),
        )

    def with_anchors(self, tol: Numeric) -> Self:
        """This equation, with panel edges wherever a kink that matters comes round again."""
        anchors = jnp.asarray(self.anchors)
        anchors = anchors if self.jumps is None else with_jumps(anchors, self.jumps)
        # Beside a varying delay they are added as they come, so that their smoothness is known.
        if self.points or not self.count_echoes():
            return replace(self, anchors=anchors)
        return replace(self, anchors=find_anchors(anchors, *self.echoes(), self.anchor_room, tol))

    def with_exact_start(self) -> Self:
        """This equation, with a forcing that keeps its digits near the start."""
        if not self.may_cancel:
            return self
        return replace(self, data=(*self.data[:-1], uncancelled(self.data[-1], *self.anchors[:2])))

    def scan_points(self) -> Array:
        """The x at which functions are scanned."""
        return self.anchors[0] + self.length * scan_fractions()
