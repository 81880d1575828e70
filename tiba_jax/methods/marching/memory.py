"""One integral over the blocks of the past.

Index letters: c a cell, r a row, q a Gauss node, n a node, e an entry of the kernel.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, real_dtype, stored, to_working
from .. import quadrature
from ..cosines import cosine_sum
from ..loops import accumulate, any_member
from . import cells as adaptive
from .cells import RATIO, Stack, cells_at_once, only
from .front import Front, is_narrow
from .kernel import Kernel
from .mesh import candidates, cover, joined_at, slot
from .powers import scaled_integrals
from .tables import barycentric_weights, integrated_cosines, interpolation

_NEAR_CELLS = 6


def _place(front: Front, ends: Array, spans: AnyArray) -> tuple[Array, Array, Array, Array]:
    """For blocks: the left edge, the width, the gap to the front, and if one segment holds it."""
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
    return far_enough & is_narrow(kernel, front, gap, width)


def _first_cells(kernel: Kernel, front: Front, mass: Array, whole_panels: bool = False) -> Stack:
    """The largest blocks that may serve, with the last panel in cells unless `whole_panels`."""
    kernel, front = jax.lax.stop_gradient((kernel, front))
    count = front.index
    ends, spans = candidates(count, front.mesh.capacity)
    _, width, gap, unbroken = _place(front, ends, spans)
    suitable = _fits(kernel, front, gap, width, True) & (unbroken | (kernel.smooth is None))
    wanted = cover(count, ends, spans, suitable)
    whole = jnp.stack([ends, spans, jnp.zeros_like(ends), jnp.ones_like(ends)], axis=-1)
    cells = whole.reshape(-1, 4).astype(real_dtype())
    if not (kernel.is_constant or whole_panels):
        steps = to_working(RATIO ** np.arange(_NEAR_CELLS + 1) - 1)
        cuts = jnp.minimum(steps * front.reach[0] / jnp.where(count > 0, width[0, 0], 1), 1)
        cuts = cuts.at[-1].set(1)
        last = jnp.tile(cells[:1], (_NEAR_CELLS, 1)).at[:, 2].set(cuts[:-1]).at[:, 3].set(cuts[1:])
        cells = jnp.concatenate([last, cells[1:]])
        wanted = jnp.concatenate([wanted[0] & (cuts[:-1] < 1), wanted[1:]])
    return adaptive.start_stack(cells, wanted, 256 + count, mass, kernel.smooth is not None)


def _children(cells: Array) -> Array:
    """(C, 2, 4): the two blocks that each of these joins."""
    later = cells * to_working(np.array([[1, 0.5, 1, 1]]))
    return jnp.stack([later - later[:, 1:2] * to_working(np.array([[1, 0, 0, 0]])), later], axis=1)


def _past_cells(
    stack: Stack, kernel: Kernel, front: Front
) -> tuple[Stack, Array, Callable[[Array], Array]]:
    """The slots (C,) of the top cells' blocks, and the map from those blocks to the integral."""
    nodes, weights = front.gauss
    cells, live = adaptive.top_cells(
        stack, cells_at_once(kernel.entries, 24 if kernel.smooth is None else 16)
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
    halves = jnp.where(joined[:, None, None], _children(cells), parts)
    stack, accepted = adaptive.settle(stack, live, fits, verdict, halves, front.tol)

    product = kernel.combine(singular, smooth)
    if smooth is not None:
        product = only(jnp.repeat(accepted, len(nodes))[None, :, None], product)

    def integrate(blocks: Array) -> Array:
        blocks = only(accepted[:, None, None], blocks)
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
    return stack, integrate(front.read(blocks, offset + slots)), None


def _gather_powers(stack: Stack, shared: tuple) -> tuple[Stack, tuple[Array, Array], None]:
    kernel, front, blocks, offset = shared
    cells, live = adaptive.top_cells(stack, 20)
    ends, spans = cells[:, 0].astype(jnp.int32), cells[:, 1].astype(jnp.int32)
    _, width, gap, _ = _place(front, ends, spans)
    width, gap = jnp.where(live, width, front.width), stored(jnp.where(live, gap, 0))
    fits = (spans == 1) | _fits(kernel, front, gap, width, True)
    stack, accepted = adaptive.settle(stack, live, fits, None, _children(cells), front.tol)
    values, gamma = (
        only(accepted[:, None, None], front.read(blocks, offset + slot(ends, spans))),
        kernel.exponents(front.x),
    )
    return stack, scaled_integrals(gamma, gap[:, None] + front.reach[None, :], width, values), None


def past(
    kernel: Kernel, front: Front, mass: Array, blocks: Array, offset: AnyArray
) -> tuple[Array, Array]:
    """The integral (p, d or 1) over earlier panels, and the relative error that is left in it.

    `blocks` (slots, Q, d or 1) holds the integrand from the slot `offset` on. `mass` comes from
    `own_weights`.
    """
    shared = (kernel, front, blocks, jnp.asarray(offset, jnp.int32))
    # The series is faster, but its derivatives are slow to compile, and it shares no work between
    # the components of a large system.
    by_series = kernel.family in ("power", "caputo") and kernel.smooth is None
    by_series &= blocks.shape[2] <= 8 and not front.is_differentiated
    stack, step = (
        _first_cells(kernel, front, mass, by_series),
        _gather_powers if by_series else _gather_past,
    )
    stack, total, _ = accumulate(step, adaptive.has_cells, stack, shared)
    if by_series:
        scaled, gamma = jnp.sum(sum(total), axis=1).T, kernel.exponents(front.x)
        total = quadrature.for_family(kernel.family, gamma, lambda _: scaled)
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
    # A series, since the barycentric formula has no derivative on a node.
    lagrange = to_working(integrated_cosines(quadrature.gauss(len(nodes))[0], 0))
    basis = cosine_sum(lagrange[None], jnp.minimum(points.reshape(-1), 1)).T.reshape(
        len(nodes), 2, -1
    )
    scale = shares[None, :, None] * (weights[None, None, :] / weights[:, None, None])
    return jnp.where(exists, basis * scale, 0)
