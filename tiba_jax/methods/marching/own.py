"""One integral over the panel that is being solved.

Index letters: c a cell, r a row, q a Gauss node, n a node, e an entry of the kernel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import einsum, epsilon, real_dtype, stored, to_working
from . import cells as adaptive
from . import support
from .cells import RATIO, Stack, cells_at_once, only
from .front import Front, is_narrow
from .kernel import Kernel
from .mesh import take
from .tables import interpolation

_TIP_RATIO = 64.0  # between the scales at which the kernel is probed
_LARGEST_EXPONENT = 32  # of a power that the rules on the past still resolve


class Tip(NamedTuple):
    """The fractions of a panel within which the smooth factor is a polynomial in the lag."""

    for_its_mass: Array  # that is, but for parts too short to add to the integral
    throughout: Array


def _probe_tip(kernel: Kernel, front: Front) -> tuple[Tip, Array]:
    """Also gives the relative error that is left if no lag is small enough."""
    x, nodes = front.x[-1:], front.gauss[0]
    depths = 24 if real_dtype() == np.float64 else 12
    scales = to_working(_TIP_RATIO ** -np.arange(depths))
    reach = front.width * scales
    grain = kernel.grain(x, reach)
    floor = 1e6 * float(np.finfo(real_dtype()).tiny)
    visible = (reach > 2e3 * grain) & (reach > floor) | (scales == 1)
    lags = jnp.where(visible, reach, front.width)[:, None, None] * (1 - nodes)[None, None, :]
    t = front.mesh.points(front.edge, front.width - lags)
    power = jnp.min(1 + kernel.exponents(x)) if kernel.family in ("power", "caputo") else 1.0
    verdict = adaptive.judge_cells(kernel.smooth_at(x, lags, t), scales**power, grain / reach)
    mass, error = (jnp.where(visible[:, None], part, 0) for part in verdict)
    rough_itself = jnp.any(error > jnp.maximum(front.tol, 1e3 * epsilon()) * mass, axis=1)
    mass = jnp.max(mass, axis=0)
    rough = jnp.any(error > front.tol * mass[None], axis=1)
    deepest = jnp.sum(visible) - 1

    def below(flags: Array) -> Array:
        return take(scales, jnp.minimum(jnp.max(flags * np.arange(1, depths + 1)), deepest))

    # What is rough at the last visible scale goes on below it, for about 1/(1+γ) in log(lag).
    missed = jnp.where(rough[deepest], jnp.max(error[deepest] / jnp.where(mass > 0, mass, 1)), 0)
    return Tip(below(rough), below(rough_itself)), 10 * missed / jnp.clip(power, 1e-6, 1)


def _own_cells(stack: Stack, shared: tuple[Kernel, Front, Array]) -> tuple[Stack, Array, None]:
    kernel, front, floor = shared
    (nodes, weights), reach, gamma = front.gauss, front.reach, kernel.exponents(front.x)
    cells, live = adaptive.top_cells(stack, cells_at_once(kernel.entries, 2))
    near, far = cells[:, 2], cells[:, 3]
    back = stored(far[:, None] - (far - near)[:, None] * nodes[None, :])
    lags = reach[None, :, None] * back[:, None, :]
    widths = ((far - near)[:, None] * reach[None, :])[..., None]
    singular = kernel.singular(gamma, lags) * stored(widths * weights[None, None, :])[..., None]
    if kernel.family != "plain":
        tips = jax.vmap(lambda end: kernel.tip(gamma, end * reach, len(nodes)))(far)
        singular = jnp.where((near == 0)[:, None, None, None], tips, singular)
    position = stored(front.nodes.position[None, :, None] * (1 - back)[:, None, :])
    t = front.mesh.points(front.edge, front.width * position)
    smooth = kernel.smooth_at(front.x[None, :, None], lags, t)

    mass = jnp.max(jnp.abs(jnp.sum(singular[:, -1], axis=1)), axis=1)
    grain = kernel.grain(front.x, far * front.width) / widths[:, -1, 0]
    verdict = kernel.forgiving(adaptive.judge_cells(smooth, mass, grain), widths[:, -1, 0])
    # The tip is as short as the lags can be told apart.
    verdict = verdict._replace(error=jnp.where((far > floor)[:, None], verdict.error, 0))
    fits = jnp.asarray(is_narrow(kernel, front, near * front.width, (far - near) * front.width))
    middle = jnp.where(near == 0, far / RATIO, (near + far) / 2)
    halves = jnp.stack([cells.at[:, 2].set(middle), cells.at[:, 3].set(middle)], axis=1)
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, front.tol)

    product = only(accepted[:, None, None, None], kernel.combine(singular, smooth))
    basis = interpolation(front.nodes.position, front.nodes.barycentric, position)
    return stack, einsum("crqe,crqn->rne", product, basis), None


def own_weights(kernel: Kernel, front: Front) -> tuple[Array, Array, Array, Tip]:
    """The weights (p, p, E) over the panel itself.

    Also gives the kernel's mass there, the relative error that is left, and its `Tip`.
    """
    zero = jnp.zeros((), real_dtype())
    gamma = kernel.exponents(front.x)
    too_steep = to_working(jnp.max(gamma) > _LARGEST_EXPONENT)
    if kernel.support is not None:
        weights, mass, missed = support.own_weights(kernel, front)
        layer = jnp.where(kernel.support.ends[0] > 0, jnp.inf, kernel.support.scales[0])
        tip = jnp.minimum(layer / front.width, 1)
        return weights, mass, missed + too_steep, Tip(*jax.lax.stop_gradient((tip, tip)))
    if kernel.smooth is None:
        tip, to_rows = kernel.tip(gamma, front.reach, len(front.gauss[0])), front.nodes.to_rows
        if kernel.family == "log" or callable(kernel.gamma):
            weights = einsum("rqe,rqn->rne", tip, to_rows)
        else:  # the rows differ by a factor only, which makes it one product
            scale = jnp.exp((1 + gamma) * jnp.log(front.nodes.position)[:, None])
            weights = scale[:, None] * einsum("qe,rqn->rne", tip[-1], to_rows)
        return weights, zero[None], too_steep, Tip(zero + 1, zero + 1)
    frozen = jax.lax.stop_gradient((kernel, front))
    tips, missed = _probe_tip(*frozen)
    tip = tips.for_its_mass
    far = to_working(RATIO ** -np.arange(70 if real_dtype() == np.float64 else 34))
    near = jnp.where(far > 1.5 * tip, far / RATIO, 0)
    cells = jnp.stack([np.ones_like(far), np.ones_like(far), near, far], axis=1)
    stack = adaptive.start_stack(
        cells, far > tip / 2, 1024 + kernel.knots, jnp.zeros(kernel.entries, far.dtype), True
    )
    floor = jnp.where(missed > 0, 1.5 * tip, 0)
    stack, weights = front.over_cells(_own_cells, stack, (kernel, front, floor))
    return weights, stack.mass, adaptive.relative_miss(stack) + missed + too_steep, tips
