"""`Sampled`: its settings, and its answers as a method."""

import dataclasses
import math

import jax

from ...numerics.conversion import as_real
from ...problems.lowering.normal import Equation
from ...tracing.exceptions import RefusedValue
from ..base import Method, System
from ..marching.method import Marching
from ..settings import as_setting
from ..status import Status
from ..trials import Steps, Trials
from .grid import count_steps, is_explicit, obstacle
from .preparation import put_on_grid
from .responses.driving import choose_lattice, drive
from .responses.response import as_response

_MOST_SAMPLES = 50_000_000  # times the components
_MOST_ENTRIES = 200_000_000  # samples times the entries of a matrix, in a coupled system

_DIVISIONS = (4, 16, 64, 256)  # of the step, that the search tries
_MOST_REFINED_ENTRIES = 2**22  # so that the search stays within a gigabyte
_WORTH_MARCHING = 1e-2  # an estimate: past it the data are too coarse for any method
_MESSAGES = {
    Status.UNRESOLVED: (
        "The answer changes when every other sample is left out: the data are too coarse or too "
        "noisy for `tol`, or the solution is faster than they are. Loosen `tol`. To take the "
        "tables as exact, use a smaller Sampled(step=...), or solve_adaptive."
    ),
    Status.KERNEL_UNRESOLVED: (
        "The grid does not resolve a kernel: it jumps, or has a peak, a wave or a support that is "
        "only a few steps wide. End its `support` at a jump. Else use a smaller Sampled(step=...), "
        "solve_adaptive or Marching."
    ),
    Status.ILL_CONDITIONED: (
        "Rounding errors exceed the tolerance. Loosen `tol`, rescale a y that is near underflow, "
        "or use Marching."
    ),
    Status.SINGULAR: (
        "The equation does not determine y on this grid, or lets errors outgrow it: a kernel of "
        "the first kind may vanish or be too noisy, or y may overflow. Shorten `interval`, change "
        "the step, or fit y with `calibrate` and a penalty."
    ),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sampled(Method):
    """Solves on an even grid by FFT: to sixth order, and a `Response` by product integration.

    It takes linear equations with constant coefficients, convolution kernels and initial
    conditions or none, up to 50 million samples. The kernels may be singular, or very fast.

    Attributes:
        step: the spacing of the grid. None is that of the finest `Table`. It is shortened until it
            divides the interval.
    """

    step: float | None = None

    takes_breakpoints = False

    def __post_init__(self) -> None:
        if self.step is None:
            return
        step = as_setting(as_real(self.step, "step"), "step")
        if not 0 < step < math.inf:
            raise ValueError(f"`step` must be positive and finite, not {step}.")
        object.__setattr__(self, "step", float(step))

    def refusal(self, equation: Equation) -> str | None:
        what = obstacle(equation)
        other = "Marching" if equation.is_initial_value else "Mapped"
        return what and (
            f"{what}. Use {other}: Sampled is for linear convolution equations with constant "
            "coefficients and initial conditions."
        )

    def discretise(self, equation: Equation) -> tuple["Sampled", System]:
        lattice = choose_lattice(equation, self.step) if equation.signals else None
        if lattice is not None and is_explicit(equation):
            count, step = lattice.count, lattice.step
        else:
            count, step = count_steps(equation, self.step)
        components, is_coupled = equation.signature.components, equation.signature.is_coupled
        if count * components > _MOST_SAMPLES or count * components**2 * is_coupled > _MOST_ENTRIES:
            raise RefusedValue(
                f"`step` {step:.3g} gives {count:,} samples of {components} component(s), past the "
                f"limit of Sampled: {_MOST_SAMPLES:,} in all, and {_MOST_ENTRIES:,} matrix "
                "entries. Use a larger step or a shorter interval, or Marching."
            )
        if lattice is not None and is_explicit(equation):
            return Sampled(step), as_response(equation, lattice)
        return Sampled(step), put_on_grid(equation, count, lattice and drive(equation, lattice))

    def advice(self, status: Status, reached: float | None) -> str:
        return _MESSAGES.get(status, status.message)

    def refine(self, trials: Trials) -> Steps:
        for parts in _DIVISIONS:
            entries = parts * trials.traits.samples * trials.traits.components**2
            if (
                entries <= _MOST_REFINED_ENTRIES
                and trials.best.status is not Status.ILL_CONDITIONED
            ):
                yield from trials.attempt(Sampled(trials.first.step / parts))
        if trials.best.status is Status.KERNEL_UNRESOLVED or trials.best.estimate < _WORTH_MARCHING:
            yield from Marching().refine(trials)
