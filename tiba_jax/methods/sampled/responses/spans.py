"""Arrays that change with a model's parameters, but stay sums of a few fixed ones."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.compiler import Workload, compiler_options
from ....cpu.switch import platform_of
from ....numerics.arrays import Numeric, rounding_level, to_working
from ....tracing.programs import run_compiled

_MOST_ROWS = 4  # of a span: each of a signal's costs a matrix


class RowSpace(NamedTuple):
    """J rows, each 1 at its own pivot and 0 at the others. A sum has its amounts at the pivots."""

    rows: Numeric  # (J, m)
    pivots: Numeric  # (J,)

    def misfit(self, values: Array) -> Array:
        """How far `values` (m,) are from being such a sum."""
        return jnp.max(jnp.abs(values - jnp.sum(values[self.pivots, None] * self.rows, axis=0)))


def span_of(samples: np.ndarray) -> RowSpace | None:
    """That of the finite rows of `samples`, by elimination; None if it takes too many."""
    rest = samples[np.isfinite(samples).all(axis=1)]
    if not len(rest):
        return None
    rest = rest[np.append(True, np.any(rest[1:] != rest[:1], axis=1))].astype(float)
    negligible, pivots = rounding_level() * abs(rest).max(), []
    rows: list[np.ndarray] = []
    while abs(rest).max() > negligible:
        if len(rows) == _MOST_ROWS:
            return None
        sample, pivot = np.unravel_index(abs(rest).argmax(), rest.shape)
        rows.append(rest[sample] / rest[sample, pivot])
        pivots.append(pivot)
        rest = rest - np.outer(rest[:, pivot], rows[-1])
    table = np.reshape(rows, (len(rows), rest.shape[1]))
    return RowSpace(
        to_working(np.linalg.solve(table[:, pivots], table)), np.array(pivots, np.int32)
    )


def _mapped(functions: Callable[[Array], Array], points: Array) -> Array:
    count = max(map(len, jax.tree.leaves(functions)), default=1)
    return jax.vmap(lambda function: function(points), axis_size=count)(functions)


def of_each_sample(functions: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    """(S, ...): the values at `points` of a pytree whose leaves have a row for each sample."""
    options = compiler_options(platform_of(functions), Workload(is_small=True))
    return np.asarray(run_compiled(_mapped, options, functions, points))
