"""Joining two blocks of the past into one."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import einsum, matmul, to_working
from ..panel.grid import PanelGrid
from ..panel.mesh import joined_at, slot
from ..panel.nodes import cosines_at, gauss_cosines


def halves_to_join(index: Array) -> Array:
    """The slots (2,) of the blocks that are joined with panel `index`."""
    return jnp.maximum(slot(*joined_at(index)), 0)


@jax.jit  # so that the derivatives reuse its trace
def join_blocks(grid: PanelGrid, halves: Array) -> Array:
    """(Q, b): the projection of those two blocks (2, Q, b) on polynomials over both."""
    (nodes, weights), (ends, span) = grid.gauss, joined_at(grid.index)
    edges = grid.mesh.edge(ends[0] + span * np.arange(-1, 2, dtype=np.int32))
    widths = jnp.where(ends[0] > 0, grid.mesh.distance(edges[:-1], edges[1:]), 1)
    shares = (widths / jnp.sum(widths))[:, None]
    points = shares * nodes[None] + to_working([[0], [1]]) * shares[:1]
    masses = jnp.where(ends[0] > 0, halves, 0) * (shares * weights[None])[..., None]
    moments = einsum("mhq,hqb->mb", cosines_at(points, len(nodes)), masses)
    return matmul(to_working(gauss_cosines(len(nodes)).T) / weights[:, None], moments)
