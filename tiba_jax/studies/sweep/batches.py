"""Pytrees of parameters with a leading axis of members."""

import hashlib
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from ...numerics.arrays import Numeric, PyTree
from ...numerics.conversion import as_array, warn_of_reordered_labels


class Batch(NamedTuple):
    """A pytree taken apart. Concrete leaves keep their own type, and PRNG keys are their data."""

    structure: PyTreeDef
    leaves: list[Numeric]
    varies: list[bool]  # whether a leaf has a row for each member, or all share it
    key_kinds: list  # the implementation, for a leaf that is a PRNG key

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.leaves[self.varies.index(True)])

    def take(self, members: np.ndarray | slice) -> "Batch":
        """The batch of some of the members."""
        pairs = zip(self.leaves, self.varies)
        return self._replace(leaves=[leaf[members] if varies else leaf for leaf, varies in pairs])

    def paired_with(self, rows: np.ndarray) -> "Batch":
        """The batch whose members are pairs, of one of these and its entry of `rows`."""
        structure = jax.tree_util.treedef_tuple([self.structure, jax.tree.structure(0)])
        return Batch(structure, [*self.leaves, rows], [*self.varies, True], [*self.key_kinds, None])

    def one_member(self, entries: list) -> PyTree:
        """The pytree of one member, from its entry of each leaf."""
        return self.structure.unflatten(
            entry if kind is None else jax.random.wrap_key_data(entry, impl=kind)
            for entry, kind in zip(entries, self.key_kinds)
        )

    def digest(self) -> bytes:
        """A hash of the concrete contents."""
        contents = [
            (leaf.shape, leaf.tolist() if leaf.dtype == object else "") for leaf in self.leaves
        ]
        digest = hashlib.sha256(repr((self.structure, contents)).encode())
        for leaf in self.leaves:
            digest.update(b"" if leaf.dtype == object else leaf.tobytes())
        return digest.digest()


def is_listed_array(node: object) -> bool:
    """Whether `node` is a list of numbers, or of such lists, which people mean as an array."""
    return isinstance(node, list | range) and all(
        isinstance(entry, numbers.Number) or entry is np.ma.masked or is_listed_array(entry)
        for entry in node
    )


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_batch(params: PyTree, name: str) -> Batch:
    """Take `params` apart, once its leaves are seen to agree on the number of members."""
    leaves, structure = jax.tree.flatten(params, is_leaf=is_listed_array)
    paths = jax.tree.leaves_with_path(params, is_leaf=is_listed_array)
    warn_of_reordered_labels({name + jax.tree_util.keystr(path): leaf for path, leaf in paths})
    kinds = [jax.random.key_impl(leaf) if _is_key(leaf) else None for leaf in leaves]
    arrays = [as_array(jax.random.key_data(a) if _is_key(a) else a, name) for a in leaves]
    shapes = [leaf.shape if _is_key(leaf) else array.shape for leaf, array in zip(leaves, arrays)]
    if len({shape[0] for shape in shapes if shape}) != 1:
        raise ValueError(
            f"The arrays in `{name}` need one leading axis of the same length, with an entry for "
            f"each member. Their shapes are {shapes}. For a grid, flatten a meshgrid."
        )
    return Batch(structure, arrays, [bool(shape) for shape in shapes], kinds)
