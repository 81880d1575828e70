"""One integral at the nodes of a panel: over the panel itself, and over the blocks of the past.

Index letters: c a cell, r a row, q a Gauss node, n a node, e an entry of the kernel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, epsilon, real_dtype, record, stored, to_working
from .. import quadrature
from ..loops import accumulate, any_member
from . import cells as adaptive
from .cells import RATIO, Stack
from .kernel import Kernel
from .mesh import Mesh, candidates, cover, joined_at, slot, take
from .tables import Nodes, barycentric_weights, gauss_count, interpolation

_TIP_RATIO = 64.0  # between the scales at which the kernel is probed
_NEAR_CELLS = 6


@record
class Front:
    """The panel that is being solved."""

    mesh: Mesh
    index: Array
    edge: Array  # its left one
    width: Array
    x: Array  # (p,)
    nodes: Nodes
    tol: Array  # for the quadrature

    @property
    def reach(self) -> Array:
        """(p,): from the left edge to each node."""
        return self.width * self.nodes.position

    @property
    def gauss(self) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss nodes and weights on [0, 1]."""
        nodes, to_legendre = quadrature.gauss(gauss_count(len(self.x)))
        return to_working(nodes), to_working(to_legendre[0])

    @property
    def length(self) -> Array:
        """Of the whole interval."""
        return self.mesh.anchors[-1] - self.mesh.anchors[0]


def _is_narrow(kernel: Kernel, front: Front, near: Array, width: Array) -> AnyArray:
    """Whether cells from the lag `near` cannot step over a feature of the smooth factor."""
    if kernel.roughness is None:
        return True
    return width <= 1.01 * front.length * kernel.roughness.widest(near / front.length)


def _only(accepted: Array, values: Array) -> Array:
    return jnp.where(stored(to_working(accepted)) > 0, values, 0)


