"""What marching costs: by horizon, for a gradient, and beside diffrax on a stiff Prony kernel."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from .references import catalogue, exponential_memory_solution
from .timing import best_times, print_table, show

TARGET = 1e-8
_RATES = 10.0 ** np.arange(-2, 8)
_WEIGHTS = 0.1 * _RATES
_END = 20.0
_X = np.linspace(0, _END, 11)[1:]


def _jitted(function, *arguments):
    return functools.partial(jax.jit(function), *jax.device_put(arguments))


def horizons():
    def solve(end):
        solution = tiba.solve(catalogue.multi_term(end), tiba.Marching())
        return solution(end), solution.ok

    run, ends = jax.jit(solve), [50.0, 500.0, 5000.0]
    results = [run(end) for end in ends]
    times = best_times(*(functools.partial(run, end) for end in ends), rounds=3)
    rows = [
        [f"{end:g}", f"{abs(y - np.sin(end) - np.cos(end)):.0e}", ok, show(t), f"{t / before:.1f}"]
        for end, (y, ok), t, before in zip(ends, results, times, times[:1] + times)
    ]
    header = ["horizon", "error", "ok", "time", "ratio to the row above"]
    print_table("Two fractional derivatives, by horizon", header, rows)


def gradients():
    def value(panels, numbers):
        return tiba.solve(catalogue.pendulum(*numbers, end=100), tiba.Marching(panels=panels))(
            100.0
        )

    runs = {
        f"{name}, room for {panels} panels": _jitted(
            transform(functools.partial(value, panels)), np.array([2.0, 0.03])
        )
        for panels in (256, 4096)
        for name, transform in [("solve", lambda f: f), ("gradient", jax.grad)]
    }
    times = best_times(*runs.values())
    rows = [[name, show(t), f"{t / times[0]:.2f}"] for name, t in zip(runs, times)]
    print_table("A fractional pendulum to x = 100", ["run", "time", "ratio to the first row"], rows)


def _ours(tol, start):
    kernel = tiba.Convolution(lambda u: jnp.sum(_WEIGHTS * jnp.exp(-_RATES * u)))
    terms = dict(coefficients=[1, 0, 1], integrals=[tiba.Volterra(kernel)])
    problem = tiba.LinearIDE(interval=(0, _END), boundary=tiba.initial(start, 0), **terms)
    return tiba.solve(problem, tiba.Marching(panels=256), tol=tol)(_X)


def _theirs(solver, tol, start):
    def field(x, state, _):
        y, slope, memory = state[0], state[1], state[2:]
        return jnp.concatenate(
            [jnp.stack([slope, -y - memory.sum()]), _WEIGHTS * y - _RATES * memory]
        )

    control = diffrax.PIDController(tol, tol, pcoeff=0.3, icoeff=0.4)
    first, saved = jnp.zeros(12).at[0].set(start), diffrax.SaveAt(ts=_X)
    options = dict(saveat=saved, stepsize_controller=control, max_steps=10**5, throw=False)
    return diffrax.diffeqsolve(diffrax.ODETerm(field), solver, 0, _END, None, first, **options).ys[
        :, 0
    ]


def prony():
    exact = exponential_memory_solution([1, 0, 1], [], [1, 0], _WEIGHTS, _RATES, 0 * _RATES)(_X)

    def loosest(solve):
        """The run at the loosest tolerance that meets the target."""
        run = jax.jit(solve)
        for tol in 10.0 ** -np.arange(3, 13.5, 0.5):
            error = np.abs(run(tol, 1.0) - exact).max()
            if error < TARGET:
                break
        return functools.partial(run, tol, 1.0), tol, error

    solvers = {"tiba_jax, Marching": _ours} | {
        f"diffrax, {kind.__name__}": functools.partial(_theirs, kind())
        for kind in (diffrax.Kvaerno5, diffrax.Kvaerno4, diffrax.Kvaerno3)
    }
    runs, tols, errors = zip(*map(loosest, solvers.values()))
    times = best_times(*runs, rounds=3)
    rows = [
        [name, f"{tol:.0e}", f"{error:.0e}", show(t), f"{t / times[0]:.2f}"]
        for name, tol, error, t in zip(solvers, tols, errors, times)
    ]
    header = ["solver", "tolerance", "error", "time", "ratio to the first row"]
    print_table("A ten-term Prony kernel, with rates from 0.01 to 10⁷", header, rows)


def report():
    horizons()
    gradients()
    prony()
