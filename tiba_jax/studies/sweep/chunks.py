"""Running a function over a long batch, in bounded memory, on all local devices."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...cpu.blocks import blocks_for_a_core
from ...cpu.lanes import in_lanes
from ...cpu.switch import is_tuned
from ...cpu.threads import one_blas_thread, return_freed_memory, threads_for
from .footprint import footprint

_LARGEST_BLOCK = 8192  # members, by which published runs of diffrax have filled a GPU
_MEMORY_SHARE = 1 / 64  # of a device, for a block's largest array: a solve holds a dozen such


def _block_layout(device: Any, own: int, common: int) -> tuple[int, int]:
    """How many members a device solves at once, and how many such blocks make a call."""
    if is_tuned(device.platform):
        block, blocks = blocks_for_a_core(own, common)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**32)  # or what a laptop has
        block, blocks = int(memory * _MEMORY_SHARE // own), 1
    return max(1, min(block, _LARGEST_BLOCK)), blocks


def _sharded(run: Callable[..., Any], devices: Sequence[Any]) -> tuple[Callable[..., Any], tuple]:
    """`run` with each block split among `devices`, and the shardings of its three arguments."""
    if len(devices) == 1:  # under a mesh, the member would be traced again
        return run, (jax.device_put(0, devices[0]).sharding,) * 3
    mesh, split = Mesh(devices, ("members",)), PartitionSpec(None, "members")
    specs = (split, PartitionSpec(), PartitionSpec())
    sharded = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded, tuple(NamedSharding(mesh, spec) for spec in specs)


class Chunked:
    """`member(rows, shared)` compiled once, for any number of members.

    `rows` is a list of arrays for one member, and `shared` a pytree that all members get.
    """

    def __init__(
        self,
        member: Callable[..., Any],
        rows: list[jax.ShapeDtypeStruct],
        shared: Any,
        devices: Sequence[Any],
        chunk_size: int | None,
        compiler_options: dict[str, Any] | None = None,
        has_lanes: bool = False,
    ) -> None:
        member = jax.jit(member)  # so that it is traced once
        program, self.outputs = jax.make_jaxpr(member, return_shape=True)(rows, shared)
        own, common = dataclasses.astuple(footprint(program, len(rows)))
        has_lanes &= not common
        if chunk_size is None:
            block, self.blocks = _block_layout(devices[0], own, common)
        else:
            block, self.blocks = math.ceil(chunk_size / len(devices)), 1
        self.width = block * len(devices)
        self.on_cpu = is_tuned(devices[0].platform)
        self.threads = threads_for(len(devices)) if self.on_cpu else 2

        def run(rows: list[jax.Array], count: jax.Array, shared: Any) -> Any:
            def solve_block(index: jax.Array, outputs: Any) -> Any:
                own = [row[index] for row in rows]
                if has_lanes:
                    solved = in_lanes(member, own, shared, block)
                else:
                    solved = jax.vmap(member, (0, None), axis_size=block)(own, shared)
                return jax.tree.map(lambda all, new: all.at[index].set(new), outputs, solved)

            empty = jax.tree.map(
                lambda one: jnp.zeros((self.blocks, block, *one.shape), one.dtype), self.outputs
            )
            return jax.lax.fori_loop(0, count, solve_block, empty)

        sharded, self.shardings = _sharded(run, devices)
        shapes = [jax.ShapeDtypeStruct((self.blocks, self.width, *r.shape), r.dtype) for r in rows]
        jitted = jax.jit(sharded, in_shardings=self.shardings)
        self.compiled = jitted.lower(shapes, np.int32(0), shared).compile(compiler_options)
        return_freed_memory()

    def _blocks(self, rows: list[np.ndarray], start: int, stop: int) -> Any:
        # The last member fills the last block, and the blocks after that are skipped.
        padded = np.minimum(start + np.arange(self.blocks * self.width), stop - 1)
        blocks = [row[padded].reshape(self.blocks, self.width, *row.shape[1:]) for row in rows]
        used = np.int32(math.ceil((stop - start) / self.width))
        return jax.device_put((blocks, used), self.shardings[:2])

    def __call__(
        self, count: int, rows: list[np.ndarray], shared: Any, advance: Callable[[int], Any]
    ) -> Any:
        """The outputs for all `count` members. `advance` is told how many more are done."""
        results = jax.tree.map(lambda one: np.empty((count, *one.shape), one.dtype), self.outputs)
        rounds = math.ceil(count / (self.blocks * self.width * self.threads)) or 1
        blocks = math.ceil(count / (rounds * self.width * self.threads)) or 1  # all end together
        shared = jax.device_put(shared, self.shardings[2])

        def run(arguments: Any, start: int, stop: int) -> int:
            for result, output in zip(
                *map(jax.tree.leaves, (results, self.compiled(*arguments, shared)))
            ):
                members = np.asarray(output).reshape(self.blocks * self.width, *result.shape[1:])
                result[start:stop] = members[: stop - start]
            return stop - start

        pending: collections.deque[Future[int]] = collections.deque()
        pool = ThreadPoolExecutor(self.threads)
        is_parallel = self.on_cpu and count > blocks * self.width
        with contextlib.ExitStack() as stack:
            if is_parallel:
                stack.enter_context(one_blas_thread())
            # Ctrl-C must not wait for the chunks in the queue, or for those that run.
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            for start in range(0, count, blocks * self.width):
                stop = min(start + blocks * self.width, count)
                pending.append(pool.submit(run, self._blocks(rows, start, stop), start, stop))
                if len(pending) > 2 * self.threads:
                    advance(pending.popleft().result())
            for future in pending:
                advance(future.result())
        return results
