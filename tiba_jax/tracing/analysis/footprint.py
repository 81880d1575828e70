"""How much memory a batch needs, read from the trace of one member."""

import dataclasses
import math
from collections.abc import Sequence

from jax.extend import core

from ..jaxprs import Atom, inner_jaxprs, is_literal, type_of


@dataclasses.dataclass
class Footprint:
    """In bytes."""

    own: int = 1  # the largest array that differs between members
    common: int = 0  # the largest factorised matrix that they share

    def _add(
        self, closed: core.Jaxpr | core.ClosedJaxpr, varies: list[bool], repeats: bool
    ) -> list[bool]:
        """Count a jaxpr, given which inputs differ between members. It says which outputs do."""
        jaxpr = getattr(closed, "jaxpr", closed)
        varying = {variable for variable, has in zip(jaxpr.invars[::-1], varies[::-1]) if has}

        def flags(atoms: Sequence[Atom]) -> list[bool]:
            return [not is_literal(atom) and atom in varying for atom in atoms]

        for step in jaxpr.eqns:
            inputs, name = flags(step.invars), step.primitive.name
            outputs = [any(inputs)] * len(step.outvars)
            if name == "while":  # whose state comes last, and may start out shared
                inputs = inputs[: len(inputs) - len(outputs)] + outputs
            for inner in inner_jaxprs(step):
                found = self._add(inner, inputs, repeats or name == "while")
                outputs = found if name in ("jit", "pjit") else outputs
            for variable, has in zip(step.outvars, outputs):
                shape, dtype = (getattr(variable.aval, key, None) for key in ("shape", "dtype"))
                size = math.prod(shape) * dtype.itemsize if shape is not None and dtype else 0
                if has:
                    varying.add(variable)
                    self.own = max(self.own, size)
                elif name in ("lu", "custom_vmap_call") and len(shape or ()) == 2 and not repeats:
                    self.common = max(self.common, size)
        return flags(jaxpr.outvars)


def footprint(closed: core.ClosedJaxpr, rows: int) -> Footprint:
    """For the jaxpr of one member, whose first `rows` inputs are its own."""
    found = Footprint()
    outputs = closed.jaxpr.outvars
    found._add(closed, [index < rows for index in range(len(closed.jaxpr.invars))], False)
    sizes = (math.prod(type_of(one).shape) * type_of(one).dtype.itemsize for one in outputs)
    found.own = max([found.own, *sizes])
    return found
