"""A `vmap` that keeps the batch as the last axis, where a CPU's vector lanes run along it.

`jax.vmap` brings the batch to the front at most steps. On small arrays, XLA then spends its time
on short inner loops, and on transposes around every product with a shared table.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from ..numerics.arrays import PyTree, Tree, matmul
from ..numerics.transforms.members import OVER_MEMBERS
from ..tracing.analysis.dependence import in_a_loop, varying_results
from ..tracing.jaxprs import Atom, Step, bind, called_jaxpr, is_literal, type_of

# XLA vectorises a reduction along the lanes only if its terms are written out, one by one.
_MOST_TERMS = 14
LANES = 32  # XLA vectorises shorter rows badly
_WIDEST_BLOCK = 256
_MANY_COPIES = 48  # of a number, from which storing it costs less than a kernel of its own
_CACHE_BYTES = 2**17
_ELEMENTWISE = str.split(
    "abs add add_any and atan2 complex conj convert_element_type cos div eq exp expm1 ge gt imag "
    "integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow real "
    "rsqrt select_n sign sin sqrt square stop_gradient sub tanh tiba_log tiba_stored"
)
_EXTREMES = {
    "reduce_and": jax.lax.bitwise_and,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_or": jax.lax.bitwise_or,
}


class _Value(NamedTuple):
    array: Array
    varies: bool  # if so, its last axis is the batch


def _kept(values: Array) -> Array:
    """As `stored`, but a model's infinities stay."""
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        return values
    return values / jnp.where(jnp.isnan(values), 2, 1).astype(values.dtype)


def _spread(value: _Value, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    """`value` broadcast. XLA would work a member's number out again for each of its entries."""
    array = value.array
    if value.varies and math.prod(shape) >= _MANY_COPIES * array.size:
        array = _kept(array.astype(np.float32)) > 0 if array.dtype == bool else _kept(array)
    return jax.lax.broadcast_in_dim(array, shape, axes)


def _folded(
    combine: Callable[[Array, Array], Array], term: Callable[[slice, int], Array], length: int
) -> Array:
    """`length` terms (..., K, batch), combined. term(span, new) has old ones before `new`."""
    width = 1 if length <= _MOST_TERMS else math.isqrt(length)  # two stages compile sooner
    firsts = {new: min(new, length - width) for new in range(0, length, width)}
    parts = functools.reduce(combine, (term(slice(i, i + width), new) for new, i in firsts.items()))
    parts = _kept(parts) if width > 1 else parts
    total = functools.reduce(combine, (parts[..., index, :] for index in range(width)))
    return _kept(total) if length > 2 else total


def sum_of_products(*factors: Array) -> Array:
    """The product of `factors` (..., K, batch), which broadcast, summed over K."""

    def term(span: slice, new: int) -> Array:
        product = functools.reduce(jnp.multiply, (factor[..., span, :] for factor in factors))
        is_new = np.arange(span.start, span.stop).reshape(*[1] * (product.ndim - 2), -1, 1) >= new
        return product if is_new.all() else jnp.where(is_new, product, 0)

    return _folded(jnp.add, term, factors[0].shape[-2])


def extreme(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """`values` (..., K, batch), reduced over K by a maximum or the like."""
    return _folded(combine, lambda span, _: values[..., span, :], values.shape[-2])


def _gathered(array: Array, axes: Sequence[int], kept: Sequence[int]) -> Array:
    """`array` with the axes `kept`, then `axes` joined into one, then the batch."""
    array = array.transpose(*kept, *axes, array.ndim - 1)
    return array.reshape(*array.shape[: len(kept)], -1, array.shape[-1])


def _widened(value: _Value, shape: tuple[int, ...]) -> Array:
    """`value` with the `shape` of a batch."""
    rank = jnp.ndim(value.array) - value.varies
    axes = (*range(rank), len(shape) - 1) if value.varies else tuple(range(rank))
    return _spread(value, shape, axes)


def _product(step: Step, first: _Value, second: _Value) -> Array:
    summed, paired = step.params["dimension_numbers"]
    free = [
        [axis for axis in range(type_of(atom).ndim) if axis not in (*summed[side], *paired[side])]
        for side, atom in enumerate(step.invars)
    ]
    pairs, left, right = len(paired[0]), *map(len, free)
    if not first.varies:
        return bind(step, first.array, second.array)[0]
    if not second.varies:
        numbers = summed[::-1], paired[::-1]
        swapped = bind(step, second.array, first.array, dimension_numbers=numbers)[0]
        own = range(pairs + right, pairs + right + left)
        return jnp.moveaxis(swapped, own, range(pairs, pairs + left))

    def factor(side: int, array: Array, blank_at: int, blanks: int) -> Array:
        array = _gathered(array, summed[side], (*paired[side], *free[side]))
        array = jnp.expand_dims(array, range(blank_at, blank_at + blanks))
        return array.astype(type_of(step.outvars[0]).dtype)

    return sum_of_products(
        factor(0, first.array, pairs + left, right), factor(1, second.array, pairs, left)
    )


def _reduced(step: Step, array: Array) -> Array:
    axes, name = step.params["axes"], step.primitive.name
    terms = _gathered(array, axes, [axis for axis in range(array.ndim - 1) if axis not in axes])
    if name != "reduce_sum":
        return extreme(_EXTREMES[name], terms)
    if terms.shape[-2] <= _MOST_TERMS or not jnp.issubdtype(terms.dtype, jnp.floating):
        return sum_of_products(terms)
    # Fused into a long sum, an exponential is not vectorised. A product with two rows stays apart.
    flat = terms.reshape(-1, *terms.shape[-2:])
    ones = np.ones((len(flat), 2, terms.shape[-2]), terms.dtype)
    return matmul(ones, flat)[:, 0].reshape(*terms.shape[:-2], -1)


def _picked(step: Step, array: Array, indices: Array) -> Array:
    """A gather at shared indices, which takes whole rows of lanes."""
    numbers, rank = step.params["dimension_numbers"], type_of(step.outvars[0]).ndim
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, rank))
    sizes = (*step.params["slice_sizes"], array.shape[-1])
    return bind(step, array, indices, dimension_numbers=numbers, slice_sizes=sizes)[0]


