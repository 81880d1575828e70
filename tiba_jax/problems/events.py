"""Doses and events: points at which y jumps, or the solve ends."""

import numpy as np

from ..numerics.arrays import NumbersLike, UserCallable, concrete, is_traced, namespace, to_working
from ..numerics.conversion import as_count, as_numbers, as_points
from ..tracing.sampling import Data, Named
from .lowering.normal import EventTerm
from .pytrees import Part, as_function


def _as_rise(by: Data | None) -> Data:
    return as_function(by, "by", "x, y") if callable(by) else as_numbers(by, "by")


class Jump(Part):
    """At each point of `at`, y⁽ᵈᵉʳⁱᵛᵃᵗⁱᵛᵉ⁾ rises by `by`. It is an entry of `events`.

    `at` has shape () or (J,), in any order, and may be traced. `by` is one value, with shape () or
    (d,); one for each point, with shape (J,) or (J, d); or a function by(x, y) of the values just
    before, with `y` as in that equation's `rhs`. A point at the right end has no effect.
    """

    _fields = ("at", "by")
    _static = ("derivative",)

    def __init__(self, at: NumbersLike, by: Data, *, derivative: int = 0) -> None:
        points = as_points(at, "at")
        if np.ndim(points) > 1:
            raise ValueError(f"`at` must be a number or a list, but has shape {np.shape(points)}.")
        self.at = namespace(points).reshape(points, -1)
        self.by = _as_rise(by)
        self.derivative = as_count(derivative, "derivative")

    def _lower(self, prefix: str) -> EventTerm:
        return EventTerm(Named(f"{prefix}by", self.by), self.derivative, at=to_working(self.at))


class Event(Part):
    """Wherever condition(x, y) passes zero, y⁽ᵈᵉʳⁱᵛᵃᵗⁱᵛᵉ⁾ rises by `by`. For `events`.

    `condition` gives one real number, with `y` as in that equation's `rhs`, and uses `jax.numpy`.
    It counts when it is rising (`direction` 1), falling (−1) or either (0). It is also passed when
    another event makes y jump across it, but never at the start.
    `by` is None, one value of shape () or (d,), or a function by(x, y) of the values just before.
    With `stop`, the solve ends there: `.reached` says where, and later points are NaN.
    """

    _fields = ("condition", "by")
    _static = ("derivative", "direction", "stop")

    def __init__(
        self,
        condition: UserCallable,
        *,
        by: Data | None = None,
        derivative: int = 0,
        direction: int = 0,
        stop: bool = False,
    ) -> None:
        self.condition = as_function(condition, "condition", "x, y")
        self.by = None if by is None else _as_rise(by)
        self.derivative = as_count(derivative, "derivative")
        self.stop = bool(stop)
        if is_traced(direction) or np.ndim(direction) or direction not in (-1, 0, 1):
            raise ValueError(f"`direction` must be 1, -1 or 0, not {direction!r}.")
        self.direction = int(direction)

    def _lower(self, prefix: str) -> EventTerm:
        condition = Named(f"{prefix}condition", self.condition)
        by = Named(f"{prefix}by", self.by)
        return EventTerm(by, self.derivative, None, condition, self.direction, self.stop)


def as_events(events: object, conditions: int, interval: NumbersLike) -> tuple[Jump | Event, ...]:
    """The events of an equation that has that many initial `conditions` on each component."""
    listed = [events] if isinstance(events, Jump | Event) else events
    if not isinstance(listed, list | tuple) or not all(isinstance(e, Jump | Event) for e in listed):
        raise TypeError("`events` must be a list of Jump and Event entries.")
    ends = concrete(interval)
    for index, event in enumerate(listed):
        if event.by is not None and event.derivative >= conditions:
            raise ValueError(
                f"`events[{index}]` makes derivative {event.derivative} jump, but the equation "
                "itself sets that one: only those with an initial value can. Put a step in the "
                "forcing instead."
            )
        at = concrete(event.at) if isinstance(event, Jump) else None
        if at is not None and ends is not None and not ((at >= ends[0]) & (at <= ends[1])).all():
            raise ValueError(
                f"`events[{index}].at` must lie inside the interval {tuple(ends.tolist())}, but "
                f"runs from {at.min():.8g} to {at.max():.8g}."
            )
    return tuple(listed)
