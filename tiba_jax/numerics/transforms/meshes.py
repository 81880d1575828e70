"""Running a function that knows nothing of meshes on values that lie on one.

Under `shard_map` and explicit sharding, an array's type says how it lies on the mesh. Every loop,
branch and rule would have to agree on that, and many of JAX's own batching rules do not. So the
function is sealed in a primitive, inside which it is batched and differentiated on plain types.
Devices never wait for each other in it, which matters since their loops differ in length.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, mlir
from jax.sharding import AbstractMesh, PartitionSpec

from ..arrays import PyTree, is_traced, is_under_jit
from .derivatives import leaves_at, moving, moving_places, with_leaves
from .members import batched_places
from .primitives import new_primitive, shape_of


def _varying_axes(kind: Any) -> frozenset:
    """Of `shard_map`, for a type."""
    manual = getattr(kind, "manual_axis_type", None)
    return kind.vma if manual is None else manual.varying


def _cast_to_varying(leaf: object, axes: tuple) -> Array:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(leaf, axes, to="varying")
    return jax.lax.pvary(leaf, axes)  # its name in JAX 0.8.0


def is_on_a_mesh(kind: Any) -> bool:
    """Whether that type says anything of a mesh that an operation must agree with."""
    sharding = getattr(kind, "sharding", None)
    return sharding is not None and bool(_varying_axes(kind) or sharding.mesh.explicit_axes)


@contextlib.contextmanager
def without_a_mesh() -> Iterator[None]:
    """A context for tracing on plain types."""
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        yield


def plain_type(array: Any) -> Any:
    """Of an array or of a type, with no mesh."""
    kind = array if isinstance(array, jax.core.ShapedArray) else jax.typeof(array)
    return jax.core.ShapedArray(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _seal(function: Callable[..., Any], arguments: PyTree) -> tuple[Any, Any]:
    """The program of function(*arguments) on plain types, and the structure of its result."""
    with without_a_mesh():
        trace = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)
        program, result = trace(*jax.tree.map(plain_type, arguments))
    return program, jax.tree.structure(result)


def _call(function: Callable[..., Any], *arguments: PyTree) -> Any:
    program, structure = _seal(function, arguments)
    return structure.unflatten(_sealed.bind(*jax.tree.leaves(arguments), program=program))


def _run(*arrays: Any, program: Any) -> list[Array]:
    return jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)


def _types(*kinds: Any, program: Any) -> list[Any]:
    """Each result varies as any input does. Only a batch is sharded, and that outside."""
    model = max(kinds, key=lambda kind: (len(_varying_axes(kind)), not kind.sharding.mesh.empty))
    sharding = model.sharding.update(spec=PartitionSpec())
    return [
        model.update(shape=own.shape, dtype=own.dtype, weak_type=own.weak_type, sharding=sharding)
        for own in program.out_avals
    ]


def _lower(context: Any, *operands: PyTree, program: Any) -> Any:
    context = context.replace(avals_in=program.in_avals, avals_out=program.out_avals)
    with without_a_mesh():
        return mlir.lower_fun(partial(_run, program=program))(context, *operands)


def _jvp(primals: tuple, tangents: tuple, *, program: Any) -> tuple[list, list]:
    changes = moving(tangents)
    places: list[int] = []

    def linearised(given: tuple) -> Any:
        def of_moving(values: dict) -> Any:
            outputs = _run(*with_leaves(given, values), program=program)
            places[:] = moving_places(outputs)
            return leaves_at(outputs, places), outputs

        return jax.linearize(of_moving, leaves_at(given, changes), has_aux=True)[1:]

    linear, outputs = _call(linearised, tuple(primals))
    moved = _call(lambda own, given: own(given), linear, changes)
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    return outputs, [moved.get(place, zero) for place, zero in enumerate(zeros)]


def _transpose(bars: Sequence[Any], *inputs: Any, program: Any) -> list[Any]:
    unknown = {k: shape_of(a.aval) for k, a in enumerate(inputs) if ad.is_undefined_primal(a)}
    known = {k: a for k, a in enumerate(inputs) if k not in unknown}

    def transposed(known: dict, bars: dict) -> dict:
        def linear(own: dict) -> dict:
            given = known | own
            return leaves_at(_run(*map(given.get, range(len(given))), program=program), bars)

        return jax.linear_transpose(linear, unknown)(bars)[0]

    return list(map(_call(transposed, known, moving(bars)).get, range(len(inputs))))


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, program: Any) -> tuple[list, list]:
    arrays = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(arrays, axes)]
    leading = tuple(None if axis is None else 0 for axis in axes)
    places: list[int] = []

    def member(*own: Array) -> tuple[dict, dict]:
        outputs = _run(*own, program=program)
        places[:] = batched_places(outputs)
        return leaves_at(outputs, places), leaves_at(outputs, set(range(len(outputs))) - {*places})

    def whole(*given: Array) -> tuple[dict, dict]:
        return _call(jax.vmap(member, leading, (0, None)), *given)

    shardings = [jax.typeof(a).sharding for a, axis in zip(arrays, axes) if axis is not None]
    if sharding := next((one for one in shardings if one.spec[0] is not None), None):
        split, same = PartitionSpec(sharding.spec[0]), PartitionSpec()
        specs = tuple(same if axis is None else split for axis in axes)
        layout = dict(mesh=sharding.mesh, in_specs=specs, out_specs=(split, same))
        whole = jax.shard_map(whole, check_vma=False, **layout)
    own, common = whole(*arrays)
    order = range(len(own) + len(common))
    return [(own | common)[k] for k in order], [0 if k in own else None for k in order]


_sealed = new_primitive("tiba_sealed", _run, _jvp, _transpose, _batch, _types)
mlir.register_lowering(_sealed, _lower)
# Newer versions of JAX would open it, to expand what its own lowering expands anyway.
_sealed.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def is_sharded_by_type(tree: PyTree) -> bool:
    """Whether `tree`, or what is traced beside it, may be part of an explicitly sharded batch."""
    meshes = [jax.typeof(a).sharding.mesh for a in jax.tree.leaves(tree) if is_traced(a)]
    meshes += [jax.sharding.get_abstract_mesh()] if is_under_jit() else []
    return any(mesh.explicit_axes for mesh in meshes)


def on_any_mesh(function: Callable[..., Any], *arguments: PyTree) -> Any:
    """function(*arguments), which may not close over a tracer, however they lie on a mesh."""
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if is_traced(leaf)]
    if not any(map(is_on_a_mesh, kinds)):
        return function(*arguments)
    axes = frozenset().union(*map(_varying_axes, kinds))

    def varying(leaf: object) -> Any:
        """So that the gradients in what devices share are summed outside, and once."""
        missing = tuple(axes - _varying_axes(jax.typeof(leaf)))
        return _cast_to_varying(leaf, missing) if missing else leaf

    return _call(function, *jax.tree.map(varying, arguments))


def as_one_array(entries: Any) -> Array:
    """`jnp.asarray` of nested lists. JAX cannot join a constant to a batch that is sharded."""
    is_list = isinstance(entries, list | tuple)
    return on_any_mesh(jnp.asarray, entries) if is_list else jnp.asarray(entries)
