"""The settings of the mapped method."""

import dataclasses

import jax
import numpy as np

from ...problems.conversion import as_count
from ..settings import as_grading, as_setting, as_size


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
        cuts: more panel edges, counted in stretches between breakpoints: 0.25 is a quarter of the
            way through the first. Moving them compiles nothing.
        steep: whether to sample kernel functions on cells that shrink toward t = x, for one with
            a thin layer or an undeclared singularity there. It takes some ten times the samples.
    """

    size: int = 48
    grading: float | None = None
    panels: int = 1
    both_ends: bool | None = None
    cuts: tuple[float, ...] = ()
    steep: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_size(self.size))
        object.__setattr__(self, "panels", as_count(self.panels, "panels", least=1))
        as_grading(self.grading)
        cuts = sorted({float(as_setting(cut, "cuts")) for cut in np.ravel(self.cuts).tolist()})
        if not all(cut > 0 and cut % 1 > 0 for cut in cuts):
            raise ValueError(
                f"`cuts` must be positive and not whole, as in (0.1, 0.5), not {cuts}."
            )
        object.__setattr__(self, "cuts", tuple(cuts))

    def __repr__(self) -> str:
        shown = [
            f"{name}={getattr(self, name)}" for name in ("size", "grading", "panels", "both_ends")
        ]
        shown += [f"cuts=<{len(self.cuts)}>"] * bool(self.cuts) + ["steep=True"] * self.steep
        return f"Mapped({', '.join(shown)})"
