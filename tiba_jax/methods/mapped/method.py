"""`Mapped`: its settings, and its answers as a method."""

import dataclasses
from dataclasses import replace

import jax
import numpy as np

from ...numerics.arrays import ENABLE_X64, Numeric, concrete, epsilon, real_dtype
from ...numerics.conversion import as_count
from ...problems.lowering.normal import Equation, Linear
from ...problems.lowering.terms import Term
from ...tracing.exceptions import RefusedValue
from ..base import Method, System, only_for_marching
from ..settings import MAX_GRADING, MAX_UNKNOWNS, as_grading, as_setting, as_size
from ..status import ROUGH, Status
from ..trials import Outcome, Steps, Trials
from .cuts import with_cuts
from .grid import GridKey, is_representable
from .linear import sample_linear
from .nonlinear import sample_nonlinear
from .panels import make_panels
from .refinement import Refinement
from .space import Sampler

_SMOOTHED_POWER = 3  # what the grading makes of the lowest power in y, at least
_PILOT_SIZE, _LARGER_SIZE, _SMALLER_SIZES = 24, 32, (12, 16)  # each is compiled, so two are tried
_COST_POWER = 1.7  # of the size, in the time for a member: from `benchmarks --only growth`
_NEARLY_ALL, _MOST = 0.9, 0.6  # of a sample, that a smaller or a larger size must promise to serve
_ROUNDING_FLOOR = 1e3  # times eps, below which no size brings an estimate


