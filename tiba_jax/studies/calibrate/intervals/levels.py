"""From a level of confidence to a number of standard errors, and from a rise in the cost to one."""

import numbers
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from ....numerics.arrays import special
from ..prediction import Details, Evidence


class Curve(NamedTuple):
    """The profile of one parameter."""

    name: str
    values: np.ndarray
    heights: np.ndarray
    estimate: float
    stderr: float
    ends: tuple[float, float]


def as_level(level: float) -> float:
    """Raise ValueError unless it is a probability."""
    if not isinstance(level, numbers.Real | np.ndarray) or np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def quantile(details: Details, level: float) -> np.ndarray:
    """For each fit: the normal one, or Student's if the level of the noise was estimated."""
    freedom = np.asarray(details.evidence.freedom, float)
    chance = (1 + level) / 2
    if details.noise.knows_level:
        return np.full(freedom.shape, special().ndtri(chance))
    return special().stdtrit(np.maximum(freedom, 1), chance)


def height(rise: float, evidence: Evidence, knows_level: bool) -> float:
    """What a `rise` in −2 log likelihood is in standard errors, were the model linear."""
    if not knows_level:
        rise = cast(float, evidence.freedom * np.expm1(rise / evidence.count))
    return float(np.sign(rise) * np.sqrt(abs(rise)))


def leading(for_each_fit: np.ndarray, like: np.ndarray | Array) -> np.ndarray:
    """With as many axes as `like`, of which its own are the first."""
    return for_each_fit.reshape(for_each_fit.shape + (1,) * (like.ndim - for_each_fit.ndim))


@np.errstate(all="ignore")
def either_side(
    values: np.ndarray, half_width: np.ndarray, is_positive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """values ∓ half_width, or the same for the logarithm of what `is_positive`."""
    if not is_positive:
        return values - half_width, values + half_width
    factor = np.exp(half_width / values)
    low = np.where(values <= 0, 0, values / factor)
    return low, np.where(values <= 0, np.maximum(values + half_width, 0), values * factor)
