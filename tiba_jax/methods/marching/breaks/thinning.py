"""Which kinks a pass still follows, as those that it finds multiply through several lags.

The others are left to the control of the steps.
"""

import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import Numeric
from ..equation import MarchedEquation
from .anchors import SMOOTH_ENOUGH, worth_following
from .returning_kinks import watched_below

_SHARP = 3.0  # derivatives: a kink that steps would take dozens of panels to pass
# Just under one derivative. Such a kink comes back as a jump in the equation itself, and a
# derivative in the lag would miss its motion. So it is always followed.
ROUGHER_THAN_A_KINK = 0.99
# The shares of a room past which only the sharp are followed, and then only those roughest.
# Crossings thin out sooner, since each that is found makes more.
_OF_ANCHORS, _OF_CROSSINGS = (3 / 4, 7 / 8), (1 / 4, 3 / 4)


def _is_neutral(equation: MarchedEquation) -> Array:
    """Whether some kinks come back no smoother, so that none can be spared."""
    is_neutral = jnp.asarray(False)
    if equation.count_echoes():
        is_neutral |= jnp.any(equation.echoes().gains <= 0)
    if equation.points:
        is_neutral |= jnp.any(equation.gains_of_points() <= 0)
    return is_neutral


def _limit(share: Array, stages: tuple[float, float]) -> Array:
    when_crowded = jnp.where(share > stages[1], ROUGHER_THAN_A_KINK, _SHARP)
    return jnp.where(share > stages[0], when_crowded, SMOOTH_ENOUGH)


def smoothest_followed(
    equation: MarchedEquation, places: Numeric, smoothness: Array, crossings: Numeric | int
) -> Array:
    """As the room allows, beside the anchors that are listed, after so many `crossings`."""
    coming = equation.count_echoes()
    listed = jnp.count_nonzero(places < places[-1])
    limit = _limit((listed + coming) / len(places), _OF_ANCHORS)
    if points := len(equation.points):
        watched = jnp.count_nonzero(smoothness < watched_below(points + coming))
        expected = jnp.maximum(points * (watched + coming), crossings)
        limit = jnp.minimum(limit, _limit(expected / equation.events.room, _OF_CROSSINGS))
    return jnp.where(_is_neutral(equation), jnp.maximum(limit, _SHARP), limit)


def are_worth_listing(
    equation: MarchedEquation, listed: Array, candidates: Array, tol: Numeric | float
) -> Array:
    """For echoes with the smoothness `candidates`, beside anchors with the smoothness `listed`."""
    sources = jnp.count_nonzero(listed == 0)
    echoes = jnp.count_nonzero(listed < jnp.inf) - sources
    return (echoes < sources * worth_following(candidates, tol)) | _is_neutral(equation)
