"""The part of an integral that lies before the start, where y is the history."""

from dataclasses import replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    PointFunction,
    concrete,
    epsilon,
    is_traced,
    namespace,
    norm_or_one,
    record,
    static,
    to_working,
)
from ....numerics.quadrature import strictly_inside
from ....problems.lowering.normal import Equation
from ....problems.lowering.signature import Signature
from ....problems.lowering.terms import Term
from ....tracing.calls import trace_everywhere, unless_it_needs_points
from ....tracing.exceptions import RefusedType
from ....tracing.functions import function_of_x, varies
from ....tracing.sampling import sample_kernel
from ..panel.mesh import slack
from ..prepare.roughness import SCAN_POINTS, scan_fractions
from .cuts import NODES, REACH, Distances, find_cuts, rule_between
from .delays import slope_of
from .kernel import Kernel, Support

_EVEN_PARTS = 16  # in s, beside the cuts: they resolve the change of variables itself
_CHECKS = 16  # points at which a rule with fewer nodes is tried too
_MARGIN = 8  # times eps, of an end: a lag that is nearer to it may round onto it
_TAIL_SCAN = 8 * SCAN_POINTS  # points over an endless support, about as dense as those for the cuts
_SAMPLED_TAIL = np.geomspace(1e-6, 1e12, SCAN_POINTS)  # of the interval, for NumPy's functions


