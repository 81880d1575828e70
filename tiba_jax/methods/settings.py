"""The settings of the two methods."""

import dataclasses
import math
import numbers

import jax

from ..problems.parts import as_count

MAX_SIZE = 2048
MAX_UNKNOWNS = 8192  # a matrix of 0.5 GB, of which a solve holds several


def _as_size(size: int) -> int:
    size = as_count(size, "size", least=4)
    if size > MAX_SIZE:
        raise ValueError(
            f"`size` {size} is past the limit of {MAX_SIZE}: time grows as its cube. "
            "Use a smaller size, with `breakpoints` where the solution changes fast."
        )
    return size


def _as_setting(value: float, name: str) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a Python number, not {value!r}.")
    return value


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mapped:
    """The default method, for every problem: sine interpolation in θ, with x = s + L sin²ᵍ(θ/2).

    Attributes:
        size: M, from 4 to 2048. Each panel has M−1 nodes.
        grading: g ≥ 1, how hard the nodes crowd toward the start of a panel. None chooses from
            the kernels: 1 if smooth, 4 if singular, 6 if singular on the highest derivative.
        panels: the number of equal panels between neighbouring ends or breakpoints.
        both_ends: whether to halve each panel and grade the second half toward its end.
            None does so if a Fredholm kernel is singular.
    """

    size: int = 48
    grading: float | None = None
    panels: int = 1
    both_ends: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _as_size(self.size))
        object.__setattr__(self, "panels", as_count(self.panels, "panels", least=1))
        if self.grading is not None and not 1 <= _as_setting(self.grading, "grading") <= 32:
            raise ValueError(f"`grading` must be None or from 1 to 32, not {self.grading}.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Uniform:
    """The paper's algorithm, for a scalar `VIDE` whose data exist on a wider interval.

    Attributes:
        size: M, from 4 to 2048. The linear system has M+1 unknowns.
        margin: δ/(e−s), how far the grid reaches past each end. It is rounded to a grid point.
        singular: how a `PowerKernel` or `LogKernel` is treated. "moments" integrates it exactly,
            and "parts" is section 2.2. Any other kernel is interpolated, as in section 2.1.
    """

    size: int = 128
    margin: float = 0.5
    singular: str = "moments"

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", _as_size(self.size))
        if self.singular not in ("moments", "parts"):
            raise ValueError(f'`singular` must be "moments" or "parts", not {self.singular!r}.')
        if not 0 < _as_setting(self.margin, "margin") < math.inf:
            raise ValueError(f"`margin` must be positive and finite, not {self.margin}.")
        if not 0 < 2 * self._start < self.size:
            raise ValueError(
                f"`margin` {self.margin} leaves no grid point in the margin or none in the "
                f"interval at size {self.size}. Raise `size`, or bring `margin` nearer to 0.5."
            )

    @property
    def _start(self) -> int:
        """The index of the grid point at s, the paper's m."""
        return round(self.size * self.margin / (1 + 2 * self.margin))


Method = Mapped | Uniform
