"""Peak memory of whole processes: `python -m benchmarks.memory`."""

import resource
import subprocess
import sys

import jax
import numpy as np

import tiba_jax as tiba

from . import models, sweeps
from .references import catalogue, large, records
from .timing import once, print_table, show


def _one(method):
    member = {name: column[0] for name, column in models.five_parameters().items()}
    return tiba.solve(models.tempered(member), method, tol=1)(2.0)


def _dampers(count):
    sea = records.buoy_tables()
    dampers = np.linspace(0, 3e5, count)
    assert tiba.sweep(lambda damper: records.buoy(damper, *sea), dampers, at=3599.0).ok.all()


def _marched(model, low, high):
    assert tiba.sweep(model, np.linspace(low, high, 10**5), at=30.0, tol=sweeps.TOL).ok.all()


def _solved(known):
    y, exact = tiba.solve(known.problem, progress=False), known[1](np.array([1e-9, 1]))
    assert y.ok and np.abs(y(1.0) - exact[1]).max() < 1e-8 * exact.max()


JOBS = {
    "a million members at size 32": lambda: tiba.sweep(
        models.tempered, models.five_parameters(10**6), at=2.0, method=tiba.Mapped(32), tol=1e-5
    ),
    "a million members on the defaults": lambda: tiba.sweep(
        models.tempered, models.five_parameters(10**6), at=2.0
    ),
    "Uniform(1024)": lambda: _one(tiba.Uniform(1024)),
    "Mapped(512)": lambda: _one(tiba.Mapped(512)),
    "Marching to x = 5000, with two fractional derivatives": lambda: tiba.solve(
        catalogue.multi_term(), tiba.Marching()
    ),
    "100,000 marched epidemics": lambda: _marched(sweeps.epidemic, 1.2, 2.5),
    "100,000 fractional Brusselators": lambda: _marched(sweeps.brusselator, 2.9, 3.1),
    "subdiffusion on 100,000 points": lambda: _solved(catalogue.subdiffusion(10**5)),
    "subdiffusion on 100 × 100 points": lambda: _solved(large.subdiffusion_on_a_square(100)),
    "a fit of rough Heston, with 100 frequencies": lambda: large.RoughHeston().by_us(),
    "100 dampers on a buoy, for an hour": lambda: _dampers(100),
    "1,000 dampers": lambda: _dampers(1000),
}


def _peak_bytes():
    if sys.platform == "linux":  # where getrusage also counts the parent process
        with open("/proc/self/status") as status:
            return 1024 * next(int(line.split()[1]) for line in status if "VmHWM" in line)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def report():
    def run(name):
        command = [sys.executable, "-m", __spec__.name, name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split(",")

    rows = ([name, *map(str.strip, run(name))] for name in JOBS)
    print_table("Peak memory of the process", ["job", "memory", "time with compilation"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 1:
        report()
    else:
        seconds, _ = once(JOBS[sys.argv[1]])
        print(f"{_peak_bytes() / 1e9:.2f} GB, {show(seconds)}")
