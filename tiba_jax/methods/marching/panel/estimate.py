"""The error of one solved panel, from its last coefficients and its gap to the panel before."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import epsilon, matmul, real_dtype
from ..memory.local_weights import DEEPEST
from .equations import Panel
from .solver import ROUNDINGS, Sensitivities

_SMALLEST_SCALE = 1e-3  # of a component, relative to the largest: its error counts against that
# The error in y over the last coefficient, if the coefficients fall fast and if they hardly fall.
# The second is larger where a segment starts, since the nodes see little of a singularity there:
# y = x^0.05 and the half derivatives of the marching trust family need these.
_AT_ORDER_0 = dict(fast=0.5, slow=10, slow_at_start=500)
_ONCE_INTEGRATED = dict(fast=1 / 32, slow=1, slow_at_start=8)  # in units of the width
_EACH_INTEGRATION = 1 / 8  # of the width: what a further one leaves of the last term, at most
_OF_NOISE = 1 / 30  # the same for the pattern that alternates from node to node, 1/(2p)
_OF_A_GAP = 1 / 30  # at order 0, where y may really jump, and a flag is all that is wanted
_HAS_SHAPE = 0.1  # of the largest value, for the last coefficients of a panel that shows y's size
_HIDDEN_LAYER = 1 / 100  # of a panel: a layer this thin lies before its second node
_LAYERS_IN_A_PANEL = 8  # so that the narrowed panel has several nodes in the layer
_LEAST_LAYER = 1e-6  # of the tolerance times the interval: a thinner one cannot move y
_OUTWEIGHS, _OUTWEIGHS_AFTER = 30, 10  # the integral over y itself, before and after narrowing


class Sizes(NamedTuple):
    """Two rows (2, d): for y, and for the highest derivative below the order."""

    seen: Array  # the largest values so far
    of_rejected: Array  # by rejected panels, for components that have been zero so far

    def scale(self, current: Array) -> Array:
        """What errors are measured against, with the `current` panel's sizes."""
        sizes = jnp.maximum(jnp.maximum(self.seen, self.of_rejected), current)
        return jnp.maximum(sizes, _SMALLEST_SCALE * jnp.max(sizes, axis=1, keepdims=True))


class Tails(NamedTuple):
    """What a panel's series shows, with rows as in `Sizes`."""

    sizes: Array
    errors: Array
    has_shape: Array  # whether it is resolved enough to show the size of y
    table_noise: Array  # (d,): what noise in the tables does to y between the ends of the panel
    x_rounding: Array  # (d,): what the rounding of x does to y


def _from_rounding_of_x(panel: Panel, highest: Array) -> Array:
    """What a few roundings of x explain counts as no error, as long as y is bounded."""
    grid, position = panel.grid, panel.grid.nodes.position
    if not panel.equation.feels_rounding_of_x:
        return jnp.zeros(highest.shape[1], real_dtype())
    steps = jnp.abs(highest[1:] - highest[:-1])
    slopes = jnp.max(steps / (position[1:] - position[:-1])[:, None], axis=0) / grid.width
    rises = steps[:3] / jnp.log(position[1:4] / position[:3])[:, None]
    is_bounded = (grid.edge[1] > 0) | (rises[0] < rises[2])
    return jnp.where(is_bounded, ROUNDINGS * epsilon() * jnp.abs(grid.x[-1]) * slopes, 0)


def measure(panel: Panel, levels: Array, before: Array, found: Sensitivities) -> Tails:
    """From the `levels` (n+1, p, d) at the nodes. `before` (d,) is the last unknown so far."""
    nodes, width, order = panel.grid.nodes, panel.grid.width, panel.equation.order
    highest, is_fractional = levels[-1], panel.equation.is_fractional
    at_start = (panel.grid.edge[1] == 0) & (not is_fractional)
    sizes = jnp.max(jnp.abs(jnp.stack([levels[0], levels[max(order - 1, 0)]])), axis=1)
    cosines = matmul(nodes.to_cosines, highest)
    largest = jnp.max(jnp.abs(highest), axis=0)
    x_rounding = _from_rounding_of_x(panel, highest)
    noise = ROUNDINGS * epsilon() * largest + found.rounding + found.table_noise + x_rounding
    last, earlier = (jnp.maximum(jnp.abs(cosines[k]), jnp.abs(cosines[k + 1])) for k in (-2, -6))
    # Coefficients that hardly fall mean a singularity, of which the nodes see only a part.
    slowness = jnp.where(last < earlier, last / earlier, 1) ** 2
    last = jnp.maximum(last - noise, 0)
    weights = _ONCE_INTEGRATED if order else _AT_ORDER_0
    slow = jnp.where(at_start, weights["slow_at_start"], weights["slow"])
    error = last * (weights["fast"] + slow * slowness)
    # A jump before the first node shows only as a gap to the last panel.
    gap = jnp.maximum(jnp.abs(jnp.sum(cosines, axis=0) - before) - ROUNDINGS * noise, 0)
    gap_weight = nodes.position[0] if order else 1 if is_fractional else _OF_A_GAP
    error = (error + jnp.where(at_start, 0, gap * gap_weight)) * (width if order else 1)
    errors = jnp.stack([error * (width * _EACH_INTEGRATION) ** max(order - 1, 0), error])
    has_shape = jnp.all(last <= _HAS_SHAPE * jnp.max(largest))
    table_noise = found.table_noise * (width * _OF_NOISE) ** order
    return Tails(sizes, errors, has_shape, table_noise, x_rounding)


def first_width_factor(panel: Panel, found: Sensitivities, tol: Array) -> Array:
    """By how much to narrow a segment's first panel, or 1.

    The unknowns start from no given value, so a layer before the first node leaves no trace. Such
    a layer comes from a fast part of a kernel, or from an integral that outweighs y itself.
    """
    grid, equation, factor = panel.grid, panel.equation, jnp.ones_like(tol)
    may_narrow, whole, direct = grid.edge[1] == 0, found.to_all, found.direct
    if equation.may_hide_a_layer:
        second_kind = direct > 4 * epsilon() * jnp.minimum(whole, 1) * (equation.rhs is not None)
        outweighs = second_kind & (whole > _OUTWEIGHS * direct)
        factor = jnp.where(outweighs, _OUTWEIGHS_AFTER * direct / whole, 1)
        may_narrow &= grid.width >= DEEPEST[real_dtype().name] * equation.length
    for weighty, finest in filter(None, (memory.local.layers for memory in panel.memories)):
        if equation.may_hide_a_layer:
            layer = jnp.where(jnp.abs(whole - direct) > tol * direct, weighty, 1)
            layer = jnp.where(second_kind, layer, finest)
        else:  # a layer moves the lower derivatives by its width
            layer = jnp.where(
                weighty * grid.width > _LEAST_LAYER * tol * equation.length, weighty, 1
            )
        factor = jnp.minimum(
            factor, jnp.where(layer < _HIDDEN_LAYER, _LAYERS_IN_A_PANEL * layer, 1)
        )
    return jnp.where(may_narrow, factor, 1)
