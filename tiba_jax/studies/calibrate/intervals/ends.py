"""Seeking one end of a profile interval.

A distance is that of a parameter from its optimum. A height is the root of the rise in the cost,
which is nearly linear in it, or NaN where the model fails. A search is a generator that yields
distances and is sent their heights, so that many can be served by one batch of fits.
"""

import enum
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

_WIDENING = 4  # a factor on a distance, or on what is left of one, from one probe to the next
_CLOSE = 2e-3  # to the threshold, in height. Interpolation then gives two more digits
_LEVEL = 0.01  # a change in height that may be the noise of a search
_NARROW = 1e-3  # relative: a bracket that holds a jump, or the edge of the model's domain
# Heights, each one widening from the last, that can show a profile to level off. An estimate that
# has run off may lie several decades past what the data ask for.
_FEWEST, _FEWEST_IF_RUN_OFF = 3, 8
_FAR, _ON_THE_WAY = 2.5, 6  # times its guess, for an end that gets so many more probes before it
_JUMP = 0.1  # in height across zero, beyond what the slope before it explains


class Probe(NamedTuple):
    """One point of a profile."""

    distance: float
    height: float


class Ray(NamedTuple):
    """The distances along one parameter, in one direction."""

    guess: float  # of the end
    zero: float  # at which the parameter changes sign, or infinity
    bound: float
    may_have_run_off: bool


class Reason(enum.Enum):
    """Why an interval ends where it does."""

    THRESHOLD = enum.auto()
    ZERO = enum.auto()  # past which the model fails or changes its nature
    BOUND = enum.auto()  # which may be infinite
    FAILURE = enum.auto()  # of the model, below the threshold


class End(NamedTuple):
    """The result of a search."""

    distance: float
    reason: Reason


@np.errstate(all="ignore")
def _crossing(probes: list[Probe], threshold: float) -> float:
    """Where a hyperbola through the last three heights meets the threshold, or a line through two.

    A hyperbola can level off, as the profile of a rate does. The result may be no distance at all.
    """
    distances, heights = np.array([one for one in probes if one.height < np.inf][-3:]).T
    if len(distances) < 3:
        slope = (distances[-1] - distances[0]) / (heights[-1] - heights[0])
        return distances[-1] + slope * (threshold - heights[-1])
    slopes = np.diff(heights) / np.diff(distances)
    ratio = (threshold - heights[2]) / (threshold - heights[0]) * slopes[0] / slopes[1]
    return (distances[2] - ratio * distances[0]) / (1 - ratio)


def _levels_off(heights: list[float], threshold: float) -> bool:
    """Whether the rises shrink so fast that twice their sum would stay below the threshold."""
    earlier, later = np.diff(heights[-3:])
    return bool(later <= max(earlier / 2, _LEVEL) and heights[-1] + 2 * later < threshold)


def _widen(
    probes: list[Probe], ray: Ray, limit: float, threshold: float
) -> Generator[float, float, bool]:
    """Probe toward `limit`, at which the model may not exist. True if it does not level off."""
    fewest = _FEWEST_IF_RUN_OFF if ray.may_have_run_off and limit < np.inf else _FEWEST
    widened = [probes[-1].height]
    while probes[-1].height < threshold - _CLOSE:
        if len(widened) >= fewest and _levels_off(widened, threshold):
            return False
        last, aim = probes[-1].distance, _crossing(probes, threshold)
        short_of_the_limit = last + (limit - last) * (1 - 1 / _WIDENING)
        farthest = min(max(_WIDENING * last, ray.guess), short_of_the_limit)
        distance = aim if last < aim < farthest else farthest
        probes.append(Probe(distance, (yield distance)))
        is_widening = distance == farthest and distance != ray.guess
        widened = (widened if is_widening else []) + [probes[-1].height]
    return True


def _narrow(probes: list[Probe], threshold: float) -> Generator[float, float, End | None]:
    """Close in on the threshold. None if the probe that seemed past it was in a poor minimum."""
    miss = np.inf
    while not abs(probes[-1].height - threshold) <= _CLOSE:
        outside = min(one for one in probes if not one.height < threshold)
        inside = max(one for one in probes if one.distance < outside.distance)
        if outside.distance - inside.distance <= _NARROW * outside.distance:
            again = Probe(outside.distance, (yield outside.distance))
            if not again.height < threshold:
                is_jump = again.height < np.inf
                return End(again.distance, Reason.THRESHOLD if is_jump else Reason.FAILURE)
            probes[:] = [*sorted(one for one in probes if one.distance < again.distance), again]
            return None
        aim, before = _crossing(probes, threshold), miss
        miss = abs(probes[-1].height - threshold)
        if not (inside.distance < aim < outside.distance and miss <= before / 2):
            aim, miss = (inside.distance + outside.distance) / 2, np.inf
        probes.append(Probe(aim, (yield aim)))
    aim, last = _crossing(probes, threshold), probes[-1].distance
    return End(aim if abs(aim - last) <= _LEVEL * last else last, Reason.THRESHOLD)


def _up_to(
    probes: list[Probe], ray: Ray, limit: float, threshold: float
) -> Generator[float, float, End | None]:
    """The end, if it comes before `limit`."""
    while (yield from _widen(probes, ray, limit, threshold)):
        if end := (yield from _narrow(probes, threshold)):
            if end.distance > _FAR * ray.guess:  # on the way there may be a deeper valley
                for distance in np.linspace(0, end.distance, _ON_THE_WAY + 2)[1:-1]:  # noqa: UP028
                    yield distance
            return end
    return None


def seek_end(ray: Ray, threshold: float) -> Generator[float, float, End]:
    """Zero is approached like a bound, since a rate or a time means nothing past it."""
    probes = [Probe(0.0, 0.0)]
    at_the_bound = End(ray.bound, Reason.BOUND)
    if ray.bound <= 0:
        return at_the_bound
    if ray.zero < ray.bound:
        if end := (yield from _up_to(probes, ray, ray.zero, threshold)):
            return end
        earlier, last = probes[-2:]
        mirrored = min(2 * ray.zero - last.distance, (ray.zero + ray.bound) / 2)
        probes.append(Probe(mirrored, (yield mirrored)))
        smooth = last.height + 2 * abs(last.height - earlier.height) + _JUMP
        if not probes[-1].height < max(smooth, threshold):
            return End(ray.zero, Reason.ZERO)
    return (yield from _up_to(probes, ray, ray.bound, threshold)) or at_the_bound
