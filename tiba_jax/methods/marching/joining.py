"""Joining two blocks of the past into one."""

import jax.numpy as jnp
from jax import Array

from ...arrays import stored, to_working
from .front import Front
from .mesh import joined_at, slot
from .tables import basis_at, gauss_cosines


def halves_to_join(index: Array) -> Array:
    """The slots (2,) of the blocks that are joined with panel `index`."""
    return jnp.maximum(slot(*joined_at(index)), 0)


def joining_matrix(front: Front) -> Array:
    """(Q, 2, Q): the projection of those two blocks on polynomials over both."""
    (nodes, weights), (ends, span) = front.gauss, joined_at(front.index)
    exists = ends[0] > 0
    widths = front.mesh.distance(front.mesh.edge(ends - span), front.mesh.edge(ends))
    widths = jnp.where(exists, widths, 1)
    shares = widths / jnp.sum(widths)
    points = stored(jnp.stack([shares[0] * nodes, shares[0] + shares[1] * nodes]))
    basis = jnp.moveaxis(basis_at(to_working(gauss_cosines(len(nodes))), points), 2, 0)
    scale = shares[None, :, None] * (weights[None, None, :] / weights[:, None, None])
    return jnp.where(exists, basis * scale, 0)
