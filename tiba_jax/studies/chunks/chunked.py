"""Running a function over a long batch, in bounded memory, on all local devices."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from ...cpu.blocks import blocks_for_a_core
from ...cpu.lanes import in_lanes
from ...cpu.switch import is_tuned
from ...cpu.threads import in_threads, return_freed_memory, threads_for
from ...numerics.arrays import CompilerOptions, PyTree
from ...tracing.analysis.footprint import footprint
from ...tracing.programs import drop_unknown_option
from .memory import LARGEST_BLOCK, first_block, fitting_block, is_out_of_memory

_CALLS_ON_A_DEVICE = 2  # one runs while the host prepares the next

Writer = Callable[..., None]  # of a slice of the members, and their outputs


def default_devices() -> Sequence[jax.Device]:
    """All local ones, or that of `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):  # which names a platform
        return jax.local_devices(backend=chosen)
    return [chosen]


def without_mesh() -> contextlib.AbstractContextManager:
    """A context that hides the user's mesh, since chunks are sharded over a mesh of their own."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))


def _sharded(run: Callable, devices: Sequence[jax.Device]) -> tuple[Callable, tuple]:
    """`run` with each block split among `devices`, and the shardings of its three arguments."""
    if len(devices) == 1:  # under a mesh, the member would be traced again
        newer = getattr(jax.sharding, "make_single_device_sharding", None)
        return run, ((newer or jax.sharding.SingleDeviceSharding)(devices[0]),) * 3
    mesh = Mesh(devices, ("members",))
    split = PartitionSpec(None, "members")
    specs = (split, PartitionSpec(), PartitionSpec())
    sharded = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded, tuple(NamedSharding(mesh, spec) for spec in specs)


class ChunkProgram(NamedTuple):
    """It solves up to `blocks` blocks in a call, each with `block` members on every device."""

    compiled: Compiled
    shardings: tuple
    block: int
    blocks: int
    width: int  # the members of a block on all devices

    def arguments(self, rows: list[np.ndarray], start: int, stop: int) -> tuple:
        """The middle member fills the last block, and the blocks after that are skipped.

        Members that share their panels come in order, so an odd one, whose copies would outvote
        the rest, is likelier at an end.
        """
        padded = np.full(self.blocks * self.width, (start + stop) // 2)
        padded[: stop - start] = np.arange(start, stop)
        blocks = [row[padded].reshape(self.blocks, self.width, *row.shape[1:]) for row in rows]
        used = np.int32(math.ceil((stop - start) / self.width))
        return blocks, used


class Chunked:
    """`member(rows, shared)` compiled once, for any number of members.

    `rows` is a list of arrays for one member, and `shared` a pytree that all members get. On a CPU,
    layout(own, common) gives the block and the blocks in a call, for a `Footprint` of those bytes.
    """

    def __init__(
        self,
        member: Callable[..., PyTree],
        rows: list[jax.ShapeDtypeStruct],
        shared: PyTree,
        devices: Sequence[jax.Device],
        chunk_size: int | None,
        compiler_options: CompilerOptions | None = None,
        has_lanes: bool = False,
        layout: Callable[[int, int], tuple[int, int]] = blocks_for_a_core,
    ) -> None:
        self.member, self.inputs = jax.jit(member), (rows, shared)  # so that it is traced once
        trace, self.outputs = jax.make_jaxpr(self.member, return_shape=True)(rows, shared)
        own, common = dataclasses.astuple(footprint(trace, len(rows)))
        self.devices, self.options = devices, compiler_options
        self.has_lanes = has_lanes and not common
        self.on_cpu = is_tuned(devices[0].platform)
        self.threads = threads_for(len(devices)) if self.on_cpu else _CALLS_ON_A_DEVICE
        if chunk_size is not None:
            block, blocks = math.ceil(chunk_size / len(devices)), 1
        elif self.on_cpu:
            block, blocks = layout(own, common)
            block = max(1, min(block, LARGEST_BLOCK))
        else:
            block, blocks = first_block(devices[0], own), 1
        self.program = self._compile(block, blocks)
        self.largest_block = self.program.block  # that is thought to fit
        if chunk_size is None and not self.on_cpu:
            self.largest_block = fitting_block(
                devices[0], self.program.compiled, self.program.block
            )
            if self.largest_block < self.program.block:
                self.program = self._compile(self.largest_block)

    def _solve_block(self, rows: list[jax.Array], shared: PyTree, block: int) -> PyTree:
        if block == 1:
            solved = self.member([row[0] for row in rows], shared)
            return jax.tree.map(lambda one: one[None], solved)
        if self.has_lanes:
            return in_lanes(self.member, rows, shared, block)
        return jax.vmap(self.member, (0, None), axis_size=block)(rows, shared)

    def _compile(self, block: int, blocks: int = 1) -> ChunkProgram:
        """With smaller blocks, if the compiler finds that these cannot fit."""

        def run(rows: list[jax.Array], count: jax.Array, shared: PyTree) -> PyTree:
            def turn(index: Array | float, outputs: PyTree) -> PyTree:
                solved = self._solve_block([row[index] for row in rows], shared, block)
                return jax.tree.map(lambda all, new: all.at[index].set(new), outputs, solved)

            empty = jax.tree.map(
                lambda one: jnp.zeros((blocks, block, *one.shape), one.dtype), self.outputs
            )
            return turn(0, empty) if blocks == 1 else jax.lax.fori_loop(0, count, turn, empty)

        (sharded, shardings), (rows, shared) = _sharded(run, self.devices), self.inputs
        width = block * len(self.devices)
        shapes = [jax.ShapeDtypeStruct((blocks, width, *row.shape), row.dtype) for row in rows]
        lowered = jax.jit(sharded, in_shardings=shardings).lower(shapes, np.int32(0), shared)
        try:
            compiled = lowered.compile(self.options)
        except jax.errors.JaxRuntimeError as error:
            if is_out_of_memory(error):
                return self._halved(block, error)
            drop_unknown_option(self.options or {}, error)
            return self._compile(block, blocks)
        return_freed_memory()
        return ChunkProgram(compiled, shardings, block, blocks, width)

    def _halved(self, block: int, error: Exception) -> ChunkProgram:
        if not is_out_of_memory(error):
            raise error
        if block == 1:
            raise MemoryError(
                "One member does not fit in the device's memory. Use a smaller size, fewer "
                "`panels` or fewer points in `at`, or free what other arrays hold."
            ) from error
        self.largest_block = block // 2
        return self._compile(block // 2)

    def prepare(self, count: int) -> None:
        """Compile for larger blocks, if they fit and `count` members would fill more than one."""
        if count > self.program.width and self.largest_block > self.program.block:
            self.program = self._compile(self.largest_block)

    def __call__(
        self, count: int, rows: list, shared: PyTree, advance: Callable[[int], object]
    ) -> list:
        """The outputs for all `count` members. `advance` is told how many more are done."""
        results = jax.tree.map(lambda one: np.empty((count, *one.shape), one.dtype), self.outputs)
        self.run(count, rows, shared, functools.partial(_write, results), advance)
        return results

    def run(
        self,
        count: int,
        rows: list,
        shared: PyTree,
        write: Writer,
        advance: Callable[[int], object],
    ) -> None:
        """Give each chunk's members and their outputs to `write`, on any thread, in any order."""
        self.prepare(count)
        done = 0
        while done < count:
            try:
                with contextlib.closing(self._chunks(done, count, rows, shared, write)) as chunks:
                    for size in chunks:
                        done += size
                        advance(size)
            except jax.errors.JaxRuntimeError as error:
                self.program = self._halved(self.program.block, error)

    def _chunks(
        self, first: int, count: int, rows: list, shared: PyTree, write: Writer
    ) -> Generator[int, None, None]:
        """Write the members from `first` on, and yield each chunk's size in turn."""
        program = self.program
        at_once = program.width * self.threads
        rounds = math.ceil((count - first) / (program.blocks * at_once))
        size = program.width * math.ceil((count - first) / (rounds * at_once))  # all end together
        is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(shared))
        if is_placed or rounds > 1:  # else it is cheaper for the one call of each thread to take it
            shared = jax.device_put(shared, program.shardings[2])

        def run(start: int) -> int:
            stop = min(start + size, count)

            def of_members(output: jax.Array) -> np.ndarray:
                shape = program.blocks * program.width, *output.shape[2:]
                return np.asarray(output).reshape(shape)[: stop - start]

            outputs = program.compiled(*program.arguments(rows, start, stop), shared)
            write(slice(start, stop), jax.tree.map(of_members, outputs))
            return stop - start

        return in_threads(run, range(first, count, size), self.threads)


def _write(results: PyTree, members: slice, outputs: PyTree) -> None:
    for result, output in zip(jax.tree.leaves(results), jax.tree.leaves(outputs)):
        result[members] = output
