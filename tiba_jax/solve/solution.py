"""The result of a solve."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..methods.base import Method, Series
from ..methods.status import Errors, Status, has_values
from ..numerics.arrays import (
    Numeric,
    concrete,
    is_traced,
    is_transformed,
    modulus,
    record,
    static,
    to_working,
    unequal_weights,
)
from ..numerics.conversion import as_count, as_points
from ..numerics.transforms.meshes import on_any_mesh
from ..problems.pytrees import describe

_LOST = 30.0  # the factor by which a derivative is less accurate than y
# Up to this many points, doubling them costs less than a call. Past it, padding adds a quarter.
_LONG, _LENGTHS_IN_AN_OCTAVE = 256, 4
_WAVES = 2718.3  # radians over the interval, of a made-up error: it fits no usual grid or lag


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
    _scale: Numeric | None = None  # a factor on the series
    # By derivative, the size of a made-up error, which shows what an observable makes of one.
    _probes: dict[int, Array] | None = None

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded with an error estimate within its tolerance."""
        return self.status == Status.OK.value

    @property
    def interval(self) -> tuple[Numeric, Numeric]:
        """The two ends."""
        return self._series.anchors[..., 0], self._series.anchors[..., -1]

    @property
    def reached(self) -> Array:
        """The x at which `Marching` failed, or an `Event` stopped it. Otherwise the end."""
        return on_any_mesh(type(self._series).reached, self._series)

    @property
    def events(self) -> list[Array]:
        """For each entry of the problem's `events`, its times in order, padded with NaN."""
        return on_any_mesh(_unless_failed, self.status, self._series.event_times())

    @property
    def message(self) -> str:
        """The status in words, with a remedy. For a single, concrete solution."""
        reached = None if is_traced(self.reached) else float(self.reached)
        return self.method.advice(Status(int(self.status)), reached)

    def __call__(self, x: ArrayLike, derivative: int = 0, *, side: str = "left") -> Array:
        """y or one of its derivatives, up to the order (or 1), with shape x.shape + `shape`.

        A point outside the interval raises ValueError, or gives NaN where it is traced.
        A batch of solutions from `vmap` puts its own axes first. At a `Jump` or a breakpoint,
        `side` is "left" for the value before it, or "right".
        """
        derivative = as_count(derivative, "derivative")
        if derivative > max(self.order, 1):
            raise ValueError(
                f"`derivative` must be at most {max(self.order, 1)} for an equation of order "
                f"{self.order}, not {derivative}."
            )
        if side not in ("left", "right"):
            raise ValueError(f'`side` must be "left" or "right", not {side!r}.')
        return self._at(x, derivative, side == "right")

    def integral(self, x: ArrayLike | None = None) -> Array:
        """The integral of y from the start to `x`, or to the end, with shape x.shape + `shape`."""
        if x is None and np.ndim(self.status):
            return jax.vmap(Solution.integral)(self)
        return self._at(self._series.last_point() if x is None else x, -1)

    def _at(self, x: ArrayLike, derivative: int, from_right: bool = False) -> Array:
        points = to_working(as_points(x, "x"))
        if np.ndim(self.status):
            return jax.vmap(lambda member: member._at(points, derivative, from_right))(self)
        if not is_traced((points, self._series.anchors)):
            check_inside(points, self.interval, "x")
        evaluate = partial(_evaluate, self._series, self._scale, self.status)
        evaluate = partial(evaluate, derivative=derivative, from_right=from_right)
        is_plain = self._probes is None and not (is_traced((self, points)) or is_transformed())
        if is_plain and points.size > 1:
            return _in_few_lengths(evaluate, points, self.shape)
        values = evaluate(points.reshape(-1))
        if self._probes is not None:
            values += self._probes[derivative] * _rough_wave(points, self.interval, values.shape[1])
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


def _unless_failed(status: Array, event_times: tuple[Array, ...]) -> list[Array]:
    usable = jnp.where(has_values(status), 1, jnp.nan)[..., None]
    return [times * usable.astype(times.dtype) for times in event_times]


def is_inside(x: Numeric, start: Numeric, end: Numeric) -> Numeric:
    """Which points lie in the interval."""
    slack = (
        2 * np.finfo(start.dtype).eps * (modulus(start) + modulus(end))
    )  # as `linspace` can leave
    return (x >= start - slack) & (x <= end + slack)


def check_inside(x: Numeric, interval: tuple[Numeric, Numeric], name: str) -> None:
    """Raise ValueError if a concrete point lies outside the interval."""
    x, start, end = (np.asarray(to_working(value)) for value in (x, *interval))
    outside = x[~is_inside(x, start, end)]
    if outside.size:
        raise ValueError(
            f"`{name}` = {outside[0]} lies outside the interval [{start}, {end}]. "
            "Solve on an interval that holds it."
        )


@partial(jax.jit, static_argnames=("derivative", "from_right"))
def _evaluate(
    series: Series, scale: Array | None, status: Array, x: Array, derivative: int, from_right: bool
) -> Array:
    return on_any_mesh(partial(_values, derivative, from_right), series, scale, status, x)


def _in_few_lengths(
    evaluate: Callable[[Numeric], Array], points: np.ndarray, shape: tuple[int, ...]
) -> Array:
    """At concrete points, padded: each length is a program, which takes up to 9 MB for good."""
    count = points.size
    unit = 1 << (count - 1).bit_length()
    unit = unit if unit <= _LONG else unit // _LENGTHS_IN_AN_OCTAVE // 2
    values = evaluate(np.pad(points.reshape(-1), (0, -count % unit), mode="edge"))
    if values.committed:  # it must stay on its devices
        return values[:count].reshape(points.shape + shape)
    return jax.device_put(np.asarray(values)[:count].reshape(points.shape + shape))


def _values(
    derivative: int, from_right: bool, series: Series, scale: Array | None, status: Array, x: Array
) -> Array:
    usable = has_values(status) & is_inside(x, series.anchors[0], series.anchors[-1])
    evaluate = series.evaluate_from_right if from_right else series.evaluate
    values = series.integrate(x) if derivative < 0 else evaluate(x, derivative)
    values = values if scale is None else values * scale
    # A product, not a `where`, so that gradients of a failed solve are NaN too.
    return values * jnp.where(usable, 1, jnp.nan)[:, None].astype(x.dtype)


def _rough_wave(x: Array, interval: tuple[Numeric, Numeric], components: int) -> Array:
    """(n, d), of size 1. Like an error, it does not cancel between two points or components."""
    share = jax.lax.stop_gradient((jnp.ravel(x) - interval[0]) / (interval[1] - interval[0]))
    return jnp.cos(_WAVES * share[:, None] * unequal_weights(components + 1)[None, 1:])


def error_scale(solution: Solution, derivative: int) -> Numeric:
    """The error in that derivative, or for −1 the integral, per unit of `error_estimate`."""
    solution = jax.lax.stop_gradient(solution)
    size = solution._series.size(max(derivative, 0))
    size = size if solution._scale is None else size * solution._scale
    start, end = solution.interval
    return size * (end - start if derivative < 0 else _LOST**derivative)


def with_probes_of(solution: Solution, size: Callable[[int], Array]) -> Solution:
    """`solution`, with a made-up error of size(derivative) in whatever is asked of it."""
    derivatives = range(-1, max(solution.order, 1) + 1)
    return replace(solution, _probes={derivative: size(derivative) for derivative in derivatives})


def portable(solution: Solution) -> Solution:
    """`solution` in the one form that it has with a `Shortcut` and without."""
    return replace(solution, _series=solution._series.portable())
