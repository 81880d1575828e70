"""Scanning all the functions of a system for narrow features."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import AnyArray, epsilon, real_dtype, to_working, unequal_weights
from ..quadrature import gauss, strictly_inside
from .averaging import Averaged
from .cells import judge_cells
from .delays import History
from .functions import varies
from .kernel import Kernel, Support
from .roughness import SCAN_POINTS, find_roughness, find_table_roughness, scan_fractions
from .support import find_margins
from .system import MarchingSystem


def _generic(example: np.ndarray, base: AnyArray = 0.0) -> Array:
    """At every scan point, a state near `base` at which no term is likely to vanish."""
    offsets = (unequal_weights(example.size).reshape(example.shape) - 0.1) / 3
    state = jnp.where(base != 0, base * (0.5 + offsets), offsets).astype(example.dtype)
    return jnp.broadcast_to(state, (SCAN_POINTS, *example.shape))


def _inner_ends(system: MarchingSystem) -> Array:
    start, end = system.anchors[0], system.anchors[-1]
    return strictly_inside(jnp.stack([start, end]), start, end, steps=3)


def scan_in_x(system: MarchingSystem) -> list[Any]:
    """What limits the width of a panel. Each has the method widest(x)."""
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
    scans += [function(x, *states) for function, *states in calls if _needs_scan(function)]
    start, length = system.anchors[0], system.anchors[-1] - system.anchors[0]
    largest = jnp.max(jnp.abs(system.anchors))
    limits: list[Any] = [find_roughness(scans, start, length, largest)]
    for term in system.integrals:
        if term.history is not None and _needs_scan(term.history):
            lag = term.kernel.support.ends[0]
            reach = jnp.where(lag > 0, jnp.minimum(lag, length), length)
            scan = term.history(start + reach * scan_fractions())
            limits.append(find_roughness([scan], start, reach, jnp.abs(start) + lag))
    return limits + [f for f in system.functions() if isinstance(f, Averaged)]


def _needs_scan(function: Any) -> bool:
    if isinstance(function, Averaged):
        return not function.is_table
    return varies(function.function if isinstance(function, History) else function)


def _scan_ends(kernel: Kernel, scan: Array, reach: Array, tol: Array) -> Support:
    """Probe the smooth factor on cells that shrink toward each end of its support."""
    support, nodes = kernel.support, to_working(gauss(16)[0])
    scales = reach * to_working(8.0 ** -np.arange(1, 49 if real_dtype() == np.float64 else 24))
    mass = reach * jnp.mean(jnp.abs(scan), axis=0)
    power = (
        jnp.min(1 + kernel.gamma) if kernel.family == "power" and not callable(kernel.gamma) else 1
    )
    found = []
    for end, margin, inward in zip(support.inner, support.margins, (1, -1)):
        lags = end + inward * scales[:, None, None] * nodes[None, None]
        weights = reach * (scales / reach) ** jnp.where(end > 0, 1, jnp.minimum(power, 1))
        grain = epsilon() * (end + scales) / scales
        verdict = judge_cells(kernel.smooth_at(lags, lags, lags), weights, grain)
        mass = jnp.maximum(mass, jnp.max(verdict.mass, axis=0))
        rough = jnp.any(verdict.error > tol * mass[None], axis=1) & (scales > margin)
        found.append(jnp.min(jnp.where(rough, scales / 8, 8 * reach)))
    return replace(support, scales=jnp.stack(found), mass=mass)


def _scanned(kernel: Kernel, system: MarchingSystem, tol: Array) -> dict[str, Any]:
    """The fields of `kernel` that a scan in the lag fills in."""
    x, first = _inner_ends(system)[1], jnp.zeros((), real_dtype())
    reach = system.anchors[-1] - system.anchors[0]
    largest = jnp.max(jnp.abs(system.anchors))
    if kernel.support is not None:
        first, largest = kernel.support.ends
        reach = jnp.minimum(largest - first, reach)
    lags = first + reach * scan_fractions(max(SCAN_POINTS, kernel.knots))
    scan = kernel.smooth_at(x, lags, x - lags)
    roughness = (
        find_table_roughness(scan, first, reach, tol)
        if kernel.knots
        else find_roughness([scan], first, reach, largest)
    )
    if kernel.support is None:
        return dict(roughness=roughness)
    return dict(roughness=roughness, support=_scan_ends(kernel, scan, reach, tol))


def with_scanned_kernels(system: MarchingSystem, tol: Array) -> MarchingSystem:
    """`system`, with each kernel's narrow features in the lag found, down to `tol`."""
    frozen, integrals = jax.lax.stop_gradient(system), []
    for term, twin in zip(system.integrals, frozen.integrals):
        if term.kernel.smooth is not None:
            found = _scanned(twin.kernel, frozen, tol)
            if "support" in found:
                moving = dict(ends=term.kernel.support.ends, found=find_margins(term.kernel))
                found["support"] = replace(found["support"], **moving)
            term = replace(term, kernel=replace(term.kernel, **found))
        integrals.append(term)
    return replace(system, integrals=tuple(integrals))
