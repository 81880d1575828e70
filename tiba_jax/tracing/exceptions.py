"""Noticing when a user's function catches JAX's complaint about a traced value.

A function with `try: math.log(x)` and a broad `except` returns its fallback for a tracer, and no
result shows that. So exceptions are watched as they pass through the function's frames.
"""

import functools
import sys
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

import jax

TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

# These catch such errors on purpose, to tell traced values from concrete ones.
_AWARE_OF_TRACERS = frozenset(
    {"tiba_jax", "contextlib", "jax", "jaxlib", "jaxtyping", "chex", "diffrax", "equinox", "flax"}
    | {"interpax", "lineax", "numpyro", "optax", "optimistix", "quadax"}
)


class Refusal(Exception):
    """A method cannot take a problem, or a function fails at its points. Another method may do."""


class RefusedValue(Refusal, ValueError):
    """A `Refusal` that users catch as a ValueError."""


class RefusedType(Refusal, TypeError):
    """Likewise as a TypeError."""


class NeedsConcretePoint(RefusedType):
    """A function applies NumPy, or a Python `if`, to a value that is traced."""


class OutOfRange(RefusedValue):
    """A function read past the end of an array."""


class SwallowedError(TypeError):
    """A function went on after it had failed on a traced value."""


@functools.lru_cache(maxsize=4096)
def _is_aware(module: str | None) -> bool:
    return str(module).partition(".")[0] in _AWARE_OF_TRACERS


def _concerns_a_tracer(error: BaseException) -> bool:
    if isinstance(error, TRACER_ERRORS):
        return True
    # Python and other libraries complain in their own words, which name the type.
    return isinstance(error, Exception) and any(
        word in str(error) for word in ("Tracer", "Traced<")
    )


class ExceptionWatch:
    """A context that raises `SwallowedError` if code within it caught an error about a tracer.

    Every event is passed on to the debugger or the coverage tool that was there before.
    """

    def __enter__(self) -> None:
        self._caught: BaseException | None = None
        self._previous = sys.gettrace()
        # An outer watch is passed over: we may well catch what leaves this one.
        outer = getattr(self._previous, "__self__", None)
        self._other: Any = outer._other if isinstance(outer, ExceptionWatch) else self._previous
        sys.settrace(self._on_call)

    def __exit__(self, kind: type | None, *_: object) -> None:
        if sys.gettrace() == self._on_call:  # else a debugger has started or stopped meanwhile
            sys.settrace(self._previous)
        if kind is None and self._caught is not None:
            raise SwallowedError(
                "A `try` block caught the error from applying NumPy, SciPy, `math` or a Python "
                "`if` to a traced value, so the result would be its fallback. Write that part "
                "with jax.numpy (jnp.where for a fallback), without `try`."
            ) from self._caught

    def _on_call(self, frame: FrameType, event: str, details: tuple) -> Callable | None:
        follower = None
        if self._other is not None:
            own = sys.gettrace()
            follower = self._other(frame, event, details)
            sys.settrace(own)  # coverage.py puts itself back on every call
        if _is_aware(frame.f_globals.get("__name__")):
            return follower
        frame.f_trace_lines = follower is not None

        def on_event(frame: FrameType, event: str, details: tuple) -> Callable | None:
            nonlocal follower
            if event == "exception" and _concerns_a_tracer(details[1]):
                self._caught = self._caught or details[1]
            if follower is not None:
                follower = follower(frame, event, details) or follower
            return on_event

        return on_event


def refuse_scipy_sparse(error: Exception, name: str) -> None:
    """Raise with a remedy, if that complaint about a traced value arose in SciPy's sparse code."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    if any(frame.f_globals.get("__name__", "").startswith("scipy.sparse") for frame in frames):
        raise RefusedType(
            f"`{name}` applies one of SciPy's sparse matrices to a traced value. Convert it once, "
            f"outside `{name}`, with jax.experimental.sparse.BCOO.from_scipy_sparse."
        ) from error