def _cells_at_once(kernel: Kernel, usual: int) -> int:
    return max(1, min(usual, 256 // kernel.entries))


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
    cells, live = adaptive.top_cells(stack, _cells_at_once(kernel, 2))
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
    verdict = adaptive.judge_cells(smooth, mass, grain)
    # The tip is as short as the lags can be told apart.
    verdict = verdict._replace(error=jnp.where((far > floor)[:, None], verdict.error, 0))
    fits = jnp.asarray(_is_narrow(kernel, front, near * front.width, (far - near) * front.width))
    middle = jnp.where(near == 0, far / RATIO, (near + far) / 2)
    halves = jnp.stack([cells.at[:, 2].set(middle), cells.at[:, 3].set(middle)], axis=1)
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, front.tol)

    product = _only(accepted[:, None, None, None], kernel.combine(singular, smooth))
    basis = interpolation(front.nodes.position, front.nodes.barycentric, position)
    return stack, einsum("crqe,crqn->rne", product, basis), None


def own_weights(kernel: Kernel, front: Front) -> tuple[Array, Array, Array, Tip]:
    """The weights (p, p, E) over the panel itself.

    Also gives the kernel's mass there, the relative error that is left, and its `Tip`.
    """
    zero = jnp.zeros((), real_dtype())
    if kernel.smooth is None:
        tip = kernel.tip(kernel.exponents(front.x), front.reach, len(front.gauss[0]))
        return (
            einsum("rqe,rqn->rne", tip, front.nodes.to_rows),
            zero[None],
            zero,
            Tip(zero + 1, zero + 1),
        )
    frozen = jax.lax.stop_gradient((kernel, front))
    tips, missed = _probe_tip(*frozen)
    tip = tips.for_its_mass
    far = to_working(RATIO ** -np.arange(70 if real_dtype() == np.float64 else 34))
    near = jnp.where(far > 1.5 * tip, far / RATIO, 0)
    cells = jnp.stack([np.ones_like(far), np.ones_like(far), near, far], axis=1)
    stack = adaptive.start_stack(
        cells, far > tip / 2, 1024, jnp.zeros(kernel.entries, far.dtype), True
    )
    floor = jnp.where(missed > 0, 1.5 * tip, 0)
    stack, weights, _ = accumulate(_own_cells, adaptive.has_cells, stack, (kernel, front, floor))
    return weights, stack.mass, adaptive.relative_miss(stack) + missed, tips


def _place(front: Front, ends: Array, spans: AnyArray) -> tuple[Array, Array, Array, Array]:
    """For blocks: the left edge, the width, the gap to the front, and whether one segment holds it."""
    mesh = front.mesh
    left, right = mesh.edge(ends - spans), mesh.edge(ends)
    unbroken = (left[..., 0] == right[..., 0]) | (
        (left[..., 0] + 1 == right[..., 0]) & (right[..., 1] == 0)
    )
    return left, mesh.distance(left, right), mesh.distance(right, front.edge), unbroken


def _fits(kernel: Kernel, front: Front, gap: Array, width: Array, joined: AnyArray) -> Array:
    """Whether a cell is far enough from the first node. A joined block is rougher than a panel."""
    if kernel.is_constant:
        return jnp.ones(gap.shape, bool)
    far_enough = width <= jnp.where(joined, 1, 1.01 * (RATIO - 1)) * (gap + front.reach[0])
    return far_enough & _is_narrow(kernel, front, gap, width)


def _first_cells(kernel: Kernel, front: Front, mass: Array) -> Stack:
    """The largest blocks that may serve, with the last panel in cells that shrink toward the front."""
    kernel, front = jax.lax.stop_gradient((kernel, front))
    count = front.index
    ends, spans = candidates(count, front.mesh.capacity)
    _, width, gap, unbroken = _place(front, ends, spans)
    suitable = _fits(kernel, front, gap, width, True) & (unbroken | (kernel.smooth is None))
    wanted = cover(count, ends, spans, suitable)
    whole = jnp.stack([ends, spans, jnp.zeros_like(ends), jnp.ones_like(ends)], axis=-1)
    cells = whole.reshape(-1, 4).astype(real_dtype())
    if not kernel.is_constant:
        steps = to_working(RATIO ** np.arange(_NEAR_CELLS + 1) - 1)
        cuts = jnp.minimum(steps * front.reach[0] / jnp.where(count > 0, width[0, 0], 1), 1)
        cuts = cuts.at[-1].set(1)
        last = jnp.tile(cells[:1], (_NEAR_CELLS, 1)).at[:, 2].set(cuts[:-1]).at[:, 3].set(cuts[1:])
        cells = jnp.concatenate([last, cells[1:]])
        wanted = jnp.concatenate([wanted[0] & (cuts[:-1] < 1), wanted[1:]])
    return adaptive.start_stack(cells, wanted, 256 + count, mass, kernel.smooth is not None)


def _past_cells(
    stack: Stack, kernel: Kernel, front: Front
) -> tuple[Stack, Array, Callable[[Array], Array]]:
    """The slots (C,) of the top cells' blocks, and the map from those blocks to the integral."""
    nodes, weights = front.gauss
    cells, live = adaptive.top_cells(
        stack, _cells_at_once(kernel, 24 if kernel.smooth is None else 16)
    )
    ends, spans = cells[:, 0].astype(jnp.int32), cells[:, 1].astype(jnp.int32)
    near, far, joined = cells[:, 2], cells[:, 3], spans > 1
    left, whole, beyond, unbroken = _place(front, ends, spans)
    whole, beyond = jnp.where(live, whole, front.width), jnp.where(live, beyond, 0)
    back = stored(far[:, None] - (far - near)[:, None] * nodes[None, :])
    gap, width = beyond + whole * near, whole * (far - near)
    rows, by_cell = len(front.x), (len(front.x), *back.shape, -1)
    behind = stored(beyond[:, None] + whole[:, None] * back).reshape(1, -1)
    lags, measure = behind + front.reach[:, None], stored(width[:, None] * weights[None, :])
    singular = kernel.singular(kernel.exponents(front.x), lags)

    smooth, verdict, fits = None, None, _fits(kernel, front, gap, width, joined)
    if kernel.smooth is not None:
        t = stored(front.mesh.points(left[:, None], whole[:, None] * (1 - back)))
        smooth = kernel.smooth_at(front.x[:, None], lags, t.reshape(1, -1))
        sizes = jnp.broadcast_to(jnp.max(jnp.abs(singular[-1]), axis=1), behind.shape[1:])
        mass = jnp.sum(sizes.reshape(back.shape) * measure, axis=1)
        grain = kernel.grain(front.x, gap + width + front.width) / width
        verdict = adaptive.judge_cells(smooth.reshape(by_cell).swapaxes(0, 1), mass, grain)
        fits &= unbroken

    # A panel is cut where its two parts are equally near for their width.
    closest = (beyond + front.reach[0]) / whole
    middle = jnp.sqrt(closest + near) * jnp.sqrt(closest + far) - closest
    middle = jnp.where(far - near > closest + near, middle, (near + far) / 2)
    parts = jnp.stack([cells.at[:, 2].set(middle), cells.at[:, 3].set(middle)], axis=1)
    later = cells.at[:, 1].multiply(0.5)
    children = jnp.stack([later.at[:, 0].add(-later[:, 1]), later], axis=1)
    halves = jnp.where(joined[:, None, None], children, parts)
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, front.tol)

    product = kernel.combine(singular, smooth)
    if smooth is not None:
        product = _only(jnp.repeat(accepted, len(nodes))[None, :, None], product)

    def integrate(blocks: Array) -> Array:
        blocks = _only(accepted[:, None, None], blocks)
        if kernel.is_constant:
            return jnp.tile(einsum("cq,cqb->b", measure, blocks), (rows, 1))
        exact = quadrature.gauss(len(nodes))[0]
        basis = interpolation(nodes, to_working(barycentric_weights(exact)), 1 - back)
        values = einsum("cqn,cnb->cqb", basis, blocks) * measure[..., None]
        return kernel.apply(product, values.reshape(-1, values.shape[-1]))

    return stack, slot(ends, spans), integrate


