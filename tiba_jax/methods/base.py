"""What every method answers: what it refuses, how it solves, what to try next, what to advise."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cpu.compiler import Workload
from ..numerics.arrays import Numeric, concrete, epsilon, smallest_safe, to_working
from ..problems.lowering.normal import Equation
from .status import Errors, Status
from .trials import Outcome, Steps, Trials

_ROUNDINGS = 4  # of x, which take a point past a breakpoint
_SIZE_POINTS = 200  # a size only scales a tolerance, so a narrow peak may be missed


class Series(ABC):
    """A solution as a function of x, a pytree of arrays."""

    @property
    @abstractmethod
    def anchors(self) -> Numeric:
        """(..., S+1): the ends, and the points between them at which the series may break."""

    def reached(self) -> Numeric:
        """The x up to which the equation was solved."""
        return self.anchors[..., -1]

    def last_point(self) -> Numeric:
        """The end of the interval, unless an event has stopped the solve before it."""
        return self.anchors[..., -1]

    def event_times(self) -> tuple[Array, ...]:
        """Of each entry of `events`."""
        return ()

    def count_steps(self) -> int:
        """How many were taken, on concrete values."""
        return 0

    def steps_by_stretch(self, stretches: int) -> Array:
        """How many steps begin in each of so many equal parts of the interval."""
        return jnp.zeros(stretches, jnp.int32)

    def evaluate_from_right(self, x: Array, derivative: int) -> Array:
        """As `evaluate`, but at a jump the value after it."""
        step = _ROUNDINGS * epsilon() * jnp.abs(x) + smallest_safe()
        return self.evaluate(
            x + jax.lax.stop_gradient(jnp.where(x + step < self.anchors[-1], step, 0)), derivative
        )

    def size(self, derivative: int) -> Numeric:
        """About the largest value of that derivative."""
        start, end = self.anchors[0], self.last_point()
        x = start + (end - start) * to_working((np.arange(_SIZE_POINTS) + 0.5) / _SIZE_POINTS)
        return jnp.max(jnp.abs(self.evaluate(x, derivative)))

    def portable(self) -> "Series":
        """Without what a `Shortcut` gives it, or would leave out."""
        return self

    @abstractmethod
    def evaluate(self, x: Array, derivative: int) -> Array:
        """The derivative at points (n,) of the interval, with shape (n, d)."""

    @abstractmethod
    def integrate(self, x: Array) -> Array:
        """The integral of y from the start to points (n,), with shape (n, d)."""


class States(NamedTuple):
    """What the functions of y were given at N nodes in order, of which `count` were used."""

    x: Array  # (N,)
    levels: Array  # (N, n+1, d): y and its derivatives
    terms: list[Array]  # (N, d or 1)
    count: Numeric | float  # type: ignore[assignment]


class Found(NamedTuple):
    """What a solve gives."""

    estimate: Array
    status: Array
    series: Series
    errors: Errors | None = None  # by source and by panel, if the search can use them
    states: States | None = (
        None  # the `States`, if the signature says that a function of y may jump
    )


class Shortcut(Protocol):
    """A cheap way to the values at n fixed points, for systems of one form. It is a pytree."""

    def __call__(self, system: "System") -> "System":
        """One whose series has only those values, and whose estimate covers the shortcut."""

    def basis(self) -> Numeric | None:
        """(n, m): columns that span the values of all such systems, if there are some."""

    def coordinates(self, system: "System") -> Array:
        """(m,): the values of `system` in that basis."""


class System(ABC):
    """An equation with its functions sampled or traced for one method, a pytree of arrays."""

    has_shortcuts: ClassVar[bool] = False

    @abstractmethod
    def solve(self, tol: Numeric, estimate: bool) -> Found:
        """This is compiled. Without `estimate`, it may leave the errors out."""

    def assemble(self) -> tuple[Array, Array]:
        """The matrix (N, N) and the right-hand side (N,)."""
        raise TypeError("`problem` is nonlinear, so it has no matrix to assemble. Use `solve`.")

    @property
    def samples(self) -> int:
        """The number of steps, if it lies on an even grid."""
        return 0

    def workload(self) -> Workload:
        return Workload()

    @property
    def room(self) -> int:
        """For how many steps it sets memory aside, if it chooses them as it goes. Else 0."""
        return 0

    def rooms_to_try(self) -> tuple[int, ...]:
        """Less room, to be tried first where the outcome can be seen, since its own takes much."""
        return ()

    def may_share_steps(self, varies: Self) -> bool:
        """Whether a block of members can take the same steps.

        `varies` is this system, with each leaf replaced by whether it differs between them.
        """
        return False

    def with_room(self, room: int, shares_steps: bool) -> "System":
        """For a sweep, which solves again by this system whatever that one does not settle."""
        return self

    def locates_switches_of(self, name: str) -> bool:
        """Whether its panels end on, and move with, every jump in that function."""
        return False

    def shortcut(self, x: np.ndarray, tol: float) -> Shortcut | None:
        """To the values at the points `x` (n,), if there is one for systems that are like it.

        Its leaves are concrete, and lead with an axis of samples, most of which are to meet `tol`.
        """
        return None

    def evened(self, others: list[Self]) -> "System | None":
        """With as much room as any of the `others`, which are of its class and include it.

        Only if its arrays may also be padded to their lengths with the last row, and else None.
        """
        return None

    @abstractmethod
    def explain_non_finite(self) -> str | None:
        """Which of the user's data are not finite, with a remedy, if that can be told."""


