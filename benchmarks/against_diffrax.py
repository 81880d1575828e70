"""Time at equal error beside diffrax, on an exponential kernel rewritten as an ODE."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from . import models
from .references import fading_solution
from .timing import best_times, print_table, show

TARGET = 1e-10
RATES = np.linspace(0.5, 2, models.MEMBERS)
_CHECKED = [0, models.MEMBERS // 3, -1]


def _dopri8(rate, tolerance=None, steps=None, adjoint=None):
    def field(x, state, _):
        y, slope, memory = state
        return slope, 0.1 * slope + y + 1 + memory, y - rate * memory

    control = (
        diffrax.PIDController(tolerance, tolerance) if tolerance else diffrax.ConstantStepSize()
    )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Dopri8(),
        0.0,
        2.0,
        2 / steps if steps else None,
        (1.0, 0.5, 0.0),
        stepsize_controller=control,
        max_steps=steps or 16,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(),
        throw=False,
    )
    return solution.ys[0][0]


def _batched(function):
    return functools.partial(jax.jit(jax.vmap(function)), jnp.asarray(RATES))


def _sweep(size):
    return lambda: tiba.sweep(models.fading, RATES, at=2.0, method=tiba.Mapped(size), tol=1).values


def report(ax):
    exact = np.array([fading_solution(rate)(2.0) for rate in RATES[_CHECKED]])

    def cheapest(label, settings, make):
        """The first setting that meets the target. All that were tried are drawn."""
        points = []
        for setting in settings:
            run = make(setting)
            error = np.abs(np.asarray(run())[_CHECKED] / exact - 1).max()
            points.append((best_times(run, rounds=3)[0] / models.MEMBERS, error))
            if error < TARGET:
                break
        ax.loglog(*zip(*points), "o-", label=label)
        return setting, run, error

    size, ours, our_error = cheapest("tiba_jax, sweep", (8, 10, 12, 13, 14, 16), _sweep)
    tolerance, adaptive, adaptive_error = cheapest(
        "diffrax, adaptive",
        (1e-7, 1e-8, 3e-9, 1e-9, 5e-10, 2e-10, 1e-10),
        lambda tolerance: _batched(functools.partial(_dopri8, tolerance=tolerance)),
    )
    steps, fixed, fixed_error = cheapest(
        "diffrax, fixed steps",
        (2, 4, 5, 6, 7, 8, 10),
        lambda steps: _batched(functools.partial(_dopri8, steps=steps)),
    )
    ax.set(title="fading memory, for each member", xlabel="seconds")

    def with_estimate(rate):
        solution = tiba.solve(models.fading(rate), tiba.Mapped(size))
        return solution(2.0), solution.error_estimate

    forward = diffrax.ForwardMode()
    peer = functools.partial(_dopri8, tolerance=tolerance)
    contests = {
        f"sweep / adaptive (tolerance {tolerance:g}, error {adaptive_error:.0e})": (ours, adaptive),
        "jit(vmap(solve)) / adaptive": (_batched(with_estimate), adaptive),
        f"sweep / {steps} fixed steps (error {fixed_error:.0e}, no control)": (ours, fixed),
        "reverse-mode gradient / adaptive": (
            _batched(jax.grad(with_estimate, has_aux=True)),
            _batched(jax.grad(peer)),
        ),
        "forward-mode gradient / adaptive": (
            _batched(jax.jacfwd(with_estimate, has_aux=True)),
            _batched(jax.jacfwd(functools.partial(peer, adjoint=forward))),
        ),
    }
    rows = []
    for name, pair in contests.items():
        first, second = (t / models.MEMBERS for t in best_times(*pair, rounds=15))
        rows.append([name, show(first), show(second), f"{first / second:.2f}"])
    title = f"Beside diffrax's Dopri8, for each member (size {size}, error {our_error:.0e})"
    print_table(title, ["comparison", "tiba_jax", "diffrax", "ratio"], rows)
