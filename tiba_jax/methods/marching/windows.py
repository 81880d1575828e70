"""The part of an integral that lies before the start, where y is the history."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import AnyArray, namespace, norm_or_one, record, static, to_working
from ...numerics.quadrature import strictly_inside
from ...problems.normal import Equation, Term
from ...problems.signature import Signature
from ...tracing.functions import function_of_x
from .delays import slope_of
from .kernel import Kernel, Support
from .mesh import slack
from .roughness import scan_fractions

# Takahasi and Mori's double-exponential rule, which takes a power at either end. Its middle nodes
# lie 1/80 of the window apart.
_NODES_ON_A_SIDE, _REACH = 256, 4.0
_CHECKS = 16  # points at which every other node is left out
_MARGIN = 8  # times eps, of an end: a lag that is nearer to it may round onto it


@record
class EarlierPart:
    """∫ kernel · (a derivative of the history, or `integrand`) over t < `start`, at each x."""

    derivative: int = static()
    signature: Signature = static()
    kernel: Kernel  # which has the whole support
    history: Any
    integrand: Any
    start: AnyArray

    def _integrand(self, t: Array) -> Array:
        levels = [self.history]
        for _ in range(self.derivative if self.integrand is None else self.signature.depth - 1):
            levels.append(slope_of(levels[-1]))
        shape = (len(t), self.signature.components)
        y = [
            jnp.broadcast_to(found.reshape(len(found), -1), shape)
            for found in (f(t) for f in levels)
        ]
        if self.integrand is None:
            return y[-1]
        stacked = self.signature.as_y(jnp.stack(y, axis=1).astype(self.signature.dtype))
        return self.integrand(t, stacked).reshape(len(t), -1)

    def _at(self, x: Array, stride: int) -> Array:
        steps = (
            np.arange(-_NODES_ON_A_SIDE, _NODES_ON_A_SIDE + 1, stride) * _REACH / _NODES_ON_A_SIDE
        )
        nodes = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
        weights = (steps[1] - steps[0]) * np.pi * np.cosh(steps) * nodes * nodes[::-1]
        low, high = self.kernel.support.ends
        first = jnp.where(x - self.start > low, x - self.start, low)
        reaches = high - first > slack(self.start, x)  # else the window's end is the integral's
        width = jnp.where(reaches, high - first, 0)
        first = jnp.where(reaches, first, self.kernel.support.middle)
        lags = first + width * to_working(nodes)
        lags += jax.lax.stop_gradient(strictly_inside(lags, low, high, _MARGIN) - lags)
        t = jnp.where(width > 0, x - lags, self.start - self.kernel.support.middle)
        t += jax.lax.stop_gradient(strictly_inside(t, self.start - high, self.start) - t)
        singular = self.kernel.singular(self.kernel.exponents(x[None]), lags[None])
        kernel = self.kernel.combine(singular, self.kernel.smooth_at(x, lags[None], t))
        return self.kernel.apply(
            kernel * (width * to_working(weights))[None, :, None], self._integrand(t)
        )[0]

    def __call__(self, x: Array) -> Array:
        return jax.vmap(partial(self._at, stride=1))(x)

    @property
    def error(self) -> Array:
        """Relative to its largest value."""
        x = self.start + self.kernel.support.ends[1] * scan_fractions(_CHECKS)
        fine, coarse = (jax.vmap(partial(self._at, stride=stride))(x) for stride in (1, 2))
        return jnp.max(jnp.abs(fine - coarse)) / norm_or_one(fine) + getattr(
            self.history, "error", 0
        )


def earlier_part(equation: Equation, term: Term, gamma: AnyArray) -> EarlierPart:
    """Trace or tabulate the functions of a term that reads the history."""
    start, signature, xp = (
        equation.edges[0],
        equation.signature,
        namespace(equation.edges, term.reach),
    )
    lags, before = namespace(term.reach).stack(term.reach), xp.stack([start - term.reach[1], start])
    smooth = term.smooth
    if not callable(smooth.value):  # which is among the factors of the term
        smooth = smooth._replace(value=lambda _: 1.0)
    function = function_of_x(smooth, lags, tables=equation.tables.get(smooth.name, ()))
    shape = signature.shape_of(smooth.name) if callable(term.smooth.value) else ()
    kernel = Kernel(term.kernel.family, True, shape, 0, gamma, function, Support(lags))
    history = function_of_x(term.history, before, tables=equation.tables.get("history", ()))
    integrand = term.integrand and function_of_x(term.integrand, before, signature.example_y())
    return EarlierPart(term.derivative, signature, kernel, history, integrand, start)
