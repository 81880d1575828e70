"""Synthetic problems with jumps, switches and events, and answers that restart SciPy at each.

A kind has a model and an exact y(x), both functions of a vector of parameters. The first of those
moves a jump, and is the one in which the gradient is checked.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special

import tiba_jax as tiba

END = 10.0
POINTS = np.array([0.37, 2.9, 5.55, 8.1, END])


class Kind(NamedTuple):
    model: object
    exact: object
    lows: tuple
    highs: tuple


def _memory(weight, rate):
    return [tiba.Volterra(tiba.Convolution(lambda u: weight * jnp.exp(-rate * u)))]


def _times(first, period):
    return first + period * np.arange(6)


def dosed(p):
    first, period, clearance, weight, rate = p
    doses = tiba.Jump(_times(first, period), lambda x, y: 1 - 0.2 * y[0])
    terms = dict(integrals=_memory(weight, rate), boundary=tiba.initial(1), events=[doses])
    return tiba.LinearIDE(interval=(0, END), coefficients=[clearance, 1], **terms)


def _dosed(p, x):
    (first, period, clearance, weight, rate), state, last = p, np.array([1.0, 0]), 0
    matrix = np.array([[-clearance, -weight], [1, -rate]])
    for time in (time for time in _times(first, period) if time < x):
        state, last = linalg.expm(matrix * (time - last)) @ state * [0.8, 1] + [1, 0], time
    return (linalg.expm(matrix * (x - last)) @ state)[0]


def fractional(p):
    first, period, rate, size = p
    terms = dict(boundary=tiba.initial(1), events=[tiba.Jump(_times(first, period), size)])
    return tiba.FractionalDE(interval=(0, END), order=0.5, rhs=lambda x, y: -rate * y, **terms)


def _fractional(p, x):
    first, period, rate, size = p
    lags = x - _times(first, period)
    return special.erfcx(rate * x**0.5) + size * special.erfcx(rate * lags[lags > 0] ** 0.5).sum()


def pulsed(p):
    period, duty, rate = p

    def forcing(x):
        return jnp.where(x % period < duty * period, 1.0, 0.0)

    terms = dict(coefficients=[rate, 1], forcing=forcing, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, END), **terms)


def _pulsed(p, x):
    period, duty, rate = p
    lags = np.maximum(x - period * (np.arange(END / period + 1)[:, None] + [0, duty]), 0)
    return np.sum(np.expm1(-rate * lags) @ [-1, 1]) / rate


def _restarted(field, state, x, condition, after):
    """y(x) of an ODE with a mode, which `after` changes with the state wherever it is passed."""
    start, mode = 0.0, 1
    while True:

        def event(t, own):
            return condition(own)

        event.terminal, event.direction = True, -mode
        options = dict(method="DOP853", rtol=1e-13, atol=1e-15, events=event, max_step=0.05)
        run = integrate.solve_ivp(
            lambda t, own, m=mode: field(t, own, m), (start, x), state, **options
        )
        if run.status == 0:
            return run.y[0, -1]
        start, (state, mode) = run.t[-1], after(run.y[:, -1], mode)


def relay(p):
    level, stiffer, weight, rate = p

    def rhs(x, y, memory):
        return jnp.where(y[0] > level, -stiffer * y[0] - 0.3, -y[0]) - memory[0]

    terms = dict(integrals=_memory(-weight, rate), boundary=tiba.initial(1, 0))
    return tiba.NonlinearIDE(interval=(0, END), order=2, rhs=rhs, **terms)


def _relay(p, x):
    level, stiffer, weight, rate = p

    def field(_, s, mode):
        return [
            s[1],
            (-stiffer * s[0] - 0.3 if mode > 0 else -s[0]) + weight * s[2],
            s[0] - rate * s[2],
        ]

    return _restarted(field, [1, 0, 0], x, lambda s: s[0] - level, lambda s, mode: (s, -mode))


def bouncing(p, end=END):
    floor, restitution, weight, rate = p
    options = dict(by=lambda x, y: -(1 + restitution) * y[1], derivative=1, direction=-1)
    terms = dict(
        integrals=_memory(-weight, rate), events=[tiba.Event(lambda x, y: y[0] - floor, **options)]
    )
    return tiba.LinearIDE(
        interval=(0, end), coefficients=[4, 0, 1], boundary=tiba.initial(1, 0), **terms
    )


def _bouncing(p, x):
    floor, restitution, weight, rate = p

    def field(_, s, mode):
        return [s[1], -4 * s[0] + weight * s[2], s[0] - rate * s[2]]

    return _restarted(
        field, [1, 0, 0], x, lambda s: s[0] - floor, lambda s, _: (s * [1, -restitution, 1], 1)
    )


KINDS = {
    "doses": Kind(dosed, _dosed, (0.1, 0.1, 0.1, -0.3, 0.5), (2, 1.5, 20, 3, 30)),
    "fractional doses": Kind(fractional, _fractional, (0.1, 0.1, 0.1, -2), (2, 1.5, 5, 2)),
    "pulses": Kind(pulsed, _pulsed, (0.2, 0.01, 0.1), (4, 0.9, 3)),
    "a relay": Kind(relay, _relay, (-0.2, 1, 0, 0.5), (0.6, 9, 0.3, 5)),
    "bounces": Kind(bouncing, _bouncing, (-0.5, 0.7, 0, 0.5), (0, 1, 1, 5)),
}


def draw(kind, count, seed):
    return np.random.default_rng(seed).uniform(kind.lows, kind.highs, (count, len(kind.lows)))


def reference(kind, p):
    """y at POINTS, and the slope of its sum there in the first parameter."""

    def values(shift):
        return np.array([kind.exact(p + shift * (np.arange(len(p)) == 0), x) for x in POINTS])

    return values(0), (values(1e-6) - values(-1e-6)).sum() / 2e-6
