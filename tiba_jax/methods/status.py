"""How a solve ended, and what to do about it."""

import enum
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..numerics.arrays import Numeric, epsilon

NOISE_SPREAD = 20  # rounding also shows in the other errors, at up to this times its own bound
ROUGH = 1e-3  # the relative error from which a grid has not found the shape of y
NO_DIGITS = 0.1  # the relative error from which an answer is worthless


class Status(enum.IntEnum):
    """How a solve ended.

    Up to `ILL_CONDITIONED`, and for `JUMP_NOT_LOCATED`, the values stay; else they are NaN.
    """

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
    JUMP_NOT_LOCATED = 12
    TOO_MANY_EVENTS = 13
    SLIDING = 14
    KERNEL_JUMPS = 15
    READS_AHEAD = 16
    HISTORY_ENDS = 17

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
        "grows fast or is near underflow, or `tol` is too small. Loosen `tol` or rescale y; for "
        "fast growth add `breakpoints`."
    ),
    Status.SINGULAR: (
        "The system is singular to working precision: the problem has no solution or many. Check "
        "the boundary conditions, and for resonance. If the solution only grows very fast, add "
        "`breakpoints`."
    ),
    Status.NON_FINITE: (
        "The data are not finite. Check the coefficients, forcing, kernels and boundary values "
        "for NaN and overflow: a Table with traced values keeps its blank rows, and an Unknown is "
        "NaN outside its interval. If `rhs` is undefined where Newton starts, pass a `guess`."
    ),
    Status.INVALID: (
        "The problem is invalid. It needs a finite `interval` with start < end, `breakpoints` in "
        "order inside it, `gamma` > -1, each Caputo `alpha` in (derivative - 1, derivative], a "
        "positive `order` with enough initial values, each `lag` at least 0, each `support` with "
        "0 <= first < last, no Jump before the start, for Marching and Sampled no condition at the "
        "right end, and in a sweep all of `at` inside the interval."
    ),
    Status.NOT_CONVERGED: (
        "Newton's method did not converge to a resolved solution: the grid is too coarse for it, "
        "or the equation is at or past a fold, where its Jacobian is singular. Raise the size, or "
        "for an initial-value problem use Marching. With conditions at both ends, pass a `guess` "
        "near the solution you want."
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
    Status.JUMP_NOT_LOCATED: (
        "A function jumps at a place that moves with a parameter, or at one between panel edges "
        "that do, so the derivatives are NaN. Marching locates the comparisons in a function of x "
        "or y that uses jax.numpy and reads no Table, and the jumps of a Table read at a·x + b, "
        "unless one meets another: then move the parameter a little. Else list that place in "
        "`breakpoints`, as a function of the parameters; for a kernel, end its `support` there."
    ),
    Status.TOO_MANY_EVENTS: (
        "An event chatters there, or events and switches have used up their room. If their times "
        "pile up, or an event leaves y at rest on its own condition, as for a ball that stops "
        "bouncing, end the solve there with an Event that has `stop`. Else allow more with "
        "Marching(events=...)."
    ),
    Status.KERNEL_JUMPS: (
        "A Convolution jumps at a lag that is no end of its `support`. Write it without the jump, "
        "as Convolution(density, support=(first lag, last lag)), with a term for each piece."
    ),
    Status.SLIDING: (
        "The solution slides along a switch: the equation drives it back from both sides, as dry "
        "friction does at rest. Smooth the switch, as with tanh(v / small) for sign(v), or end the "
        "solve there with an Event that has `stop`. If it is a Delay's point that is driven back "
        "onto a jump in the past, the solution ends there."
    ),
    Status.READS_AHEAD: (
        "A Delay's point passes x there, and would read the future. Keep its `lag` at least 0, as "
        "with jnp.maximum, or its point `at` no later than x, or end `interval` before that."
    ),
    Status.HISTORY_ENDS: (
        "A Delay's point goes back there beyond the first row of `history`. Extend that table."
    ),
}


# No other method or size would change these.
FINAL = (
    Status.OK,
    Status.INVALID,
    Status.NON_FINITE,
    Status.NOT_POINTWISE,
    Status.JUMP_NOT_LOCATED,
    Status.SLIDING,
    Status.KERNEL_JUMPS,
    Status.READS_AHEAD,
    Status.HISTORY_ENDS,
)
NEWTON_FAILURES = (Status.NOT_CONVERGED, Status.BLOW_UP, Status.RHS_UNDEFINED)


class Errors(NamedTuple):
    """The estimated error relative to max |y|, by its source."""

    solution: Array  # or the shares (P,) of the panels in it
    kernel: Array
    rounding: Array


class Soundness(NamedTuple):
    """The checks on the input that have to wait for traced values."""

    valid: Numeric  # the interval and the exponents are admissible
    pointwise: ArrayLike  # kernels that were called on arrays agree with single points


def input_failures(soundness: Soundness) -> list[tuple[Array, Status]]:
    """The failures for `judge` that lie in the input."""
    return [
        (jnp.logical_not(soundness.pointwise), Status.NOT_POINTWISE),
        (jnp.logical_not(soundness.valid), Status.INVALID),
    ]


def has_values(status: Numeric | Status) -> ArrayLike:
    """Whether a solve with this status returns numbers."""
    return (status <= Status.ILL_CONDITIONED.value) | (status == Status.JUMP_NOT_LOCATED.value)


def last_that_holds(default: ArrayLike, *cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The status of the last case whose condition holds."""
    for condition, status in cases:
        default = jnp.where(condition, jnp.int32(status), default)
    return cast(Array, default)


def judge(
    errors: Errors | None, tol: Numeric | float | None, *failures: tuple
) -> tuple[Array, Array]:
    """The estimate and the status. `failures` pairs conditions with statuses; the last one wins."""
    if errors is None:
        errors, tol = Errors(*jnp.zeros(3)), 0
    solution, kernel, rounding = (jnp.where(jnp.isnan(e), jnp.inf, e) for e in map(jnp.sum, errors))
    estimate = solution + kernel + rounding
    status = jnp.where(kernel > solution, Status.KERNEL_UNRESOLVED.value, Status.UNRESOLVED.value)
    status = last_that_holds(
        status,
        (NOISE_SPREAD * rounding > solution + kernel, Status.ILL_CONDITIONED),
        (estimate <= cast(Array, tol), Status.OK),
        # Discretisation moves an eigenvalue too, so in a system this bad its errors also count.
        ((estimate > NO_DIGITS) & (rounding > epsilon() ** 0.4), Status.SINGULAR),
        *failures,
    )
    return jnp.where(has_values(status), estimate, jnp.inf), status.astype(jnp.int32)
