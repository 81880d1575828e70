"""Synthetic problems whose lags vary, as kinds like those of `event_families`.

Five have manufactured answers. Three have kinks, and answers by the method of steps. The first
parameter of each moves its lag.
"""

import bisect
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma
from numpy.polynomial import Polynomial
from scipy import integrate

import tiba_jax as tiba

from .event_families import END, Kind


def _wave(p, x, xp=jnp):
    return 1 + 0.5 * xp.sin(p[1] * x + p[0])


def _manufactured(point, derivative=0, reads_y=False):
    """y' = −y + 0.6 tanh(what is read at point(p, x, y)) + what makes y the wave."""

    def model(p):
        wave = functools.partial(_wave, p)
        read = jax.grad(wave) if derivative else wave

        def rhs(x, y, memory):
            known = jax.grad(wave)(x) + wave(x) - 0.6 * jnp.tanh(read(point(p, x, wave(x))))
            return known - y[0] + 0.6 * jnp.tanh(memory[0])

        where = dict(lag=lambda x: x - point(p, x, None))
        where = dict(at=lambda x, y: point(p, x, y[0])) if reads_y else where
        terms = dict(integrals=[tiba.Delay(derivative=derivative, **where)], history=wave)
        start = tiba.initial(wave(0.0))
        return tiba.NonlinearIDE(interval=(0, END), order=1, rhs=rhs, boundary=start, **terms)

    return Kind(model, functools.partial(_wave, xp=np), (0.3, 0.3, 0.3), (1.5, 4, 2.5))


def _swaying(p, x, _y):
    """It moves backward where p[0]·p[2] is over 1."""
    return x - 0.4 - p[0] * (1 + jnp.sin(p[2] * x))


def _power(p, x):
    return 1 + p[0] * x ** p[1]


def fractional(p):
    def point(x, y):
        return p[2] * x * y / (p[0] + y)

    def rhs(x, y, memory):
        known = p[0] * gamma(1 + p[1]) + _power(p, x) - _power(p, point(x, _power(p, x))) / 2
        return known - y + memory[0] / 2

    terms = dict(integrals=[tiba.Delay(at=point)], boundary=tiba.initial(1))
    return tiba.FractionalDE(interval=(0, END), order=p[1], rhs=rhs, **terms)


def _stretched(derivative):
    """y' = b y(qx − lag) + n y'(qx − lag), whose answer is a polynomial between the kinks."""

    def history(p):
        return Polynomial([1, p[3]] if derivative else [p[3]])

    def model(p):
        lag, q, b, before = p

        def delay(**options):
            return tiba.Delay(lambda x: lag + (1 - q) * x, **options)

        delays = [delay(factor=-b), delay(derivative=1, factor=0.5)][: 1 + derivative]
        terms = dict(integrals=delays, history=(lambda x: 1 + before * x) if derivative else before)
        return tiba.LinearIDE(
            interval=(0, END), coefficients=[0, 1], boundary=tiba.initial(1), **terms
        )

    def exact(p, x):
        """Each piece is a polynomial in the distance from its own kink."""
        (lag, q, b, _), kink, value = p, 0, 1
        piece, width = history(p)(Polynomial([-lag, 1])), lag / q
        while True:
            slope = b * piece - 0.5 * derivative * piece.deriv()
            piece = slope(Polynomial([0, q])).integ() + value
            if x <= kink + width:
                return piece(x - kink)
            kink, value, width = kink + width, piece(width), width / q

    return Kind(model, exact, (0.5, 0.5, -1, -1), (2, 1, 0.3, 2))


def maturing(p):
    """Its history does not meet its first value, so y' jumps where the point passes 0."""
    delay = tiba.Delay(at=lambda x, y: x - 1 - p[0] * jnp.tanh(y[0]) ** 2)
    terms = dict(integrals=[delay], history=p[2], boundary=tiba.initial(1))
    return tiba.NonlinearIDE(
        interval=(0, END), order=1, rhs=lambda x, y, m: p[1] * jnp.sin(m[0]) - y[0] / 2, **terms
    )


def by_steps(field, point, before, first, end, shortest):
    """y' = field(y, y(point(x, y))) by SciPy, restarted where the rising point passes each kink."""
    kinks, pieces, x, y = [0.0], [], 0.0, [first]
    starts, passed = [], 0

    def past(t):
        """On the side of the kinks that the point is on."""
        if not passed:
            return before
        low = kinks[passed - 1]
        high = bisect.bisect_left(starts, kinks[passed]) if passed < len(kinks) else len(starts)
        index = np.clip(bisect.bisect_right(starts, t) - 1, starts.index(low), high - 1)
        return pieces[index](t)[0]

    def meets_a_kink(x, y):
        return point(x, y[0]) - kinks[passed]

    meets_a_kink.terminal = True
    options = dict(method="DOP853", rtol=1e-13, atol=1e-14, dense_output=True, events=meets_a_kink)
    while x < end:
        span = x, min(x + shortest, end)
        found = integrate.solve_ivp(lambda x, y: field(y, past(point(x, y[0]))), span, y, **options)
        starts.append(x), pieces.append(found.sol)
        x, y = found.t[-1], found.y[:, -1]
        if found.status == 1:
            kinks, passed = [*kinks, x], passed + 1
    return lambda x: pieces[bisect.bisect_right(starts, x) - 1](x)[0]


@functools.lru_cache(maxsize=4)
def _matured(growth, gain, before):
    def point(x, y):
        return x - 1 - growth * np.tanh(y) ** 2

    return by_steps(lambda y, past: gain * np.sin(past) - y / 2, point, before, 1.0, END, 1)


KINDS = {
    "a point that moves backward": _manufactured(_swaying),
    "a lag that vanishes": _manufactured(lambda p, x, _: x - p[0] * jnp.sin(p[2] * x) ** 2),
    "neutral": _manufactured(lambda p, x, _: x - 0.7 - 0.2 * p[0] * jnp.sin(p[2] * x), 1),
    "a point that follows y": _manufactured(lambda p, x, y: x - p[0] * y**2 / 3, reads_y=True),
    "fractional, following y": Kind(fractional, _power, (0.2, 0.3, 0.3), (1, 0.95, 1)),
    "kinks": _stretched(0),
    "neutral kinks": _stretched(1),
    "kinks that follow y": Kind(maturing, lambda p, x: _matured(*p)(x), (0.1, -1, -1), (0.8, 1, 2)),
}