def _joined(parts: list[Array], axis: int) -> Array:
    """A concatenation as a sum, which unlike the real one is vectorised when it is fused."""
    ends = np.cumsum([0] + [part.shape[axis] for part in parts]).tolist()

    def padded(part: Array, start: int, stop: int) -> Array:
        margins = [(0, 0, 0)] * part.ndim
        margins[axis] = (start, ends[-1] - stop, 0)
        return jax.lax.pad(part, -np.zeros((), part.dtype), margins)  # −0 keeps the sign of a zero

    return functools.reduce(jnp.add, map(padded, parts, ends, ends[1:]))


def _batched_step(step: Step, inputs: list[_Value], size: int) -> list[Array]:
    """The outputs of a step that has a varying input."""
    name, params, array = step.primitive.name, step.params, inputs[0].array
    shape = (*getattr(step.outvars[0].aval, "shape", ()), size) if step.outvars else ()
    if all(jnp.size(value.array) for value in inputs):
        if name in _ELEMENTWISE:
            return bind(step, *(_widened(value, shape) for value in inputs))
        if name == "dot_general":
            return [_product(step, *inputs)]
        if name in _EXTREMES or name == "reduce_sum":
            return [_reduced(step, array)]
        if name == "gather" and not inputs[1].varies:
            return [_picked(step, array, inputs[1].array)]
        if name == "dynamic_slice" and not any(start.varies for start in inputs[1:]):
            starts = [start.array for start in inputs[1:]]
            return bind(step, array, *starts, 0 * starts[0], slice_sizes=shape)
        if name == "dynamic_update_slice" and not any(start.varies for start in inputs[2:]):
            starts = [start.array for start in inputs[2:]]
            update = type_of(step.invars[1]).shape
            arrays = _widened(inputs[0], shape), _widened(inputs[1], (*update, size))
            return bind(step, *arrays, *starts, 0 * starts[0])
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return [array.reshape(shape)]
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [_spread(inputs[0], shape, axes)]
        if name == "transpose":
            return [array.transpose(*params["permutation"], array.ndim - 1)]
        if name == "concatenate" and jnp.issubdtype(array.dtype, jnp.inexact):
            shapes = ((*type_of(atom).shape, size) for atom in step.invars)
            return [_joined(list(map(_widened, inputs, shapes)), params["dimension"])]
    axes = tuple(-1 if value.varies else None for value in inputs)
    mapped = jax.vmap(lambda *arrays: bind(step, *arrays), axes, -1)
    return mapped(*(value.array for value in inputs))


def _call(
    closed: core.Jaxpr | core.ClosedJaxpr,
    size: int,
    inputs: list[Array],
    varies: list[bool],
    wanted: list[bool],
) -> list:
    """The outputs of a jaxpr as arrays, with the batch on those that are `wanted` to have it."""
    outputs = _evaluate(closed, list(map(_Value, inputs, varies)), size)
    return _as_arrays(outputs, wanted, size)


def _as_arrays(values: list[_Value], wanted: list[bool], size: int) -> list[Array]:
    return [
        _widened(value, (*jnp.shape(value.array), size)) if has > value.varies else value.array
        for value, has in zip(values, wanted)
    ]


