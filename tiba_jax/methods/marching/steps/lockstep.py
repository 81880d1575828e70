"""How a block of members chooses one set of panels.

Each step is judged by the worst member, so nothing that places a panel differs between them, and
`vmap` computes it once. A member that fails, or holds the rest back, leaves the vote. Its answer is
then void, and its sweep solves it again alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....numerics.arrays import Numeric, real_dtype, to_working
from ....numerics.transforms.members import over_members

_PATIENCE = 4  # rejections in a row, after which a panel is a hundred times narrower
_NEAR_THE_WORST = 1e-4  # an error this much smaller would allow a panel twice as wide
_FAIR_SHARES = 4  # of the blame for each panel, that a member may take without leaving
_MOST_BLAME = 24  # panels, which cost a block about as much as one member costs alone
_DEEPER = 2.5  # halvings of the cells beyond a block's mean, which double its time
_MOST_UNHEARD = 1 / 8  # of a block: more cost as much alone as they would cost the others


class Lockstep(NamedTuple):
    """A member of a block."""

    is_active: Numeric
    blame: Array  # the panels that the others would not have needed

    def largest(self, values: Array) -> Array:
        """Among those who vote."""
        return over_members(jnp.max, jnp.where(self.is_active, values, -jnp.inf))

    def least(self, values: Array) -> Array:
        return -self.largest(-values)

    def tally(self, flag: Numeric) -> Array:
        return over_members(jnp.sum, to_working(self.is_active & flag))

    def unless(self, leaves: Array) -> "Lockstep":
        """The last to vote stay, and fail together."""
        return self._replace(is_active=self.is_active & (~leaves | (self.tally(~leaves) == 0)))


def sets_cells(is_valid: Numeric, depth: Array) -> Numeric:
    """Whether a member votes at all. A few whose kernels need cells of a greater `depth` do not."""
    lockstep = new_lockstep(is_valid)
    count = jnp.maximum(lockstep.tally(depth >= 0), 1)  # of a flag that differs as `depth` does
    mean = over_members(jnp.sum, jnp.where(is_valid, depth, 0)) / count
    is_deep = depth > mean + _DEEPER
    return is_valid & ~(is_deep & (lockstep.tally(is_deep) <= _MOST_UNHEARD * count))


def new_lockstep(is_valid: Numeric) -> Lockstep:
    """Before any panel."""
    return Lockstep(is_valid, jnp.zeros((), real_dtype()))


def after_a_panel(
    lockstep: Lockstep, error: Array, rejections: Array, checking: Array, narrowest: Array
) -> Lockstep:
    """`error` is relative to what is allowed, and infinite if the member was not solved."""
    is_last_try = checking | narrowest | (rejections >= _PATIENCE)
    # Where all errors are negligible, something else has set the width.
    worst = jnp.maximum(lockstep.largest(error), _NEAR_THE_WORST)
    is_blamed = ~checking & (error >= _NEAR_THE_WORST * worst)
    share = is_blamed / jnp.maximum(lockstep.tally(is_blamed), 1)
    blame = jnp.maximum(
        lockstep.blame + share - _FAIR_SHARES / lockstep.tally(lockstep.is_active), 0
    )
    lockstep = lockstep._replace(blame=jnp.where(checking, 0, blame))
    return lockstep.unless((is_last_try & ~jnp.isfinite(error)) | (blame > _MOST_BLAME))
