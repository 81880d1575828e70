"""A tank that fills, measured with each kind of noise."""

import numpy as np

import tiba_jax as tiba

from . import jobs

TRUTH = dict(level=80.0, rate=0.5, start=10.0)
X = np.sort(np.random.default_rng(0).uniform(0, 12, 150))
NOISES = {
    "normal": lambda rng, mean: mean + 2 * rng.normal(size=len(X)),
    "lognormal": lambda rng, mean: mean * np.exp(0.2 * rng.normal(size=len(X))),
    "poisson": lambda rng, mean: rng.poisson(mean),
    "negative_binomial": lambda rng, mean: rng.negative_binomial(8, 8 / (8 + mean)),
    "correlated": lambda rng, mean: mean + 2 * jobs.correlated_noise(rng, X, 0.15),
}


def filling(p):
    terms = dict(coefficients=[p["rate"], 1], forcing=p["rate"] * p["level"])
    return tiba.LinearIDE(interval=(0, 12), boundary=tiba.initial(p["start"]), **terms)


def filled(level, rate, start):
    return level + (start - level) * np.exp(-rate * X)


def noisy(noise, count, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([NOISES[noise](rng, filled(**TRUTH)) for _ in range(count)], float)


def fit_filling(noise, y, **options):
    first = dict(level=60.0, rate=1.0, start=20.0)
    return tiba.calibrate(filling, first, X, y, noise=noise, method=tiba.Mapped(24), **options)
