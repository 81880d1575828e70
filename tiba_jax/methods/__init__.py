"""The discretisations, one in each folder. `interface.py` says what they hand to the solvers."""

from collections.abc import Callable
from typing import Any

from ..problems.normal import Equation
from . import mapped, marching, sampled, uniform
from .interface import System
from .mapped.settings import Mapped
from .marching.settings import Marching
from .sampled.settings import Sampled
from .uniform.settings import Uniform

Method = Mapped | Marching | Sampled | Uniform

_DISCRETISERS: dict[type, Callable[[Equation, Any], tuple[Method, System]]] = {
    Mapped: mapped.discretise,
    Marching: marching.discretise,
    Sampled: sampled.discretise,
    Uniform: uniform.discretise,
}


def check_method(method: Any) -> None:
    """Raise TypeError unless `method` is None or a method."""
    if method is not None and not isinstance(method, Method):
        names = ", ".join(f"{kind.__name__}(...)" for kind in _DISCRETISERS)
        raise TypeError(f"`method` must be {names} or None, not {method!r}.")


def make_system(equation: Equation, method: Method) -> tuple[Method, System]:
    """`method` with its open choices made, and `equation` with its functions called for it."""
    kind = next(kind for kind in _DISCRETISERS if isinstance(method, kind))
    return _DISCRETISERS[kind](equation, method)
