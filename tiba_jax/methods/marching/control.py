"""Judging a solved panel, and choosing the width of the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import einsum, epsilon, real_dtype, unequal_weights
from .mesh import Mesh
from .panel import Given, Panel
from .system import MarchingSystem

_SMALLEST_SCALE = 1e-3  # of a component, relative to the largest
_TARGET = 0.08  # of the tolerance, for the error on the next panel
_ECHOED = 8  # how many panels one may look back at, and how much wider it may be


class Sizes(NamedTuple):
    """Two rows (2, d): for y, and for the highest derivative below the order."""

    seen: Array  # the largest values so far
    hinted: Array  # by rejected panels, for components that have been zero so far

    def scale(self, current: Array) -> Array:
        """What errors are measured against, with the `current` panel's sizes."""
        sizes = jnp.maximum(jnp.maximum(self.seen, self.hinted), current)
        return jnp.maximum(sizes, _SMALLEST_SCALE * jnp.max(sizes, axis=1, keepdims=True))


class Tails(NamedTuple):
    """What a panel's series shows, with rows as in `Sizes`."""

    sizes: Array
    errors: Array
    has_shape: Array  # whether it is resolved enough to show the size of y
    ripple: Array  # (d,): what noise in the tables does to y between the ends of the panel
    blur: Array  # (d,): what the rounding of x does to y


def _blur(panel: Panel, top: Array) -> Array:
    """What a few roundings of x explain counts as no error, as long as y is bounded."""
    front = panel.front
    if not panel.system.is_blurred:
        return jnp.zeros(top.shape[1], real_dtype())
    position = front.nodes.position
    grain, steps = epsilon() * jnp.abs(front.x[-1]), jnp.abs(top[1:] - top[:-1])
    slopes = jnp.max(steps / (position[1:] - position[:-1])[:, None], axis=0) / front.width
    rises = steps[:3] / jnp.log(position[1:4] / position[:3])[:, None]
    is_bounded = (front.edge[1] > 0) | (rises[0] < rises[2])
    return jnp.where(is_bounded, 8 * grain * slopes, 0)


def measure(
    panel: Panel, top: Array, given: Given, before: Array, noise: Array, unseen: Array
) -> Tails:
    """`before` (d,) is the last panel's last unknown.

    `noise` (d,) is the rounding in `top`, and `unseen` (d,) what its nodes miss of the tables.
    """
    nodes, width, order = panel.front.nodes, panel.front.width, panel.system.order
    levels, continuous = panel.levels(top, given), panel.system.is_continuous
    at_start = (panel.front.edge[1] == 0) & (not continuous)
    sizes = jnp.max(jnp.abs(levels[np.array([0, max(order - 1, 0)])]), axis=1)
    cosines = einsum("mn,nd->md", nodes.to_cosines, top)
    largest = jnp.max(jnp.abs(top), axis=0)
    blur = _blur(panel, top)
    grain = 8 * epsilon() * largest + noise + unseen + blur
    last, earlier = (jnp.max(jnp.abs(part), axis=0) for part in (cosines[-2:], cosines[-6:-4]))
    # Coefficients that hardly fall mean a singularity, of which the nodes see only a part.
    slow = jnp.where(last < earlier, last / earlier, 1) ** 2
    last = jnp.maximum(last - grain, 0)
    # A jump before the first node shows only as a gap to the last panel.
    gap = jnp.where(
        at_start, 0, jnp.maximum(jnp.abs(jnp.sum(cosines, axis=0) - before) - 8 * grain, 0)
    )
    if order:
        error = width * (
            last * (1 / 32 + jnp.where(at_start, 8, 1) * slow) + gap * nodes.position[0]
        )
        errors = jnp.stack([error * (width / 8) ** (order - 1), error])
    else:
        error = last * (0.5 + jnp.where(at_start, 500, 10) * slow) + gap / (1 if continuous else 30)
        errors = jnp.stack([error, error])
    has_shape = jnp.all(last <= 0.1 * jnp.max(largest))
    return Tails(sizes, errors, has_shape, unseen * (width / 30) ** order, blur)


