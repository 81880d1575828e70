"""Synthetic records of the kinds that people fit, each with a SciPy script for the same fit.

The scripts use what is special about their kernels, and share nothing with the library.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import fft, interpolate, optimize, signal, special

import tiba_jax as tiba


class Job(NamedTuple):
    model: object
    initial: dict
    x: np.ndarray
    y: np.ndarray
    predict: object  # SciPy's values at x, from the parameters in the order of `initial`
    noise: str = "normal"  # or "poisson"

    def by_scipy(self, y=None):
        """The parameters and their standard errors."""
        y = self.y if y is None else y
        kept, start = ~np.isnan(y), list(self.initial.values())

        def residuals(p):
            mean = self.predict(*p)
            if self.noise == "normal":
                return (mean - y)[kept]
            return np.copysign(np.sqrt(2 * special.kl_div(y, mean)), mean - y)[kept]

        found, inverse, info, *_ = optimize.leastsq(residuals, start, full_output=True)
        variance = np.sum(info["fvec"] ** 2) / (kept.sum() - len(start))
        variance = variance if self.noise == "normal" else 1
        return dict(zip(self.initial, zip(found, np.sqrt(variance * np.diag(inverse)))))

    def by_us(self, y=None, **options):
        y = self.y if y is None else y
        options = dict(noise=self.noise, progress=False) | options
        return tiba.calibrate(self.model, self.initial, self.x, y, **options)


def _convolver(values):
    length = fft.next_fast_len(2 * len(values), real=True)
    transform = fft.rfft(values, length)
    return lambda kernel: fft.irfft(transform * fft.rfft(kernel, length), length)[: len(values)]


def borehole():
    """A line source of heat, with 5,282 readings of its power."""
    rng, grid = np.random.default_rng(42), 60.0 * np.arange(5361)
    time, kept = grid[79:], grid > 36_000
    power = 49.7 + 0.1 * rng.normal(size=len(time))
    heat = tiba.Table(np.append(0, time), np.append(power[0], power), kind="linear")
    on_grid = np.interp(grid, time, power)
    bends = _convolver(np.diff(np.diff(on_grid) / 60, prepend=0))

    def predict(k, resistance):
        z = 22_600 / (4 * k * grid[1:])
        once = special.exp1(z)
        twice = grid[1:] * ((1 + z) * once - np.exp(-z))
        rise = np.append(0, on_grid[0] * once + bends(twice)) / (4 * np.pi * k)
        return (14.7 + resistance * on_grid + rise)[kept]

    def model(p):
        def line_source(u):
            return jnp.exp(-22_600 / (4 * p["k"] * u)) / (4 * np.pi * p["k"] * u)

        terms = dict(signal=heat, offset=lambda x: 14.7 + p["R"] * heat(x))
        return tiba.Response(interval=(0, grid[-1]), kernel=tiba.Convolution(line_source), **terms)

    y = predict(2.24, 0.08) + 0.02 * rng.normal(size=kept.sum())
    return Job(model, dict(k=2.0, R=0.1), grid[kept], y, predict)


def correlated_noise(rng, x, length):
    noise = rng.normal(size=len(x))
    for row, share in enumerate(np.exp(-np.diff(x) / length), 1):
        noise[row] = share * noise[row - 1] + np.sqrt(1 - share**2) * noise[row]
    return noise


def well(length=1e-3):
    """13,454 days of rain and evaporation, and 644 heads whose noise has that correlation."""
    rng, day = np.random.default_rng(43), np.arange(13_454.0)
    rain = rng.exponential(0.005, len(day)) * (rng.uniform(size=len(day)) < 0.45)
    evaporation = 0.0015 * (1 - np.cos(2 * np.pi * day / 365)) * rng.uniform(0.7, 1.3, len(day))
    read = np.sort(rng.choice(np.arange(2000, len(day)), 644, replace=False))

    def predict(gain, days, base, share, shape):
        block = np.diff(special.gammainc(shape, day / days), prepend=0)
        return base + gain * signal.fftconvolve(rain + share * evaporation, block)[read]

    def model(p):
        def density(u):
            z = u / p["a"]
            return p["A"] / p["a"] * jnp.exp((p["n"] - 1) * jnp.log(z) - z - gammaln(p["n"]))

        recharge = tiba.Table(day, rain + p["f"] * evaporation, kind="step")
        terms = dict(kernel=tiba.Convolution(density), signal=recharge, offset=p["d"])
        return tiba.Response(interval=(0, day[-1]), **terms)

    y = predict(620, 150, 28, -1.4, 0.95) + 0.11 * correlated_noise(rng, day[read], length)
    return Job(model, dict(A=215.0, a=100.0, d=27.9, f=-1.0, n=1.1), day[read], y, predict)


def tissue():
    """A contrast agent's 331 arterial values, and a tissue that takes it up."""
    rng, x = np.random.default_rng(44), np.arange(331) / 60
    late = np.maximum(x - 0.5, 0)
    blood = 9 * (late / 0.15) ** 3 * np.exp(3 - late / 0.05) + (1 - np.exp(-late / 0.2) ** 2)
    artery, pieces = tiba.Table(x, blood), interpolate.CubicSpline(x, blood).c
    nodes, weights = np.polynomial.legendre.leggauss(6)
    within = (nodes + 1) / 2 * x[1]
    at_nodes = np.vander(within, 4) @ pieces * (weights * x[1] / 2)[:, None]

    def predict(transfer, volume, plasma):
        rate = transfer / volume
        cells = np.append(0, np.exp(-rate * (x[1] - within)) @ at_nodes)
        return plasma * blood + signal.lfilter([transfer], [1, -np.exp(-rate * x[1])], cells)

    def model(p):
        kernel = tiba.Convolution(lambda u: p["K"] * jnp.exp(-p["K"] * u / p["w"]))
        terms = dict(signal=artery, offset=lambda x: p["v"] * artery(x))
        return tiba.Response(interval=(0, x[-1]), kernel=kernel, **terms)

    y = predict(0.0635, 0.175, 0.0218) + 0.005 * rng.normal(size=len(x))
    return Job(model, dict(K=0.1, w=0.2, v=0.01), x, y, predict)