class Method(ABC):
    """The settings of a method, which are hashable and a pytree without leaves."""

    # Whether it forms one matrix on a grid that the user chooses, and never refines it.
    is_dense: ClassVar[bool] = False
    takes_sparse_matrices: ClassVar[bool] = False  # else it is given dense ones
    takes_breakpoints: ClassVar[bool] = True  # so that a needless one costs little

    @abstractmethod
    def refusal(self, equation: Equation) -> str | None:
        """What in `equation` it cannot take, and what to use instead. None if it takes it."""

    @abstractmethod
    def discretise(self, equation: Equation) -> tuple["Method", System]:
        """This method with its open choices made, and `equation` with its functions called."""

    def advice(self, status: Status, reached: float | None) -> str:
        """The cause of `status` and a remedy."""
        return status.message

    def refine(self, trials: Trials) -> Steps:
        """Try other methods, after this one has missed the tolerance."""
        yield from ()

    def explains_better(self, new: Outcome, trials: Trials) -> bool:
        """Whether its `new` outcome says more than the best so far, which has a lower estimate."""
        return False

    def with_room(self, room: int) -> "Method":
        """With room for so many steps, if it chooses them as it goes."""
        return self

    def cheaper(self, tol: float, estimates: np.ndarray | None) -> tuple["Method", float] | None:
        """A method to try on a sample of a large sweep, with its cost relative to this one.

        It is asked twice: without `estimates`, and then with those of its first answer.
        """
        return None

    @property
    def free_numbers(self) -> tuple[float, ...]:
        """Settings that may be traced, and so differ between the members of one batch."""
        return ()

    def with_free_numbers(self, equation: Equation, numbers: Numeric) -> tuple["Method", Equation]:
        """What to discretise, for `numbers` in place of its own `free_numbers`."""
        return self, equation

    def without_free_numbers(self) -> "Method":
        return self


def only_for_marching(equation: Equation) -> str | None:
    """The refusal of any other method, if `equation` has what none of them takes."""
    has = {
        "a Delay": len(equation.terms) > len(equation.integrals),
        "`from_history`": equation.looking_back,
        "`events`": equation.events,
    }
    return next((f"{what}. Use Marching." for what, holds in has.items() if holds), None)


def first_non_finite(samples: Iterable[tuple[str, Numeric]], remedy: str = "") -> str | None:
    """A message about the first of the named `samples` that is known not to be finite."""
    for name, values in samples:
        known = concrete(values)
        if known is not None and not np.isfinite(known).all():
            if "kernel" in name:
                remedy = remedy or "Declare a singularity at t = x with PowerKernel or LogKernel."
            remedy = remedy or "It must be finite everywhere inside the interval."
            return f"`{name}` is not finite: it holds NaN or infinity. {remedy}"
    return None
