"""Fractional systems beside pycaputo, and beside the Adams method that a JAX user would write."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.fode import caputo
from pycaputo.stepping import evolve

import tiba_jax as tiba

from .references import catalogue
from .references.catalogue import brusselator
from .timing import best_times, once, print_table, show

TARGET = 1e-7
_ORDERS, _START, _END = np.array([0.8, 0.7]), np.array([1.2, 2.8]), 100.0
_EXACT = np.array(catalogue.FRACTIONAL["Brusselator"].answer[100])
_MEMBERS = 1024
# The first member is the problem whose answer is known.
_STARTS = _START * (1 + np.linspace(0, 0.2, _MEMBERS))[:, None]


def _error(y):
    return np.abs(np.asarray(y) - _EXACT).max() / np.abs(_EXACT).max()


def _pycaputo(kind, step):
    def jacobian(_, y):
        return np.array([[2 * y[0] * y[1] - 4, y[0] ** 2], [3 - 2 * y[0] * y[1], -(y[0] ** 2)]])

    own = dict(corrector_iterations=1) if kind is caputo.PECE else dict(source_jac=jacobian)
    method = kind(
        ds=tuple(map(CaputoDerivative, _ORDERS)),
        control=make_fixed_controller(step, tstart=0.0, tfinal=_END),
        source=lambda _, y: np.array(brusselator(*y)),
        y0=(_START,),
        **own,
    )
    *_, last = evolve(method, dtinit=step)
    return last.y


def _adams(steps, starts):
    """Diethelm, Ford and Freed's predictor and corrector, for a batch of starts (B, 2)."""
    lag, order, start = np.arange(steps + 2.0)[None, :], _ORDERS[:, None], starts.T
    scale = (_END / steps) ** order / np.vectorize(math.gamma)(order + 2)
    predictor = scale * (order + 1) * np.diff(lag**order)[:, :-1]
    corrector = scale * np.diff(lag ** (order + 1), 2)
    first = (lag ** (order + 1) - (lag - order) * (lag + 1) ** order)[:, :steps]
    first = jnp.asarray((scale * first - corrector).T[..., None])
    tables = jnp.pad(np.stack([predictor, corrector], 1)[..., ::-1], ((0, 0), (0, 0), (0, steps)))

    def field(y):
        return jnp.stack(brusselator(*y))

    def step(rates, index):
        weights = jax.lax.dynamic_slice_in_dim(tables, steps - 1 - index, steps, axis=2)
        predicted, known = start + jnp.stack([w @ r for w, r in zip(weights, rates)], axis=1)
        y = known + first[index] * field(start) + scale * field(predicted)
        return [r.at[index + 1].set(new, mode="drop") for r, new in zip(rates, field(y))], y

    rates = [jnp.zeros((steps, len(starts))).at[0].set(rate) for rate in field(start)]
    return jax.lax.scan(step, rates, jnp.arange(steps))[1][-1].T


def _model(start):
    return catalogue.fractional(brusselator, _ORDERS, _END, start)


def _curves():
    """Points (seconds, error) for each solver, from the loosest setting to the tightest."""
    method, curves, tolerances = tiba.Marching(panels=128), {}, (1e-4, 1e-5, 1e-6, 1e-8)

    def jitted(**options):
        run = jax.jit(lambda y, tol: tiba.solve(_model(y), method, tol=tol)(_END), **options)
        return [functools.partial(run, _START, tol) for tol in tolerances]

    def swept(tol):
        options = dict(at=_END, method=tiba.Marching(), tol=tol, progress=False)
        return tiba.sweep(_model, _STARTS, **options).values[0]

    adams = [
        functools.partial(jax.jit(lambda starts, n=steps: _adams(n, starts)[0]), _STARTS[:16])
        for steps in (2500, 5000, 10000)
    ]
    one_thread = {"xla_cpu_multi_thread_eigen": False}
    for label, runs, members in [
        ("tiba_jax, one solve", jitted(), 1),
        ("tiba_jax, one solve on one thread", jitted(compiler_options=one_thread), 1),
        ("tiba_jax, sweep member", [functools.partial(swept, tol) for tol in tolerances], _MEMBERS),
        ("Adams in JAX, batch member", adams, 16),
    ]:
        times = best_times(*runs, rounds=10 if members == 1 else 1)
        curves[label] = [(t / members, _error(run())) for t, run in zip(times, runs)]
    for kind in (caputo.Trapezoidal, caputo.PECE):
        timed = (once(functools.partial(_pycaputo, kind, step)) for step in (0.04, 0.02, 0.01))
        curves[f"pycaputo, {kind.__name__}"] = [(seconds, _error(y)) for seconds, y in timed]
    return curves


def against_peers(path):
    curves, figure = _curves(), Figure(figsize=(6, 3.6), layout="constrained")
    ax, baseline, rows = figure.subplots(), curves["pycaputo, PECE"][-1][0], []
    for label, points in curves.items():
        ax.loglog(*zip(*points), "o-", label=label)
        seconds, error = min((p for p in points if p[1] < TARGET), default=points[-1])
        rows.append([label, f"{error:.0e}", show(seconds), f"1/{baseline / seconds:.3g}"])
    ax.set(title="fractional Brusselator to x = 100", xlabel="seconds", ylabel="relative error")
    ax.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    header = ["solver", "error", "time", "ratio to the last row"]
    print_table("The fractional Brusselator to x = 100", header, rows)
