"""Fits to long records beside SciPy scripts, and what a response costs by its length."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from . import first_calls
from .references import jobs
from .timing import best_times, print_table, show


def _fits():
    rows = []
    for name in first_calls.FITTED_RECORDS:
        job = jobs.JOBS[name]()
        fit, expected = job.by_us(), job.by_scipy()
        refit = functools.partial(fit.refit, job.y)
        again, ours, theirs = best_times(job.by_us, refit, job.by_scipy, rounds=15)
        fit = refit()
        gap = max(abs(fit.params[key] - value) / error for key, (value, error) in expected.items())
        ratios = [f"{time / theirs:.2g}" for time in (ours, again)]
        rows.append([name, show(theirs), *ratios, f"{gap:.0e}"])
    header = ["record", "SciPy", "`refit` / SciPy", "`calibrate` again / SciPy", "gap in errors"]
    print_table("Fits to synthetic records", header, rows)


def noisy_tissues(count):
    job = jobs.tissue()
    clean = job.predict(0.0635, 0.175, 0.0218)
    return job, clean + 0.005 * np.random.default_rng(0).normal(size=(count, len(clean)))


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
        _lengths()
