"""One process of `test_devices.py`: sweep_worker OUTPUT DEVICES [ADDRESS RANK]."""

import sys

import jax
import numpy as np

import tiba_jax as tiba
from benchmarks.models import fading
from benchmarks.references import catalogue

RATES = np.linspace(0.5, 2, 11)


def run():
    return tiba.sweep(fading, RATES, at=[1, 2], method=tiba.Mapped(24), chunk_size=3)


def march():
    """y = sin(√b x)/√b, for which the members need very different numbers of panels."""

    def model(b):
        return catalogue.first_order(0, b, end=10)

    return tiba.sweep(model, RATES**8, at=10, method=tiba.Marching(panels=128), chunk_size=6)


if __name__ == "__main__":
    output, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address, rank = cluster
        # The defaults would listen on every interface, and may query cloud metadata.
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    result, refusal = run(), ""
    if cluster:
        try:
            tiba.sweep(fading, RATES + int(rank), at=1)
        except ValueError as error:
            refusal = str(error)
    np.savez(
        output,
        values=result.values,
        marched=march().values,
        ok=result.ok,
        devices=jax.device_count(),
        refusal=refusal,
    )
