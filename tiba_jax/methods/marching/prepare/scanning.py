"""Scanning all the functions of an equation for narrow features."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    PyTree,
    epsilon,
    real_dtype,
    to_working,
    unequal_weights,
)
from ....numerics.quadrature import gauss, strictly_inside
from ....tracing.analysis.jumps import find_jumps, may_jump
from ....tracing.functions import varies
from ....tracing.tabulation import Tabulated
from ..equation import MarchedEquation
from ..memory.cells import judge_cells
from ..memory.delays import History
from ..memory.kernel import Kernel, Support
from ..memory.links import LinkedHistory
from ..memory.local_weights import shrinking_scales
from ..memory.support import find_margins
from ..panel.nodes import FEWEST_GAUSS_NODES
from ..terms.delays import MarchedDelay
from ..terms.integrals import MarchedIntegral
from ..terms.varying_delays import MarchedVaryingDelay, longest_reach
from .projection import Projected
from .roughness import (
    SCAN_POINTS,
    Echoed,
    Roughness,
    WidthLimit,
    find_roughness,
    find_table_roughness,
    scan_fractions,
    signature_in_parts,
)

# Shares of the lags between which a jump is sought. Nearer to 0, a singularity would dwarf it.
_JUMP_SCAN = np.append(np.geomspace(1e-5, 1e-2, 32), np.linspace(0.011, 0.9999, 1024))
_MOST_HALVINGS = 40  # of the interval, down to a kernel that is 1e12 times faster
_VALUES_AT_ONCE, _FEWEST_POINTS = 2**18, 8  # of a large system's scan, which then stay in the cache
_PROBE_RATIO = 8.0  # between the scales at which an end of a support is probed


def _generic(example: np.ndarray, base: Numeric | float = 0.0) -> Array:
    """A state near `base` at which no term is likely to vanish."""
    offsets = (unequal_weights(example.size).reshape(example.shape) - 0.1) / 3  # from 0.3 to 0.63
    return jnp.where(base != 0, base * (0.5 + offsets), offsets).astype(example.dtype)


def scan_stride(equation: MarchedEquation) -> int:
    """Into how many parts a scan is cut, so that its values take little memory."""
    values = SCAN_POINTS * equation.signature.components
    return min(1 << (values // _VALUES_AT_ONCE).bit_length(), SCAN_POINTS // _FEWEST_POINTS)


def _scan(equation: MarchedEquation, function: Callable, x: Array, *states: Array) -> Array:
    """(points, ...): function(x, *states), or as much of it as shows where it is rough."""

    def at(points: Numeric) -> Array:
        def repeated(state: Array) -> Array:
            return jnp.broadcast_to(state, (len(points), *state.shape))

        return function(points, *jax.tree.map(repeated, states))

    if (parts := scan_stride(equation)) == 1 or equation.band is None:
        return at(x)
    return signature_in_parts(at, x.reshape(parts, -1))


def _inner_ends(equation: MarchedEquation) -> Array:
    start, end = equation.anchors[0], equation.anchors[-1]
    return strictly_inside(jnp.stack([start, end]), start, end, steps=3)


def scan_in_x(equation: MarchedEquation) -> list[WidthLimit]:
    """What limits the width of a panel. Each has the method widest(x)."""
    x, signature = equation.scan_points(), equation.signature
    start = jnp.pad(equation.initial, ((0, signature.depth - equation.order), (0, 0)))
    start = start if equation.order else equation.first_values[:1]
    y = _generic(signature.example_y(), start.reshape(-1, *signature.shape))

    def memory(count: int | None) -> PyTree:
        return jax.tree.map(_generic, signature.example_memory(count))

    calls: list[tuple] = [(function,) for function in equation.data]
    if equation.rhs is not None and not equation.is_fractional:  # whose rhs is a polynomial in x
        calls.append((equation.rhs, y, memory(None)))
    for index, term in enumerate(equation.terms):
        calls += term.calls_to_scan(y, partial(memory, index))
    scans = []
    for kernel in (term.kernel for term in equation.integrals):
        if kernel.smooth is not None and not kernel.lagged:
            scans.append(kernel.smooth_at(x, x, (_inner_ends(equation)[0] + x) / 2))
    scans += [
        _scan(equation, function, x, *states)
        for function, *states in calls
        if _needs_scan(function)
    ]
    start, length = equation.anchors[0], equation.length
    largest = jnp.max(jnp.abs(equation.anchors))
    limits: list[WidthLimit] = [find_roughness(scans, start, length, largest)]
    limits += [_scan_history(equation, t) for t in equation.delays if _needs_scan(t.history)]
    return limits + [cast(WidthLimit, f) for f in equation.functions() if isinstance(f, Projected)]


def _scan_history(equation: MarchedEquation, term: MarchedDelay) -> Roughness | Echoed:
    start = equation.anchors[0]
    length = equation.length
    longest = jnp.max(term.lag)
    history, spread = term.history, longest - jnp.min(term.lag)
    if isinstance(history, LinkedHistory):  # as the longest lag reads it
        history = History(history.derivative, history.function, longest, history.start)
    reach = jnp.where(longest > 0, jnp.minimum(longest, length + spread), length)
    scan = _scan(equation, history, start + reach * scan_fractions())
    roughness = find_roughness([scan], start, reach, jnp.abs(start) + longest)
    return Echoed(roughness, longest - term.lag) if np.ndim(term.lag) else roughness


def _needs_scan(function: PointFunction) -> bool:
    if isinstance(function, Projected):
        return not function.is_table
    return varies(function.function if isinstance(function, History) else function)


def _scan_ends(kernel: Kernel, scan: Array, reach: Numeric, tol: Array) -> Support:
    """Probe the smooth factor on cells that shrink toward each end of its support."""
    support, nodes = kernel.support, to_working(gauss(FEWEST_GAUSS_NODES)[0])
    scales = reach * shrinking_scales(_PROBE_RATIO)[1:]
    mass = reach * jnp.mean(jnp.abs(scan), axis=0)
    power = (
        jnp.min(1 + kernel.gamma) if kernel.family == "power" and not callable(kernel.gamma) else 1
    )
    found = []
    for end, margin, inward in zip(support.inner, support.margins, (1, -1)):
        lags = end + inward * scales[:, None, None] * nodes[None, None]
        weights = reach * (scales / reach) ** jnp.where(end > 0, 1, jnp.minimum(power, 1))
        lag_rounding = epsilon() * (end + scales) / scales
        verdict = judge_cells(kernel.smooth_at(lags, lags, lags), weights, lag_rounding)
        mass = jnp.maximum(mass, jnp.max(verdict.mass, axis=0))
        rough = jnp.any(verdict.error > tol * mass[None], axis=1) & (scales > margin)
        found.append(jnp.min(jnp.where(rough, scales / _PROBE_RATIO, _PROBE_RATIO * reach)))
    return replace(support, scales=jnp.stack(found), mass=mass)


def _scanned(kernel: Kernel, equation: MarchedEquation, tol: Array) -> dict[str, Any]:
    """The fields of `kernel` that a scan in the lag fills in."""
    x, first = _inner_ends(equation)[1], jnp.zeros((), real_dtype())
    reach = equation.length
    largest = jnp.max(jnp.abs(equation.anchors))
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


def _with_scanned_history(
    term: MarchedVaryingDelay, equation: MarchedEquation
) -> MarchedVaryingDelay:
    """`term`, with the narrow features of its history found. `equation` has no derivatives."""
    history, point = jax.lax.stop_gradient((term.before, term.point))
    if not varies(history.function):
        return term
    start = equation.anchors[0]
    length = equation.length
    count = equation.order + 1
    y = jnp.broadcast_to(equation.first_values[:1], (count, equation.signature.components))
    reach = longest_reach(point, start, length, y.astype(equation.signature.dtype))
    reach = jnp.minimum(reach * (1 + point.reads_y), jnp.maximum(start - history.earliest, 0))
    scan = history.function(start - reach + reach * scan_fractions())
    roughness = find_roughness([scan], start - reach, reach, abs(start) + reach)
    return replace(term, before=replace(term.before, roughness=roughness))


def with_scanned_kernels(equation: MarchedEquation, tol: Array) -> MarchedEquation:
    """`equation`, with each kernel's narrow features in the lag found, down to `tol`."""
    frozen, terms = jax.lax.stop_gradient(equation), []
    for term, twin in zip(equation.terms, frozen.terms):
        if isinstance(term, MarchedIntegral) and term.kernel.smooth is not None:
            found = _scanned(twin.kernel, frozen, tol)
            if "support" in found:
                moving = dict(ends=term.kernel.support.ends, found=find_margins(term.kernel))
                found["support"] = replace(found["support"], **moving)
            term = replace(term, kernel=replace(term.kernel, **found))
        if isinstance(term, MarchedIntegral) and term.history is not None:
            term = replace(term, history=term.history.with_cuts())
        if isinstance(term, MarchedVaryingDelay):
            term = _with_scanned_history(term, frozen)
        terms.append(term)
    return replace(equation, terms=tuple(terms))


