"""Numbering the switches of an equation's functions, and the points of its varying delays."""

from dataclasses import replace
from typing import Any

from ....numerics.arrays import Numeric, PointFunction
from ....problems.lowering.terms import AnyTerm, VaryingDelayTerm
from ....tracing.analysis.declared import are_declared
from ....tracing.analysis.switching import LISTED, Switching, with_switches
from ....tracing.sampling import Named
from ..terms.varying_delays import MarchedVaryingDelay, is_same_point


class SwitchCounter:
    """Gives each function that has switches the numbers of their gauges."""

    def __init__(self, edges: Numeric) -> None:
        self.edges = edges
        self.found: tuple[tuple[int, bool], ...] = ()
        self.located: set[str] = set()

    def __call__(self, function: Any, named: Named) -> PointFunction:
        switching = with_switches(function, len(self.found))
        if not isinstance(switching, Switching) or are_declared(switching, self.edges):
            return function
        self.found += switching.switches
        self.located |= {named.name} if switching.is_complete else set()
        return switching

    def in_term(self, marched: Any, term: AnyTerm) -> Any:
        marched = replace(
            marched, factors=(*marched.factors[:-1], self(marched.factors[-1], term.factor))
        )
        if term.integrand is None:
            return marched
        return replace(marched, integrand=self(marched.integrand, term.integrand))

    def _in_history(
        self, marched: MarchedVaryingDelay, term: VaryingDelayTerm
    ) -> MarchedVaryingDelay:
        """Its gauges read y if the point does."""
        function = with_switches(marched.before.function, len(self.found))
        if isinstance(function, Switching):
            self.found += tuple((kind, marched.point.reads_y) for kind, _ in function.switches)
            self.located |= {term.history_name} if function.is_complete else set()
        return replace(marched, before=replace(marched.before, function=function))

    def in_points(self, marched: list, terms: list) -> tuple:
        """The `marched` terms, with a gauge for each distinct point, after all other switches."""
        indices = [index for index, term in enumerate(terms) if isinstance(term, VaryingDelayTerm)]
        firsts = {
            index: next(k for k in indices if is_same_point(marched[k].point, marched[index].point))
            for index in indices
        }
        varying = {index: self._in_history(marched[index], terms[index]) for index in indices}
        functions = {
            k: self(marched[k].point.function, terms[k].point) for k in set(firsts.values())
        }
        points = {}
        for first in sorted(functions):
            points[first] = replace(
                marched[first].point, function=functions[first], gauge=len(self.found)
            )
            self.found += ((LISTED, points[first].reads_y),)
        for index, first in firsts.items():
            varying[index] = replace(varying[index], point=points[first])
            if terms[first].point.name in self.located:
                self.located.add(terms[index].point.name)
        return tuple(varying.get(index, term) for index, term in enumerate(marched))
