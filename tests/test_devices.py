import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks.references import fading_solution
from tiba_jax.numerics.arrays import in_full_precision

from . import default_device_worker, mesh_worker, sweep_worker


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.slow
@pytest.mark.parametrize("processes, devices", [(1, 3), (2, 2)])
def test_the_result_does_not_depend_on_the_devices(processes, devices, tmp_path):
    address, outputs = free_address(), [tmp_path / f"{rank}.npz" for rank in range(processes)]
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", sweep_worker.__name__, output, str(devices)]
            + ([address, str(rank)] if processes > 1 else []),
            cwd=Path(__file__).parents[1],
        )
        for rank, output in enumerate(outputs)
    ]
    try:
        assert [worker.wait(timeout=240) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    single = sweep_worker.run().values
    np.testing.assert_allclose(single[-1], fading_solution(2.0)([1, 2]), rtol=1e-12)
    for output in outputs:
        with np.load(output) as result:
            assert result["devices"] == processes * devices and result["ok"].all()
            np.testing.assert_allclose(result["values"], single, rtol=1e-13)
            roots = sweep_worker.RATES**4
            np.testing.assert_allclose(result["marched"], np.sin(10 * roots) / roots, atol=1e-8)
            assert ("process 1 differ" in str(result["refusal"])) == (processes > 1)


@pytest.mark.slow
@pytest.mark.parametrize("job", mesh_worker.JOBS)
def test_a_batch_may_be_spread_over_a_mesh(job):
    command = [sys.executable, "-m", mesh_worker.__name__, job]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=300)


@pytest.mark.slow
def test_sweeps_and_threads_follow_the_default_device():
    command = [sys.executable, "-m", default_device_worker.__name__]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=300)


def test_full_precision_leaves_each_thread_its_own_setting():
    both_inside = threading.Barrier(2, timeout=60)
    wait = in_full_precision(both_inside.wait)

    def after_a_call(setting):
        with jax.default_matmul_precision(setting):
            wait()
            return jax.config.jax_default_matmul_precision

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(after_a_call, ["default", "high"])) == ["default", "high"]
