"""The result of a solve."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..methods.base import Method, Series
from ..methods.status import Errors, Status, has_values
from ..numerics.arrays import AnyArray, concrete, is_traced, record, static, to_working
from ..numerics.conversion import as_count, as_points
from ..problems.pytrees import describe


@record
class Solution:
    """A solution that you can call, and a pytree of arrays.

    Attributes:
        method: the method that made it, with its open choices filled in.
        order: the order of the equation. For a `FractionalDE`, the number of its initial values.
        shape: the shape of y at one point: () or, for a system, (d,).
        error_estimate: a scalar, the estimated max |error in y| relative to max |y|.
        status: a scalar that holds a `Status`.
    """

    method: Method = static()
    order: int = static()
    shape: tuple[int, ...] = static()
    error_estimate: Array
    status: Array
    _series: Series
    _errors: Errors | None  # of a dense method, for the search
    _scale: Array | None = None  # a factor on the series

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded with an error estimate within its tolerance."""
        return self.status == Status.OK.value

    @property
    def interval(self) -> tuple[Array, Array]:
        """The two ends."""
        return self._series.anchors[..., 0], self._series.anchors[..., -1]

    @property
    def reached(self) -> Array:
        """The x up to which `Marching` got before it failed. Otherwise the end of the interval."""
        return self._series.reached()

    @property
    def message(self) -> str:
        """The status in words, with a remedy. For a single, concrete solution."""
        reached = None if is_traced(self.reached) else float(self.reached)
        return self.method.advice(Status(int(self.status)), reached)

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Array:
        """y or one of its derivatives, up to the order (or 1), with shape x.shape + `shape`.

        A point outside the interval raises ValueError, or gives NaN where it is traced.
        A batch of solutions from `vmap` puts its own axes first.
        """
        derivative = as_count(derivative, "derivative")
        if derivative > max(self.order, 1):
            raise ValueError(
                f"`derivative` must be at most {max(self.order, 1)} for an equation of order "
                f"{self.order}, not {derivative}."
            )
        return self._at(x, derivative)

    def integral(self, x: ArrayLike | None = None) -> Array:
        """The integral of y from the start to `x`, or to the end, with shape x.shape + `shape`."""
        if x is None and np.ndim(self.status):
            return jax.vmap(Solution.integral)(self)
        return self._at(self.interval[1] if x is None else x, -1)

    def _at(self, x: ArrayLike, derivative: int) -> Array:
        points = to_working(as_points(x, "x"))
        if np.ndim(self.status):
            return jax.vmap(lambda member: member._at(points, derivative))(self)
        if not is_traced((points, self._series.anchors)):
            check_inside(points, self.interval, "x")
        values = _evaluate(self._series, self._scale, self.status, points.reshape(-1), derivative)
        return values.reshape(points.shape + self.shape)

    def __repr__(self) -> str:
        status = concrete(self.status)
        if status is None or status.dtype.kind != "i":
            return f"Solution(<traced>, method={self.method})"
        if status.ndim:
            return f"Solution({np.sum(status == 0)} of {status.size} ok, method={self.method})"
        return (
            f"Solution(interval={describe(self.interval)}, status={Status(int(status)).name}, "
            f"error_estimate={float(self.error_estimate):.1e}, method={self.method})"
        )


def is_inside(x: AnyArray, start: AnyArray, end: AnyArray) -> AnyArray:
    """Which points lie in the interval."""
    slack = 2 * np.finfo(start.dtype).eps * (abs(start) + abs(end))  # as `linspace` can leave
    return (x >= start - slack) & (x <= end + slack)


def check_inside(x: AnyArray, interval: tuple[AnyArray, AnyArray], name: str) -> None:
    """Raise ValueError if a concrete point lies outside the interval."""
    x, start, end = (np.asarray(to_working(value)) for value in (x, *interval))
    outside = x[~is_inside(x, start, end)]
    if outside.size:
        raise ValueError(
            f"`{name}` = {outside[0]} lies outside the interval [{start}, {end}]. "
            "Solve on an interval that holds it."
        )


@partial(jax.jit, static_argnames="derivative")
def _evaluate(
    series: Series, scale: Array | None, status: Array, x: Array, derivative: int
) -> Array:
    usable = has_values(status) & is_inside(x, series.anchors[0], series.anchors[-1])
    values = series.integrate(x) if derivative < 0 else series.evaluate(x, derivative)
    values = values if scale is None else values * scale
    # A product, not a `where`, so that gradients of a failed solve are NaN too.
    return values * jnp.where(usable, 1, jnp.nan)[:, None].astype(x.dtype)
