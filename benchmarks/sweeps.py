"""Marched sweeps, whose blocks share their panels, beside one jitted solve."""

import jax
import numpy as np

import tiba_jax as tiba
from tiba_jax.numerics.arrays import to_working
from tiba_jax.studies.sweep.batches import as_batch
from tiba_jax.studies.sweep.runner import Runner
from tiba_jax.studies.sweep.steps import Plan, may_share

from .references import catalogue
from .timing import best_times, once, print_table, show

MEMBERS, TOL = 2048, 1e-7


def epidemic(reproduction):
    return catalogue.renewal(reproduction, by_lag=True)


def brusselator(b, end=100):
    field = lambda u, v: [1 - (b + 1) * u + u**2 * v, b * u - u**2 * v]  # noqa: E731
    return catalogue.fractional(field, [0.8, 0.7], end, [1.2, 2.8])


def on_shared_panels(model, params, at, tol=None, room=1024, method=None):
    """The `Sweep` of one block, before any member that is not `ok` is solved again alone."""
    batch, tol = as_batch(params, "params"), tol and to_working(tol)
    runner = Runner(model, to_working(at), tol, 0, batch.size, tuple(jax.devices()[:1]), None)
    (group,) = runner.trace(batch, method or tiba.Marching())
    assert may_share(group)
    shared = group.traced, group.scalars, runner.at, tol
    program = runner.compile(group, Plan(room, shares=True))
    return tiba.Sweep(*program(batch.size, group.rows, shared, lambda _: None)[:3])


def _shuffled(low, high):
    return np.random.default_rng(0).uniform(low, high, MEMBERS)


# The model, its members, the one that is solved alone, and where y is wanted.
SWEEPS = {
    "an epidemic, with R from 1.2 to 2.5": (epidemic, np.linspace(1.2, 2.5, MEMBERS), 2.5, 30.0),
    "the Brusselator, with its 3 from 2.9 to 3.1": (
        brusselator,
        np.linspace(2.9, 3.1, MEMBERS),
        3.0,
        100.0,
    ),
    "the same from 1.5 to 4, in random order": (brusselator, _shuffled(1.5, 4), 3.0, 100.0),
}


def _row(name, model, members, one, at):
    alone = jax.jit(lambda p: tiba.solve(model(p), tol=TOL)(at))

    def swept():
        return tiba.sweep(model, members, at=at, tol=TOL, progress=False)

    first, result = once(swept)
    single, whole = best_times(
        lambda: [alone(one).block_until_ready() for _ in range(10)], swept, rounds=2
    )
    single, each = single / 10, whole / MEMBERS
    return [
        name,
        int(result.ok.sum()),
        show(first),
        show(each),
        show(single),
        f"{each / single:.3f}",
    ]


def report():
    header = ["sweep", "ok", "first call", "a member", "one jitted solve", "ratio"]
    rows = (_row(name, *case) for name, case in SWEEPS.items())
    print_table(f"Marched sweeps of {MEMBERS:,}", header, rows)
