"""Taking the mesh out of a trace.

A user's function may close over values whose types say how they lie on a mesh. Its trace would then
take no others, and its gradient would make the devices meet inside loops of unequal length.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.sharding import NamedSharding

from ..numerics.transforms.derivatives import directional, moving
from ..numerics.transforms.meshes import is_on_a_mesh, plain_type, without_a_mesh
from .jaxprs import Atom, Step, bind, called_jaxpr, is_literal

_CASTS = ("pvary", "reshard")  # which change nothing but a type


def _with_its_rule(
    step: Step, mesh: jax.sharding.AbstractMesh, inputs: Sequence[Array]
) -> list[Array]:
    """A call of a `custom_jvp`, whose rule is traced only on the types of the call."""
    kinds = [atom.aval for atom in step.invars]

    def rule(primals: tuple, tangents: tuple) -> tuple:
        changes = moving(tangents)
        with jax.sharding.use_abstract_mesh(mesh):
            changed = partial(directional, lambda given: bind(step, *given))
            closed = jax.make_jaxpr(changed)(kinds, {place: kinds[place] for place in changes})
        found = _evaluate(closed, mesh, [*primals, *changes.values()])
        return found[: len(step.outvars)], found[len(step.outvars) :]

    function = jax.custom_jvp(lambda *given: _evaluate(called_jaxpr(step), mesh, given))
    function.defjvp(rule, symbolic_zeros=True)
    return function(*inputs)


def _as_a_call(closed: core.ClosedJaxpr, name: str, mesh: jax.sharding.AbstractMesh) -> Callable:
    """It keeps its name, by which a table's lookup is known."""

    def call(inputs: Sequence[Array]) -> list[Array]:
        return _evaluate(closed, mesh, inputs)

    call.__name__ = name
    return jax.jit(call)


def _plain_parameter(value: Any, mesh: jax.sharding.AbstractMesh) -> object:
    if isinstance(value, NamedSharding):
        return None
    if hasattr(value, "consts"):
        return with_plain_types(value, mesh)
    if type(value) is tuple:
        return tuple(_plain_parameter(part, mesh) for part in value)
    return value


def _evaluate(
    closed: core.ClosedJaxpr, mesh: jax.sharding.AbstractMesh, inputs: Sequence[Array]
) -> list[Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *inputs]))

    def read(atom: Atom) -> Array:
        return atom.val if is_literal(atom) else values[atom]

    for step in jaxpr.eqns:
        operands = list(map(read, step.invars))
        if step.primitive.name in _CASTS:
            outputs = operands
        elif step.primitive.name == "custom_jvp_call":
            outputs = _with_its_rule(step, mesh, operands)
        elif (inner := called_jaxpr(step)) is not None:
            outputs = _as_a_call(inner, step.params.get("name", "call"), mesh)(operands)
        else:
            plain = {key: _plain_parameter(value, mesh) for key, value in step.params.items()}
            outputs = bind(step.replace(params=plain), *operands)
        values.update(zip(step.outvars, outputs))
    return list(map(read, jaxpr.outvars))


def with_plain_types(closed: core.ClosedJaxpr, mesh: jax.sharding.AbstractMesh) -> core.ClosedJaxpr:
    """The same operations as in `closed`, which was traced under `mesh`."""
    with without_a_mesh():
        retrace = jax.make_jaxpr(lambda *given: _evaluate(closed, mesh, given))
        return retrace(*map(plain_type, closed.in_avals))


def split_from_mesh(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, dict]:
    """The jaxpr of `closed` on plain types, and the value of each of its constants."""
    jaxpr, mesh = closed.jaxpr, jax.sharding.get_abstract_mesh()
    if not (
        mesh.explicit_axes or any(is_on_a_mesh(one.aval) for one in jaxpr.constvars + jaxpr.invars)
    ):
        return jaxpr, dict(zip(jaxpr.constvars, closed.consts))
    opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    plain = with_plain_types(core.ClosedJaxpr(opened, []), mesh)
    count = len(jaxpr.constvars)
    constants = [*plain.jaxpr.invars[:count], *plain.jaxpr.constvars]
    jaxpr = plain.jaxpr.replace(constvars=constants, invars=plain.jaxpr.invars[count:])
    values = [*closed.consts, *plain.consts]
    # In newer versions of JAX, a constant without its value would count as an input.
    return core.ClosedJaxpr(jaxpr, values).jaxpr, dict(zip(constants, values))