def battery():
    """A cell's voltage at 200 uneven times, under three steps of current."""
    rng, start = np.random.default_rng(45), 29_982.5
    x = start + np.concatenate(
        [0.5 * np.arange(1, 61), 30 + np.arange(1, 41), 70 + np.arange(1, 101) / 10]
    )
    edges, levels = start + np.array([0, 30, 70, 80]), np.array([-30, 0.01, 22.5, 22.5])
    current = tiba.Table(edges, levels, kind="step")
    lags, rises = np.maximum(x[:, None] - edges[:3], 0), np.diff(levels[:3], prepend=0)

    def predict(resistance, weight, order):
        relaxed = lags**order @ rises / special.gamma(1 + order)
        return 4.048 + resistance * (lags > 0) @ rises + weight * relaxed

    def model(p):
        kernel = tiba.PowerKernel(p["order"] - 1, p["c"] * jnp.exp(-gammaln(p["order"])))

        def ohmic(x):  # a reading at a step is taken just before it
            return 4.048 + p["R"] * current(jnp.maximum(x - 1e-6, start))

        return tiba.Response(
            interval=(start, edges[-1]), kernel=kernel, signal=current, offset=ohmic
        )

    y = predict(2.4e-3, 2.4e-4, 0.57) + 6e-4 * rng.normal(size=len(x))
    return Job(model, dict(R=1e-3, c=1e-4, order=0.5), x, y, predict)


DECAY = dict(fast=900.0, short=0.5, slow=400.0, long=2.5, dark=3.0)


def decay():
    """Photons in 256 channels, from two lifetimes under a lamp's pulse that was counted too."""
    rng, edges = np.random.default_rng(46), np.arange(257) * 0.05
    pulse = rng.poisson(2e4 * np.exp(-(((edges - 1.2) / 0.15) ** 2))) / 2e4
    lamp = tiba.Table(edges, pulse, kind="step")

    def predict(fast, short, slow, long, dark):
        total = dark
        for height, lifetime in (fast, short), (slow, long):
            kept = np.exp(-edges[1] / lifetime)
            total = total + signal.lfilter([height * lifetime * (1 - kept)], [1, -kept], pulse[:-1])
        return total

    def model(p):
        def glow(u):
            return p["fast"] * jnp.exp(-u / p["short"]) + p["slow"] * jnp.exp(-u / p["long"])

        terms = dict(kernel=tiba.Convolution(glow), signal=lamp, offset=p["dark"])
        return tiba.Response(interval=(0, edges[-1]), **terms)

    initial = dict(fast=700.0, short=0.7, slow=500.0, long=2.0, dark=2.0)
    y = rng.poisson(predict(*DECAY.values())).astype(float)
    return Job(model, initial, edges[1:], y, predict, "poisson")


JOBS = {"a borehole": borehole, "a well": well, "a tissue": tissue, "a battery": battery}


def infusion(rate, times, signs):
    """Under a half derivative. It starts at the `times` whose sign is 1, and stops at −1."""

    def rhs(x, y):
        return jnp.sum(signs * (x > times)) - rate * y

    terms = dict(order=0.5, rhs=rhs, breakpoints=times, boundary=tiba.initial(0))
    return tiba.FractionalDE(interval=(0, 12), **terms)


def dosing_schedules(as_sets=False):
    """Five infusions with from 2 to 10 switches and the rate 0.3: the model, a start, x and y."""
    rng, schedules = np.random.default_rng(0), [np.arange(1.0, 1 + n) for n in (2, 4, 6, 8, 10)]
    x = [np.linspace(0.1, 12, 20 + 5 * len(times)) for times in schedules]

    def signs(times):
        return (-1.0) ** np.arange(len(times))

    def exact(x, times):
        return (
            (1 - special.erfcx(0.3 * np.maximum(x[:, None] - times, 0) ** 0.5)) @ signs(times) / 0.3
        )

    y = [exact(*pair) + 0.01 * rng.normal(size=len(pair[0])) for pair in zip(x, schedules)]
    if not as_sets:
        return lambda rate: [infusion(rate, times, signs(times)) for times in schedules], 0.5, x, y
    padded = np.array([np.pad(signs(times), (0, 10 - len(times))) for times in schedules])
    start = dict(rate=0.5, signs=tiba.Fixed(tiba.Each(padded)))
    return lambda p: infusion(p["rate"], schedules[-1], p["signs"]), start, x, y
