"""Evaluating a simple trace in NumPy, where JAX would compile each of its operations."""

from collections.abc import Callable, Sequence

import numpy as np

from ..numerics.arrays import Numeric, is_traced
from .jaxprs import Step, is_literal, type_of
from .traces import Traced

_SAME_NAME = ("abs", "add", "cos", "cosh", "exp", "expm1", "log", "log1p", "sin", "sinh", "sqrt")
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in (*_SAME_NAME, "square", "tan", "tanh")},
    "div": np.divide,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "sub": np.subtract,
}
_WITH_A_SETTING = ("convert_element_type", "integer_pow")


def _is_simple(step: Step) -> bool:
    """Whether it makes one real number in double precision from single numbers."""
    is_known = step.primitive.name in ELEMENTWISE or step.primitive.name in _WITH_A_SETTING
    return is_known and (type_of(step.outvars[0]).shape, type_of(step.outvars[0]).dtype) == (
        (),
        np.float64,
    )


def values_in_numpy(traced: Traced, points: Sequence[Numeric]) -> np.ndarray | None:
    """(n,) at concrete points, given as one array (n,) for each coordinate. None unless simple."""
    jaxpr = traced.operations.jaxpr
    if not jaxpr.eqns or is_traced((traced, points)) or not all(map(_is_simple, jaxpr.eqns)):
        return None
    known: dict = dict(zip(jaxpr.invars, map(np.asarray, (*traced.numbers, *points))))
    with np.errstate(all="ignore"):
        for step in jaxpr.eqns:
            inputs = [atom.val if is_literal(atom) else known[atom] for atom in step.invars]
            if step.primitive.name == "convert_element_type":
                result = inputs[0].real.astype(np.float64)
            elif step.primitive.name == "integer_pow":
                result = inputs[0] ** step.params["y"]
            else:
                result = ELEMENTWISE[step.primitive.name](*inputs)
            known[step.outvars[0]] = result
    values = known[jaxpr.outvars[0]]
    return values if np.shape(values) == np.shape(points[0]) else None
