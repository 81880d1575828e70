"""Sampling tables and limited supports densely, for the methods whose nodes do not adapt."""

import math
from collections.abc import Callable

import jax
import numpy as np

from ..numerics.arrays import (
    Numeric,
    Tree,
    concrete,
    is_traced,
    modulus,
    namespace,
    real_dtype,
    to_working,
)
from ..numerics.knots import Knots
from ..numerics.quadrature import composite_points, gauss, strictly_inside
from ..problems.lowering.normal import Equation
from ..problems.lowering.terms import Term
from ..tracing.exceptions import RefusedType
from ..tracing.sampling import KernelValues, sample_kernel

_CHECKED_REACHES = (0.17, 0.41, 0.73, 1.0)  # of the interval

_FEWEST_PARTS = 1024  # of the dense rule, which then holds twelve digits of a smooth kernel


def knots_in(tables: tuple[Knots, ...], edges: Numeric) -> int:
    """How many even steps between `edges` follow all of `tables`."""
    known = concrete(edges)
    if known is None:
        return max(knots.resolution for knots in tables)
    length = float(known[-1] - known[0])
    return max(max(int(length / knots.step_over(length)), knots.resolution) for knots in tables)


@jax.custom_jvp
def _held(ends: Tree) -> Tree:
    return ends


@_held.defjvp
def _held_jvp(_primals: tuple, _tangents: tuple) -> tuple:
    raise RefusedType(
        "Only Marching has derivatives in the ends of a `support`. Keep them out of grad, or for a "
        "condition at the right end, fit the missing initial value with `calibrate`."
    )


def sample_lags(term: Term, lags: Numeric, sample: Callable = sample_kernel) -> KernelValues:
    """The smooth factor of a convolution, and zero outside its support."""
    smooth, support = term.kernel.smooth, term.kernel.support
    if support is None:
        return sample(smooth, term.kernel_name, lags)
    first, last = _held(support) if is_traced(support) else support
    xp = namespace(lags, first, last)
    # Uniform continues a Volterra kernel to negative lags.
    inside = ((lags > first) | ((first == 0) & (not term.whole_interval))) & (lags < last)
    safe = xp.where(inside, lags, first + xp.minimum(last - first, 1 + abs(first)) / 2)
    values, pointwise = sample(smooth, term.kernel_name, safe)
    inside = inside.reshape(inside.shape + (1,) * (values.ndim - inside.ndim))
    return KernelValues(namespace(values, inside).where(inside, values, 0), pointwise)


def unseen_mass(equation: Equation, term: Term, nodes: int, panels: int = 1) -> Numeric:
    """The share of a table or a support that Gauss's rule misses, with `nodes` on each panel."""
    tables, support = equation.tables.get(term.kernel_name), term.kernel.support
    if not (tables or support):
        return np.zeros((), real_dtype())
    start, length = equation.edges[0], equation.edges[-1] - equation.edges[0]
    shares = np.outer([1, -1] if term.whole_interval else [1], _CHECKED_REACHES).reshape(-1, 1)
    xp, reach = namespace(length, support), length * to_working(shares)

    def values(lags: Numeric) -> Numeric:
        if term.kernel.lagged:
            found = sample_lags(term, lags).values
        else:
            x = strictly_inside(start + reach + length * (shares < 0), start, start + length)
            found = sample_kernel(term.kernel.smooth, term.kernel_name, x, x - lags).values
        return found.reshape(*found.shape[:2], -1)

    low, high = xp.minimum(reach, 0), xp.maximum(reach, 0)
    first, last = (xp.clip(end, low, high) for end in support or (-np.inf, np.inf))
    parts = max(_FEWEST_PARTS, knots_in(tables, equation.edges) if tables else 0)
    dense = values(first + (last - first) * to_working(composite_points(parts))[None])
    exact, mass = ((last - first) * part.mean(axis=1) for part in (dense, modulus(dense)))
    points, to_legendre = gauss(nodes)
    fractions = to_working((np.arange(panels)[:, None] + points).reshape(1, -1) / panels)
    weights = to_working(np.tile(to_legendre[0], panels) / panels)[None, :, None]
    found = abs(reach) * (values(reach * fractions) * weights).sum(axis=1)
    share = (abs(found - exact) / (mass.max(axis=0, keepdims=True) + math.ulp(1.0) ** 2)).max()
    return jax.lax.stop_gradient(share) if is_traced(share) else to_working(share)