def has_undeclared_jump(equation: MarchedEquation) -> Array | None:
    """Whether a kernel of the lag jumps inside its support. None if none can."""
    found = []
    for kernel in (term.kernel for term in equation.integrals):
        is_suspect = may_jump(kernel.smooth) or isinstance(kernel.smooth, Tabulated)
        if kernel.lagged and is_suspect and not kernel.knots:
            first, last = (0, np.inf) if kernel.support is None else kernel.support.ends
            lags = first + jnp.minimum(last - first, equation.length) * to_working(_JUMP_SCAN)
            found.append(find_jumps(kernel.smooth, kernel.smooth, (lags,)).exists)
    return jnp.any(jnp.stack(found)) if found else None


def kernel_depth(equation: MarchedEquation, tol: Array) -> Array:
    """How often the interval must be halved toward the lag 0 until a cell resolves every kernel."""
    x = _inner_ends(equation)[1]
    nodes = to_working(gauss(FEWEST_GAUSS_NODES)[0])
    halvings = to_working(np.arange(_MOST_HALVINGS))
    widths = equation.length / 2**halvings
    depth = jnp.zeros((), real_dtype())
    lags = widths[:, None, None] * nodes[None, None]
    for kernel in (term.kernel for term in equation.integrals):
        if kernel.smooth is not None and kernel.support is None:
            rounding = kernel.lag_rounding(x, widths) / widths
            verdict = judge_cells(kernel.smooth_at(x, lags, x - lags), widths, rounding)
            is_rough = jnp.any(verdict.error > tol * jnp.max(verdict.mass, axis=0)[None], axis=1)
            depth = jnp.maximum(depth, jnp.max(jnp.where(is_rough, halvings + 1, 0)))
    return depth
