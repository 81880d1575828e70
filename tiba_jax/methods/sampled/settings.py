"""The settings of the sampled method."""

import dataclasses
import math

import jax

from ...problems.conversion import as_real
from ..settings import as_setting

MOST_SAMPLES = 50_000_000  # times the components
MOST_ENTRIES = 200_000_000  # samples times the entries of a matrix, in a coupled system


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sampled:
    """Solves on an even grid by FFT, to sixth order.

    It takes linear equations with constant coefficients, smooth convolution kernels and initial
    conditions or none, up to 50 million samples.

    Attributes:
        step: the spacing of the grid. None is that of the finest `Table`. It is shortened until it
            divides the interval.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is None:
            return
        step = as_setting(as_real(self.step, "step"), "step")
        if not 0 < step < math.inf:
            raise ValueError(f"`step` must be positive and finite, not {step}.")
        object.__setattr__(self, "step", float(step))
