"""Many data sets, apart and together, beside loops of SciPy scripts."""

import resource
import subprocess
import sys
import warnings

import jax
import numpy as np

import tiba_jax as tiba

from .jobs import noisy_tissues
from .references import jobs, subjects
from .timing import best_times, once, print_table, show

_COUNT, _LOOPED = 10_000, 200


def _noisy_decays(count):
    job = jobs.decay()
    means = job.predict(*jobs.DECAY.values())
    return job, np.random.default_rng(0).poisson(means, (count, len(means)))


def _apart():
    rows, (tissue, curves) = [], noisy_tissues(_COUNT)
    holed = np.where(np.random.default_rng(1).uniform(size=curves.shape) < 0.02, np.nan, curves)
    spoilt = curves.copy()
    spoilt[::50] = 0.005 * np.random.default_rng(2).normal(size=spoilt[::50].shape)
    for name, job, y in [
        ("tissue curves", tissue, curves),
        ("the same, each with its own gaps", tissue, holed),
        ("the same, with noise alone in one of 50", tissue, spoilt),
        ("decays, as Poisson counts", *_noisy_decays(_COUNT)),
    ]:
        first, fit = once(lambda job=job, y=y: job.by_us(y))

        def loop(job=job, y=y):
            return [job.by_scipy(one) for one in y[1 : 1 + _LOOPED] if np.nanmax(one) > 0.1]

        ours, theirs = best_times(lambda job=job, y=y: job.by_us(y), loop, rounds=3)
        each, theirs, expected = ours / _COUNT, theirs / len(loop()), job.by_scipy(y[1])
        gap = max(
            abs(fit.params[key][1] - value) / error for key, (value, error) in expected.items()
        )
        times = map(show, (first, each, theirs))
        rows.append([name, f"{fit.ok.sum():,}", *times, f"{each / theirs:.2g}", f"{gap:.0e}"])
    header = ["data", "ok", "first call", "later, each", "SciPy, each", "ratio", "gap in errors"]
    print_table(f"{_COUNT:,} separate fits", header, rows)


def _together():
    study = subjects.study()
    fit = study.by_us()
    noise = subjects.NOISE * np.random.default_rng(0).normal(size=(_LOOPED, *study.y.shape))
    resamples = study.clean + noise
    one = best_times(lambda: fit.refit(study.y), study.by_scipy, rounds=15)
    loop = best_times(
        lambda: fit.refit(resamples, progress=False),
        lambda: list(map(study.by_scipy, resamples)),
        rounds=3,
    )
    sizes = best_times(subjects.study(1200).by_us, subjects.study(120).by_us, rounds=3)
    rows = [
        [name, beside, show(ours), show(theirs), f"{ours / theirs:.2g}"]
        for name, beside, (ours, theirs) in [
            ("12 subjects, by `refit`", "SciPy on the closed form", one),
            (f"{_LOOPED} resamples of them, in one call", "a loop of that", loop),
            ("1,200 subjects, by `calibrate` again", "120", sizes),
        ]
    ]
    print_table("Joint fits", ["job", "beside", "time", "its time", "ratio"], rows)


def _memory_of_a_million(count=10**6):
    """In bytes: the most that the process has held, less the data and the results."""
    job, curves = noisy_tissues(_COUNT)
    curves = np.tile(curves, (count // _COUNT, 1))
    time, fit = once(lambda: job.by_us(curves))
    arrays = (np.asarray(leaf) for leaf in jax.tree.leaves(fit))
    results = sum(array.nbytes for array in arrays if array.size and array.strides[0])
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    cells = (
        f"{size / 1e9:.2f} GB" for size in (curves.nbytes, results, peak - curves.nbytes - results)
    )
    header = ["ok", "time", "data", "results", "all else, at its peak"]
    print_table(f"{count:,} tissue curves", header, [[f"{fit.ok.sum():,}", show(time), *cells]])


def report():
    with warnings.catch_warnings(action="ignore", category=tiba.AccuracyWarning):
        _apart()
        _together()
    subprocess.run([sys.executable, "-m", "benchmarks.many"], check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    _memory_of_a_million()
