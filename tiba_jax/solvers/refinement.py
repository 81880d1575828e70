"""The finer grids to turn to when no method is given."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..methods import Mapped, Method, Sampled
from ..methods.settings import MAX_UNKNOWNS
from .solve import Discrete
from .status import NEWTON_FAILURES, Status

_SIZES = (96, 192, 384)
# Past this size a solve is too dear to try gradings, or a failed Newton again.
LARGEST_EXPLORED = 192
_DIVISIONS = (4, 16, 64, 256)  # of the step
_MOST_REFINED_SAMPLES = 2**22


def finer_methods(problems: list[Discrete]) -> Iterator[Method]:
    """What to try for `problems` after their defaults. `Marching` has refined by itself."""
    methods: list[Any] = [problem.method for problem in problems]
    systems: list[Any] = [problem.system for problem in problems]
    if all(isinstance(method, Mapped) for method in methods):
        per_node = max(system.space.layout[0] * system.space.layout[2] for system in systems)
        yield from (Mapped(size) for size in _SIZES if (size + 8) * per_node <= MAX_UNKNOWNS)
    elif all(isinstance(method, Sampled) for method in methods):
        step = min(method.step for method in methods)
        samples = max(
            system.count * method.step / step * system.signature.components**2
            for method, system in zip(methods, systems)
        )
        yield from (Sampled(step / n) for n in _DIVISIONS if n * samples <= _MOST_REFINED_SAMPLES)


def may_improve(status: np.ndarray, method: Method) -> np.ndarray:
    """Which of the solves with this status are worth repeating with `method`."""
    unresolved = (Status.UNRESOLVED, Status.KERNEL_UNRESOLVED)
    if isinstance(method, Sampled):  # on too coarse a grid, a rule can be unstable
        return np.isin(status, (*unresolved, Status.SINGULAR))
    failures = NEWTON_FAILURES if method.size <= LARGEST_EXPLORED else ()
    return np.isin(status, unresolved + failures)
