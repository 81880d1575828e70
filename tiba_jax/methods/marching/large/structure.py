"""Finding the band of a large system, and choosing its preconditioner, before it is marched."""

import math
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import concrete, is_traced, real_dtype, to_working
from ....numerics.sparse import times_rows
from ....tracing.programs import run_compiled
from ..equation import MarchedEquation
from ..terms.integrals import MarchedIntegral
from .band import Band, band_in_order
from .modes import PanelModes, both_sets_of_modes
from .pattern import GROUPS, find_pattern, narrowest_order

LARGEST_DENSE = 384  # real unknowns on a panel, past which even the blended iteration beats an LU
_FEWEST_BY_MODES = 160  # from which modes take under half of an LU's time
_WIDEST_BY_MODES = 32  # side of a block, past which nine complex matrices cost more than they save
_UNKNOWN_ORDER = 0.6  # for the modes of an order that is traced: any up to 1 then takes few steps
_PLACES = np.array([0.13, 0.52, 0.91])  # in the interval, at which the Jacobian is probed
_SIZES = np.array([1.0, -1.0, 3.0])  # of y there, so that most branches of a `where` are taken
_LAG = 0.01  # of the interval, at which a matrix kernel is read

_Equation = TypeVar("_Equation", bound=MarchedEquation)


def _local_law(equation: MarchedEquation, x: Array, y: Array) -> Array:
    """(m, d): the equation at the points `x`, if every level and all of the past were `y`."""
    signature, factors = equation.signature, 1 + np.sqrt(np.arange(equation.order + 1))
    levels = to_working(factors)[None, :, None] * y[:, None]
    terms: list[Array] = []
    for term in equation.terms:
        values = term.picked(levels[:, term.level])
        if isinstance(term, MarchedIntegral):
            if term.integrand is not None:
                earlier = [signature.as_memory(terms)] if term.reads_memory else []
                values = term.integrand(x, signature.as_y(levels), *earlier).reshape(len(x), -1)
            if len(term.kernel.value_shape) == 2:
                lag = jnp.full_like(x, _LAG * equation.length)
                matrices = term.kernel.smooth_at(x, lag, x - lag)
                values = times_rows(matrices.reshape(-1, *term.kernel.value_shape), values)
            values = jnp.broadcast_to(
                values, (len(x), math.prod(signature.memory_shapes[len(terms)]))
            )
        for factor in term.factors:
            values = times_rows(factor(x), values)
        terms.append(values)
    if equation.rhs is not None:
        return equation.rhs(x, signature.as_y(levels), signature.as_memory(terms)).reshape(y.shape)
    local = (times_rows(own(x), levels[:, k]) for k, own in enumerate(equation.data[:-1]))
    return sum(terms, sum(local, jnp.zeros_like(y)))


def _answers(equation: MarchedEquation, y: Array, weights: Array, groups: Array) -> Array:
    """A `Probe` of the Jacobian at the states `y` (m, d)."""
    x = equation.anchors[0] + equation.length * to_working(_PLACES)
    slopes = jax.linearize(lambda own: _local_law(equation, x, own), y)[1]

    def to_one(group: Array) -> Array:
        image = slopes(jnp.where((groups == group)[None], weights, 0))
        return jnp.any(jnp.abs(image) > 0, axis=0)  # which NaN is not

    return jax.lax.map(to_one, jnp.arange(GROUPS, dtype=groups.dtype))


def _may_choose_entries(leaf: Array) -> bool:
    """Whether it is an array of indices, or a key."""
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.extended)
    return is_key or (leaf.ndim > 0 and jnp.issubdtype(leaf.dtype, jnp.integer))


def _with_stand_ins(equation: _Equation, rng: np.random.Generator) -> _Equation | None:
    """With arbitrary numbers for those that are traced. None if the pattern itself may be."""
    if any(is_traced(leaf) and _may_choose_entries(leaf) for leaf in jax.tree.leaves(equation)):
        return None

    def known(leaf: Array) -> Array | np.ndarray:
        return np.asarray(rng.uniform(1, 2, leaf.shape), leaf.dtype) if is_traced(leaf) else leaf

    anchors = to_working([0, 1]) if is_traced(equation.anchors) else equation.anchors
    return replace(jax.tree.map(known, equation), anchors=anchors)


def _found_band(equation: MarchedEquation) -> tuple[np.ndarray, int]:
    """An order of the components, and the width in it."""
    rng, count = np.random.default_rng(0), equation.signature.components
    shape, dtype = (len(_PLACES), count), equation.signature.dtype
    pattern, known = None, _with_stand_ins(equation, rng) if count > _WIDEST_BY_MODES else None
    if known is not None:
        y = (_SIZES[:, None] * rng.uniform(size=shape)).astype(dtype)
        weights = rng.uniform(1, 2, shape).astype(dtype)

        def probe(groups: np.ndarray) -> np.ndarray:
            return np.asarray(run_compiled(_answers, {}, known, y, weights, groups))

        with jax.core.eval_context():  # outside any transformation of the user's
            pattern = find_pattern(probe, count)
    return (np.arange(count), count) if pattern is None else narrowest_order(pattern, count)


def _band(equation: MarchedEquation, bandwidth: int | None) -> Band:
    count = equation.signature.components
    order, width = _found_band(equation) if bandwidth is None else (np.arange(count), bandwidth)
    if equation.signature.dtype.kind != "c":
        return band_in_order(count, width, order)
    side_by_side = np.stack([order, order + count], axis=1).reshape(-1)
    return band_in_order(2 * count, 2 * width + 1, side_by_side)


def _modes(equation: MarchedEquation) -> PanelModes | None:
    """Those of the integral that dominates on a stiff panel: a singular power, or a plain one."""
    order, last = 1.0, equation.terms[-1] if equation.terms and not equation.order else None
    if isinstance(last, MarchedIntegral) and last.kernel.family == "power":
        gamma = None if callable(last.kernel.gamma) else concrete(last.kernel.gamma)
        order = _UNKNOWN_ORDER
        if gamma is not None and np.all(gamma > -1):
            order = 1 + float(np.mean(gamma))
    return both_sets_of_modes(equation.size, order, real_dtype())


def with_structure(equation: _Equation, bandwidth: int | None) -> _Equation:
    """`equation` with its `band` unless a dense panel serves better, and `modes` where they pay."""
    if equation.unknowns <= _FEWEST_BY_MODES:
        return equation
    band = _band(equation, bandwidth)
    modes = _modes(equation) if band.block <= _WIDEST_BY_MODES else None
    if equation.unknowns <= LARGEST_DENSE and (modes is None or equation.may_be_first_kind):
        return equation
    return replace(equation, band=band, modes=modes, is_band_given=bandwidth is not None)
