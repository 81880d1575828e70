"""Mackey and Glass's equation to x = 300, with each kind of lag, beside jitcdde at equal error."""

import contextlib
import functools
import tempfile
import warnings

import jax
import jax.numpy as jnp
import jitcdde
import numpy as np
import symengine

import tiba_jax as tiba

from .lag_families import by_steps
from .references.delays import mackey_glass
from .references.varying_lags import mackey_glass_reading
from .timing import best_times, once, print_table, show

TARGET = 1e-7
_X = np.array([100.0, 200.0, 300.0])
_LAGS = np.linspace(10, 20, 1000)
_METHOD = tiba.Marching(panels=256)
# Where y is read, from a module that has `sin`, the mean lag, x and y.
POINTS = {
    "a constant lag": lambda xp, lag, x, y: x - lag,
    "lag + sin(x/10)": lambda xp, lag, x, y: x - lag - xp.sin(x / 10),
    "lag + y − 1": lambda xp, lag, x, y: x - lag - y + 1,
}


def _rate(y, past):
    return 0.2 * past / (1 + past**10) - 0.1 * y


def _model(name):
    if name == "a constant lag":
        return mackey_glass
    return lambda lag: mackey_glass_reading(lambda x, y: POINTS[name](jnp, lag, x, y[0]))


def _exact(name, lag):
    solution = by_steps(_rate, functools.partial(POINTS[name], np, lag), 1.2, 1.2, 300, 8)
    return list(map(solution, _X))


def _compile_peer(name):
    """To C, once, with the lag as a control parameter."""
    lag, y = symengine.Symbol("lag"), jitcdde.y(0)
    past = jitcdde.y(0, POINTS[name](symengine, lag, jitcdde.t, y))
    options = dict(control_pars=[lag], max_delay=_LAGS[-1] + 1, verbose=False)
    peer = jitcdde.jitcdde([_rate(y, past)], **options)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it runs setuptools
        peer.compile_C()
    return peer


def _theirs(peer, tol, lags):
    values = []
    for lag in lags:
        peer.purge_past()
        peer.constant_past([1.2])
        peer.set_parameters(lag)
        peer.set_integration_parameters(rtol=tol, atol=tol, min_step=1e-14)
        peer.adjust_diff(1e-8)
        with warnings.catch_warnings(action="ignore"):
            values.append([peer.integrate(x)[0] for x in _X])
    return np.array(values)


def _swept(model, tol, lags):
    with warnings.catch_warnings(action="ignore"):
        return tiba.sweep(model, lags, at=_X, method=_METHOD, tol=tol, progress=False).values


def _jitted(model):
    return jax.jit(
        lambda tol, lags: tiba.solve(model(lags[0]), _METHOD, tol=tol)(_X),
        compiler_options={"xla_cpu_multi_thread_eigen": False},
    )


def _loosest(solve, lags, exact):
    """The tolerance that just meets the target on `lags`, and its error."""
    for tol in 10.0 ** -np.arange(3, 14, 0.5):
        error = np.abs(np.asarray(solve(tol, lags)) - exact).max()
        if error < TARGET:
            break
    return tol, error


def _rows(name, single):
    compiling, peer = once(lambda: _compile_peer(name))
    first = once(lambda: single(np.float64(1e-3), np.array([17.0])))[0]
    yield [name, "compilation", show(first), show(compiling), f"{first / compiling:.2f}"]
    for run, ours, lags in [
        ("one solve", single, np.array([17.0])),
        ("1,000 lags", functools.partial(_swept, _model(name)), _LAGS),
    ]:
        solvers, checked = [ours, functools.partial(_theirs, peer)], lags[::333]
        exact = np.array([_exact(name, lag) for lag in checked])
        found = [_loosest(solve, checked, exact) for solve in solvers]
        runs = [functools.partial(solve, tol, lags) for solve, (tol, _) in zip(solvers, found)]
        times = best_times(*runs, rounds=7 if len(lags) == 1 else 1)
        cells = (f"{show(t)} ({e:.0e}; tol {tol:.0e})" for t, (tol, e) in zip(times, found))
        yield ["", run, *cells, f"{times[0] / times[1]:.2f}"]


def report():
    singles = {name: _jitted(_model(name)) for name in POINTS}
    rows = (row for pair in singles.items() for row in _rows(*pair))
    header = ["lag", "run", "tiba_jax (error; tolerance)", "jitcdde", "ratio"]
    print_table(f"Mackey and Glass, at an error under {TARGET}", header, rows)
    given = np.float64(1.5e-8), np.array([17.0])
    times = best_times(*(functools.partial(single, *given) for single in singles.values()))
    rows = ([name, show(own), f"{own / times[0]:.2f}"] for name, own in zip(singles, times))
    print_table("One solve at the default tolerance", ["lag", "time", "ratio to the first"], rows)
