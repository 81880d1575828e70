"""Problems with delays and with kernels of limited support, and their answers."""

import itertools
import math

import jax.numpy as jnp
import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp

import tiba_jax as tiba
from tiba_jax import Convolution, Delay, LinearIDE, NonlinearIDE, Volterra, initial

from .catalogue import late_generation_time


def retarded(lag=1.0, end=5, history=None, factor=1.0):
    """y' = −factor y(x − lag), with y(0) = 1."""
    terms = dict(coefficients=[0, 1], integrals=[Delay(lag, factor=factor)], history=history)
    return LinearIDE(interval=(0, end), boundary=initial(1), **terms)


def fractional_retarded(order, lag=1.0, end=5):
    terms = dict(rhs=lambda x, y, memory: -memory[0], integrals=[Delay(lag)])
    return tiba.FractionalDE(interval=(0, end), order=order, boundary=initial(1), **terms)


def retarded_solution(x, lag=1, order=1, history=1):
    """For Dᵅy = −y(x − lag) with y(0) = 1 and a constant history, in mpmath."""

    def ramp(shift, count):
        return max(mp.mpf(x) - shift * mp.mpf(lag), 0) ** (count * order) * mp.rgamma(
            count * order + 1
        )

    counts = range(1, min(int(x / lag) + 2, 400))
    with mp.workdps(mp.mp.dps + 30):
        terms = (
            (-1) ** k * (history * ramp(k - 1, mp.mpf(k)) + (1 - history) * ramp(k, mp.mpf(k)))
            for k in counts
        )
        return 1 + mp.fsum(terms)


def mackey_glass(lag=17.0, end=300, gain=0.2):
    return NonlinearIDE(
        interval=(0, end),
        order=1,
        rhs=lambda x, y, memory: gain * memory[0] / (1 + memory[0] ** 10) - 0.1 * y[0],
        integrals=[Delay(lag)],
        boundary=initial(1.2),
    )


def method_of_steps(field, lags, history, start, end):
    """y(x) (points, d) for y' = field(x, y, [y(x − lag), …]) from 0, by SciPy between the kinks."""
    sums = itertools.product(*(np.arange(min(int(end / lag), 8) + 1) * lag for lag in lags))
    edges = np.concatenate([list(map(sum, sums)), np.arange(0, end, min(lags)), [end]])
    edges, pieces, y = np.unique(edges[edges <= end].round(12)), [], np.atleast_1d(start) * 1.0

    def at(x, inside):
        """`inside` tells which side of an edge is meant."""
        if inside < 0:
            return np.atleast_1d(history(x))
        return pieces[int(np.clip(np.searchsorted(edges, x) - 1, 0, len(pieces) - 1))](x)

    for low, high in itertools.pairwise(edges):

        def rate(x, y, middle=(low + high) / 2):
            return field(x, y, [at(x - lag, middle - lag) for lag in lags])

        options = dict(method="DOP853", rtol=3e-14, atol=1e-15, dense_output=True)
        pieces.append(solve_ivp(rate, (low, high), y, max_step=(high - low) / 8, **options).sol)
        y = pieces[-1](high)
    return lambda x: np.array([at(point, 1) for point in np.atleast_1d(x)])


def mackey_glass_solution(lag=17.0, end=300):
    def field(x, y, past):
        return 0.2 * past[0] / (1 + past[0] ** 10) - 0.1 * y

    solution = method_of_steps(field, [lag], lambda x: 1.2, 1.2, end)
    return lambda x: solution(x)[:, 0]


def late_renewal():
    """An epidemic in which nobody is infectious on the first day."""

    def rhs(x, y, memory):
        return 1.4 * (1 - memory[0] / 12000) * (3 * late_generation_time(x) + memory[1])

    late = Convolution(late_generation_time, support=(1, np.inf))
    return NonlinearIDE(interval=(0, 92), order=0, rhs=rhs, integrals=[Volterra(1), Volterra(late)])


def windowed(kernel, first, last, end=5, order=1):
    """y⁽ᵒʳᵈᵉʳ⁾ + ∫ kernel y = 0 with y(0) = 1, or at order 0, y + ∫ kernel y = 1."""
    return LinearIDE(
        interval=(0, end),
        coefficients=[0] * order + [1],
        integrals=[Volterra(Convolution(kernel, support=(first, last)))],
        forcing=1 - order,
        boundary=initial(1) if order else None,
    )


def ramps_solution(x, ramps, order=1):
    """The answer of `windowed` in mpmath, for a kernel Σ weight (u − start)₊^power.

    `ramps` lists (weight, start, power). The Neumann series is a sum of such powers too.
    """
    with mp.workdps(mp.mp.dps + 30):
        total = mp.mpf(0)
        ranges = [range(int(x / start) + 1 if start else 60) for _, start, _ in ramps]
        for counts in itertools.product(*ranges):
            shift = mp.fsum(k * mp.mpf(start) for k, (_, start, _) in zip(counts, ramps))
            if shift >= x:
                continue
            term, power = mp.mpf(math.factorial(sum(counts))), mp.mpf(0)
            for k, (weight, _, own) in zip(counts, ramps):
                term *= (-weight * mp.gamma(1 + mp.mpf(own))) ** k / math.factorial(k)
                power += k * (1 + mp.mpf(own) + order)
            total += term * (x - shift) ** power * mp.rgamma(power + 1)
        return total if x > 0 else mp.mpf(1)


def neurons(current):
    """Two that integrate and fire. The first gets `current`, and the second by two lags."""

    def rhs(x, y, memory):
        (u, v), is_on = y[0], ((x > 2) & (x < 6)) | ((x > 9) & (x < 12))
        coupling = u - (v + memory[0][1] + memory[1][1]) / 3
        return jnp.stack(
            [-2 * (u + 75) + (190 + current) / 5 - coupling, -2 * (v + 75) + 42 * is_on]
        )

    resets = [
        tiba.Event(lambda x, y, k=k: y[0, k] + 55, by=-20 * np.eye(2)[k], direction=1)
        for k in (0, 1)
    ]
    terms = dict(integrals=[tiba.Delay(0.2), tiba.Delay(4)], boundary=tiba.initial([-75.0, -75]))
    return tiba.NonlinearIDE(interval=(0, 15), order=1, rhs=rhs, events=resets, **terms)
