"""The error estimate: bound the defect in every row, then see how far the system amplifies it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, einsum, epsilon, matmul
from ..interface import Errors, Solved, norm_or_one
from .grid import checked_nodes
from .space import Samples, Space

# Safety factors, set on the families of `benchmarks/trust.py`.
_SLOW_DECAY = 8.0
_QUADRATURE = 2.0
_LEAK = 0.25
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
) -> AnyArray:
    """(P,): the defect from features of a function that fall between the nodes, such as a pulse.

    The function multiplies `multiplied` (P, ...) in the equation. A misfit that the function's
    own coefficients announce is left to the tail of the solution, as it may cancel there.
    """
    scan = space.scan
    if samples.scan is None or scan is None:
        return 0.0
    count = space.panels.count
    nodes, fine = (
        part.reshape(count, part.shape[1], -1).swapaxes(1, 2)
        for part in (samples.nodes, samples.scan)
    )
    misfit = jnp.abs(fine * scan.weight[None, None] + matmul(nodes, scan.misfit))
    mass = jnp.sum(jnp.where(jnp.isfinite(misfit), misfit, 0), axis=2)
    tail = jnp.max(jnp.abs(matmul(nodes, scan.tail)), axis=2)
    noise = _NOISE * epsilon() * jnp.max(jnp.abs(nodes), axis=2)
    missed = jnp.max(jnp.where(mass > space.rows / 2 * tail + noise, mass, 0), axis=1)
    missed *= jnp.abs(space.panels.lengths) ** (space.grid.order - level)
    if multiplied is None:
        return missed
    return missed * jnp.max(jnp.abs(multiplied).reshape(count, -1), axis=1)


def end_scale(space: Space, solved: Solved, at_checks: Callable[[Array], Array]) -> AnyArray:
    """(P, d): how much larger the first row is than the equation at the check point before it.

    In an equation of the first kind both shrink toward the anchor, and so does a defect.
    `at_checks` applies the linear operator at the check points.
    """
    direction = np.zeros(space.layout, solved.matrix.dtype)
    direction[:, : space.rows] = 1
    at_node = jnp.abs(matmul(solved.matrix, direction.reshape(-1)).reshape(space.layout)[:, 0])
    at_check = jnp.abs(at_checks(jnp.asarray(direction))[:, 0])
    return jnp.where((at_node > at_check) & (at_check > 0), at_node / at_check, 1)


def estimate(
    space: Space, solved: Solved, residual: Array, scale: AnyArray, missed: AnyArray
) -> Errors:
    """The errors, given the equation's `residual` (P, checks, d) at the check points.

    `scale` comes from `end_scale`, and `missed` from `missed_mass`.
    """
    grid, rows, size = space.grid, space.rows, space.rows + 1
    unknowns = solved.unknowns.reshape(space.layout)
    magnitude = solved.magnitude().reshape(space.layout)[:, :rows]
    residual, noise = jnp.abs(residual), _NOISE * epsilon()

    def response(defect: Array) -> Array:
        return solved.response(jnp.pad(defect, ((0, 0), (0, grid.order), (0, 0))))

    # At a node, the residual by the finer rule is the error of the quadrature.
    checked = magnitude[:, checked_nodes(size)]
    relative = jnp.maximum(residual[:, 1:-1] / jnp.where(checked > 0, checked, 1) - noise, 0)
    kernel = response(_QUADRATURE * einsum("rc,pcd->prd", grid.spread, relative) * magnitude)

    masses = _truncated_mass(einsum("jtn,pnd->jptd", grid.tails, unknowns), size)
    grain = epsilon() * jnp.max(jnp.abs(unknowns[:, :rows]), axis=1)
    masses = jnp.maximum(masses - 4 * grain[None], 0)
    panel, node = np.indices((space.panels.count, rows))
    own = jnp.abs(solved.matrix.reshape(space.layout * 2)[panel, node, :, panel, node, :])

    def from_change(change: Array) -> Array:
        """The defect (P, M−1, d) that stands for an error of this size (P, d) in w."""
        return jnp.sum(own * change[:, None, None, :], axis=3)

    defect = from_change(masses[0]) + jnp.reshape(missed, (-1, 1, 1))
    # Aliasing hides a singularity at an end from the coefficients, but not from the residual.
    first, last = (np.arange(rows)[None, :, None] == index for index in (0, rows - 1))
    defect += first * (scale * residual[:, 0])[:, None] + last * residual[:, -1:]
    # Each integration up to y divides what is left out by about M.
    gain = float(size) ** (np.arange(len(masses)) + 1 - grid.order)
    direct = 2 * jnp.max(masses * gain.astype(masses.dtype)[:, None, None])

    norm = norm_or_one(einsum("rn,pnd->prd", grid.nodes.levels[0], unknowns))
    # Rounding in the tables passes a trace of the largest w to every row, which growth amplifies.
    leak = jnp.pad(from_change(_LEAK * grain), ((0, 0), (0, grid.order), (0, 0)))
    rounding = solved.response(solved.rounding_defect() + leak.reshape(-1))
    return Errors((response(defect) + direct) / norm, kernel / norm, rounding / norm)
