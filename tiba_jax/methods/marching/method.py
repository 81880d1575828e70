"""`Marching`: its settings, and its answers as a method."""

import dataclasses

import jax
import numpy as np

from ...numerics.conversion import as_count
from ...problems.lowering.normal import Equation
from ..base import Method, System
from ..settings import as_grading
from ..status import ROUGH, Status, has_values
from ..trials import Outcome, Steps, Trials
from .prepare.preparation import prepare
from .prepare.room import MOST_PANELS, USUAL_EVENTS
from .steps.control import USUAL_GRADING

_LARGEST_SIZE = 48  # past it the integration matrices lose digits
_MORE_ROOM = 16  # the search gives twice this many times the panels to a march that came so far
_NEVER_BEGUN = (Status.INVALID, Status.KERNEL_JUMPS)
_WANT_ROOM = (Status.OUT_OF_PANELS, Status.TOO_MANY_EVENTS)
_MAY_LACK_A_BAND = (
    Status.OUT_OF_PANELS,
    Status.NOT_CONVERGED,
    Status.RHS_UNDEFINED,
    Status.NON_FINITE,
)
_ALGEBRAIC = (
    " An algebraic unknown, in a system whose others have derivatives, cannot jump: eliminate it, "
    "or give its data a short ramp."
)
# Marching refines by itself, so its failures have other causes.
_MESSAGES = {
    Status.UNRESOLVED: (
        "The solution is not resolved, even on the narrowest panels. If the data jump, list where "
        "in `breakpoints`. A solution that is unbounded cannot be resolved." + _ALGEBRAIC
    ),
    Status.KERNEL_UNRESOLVED: (
        "The kernel is not resolved. Declare a singularity at t = x with PowerKernel or LogKernel, "
        "and write a function of x - t as a Convolution, which gets the lag exactly."
    ),
    Status.ILL_CONDITIONED: (
        "Tighter steps do not bring the error within the tolerance: the problem amplifies small "
        "errors, as a chaotic or an unstable one does, or `tol` is too small, or y is near "
        "underflow. Shorten `interval`, loosen `tol`, or rescale y."
    ),
    Status.SINGULAR: (
        "The equation does not determine its highest derivative: the leading coefficient vanishes, "
        "or a kernel of the first kind does."
    ),
    Status.NOT_CONVERGED: (
        "No solution was found beyond that point, even on the narrowest panel. It may end there, "
        "as at a fold or an infinite slope, or the equation may jump with y. End `interval` "
        "before it." + _ALGEBRAIC
    ),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Marching(Method):
    """Goes forward panel by panel, and chooses its steps to meet `tol`.

    It takes every Volterra problem with initial conditions or none.

    Attributes:
        size: the number of nodes on a panel, from 6 to 48.
        panels: the most panels that it may use. Memory is set aside for all of them. None is
            4096, fewer for systems of over 128 components, and more for a long `Table`. Outside
            `jit`, a large system then tries with less room first.
        grading: from 1 to 32, how many times wider than the last a panel may be while the steps
            leave a singular start. They may always double. None is 8.
        events: the most crossings that it may find, of all events and switches together. None is
            512, and more for many switches.
        bandwidth: how many diagonals on each side Newton's matrix keeps, in a large system and in
            the order of its components. None finds them, in the best order. A wrong one costs
            time, and no accuracy.
    """

    size: int = 16
    panels: int | None = None
    grading: float | None = None
    events: int | None = dataclasses.field(default=None, repr=False)
    bandwidth: int | None = dataclasses.field(default=None, repr=False)
    takes_sparse_matrices = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_count(self.size, "size", least=6))
        if self.size > _LARGEST_SIZE:
            raise ValueError(
                f"`size` is the number of nodes on one panel, at most {_LARGEST_SIZE}, not "
                f"{self.size}. For more accuracy, lower `tol`."
            )
        if self.panels is not None:
            object.__setattr__(self, "panels", as_count(self.panels, "panels", least=1))
            if self.panels > MOST_PANELS:
                raise ValueError(f"`panels` must be at most {MOST_PANELS}, not {self.panels}.")
        as_grading(self.grading)
        if self.bandwidth is not None:
            object.__setattr__(self, "bandwidth", as_count(self.bandwidth, "bandwidth"))
        if self.events is not None:
            object.__setattr__(self, "events", as_count(self.events, "events", least=1))
            if self.events > MOST_PANELS:
                raise ValueError(
                    f"`events` must be at most {MOST_PANELS}, not {self.events}: each needs a "
                    "panel, and memory is set aside for all of them."
                )

    def refusal(self, equation: Equation) -> str | None:
        if any(term.whole_interval for term in equation.integrals):
            return "a Fredholm term: it goes forward from the start. Use Mapped."
        if equation.conditions is not None and equation.conditions.at_start is False:
            return "a condition at the right end: it goes forward from the start. Use Mapped."
        return None

    def discretise(self, equation: Equation) -> tuple["Marching", System]:
        grading = self.grading or USUAL_GRADING
        system = prepare(equation, self.size, self.panels, grading, self.events, self.bandwidth)
        return dataclasses.replace(self, panels=system.capacity, grading=grading), system

    def with_room(self, room: int) -> "Marching":
        return dataclasses.replace(self, panels=room)

    def advice(self, status: Status, reached: float | None) -> str:
        has_stopped = reached is not None and not has_values(status) and status not in _NEVER_BEGUN
        place = f"Marching got as far as x = {reached:.8g}. " if has_stopped else ""
        advice = place + _MESSAGES.get(status, status.message)
        if self.bandwidth is not None and status in _MAY_LACK_A_BAND:
            advice += " A `bandwidth` that leaves out a stiff coupling does this too: try without."
        return advice

    def refine(self, trials: Trials) -> Steps:
        """It chooses its own steps, but may need more room for them. Gives the outcome."""
        found = yield from trials.attempt(self)
        if found.status in _WANT_ROOM and found.reached > 1 / _MORE_ROOM:
            room = min(2 * _MORE_ROOM * found.method.panels, MOST_PANELS)
            found = yield from trials.attempt(
                Marching(panels=room, events=2 * _MORE_ROOM * USUAL_EVENTS)
            )
        return found

    def explains_better(self, new: Outcome, trials: Trials) -> bool:
        # It knows a blow-up from a grid that is too coarse.
        least = trials.best.estimate
        return least == np.inf or (new.status is Status.BLOW_UP and least > ROUGH)
