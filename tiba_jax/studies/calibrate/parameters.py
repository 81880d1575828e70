"""A pytree of parameters, and its bounds, as flat vectors."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...numerics.arrays import AnyArray, concrete, epsilon, namespace, real_dtype, to_working
from ...numerics.conversion import as_numbers
from ..labels import Labelled


class Layout(NamedTuple):
    """The structure of the parameters, and the shape of each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unflatten(self, vector: AnyArray) -> Any:
        """The pytree from a vector (…, P)."""
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        return self.structure.unflatten(
            vector[..., start:stop].reshape(vector.shape[:-1] + shape)
            for start, stop, shape in zip(ends, ends[1:], self.shapes)
        )

    def _leaves(self, tree: Any, name: str) -> list[Any]:
        kind = (self.structure.node_data() or (None,))[0]
        if kind in (dict, Labelled) and hasattr(tree, "keys"):  # in the order of `initial`
            tree = kind(self.structure.unflatten([None] * len(self.shapes)) | dict(tree))
        if kind in (list, tuple) and isinstance(tree, list | tuple | np.ndarray):
            tree = kind(tree)
        try:
            return self.structure.flatten_up_to(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must have the same structure as `initial`.") from error

    def flatten_starts(self, starts: Any) -> AnyArray:
        """(S, P) from a pytree like the parameters with a leading axis."""
        given = self._leaves(starts, "starts")
        leaves = [as_numbers(np.nan if leaf is None else leaf, "starts") for leaf in given]
        count = np.shape(leaves[0])[:1]
        if not count or any(np.shape(a) != count + shape for a, shape in zip(leaves, self.shapes)):
            raise ValueError("`starts` must be like `initial`, with one more leading axis.")
        rows = [leaf.reshape(*count, -1) for leaf in leaves]
        return to_working(namespace(rows).concatenate(rows, axis=1))

    def flatten_bound(self, bound: Any, default: float) -> AnyArray:
        """(P,) from None, one number, or a pytree like the parameters that may leave some out."""
        if bound is None or np.isscalar(bound):
            entries = [bound] * len(self.shapes)
        else:
            entries = self._leaves(bound, "bounds")
        arrays = [as_numbers(default if entry is None else entry, "bounds") for entry in entries]
        xp = namespace(arrays)
        try:
            flat = [xp.broadcast_to(a, shape).reshape(-1) for a, shape in zip(arrays, self.shapes)]
        except ValueError as error:
            raise ValueError("`bounds` must have the same shapes as `initial`.") from error
        return to_working(xp.concatenate(flat))


def flatten(initial: Any) -> tuple[Layout, AnyArray]:
    """The layout of `initial`, and its values (P,)."""
    leaves, structure = jax.tree.flatten(initial)
    arrays = [as_numbers(leaf, "initial") for leaf in leaves]
    if not arrays or any(map(np.iscomplexobj, arrays)):
        raise TypeError("`initial` must hold real numbers. Fit a complex one as two parts.")
    xp = namespace(arrays)
    vector = to_working(xp.concatenate([xp.ravel(array) for array in arrays]))
    known = concrete(vector)
    if known is not None and not np.isfinite(known).all():
        raise ValueError("`initial` must be finite.")
    return Layout(structure, tuple(map(np.shape, arrays))), vector


def as_box(layout: Layout, bounds: Any, starts: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The lower and upper bounds (P,), moved just inside so that the model never meets them."""
    if bounds is not None and not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        raise ValueError("`bounds` must be a pair (lower, upper), each like `initial`.")
    lower, upper = bounds or (None, None)
    lower, upper = layout.flatten_bound(lower, -np.inf), layout.flatten_bound(upper, np.inf)
    for holds, fault in [
        (lower < upper, "Each lower bound in `bounds` must be below its upper bound."),
        ((starts >= lower[None]) & (starts <= upper[None]), "`initial` must lie within `bounds`."),
    ]:
        known = concrete(holds)
        if known is not None and not known.all():
            raise ValueError(fault)
    xp, least = namespace(lower, upper), float(np.finfo(real_dtype()).tiny) ** 0.5

    def margin(bound: AnyArray) -> AnyArray:
        return 4 * epsilon() * xp.where(xp.isfinite(bound), abs(bound), 0) + least

    return lower + margin(lower), upper - margin(upper)
