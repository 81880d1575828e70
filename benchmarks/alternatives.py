"""Designs that the library does not use, timed against it: `python -m benchmarks.alternatives`."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import gmres

import tiba_jax as tiba

from . import models
from .timing import best_times, print_table, show


def _fixed_point(matrix, rhs, steps=20):
    """Richardson's iteration on the second-kind system, with the boundary rows eliminated."""
    inverse = jnp.linalg.inv(matrix[-2:, -2:])

    def step(_, w):
        starts = inverse @ (rhs[-2:] - matrix[-2:, :-2] @ w[:-2])
        unknowns = w.at[-2:].set(starts)
        return unknowns.at[:-2].add((matrix @ unknowns - rhs)[:-2])  # the diagonal is about −1

    return jax.lax.fori_loop(0, steps, step, jnp.zeros_like(rhs))


def iterative():
    assemble = jax.jit(jax.vmap(lambda params: tiba.assemble(models.tempered(params))))
    matrices, rhs = assemble(models.five_parameters())
    solvers = {
        "LU": jnp.linalg.solve,
        "GMRES, 16 steps": lambda a, b: gmres(a, b, tol=1e-14, restart=16, maxiter=1)[0],
        "fixed point, 20 steps": _fixed_point,
    }
    runs = [
        jax.jit(lambda *system, f=f: jax.lax.map(lambda pair: f(*pair), system, batch_size=32))
        for f in solvers.values()
    ]
    times = best_times(*(lambda run=run: run(matrices, rhs) for run in runs))
    exact, rows = np.linalg.solve(matrices, rhs[..., None])[..., 0], []
    for name, run, seconds in zip(solvers, runs, times):
        error = np.abs(run(matrices, rhs) - exact).max(axis=1) / np.abs(exact).max(axis=1)
        rows.append([name, show(seconds / models.MEMBERS), f"{np.mean(error < 1e-11):.0%}"])
    header = ["solver", "for each member", "members within 1e-11"]
    print_table("The linear solve alone, at size 49", header, rows)


def _time_sweep():
    params = models.five_parameters()
    (seconds,) = best_times(lambda: tiba.sweep(models.tempered, params, at=2.0))
    return show(seconds / models.MEMBERS)


def devices():
    def run(count):
        command = [sys.executable, "-m", __spec__.name, count]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    rows = [["one device, a thread for each core", run("1")], ["two devices", run("2")]]
    print_table("The sweep on CPU devices", ["layout", "for each member"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
        print(_time_sweep())
    else:
        iterative()
        devices()
