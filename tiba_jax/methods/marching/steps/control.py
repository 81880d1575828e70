"""Choosing the width of the next panel.

Errors here are relative to what a panel is allowed. Unless a line says otherwise, a constant was
set for the fewest rejections on the family of `benchmarks.trust --only marching`.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, epsilon, smallest_safe, take
from ..equation import MarchedEquation
from ..panel.grid import PanelGrid
from ..panel.mesh import Mesh
from ..prepare.roughness import WidthLimit
from .lockstep import Lockstep

USUAL_GRADING = 8  # a power like √x is resolved to about 1e-9 on panels that grow by this much
_TARGET = 0.08  # for the error on the next panel; after a rejection it is four times that
_NEGLIGIBLE = 1e-9  # an error that says no more than "widen", as rounding hides anything less
_LEAST_TREND, _LEAST_FACTOR = 0.9, 0.3  # after an acceptance: of the trend, and in all
_AFTER_REJECTION = (0.1, 0.8)  # the range of the factor, as in Hairer and Wanner's codes
_IF_UNSOLVED, _IF_UNSOLVED_AT_START = 0.35, 0.25  # the factor when Newton has failed
_LOWEST_ORDER = 0.02  # of the error in the width, as for y = x^0.02 at a singular start
_BOLDEST = 12  # at a start each rejection cuts more boldly, up to this power of the usual factor
_STRETCH = 1.1  # a panel grows this much to reach an anchor, and leaves no sliver
_ECHOED = 8  # how many panels one may look back at, and how much wider it may be
_NARROWEST = 256  # times eps, of the distance from the anchor: the first node is 1/390 of a panel
_NARROWEST_IN_X = 2000  # the same times x, where the functions must tell the nodes apart


class StepControl(NamedTuple):
    """The widths and the errors that the next width is chosen from."""

    width: Numeric  # to try next
    last_width: Array  # of the last panel that was tried
    last_error: Array
    kept_width: Array  # of the last that was accepted, or 0 at the start of a segment
    kept_error: Array
    rejections: Array  # in a row


def first_control(width: Numeric) -> StepControl:
    """Before any panel."""
    zero = jnp.zeros_like(width)
    return StepControl(
        width=width,
        last_width=zero,
        last_error=zero,
        kept_width=zero,
        kept_error=zero,
        rejections=jnp.int32(0),
    )


def _after_acceptance(
    grid: PanelGrid, control: StepControl, error: Array, growth: Numeric
) -> Array:
    """Gustafsson's rule, which follows a trend such as the steady growth from a singular start."""
    low, high = grid.mesh.segment(grid.edge[0])
    leaving_start = grid.width > grid.edge[1] * (high - low) / 2
    power = 1 / (len(grid.x) - 3)
    trend = grid.width / control.kept_width * (control.kept_error / error) ** power
    trend = jnp.clip(trend, _LEAST_TREND, jnp.where(leaving_start, USUAL_GRADING, 1))
    # A panel may double, or triple if its error is within ten times of negligible.
    most = jnp.where(control.rejections > 0, 1, jnp.where(error < 10 * _NEGLIGIBLE, 3, 2))
    most = jnp.where(leaving_start, growth, most)
    factor = jnp.where(control.kept_width > 0, trend, 1) * (_TARGET / error) ** power
    least = jnp.where(grid.edge[1] == 0, jnp.minimum(most, 4), _LEAST_FACTOR)
    return jnp.clip(factor, least, most)


def _after_rejection(grid: PanelGrid, control: StepControl, error: Array) -> Array:
    at_start, order = grid.edge[1] == 0, len(grid.x) - 3
    # Two rejections show the true order, which is low at a singularity.
    observed = jnp.log(control.last_error / error) / jnp.log(control.last_width / grid.width)
    is_known = (control.rejections > 0) & jnp.isfinite(observed)
    slope = jnp.where(is_known, jnp.clip(observed, _LOWEST_ORDER, order), order)
    usual, most = _AFTER_REJECTION
    least = jnp.where(at_start, usual ** jnp.minimum(4.0 * control.rejections + 1, _BOLDEST), usual)
    factor = jnp.where(error > 1, jnp.clip((4 * _TARGET / error) ** (1 / slope), least, most), 1)
    unsolved = _IF_UNSOLVED_AT_START ** jnp.minimum(control.rejections + 1.0, _BOLDEST)
    return jnp.where(jnp.isfinite(error), factor, jnp.where(at_start, unsolved, _IF_UNSOLVED))