def first_width_factor(panel: Panel, top: Array, given: Given, tol: Array) -> Array:
    """By how much to narrow a segment's first panel, or 1.

    The unknowns start from no given value, so a layer before the first node leaves no trace. Such
    a layer comes from a fast part of a kernel, or from an integral that outweighs y itself.
    """
    front, factor = panel.front, jnp.ones_like(tol)
    tips = [memory.tip for memory in panel.memories if memory.tip is not None]
    if (
        panel.system.order or panel.system.is_continuous
    ):  # a layer moves the lower derivatives by its width
        for tip in (tip.for_its_mass for tip in tips):
            matters = (tip < 1 / 100) & (tip * front.width > 1e-6 * tol * front.length)
            factor = jnp.minimum(factor, jnp.where(matters, 8 * tip, 1))
        return jnp.where(front.edge[1] == 0, factor, 1)

    def response(along: Array, lead: Array) -> Array:
        change = jax.jvp(
            lambda top, lead: panel.residual(top, given, lead)[-1],
            (top, jnp.zeros_like(lead)),
            (along, lead),
        )[1]
        return jnp.max(jnp.abs(change))

    ones = jnp.ones_like(top) * unequal_weights(top.shape[1])[None, :]
    whole, direct = response(ones, 0 * ones[:1]), response(0 * ones, ones[:1])
    second_kind = direct > 4 * epsilon() * jnp.minimum(whole, 1) * (not panel.system.is_linear)
    factor = jnp.where(second_kind & (whole > 30 * direct), 10 * direct / whole, 1)
    for weighty, finest in tips:
        tip = jnp.where(
            second_kind, jnp.where(jnp.abs(whole - direct) > tol * direct, weighty, 1), finest
        )
        factor = jnp.minimum(factor, jnp.where(tip < 1 / 100, 8 * tip, 1))
    deep = panel.front.width < (1e-40 if real_dtype() == np.float64 else 1e-20) * panel.front.length
    return jnp.where((panel.front.edge[1] == 0) & ~deep, factor, 1)


class Pace(NamedTuple):
    """The widths and the errors, relative to the tolerance, that the next width is chosen from."""

    width: Array  # to try next
    last_width: Array  # of the last panel that was tried
    last_error: Array
    kept_width: Array  # of the last that was accepted, or 0 at the start of a segment
    kept_error: Array
    rejections: Array  # in a row


def first_pace(width: Array) -> Pace:
    """Before any panel."""
    zero = jnp.zeros_like(width)
    return Pace(width, zero, zero, zero, zero, jnp.int32(0))


def after_acceptance(panel: Panel, pace: Pace, error: Array, ends_segment: Array) -> Pace:
    """Gustafsson's rule, which follows a trend such as the steady growth from a singular start."""
    front, power = panel.front, 1 / (panel.system.size - 3)
    low, high = front.mesh.segment(front.edge[0])
    leaving_start = front.width > front.edge[1] * (high - low) / 2
    error = jnp.clip(error, 1e-9, 1)
    trend = front.width / pace.kept_width * (pace.kept_error / error) ** power
    trend = jnp.where(pace.kept_width > 0, jnp.clip(trend, 0.9, jnp.where(leaving_start, 8, 1)), 1)
    most = jnp.where(leaving_start, panel.system.growth, jnp.where(error < 1e-8, 3, 2))
    most = jnp.where((pace.rejections > 0) & ~leaving_start, 1, most)
    factor = jnp.clip(trend * (_TARGET / error) ** power, 0.3, most)
    factor = jnp.where(front.edge[1] == 0, jnp.maximum(factor, jnp.minimum(most, 4)), factor)
    width = jnp.where(
        ends_segment, jnp.maximum(pace.width, factor * front.width), factor * front.width
    )
    kept = jnp.where(ends_segment, 0, front.width)
    return Pace(width, front.width, error, kept, error, jnp.int32(0))


