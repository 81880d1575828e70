"""First calls, each in a new process, with and without JAX's persistent cache."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from . import models
from .references import catalogue, delays, inverse, jobs, power_solution, subjects
from .timing import best_times, once, print_table, show


def _pendulum():
    import diffrax

    term = diffrax.ODETerm(lambda x, y, _: jnp.array([y[1], -jnp.sin(y[0])]))
    options = dict(stepsize_controller=diffrax.PIDController(1e-8, 1e-8))
    return lambda: (
        diffrax.diffeqsolve(term, diffrax.Kvaerno5(), 0, 10, None, np.array([2.0, 0]), **options).ys
    )


def _checked(run, *arguments, ok=True):
    def call():
        assert np.all(jax.device_get(run(*arguments).status) == 0) == ok

    return call


def _calibration():
    x = np.linspace(1, 3, 41)
    data = power_solution(-0.5)(x) + 1e-4 * np.random.default_rng(0).normal(size=41)
    return _checked(tiba.calibrate, models.power_law, -0.1, x, data)


def _hopeless():
    forcing = lambda x: jnp.sin(1 / x) / x**2  # noqa: E731
    return tiba.VIDE(interval=(0, 1), r=forcing, boundary=tiba.dirichlet(0, 0))


# Each makes its call ready, so that no datum is timed.
CALLS = {
    "diffrax's Kvaerno5 on a pendulum": _pendulum,
    "a linear `solve`": lambda: _checked(tiba.solve, models.power_law(-0.5)),
    "a nonlinear `solve`": lambda: _checked(tiba.solve, catalogue.population(0.5)),
    "a `sweep` of 100 members": lambda: _checked(
        lambda params: tiba.sweep(models.tempered, params, at=2.0), models.five_parameters(100)
    ),
    "`calibrate` of one parameter": _calibration,
    "`solve_adaptive`, a Josephson junction": lambda: _checked(
        tiba.solve_adaptive, catalogue.josephson()
    ),
    "`solve_adaptive`, an epidemic": lambda: _checked(tiba.solve_adaptive, catalogue.renewal()),
    "`solve_adaptive`, a layer of width 0.001": lambda: _checked(
        tiba.solve_adaptive, catalogue.layer().problem
    ),
    "`solve_adaptive` giving up on y'' = sin(1/x)/x²": lambda: _checked(
        tiba.solve_adaptive, _hopeless(), ok=False
    ),
}


def _brusselator(b):
    field = lambda u, v: [1 - (b + 1) * u + u**2 * v, b * u - u**2 * v]  # noqa: E731
    return tiba.solve(catalogue.fractional(field, [0.8, 0.7], 100, [1.2, 2.8]))(100.0)[0]


def _mackey_glass(gain):
    return tiba.solve(delays.mackey_glass(gain=gain))(300.0)


def _epidemic(reproduction):
    return tiba.solve(catalogue.renewal(reproduction, by_lag=True))(30.0)


def _inside_jit(function, parameter):
    def call():
        assert np.isfinite(jax.jit(function)(parameter))

    return lambda: call


MARCHED = {
    "the Brusselator": (_brusselator, 3.0),
    "Mackey–Glass": (_mackey_glass, 0.2),
    "a renewal epidemic": (_epidemic, 2.5),
}
# Inside the user's own `jit`, where none of our compiler options apply.
INSIDE_JIT = {
    f"{name}, {what}": _inside_jit(transform(function), parameter)
    for name, (function, parameter) in MARCHED.items()
    for what, transform in [("a solve", lambda f: f), ("a gradient", jax.grad)]
}

PLAIN = {
    f"{name}, a plain solve": lambda function=function, parameter=parameter: (
        lambda: jax.block_until_ready(function(parameter))
    )
    for name, (function, parameter) in MARCHED.items()
}


def _unknown_kernel():
    data = inverse.correlation(inverse.KERNELS["a bump"])
    data += 1e-2 * np.random.default_rng(0).normal(size=len(data))
    return _checked(tiba.calibrate, inverse.relaxing, tiba.Unknown((0, 6), 1), inverse.TIME, data)


def _schedules(as_sets=False):
    return _checked(tiba.calibrate, *jobs.dosing_schedules(as_sets))


FITTED_RECORDS = ["a borehole", "a well", "a tissue"]
FITS = {name: lambda name=name: _checked(jobs.JOBS[name]().by_us) for name in FITTED_RECORDS}
FITS |= {
    "five dosing schedules": _schedules,
    "the same, as the sets of a joint fit": functools.partial(_schedules, as_sets=True),
    "twelve subjects": lambda: _checked(subjects.study().by_us),
    "twelve subjects from a population": lambda: _checked(subjects.study().population),
    "an unknown kernel": _unknown_kernel,
}


@functools.cache
def _import_time(package):
    """From the start of a process, JAX included."""
    run = functools.partial(subprocess.check_call, [sys.executable, "-c", f"import {package}"])
    return best_times(run, rounds=2)[0]


def run_alone(name, cache=None):
    """Its seconds, those with the imports, its programs, and how many the cache supplies."""
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", __spec__.name, name, *([cache] if cache else [])]
    done = subprocess.run(command, check=True, capture_output=True, text=True, env=settings)
    seconds, *counts = map(float, done.stdout.split())
    return seconds, seconds + _import_time("diffrax" if "diffrax" in name else "tiba_jax"), *counts


def report(rounds=3):
    runs = np.array([[run_alone(name) for name in CALLS] for _ in range(rounds)])
    ratios = np.median(runs[:, :, :2] / runs[:, :1, :2], axis=0)
    with tempfile.TemporaryDirectory() as cache:
        warm = [[run_alone(name, cache) for _ in range(2)][1][0] for name in CALLS]
    rows = [
        [name, show(run[0]), f"{ratio[0]:.2f}", f"{ratio[1]:.2f}", f"{run[2]:.0f}", show(cached)]
        for name, run, ratio, cached in zip(CALLS, np.median(runs, axis=0), ratios, warm)
    ]
    header = ["first call", "time", "ratio", "with imports", "programs", "from the cache"]
    print_table("First calls, as ratios to the first row", header, rows)


def _beside_diffrax(title, calls, rounds):
    """diffrax runs before and after each call, so that both see the same drift."""
    reference, runs = next(iter(CALLS)), []
    after = run_alone(reference)[0]
    for name in list(calls) * rounds:
        before, own, after = after, run_alone(name)[0], run_alone(reference)[0]
        runs.append((own, 2 * own / (before + after)))
    medians = np.median(np.reshape(runs, (rounds, -1, 2)), axis=0)
    rows = [[name, show(own), f"{ratio:.2f}"] for name, (own, ratio) in zip(calls, medians)]
    print_table(title, ["first call", "time", "ratio to diffrax"], rows)


def report_marching(rounds=3):
    _beside_diffrax("First calls of Marching", PLAIN | INSIDE_JIT, rounds)


def report_fits(rounds=3):
    _beside_diffrax("First fits", FITS, rounds)


def _measure(name, cache=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    call, events = (CALLS | PLAIN | INSIDE_JIT | FITS)[name](), []
    jax.block_until_ready(jax.device_put(0))  # which starts the backend
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = once(call)
    counted = ("backend_compile_duration", "cache_retrieval_time_sec")
    print(seconds, *(sum(event.endswith(ending) for event in events) for ending in counted))


if __name__ == "__main__":
    _measure(*sys.argv[1:]) if len(sys.argv) > 1 else report()
