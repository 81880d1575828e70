"""Whether the switches of a function of x all lie on the breakpoints, and so need no locating."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import CompilerOptions, Numeric, epsilon, is_traced, to_working
from ...numerics.quadrature import strictly_inside
from ..programs import run_compiled
from ..traces import arguments_of
from .kinks import causes_of_kinks
from .switching import FLOOR, Switching, natural_modes

# Of a segment. They crowd toward its ends, so that a dip beside one still lies between two points.
_NEAR_AN_END = np.geomspace(1e-9, 1e-2, 8)
_SHARES = np.concatenate([_NEAR_AN_END, np.linspace(0.02, 0.98, 49), 1 - _NEAR_AN_END[::-1]])
# The check takes microseconds, so its compilation is all that counts.
_RUN_ONCE: CompilerOptions = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}
_ZOOMS = 9  # each by 25 times or more, down to 1e-13 of a segment
_ON_A_BREAKPOINT = 64  # times eps of x: two formulas for one point differ by a few roundings


def _switches_inside(function: Switching, edges: Array) -> Array:
    """Looks along each segment, and then ever closer at where a gauge comes nearest to a bound."""
    kinds = np.array([kind for kind, _ in function.switches])
    count = len(edges) - 1
    slack = _ON_A_BREAKPOINT * epsilon() * jnp.max(jnp.abs(edges))
    segments = edges[:-1, None] + slack, edges[1:, None] - slack
    shapes = arguments_of(function.traced)[1:]  # of the states, which no gauge reads
    states = [jnp.ones((count * len(_SHARES), *one.shape), one.dtype) for one in shapes]

    def look(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, has_switched = state
        x = strictly_inside(low + (high - low) * to_working(_SHARES)[None], *segments)
        point = (x.reshape(-1), *states)
        shape = (count, len(_SHARES), -1)
        gauges = function.gauges(None, *point).reshape(shape)
        modes = natural_modes(kinds, gauges)
        has_switched |= jnp.any((modes != modes[:, :1]) & (segments[0] < segments[1])[..., None])
        margins = jnp.abs(gauges - jnp.round(gauges) * (kinds == FLOOR)[None, None])
        causes = causes_of_kinks(function.traced, False, *point)  # a flat gauge may dip at a kink
        margins = jnp.concatenate([margins, *(abs(c.values).reshape(shape) for c in causes)], 2)
        inner, scale = margins[:, 1:-1], jnp.max(margins, axis=1, keepdims=True)
        dips = (inner < margins[:, :-2]) & (inner <= margins[:, 2:])
        nearest = jnp.argmin(jnp.min(jnp.where(dips, inner / scale, jnp.inf), axis=2), axis=1)
        around = jnp.take_along_axis(x, nearest[:, None] + np.array([[0, 2]]), axis=1)
        return around[:, :1], around[:, 1:], has_switched

    return jax.lax.fori_loop(0, _ZOOMS, look, (*segments, jnp.asarray(False)))[2]


def are_declared(function: Switching, edges: Numeric) -> bool | None:
    """Whether every switch is on one of the `edges`. None if only traced values could tell."""
    if len(edges) == 2 or any(reads_state for _, reads_state in function.switches):
        return False
    if is_traced(edges):
        return None
    if function.may_move:
        return False
    # No gauge reads the numbers that are traced.
    numbers = (np.ones(n.shape, n.dtype) if is_traced(n) else n for n in function.traced.numbers)
    known = replace(function, traced=replace(function.traced, numbers=tuple(numbers)), first=0)
    with jax.core.eval_context():
        return not run_compiled(_switches_inside, _RUN_ONCE, known, edges)
