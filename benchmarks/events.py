"""What doses cost by their number, and a bouncing oscillator beside diffrax's restarts."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import tiba_jax as tiba

from .event_families import KINDS, bouncing
from .timing import best_times, print_table, show

_BOUNCE, _END = np.array([-0.1, 0.95, 0.5, 1.0]), 30.0


def _dosed(count, order):
    terms = dict(boundary=tiba.initial(1), events=[tiba.Jump(np.arange(1.0, count + 1), 1)])
    problem = tiba.FractionalDE(
        interval=(0, count + 1), order=order, rhs=lambda x, y: -0.3 * y, **terms
    )
    return tiba.solve(problem).ok


def _doses():
    counts = [10, 100, 1000]
    runs = [functools.partial(jax.jit(functools.partial(_dosed, count)), 0.7) for count in counts]
    times = best_times(*runs, rounds=3)
    rows = [
        [count, bool(run()), show(time), f"{time / before:.1f}"]
        for count, run, time, before in zip(counts, runs, times, times[:1] + times)
    ]
    print_table("Doses under D^0.7", ["doses", "ok", "time", "ratio to the row above"], rows)


def _by_restarts(p, tol):
    """All restarts are in one compiled loop."""
    floor, restitution, weight, rate = p
    term = diffrax.ODETerm(
        lambda x, s, _: jnp.array([s[1], -4 * s[0] + weight * s[2], s[0] - rate * s[2]])
    )
    event = diffrax.Event(
        lambda t, y, args, **_: y[0] - floor, optimistix.Newton(1e-12, 1e-12), direction=False
    )
    options = dict(
        stepsize_controller=diffrax.PIDController(tol, tol, dtmax=0.5), event=event, throw=False
    )

    def stretch(carry):
        run = diffrax.diffeqsolve(term, diffrax.Dopri8(), carry[0], _END, 0.01, carry[1], **options)
        return run.ts[-1], run.ys[-1] * jnp.array([1, -restitution, 1])

    return jax.lax.while_loop(lambda c: c[0] < _END, stretch, (0.0, jnp.array([1.0, 0, 0])))[1][0]


def _by_marching(p, tol):
    return tiba.solve(bouncing(p, _END), tiba.Marching(panels=256, events=64), tol=tol)(_END)


def _bounces():
    exact, rows, runs = KINDS["bounces"].exact(_BOUNCE, _END), [], []
    for name, solver in [("tiba_jax", _by_marching), ("diffrax, Dopri8", _by_restarts)]:
        compiled = jax.jit(solver)
        tol = next(t for t in 10.0 ** -np.arange(3, 14) if abs(compiled(_BOUNCE, t) - exact) < 1e-8)
        runs.append(functools.partial(compiled, _BOUNCE, tol))
        rows.append([name, f"{tol:.0e}", f"{abs(runs[-1]() - exact):.0e}"])
    times = best_times(*runs)
    rows = [[*row, show(time), f"{time / times[1]:.1f}"] for row, time in zip(rows, times)]
    header = ["solver", "tolerance", "error", "time", "ratio to diffrax"]
    print_table("A bouncing oscillator with an exponential kernel", header, rows)


def report():
    _doses()
    _bounces()
