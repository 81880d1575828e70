"""Tracing a model for the members of a batch, so that each gets what a Python loop would give.

JAX's integers wrap round, and their negative powers are garbage. So an integer parameter is traced
as a float if the model takes that, as an integer if it only indexes, and otherwise not at all: the
model is then traced once for each of its values.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...numerics.arrays import Numeric, PyTree, is_traced, real_dtype
from ...tracing.analysis.integers import has_float_seed, has_integer_arithmetic
from ...tracing.traces import Traced, trace
from .batches import Batch

_Role = Literal["traced", "float", "fixed"]
_NEED_EXACT_INTEGERS = ("rem", "floor", "random_fold_in")


class Group(NamedTuple):
    """Members that share a trace, traced(rows, scalars), which takes one entry of each row."""

    members: np.ndarray
    traced: Traced
    rows: list[Numeric]
    scalars: list[Numeric]
    retrace: Callable[..., Traced]  # with further arguments for the function that was traced

    def take(self, places: np.ndarray) -> "Group":
        """The group of some of the members."""
        return self._replace(members=self.members[places], rows=[row[places] for row in self.rows])


def _is_integer(leaf: Numeric) -> bool:
    return leaf.dtype == object or jnp.issubdtype(leaf.dtype, jnp.integer)


def _cast(leaf: Numeric, role: _Role) -> Numeric:
    if role == "float":
        return leaf.astype(real_dtype())
    dtype = leaf.dtype
    if _is_integer(leaf) and dtype != np.uint32:  # which may be the data of a PRNG key
        dtype = np.dtype(np.int64)
    return leaf.astype(jax.dtypes.canonicalize_dtype(dtype), copy=False)


def _survives(leaf: Numeric, role: _Role) -> bool:
    """Whether the cast keeps every value."""
    if is_traced(leaf):
        return True
    with np.errstate(all="ignore"):
        try:
            cast = _cast(leaf, role)
            return np.array_equal(cast.astype(leaf.dtype), leaf)
        except OverflowError:
            return False


def _group(
    function: Callable[..., PyTree], batch: Batch, roles: list[_Role], members: np.ndarray
) -> Group:
    """The trace for `members`, which agree in the fixed leaves."""
    places = [index for index, role in enumerate(roles) if role != "fixed"]
    own = [index for index in places if batch.varies[index]]
    shared = [index for index in places if not batch.varies[index]]
    part = batch if len(members) == batch.size else batch.take(members)
    rows, scalars = ([_cast(part.leaves[i], roles[i]) for i in kind] for kind in (own, shared))

    def fixed(index: int) -> PyTree:
        entry = np.asarray(part.leaves[index][0] if batch.varies[index] else part.leaves[index])
        return entry if entry.ndim else entry.item()

    def of_arrays(options: tuple, row_entries: list, scalar_entries: list) -> PyTree:
        given = dict(zip(own + shared, row_entries + scalar_entries))
        leaves = [given[index] if index in given else fixed(index) for index in range(len(roles))]
        return function(batch.one_member(leaves), *options)

    def retrace(*options: object) -> Traced:
        entries = [jax.ShapeDtypeStruct(row.shape[1:], row.dtype) for row in rows]
        return trace(partial(of_arrays, options), entries, scalars)

    return Group(members, retrace(), rows, scalars, retrace)


def trace_members(function: Callable[..., PyTree], batch: Batch) -> Iterator[Group]:
    """`function` of one member's parameters, traced for groups that cover the batch."""
    everyone, leaves = np.arange(batch.size), batch.leaves
    integers = [i for i, a in enumerate(leaves) if _is_integer(a) and batch.key_kinds[i] is None]
    plain: list[_Role] = ["traced"] * len(leaves)

    def changed(roles: list[_Role], role: _Role, places: list[int]) -> list[_Role]:
        return [role if index in places else old for index, old in enumerate(roles)]

    def attempt(roles: list[_Role]) -> Group | None:
        try:
            group = _group(function, batch, roles, everyone)
        except Exception:  # a true fault is raised by the last resort
            return None
        exact = group.traced.operations.uses(*_NEED_EXACT_INTEGERS)
        checked = [i for i in integers if exact or roles[i] == "traced"]
        kept = all(_survives(leaves[index], roles[index]) for index in checked)
        return group if kept and not has_float_seed(group.traced) else None

    if group := attempt(changed(plain, "float", integers)) if integers else None:
        yield group
        return

    roles = changed(plain, "float", [i for i in integers if not _survives(leaves[i], "traced")])
    unsafe = integers
    if integers and (group := attempt(roles)):
        for index in integers if len(integers) > 1 else ():
            if better := attempt(changed(roles, "float", [index])):
                roles, group = changed(roles, "float", [index]), better
        order = sorted(range(len(leaves)), key=lambda index: not batch.varies[index])
        unsafe = [
            index
            for index in integers
            if roles[index] == "traced" and has_integer_arithmetic(group.traced, order.index(index))
        ]
        if not unsafe:
            yield group
            return
        if is_traced([leaves[index] for index in unsafe]):
            raise TypeError(
                "`model` needs a traced integer of `params` as an integer, and also multiplies or "
                "raises it, which can wrap round. Use `k.astype(float)` in that arithmetic."
            )
    roles = changed(roles, "fixed", [index for index in unsafe if not is_traced(leaves[index])])
    columns = [a for a, role, own in zip(leaves, roles, batch.varies) if own and role == "fixed"]
    if not columns or not batch.size:
        yield _group(function, batch, roles if batch.size else plain, everyone)
        return
    groups: dict[tuple, list[int]] = {}
    for member, values in enumerate(np.hstack([a.reshape(len(a), -1) for a in columns]).tolist()):
        groups.setdefault(tuple(values), []).append(member)
    for members in groups.values():
        yield _group(function, batch, roles, np.array(members))
