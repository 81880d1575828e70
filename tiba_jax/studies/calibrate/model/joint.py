"""The model of a joint fit, which is traced for one set and mapped over them all."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, record
from ....numerics.loops import map_in_equal_blocks
from ..descent.likelihood import Point
from .objective import Objective

# Sets at once. What they share is worked out for each block, but a march waits for the slowest.
_SETS_AT_ONCE, _MARCHES_AT_ONCE = 2048, 128


@record
class JointObjective(Objective):
    """Each set carries the tangents of only the parameters that it sees."""

    # There marches run twice as fast in turn as under `vmap`, and compile sooner.
    is_on_a_cpu: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def is_arrow(self) -> bool:
        """Whether no row of the problem moves with the own parameters of two sets.

        A penalty that reads any of those might. An unknown function is smoothed on the full matrix.
        """
        if self.layout.functions:
            return False
        fitted = [leaf for leaf in self.layout.leaves if not leaf.is_fixed]
        own = [index for index, leaf in enumerate(fitted) if leaf.is_for_each]
        return self.penalty is None or not any(map(self.penalty.reads, own))

    def _in_full(self, jacobians: Numeric) -> Array:
        """(K, m, P), from each set's (K, m, p)."""
        sets, rows, _ = jacobians.shape
        full = jnp.zeros((sets, self.layout.count, rows), jacobians.dtype)
        places = np.arange(sets)[:, None], self.layout.arrangement.places
        return full.at[places].set(jacobians.swapaxes(1, 2)).swapaxes(1, 2)

    def _of_all_sets(self, params: Array, estimate: bool) -> Point:
        """Whatever depends on only the shared parameters, such as a matrix, is worked out once."""
        leaves = list(self.layout.parts(params))
        own = {i: leaves[i] for i, leaf in enumerate(self.layout.leaves) if leaf.is_for_each}

        def of_a_set(own: dict[int, Array], number: Array) -> Point:
            merged = [own.get(index, leaf) for index, leaf in enumerate(leaves)]
            return self._of_one_set(merged, number, estimate)

        numbers = np.arange(self.layout.sets, dtype=np.int32)
        marches = any(load.takes_steps for load in self.workloads())
        most = _SETS_AT_ONCE if not marches else 1 if self.is_on_a_cpu else _MARCHES_AT_ONCE
        return map_in_equal_blocks(of_a_set, (own, numbers), most)

    def linearise(self, params: Array, estimate: bool = True) -> Point:
        places, is_own, _ = self.layout.arrangement
        sets = self._of_all_sets(params, estimate)
        if self.is_arrow:
            jacobians = sets.jacobian
            directions = (places[0, :, None] == np.arange(len(params))) & ~is_own[:, None]
        else:
            jacobians = self._in_full(sets.jacobian)
            directions = np.eye(len(params))
        point = sets._replace(
            values=sets.values.reshape(-1),
            jacobian=jacobians.reshape(-1, len(directions)),
            exposure=sets.exposure.reshape(-1),
        )
        return self._penalised(point, params, directions)
