"""Public problems whose lags vary, with their known answers.

The letters are those of Enright and Hayashi's test set (1997).
"""

import math

import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba


def pantograph(a=-1.0, b=0.5, q=0.5, end=10):
    """y' = a y + b y(qx)."""
    terms = dict(coefficients=[-a, 1], integrals=[tiba.Delay(lambda x: (1 - q) * x, factor=-b)])
    return tiba.LinearIDE(interval=(0, end), boundary=tiba.initial(1), **terms)


def pantograph_series(x, a=-1.0, b=0.5, q=0.5):
    factors = (a + b * q ** np.arange(80)) * x / np.arange(1, 81)
    return 1 + math.fsum(np.cumprod(factors))


def _first_order(interval, rhs, delays, start, history=None, **options):
    terms = dict(order=1, rhs=rhs, integrals=delays, history=history, boundary=tiba.initial(start))
    return tiba.NonlinearIDE(interval=interval, **terms, **options)


def b2():
    def rhs(x, y, memory):
        return -1 - y[0] + jnp.where(memory[0] < 0, 2, 0)

    return _first_order((0, 2 * math.log(66)), rhs, [tiba.Delay(at=lambda x, y: x / 2)], 1)


def b2_solution(x):
    pieces = [2 * np.exp(-x) - 1, 1 - 6 * np.exp(-x)]
    return np.select([x <= 2 * np.log(2), x <= 2 * np.log(6)], pieces, 66 * np.exp(-x) - 1)


def paul(before=0.5):
    """y' = y(y(x))."""
    delay = tiba.Delay(at=lambda x, y: y[0])
    return _first_order((2, 5.5), lambda x, y, memory: memory[0], [delay], 1, before)


def paul_at_its_end(before=0.5):
    """y(5.5), for a history near ½."""
    first = 2 + 1 / before
    second = first + math.log(2) / before
    # Past the second kink, y' = 2 − 1/before + exp(before (y − first))/before.
    drift, growth = 2 - 1 / before, 1 / before
    elapsed = 5.5 - second
    if not drift:
        return first - math.log(1 - before * growth * elapsed) / before
    shrunk = (1 + growth / drift) * math.exp(-before * drift * elapsed) - growth / drift
    return first - math.log(shrunk) / before


def f2():
    delay = tiba.Delay(at=lambda x, y: 2 * x - 0.5, derivative=1)
    start, history = math.exp(-1 / 16), lambda x: jnp.exp(-(x**2))
    return _first_order((0.25, 0.499), lambda x, y, memory: memory[0], [delay], start, history)


def f2_solution(x):
    level, first = np.floor(-np.log2(1 - 2 * x)), math.exp(-1 / 16)
    earlier = 0.5 - 2**level * (0.5 - x)
    return first + (1 - 2 ** (1 - level)) * (first - 1) + 2**-level * (np.exp(-(earlier**2)) - 1)


def elsgolts(end=2, as_table=False):
    """Its solution ends at 125/121."""

    def history(x):
        return jnp.where(x < -1, 4.5, -0.5)

    table = tiba.Table([-5, -1, 0], [4.5, -0.5, -0.5], kind="step")
    delay = tiba.Delay(at=lambda x, y: x - 2 - y[0] ** 2)
    given = table if as_table else history
    return _first_order((0, end), lambda x, y, memory: 5 - memory[0], [delay], -0.5, given)


def h1():
    def rhs(x, y, memory):
        damping = 4 * x * y[0] ** 2 / (4 + jnp.log(jnp.cos(2 * x)) ** 2)
        return jnp.tan(2 * x) - damping + jnp.arctan(memory[0]) / 2

    delay = tiba.Delay(at=lambda x, y: x * y[0] ** 2 / (1 + y[0] ** 2), derivative=1)
    return _first_order((0, 0.225 * np.pi), rhs, [delay], 0)


WALTMAN_AT_300 = np.array([6.154e-16, 3.377e-7, 4.221e-7, 2.143e-6, 300.000, 299.643])  # by RADAR5


