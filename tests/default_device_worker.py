"""A process of `test_devices.py` with two devices, of which the second is the default."""

import jax
import numpy as np

import tiba_jax as tiba
from benchmarks.models import fading
from tiba_jax.cpu.threads import in_threads
from tiba_jax.studies.sweep.runner import Runner

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    second, used, compile_chunks = jax.devices()[1], [], Runner.compile
    Runner.compile = lambda runner, *given: (
        used.append(runner.devices) or compile_chunks(runner, *given)
    )
    with jax.default_device(second):
        result = tiba.sweep(fading, np.linspace(0.5, 2, 4), at=1, method=tiba.Mapped(24))
        # The later blocks of a batched fit run so.
        placed = list(in_threads(lambda _: jax.jit(lambda a: a + 1)(1.0).devices(), [0, 1], 2))
    assert used == [(second,)] and result.values.devices() == {second}
    assert placed == [{second}] * 2
