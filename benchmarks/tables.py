"""`Sampled` beside voles on sampled data, and what long records and sweeps over them cost."""

import functools

import jax
import numpy as np
import voles

import tiba_jax as tiba

from .references import records
from .timing import best_times, print_table, show

_VOLES_SETTINGS = {
    "defaults": {},
    "4 divisions": dict(coll_divs=4),
    "4 divisions, 8 samples": dict(coll_divs=4, mesh_samples=8),
    "4 divisions, collocation": dict(coll_divs=4, quadrature="collocation"),
}
_COUPLING = np.eye(6) + 0.1 * np.cos(np.add.outer(np.arange(6), np.arange(6)) ** 2)


def _ours(x, kernel, forcing, every=1):
    """From NumPy arrays to values at the samples, with the error estimate."""
    tables = (tiba.Table(x[::every], values[::every]) for values in (kernel, forcing))
    problem = records.ringing(*tables, x[-1], start=np.ones(forcing.shape[1:]))
    solution = tiba.solve(problem)
    return solution(x), solution.error_estimate


def _theirs(x, kernel, forcing, **options):
    size = forcing.shape[1:]
    damping = np.multiply.outer(np.full(len(x), -0.1), np.eye(*size) if size else 1)
    data = dict(kernel_values=-kernel, a_values=damping, g_values=forcing, time_step=x[1])
    start = np.ones(size) if size else 1.0
    return (voles.solve_VIDE(soln_init_value=start, show_warnings=False, **data, **options),)


def _error(result, exact):
    values = result[0]
    return np.abs(np.asarray(values) - exact[: len(values)]).max() / np.abs(exact).max()


def _beside_voles(title, samples, coupling, settings):
    data = records.ringing_data(samples, 0.05, coupling)
    exact = records.ringing_solution(coupling)(data[0])
    runs = {}
    for name, every in [("", 1), (", every other sample", 2)]:
        runs[f"`Sampled`{name}"] = functools.partial(_ours, *data, every=every)
        jitted = jax.jit(functools.partial(_ours, data[0], every=every))
        runs[f"`Sampled` under `jit`{name}"] = functools.partial(jitted, *data[1:])
    for name in settings:
        runs[f"voles, {name}"] = functools.partial(_theirs, *data, **_VOLES_SETTINGS[name])
    times = best_times(*runs.values(), rounds=15)
    peer = times[list(runs).index("voles, defaults")]
    rows = [
        [name, f"{_error(run(), exact):.0e}", show(time), f"{time / peer:.2f}"]
        for (name, run), time in zip(runs.items(), times)
    ]
    print_table(title, ["solver", "error", "time", "ratio to voles's defaults"], rows)


def _lengths():
    counts = [10_001, 100_001, 1_000_001]
    data = [records.ringing_data(count, 0.01) for count in counts]
    times = best_times(*(functools.partial(_ours, *one) for one in data), rounds=5)
    errors = [_error(_ours(*one), records.ringing_solution()(one[0])) for one in data]
    rows = [
        [f"{count:,}", f"{error:.0e}", show(time), f"{time / before:.1f}"]
        for count, error, time, before in zip(counts, errors, times, times[:1] + times)
    ]
    print_table(
        "By length, at step 0.01", ["samples", "error", "time", "ratio to the row above"], rows
    )


def report():
    _beside_voles("A sampled kernel, 32,001 samples", 32_001, 1.0, _VOLES_SETTINGS)
    _beside_voles("A 6 × 6 kernel, 8,001 samples", 8_001, _COUPLING, list(_VOLES_SETTINGS)[:2])
    _lengths()
