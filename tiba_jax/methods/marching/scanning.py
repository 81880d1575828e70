"""Scanning all the functions of a system for narrow features."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, unequal_weights
from ..quadrature import strictly_inside
from .functions import varies
from .roughness import SCAN_POINTS, Roughness, find_roughness
from .system import MarchingSystem


def _generic(example: np.ndarray, base: AnyArray = 0.0) -> Array:
    """At every scan point, a state near `base` at which no term is likely to vanish."""
    offsets = (unequal_weights(example.size).reshape(example.shape) - 0.1) / 3
    state = jnp.where(base != 0, base * (0.5 + offsets), offsets).astype(example.dtype)
    return jnp.broadcast_to(state, (SCAN_POINTS, *example.shape))


def _inner_ends(system: MarchingSystem) -> Array:
    start, end = system.anchors[0], system.anchors[-1]
    return strictly_inside(jnp.stack([start, end]), start, end, steps=3)


def scan_in_x(system: MarchingSystem) -> Roughness:
    """Where any function has a narrow feature in x."""
    x, signature = system.anchors[0] + system.scan_lags(), system.signature
    start = jnp.pad(system.initial, ((0, signature.depth - system.order), (0, 0)))
    start = start if system.order else system.first_values[:1]
    y = _generic(signature.example_y(), start.reshape(-1, *system.shape))

    def memory(count: int | None) -> Any:
        return jax.tree.map(_generic, signature.example_memory(count))

    calls: list[tuple] = [(function,) for function in system.data]
    if system.rhs is not None and not system.is_continuous:  # whose rhs is a polynomial in x
        calls.append((system.rhs, y, memory(None)))
    scans = []
    for index, term in enumerate(system.integrals):
        calls += [
            (function,) for function in (*term.factors, term.kernel.gamma) if callable(function)
        ]
        if term.integrand is not None:
            calls.append((term.integrand, y, *([memory(index)] if term.reads_memory else [])))
        if term.kernel.smooth is not None and not term.kernel.lagged:
            scans.append(term.kernel.smooth_at(x, x, (_inner_ends(system)[0] + x) / 2))
    return find_roughness(
        scans + [f(x, *states) for f, *states in calls if varies(f)], system.anchors
    )


def with_scanned_kernels(system: MarchingSystem) -> MarchingSystem:
    """`system`, with each kernel's narrow features in the lag found."""
    frozen, integrals = jax.lax.stop_gradient(system), []
    end, lags = _inner_ends(frozen)[1], frozen.scan_lags()
    for term, twin in zip(system.integrals, frozen.integrals):
        if term.kernel.smooth is not None:
            roughness = find_roughness(
                [twin.kernel.smooth_at(end, lags, end - lags)], frozen.anchors
            )
            term = replace(term, kernel=replace(term.kernel, roughness=roughness))
        integrals.append(term)
    return replace(system, integrals=tuple(integrals))
