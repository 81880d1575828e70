"""The error estimate: bound the defect in every row, then see how far the system amplifies it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import (
    Numeric,
    einsum,
    epsilon,
    matmul,
    norm_or_one,
    real_dtype,
    rounding_level,
    to_working,
    unequal_weights,
)
from ..dense import Solved
from ..status import ROUGH, Errors
from .grid import checked_nodes, deep_positions
from .space import Samples, Space

# Safety factors, set on the families of `benchmarks/trust.py`.
_SLOW_DECAY = 8.0
_QUADRATURE = 2.0
_LEAK = 0.25
_BEND = 10  # on how far the operator strays from a power, and on the rounding in that
_NOISE_SPREAD = 1.5  # the last coefficients of y over those of the noise that causes them
_NOISE = 16  # relative defects below this many eps are rounding


def _truncated_mass(tails: Array, size: int) -> Array:
    """The integral of what a sine series leaves out, from two windows (..., 2w, d) at its end.

    With geometric decay that is about the next coefficient over M. With algebraic decay it is the
    coefficient itself, and aliasing hides part of that. The ratio of the windows tells which.
    """
    sizes, window = jnp.abs(tails), tails.shape[-2] // 2
    before = jnp.max(sizes[..., :window, :], axis=-2)
    last = jnp.max(sizes[..., window:, :], axis=-2)
    ratio = jnp.where(last < before, last / before, 1)
    final = jnp.max(sizes[..., -2:, :], axis=-2)
    return _SLOW_DECAY * last * ratio**3 + final / size


def missed_mass(
    space: Space, samples: Samples, level: int = 0, multiplied: Array | None = None
) -> Array:
    """(3, P): what the nodes miss of a function, which multiplies `multiplied` (P, ...).

    The first row is the defect from features between the nodes, such as a pulse. A misfit that the
    function's own coefficients announce is left to the tail of the solution, as it may cancel
    there. The other rows are for a table: its remainder, and the last coefficients of its noise.
    """
    scan, count = space.scan, space.panels.count
    zero = jnp.zeros(count, real_dtype())
    if scan is None or (samples.scan is None and samples.remainder is None):
        return jnp.stack([zero] * 3)
    nodes = samples.nodes.reshape(count, space.rows, -1).swapaxes(1, 2)
    tail = jnp.max(jnp.abs(matmul(nodes, scan.tail)), axis=2)
    if samples.remainder is not None:
        missed = jnp.stack([zero, samples.remainder, jnp.max(tail, axis=1)])
    else:
        fine = samples.scan.reshape(count, len(scan.weight), -1).swapaxes(1, 2)
        misfit = jnp.abs(fine * scan.weight[None, None] + matmul(nodes, scan.misfit))
        mass = jnp.sum(jnp.where(jnp.isfinite(misfit), misfit, 0), axis=2)
        noise = _NOISE * epsilon() * jnp.max(jnp.abs(nodes), axis=2)
        mass = jnp.max(jnp.where(mass > space.rows / 2 * tail + noise, mass, 0), axis=1)
        missed = jnp.stack([mass, zero, zero])
    missed *= jnp.abs(space.panels.lengths)[None] ** (space.grid.order - level)
    if multiplied is None:
        return missed
    return missed * jnp.max(jnp.abs(multiplied).reshape(count, -1), axis=1)[None]


def _unit_direction(space: Space, dtype: np.dtype) -> np.ndarray:
    """Unknowns of order one, unequal so that no row of a system's matrix cancels them."""
    direction = np.zeros(space.layout, dtype)
    direction[:, : space.rows] = (1 + unequal_weights(space.layout[2]))[None, None] / 2
    return direction


def _start_layer(space: Space, residual: Array, operator: Array) -> Array:
    """The error (P,) in a layer before the first node, from the deep check points (P, points, d).

    There the residual over the size of the operator is the error itself. A formula like eˣ − 1
    loses its digits there too. So a residual counts only as far as the operator has a scale of
    its own at that depth, and is not a power of x − s times a smooth function.
    """
    panels, xi = space.panels, to_working(deep_positions(0, space.grid.series.dtype))
    rounding = rounding_level() * (1 + jnp.abs(panels.anchors / panels.lengths)[:, None] / xi[None])
    rounding = rounding[..., None]
    ratios = operator[:, :-1] / operator[:, 1:]
    bends = jnp.log(ratios[:, :-1] / ratios[:, 1:])
    step = xi[1] / xi[0]
    bends = jnp.abs(bends[:, 1:] - step * bends[:, :-1]) - _BEND * rounding[:, 3:]
    bend = jnp.max(jnp.where((bends > 0) & jnp.isfinite(bends), bends, 0), axis=1)
    errors = jnp.where((operator > 0) & (rounding < ROUGH), residual / operator, 0)
    error = jnp.max(jnp.where(jnp.isfinite(errors), errors, 0), axis=1)
    return 2 * jnp.max(jnp.minimum(error, _BEND * bend / step), axis=1)