def waltman():
    """Antibodies, with two thresholds whose lags follow the state and vanish."""

    def rhs(x, y, memory):
        (y1, y2, y3, y4, _, _), (first, second) = y[0], memory
        bound, early, late = 5e4 * y1 * y2, jnp.where(x >= 35, 1, 0), jnp.where(x >= 197, 1, 0)
        return [
            -bound - 1e5 * y1 * y4,
            -bound + early * 1.8 * 5e4 * first[0] * first[1],
            bound,
            -1e5 * y1 * y4 - 0.002 * y4 + late * 20 * 5e4 * second[0] * second[1],
            early * (y1 * y2 + y3) / (first[0] * first[1] + first[2]),
            late * (1e-12 + y2 + y3) / (1e-12 + second[1] + second[2]),
        ]

    delays = [tiba.Delay(at=lambda x, y: y[0][4]), tiba.Delay(at=lambda x, y: y[0][5])]
    return _first_order((0, 300), rhs, delays, [5e-6, 1e-15, 0, 0, 0, 0], breakpoints=[35, 197])


def _b1():
    delay = tiba.Delay(lambda x: x - jnp.exp(1 - 1 / x))
    return _first_order((0.1, 10), lambda x, y, m: 1 - m[0], [delay], math.log(0.1), jnp.log)


def _d1():
    def rhs(x, y, memory):
        return [y[0][1], -memory[0][1] * y[0][1] ** 2 * jnp.exp(1 - y[0][1])]

    delay = tiba.Delay(at=lambda x, y: jnp.exp(1 - y[0][1]))
    return _first_order((0.1, 5), rhs, [delay], [math.log(0.1), 10], lambda x: [jnp.log(x), 1 / x])


def _f3():
    def rhs(x, y, memory):
        power = 2 * jnp.cos(2 * x) * memory[0] ** (2 * jnp.cos(x))
        return power + jnp.log(memory[1]) - jnp.log(2 * jnp.cos(x)) - jnp.sin(x)

    delays = [tiba.Delay(lambda x: x / 2), tiba.Delay(lambda x: x / 2, derivative=1)]
    return _first_order((0, 0.7), rhs, delays, 1, lambda x: jnp.exp(jnp.sin(2 * x)))


def _f4():
    def point(x):
        return x / 2 * (1 - jnp.cos(2 * np.pi * x))

    def rhs(x, y, memory):
        return jnp.exp(-y[0]) + 0.2 * (jnp.sin(memory[0]) - jnp.sin(1 / (3 + point(x))))

    delay = tiba.Delay(at=lambda x, y: point(x), derivative=1)
    return _first_order((0, 10), rhs, [delay], math.log(3), lambda x: jnp.log(x + 3))


def _g1():
    delay = tiba.Delay(at=lambda x, y: x - y[0] ** 2 / 4, derivative=1)
    return _first_order((0, 1), lambda x, y, m: -m[0], [delay], 1, lambda x: 1 - x)


def _h2():
    def rhs(x, y, memory):
        growth = jnp.cos(x) * (1 + memory[0]) + 0.3 * y[0] * memory[1]
        rest = 0.7 * jnp.sin(x) * jnp.cos(x * jnp.sin(x) ** 2) - jnp.sin(x + x * jnp.sin(x) ** 2)
        return growth + rest

    delays = [tiba.Delay(at=lambda x, y: x * y[0] ** 2, derivative=k) for k in (0, 1)]
    return _first_order((0, np.pi), rhs, delays, 0, jnp.sin)


# Each with its solution.
SOLVED = {
    "the pantograph": (pantograph, np.vectorize(pantograph_series)),
    "B1": (_b1, np.log),
    "B2": (b2, b2_solution),
    "D1": (_d1, lambda x: np.stack([np.log(x), 1 / x], axis=1)),
    "F2": (f2, f2_solution),
    "neutral, with a logarithm": (_f3, lambda x: np.exp(np.sin(2 * x))),
    "neutral, touching both ends": (_f4, lambda x: np.log(x + 3)),
    "G1": (_g1, lambda x: 1 + x),
    "H1": (h1, lambda x: -np.log(np.cos(2 * x)) / 2),
    "H2": (_h2, np.sin),
}


def mackey_glass_reading(at):
    def rhs(x, y, memory):
        return 0.2 * memory[0] / (1 + memory[0] ** 10) - 0.1 * y[0]

    return _first_order((0, 300), rhs, [tiba.Delay(at=at)], 1.2)
