"""How a solve ended, and what to do about it."""

import enum
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import ENABLE_X64, AnyArray, concrete, epsilon, real_dtype
from ..methods.interface import Errors, Series, Soundness

NO_DIGITS = 0.1  # the relative error from which an answer is worthless
# What a jitted core gives: the error estimate, the status, the series, and perhaps the errors.
Found = tuple[Array, Array, Series, Errors | None]


class SolveError(RuntimeError):
    """A solve that has no answer to give. `status` is its `Status`."""

    def __init__(self, message: str, status: "Status | None" = None) -> None:
        super().__init__(message)
        self.status = status


class AccuracyWarning(UserWarning):
    """A result that was returned but is not `ok`."""


class Status(enum.IntEnum):
    """How a solve ended. Up to `ILL_CONDITIONED` the values stay; after it they are NaN."""

    OK = 0
    UNRESOLVED = 1
    KERNEL_UNRESOLVED = 2
    ILL_CONDITIONED = 3
    SINGULAR = 4
    NON_FINITE = 5
    INVALID = 6
    NOT_CONVERGED = 7
    BLOW_UP = 8
    RHS_UNDEFINED = 9
    NOT_POINTWISE = 10
    OUT_OF_PANELS = 11

    @property
    def message(self) -> str:
        """The cause and a remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The error estimate is within the tolerance.",
    Status.UNRESOLVED: (
        "The solution is not resolved. Use a larger size. If the data have a "
        "jump, a kink or a pulse, list where in `breakpoints`."
    ),
    Status.KERNEL_UNRESOLVED: (
        "The kernel is not resolved. Use Mapped with a larger size, and declare "
        "a singularity at t = x with PowerKernel or LogKernel. If the data jump, list where in "
        "`breakpoints`."
    ),
    Status.ILL_CONDITIONED: (
        "Rounding errors exceed the tolerance: the problem is nearly singular, or its solution "
        "grows fast, or `tol` is too small. Loosen `tol`; for fast growth add `breakpoints`."
    ),
    Status.SINGULAR: (
        "The system is singular to working precision: the problem has no solution or many. Check "
        "the boundary conditions, and for resonance. If the solution only grows very fast, add "
        "`breakpoints`."
    ),
    Status.NON_FINITE: (
        "The data are not finite. Check the coefficients, forcing, kernels and boundary values "
        "for NaN and overflow. If `rhs` is undefined where Newton starts, pass a `guess`."
    ),
    Status.INVALID: (
        "The problem is invalid. It needs a finite `interval` with start < end, `breakpoints` in "
        "order inside it, `gamma` > -1, each Caputo `alpha` in (derivative - 1, derivative], a "
        "positive `order` with enough initial values, each `lag` at least 0, each `support` with "
        "0 <= first < last, for Marching and Sampled no condition at the right end, "
        "and in a sweep all of `at` inside the interval."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method did not converge to a resolved solution: the grid is too coarse for it, "
        "or there is none. Raise the size, or for an initial-value problem use Marching. With "
        "conditions at both ends, pass a `guess` near the solution you want."
    ),
    Status.BLOW_UP: (
        "The solution blows up: it grows, and the equation drives it ever faster. End `interval` "
        "before that point."
    ),
    Status.RHS_UNDEFINED: (
        "`rhs`, an integrand or its slope gave NaN on a trial value of y, and Newton's method "
        "could not go on. Trial values can leave the domain of a root, a logarithm or a power: "
        "guard it, as in jnp.abs(y[0]) ** 1.5, or pass a `guess` inside the domain."
    ),
    Status.NOT_POINTWISE: (
        "A kernel gives other values for arrays of points than for single points, as np.sum or "
        "np.linalg.norm over a list does. Write it with jax.numpy, or pass its traced multiplier "
        "as `factor` or `mu`."
    ),
    Status.OUT_OF_PANELS: (
        "It ran out of panels. Allow more with Marching(panels=...), or loosen `tol`. If the "
        "data are noisy or have many jumps, smooth them or list the jumps in `breakpoints`."
    ),
}

# Marching refines by itself, so its failures have other causes.
_MARCHING_MESSAGES = {
    Status.UNRESOLVED: (
        "The solution is not resolved, even on the narrowest panels. If the data jump, list where "
        "in `breakpoints`. A solution that is unbounded cannot be resolved."
    ),
    Status.KERNEL_UNRESOLVED: (
        "The kernel is not resolved. Declare a singularity at t = x with PowerKernel or LogKernel, "
        "and write a function of x - t as a Convolution, which gets the lag exactly."
    ),
    Status.ILL_CONDITIONED: (
        "Tighter steps do not bring the error within the tolerance: the problem amplifies small "
        "errors, as a chaotic or an unstable one does, or `tol` is too small. Shorten `interval`, "
        "or loosen `tol`."
    ),
    Status.SINGULAR: (
        "The equation does not determine its highest derivative: the leading coefficient vanishes, "
        "or a kernel of the first kind does."
    ),
    Status.NOT_CONVERGED: (
        "No solution was found beyond that point, even on the narrowest panel. It may end there, "
        "as at a fold or an infinite slope, or `rhs` may jump with y. End `interval` before it."
    ),
}


SAMPLED_MESSAGES = {
    Status.UNRESOLVED: (
        "The answer changes when every other sample is left out: the data are too coarse or too "
        "noisy for `tol`, or the solution is faster than they are. Loosen `tol`. To take the "
        "tables as exact, use a smaller Sampled(step=...), or solve_adaptive."
    ),
    Status.KERNEL_UNRESOLVED: (
        "A kernel's support is only a few steps wide. Use a smaller Sampled(step=...), or Marching."
    ),
    Status.ILL_CONDITIONED: "Rounding errors exceed the tolerance. Loosen `tol`, or use Marching.",
    Status.SINGULAR: (
        "The equation does not determine y on this grid, or lets errors outgrow it: a kernel of "
        "the first kind may vanish or be too noisy, or y may overflow. Shorten `interval`, change "
        "the step, or fit y with `calibrate` and a penalty."
    ),
}


def marching_message(status: Status, stopped_at: float | None) -> str:
    """The cause and a remedy, for `Marching`."""
    place = "" if stopped_at is None else f"Marching got as far as x = {stopped_at:.8g}. "
    return place + _MARCHING_MESSAGES.get(status, status.message)


NEWTON_FAILURES = (Status.NOT_CONVERGED, Status.BLOW_UP, Status.RHS_UNDEFINED)


def input_failures(soundness: Soundness) -> list[tuple[Array, Status]]:
    """The failures for `judge` that lie in the input."""
    return [
        (jnp.logical_not(soundness.pointwise), Status.NOT_POINTWISE),
        (jnp.logical_not(soundness.valid), Status.INVALID),
    ]


def has_values(status: AnyArray) -> AnyArray:
    """Whether a solve with this status returns numbers."""
    return status <= Status.ILL_CONDITIONED.value


def default_tolerance(has_tables: bool) -> float:
    """√eps, or with tables what measured data can hold."""
    return 1e-3 if has_tables else math.sqrt(epsilon())


def as_tolerance(tol: AnyArray) -> AnyArray:
    """`tol` once it is checked. None stays, for the problem to decide."""
    if tol is None:
        return None
    known = concrete(tol)
    if known is None:
        return tol
    if known.ndim or known.dtype.kind not in "fiu":
        raise TypeError(f"`tol` must be one real number, not {tol!r}.")
    if not known > 0:
        raise ValueError(f"`tol` must be positive, not {tol}.")
    return float(known)


def precision_advice() -> str:
    """How to get more digits, if that is possible."""
    if real_dtype() == np.float64:
        return ""
    return f" This ran in float32, which holds 7 digits. For float64, {ENABLE_X64}."


def judge(
    errors: Errors | None, tol: AnyArray, *failures: tuple[Array, AnyArray]
) -> tuple[Array, Array]:
    """The estimate and the status. `failures` pairs conditions with statuses; the last one wins."""
    if errors is None:
        errors, tol = Errors(*jnp.zeros(3)), 0
    solution, kernel, rounding = (jnp.where(jnp.isnan(e), jnp.inf, e) for e in map(jnp.sum, errors))
    estimate = solution + kernel + rounding
    status = jnp.where(kernel > solution, Status.KERNEL_UNRESOLVED.value, Status.UNRESOLVED.value)
    for condition, code in [
        # Rounding noise also shows in the other two, at several times its own bound.
        (20 * rounding > solution + kernel, Status.ILL_CONDITIONED),
        (estimate <= tol, Status.OK),
        # Discretisation moves an eigenvalue too, so in a system this bad its errors also count.
        ((estimate > NO_DIGITS) & (rounding > epsilon() ** 0.4), Status.SINGULAR),
        *failures,
    ]:
        status = jnp.where(condition, jnp.int32(code), status)
    return jnp.where(has_values(status), estimate, jnp.inf), status.astype(jnp.int32)
