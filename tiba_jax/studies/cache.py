"""Reusing compiled work for a model, but not once the values that it reads have changed.

`jit` keeps the globals and closure variables that it saw first. In a notebook, that would answer
an edited model with the old model's results.
"""

import collections
import contextlib
import dis
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

_LIBRARIES = ("builtins", "jax", "jaxlib", "numpy", "scipy", "equinox", "chex")
_DEPTH = 8
_MODELS = 32

Snapshot = dict[tuple, Any]


class _Same:
    """Equal only to a wrapper of the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(own).union(*map(_global_names, inner))


def _members(value: Any) -> dict[Any, Any]:
    """What `value` holds or, for a function, reads."""
    if isinstance(value, dict):
        return value
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    owner = value if isinstance(value, types.FunctionType | type) else type(value)
    if isinstance(value, types.ModuleType) or (owner.__module__ or "").split(".")[0] in _LIBRARIES:
        return {}
    if not isinstance(value, types.FunctionType):
        return dict(getattr(value, "__dict__", {}))
    if value.__globals__.get("__name__", "").startswith("tiba_jax."):
        return {}
    read: dict[Any, Any] = {
        n: value.__globals__.get(n) for n in sorted(_global_names(value.__code__))
    }
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or ()):
        with contextlib.suppress(ValueError):  # a variable that is not assigned yet
            read[name] = cell.cell_contents
    return read | {0: value.__defaults__, 1: value.__kwdefaults__}


def _record(value: Any, path: tuple, seen: set[int], snapshot: Snapshot) -> None:
    if isinstance(value, int | float | complex | str | np.generic):
        snapshot[path] = repr(value)
    elif isinstance(value, np.ndarray):
        snapshot[path] = (value.shape, hashlib.blake2b(value.tobytes()).digest())
    else:
        snapshot[path] = len(value) if isinstance(value, dict | list | tuple) else _Same(value)
        if id(value) not in seen and len(path) < _DEPTH:
            seen.add(id(value))
            for name, member in _members(value).items():
                _record(member, (*path, name), seen, snapshot)


def _snapshot(functions: tuple) -> Snapshot:
    snapshot: Snapshot = {}
    seen: set[int] = set()
    for index, function in enumerate(functions):
        _record(function, (index,), seen, snapshot)
        del snapshot[(index,)]  # a bound method is a new object each time
    return snapshot


class _Entry:
    def __init__(self) -> None:
        self.store: dict[Hashable, Any] = {}
        self.snapshot: Snapshot = {}
        self.written: set[tuple] = set()  # what the model itself changes, such as a call counter

    def changes(self, snapshot: Snapshot) -> set[tuple]:
        paths = self.snapshot.keys() | snapshot.keys()
        return {
            path
            for path in paths
            if self.snapshot.get(path) != snapshot.get(path)
            and not any(path[:end] in self.written for end in range(len(path) + 1))
        }


_entries: collections.OrderedDict[tuple, _Entry] = collections.OrderedDict()


@contextlib.contextmanager
def compiled_for(*functions: Callable[..., Any] | None) -> Iterator[dict[Hashable, Any]]:
    """A dictionary for compiled work, kept while these functions read the same values."""
    key = tuple(f if isinstance(f, types.MethodType) else _Same(f) for f in functions)
    entry = _entries.setdefault(key, _Entry())
    _entries.move_to_end(key)
    while len(_entries) > _MODELS:
        _entries.popitem(last=False)
    before = _snapshot(functions)
    if entry.changes(before):
        entry.store.clear()
    entry.snapshot = before
    try:
        yield entry.store
    finally:
        entry.written |= entry.changes(_snapshot(functions))
