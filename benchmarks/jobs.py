"""Fits to long records beside SciPy scripts, and what a response costs by its length."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from . import first_calls
from .references import jobs
from .timing import best_times, once, print_table, show


def _fits():
    rows = []
    for name in first_calls.FITTED_RECORDS:
        job = jobs.JOBS[name]()
        ours, theirs = best_times(job.by_us, job.by_scipy)
        fit, expected = job.by_us(), job.by_scipy()
        gap = max(abs(fit.params[key] - value) / error for key, (value, error) in expected.items())
        rows.append([name, show(ours), show(theirs), f"{ours / theirs:.2g}", f"{gap:.0e}"])
    header = ["record", "a later fit", "SciPy", "ratio", "gap in standard errors"]
    print_table("Fits to synthetic records", header, rows)


def noisy_tissues(count):
    job = jobs.tissue()
    clean = job.predict(0.0635, 0.175, 0.0218)
    return job, clean + 0.005 * np.random.default_rng(0).normal(size=(count, len(clean)))


def _batch(count=10_000):
    job, curves = noisy_tissues(count)
    first = once(lambda: job.by_us(curves))[0]
    later, fit = once(lambda: job.by_us(curves))
    loop = best_times(lambda: [job.by_scipy(curve) for curve in curves[:200]], rounds=3)[0] / 200
    rows = [
        [name, show(time), f"{time / loop:.2g}"]
        for name, time in [
            ("a SciPy loop", loop),
            ("`calibrate`, with compilation", first / count),
            (f"`calibrate` again, {int(fit.ok.sum()):,} ok", later / count),
        ]
    ]
    print_table(f"{count:,} tissue curves", ["run", "for each", "ratio to the first row"], rows)


def _respond(x, values, shift):
    kernel = tiba.Convolution(lambda u: u**-0.3 * jnp.exp(-u / 20))
    problem = tiba.Response(interval=(0, x[-1]), kernel=kernel, signal=tiba.Table(x, values))
    return tiba.solve(problem, progress=False)(x[:-1] + shift)


def _lengths():
    columns = []
    for shift in (0, 0.37):
        records = [np.arange(count + 1.0) for count in (10**4, 10**5, 10**6)]
        runs = (functools.partial(_respond, x, np.sin(x / 50), shift) for x in records)
        times = best_times(*runs, rounds=2)
        columns += [map(show, times), (f"{b / a:.1f}" for a, b in zip(times[:1] + times, times))]
    header = ["samples", "at the samples", "ratio to the row above", "between them", "ratio"]
    print_table("A response by length", header, zip(["10,000", "100,000", "1,000,000"], *columns))


def report():
    with warnings.catch_warnings(action="ignore", category=tiba.AccuracyWarning):
        _fits()
        _batch()
        _lengths()