def _in_step(step: Step, inputs: list[_Value], size: int) -> list[_Value] | None:
    """The outputs of a step whose members all take one path through it. None for any other."""
    name, params = step.primitive.name, step.params
    arrays = [value.array for value in inputs]
    varies = [value.varies for value in inputs]
    if name == OVER_MEMBERS:
        return [_Value(params["reduce"](arrays[0], axis=-1), False)]
    if name == "cond" and not varies[0]:
        wanted = varying_results(step, varies)
        branches = [
            functools.partial(_call, branch, size, arrays[1:], varies[1:], wanted)
            for branch in params["branches"]
        ]
        return list(map(_Value, jax.lax.switch(arrays[0], branches), wanted))
    ends_apart, wanted = in_a_loop(step, varies) if name == "while" else (True, [])
    if ends_apart:
        return None
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(state: list[Array]) -> Array:
        given = arrays[:first] + state, varies[:first] + wanted
        return _call(params["cond_jaxpr"], size, *given, [False])[0]

    def turn(state: list[Array]) -> list[Array]:
        given = arrays[first:second] + state, varies[first:second] + wanted
        return _call(params["body_jaxpr"], size, *given, wanted)

    last = jax.lax.while_loop(goes_on, turn, _as_arrays(inputs[second:], wanted, size))
    return list(map(_Value, last, wanted))


def _evaluate(
    closed: core.Jaxpr | core.ClosedJaxpr, inputs: list[_Value], size: int
) -> list[_Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.invars, inputs))
    constants = (_Value(constant, False) for constant in getattr(closed, "consts", ()))
    values.update(zip(jaxpr.constvars, constants))

    def read(atom: Atom) -> _Value:
        return _Value(atom.val, False) if is_literal(atom) else values[atom]

    for step in jaxpr.eqns:
        operands = list(map(read, step.invars))
        if (inner := called_jaxpr(step)) is not None:
            outputs = _evaluate(inner, operands, size)
        elif not any(operand.varies for operand in operands):
            outputs = [_Value(one, False) for one in bind(step, *(o.array for o in operands))]
        else:
            outputs = _in_step(step, operands, size) or [
                _Value(one, True) for one in _batched_step(step, operands, size)
            ]
        values.update(zip(step.outvars, outputs))
    return list(map(read, jaxpr.outvars))


def in_lanes(function: Callable[..., Tree], rows: list[Array], shared: PyTree, size: int) -> Tree:
    """function(rows, shared) for `size` members, which lead `rows` and the results.

    It drops the rules for derivatives, so it must not be differentiated.
    """
    one = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in rows]
    closed, result = jax.make_jaxpr(lambda own: function(own, shared), return_shape=True)(one)
    inputs = [_Value(jnp.moveaxis(row, 0, -1), True) for row in rows]
    outputs = zip(_evaluate(closed, inputs, size), jax.tree.leaves(result))
    whole = (jnp.moveaxis(_widened(value, (*own.shape, size)), -1, 0) for value, own in outputs)
    return jax.tree.unflatten(jax.tree.structure(result), whole)


def block_of_lanes(member_bytes: int) -> int:
    """How many members to take at once, given the largest array of one."""
    return min(max(_CACHE_BYTES // member_bytes // LANES, 1) * LANES, _WIDEST_BLOCK)


def in_blocks_of_lanes(
    function: Callable[..., Tree], data: PyTree, varies: PyTree, size: int, block: int
) -> Tree:
    """`vmap` of function(data), over the first axis of each leaf that `varies`."""
    leaves, structure = jax.tree.flatten(data)
    places = [index for index, has in enumerate(jax.tree.leaves(varies)) if has]

    def of_rows(rows: list[Array], _: None) -> Tree:
        own = dict(zip(places, rows))
        merged = (own.get(index, leaf) for index, leaf in enumerate(leaves))
        return function(jax.tree.unflatten(structure, merged))

    def solve_block(index: Array, results: Tree) -> Tree:
        start = jnp.minimum(index * block, size - block)  # the last block overlaps the one before
        parts = (jax.lax.dynamic_slice_in_dim(table, start, block) for table in tables)
        rows = [part.reshape(block, *own.shape) for part, own in zip(parts, one)]
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, results, in_lanes(of_rows, rows, None, block))

    one = [jax.ShapeDtypeStruct(leaves[place].shape[1:], leaves[place].dtype) for place in places]
    tables = [leaves[place].reshape(size, -1) for place in places]  # else XLA copies for a layout
    shapes = jax.eval_shape(of_rows, one, None)
    empty = jax.tree.map(lambda own: jnp.zeros((size, *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(0, math.ceil(size / block), solve_block, empty)
