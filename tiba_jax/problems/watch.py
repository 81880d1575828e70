"""Noticing when a user's function catches JAX's complaint about a traced value.

A function with `try: math.log(x)` and a broad `except` returns its fallback for a tracer, and no
result shows that. So exceptions are watched as they pass through the function's frames.
"""

import contextlib
import functools
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import jax

TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

# These catch such errors on purpose, to tell traced values from concrete ones.
_AWARE_OF_TRACERS = frozenset(
    {"tiba_jax", "contextlib", "jax", "jaxlib", "jaxtyping", "chex", "diffrax", "equinox", "flax"}
    | {"interpax", "lineax", "numpyro", "optax", "optimistix", "quadax"}
)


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


@contextlib.contextmanager
def watched() -> Iterator[None]:
    """Raise `SwallowedError` at the end if code called within caught an error about a tracer."""
    caught: list[BaseException] = []

    def on_event(_frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _concerns_a_tracer(details[1]):
            caught.append(details[1])
        return on_event

    def on_call(frame: FrameType, _event: str, _details: Any) -> Any:
        if _is_aware(frame.f_globals.get("__name__")):
            return None
        frame.f_trace_lines = False
        return on_event

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(previous)
    if caught:
        raise SwallowedError(
            "A `try` block caught the error from applying NumPy, SciPy, `math` or a Python `if` "
            "to a traced value, so the result would be its fallback. Write that part with "
            "jax.numpy (jnp.where for a fallback), without `try`."
        ) from caught[0]