def after_rejection(panel: Panel, pace: Pace, error: Array, at_most: Array) -> Pace:
    """`error` is infinite if the panel was not solved. The factor on the width is `at_most`."""
    width, at_start, order = panel.front.width, panel.front.edge[1] == 0, panel.system.size - 3
    # Two rejections show the true order, which is low at a singularity.
    observed = jnp.log(pace.last_error / error) / jnp.log(pace.last_width / width)
    known = (pace.rejections > 0) & jnp.isfinite(observed)
    slope = jnp.where(known, jnp.clip(observed, 0.02, order), order)
    boldest = jnp.where(at_start, 0.1 ** jnp.minimum(4.0 * pace.rejections + 1, 12), 0.1)
    factor = jnp.clip((4 * _TARGET / error) ** (1 / slope), boldest, 0.8)
    unsolved = jnp.where(at_start, 0.25 ** jnp.minimum(pace.rejections + 1.0, 12), 0.35)
    factor = jnp.where(jnp.isfinite(error), jnp.where(error > 1, factor, 1), unsolved)
    narrower = (width * jnp.minimum(factor, at_most)).astype(width.dtype)
    return pace._replace(
        width=narrower, last_width=width, last_error=error, rejections=pace.rejections + 1
    )


def _widest_echo(mesh: Mesh, index: Array, shifts: Array) -> Array:
    """A panel could step over the echo of a feature, if it looked back at much narrower ones."""
    sources = mesh.locate(index, jnp.zeros_like(shifts), shifts)[:, None]
    sources += np.arange(_ECHOED + 1, dtype=np.int32)[None]
    edges = mesh.edge(sources)
    ahead = -mesh.behind(mesh.edge(index), jnp.zeros_like(shifts[0]), shifts[:, None], edges)[1]
    # Nodes crowd toward an anchor, as the panels after its source did.
    ratios = jnp.where(edges[:, :-1, 1] == 0, 8 * _ECHOED, _ECHOED)
    widths = jnp.maximum(ahead[:, :-1], ratios * mesh.distance(edges[:, :-1], edges[:, 1:]))
    widths = jnp.where(ahead[:, 1:] > 0, widths, jnp.inf)
    widths = jnp.concatenate([widths, ahead[:, -1:]], axis=1)
    return jnp.min(jnp.where((sources >= 0) & (sources < index), widths, jnp.inf))


def next_edge(
    system: MarchingSystem, mesh: Mesh, index: Array, width: Array, limits: list[Any]
) -> tuple[Array, Array]:
    """The edge about `width` after number `index`, and whether no narrower panel can be had."""
    edge, shifts = mesh.edge(index), [shift for shift, _ in system.echoes()]
    (low, high), left = mesh.segment(edge[0]), 1 - edge[1]
    widths = [limit.widest(low + edge[1] * (high - low)) for limit in limits]
    widest = jnp.min(jnp.stack(widths))
    if shifts:
        widest = jnp.minimum(widest, _widest_echo(mesh, index, jnp.stack(shifts)))
    tiny = 1e6 * float(np.finfo(real_dtype()).tiny)
    least = jnp.maximum(256 * epsilon() * edge[1], tiny / jnp.minimum(high - low, 1))
    if system.is_blurred:  # so that the nodes still differ in x
        least = jnp.maximum(least, 2000 * epsilon() * jnp.abs(low) * (edge[0] > 0) / (high - low))
    step = jnp.maximum(jnp.minimum(width, widest) / (high - low), least)
    step = jnp.where(step < left, jnp.minimum(step, left / 2 + left * (step > left / 1.1)), step)
    ends = step > left / 1.1
    after = jnp.where(ends, jnp.stack([edge[0] + 1, 0]), jnp.stack([edge[0], edge[1] + step]))
    return after, width <= least * (high - low)
