"""Synthetic responses, with answers from SciPy's splines and a double-exponential rule."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

import tiba_jax as tiba

LENGTH = 30.0
_t = np.arange(-190, 111) / 32
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_t)))  # from 1e-250 on, for a singularity at 0
_WEIGHTS = np.pi / 32 * np.cosh(_t) * _NODES / (1 + np.exp(np.pi * np.sinh(_t)))


class Kernel(NamedTuple):
    ours: object
    function: object  # of the distance from the first lag
    support: tuple = (0, np.inf)
    cuts: tuple = ()  # lags at which it is not smooth


class Case(NamedTuple):
    name: str
    problem: object
    exact: object


def through(x, values, kind):
    """The function that a Table of this kind stands for."""
    if kind == "cubic":
        return CubicSpline(x, values)
    if kind == "linear":
        return lambda t: np.interp(t, x, values)
    return lambda t: values[np.clip(np.searchsorted(x, t, side="right") - 1, 0, None)]


def convolve(kernel, signal, knots, points, start=0.0):
    """∫ kernel(x − t) signal(t) dt from `start`, piece by piece."""
    (low, high), found = kernel.support, []
    for x in points:
        reach = max(min(high, x - start) - low, 0)
        cuts = np.concatenate([[0, reach], x - low - knots, np.array(kernel.cuts) - low])
        cuts = np.unique(np.clip(np.where(np.abs(cuts) < 1e-13, 0, cuts), 0, reach))
        near, width = cuts[:-1, None], np.diff(cuts)[:, None]
        distance = near + width * _NODES
        inside = near + width * np.clip(_NODES, 1e-11, 1 - 1e-11)  # clear of the jumps
        values = signal(x - low - inside)
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(width * _WEIGHTS * kernel.function(distance))
        found.append(np.tensordot(masses, values, 2))
    return np.array(found)


def _formula(function, **options):
    low = options.get("support", (0,))[0]
    ours = tiba.Convolution(lambda u: function(jnp, u - low), **options)
    return Kernel(ours, lambda v: function(np, v), **options)


def _kernels(rng):
    fast, slow = 10 ** rng.uniform(-7, -1), 10 ** rng.uniform(-0.5, 1.5)
    gamma, wave = rng.uniform(-0.9, 0.5), 10 ** rng.uniform(0, 2)
    low, width = rng.uniform(0.01, 5), 10 ** rng.uniform(-1.5, 1)
    lags = np.linspace(0, 6, 31)
    samples = np.exp(-lags / slow) * (1 + 0.02 * rng.normal(size=31))

    def table(kind):
        ours = tiba.Convolution(tiba.Table(lags, samples, kind=kind))
        return Kernel(ours, through(lags, samples, kind), (0, 6), tuple(lags))

    peak = _formula(lambda xp, u: xp.exp(-(((u - low) / (width / 10)) ** 2)))
    return {
        "fast": _formula(lambda xp, u: xp.exp(-u / fast) / fast + xp.exp(-u / slow) / slow),
        "gamma density": _formula(lambda xp, u: u**gamma * xp.exp(-u / slow)),
        "power": Kernel(tiba.PowerKernel(gamma), lambda u: u**gamma),
        "logarithm": Kernel(tiba.LogKernel(), np.log),
        "wave": _formula(lambda xp, u: xp.cos(wave * u) * xp.exp(-u / slow)),
        "support": _formula(lambda xp, v: v ** (gamma / 2), support=(low, low + width)),
        "peak": peak._replace(cuts=tuple(low + width / 10 * np.arange(-6, 7))),
        "undeclared jump": _formula(lambda xp, u: xp.where(u < low, 1.0, 0.3))._replace(
            cuts=(low,)
        ),
        "linear table": table("linear"),
        "step table": table("step"),
    }


def _signals(rng):
    even, fixed = np.linspace(0, LENGTH, 301), np.random.default_rng(0)
    uneven = np.concatenate([[0], np.sort(fixed.uniform(0, LENGTH, 150)), [LENGTH]])
    crowded = np.append(0, np.geomspace(1e-4, LENGTH, 60))

    def values(x):
        return np.sin(rng.uniform(0.2, 3) * x) + rng.uniform() + 0.3 * rng.normal(size=len(x))

    return {
        "even steps": (even, values(even), "step"),
        "even spline": (even, values(even) + 1j * values(even), "cubic"),
        "uneven steps": (uneven, values(uneven), "step"),
        "uneven line": (uneven, values(uneven), "linear"),
        "crowded spline": (
            crowded,
            np.sqrt(crowded) * np.cos(crowded / rng.uniform(5, 9)),
            "cubic",
        ),
    }


def response_family(rounds, seed):
    """50 problems in each round: ten kinds of kernel on five kinds of signal."""
    rng, cases = np.random.default_rng(seed), []
    for _ in range(rounds):
        pairs = itertools.product(_kernels(rng).items(), _signals(rng).items())
        for (kernel_name, kernel), (signal_name, (x, values, kind)) in pairs:
            signal = tiba.Table(x, values, kind=kind)
            problem = tiba.Response(interval=(0, LENGTH), kernel=kernel.ours, signal=signal)

            def exact(points, kernel=kernel, x=x, values=values, kind=kind):
                return convolve(kernel, through(x, values, kind), x, points)

            cases.append(Case(f"{kernel_name} on {signal_name}", problem, exact))
    return sorted(cases, key=lambda case: case.name)  # so that those with one program are together