def next_control(
    grid: PanelGrid,
    control: StepControl,
    error: Array,
    growth: Numeric,
    at_most: Array,
    ends_segment: Array,
) -> tuple[StepControl, StepControl]:
    """If the panel is accepted, and if it is rejected, when its width is scaled by `at_most`.

    `error` is infinite if the panel was not solved.
    """
    clipped, width = jnp.clip(error, _NEGLIGIBLE, 1), grid.width
    wider = width * _after_acceptance(grid, control, clipped, growth)
    wider = jnp.where(ends_segment, jnp.maximum(control.width, wider), wider)
    narrower = width * jnp.minimum(_after_rejection(grid, control, error), at_most)
    if_accepted = StepControl(
        width=wider,
        last_width=width,
        last_error=clipped,
        kept_width=jnp.where(ends_segment, 0, width),
        kept_error=clipped,
        rejections=jnp.int32(0),
    )
    if_rejected = control._replace(
        width=narrower, last_width=width, last_error=error, rejections=control.rejections + 1
    )
    return if_accepted, if_rejected


def aimed(rejected: StepControl, factor: Array) -> StepControl:
    """After a panel whose error lay beyond that share of it, and so says nothing of the rest."""
    return rejected._replace(width=factor * rejected.last_width, last_error=jnp.nan * factor)


def _widest_echo(mesh: Mesh, features: Array | None, index: Array, shifts: Array) -> Array:
    """A panel could step over the echo of a feature, if it looked back at much narrower ones."""
    sources = mesh.locate(index, jnp.zeros_like(shifts), shifts)[:, None]
    sources += np.arange(_ECHOED + 1, dtype=np.int32)[None]
    edges = mesh.edge(sources)
    ahead = -mesh.behind(mesh.edge(index), jnp.zeros_like(shifts[0]), shifts[:, None], edges)[1]
    # Nodes crowd toward an anchor, as the panels after its source did.
    ratios = jnp.where(edges[:, :-1, 1] == 0, _ECHOED**2, _ECHOED)
    widths = jnp.maximum(ahead[:, :-1], ratios * mesh.distance(edges[:, :-1], edges[:, 1:]))
    # A panel from one anchor to the next is narrow for no feature of its own.
    is_featureless = (edges[:, :-1, 1] == 0) & (edges[:, 1:, 1] == 0)
    if features is not None:
        is_featureless |= jnp.diff(take(features, sources), axis=1) == 0
    widths = jnp.where((ahead[:, 1:] > 0) & ~is_featureless, widths, jnp.inf)
    widths = jnp.concatenate([widths, ahead[:, -1:]], axis=1)
    return jnp.min(jnp.where((sources >= 0) & (sources < index), widths, jnp.inf))


def next_edge(
    equation: MarchedEquation,
    mesh: Mesh,
    features: Array | None,
    index: Array,
    width: Numeric,
    limits: list[WidthLimit],
    lockstep: Lockstep | None,
) -> tuple[Array, Array]:
    """The edge about `width` after number `index`, and whether no narrower panel can be had.

    `features` are those of the `Track`.
    """
    edge = mesh.edge(index)
    (low, high), left = mesh.segment(edge[0]), 1 - edge[1]
    widths = [limit.widest(low + edge[1] * (high - low)) for limit in limits]
    widest = jnp.min(jnp.stack(widths))
    widest = widest if lockstep is None else lockstep.least(widest)
    if equation.count_echoes():
        widest = jnp.minimum(widest, _widest_echo(mesh, features, index, equation.echoes().shifts))
    least = jnp.maximum(
        _NARROWEST * epsilon() * edge[1],
        _NARROWEST_IN_X * smallest_safe() / jnp.minimum(high - low, 1),
    )
    if equation.feels_rounding_of_x:
        least = jnp.maximum(
            least, _NARROWEST_IN_X * epsilon() * jnp.abs(low) * (edge[0] > 0) / (high - low)
        )
    step = jnp.maximum(jnp.minimum(width, widest) / (high - low), least)
    step = jnp.where(
        step < left, jnp.minimum(step, left / 2 + left * (step > left / _STRETCH)), step
    )
    ends = step > left / _STRETCH
    after = jnp.where(ends, jnp.stack([edge[0] + 1, 0]), jnp.stack([edge[0], edge[1] + step]))
    return after, cast(Array, width <= least * (high - low))
