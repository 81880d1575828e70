"""What a pass does when a varying delay's point goes past a kink."""

import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import take
from ....tracing.analysis.switching import LISTED
from ..panel.equations import Panel
from .crossings import Crossings
from .events import Events
from .schedule import gap_at
from .thinning import smoothest_followed

# Of a panel that is aimed at a kink: enough to show the crossing, and what a point that depends on
# y may need beside that, for each square of the share of its last panel that was past the kink.
_LEAST_OVERSHOOT, _OVERSHOOT = 1e-5, 0.02
_LEAST_AIM = 1e-3  # a crossing that is nearer to the left edge is known too roughly
_VANISHED = 16  # gaps between anchors, for a lag
# Of the interval: a lag whose kinks, if they get smoother, would only crowd on the first.
_NEGLIGIBLE = 1e-6


def aim_at_a_kink(events: Events, seen: Crossings) -> Array:
    """The factor that ends a panel just past the first kink that a point passes, or 1.

    Far beyond it, the piece that is continued is rough, and so the panel is rejected.
    """
    roots = jnp.where((events.kinds == LISTED) & ~seen.has_jumped, seen.roots, jnp.inf)
    overshoots = _LEAST_OVERSHOOT + events.reads_y * _OVERSHOOT * (1 - roots) ** 2
    return jnp.maximum(jnp.min(jnp.where(roots <= 1, roots * (1 + overshoots), 1)), _LEAST_AIM)


def smoothness_of_crossing(
    panel: Panel, seen: Crossings, gauge: Array, place: Array, found: Array
) -> Array:
    """That of the anchor at which the `gauge` passes its bound, after so many have been `found`."""
    equation = panel.equation
    if (kinks := equation.kinks_up_to(panel.grid.segment)) is None:
        return 0 * place
    passed = jnp.maximum(seen.modes, seen.next_modes)[gauge]
    gain = equation.gains_of_points()[gauge]
    smoothness = take(kinks.smoothness, passed.astype(jnp.int32)) + gain
    # A point that jumps, or whose lag vanishes, passes it on an anchor that is there already.
    gap = gap_at(equation.anchors[0], equation.anchors[-1], place)
    least_lag = _VANISHED * gap + jnp.where(gain > 0, _NEGLIGIBLE * equation.length, 0)
    is_spent = seen.has_jumped[gauge] | (place - kinks.place(passed) <= least_lag)
    listed = equation.anchors, equation.held.smoothness
    is_spent |= smoothness > smoothest_followed(equation, *listed, found)
    is_point = take(equation.events.kinds, gauge) == LISTED
    return jnp.where(is_point, jnp.where(is_spent, jnp.inf, smoothness), 0)
