"""Functions that read tables. A panel sees their projection on its polynomials, not their samples.

So noise between the nodes averages out, and what is left of it is known.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from ....numerics import quadrature
from ....numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    concrete,
    einsum,
    namespace,
    record,
    static,
    to_working,
)
from ....numerics.knots import Knots
from ..panel.nodes import node_sets

_POINTS = 256  # on a panel, at which such a function is called
_KNOTS_ON_A_PANEL = 128  # at most, so that a point falls between any two
_PEAK = 3.0  # of a remainder, over its root mean square


@record
class Fine:
    """The M points of a panel at which such a function is called."""

    position: Numeric  # (M,)
    weights: Numeric  # (M,)
    to_fine: Numeric  # (M, p)
    from_fine: Numeric  # (p, M)


@functools.lru_cache(maxsize=8)
def both_fine_sets(size: int, dtype: np.dtype) -> Fine:
    """With a leading axis, for the two sets of nodes. The check has other points too."""
    sets = []
    for nodes, spare in zip(node_sets(size), (0, 7)):  # so that the two share no point
        position, to_legendre = quadrature.gauss(_POINTS - spare)
        position, moments = np.pad(position, (0, spare), "edge"), to_legendre[:size]
        moments = np.pad(moments, ((0, 0), (0, spare)))
        at_nodes, at_fine = (legendre.legvander(2 * c - 1, size - 1) for c in (nodes, position))
        to_fine = at_fine @ np.linalg.inv(at_nodes)
        sets.append(Fine(position, moments[0], to_fine, at_nodes @ moments))
    return jax.tree.map(lambda *tables: np.stack(tables).astype(dtype), *sets)


@record
class Projected:
    """A function of x, and perhaps of the solution, that reads tables."""

    is_table: bool = static()  # itself, so that its knots are known to lie in x
    function: PointFunction
    knots: tuple[Numeric, ...]  # in x, padded with infinity
    step: Numeric  # between knots anywhere, if the function may move them

    @property
    def error(self) -> Numeric | float:
        return getattr(self.function, "error", 0)

    def __call__(self, *arguments: PyTree) -> Array:
        return self.function(*arguments)

    def widest(self, x: Array, /) -> Numeric:
        """The width of a panel from `x` whose points are as dense as the knots."""
        widest = _KNOTS_ON_A_PANEL * self.step
        for knots in self.knots:
            first = jnp.clip(jnp.searchsorted(knots, x, "right") - 1, 0, None)
            ahead = jax.lax.dynamic_slice_in_dim(knots, first, _KNOTS_ON_A_PANEL + 2)
            runs = jnp.where(ahead[2:] < jnp.inf, (ahead[2:] - ahead[:-2]) / 2, jnp.inf)
            widths = jnp.maximum(ahead[:-2] - x, _KNOTS_ON_A_PANEL * runs)
            widest = jnp.minimum(widest, jnp.minimum(jnp.min(widths), ahead[-1] - x))
        return widest

    def project(self, fine: Fine, x: Array, states: PyTree, nudge: Numeric | None) -> Array:
        """The values at the nodes, from the points `x` (M,) and the `states` at the nodes.

        `nudge` times the size of the remainder is added, in the roughest pattern of the nodes.
        """
        states = jax.tree.map(lambda state: einsum("mn,n...->m...", fine.to_fine, state), states)
        values = self.function(x, *states)
        projected = einsum("nm,m...->n...", fine.from_fine, values)
        if nudge is None:
            return projected
        left = jnp.abs(values - einsum("mn,n...->m...", fine.to_fine, projected))
        unit = jnp.max(left) + np.finfo(left.dtype).tiny
        size = unit * jnp.sqrt(einsum("m,m...->...", fine.weights, (left / unit) ** 2))
        signs = (_PEAK * (-1.0) ** np.arange(len(projected))).astype(size.dtype)
        return projected + nudge * jax.lax.stop_gradient(einsum("n,...->n...", signs, size))


def projected(
    function: PointFunction,
    tables: tuple[Knots, ...],
    is_table: bool,
    length: Numeric,
    lag: Numeric | float = 0,
) -> Projected:
    """`function`, which reads `tables` over this `length`, `lag` before x."""
    steps = [np.inf if is_table else knots.step_over(length) for knots in tables]
    padded = (np.pad(k.x, (0, _KNOTS_ON_A_PANEL + 2), constant_values=np.inf) for k in tables)
    knots = tuple(to_working(x) + lag for x in padded)
    return Projected(is_table, function, knots, to_working(namespace(steps).stack(steps).min()))


def panels_for(knots: Knots, edges: Numeric, is_smoothed: bool) -> int:
    """Room for a noisy table. Unless the equation smooths it, y has all of its noise."""
    count, known = len(knots), concrete(edges)
    if known is not None:
        length = float(known[-1] - known[0])
        # A panel follows some 16 knots of a table that a function repeats or squeezes.
        count = max(count, int(length / knots.step_over(length)) // 16)
    return count // 4 if is_smoothed else count