def _grading_for(term: Term) -> float:
    """For a singular kernel on the highest derivative.

    A fractional order gives y a series in (x−s)^β, which is smooth in σ if g β is whole.
    """
    gamma = None if callable(term.kernel.gamma) else concrete(term.kernel.gamma)
    if gamma is None or not (term.kernel.family == "caputo" or term.reads_memory):
        return 6
    powers = (1 + gamma if term.reads_memory else -gamma).reshape(-1).astype(float)
    least = powers.min()
    if (powers % 1 == 0).all() and term.reads_memory:
        return 1
    if not 0 < least < 0.5:
        return 6
    # The margin keeps the rounding in an order like 1/3 from raising the ceiling.
    whole = np.ceil(least * 6 - 1e-6) if np.ptp(powers) == 0 else _SMOOTHED_POWER
    return round(float(min(whole / least, MAX_GRADING)), 12)  # equal orders, equal methods


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mapped(Method):
    """One dense system, by sine interpolation in θ with x = s + L sin²ᵍ(θ/2).

    It takes every problem that has no `events` and reads no `history`.

    Attributes:
        size: M, from 4 to 2048. Each panel has M−1 nodes.
        grading: g ≥ 1, how hard the nodes crowd toward the start of a panel. None chooses from
            the kernels: 1 if smooth, 4 if singular, 6 if singular on the highest derivative, and
            more for a known fractional order with a small fractional part.
        panels: the number of equal panels between neighbouring ends or breakpoints.
        both_ends: whether to halve each panel and grade the second half toward its end.
            None does so if a Fredholm kernel is singular.
        cuts: more panel edges, counted in stretches between breakpoints: 0.25 is a quarter of the
            way through the first. Moving them compiles nothing.
        steep: whether to sample kernel functions on cells that shrink toward t = x, for one with
            a thin layer or an undeclared singularity there. It takes some ten times the samples.
    """

    size: int = 48
    grading: float | None = None
    panels: int = 1
    both_ends: bool | None = None
    cuts: tuple[float, ...] = ()
    steep: bool = False
    is_dense = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", as_size(self.size))
        object.__setattr__(self, "panels", as_count(self.panels, "panels", least=1))
        as_grading(self.grading)
        cuts = sorted({float(as_setting(cut, "cuts")) for cut in np.ravel(self.cuts).tolist()})
        if not all(cut > 0 and cut % 1 > 0 for cut in cuts):
            raise ValueError(
                f"`cuts` must be positive and not whole, as in (0.1, 0.5), not {cuts}."
            )
        object.__setattr__(self, "cuts", tuple(cuts))

    def __repr__(self) -> str:
        shown = [
            f"{name}={getattr(self, name)}" for name in ("size", "grading", "panels", "both_ends")
        ]
        shown += [f"cuts=<{len(self.cuts)}>"] * bool(self.cuts) + ["steep=True"] * self.steep
        return f"Mapped({', '.join(shown)})"

    def unknowns(self, stretches: int, order: int) -> int:
        """For each component, with that many stretches between breakpoints."""
        panels = (stretches + len(self.cuts)) * self.panels * (2 if self.both_ends else 1)
        return panels * (self.size - 1 + order)

    def resolved(self, equation: Equation) -> "Mapped":
        """With its open choices made, from the structure and an order that is not traced."""
        singular = [term for term in equation.integrals if term.kernel.family != "plain"]
        grading, both_ends, dtype = self.grading, self.both_ends, real_dtype()
        if grading is None:
            on_highest = [term for term in singular if term.derivative == equation.order]
            grading = max(map(_grading_for, on_highest), default=4 if singular else 1)
            while not is_representable(self.size, grading, dtype):
                grading -= 1
        if not is_representable(self.size, grading, dtype):
            raise RefusedValue(
                f"`grading` {grading} at size {self.size} puts nodes closer to the start than "
                f"{dtype} can hold. Lower either, or {ENABLE_X64}."
            )
        if both_ends is None:
            both_ends = any(term.whole_interval for term in singular)
        return replace(self, grading=grading, both_ends=both_ends)

    def refusal(self, equation: Equation) -> str | None:
        return only_for_marching(equation)

    def discretise(self, equation: Equation) -> tuple["Mapped", System]:
        method = self.resolved(equation)
        stretches = len(equation.edges) - 1
        if self.cuts and self.cuts[-1] > stretches:
            raise RefusedValue(
                f"`cuts` go up to {self.cuts[-1]}, but the problem has {stretches} stretch(es) "
                "between breakpoints. Give it the breakpoints that the method was made for."
            )
        unknowns = method.unknowns(stretches, equation.order) * equation.signature.components
        if unknowns > MAX_UNKNOWNS:
            raise RefusedValue(
                f"`size` {self.size}, on every panel and component, gives {unknowns} unknowns, "
                f"past the limit of {MAX_UNKNOWNS}. Use a smaller size, fewer breakpoints or "
                "jumps in tables, or Marching."
            )
        equation = with_cuts(equation, np.array(self.cuts)) if self.cuts else equation
        key = GridKey(self.size, method.grading or 1, equation.order, real_dtype())
        panels = make_panels(equation.edges, self.panels, bool(method.both_ends))
        sampler, law = Sampler(equation, key, panels, self.steep), equation.law
        if isinstance(law, Linear):
            return method, sample_linear(sampler, law)
        return method, sample_nonlinear(sampler, law)

    def refine(self, trials: Trials) -> Steps:
        return Refinement(trials).steps()

    def explains_better(self, new: Outcome, trials: Trials) -> bool:
        # A problem can show itself singular only once it is resolved.
        is_alike = self.grading in (1, trials.first.grading)
        return new.status is Status.SINGULAR and trials.best.estimate > ROUGH and is_alike

    def cheaper(self, tol: float, estimates: np.ndarray | None) -> tuple["Mapped", float] | None:
        def served(size: int) -> float:
            # The digits grow about in proportion to the size, until rounding stops them.
            needed = max(tol ** (_PILOT_SIZE / size), _ROUNDING_FLOOR * epsilon())
            return float(np.mean(np.asarray(estimates) < needed))

        if estimates is None:
            sizes = [_PILOT_SIZE] if self.size > _LARGER_SIZE else []
        elif served(_PILOT_SIZE) <= _MOST < served(_LARGER_SIZE):
            sizes = [_LARGER_SIZE]
        else:
            sizes = [size for size in _SMALLER_SIZES if served(size) > _NEARLY_ALL]
        options = ((replace(self, size=size), (size / self.size) ** _COST_POWER) for size in sizes)
        return next(options, None)

    @property
    def free_numbers(self) -> tuple[float, ...]:
        return self.cuts

    def with_free_numbers(self, equation: Equation, numbers: Numeric) -> tuple["Mapped", Equation]:
        return self.without_free_numbers(), with_cuts(equation, numbers)

    def without_free_numbers(self) -> "Mapped":
        return replace(self, cuts=())