def estimate(
    space: Space,
    solved: Solved,
    residual: Numeric,
    missed: Array,
    operator: Callable[[Array], Array] | None,
) -> Errors:
    """The errors, given the equation's `residual` (P, checks, d) at the check points.

    `missed` comes from `missed_mass`. `operator` applies the linearised equation at the check
    points. It is needed at order 0, and where an integral can outweigh the highest derivative.
    """
    grid, rows, size = space.grid, space.rows, space.rows + 1
    unknowns = solved.unknowns.reshape(space.layout)
    magnitude = solved.magnitude().reshape(space.layout)[:, :rows]
    norm = norm_or_one(einsum("rn,pnd->prd", grid.nodes.levels[0], unknowns))
    shallow, noise = len(checked_nodes(size)) + 2, _NOISE * epsilon()
    residual, deep = jnp.split(jnp.abs(residual), [shallow], axis=1)

    scale: Numeric | float = 1.0
    layer: Numeric | float = 0.0
    if operator is not None:
        # In an equation of the first kind, rows shrink toward the anchor, and so does a defect.
        direction = _unit_direction(space, solved.matrix.dtype)
        at_node = jnp.abs(matmul(solved.matrix, direction.reshape(-1)).reshape(space.layout)[:, 0])
        sizes = jnp.abs(operator(jnp.asarray(direction)))
        scale = jnp.where((at_node > sizes[:, 0]) & (sizes[:, 0] > 0), at_node / sizes[:, 0], 1)
        if not grid.order:
            layer = _start_layer(space, deep / norm, sizes[:, shallow:])

    def response(defect: Array) -> Array:
        return solved.response(jnp.pad(defect, ((0, 0), (0, grid.order), (0, 0))))

    # At a node, the residual by the finer rule is the error of the quadrature.
    checked = magnitude[:, checked_nodes(size)]
    relative = jnp.maximum(residual[:, 1:-1] / jnp.where(checked > 0, checked, 1) - noise, 0)
    relative = einsum("rc,pcd->prd", grid.spread, relative)
    relative += sum(memory.unseen for memory in space.memories)
    kernel = response(_QUADRATURE * relative * magnitude)

    masses = _truncated_mass(einsum("jtn,pnd->jptd", grid.tails, unknowns), size)
    w_rounding = epsilon() * jnp.max(jnp.abs(unknowns[:, :rows]), axis=1)
    masses = jnp.maximum(masses - 4 * w_rounding[None], 0)
    panel, node = np.indices((space.panels.count, rows))
    own = jnp.abs(solved.matrix.reshape(space.layout * 2)[panel, node, :, panel, node, :])

    def from_change(change: Array) -> Array:
        """The defect (P, M−1, d) that stands for an error of this size (P, d) in w."""
        return jnp.sum(own * change[:, None, None, :], axis=3)

    table_noise: Numeric | float = 0.0
    if space.reads_tables:  # whose noise decays slowly too, but has been integrated exactly
        weight = jnp.min(jnp.sum(own[:, rows // 2], axis=2), axis=1)
        shares = to_working(_NOISE_SPREAD * _SLOW_DECAY * float(size) ** -np.arange(len(masses)))
        explained = shares[:, None, None] * (missed[2] / weight)[None, :, None]
        masses = jnp.maximum(masses - explained, masses / size / _SLOW_DECAY)
        table_noise = 2 * missed[1] / weight
    defect = from_change(masses[0]) + (missed[0] + 4 * missed[1])[:, None, None]
    # Aliasing hides a singularity at an end from the coefficients, but not from the residual.
    first, last = (np.arange(rows)[None, :, None] == index for index in (0, rows - 1))
    defect += first * (scale * residual[:, 0])[:, None] + last * residual[:, -1:]
    # Each integration up to y divides what is left out by about M.
    gain = float(size) ** (np.arange(len(masses)) + 1 - grid.order)
    direct = (
        2 * jnp.max(masses * gain.astype(masses.dtype)[:, None, None], axis=(0, 2)) + table_noise
    )

    # Rounding in the tables passes a trace of the largest w to every row, which growth amplifies.
    leak = jnp.pad(from_change(_LEAK * w_rounding), ((0, 0), (0, grid.order), (0, 0)))
    rounding = solved.response(solved.rounding_defect() + leak.reshape(-1))
    total = (response(defect) + jnp.max(direct)) / norm + jnp.max(layer)
    if space.panels.count > 1:
        green = jnp.abs(solved.green).reshape(-1, *space.layout)[:, :, :rows]
        shares = (
            jnp.max(jnp.sum(green * defect[None], axis=(2, 3)), axis=0) + direct
        ) / norm + layer
        total *= jnp.where(jnp.sum(shares) > 0, shares / jnp.sum(shares), 1 / len(shares))
    return Errors(total, kernel / norm, rounding / norm)
