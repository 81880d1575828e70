"""How many members fit in a device's memory."""

from typing import Any

import jax
from jax.stages import Compiled

from ...numerics.capacity import reported_memory

LARGEST_BLOCK = 8192  # members, by which published runs of diffrax have filled a GPU
_SHARE = 0.4  # of the free memory for one chunk, since two are in flight
_ARRAYS = 4  # as large as its largest, that a member is taken to hold until the compiler has said
UNREPORTED_MEMORY = 2**29  # bytes, for a device that does not say: a CPU whose tricks are off


def _budget(device: jax.Device) -> float:
    """Bytes for one chunk."""
    report = reported_memory(device)
    return _SHARE * (report.get("bytes_limit", UNREPORTED_MEMORY) - report.get("bytes_in_use", 0))


def _rounded(members: float) -> int:
    """Down to a power of two, which suits every device's tiles."""
    return 1 << (int(min(max(members, 1), LARGEST_BLOCK)).bit_length() - 1)


def first_block(device: jax.Device, largest_array: int) -> int:
    """A guess, from the bytes of a member's largest array."""
    return _rounded(_budget(device) / (_ARRAYS * largest_array))


def bytes_of(compiled: Any) -> int:
    """What a call needs on each device, by the compiler's own analysis."""
    found = compiled.memory_analysis()
    return found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes


def fitting_block(device: jax.Device, compiled: Compiled, block: int) -> int:
    """The members that fit, given the program for a `block` of them."""
    if compiled.memory_analysis() is None:
        return block
    return _rounded(block * _budget(device) / bytes_of(compiled))


def is_out_of_memory(error: Exception) -> bool:
    """Whether that is what a compiler or a device has raised."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
