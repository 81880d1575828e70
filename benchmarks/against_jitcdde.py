"""Mackey and Glass's equation to x = 300, beside jitcdde at equal error."""

import contextlib
import functools
import tempfile
import warnings

import jax
import jitcdde
import numpy as np
import symengine

import tiba_jax as tiba

from .references.delays import mackey_glass, mackey_glass_solution
from .timing import best_times, once, print_table, show

TARGET = 1e-7
_X = np.array([100.0, 200.0, 300.0])
_LAGS = np.linspace(10, 20, 1000)
_METHOD = tiba.Marching(panels=256)


def _compile_peer():
    """To C, once, with the lag as a control parameter."""
    lag = symengine.Symbol("lag")
    past = jitcdde.y(0, jitcdde.t - lag)
    rate = 0.2 * past / (1 + past**10) - 0.1 * jitcdde.y(0)
    peer = jitcdde.jitcdde([rate], control_pars=[lag], max_delay=_LAGS[-1], verbose=False)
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


def _swept(tol, lags):
    with warnings.catch_warnings(action="ignore"):
        return tiba.sweep(mackey_glass, lags, at=_X, method=_METHOD, tol=tol, progress=False).values


def _loosest(solve, lags, exact):
    """The tolerance that just meets the target on `lags`, and its error."""
    for tol in 10.0 ** -np.arange(3, 14, 0.5):
        error = np.abs(np.asarray(solve(tol, lags)) - exact).max()
        if error < TARGET:
            break
    return tol, error


def report():
    compiling, peer = once(_compile_peer)
    single = jax.jit(
        lambda tol, lags: tiba.solve(mackey_glass(lags[0]), _METHOD, tol=tol)(_X),
        compiler_options={"xla_cpu_multi_thread_eigen": False},
    )
    first = once(lambda: single(np.float64(1e-3), np.array([17.0])))[0]
    rows = [["compilation", show(first), show(compiling), f"{first / compiling:.2f}"]]
    for name, ours, lags in [
        ("one solve", single, np.array([17.0])),
        ("1,000 lags", _swept, _LAGS),
    ]:
        solvers, checked = [ours, functools.partial(_theirs, peer)], lags[::111]
        exact = np.array([mackey_glass_solution(lag)(_X) for lag in checked])
        found = [_loosest(solve, checked, exact) for solve in solvers]
        runs = [functools.partial(solve, tol, lags) for solve, (tol, _) in zip(solvers, found)]
        times = best_times(*runs, rounds=7 if len(lags) == 1 else 1)
        cells = (f"{show(t)} ({e:.0e}; tol {tol:.0e})" for t, (tol, e) in zip(times, found))
        rows.append([name, *cells, f"{times[0] / times[1]:.2f}"])
    header = ["run", "tiba_jax (error; tolerance)", "jitcdde", "ratio"]
    print_table(f"Mackey and Glass, at an error under {TARGET}", header, rows)
