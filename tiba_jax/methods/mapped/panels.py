"""Where the panels lie."""

import dataclasses

import numpy as np

from ...arrays import ENABLE_X64, AnyArray, concrete, namespace, real_dtype, record, static
from ...problems.normal import Equation, Term
from ..quadrature import strictly_inside
from ..settings import MAX_UNKNOWNS
from .grid import is_representable
from .settings import Mapped


@record
class Panels:
    """P panels with x = anchor + length · ξ. A mirrored one has its anchor on the right."""

    both_ends: bool = static()
    edges: AnyArray  # (P+1,)

    @property
    def count(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def mirrored(self) -> np.ndarray:
        return (np.arange(self.count) % 2 == 1) & self.both_ends

    @property
    def anchors(self) -> AnyArray:
        return self.edges[np.arange(self.count) + self.mirrored]

    @property
    def lengths(self) -> AnyArray:
        """Signed: negative for a mirrored panel."""
        return self.edges[np.arange(self.count) + ~self.mirrored] - self.anchors

    def points(self, position: AnyArray) -> AnyArray:
        """x (P, n) at the given ξ (n,), with room between it and the edges for a kernel's t."""
        x = self.anchors[:, None] + self.lengths[:, None] * position[None, :]
        return strictly_inside(x, self.edges[:-1, None], self.edges[1:, None], steps=3)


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
    whole = np.ceil(least * 6 - 1e-6) if np.ptp(powers) == 0 else 3
    return round(float(min(whole / least, 32)), 12)


def resolve(method: Mapped, equation: Equation) -> Mapped:
    """`method` with its open choices made.

    They depend on the structure of the problem, and on a fractional order that is not traced.
    """
    singular = [term for term in equation.terms if term.kernel.family != "plain"]
    grading, dtype = method.grading, real_dtype()
    if grading is None:
        on_top = [term for term in singular if term.derivative == equation.order]
        grading = max(map(_grading_for, on_top), default=4 if singular else 1)
        while not is_representable(method.size, grading, dtype):
            grading -= 1
    if not is_representable(method.size, grading, dtype):
        raise ValueError(
            f"`grading` {grading} at size {method.size} puts nodes closer to the start than "
            f"{dtype} can hold. Lower either, or {ENABLE_X64}."
        )
    both_ends = method.both_ends
    if both_ends is None:
        both_ends = any(term.whole_interval for term in singular)
    return dataclasses.replace(method, grading=grading, both_ends=both_ends)


def count_unknowns(method: Mapped, equation: Equation, components: int) -> int:
    """The size of the linear system for a resolved `method`."""
    panels = (len(equation.edges) - 1) * method.panels * (2 if method.both_ends else 1)
    return panels * (method.size - 1 + equation.order) * components


def check_size(method: Mapped, equation: Equation, components: int) -> None:
    """Refuse a system past the size limit."""
    unknowns = count_unknowns(method, equation, components)
    if unknowns > MAX_UNKNOWNS:
        raise ValueError(
            f"`size` {method.size}, on every panel and component, gives {unknowns} unknowns, past "
            f"the limit of {MAX_UNKNOWNS}. Use a smaller size, or fewer breakpoints."
        )


def make_panels(method: Mapped, equation: Equation) -> Panels:
    """The panels for a resolved `method`."""
    edges = equation.edges
    parts = method.panels * (2 if method.both_ends else 1)
    if parts > 1:
        fractions = (np.arange(parts) / parts).astype(edges.dtype)
        starts = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * fractions[None, :]
        edges = namespace(edges).concatenate([starts.reshape(-1), edges[-1:]])
    return Panels(bool(method.both_ends), edges)