@record
class EarlierPart:
    """∫ kernel · (a derivative of the history, or `integrand`) over t < `start`, at each x."""

    derivative: int = static()
    signature: Signature = static()
    may_be_endless: bool = static()
    kernel: Kernel  # which has the whole support
    history: PointFunction
    integrand: PointFunction | None
    start: Numeric
    length: Numeric  # of the interval
    # These are filled in by `with_cuts`.
    lags: Numeric | None = None  # at which the kernel needs the rule cut
    ages: Numeric | None = None  # before the start, likewise for the history
    error: Numeric | float = 0  # relative to its largest value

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

    def _stretch(self, width: Array) -> Distances:
        return Distances(width, jax.lax.stop_gradient(jnp.minimum(width, self.length)))

    def _kernel_at(self, x: Numeric, lags: Array) -> Array:
        """(n, E), at lags (n,) that are kept inside the support."""
        low, high = self.kernel.support.ends
        lags += jax.lax.stop_gradient(strictly_inside(lags, low, high, _MARGIN) - lags)
        singular = self.kernel.singular(self.kernel.exponents(x[None]), lags[None])
        return self.kernel.combine(singular, self.kernel.smooth_at(x, lags[None], lags[None]))[0]

    def _history_at(self, ages: Numeric) -> Array:
        """(n, d or 1), at times (n,) before the start."""
        t = self.start - ages
        earliest = self.start - self.kernel.support.ends[1]
        inside = jax.lax.stop_gradient(strictly_inside(t, earliest, self.start))
        return self._integrand(inside + (t - jax.lax.stop_gradient(t)))

    def _at(self, x: Numeric, count: int) -> Array:
        (low, high), elapsed = self.kernel.support.ends, x - self.start
        first = jnp.where(elapsed > low, elapsed, low)
        reaches = high - first > slack(self.start, x)  # else the window's end is the integral's
        first = jnp.where(reaches, first, low)
        stretch = self._stretch(high - first)

        cuts = (
            self.lags
            if self.ages is None
            else jnp.append(cast(Array, self.lags), elapsed + self.ages)
        )
        places = jax.lax.stop_gradient(stretch).place_of(jax.lax.stop_gradient(cuts - first))
        even = to_working(np.linspace(-REACH, REACH, _EVEN_PARTS + 1))
        s, weights = (
            part.reshape(-1) for part in rule_between(jnp.sort(jnp.append(even, places)), count)
        )
        distances, slopes = stretch.at(s)
        kernel = self._kernel_at(x, first + distances) * (slopes * weights)[:, None]
        ages = jnp.where(reaches, first - elapsed, 0) + distances
        return jnp.where(reaches, self.kernel.apply(kernel[None], self._history_at(ages))[0], 0)

    def __call__(self, x: Numeric) -> Array:
        return jax.vmap(partial(self._at, count=NODES))(x)

    def _last_lag(self) -> tuple[Array, Array]:
        """Where an endless support can be ended, and the share of the integral that is left."""
        low = self.kernel.support.ends[0]
        s = REACH * (2 * scan_fractions(_TAIL_SCAN) - 1)
        distances, slopes = Distances(to_working(np.inf), self.length).at(s)
        kernel = jnp.max(jnp.abs(self._kernel_at(self.start, low + distances)), axis=1)
        history = jnp.max(jnp.abs(self._history_at(distances)), axis=1)
        # Far out, a formula may overflow where its value is nothing.
        sizes = kernel * slopes * jax.lax.cummax(history)
        is_known = jnp.append(jnp.isfinite(sizes), False)
        sizes = jnp.where(is_known[:-1], sizes, 0)
        counts = sizes > epsilon() ** 2 * jnp.max(sizes)
        last = jnp.where(counts.any(), _TAIL_SCAN - 1 - jnp.argmax(counts[::-1]), _TAIL_SCAN // 2)
        left = sizes[last] / norm_or_one(sizes) * ~is_known[last + 1]
        return low + distances[jnp.minimum(last + 1, _TAIL_SCAN - 1)], left

    def _ending_at(self, last: Array) -> "EarlierPart":
        ends = jnp.stack([self.kernel.support.ends[0], last])
        return replace(self, kernel=replace(self.kernel, support=Support(ends)))

    def _cut_history(self, lags: Array) -> tuple[Array, Array]:
        """An age counts by the kernel's mass at the lags from which it is ever read."""
        low, high = self.kernel.support.ends
        edges = jnp.concatenate([low[None], lags, high[None]])
        nodes, weights = rule_between(edges)
        sizes = jnp.max(jnp.abs(self._kernel_at(self.start, nodes.reshape(-1))), axis=1)
        beyond = jnp.cumsum(jnp.sum(sizes.reshape(nodes.shape) * weights, axis=1)[::-1])[::-1]
        mass_beyond = partial(jnp.interp, xp=edges, fp=jnp.append(beyond, 0))

        def weight(near: Array, far: Array) -> Array:
            reach = far - near + jnp.minimum(self.length, high - low)
            return (mass_beyond(near) - mass_beyond(far + self.length)) / reach

        return find_cuts(self._history_at, self._stretch(high), weight)

    def with_cuts(self) -> "EarlierPart":
        """With a rule that resolves the kernel and the history, and its error."""
        part = self
        error = getattr(self.history, "error", 0) + getattr(self.kernel.smooth, "error", 0)
        if self.may_be_endless:
            high, largest = self.kernel.support.ends[1], float(np.finfo(self.start.dtype).max)
            last, left = jax.lax.stop_gradient(self._ending_at(to_working(largest)))._last_lag()
            part = self._ending_at(jnp.where(jnp.isinf(high), last, high))
            error += jnp.where(jnp.isinf(high), left, 0)
        frozen = jax.lax.stop_gradient(part)
        low, high = frozen.kernel.support.ends
        lags, left = find_cuts(
            lambda distances: frozen._kernel_at(frozen.start, low + distances),
            frozen._stretch(high - low),
        )
        lags, ages, error = low + lags, None, error + left
        if varies(self.history) or self.integrand is not None:
            ages, left = frozen._cut_history(lags)
            error += left

        frozen = replace(frozen, lags=lags, ages=ages)
        x = frozen.start + jnp.minimum(high, frozen.length) * scan_fractions(_CHECKS)
        fine, coarse = (jax.vmap(partial(frozen._at, count=n))(x) for n in (NODES, NODES - 1))
        error += jnp.max(jnp.abs(fine - coarse)) / norm_or_one(fine)
        return replace(part, lags=lags, ages=ages, error=jax.lax.stop_gradient(error))


def _ended_for_numpy(equation: Equation, term: Term) -> Numeric:
    """The last lag of an endless support: finite if a function must be tabulated up to there."""
    functions = [named for named in (term.smooth, term.history) if callable(named.value)]
    attempts = (partial(trace_everywhere, named.value, named.name, 1) for named in functions)
    if all(unless_it_needs_points(attempt, equation.edges) for attempt in attempts):
        return term.reach[1]
    lags = to_working(term.reach[0] + equation.length * _SAMPLED_TAIL)
    pairs = (term.smooth, lags), (term.history, equation.edges[0] - lags)
    values = [sample_kernel(named.value, named.name, at).values for named, at in pairs]
    if is_traced(values):
        raise RefusedType(
            f"With an endless support, `{term.kernel_name}` and `history` must both use jax.numpy "
            "if either is traced. Write them so, or end the `support`."
        )
    with np.errstate(all="ignore"):
        kernel, history = (np.abs(one).reshape(len(one), -1).max(axis=1) for one in values)
        sizes = np.nan_to_num(kernel * lags * np.maximum.accumulate(history), posinf=0)
    last = np.flatnonzero(sizes >= epsilon() * sizes.max())[-1]
    if last + 1 == len(lags) and sizes.any():
        raise RefusedType(
            f"`{term.kernel_name}` falls too slowly to be tabulated over an endless support. Write "
            "it and `history` with jax.numpy, or end the `support`."
        )
    return lags[min(last + 1, len(lags) - 1)]


def earlier_part(equation: Equation, term: Term, gamma: Numeric) -> EarlierPart:
    """Trace or tabulate the functions of a term that reads the history."""
    start, signature, (first, last) = equation.edges[0], equation.signature, term.reach
    last = _ended_for_numpy(equation, term) if concrete(last) == np.inf else last
    lags = namespace(first, last).stack([first, last])
    before = namespace(start, last).stack([start - last, start])
    smooth = term.smooth
    if not callable(smooth.value):  # which is among the factors of the term
        smooth = smooth._replace(value=lambda _: 1.0)
    function = function_of_x(smooth, lags, tables=equation.tables.get(smooth.name, ()))
    shape = signature.shape_of(smooth.name) if callable(term.smooth.value) else ()
    kernel = Kernel(term.kernel.family, True, shape, 0, gamma, function, Support(lags))
    history = function_of_x(term.history, before, tables=equation.tables.get("history", ()))
    integrand = term.integrand and function_of_x(term.integrand, before, signature.example_y())
    may_be_endless = concrete(last) is None or bool(last == np.inf)
    functions = kernel, history, integrand
    return EarlierPart(
        term.derivative, signature, may_be_endless, *functions, start, equation.length
    )
