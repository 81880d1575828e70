"""Functions that a fit is to find."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ...numerics.arrays import (
    NumbersLike,
    Numeric,
    concrete,
    epsilon,
    is_traced,
    matmul,
    namespace,
    record,
    standard_error,
    to_working,
)
from ...numerics.conversion import as_count, as_points
from ...numerics.cosines import cosine_sum
from ...numerics.knots import Knots
from ...numerics.splines import without_jumps
from ...tracing.sampling import Data, sample
from ..intervals import as_interval
from ..pytrees import as_data, describe
from .bases import smooth_basis
from .tables import Limited

_SIZES = (4, 256)  # a line and two curved terms; and where the roughness still has digits
_SLACK = 64  # times eps, past the ends: a point there comes from a few roundings


def _series_inside(cosines: Array, share: Array, slack: Array) -> Array:
    """(n, k) from k series (size, k) at shares (n,) of the interval, and NaN outside it."""
    nearest = share + jax.lax.stop_gradient(jnp.clip(share, 0, 1) - share)
    inside = jnp.abs(nearest - share) <= slack
    return jnp.where(inside[:, None], cosine_sum(cosines[None], nearest), jnp.nan)


class Unknown(Limited):
    """A smooth function on `interval` that `calibrate` is to find, as a leaf of its `initial`.

    The model gets a callable, for use as a kernel, a coefficient, a forcing, a history or a
    signal, or inside any function. `fit.params` holds the fitted one, and `fit.stderr` a callable
    for its standard error. Each maps points of any shape to values of that shape. A point outside
    the interval raises ValueError, or gives NaN where it is traced.

    Args:
        interval: (start, end). In a `Convolution` these are lags, and the support ends with them.
        guess: where the fit starts: a number or a function of one point.
        size: the number of terms of its series, from 4 to 256. The data choose the smoothing, so
            more terms cost only time.
        positive: whether to fit its logarithm. A guess of 0 then stands for 1.
    """

    _fields = ("coefficients",)
    _static = ("knots", "positive")

    def __init__(
        self, interval: NumbersLike, guess: Data = 0, *, size: int = 32, positive: bool = False
    ) -> None:
        if is_traced(interval):
            raise TypeError("The `interval` of an Unknown cannot be traced. Pass plain numbers.")
        self.knots = Knots(np.array(as_interval(interval), float))
        self.positive = bool(positive)
        if not _SIZES[0] <= as_count(size, "size") <= _SIZES[1]:
            raise ValueError(f"`size` must be from {_SIZES[0]} to {_SIZES[1]}, not {size}.")
        self.coefficients = self._fitted_to(as_data(guess, "guess"), int(size))

    def _fitted_to(self, guess: Data, size: int) -> Numeric:
        angles = np.pi * (np.arange(size) + 0.5) / size
        x = self.knots.start + self.knots.mean_spacing * np.sin(angles / 2) ** 2
        values = sample(guess, "guess", to_working(x))
        xp, known = namespace(values), concrete(values)
        if values.ndim > 1 or np.iscomplexobj(values):
            raise ValueError("`guess` must give one real number. Use an Unknown for each part.")
        if known is not None and not np.isfinite(known).all():
            raise ValueError("`guess` must be finite on the whole interval, and it is not.")
        if self.positive and known is not None and known.any() and not (known > 0).all():
            raise ValueError("With `positive`, `guess` must be positive on the whole interval.")
        values = xp.log(xp.where(values == 0, 1, values)) if self.positive else values
        at_nodes = np.cos(np.outer(angles, np.arange(size))) @ smooth_basis(size).to_cosines
        return xp.sum(to_working(np.linalg.inv(at_nodes)) * values[None], axis=1)

    @property
    def interval(self) -> tuple[float, float]:
        """The two ends."""
        return self.knots.start, self.knots.end

    @property
    def size(self) -> int:
        """The number of terms."""
        return self.coefficients.shape[-1]

    def series(self, coefficients: Numeric, x: ArrayLike) -> Array:
        """Sums of the basis with `coefficients` (..., size), with shape (...) + x.shape."""
        points, (start, end) = to_working(as_points(x, "x")), self.interval
        slack = _SLACK * epsilon() * max(abs(start), abs(end)) / (end - start)
        share = (points.reshape(-1) - start) / (end - start)
        if not is_traced(share) and (outside := np.abs(share - 0.5) > 0.5 + slack).any():
            raise ValueError(
                f"An Unknown that runs from {start:.8g} to {end:.8g} is called at "
                f"{points.reshape(-1)[outside][0]:.8g}. Widen its interval."
            )
        rows = coefficients.reshape(-1, self.size)
        cosines = matmul(to_working(smooth_basis(self.size).to_cosines), rows.T)
        with jax.disable_jit(False):  # or a search for tables would lose the mark
            values = without_jumps(_series_inside, cosines, share, to_working(slack))
        return values.T.reshape(coefficients.shape[:-1] + points.shape)

    def __call__(self, x: ArrayLike) -> Array:
        """The values, with the shape of `x`. A batch of fits puts its own axis first."""
        values = self.series(self.coefficients, x)
        return jnp.exp(values) if self.positive else values

    def __repr__(self) -> str:
        return f"Unknown({describe(self.interval)}{', positive=True' * self.positive})"


@record
class UnknownError:
    """The standard error of a fitted `Unknown`, as a function of x."""

    function: Unknown
    covariance: Numeric  # (size, size)

    def __call__(self, x: ArrayLike) -> Array:
        """The values, with the shape of `x`. A batch of fits puts its own axis first."""
        size = self.function.size
        basis = self.function.series(to_working(np.eye(size)), x)
        flat = basis.reshape(size, -1)
        covariance = jnp.asarray(self.covariance)
        error = jax.vmap(standard_error, (None, 0))(flat, covariance.reshape(-1, size, size))
        error = error.reshape(covariance.shape[:-2] + basis.shape[1:])
        return error * self.function(x) if self.function.positive else error
