"""The larger sizes that a study turns to when no method is given."""

from collections.abc import Iterator

import numpy as np

from ..methods import Mapped
from ..methods.settings import MAX_UNKNOWNS
from ..solvers.adaptive import LARGEST_EXPLORED
from ..solvers.solve import Discrete
from ..solvers.status import NEWTON_FAILURES, Status

_SIZES = (96, 192, 384)


def unknowns_per_node(discrete: Discrete) -> int:
    """The number of panels times the number of components. No larger size helps `Marching`."""
    if not isinstance(discrete.method, Mapped):
        return MAX_UNKNOWNS
    panels, _, components = discrete.system.space.layout  # type: ignore[attr-defined]
    return panels * components


def larger_methods(per_node: int) -> Iterator[Mapped]:
    """The methods to try after the default, as far as the size limit allows."""
    return (Mapped(size) for size in _SIZES if (size + 8) * per_node <= MAX_UNKNOWNS)


def may_improve(status: np.ndarray, method: Mapped) -> np.ndarray:
    """Which of the solves with this status are worth repeating with `method`."""
    unresolved = (Status.UNRESOLVED, Status.KERNEL_UNRESOLVED)
    failures = NEWTON_FAILURES if method.size <= LARGEST_EXPLORED else ()
    return np.isin(status, unresolved + failures)
