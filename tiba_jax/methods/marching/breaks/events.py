"""The jumps, events and switches of an equation, made ready for marching.

The gauges of all switches come first, then the points of any varying delays, which count as
switches too, and then the condition of each `Event`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, record, static, take, to_working
from ....numerics.loops import only_if
from ....problems.lowering.normal import Equation, EventTerm, Fractional
from ....tracing.analysis.switching import COMPARES
from ....tracing.calls import trace_everywhere
from ....tracing.sampling import Named
from ....tracing.traces import Traced


@record
class MarchedEvent:
    """A `Jump`, which has `at`, or an `Event`, which has a `condition`."""

    derivative: int = static()
    direction: int = static()
    stops: bool = static()
    at: Any  # (J,)
    condition: Any
    by: Traced | Numeric | None  # a traced function, numbers (J or 1, d), or None


@record
class Held:
    """What is fixed on each of the A segments."""

    modes: Array  # (A, K)
    # (A, n, d): what the lower derivatives gain at its start. For a fractional equation, what y has
    # gained so far, as Taylor's coefficients at the start of the interval.
    impulses: Array
    smoothness: Array | None = None  # (A,): that of its start, if a delay varies


@record
class Events:
    """All that can make a panel end, or y jump, at a place that no breakpoint gives."""

    room: int = static()  # for the times that are found
    levels: int = static()  # that can jump
    switches: tuple[tuple[int, bool], ...] = static()  # the kind of each, and if it reads y
    is_fractional: bool = static()
    shape: tuple[int, ...] = static()  # of y
    entries: tuple[MarchedEvent, ...]

    @property
    def jumps(self) -> list[MarchedEvent]:
        return [entry for entry in self.entries if entry.condition is None]

    @property
    def watched(self) -> list[MarchedEvent]:
        return [entry for entry in self.entries if entry.condition is not None]

    @property
    def kinds(self) -> np.ndarray:
        """(K,)."""
        return np.array([kind for kind, _ in self.switches] + [COMPARES] * len(self.watched), int)

    @property
    def reads_y(self) -> np.ndarray:
        """(K,): whether each gauge may."""
        return np.array([own for _, own in self.switches] + [True] * len(self.watched), bool)

    @property
    def most_parted(self) -> int:
        """How many events may fire together with the gauge that passes its bound first."""
        return max(len(self.watched) - (not self.switches), 0)

    @property
    def has_functions(self) -> bool:
        """Whether a rise may depend on y."""
        return any(isinstance(entry.by, Traced) for entry in self.entries)

    @property
    def depends_on_y(self) -> bool:
        return bool(self.reads_y.any()) or self.has_functions

    def for_each_gauge(self, name: str, default: object) -> np.ndarray:
        """(K,): that attribute of each `Event`, after the `default` for each switch."""
        own = [getattr(entry, name) for entry in self.watched]
        return np.array([default] * len(self.switches) + own, type(default))

    def as_y(self, levels: Array) -> Array:
        """What its functions get, from y and its derivatives (n+1, d) at one point."""
        return (
            levels[0].reshape(self.shape) if self.is_fractional else levels.reshape(-1, *self.shape)
        )

    def conditions(self, x: Array, levels: Array) -> list[Array]:
        """Each (m, 1), at points (m,) with `levels` (m, n+1, d)."""
        y = jax.vmap(self.as_y)(levels)
        return [jax.vmap(entry.condition)(x, y)[:, None] for entry in self.watched]

    def rise(self, jump: Array, fired: Array, x: Array, levels: Array) -> Array:
        """(n, d) at one anchor: from the point of a `Jump` with that number, or −1 for none, and
        from each `Event` that has `fired`. `levels` (n+1, d) are those just before.
        """
        total, first = jnp.zeros((self.levels, levels.shape[1]), levels.dtype), 0
        acting: list[tuple] = [(entry, own, 0) for entry, own in zip(self.watched, fired)]
        for entry in self.jumps:
            acting.append((entry, (jump >= first) & (jump < first + len(entry.at)), jump - first))
            first += len(entry.at)
        for entry, acts, row in acting:
            if isinstance(entry.by, Traced):
                function, *point = only_if(acts, (entry.by, x, self.as_y(levels)))
                value = jnp.reshape(function(*point), -1)
            elif entry.by is not None:
                value = take(entry.by, row)
            else:
                continue
            total = total.at[entry.derivative].add(jnp.where(acts, value, 0))
        return total


def about_the_start(rise: Array, distance: Array, orders: Array) -> Array:
    """Taylor's coefficients (m, d) at the start, for a `rise` of a fractional y so far on."""
    rows = [
        jnp.where(orders > level, rise[level], 0) if level else rise[0]
        for level in range(len(rise))
    ]
    return jnp.stack(
        [
            sum(
                rows[j] * (-distance) ** (j - k) / math.factorial(j - k)
                for j in range(k, len(rows))
            )
            for k in range(len(rows))
        ]
    )


def _as_rows(by: Named, count: int | None, shape: tuple[int, ...]) -> Numeric:
    """(J or 1, d or 1), for `count` points, or None for an `Event`."""
    values = to_working(by.value)
    if values.shape in ((), shape):
        return values.reshape(1, -1)
    if values.shape in ((count,), (count, *shape)):
        return values.reshape(count, -1)
    each = "" if count is None else f", or one for each of the {count} points"
    raise ValueError(
        f"`{by.name}` has shape {values.shape}. It needs one value of shape {shape}{each}."
    )


def _traced(named: Named, y: np.ndarray, shapes: tuple, may_be_complex: bool) -> Traced:
    traced = trace_everywhere(named.value, named.name, 1, y)
    if traced.shapes.shape not in shapes:
        raise ValueError(
            f"`{named.name}` gives shape {traced.shapes.shape}, but must give {shapes[-1]}."
        )
    if traced.shapes.dtype.kind == "c" and not may_be_complex:
        raise TypeError(f"`{named.name}` must be real.")
    return traced


def _entry(equation: Equation, term: EventTerm) -> MarchedEvent:
    shape, dtype = equation.signature.shape, equation.signature.dtype
    y = np.ones(
        shape if isinstance(equation.law, Fractional) else (equation.order + 1, *shape), dtype
    )
    by, condition = term.by.value, None
    if callable(by):
        by = _traced(term.by, y, ((), shape), dtype.kind == "c")
    elif by is not None:
        by = _as_rows(term.by, None if term.at is None else len(term.at), shape)
        if np.iscomplexobj(by) and dtype.kind != "c":
            raise TypeError(
                f"`{term.by.name}` is complex, but y is real. Give a complex initial value."
            )
    if term.condition is not None:
        condition = _traced(term.condition, y, ((),), False)
        if condition.gives_a_truth_value():
            raise TypeError(
                f"`{term.condition.name}` gives True or False. It must be a number that passes "
                "zero: write y - c for y > c."
            )
    return MarchedEvent(term.derivative, term.direction, term.stops, term.at, condition, by)


def prepare_events(equation: Equation, switches: tuple, room: int) -> Events | None:
    """None if there is nothing to locate, and nothing jumps."""
    if not (switches or equation.events):
        return None
    law, entries = equation.law, tuple(_entry(equation, term) for term in equation.events)
    is_fractional = isinstance(law, Fractional)
    has_gauges = any(e.condition for e in entries) or switches
    levels = len(law.initial) if isinstance(law, Fractional) else equation.order
    return Events(
        room if has_gauges else 0,
        levels,
        switches,
        is_fractional,
        equation.signature.shape,
        entries,
    )
