"""The settings of the uniform method."""

import dataclasses
import math

import jax

from ..settings import as_setting, as_size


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
        object.__setattr__(self, "size", as_size(self.size))
        if self.singular not in ("moments", "parts"):
            raise ValueError(f'`singular` must be "moments" or "parts", not {self.singular!r}.')
        if not 0 < as_setting(self.margin, "margin") < math.inf:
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
