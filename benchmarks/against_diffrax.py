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


def _batched(function, block=models.MEMBERS):
    run = jax.jit(lambda rates: jax.lax.map(function, rates, batch_size=block))
    return functools.partial(run, jnp.asarray(RATES))


def _tuned(function):
    """The fastest way to batch `function`: at once, or in blocks that fit the cache."""
    runs = [_batched(function, block) for block in (128, 512, models.MEMBERS)]
    return runs[np.argmin(best_times(*runs))]


def _sweep(size, rates=RATES):
    return lambda: tiba.sweep(models.fading, rates, at=2.0, method=tiba.Mapped(size), tol=1).values


def report(ax):
    exact = np.array([fading_solution(rate)(2.0) for rate in RATES[_CHECKED]])

    def cheapest(label, settings, make):
        """The first setting that meets the target. All that were tried are drawn."""
        points = []
        for setting in settings:
            run = make(setting)
            error = np.abs(np.asarray(jax.tree.leaves(run())[0])[_CHECKED] / exact - 1).max()
            points.append((best_times(run, rounds=3)[0] / models.MEMBERS, error))
            if error < TARGET:
                break
        ax.loglog(*zip(*points), "o-", label=label)
        return setting, run, error

    def with_estimate(size, rate):
        solution = tiba.solve(models.fading(rate), tiba.Mapped(size))
        return solution(2.0), solution.error_estimate

    size, batched, our_error = cheapest(
        "tiba_jax",
        (8, 10, 12, 13, 14, 16),
        lambda size: _batched(functools.partial(with_estimate, size)),
    )
    tolerance, adaptive, peer_error = cheapest(
        "diffrax, adaptive",
        (1e-7, 1e-8, 3e-9, 1e-9, 5e-10, 2e-10, 1e-10),
        lambda tolerance: _batched(functools.partial(_dopri8, tolerance=tolerance)),
    )
    steps, _, fixed_error = cheapest(
        "diffrax, fixed steps",
        (2, 4, 5, 6, 7, 8, 10),
        lambda steps: _batched(functools.partial(_dopri8, steps=steps)),
    )
    ax.set(title="fading memory", xlabel="seconds for each member", xlim=(3e-7, 1e-5))

    forward = diffrax.ForwardMode()
    peer = functools.partial(_dopri8, tolerance=tolerance)
    gradient = jax.grad(functools.partial(with_estimate, size), has_aux=True)
    many, in_blocks = _sweep(size, np.linspace(0.5, 2, models.MANY)), _tuned(peer)
    contests = {
        "solve: `jit(vmap)` for both": (batched, adaptive),
        "solve: `jit(vmap)` / its best blocks": (batched, in_blocks),
        "solve: `sweep`, which traces the model / its best blocks": (_sweep(size), in_blocks),
        f"solve: `sweep` of {models.MANY:,} / its best blocks": (many, in_blocks),
        f"solve: the same / {steps} fixed steps, no error control ({fixed_error:.0e})": (
            many,
            _tuned(functools.partial(_dopri8, steps=steps)),
        ),
        "gradient: best blocks / `jit(vmap)`": (
            ours_tuned := _tuned(gradient),
            _batched(jax.grad(peer)),
        ),
        "gradient: best blocks for both": (ours_tuned, _tuned(jax.grad(peer))),
        "gradient: `jit(vmap)` for both": (_batched(gradient), _batched(jax.grad(peer))),
        "gradient: best blocks, diffrax in forward mode": (
            ours_tuned,
            _tuned(jax.jacfwd(functools.partial(peer, adjoint=forward))),
        ),
    }
    rows = []
    for name, pair in contests.items():
        counts = [models.MANY if run is many else models.MEMBERS for run in pair]
        first, second = np.divide(best_times(*pair, rounds=15), counts)
        rows.append([name, show(first), show(second), f"{first / second:.2f}"])
    title = (
        f"Beside diffrax's Dopri8, for each member (size {size}, error {our_error:.0e}; "
        f"tolerance {tolerance:g}, error {peer_error:.0e})"
    )
    print_table(title, ["comparison", "tiba_jax", "diffrax", "ratio"], rows)
