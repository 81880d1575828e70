"""The settings of the marching method."""

import dataclasses

import jax

from ...problems.conversion import as_count
from ..settings import as_grading

MOST_PANELS = 2**20


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Marching:
    """Goes forward panel by panel, and chooses its steps to meet `tol`.

    It takes every Volterra problem with initial conditions or none.

    Attributes:
        size: the number of nodes on a panel, from 6 to 48.
        panels: the most panels that it may use. Memory is set aside for all of them. None is
            4096, fewer for systems of over 128 components, and more for a long `Table`.
        grading: from 1 to 32, how many times wider than the last a panel may be while the steps
            leave a singular start. They may always double. None is 8.
    """

    size: int = 16
    panels: int | None = None
    grading: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_count(self.size, "size", least=6))
        if self.size > 48:
            raise ValueError(
                f"`size` is the number of nodes on one panel, at most 48, not {self.size}. "
                "For more accuracy, lower `tol`."
            )
        if self.panels is not None:
            object.__setattr__(self, "panels", as_count(self.panels, "panels", least=1))
            if self.panels > MOST_PANELS:
                raise ValueError(f"`panels` must be at most {MOST_PANELS}, not {self.panels}.")
        as_grading(self.grading)
