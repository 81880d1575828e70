"""A kernel of the lag, as one function that is zero outside its support.

Values have a last axis of entries: 1 for a scalar, d for a diagonal and d² for a matrix.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    at_most,
    namespace,
    record,
    rounding_level,
    static,
    to_working,
)
from ....numerics.quadrature import Family
from ....problems.functions.tables import Limited
from ....problems.kernels import is_admissible
from ....problems.lowering.normal import Equation
from ....problems.lowering.terms import Term
from ....tracing.functions import kernel_function


@record
class LagKernel:
    """The singular factor times the smooth one, within the support."""

    family: Family = static()
    is_matrix: bool = static()
    smooth: PointFunction  # a function of flat lags
    gamma: Numeric  # () or (d,)
    support: Numeric | None  # (2,), or None
    longest: Numeric  # the last lag at which `smooth` may be called

    def is_valid(self) -> Array:
        valid = jnp.all(is_admissible(self.family, self.gamma))
        if self.support is None:
            return valid
        return valid & (self.support[0] >= 0) & (self.support[1] > self.support[0])

    def singular(self, lags: Numeric, is_mean: bool = False) -> Array:
        """(n, 1 or d) at `lags` (n,). For Caputo's kernel, or its mean from 0 to them."""
        gamma = jnp.reshape(self.gamma, (1, -1))
        if self.family == "log":
            return jnp.log(lags)[:, None]
        power = jnp.exp(gamma * jnp.log(lags)[:, None])
        if self.family == "caputo":
            return power * jnp.exp(-jax.lax.lgamma(2 + gamma)) * (1 if is_mean else 1 + gamma)
        return power

    def __call__(self, lags: Numeric) -> Array:
        """lags.shape + (entries,)."""
        flat, inside = jnp.reshape(lags, -1), None
        if self.support is not None:
            low, high = jax.lax.stop_gradient(self.support)
            inside = (flat > low) & (flat < high)
            flat = jnp.where(inside, flat, low + jnp.minimum(high - low, low + 1) / 2)
        values = self.smooth(at_most(flat, self.longest))
        if self.family != "plain":  # an exponent goes with the column of a matrix
            singular = self.singular(flat)[:, None] if self.is_matrix else self.singular(flat)
            values = singular * (values if values.ndim > 1 else values[:, None])
        values = values.reshape(len(values), -1)
        values = jnp.broadcast_to(values, (len(flat), values.shape[1]))
        values = values if inside is None else jnp.where(inside[:, None], values, 0)
        return values.reshape(*jnp.shape(lags), -1)

    def times(self, entries: Array, vectors: Array) -> Array:
        """(..., d) from `entries` (..., entries) and `vectors` (..., d or 1)."""
        if not self.is_matrix:
            return entries * vectors
        matrices = entries.reshape(*entries.shape[:-1], math.isqrt(entries.shape[-1]), -1)
        return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def lag_kernel(equation: Equation, term: Term) -> LagKernel:
    """Trace or tabulate the kernel of `term`."""
    (family, gamma, _, _, support), edges = term.kernel, equation.edges
    tables = equation.tables.get(term.kernel_name, ())
    ends = edges[:: len(edges) - 1]
    smooth, _ = kernel_function(term.smooth, True, ends, support, tables)
    longest = equation.length if tables else np.inf
    if support is not None:
        support = namespace(support).stack(support)
        longest = namespace(support, longest).maximum(longest, support[0] * (1 + rounding_level()))
    if isinstance(term.kernel.smooth, Limited):
        longest = term.kernel.smooth.knots.end
    is_matrix = len(equation.signature.shape_of(term.kernel_name)) == 2
    return LagKernel(family, is_matrix, smooth, to_working(gamma), support, to_working(longest))
