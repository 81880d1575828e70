"""The settings of the mapped method."""

import dataclasses

import jax

from ...problems.parts import as_count
from ..settings import as_grading, as_size


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mapped:
    """The default method, for every problem: sine interpolation in θ, with x = s + L sin²ᵍ(θ/2).

    Attributes:
        size: M, from 4 to 2048. Each panel has M−1 nodes.
        grading: g ≥ 1, how hard the nodes crowd toward the start of a panel. None chooses from
            the kernels: 1 if smooth, 4 if singular, 6 if singular on the highest derivative, and
            more for a known fractional order with a small fractional part.
        panels: the number of equal panels between neighbouring ends or breakpoints.
        both_ends: whether to halve each panel and grade the second half toward its end.
            None does so if a Fredholm kernel is singular.
    """

    size: int = 48
    grading: float | None = None
    panels: int = 1
    both_ends: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_size(self.size))
        object.__setattr__(self, "panels", as_count(self.panels, "panels", least=1))
        as_grading(self.grading)
