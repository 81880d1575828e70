"""Unknown functions, and synthetic data from them by solvers that share nothing with ours."""

import jax.numpy as jnp
import numpy as np
from scipy import interpolate, special

import tiba_jax as tiba

TIME = np.linspace(0, 6, 201)
LAGS = TIME[TIME <= 5]
KERNELS = {
    "an exponential": lambda u: 2 * np.exp(-2 * u),
    "a wave": lambda u: 3 * np.exp(-u / 2) * np.cos(3 * u) + np.exp(-u),
    "a bump": lambda u: 1.5 * np.exp(-u) + 0.5 * np.exp(-4 * (u - 2.5) ** 2),
}


def _extrapolated(solve, count):
    """Richardson's step on a trapezoidal solve(steps), at count + 1 points."""
    return (4 * solve(16 * count)[::16] - solve(8 * count)[::8]) / 3


def correlation(kernel):
    """y at TIME, for y' = −∫K(x−t) y and y(0) = 1."""

    def solve(steps):
        h = TIME[-1] / steps
        k, y, slope = kernel(h * np.arange(steps + 1)), np.ones(steps + 1), 0.0
        for n in range(1, steps + 1):
            past = h * (k[n] / 2 + k[n - 1 : 0 : -1] @ y[1:n])
            y[n] = (y[n - 1] + h / 2 * (slope - past)) / (1 + h * h * k[0] / 4)
            slope = -past - h * k[0] * y[n] / 2
        return y

    return _extrapolated(solve, len(TIME) - 1)


def relaxing(kernel):
    memory = tiba.Volterra(tiba.Convolution(kernel))
    terms = dict(coefficients=[0, 1], integrals=[memory], boundary=tiba.initial(1))
    return tiba.LinearIDE(interval=(0, 6), **terms)


DAYS = np.arange(1.0, 61)


def reproduction(x):
    return 0.7 + 1.1 / (1 + np.exp((x - 25) / 3))


def _generation(u, xp=np):
    """A gamma density with a mean of five days."""
    return u**2 * xp.exp(-0.6 * u) * 0.6**3 / 2


def incidence():
    """y at DAYS, for y = R(x) (50 g(x) + ∫g(x−t) y)."""

    def solve(steps):
        x = np.linspace(0, 60, steps + 1)
        g, y = _generation(x), np.zeros(steps + 1)
        for n in range(1, steps + 1):
            y[n] = reproduction(x[n]) * (50 * g[n] + x[1] * g[n - 1 : 0 : -1] @ y[1:n])
        return y

    return _extrapolated(solve, 60)[1:]


def epidemic(rate):
    memory = tiba.Volterra(
        tiba.Convolution(lambda u: _generation(u, jnp)), factor=lambda x: -rate(x)
    )

    def seeded(x):
        return 50 * rate(x) * _generation(x, jnp)

    return tiba.LinearIDE(interval=(0, 60), coefficients=[1], integrals=[memory], forcing=seeded)


SECONDS = 1.243 * np.arange(161)
RESIDUES = {
    "an exponential": lambda u: 0.01 * np.exp(-u / 4),
    "a gamma survival": lambda u: 0.01 * special.gammaincc(3, 0.75 * u),
}


def artery():
    """A bolus at SECONDS, with noise, shaped like that of OSIPI's simulated perfusion scan."""
    late = np.maximum(SECONDS - 20, 0) / 4.5
    return 4.5 * late**3 * np.exp(3 - 3 * late) + 0.02 * np.random.default_rng(58).normal(size=161)


def perfused(residue, blood):
    """∫residue(x−t) blood dt at SECONDS, for the spline through `blood`, by Gauss's rule."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    t = (SECONDS[:-1, None] + SECONDS[1] * (nodes + 1) / 2).ravel()
    masses = interpolate.CubicSpline(SECONDS, blood)(t) * np.tile(weights, 160) * SECONDS[1] / 2
    lags = SECONDS[:, None] - t
    return np.where(lags > 0, residue(np.maximum(lags, 0)), 0) @ masses


def perfusion(blood):
    signal = tiba.Table(SECONDS, blood)
    return lambda residue: tiba.Response(
        interval=(0, SECONDS[-1]), kernel=tiba.Convolution(residue), signal=signal
    )
