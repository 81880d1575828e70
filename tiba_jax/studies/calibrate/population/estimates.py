"""What is found of the population behind one parameter."""

import numpy as np
from jax import Array

from ....numerics.arrays import is_traced, record, static


@record
class Population:
    """The distribution of an `Each` that has a `spread`. Each array is shaped as one set's value.

    Attributes:
        kind: "normal" or "lognormal".
        centre: the mean, or for "lognormal" the geometric mean.
        spread: the standard deviation, or for "lognormal" that of the logarithm. It is exactly 0 if
            the sets differ no more than their noise explains.
        centre_stderr: the standard error of `centre`.
        spread_stderr: that of `spread`.
    """

    kind: str = static()
    centre: Array
    spread: Array
    centre_stderr: Array
    spread_stderr: Array

    def __repr__(self) -> str:
        if is_traced(self) or getattr(self.centre, "shape", None) != ():
            return f"Population({self.kind}, of shape {np.shape(self.centre)})"
        return (
            f"Population({self.kind}, centre {self.centre:.6g} ± {self.centre_stderr:.2g}, "
            f"spread {self.spread:.3g} ± {self.spread_stderr:.2g})"
        )
