"""The traced model of a fit: from parameters to predictions and their slopes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.compiler import Workload, compiler_options
from ....cpu.switch import platform_of
from ....numerics.arrays import AnyArray, record, static
from ....numerics.transforms.derivatives import leaves_at, moving_places
from ....solve.discrete import Discrete
from ....tracing.traces import Traced
from ...observables import Observer
from ..descent.likelihood import Point
from .observations import as_columns
from .sharing import solve_together


@record
class Prepared:
    """What a model gives for one vector of parameters."""

    structure: Any = static()  # of the model's result
    problems: list[Discrete]
    observers: list[Observer | None]
    penalty: list[Array] | None


@record
class Objective:
    """All that the predictions depend on. It sees traces, and never the user's functions."""

    derivatives: tuple[int | None, ...] = static()  # that are measured, or None under `observe`
    dtypes: tuple[np.dtype, ...] = static()  # of the measurements
    model: Traced  # from the vector of parameters to `Prepared`
    points: list[AnyArray]
    tols: list[AnyArray]

    def _evaluate(self, params: Array) -> tuple[tuple, tuple]:
        prepared, values, exposures = self.model(params), [], []
        solved = solve_together(prepared.problems, self.tols, self.points, self.derivatives)
        for (solution, *own), observer, dtype in zip(solved, prepared.observers, self.dtypes):
            predicted, exposure = own if observer is None else observer(solution)
            exposure = jnp.broadcast_to(exposure, predicted.shape) * (
                1 + 1j if dtype.kind == "c" else 1
            )
            predicted = predicted if dtype.kind == "c" else predicted.real
            values.append(as_columns(predicted.astype(dtype)).reshape(-1))
            exposures.append(as_columns(exposure).reshape(-1))
        solutions = [solution for solution, _, _ in solved]
        penalty = jnp.concatenate([jnp.zeros(0, params.dtype), *(prepared.penalty or [])])
        moved = leaves_at(solutions, moving_places(solutions))
        return (jnp.concatenate(values), penalty, moved), (jnp.concatenate(exposures), solutions)

    def linearise(self, params: Array) -> Point:
        """The function that a fit compiles."""

        def along(direction: Array) -> Any:
            with jax.default_matmul_precision("highest"):
                return jax.jvp(self._evaluate, [params], [direction], has_aux=True)

        if len(params) == 1:  # which spares tracing the solver again for a batch of tangents
            found, slopes, extras = along(jnp.ones_like(params))
            slopes = jax.tree.map(lambda slope: slope[None], slopes)
        else:
            directions = jnp.eye(len(params), dtype=params.dtype)
            found, slopes, extras = jax.vmap(along, out_axes=(None, 0, None))(directions)
        (values, penalty, _), (exposure, solutions) = found, extras
        return Point(
            params, values, slopes[0].T, penalty, slopes[1].T, exposure, solutions, slopes[2]
        )

    def workloads(self) -> list[Workload]:
        """Those of its problems."""
        return [problem.system.workload() for problem in self.model.shapes.problems]

    def compiler_options(self, is_batch: bool = False) -> dict[str, Any]:
        """Those that suit its problems."""
        return compiler_options(platform_of(self), *self.workloads(), is_batch=is_batch)