def _gather_past(stack: Stack, shared: tuple) -> tuple[Stack, Array, None]:
    kernel, front, blocks, offset = shared
    stack, slots, integrate = _past_cells(stack, kernel, front)
    return stack, integrate(take(blocks, offset + slots)), None


def past(
    kernel: Kernel, front: Front, mass: Array, blocks: Array, offset: AnyArray
) -> tuple[Array, Array]:
    """The integral (p, d or 1) over earlier panels, and the relative error that is left in it.

    `blocks` (slots, Q, d or 1) holds the integrand from the slot `offset` on. `mass` comes from
    `own_weights`.
    """
    shared = (kernel, front, blocks, jnp.asarray(offset, jnp.int32))
    stack = _first_cells(kernel, front, mass)
    stack, total, _ = accumulate(_gather_past, adaptive.has_cells, stack, shared)
    return total, adaptive.relative_miss(stack)


def spread_over_past(
    kernel: Kernel, front: Front, mass: Array, blocks: Array, cotangent: Array
) -> Array:
    """`blocks` plus the transpose of `past` on `cotangent`, added in place."""

    def turn(state: tuple[Stack, Array]) -> tuple[Stack, Array]:
        stack, slots, integrate = _past_cells(state[0], kernel, front)
        like = jax.ShapeDtypeStruct((len(slots), *blocks.shape[1:]), blocks.dtype)
        (parts,) = jax.linear_transpose(integrate, like)(cotangent)
        return stack, state[1].at[slots].add(parts, mode="clip")

    first = (_first_cells(kernel, front, mass), blocks)
    return jax.lax.while_loop(lambda s: any_member(adaptive.has_cells(s[0])), turn, first)[1]


def halves_to_join(index: Array) -> Array:
    """The slots (2,) of the blocks that are joined with panel `index`."""
    return jnp.maximum(slot(*joined_at(index)), 0)


def joining_matrix(front: Front) -> Array:
    """(Q, 2, Q): the projection of those two blocks on polynomials over both."""
    (nodes, weights), (ends, span) = front.gauss, joined_at(front.index)
    exists = ends[0] > 0
    widths = jnp.where(exists, _place(front, ends, span)[1], 1)
    shares = widths / jnp.sum(widths)
    points = stored(jnp.stack([shares[0] * nodes, shares[0] + shares[1] * nodes]))
    # Lagrange's product, since the barycentric formula has no derivative on a node.
    own = np.eye(len(nodes), dtype=bool)
    gaps = np.where(own, 1, nodes[:, None] - nodes[None, :])
    factors = (points[None, :, :, None] - nodes[None, None, None, :]) * (1 / gaps)[:, None, None, :]
    basis = jnp.prod(jnp.where(own[:, None, None, :], 1, factors), axis=3)
    scale = shares[None, :, None] * (weights[None, None, :] / weights[:, None, None])
    return jnp.where(exists, basis * scale, 0)
