"""Jobs whose time could depend on something that should not matter, each beside its plain form."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from .references import delays
from .sweeps import brusselator
from .timing import best_times, print_table, show


def _sweep(model, members, at):
    return lambda: tiba.sweep(model, members, at=at, tol=1e-6, progress=False).values


def _crowded(rate):
    memory = tiba.Volterra(tiba.Convolution(lambda u: rate * jnp.exp(-rate * u)))
    terms = dict(integrals=[memory], boundary=tiba.initial(0.5), order=1)
    return tiba.NonlinearIDE(
        interval=(0, 60), rhs=lambda x, y, m: y[0] * (1 - m[0]) + 0.3 * jnp.sin(3 * x), **terms
    )


def _diffusion(count=100):
    matrix = count**2 / 10 * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))
    start = tiba.initial(np.sin(np.pi * np.arange(1, count + 1) / (count + 1)))
    terms = dict(rhs=lambda x, y: matrix @ y - y**3, boundary=start)
    return lambda: tiba.solve(tiba.FractionalDE(interval=(0, 1), order=0.6, **terms))(1.0)


@contextlib.contextmanager
def _a_busy_core():
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def _pairs():
    many = _sweep(brusselator, np.linspace(2.9, 3.1, 256), 100.0)
    for count in (50, 127):
        few = _sweep(brusselator, np.linspace(2.9, 3.1, count), 100.0)
        yield f"a sweep of {count} Brusselators", "one of 256", *best_times(few, many, rounds=3)

    rates = np.linspace(1, 2, 256)
    sweeps = (_sweep(_crowded, members, 50.0) for members in (np.append(rates[1:], 1e3), rates))
    yield "a sweep of 256 with one fast kernel", "none", *best_times(*sweeps, rounds=3)

    def voltage(current):
        return tiba.solve(delays.neurons(current))(15.0)[0]

    value, slope = jax.jit(voltage), jax.jit(jax.grad(voltage))
    for current in (60.0, 80.0, 100.0):
        both = best_times(lambda i=current: slope(i), lambda i=current: value(i), rounds=3)
        yield f"the gradient of two neurons, at a current of {current:.0f}", "their solve", *both

    solve = _diffusion()
    (idle,) = best_times(solve, rounds=3)
    with _a_busy_core():
        yield "100 components, with one core busy", "both idle", *best_times(solve, rounds=3), idle


def report():
    rows = [[job, plain, show(own), f"{own / other:.2f}"] for job, plain, own, other in _pairs()]
    print_table("Awkward jobs", ["job", "beside", "time", "ratio"], rows)
