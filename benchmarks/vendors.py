"""Compiling for an A100 or a TPU v5e that is only described. Nothing runs. Use `.ci/vendors`."""

import argparse
import re
import sys
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import tiba_jax as tiba
from tiba_jax.known import KNOWN
from tiba_jax.studies.calibrate.intervals.refits import copies
from tiba_jax.studies.calibrate.many.blocks import block_program
from tiba_jax.studies.calibrate.many.shortcuts import with_projections
from tiba_jax.studies.calibrate.many.tasks import Task
from tiba_jax.studies.chunks import memory
from tiba_jax.studies.sweep.batches import as_batch
from tiba_jax.studies.sweep.runner import Runner
from tiba_jax.studies.sweep.steps import Plan

from . import models, sweeps
from .references import jobs, large, subjects, varying_lags
from .timing import print_table

# NVIDIA's published figures for the card.
_A100 = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 1555200000000 l2_cache_size: 41943040 device_memory_size: 42298834944
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
} platform_name: "CUDA" device_description_str: "A100" """
_DEVICE_BYTES, _ROOM = 16e9, 256
_LAUNCH = re.compile(r" (fusion|custom-call|copy|fft|sort|triangular-solve)\(")
_DAYS = np.arange(512.0)


class Loop(NamedTuple):
    kernels: int  # in its own body
    is_counted: bool  # so that the host need not wait for its condition
    inner: list

    def total(self):
        return self.kernels + sum(loop.total() for loop in self.inner)

    def waits(self):
        """The inner loops whose every turn the host decides."""
        return sum(loop.waits() + (not loop.is_counted) for loop in self.inner)

    def step(self):
        """The largest of the outermost loops that the host decides."""
        found = [loop.step() if loop.is_counted else loop for loop in self.inner]
        return max(filter(None, found), key=Loop.total, default=None)


def loops_of(text):
    """A compiled program, as a loop that is run once."""
    bodies, lines = {}, []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.\-]+) \(.*\{$", line):
            lines = bodies["ENTRY" if header[1] else header[2]] = []
        else:
            lines.append(line)

    def read(name, is_counted=True):
        kernels, inner = 0, []
        for line in bodies[name]:
            if " while(" in line:
                inner.append(read(re.search(r"body=%?([\w.\-]+)", line)[1], "known_trip" in line))
            elif call := re.search(r"branch_computations=\{(.*?)\}| call\(.*to_apply=(\S+)", line):
                for part in map(read, re.findall(r"[\w.\-]+", call[1] or call[2])):
                    kernels, inner = kernels + part.kernels, inner + part.inner
            else:
                kernels += bool(_LAUNCH.search(line))
        return Loop(kernels, is_counted, inner)

    return read("ENTRY")


def described_devices(target):
    if target == "tpu":
        layout = dict(topology_name="v5e:2x2", chips_per_host_bounds=(2, 2, 1))
        return topologies.get_topology_desc(platform="tpu", **layout).devices
    return topologies.get_topology_desc("", "cuda", topology="1x1x4", target_config=_A100).devices


def _batched(function, members, devices, shape=()):
    mesh, split = Mesh(devices, ("members",)), PartitionSpec("members")
    function = jax.vmap(function)
    if len(devices) > 1:
        function = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split)
    dtype, sharding = jnp.result_type(float), NamedSharding(mesh, split)
    given = jax.ShapeDtypeStruct((members, *shape), dtype, sharding=sharding)
    return jax.jit(function).lower(given).compile(), members // len(devices)


def _value(model, method, x=1.0):
    def value(k):
        solution = tiba.solve(model(k), method)
        return jnp.sum(solution(x)), solution.status

    return value


def _sweep(model, method, plan, members, devices):
    """The program that `sweep` runs on a long batch."""
    runner = Runner(model, jnp.ones(()), None, 0, members, tuple(devices), None)
    (group,) = runner.trace(as_batch(np.ones(2), "params"), method)
    chunked = runner.compile(group, plan)
    chunked.prepare(memory.LARGEST_BLOCK * len(devices))
    return chunked.program.compiled, chunked.program.block


def _pantograph(q):
    return varying_lags.pantograph(q=q)


def _subdiffusion(rate, count=1000):
    def rhs(t, u):
        return rate * count**2 * jnp.diff(jnp.pad(u, 1), 2)

    start = tiba.initial(large.lowest_mode(count)[0])
    return tiba.FractionalDE(interval=(0, 1), order=0.5, rhs=rhs, boundary=start)


def _well(p):
    kernel = tiba.Convolution(lambda lag: p[0] * jnp.exp(-lag / p[1]))
    rain = tiba.Table(_DAYS, np.cos(_DAYS) ** 2, kind="step")
    return tiba.Response(interval=(0, _DAYS[-1]), kernel=kernel, signal=rain)


def _fit(model, initial, x, members, devices):
    def fit(y):
        found = tiba.calibrate(model, initial, x, y)
        return found.params, found.stderr, found.status

    return _batched(fit, members, devices, x.shape)


def _blocks(model, initial, x, y, members, devices):
    """The program that `calibrate` runs on a batch like `y`. A first fit runs on the CPU."""
    origin = vars(tiba.calibrate(model, initial, x, y, progress=False))["_kept"]
    runs, task = origin.fitting.runs, Task(copies(origin.measured, np.arange(members)))
    fitter = with_projections(runs.quick, task.measured) if runs.quick else runs.fitter
    chunked = block_program(fitter, task, tuple(devices)).chunked
    return chunked.program.compiled, chunked.program.block


def programs():
    """By name: compile(members, devices), and its batches. None is the default chunk."""
    cases = {name: (known.model, known.method) for name, known in KNOWN.items()}
    cases["Mapped"] = (models.power_law, None)
    cases["Marching"] = (sweeps.brusselator, tiba.Marching(panels=_ROOM))
    found, plain, chunks = {}, [(64, 1), (1024, 1), (1024, 4)], [(1024, 1), (None, 1), (None, 4)]
    for name, (model, method) in cases.items():
        value, plan = _value(model, method), Plan(_ROOM, True) if name == "Marching" else Plan()
        found[f"{name} solve"] = partial(_batched, value), plain
        found[f"{name} gradient"] = partial(_batched, jax.grad(value, has_aux=True)), plain
        found[f"{name} sweep"] = partial(_sweep, model, method, plan), chunks
    found["renewal sweep"] = partial(_sweep, sweeps.epidemic, tiba.Marching(), plan), chunks[:2]
    found["Mapped fit"] = partial(_fit, models.power_law, 0.0, np.linspace(1, 3, 41)), plain
    found["Sampled fit"] = partial(_fit, _well, np.ones(2), _DAYS), plain
    for name, model in [("lag", _pantograph), ("point", varying_lags.paul)]:
        value = _value(model, tiba.Marching(panels=_ROOM, events=32), 5.0)
        found[f"varying {name} solve"] = partial(_batched, value), plain[:1]
        found[f"varying {name} gradient"] = (
            partial(_batched, jax.grad(value, has_aux=True)),
            plain[:1],
        )
    value = _value(_subdiffusion, tiba.Marching(panels=64))
    found["banded solve"] = partial(_batched, value), [(1, 1)]
    found["banded gradient"] = partial(_batched, jax.grad(value, has_aux=True)), [(1, 1)]
    value = _value(large.ring().problem, tiba.Marching(panels=_ROOM))
    found["links gradient"] = partial(_batched, jax.grad(value, has_aux=True)), [(1, 1)]
    tissue, study = jobs.tissue(), subjects.study()
    found["tissue blocks"] = partial(_blocks, *tissue[:4]), plain[1:]
    joint = subjects.patient, study.initial(), study.x
    found["joint fit"] = partial(_fit, *joint), [(1, 1)]
    found["joint blocks"] = partial(_blocks, *joint, study.y), plain[:1]
    return found


def _row(name, compile, members, devices):
    start = time.perf_counter()
    compiled, block = compile(members, devices)
    seconds, program = time.perf_counter() - start, loops_of(compiled.as_text())
    step = program.step() if name.startswith(("Marching", "renewal")) else None
    return [
        name,
        f"{block:,}" + f" × {len(devices)}" * (len(devices) > 1),
        f"{seconds:.0f} s",
        f"{memory.bytes_of(compiled) / block / 1e3:,.0f} kB",
        program.total(),
        f"{step.kernels} + {step.total() - step.kernels}" if step else "",
        step.waits() if step else "",
    ]


def main():
    known = programs()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["tpu", "a100-float32", "a100-float64"])
    parser.add_argument("--only", nargs="+", choices=known, default=list(known))
    parser.add_argument("--members", type=int, help="this batch alone, on one device")
    arguments = parser.parse_args()
    if len(Path("/proc/net/route").read_text().splitlines()) > 1:
        sys.exit("libtpu asks a cloud's metadata address. Use .ci/vendors, which has no network.")
    jax.config.update("jax_enable_x64", arguments.target.endswith("64"))
    memory.UNREPORTED_MEMORY = _DEVICE_BYTES
    devices, failures = described_devices(arguments.target), []

    def rows():
        for name in arguments.only:
            compile, batches = known[name]
            for members, count in [(arguments.members, 1)] if arguments.members else batches:
                try:
                    yield _row(name, compile, members, devices[:count])
                except Exception as error:  # the other programs are still of interest
                    failures.append(error)
                    yield [name, f"{members} / {count}", f"FAILED: {str(error)[:300]!r}"]

    header = ["program", "members", "compiling", "memory for each", "kernels"]
    print_table(arguments.target, [*header, "in a step + its loops", "loops that wait"], rows())
    if failures:
        raise failures[0]


if __name__ == "__main__":
    main()
