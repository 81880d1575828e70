"""How often the intervals of a fit hold the truth: `python -m benchmarks.coverage`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba
from tiba_jax.problems.functions.bases import smooth_basis

from . import interval_coverage
from .references import inverse, jobs
from .references.filling import NOISES, TRUTH, fit_filling, noisy
from .timing import print_table


def coverage(noise, count):
    """For each parameter the share of the 95% intervals that hold it, and the share that is ok."""
    fit = fit_filling(noise, noisy(noise, count))
    held = [
        abs(fit.params[name] - value) < 1.96 * fit.stderr[name] for name, value in TRUTH.items()
    ]
    return np.mean(held, axis=1), np.mean(fit.ok)


def _error(function, kernel):
    return np.sqrt(np.mean((np.asarray(function(inverse.LAGS)) - kernel(inverse.LAGS)) ** 2, -1))


def recover(kernel, sigma, count):
    """The data sets, their fits, and the share of the lags at which the band holds the truth."""
    noise = np.random.default_rng(0).normal(size=(count, len(inverse.TIME)))
    y = inverse.correlation(kernel) + sigma * noise
    fit = tiba.calibrate(inverse.relaxing, tiba.Unknown((0, 6), guess=1), inverse.TIME, y)
    return y, fit, np.mean(_holds(fit, kernel, inverse.LAGS))


def _holds(fit, truth, x):
    """(data sets, points): where the 95% band holds the truth."""
    return np.asarray(abs(fit.params(x) - truth(x)[None]) < 1.96 * fit.stderr(x))


def blood_flow(residue, count, blood=None):
    """Fits of a kernel that is steep at lag 0, and where their bands hold it."""
    x, blood = inverse.SECONDS, inverse.artery() if blood is None else blood
    noise = 1.4e-3 * np.random.default_rng(0).normal(size=(count, len(x)))
    y = inverse.perfused(residue, blood) + noise
    fit = tiba.calibrate(inverse.perfusion(blood), tiba.Unknown((0, x[-1])), x, y)
    return fit, _holds(fit, residue, x[:140])  # the bolus comes too late to show the last lags


def under_correlated_noise(points, count):
    """Fits of a kernel to 201 values whose noise is correlated over so many `points`."""
    kernel, x, rng = inverse.KERNELS["a bump"], inverse.TIME, np.random.default_rng(0)
    noise = np.array([jobs.correlated_noise(rng, x, points * x[1]) for _ in range(count)])
    y = inverse.correlation(kernel) + 1e-2 * noise
    fit = tiba.calibrate(inverse.relaxing, tiba.Unknown((0, 6), guess=1), x, y, noise="correlated")
    return fit, _holds(fit, kernel, inverse.LAGS)


def _band_row(name, fit, holds):
    value, error = np.mean(fit.params(0.0)), np.mean(fit.stderr(0.0))
    shares = (f"{np.mean(part):.0%}" for part in (holds[:, 0], holds, fit.ok))
    return [name, f"{value:.4g} ± {error:.2g}", *shares]


def _best_fixed(kernel, sigma, y):
    """The least mean error that any one smoothing gives, chosen with knowledge of the truth."""
    like, roughness = tiba.Unknown((0, 6), guess=kernel), smooth_basis(32).roughness

    def function(coefficients):
        return jax.tree.map(lambda _: coefficients, like)

    def error(weight):
        options = dict(
            penalty=lambda c: jnp.asarray(weight * roughness) * c, method=tiba.Mapped(64)
        )
        model, start = (lambda c: inverse.relaxing(function(c))), like.coefficients
        fit = tiba.calibrate(model, start, inverse.TIME, y, sigma=sigma, **options)
        return np.mean(_error(function(fit.params), kernel))

    return min(map(error, 10 ** np.arange(-3, 0.1, 0.25)))


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tiba.AccuracyWarning)
    found = {noise: coverage(noise, 200) for noise in NOISES}
    rows = [[name, *(f"{s:.1%}" for s in (*held, ok))] for name, (held, ok) in found.items()]
    print_table("95% intervals, over 200 data sets", ["noise", *TRUTH, "ok"], rows)
    rows = []
    for name, kernel in inverse.KERNELS.items():
        for sigma in (1e-2, 1e-4):
            y, fit, held = recover(kernel, sigma, 10)
            error = np.mean(_error(fit.params, kernel))
            ratio = error / _best_fixed(kernel, sigma, y)
            rows.append([name, sigma, f"{error:.1e}", f"{ratio:.2f}", f"{held:.0%}", fit.ok.sum()])
    header = ["kernel", "noise", "error", "ratio to the best fixed smoothing", "in the band", "ok"]
    print_table("An unknown kernel, over 10 data sets", header, rows)
    rows = [
        _band_row(f"blood flow, {name}", *blood_flow(residue, 100))
        for name, residue in inverse.RESIDUES.items()
    ]
    rows += [
        _band_row(f"noise correlated over {points} points", *under_correlated_noise(points, 100))
        for points in (4, 10)
    ]
    header = ["kernel", "at lag 0", "in the band at lag 0", "at all lags", "ok"]
    print_table("Hard cases for the band, over 100 data sets", header, rows)
    interval_coverage.report()


if __name__ == "__main__":
    main()
