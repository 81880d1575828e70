"""What all parts of a problem share: being a pytree, and taking input as people write it."""

import inspect
from collections.abc import Callable, Iterable
from typing import Self

import jax
import numpy as np

from ..numerics.arrays import UserCallable, is_traced
from ..numerics.conversion import as_numbers
from ..numerics.sparse import SparseMatrix, as_sparse, is_foreign_sparse
from ..tracing.calls import Function
from ..tracing.sampling import Data


class Part:
    """A pytree of the attributes in `_fields`, with those in `_static` as its structure."""

    _fields: tuple[str, ...] = ()
    _static: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[object, object]], tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._fields]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, structure: tuple, children: Iterable) -> Self:
        # JAX also builds trees from placeholders, so the checks of `__init__` must not run.
        part = object.__new__(cls)
        vars(part).update(zip(cls._fields + cls._static, (*children, *structure)))
        return part

    def __repr__(self) -> str:
        pairs = ((name, getattr(self, name)) for name in self._fields + self._static)
        shown = [f"{name}={describe(value)}" for name, value in pairs if not _is_empty(value)]
        return f"{type(self).__name__}({', '.join(shown)})"


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, tuple) and not value)


def describe(value: object) -> str:
    """`value` in few characters, for a repr."""
    if isinstance(value, tuple):
        return f"({', '.join(map(describe, value))})"
    if is_traced(value) and hasattr(value, "shape"):
        return "<traced>"
    if isinstance(value, np.ndarray | jax.Array | float | complex):
        if np.size(value) > 16:
            return f"<array {np.shape(value)}>"
        short = {"all": lambda number: f"{number:.6g}"}
        text = np.array2string(np.asarray(value), separator=", ", formatter=short)  # type: ignore[arg-type]
        return text.replace("\n", "")
    return repr(value)


def _needs_one_argument(function: Callable) -> bool:
    """Whether `function` asks for one argument, and a second would fill an optional one."""
    for follow in (False, True):
        try:
            parameters = list(
                inspect.signature(function, follow_wrapped=follow).parameters.values()
            )
        except (TypeError, ValueError):
            return False
        if parameters and parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
            second = parameters[1] if len(parameters) > 1 else None
            if second is None:  # a wrapper that takes two, around a function that takes one
                return False
            optional = second.default is not second.empty or second.kind is second.VAR_POSITIONAL
            return optional and second.name != "t"
        function = getattr(function, "pyfunc", function)  # np.vectorize
    return False


def as_function(function: object, name: str, arguments: str) -> UserCallable:
    """`function` as a pytree, once it is seen to take `arguments`, such as "x, t"."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of ({arguments}), not {function!r:.80}.")
    count = len(arguments.split(","))
    if isinstance(function, np.ufunc):
        fits = function.nin == count
    else:
        try:
            signature = inspect.signature(function, follow_wrapped=False)
            signature.bind(*range(count))
            fits = True
        except TypeError:
            fits = False
        except ValueError:  # some built-in functions have no signature
            fits = True
    if not fits:
        lagged = ", or as Convolution(lambda lag: ...)" if arguments == "x, t" else ""
        raise TypeError(
            f"`{name}` takes the wrong arguments. Write it as `lambda {arguments}: ...`{lagged}."
        )
    if arguments == "x, t" and _needs_one_argument(function):
        raise TypeError(
            f"`{name}` is a function of one argument, and t would be taken for one of its options. "
            "For a function f of the lag, write Convolution(f) or `lambda x, t: f(x - t)`."
        )
    return Function(function) if jax.tree_util.all_leaves([function]) else function


def as_data(value: object, name: str, arguments: str = "x") -> Data:
    """A coefficient as a function of `arguments`, or as numbers."""
    if isinstance(value, Part) and not callable(value):
        raise TypeError(f"`{name}` must be a number or a function, not a {type(value).__name__}.")
    if is_foreign_sparse(value):
        return as_sparse(value, name)
    if isinstance(value, SparseMatrix):
        return value
    return as_function(value, name, arguments) if callable(value) else as_numbers(value, name)
