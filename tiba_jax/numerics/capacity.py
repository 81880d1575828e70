"""How much memory the device has."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

_LIMITS_OF_A_CONTAINER = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def reported_memory(device: jax.Device) -> dict[str, int]:  # type: ignore[name-defined]
    """JAX's statistics, of which a CPU has none."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # a device that is only described
        return device.memory_stats() or {}
    return {}


@functools.cache
def _memory_of_the_host() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # as on Windows
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _LIMITS_OF_A_CONTAINER:
        with contextlib.suppress(OSError, ValueError):  # it may be missing, or say "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def device_memory() -> float:
    """In bytes, of the default device. It is at most an exabyte, even where it is not known."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return min(reported_memory(device).get("bytes_limit", _memory_of_the_host()), 1e18)
