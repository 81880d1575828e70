"""A seeded family of synthetic initial-value problems with independent answers, for `Marching`."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx, log_ndtr

import tiba_jax as tiba

from .families import Case, log_uniform
from .references import exponential_memory_solution, ode_solution


def _damped_waves(weights, rates, frequencies):
    return tiba.Convolution(
        lambda u: jnp.sum(weights * jnp.exp(-rates * u) * jnp.cos(frequencies * u))
    )


def _second_order(kind, rng):
    """y'' + b y' + c y + ∫ k y = r, with two damped waves as the kernel."""
    length, (b, c) = log_uniform(rng, 5, 100), rng.uniform([0, 1], [0.5, 5])
    rates, frequencies = rng.uniform(0.1, 3, 2), rng.uniform(0.1, 2, 2)
    weights = 0.3 * rates * rng.normal(size=2)
    if kind == "oscillating":
        c, b = log_uniform(rng, 1, 20) ** 2, b * rng.integers(2) / length
    elif kind == "oscillating kernel":
        rates[0], frequencies[0] = (
            log_uniform(rng, 1e-3, 0.3),
            log_uniform(rng, 1, 300 / length + 1),
        )
    elif kind == "growing":
        length = log_uniform(rng, 2, 20)
        c = -((log_uniform(rng, 3, 200) / length) ** 2)
    elif kind == "stiff":
        b, length = log_uniform(rng, 1e2, 1e9), log_uniform(rng, 1, 1e4)
        c = b * log_uniform(rng, 1e-3, 1e3)
    elif kind == "fast kernel":
        rates[0] = log_uniform(rng, 1e2, 1e16)
        frequencies[0], weights[0] = rates[0] * rng.uniform(0, 2), rates[0] * rng.uniform(-0.5, 3)
    forcing, start = rng.normal(), rng.normal(size=2)
    problem = tiba.LinearIDE(
        interval=(0, length),
        coefficients=[c, b, 1],
        integrals=[tiba.Volterra(_damped_waves(weights, rates, frequencies))],
        forcing=forcing,
        boundary=tiba.initial(*start),
    )
    exact = exponential_memory_solution([c, b, 1], [forcing], start, weights, rates, frequencies)
    return Case(kind, problem, exact)


def _creep(kind, rng):
    """An integral equation of the first or the second kind, with relaxation times far apart."""
    length = log_uniform(rng, 1, 1e20)
    weights = np.append(rng.uniform(0.01, 1), log_uniform(rng, 1e-7, 1) * rng.uniform(0.1, 1, 3))
    rates = np.array([0, *(log_uniform(rng, 1 / length, 1e3) for _ in range(3))])
    lead = rng.integers(2) * log_uniform(rng, 1e-3, 1e3)
    problem = tiba.LinearIDE(
        interval=(0, length),
        coefficients=[lead],
        integrals=[tiba.Volterra(_damped_waves(weights, rates, 0 * rates))],
        forcing=lambda x: x,
    )
    exact = exponential_memory_solution([lead], [0, 1], [], weights, rates, 0 * rates)
    return Case(kind, problem, exact)


def _pulse(kind, rng):
    """y' + rate y = a narrow Gaussian, somewhere in a quiet interval."""
    length = log_uniform(rng, 1, 1e4)
    centre, width = length * rng.uniform(0.1, 0.9), length * log_uniform(rng, 1e-4, 1e-2)
    rate = log_uniform(rng, 0.1, 10) / length

    def exact(x):
        exponent = (rate * width) ** 2 / 2 - rate * (x - centre)
        return np.exp(exponent + log_ndtr((x - centre) / width - rate * width))

    def forcing(x):
        return jnp.exp(-(((x - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))

    terms = dict(coefficients=[rate, 1], forcing=forcing, boundary=tiba.initial(0))
    return Case(kind, tiba.LinearIDE(interval=(0, length), **terms), exact)


def _half_derivative(kind, rng):
    """D^½ y + rate y = 0, from mild to very stiff."""
    length, rate = log_uniform(rng, 1, 1e6), log_uniform(rng, 1e-2, 1e4)
    terms = dict(coefficients=[rate, 0], integrals=[tiba.caputo(0.5)], boundary=tiba.initial(1))
    problem = tiba.LinearIDE(interval=(0, length), **terms)
    return Case(kind, problem, lambda x: erfcx(rate * np.sqrt(x)))


def _oscillator(kind, rng):
    """Van der Pol's equation with a fading memory of sin y."""
    damping, pull, rate = log_uniform(rng, 0.3, 10), rng.uniform(0, 0.3), log_uniform(rng, 0.3, 10)
    length, start = rng.uniform(10, 50), rng.uniform(0.5, 2)

    def acceleration(x, y, memory):
        return damping * (1 - y[0] ** 2) * y[1] - y[0] - pull * rate * memory[0]

    def field(x, state):
        return [state[1], acceleration(x, state, state[2:]), np.sin(state[0]) - rate * state[2]]

    kernel = tiba.Convolution(lambda u: jnp.exp(-rate * u))
    problem = tiba.NonlinearIDE(
        interval=(0, length),
        order=2,
        rhs=acceleration,
        integrals=[tiba.Volterra(kernel, integrand=lambda t, y: jnp.sin(y[0]))],
        boundary=tiba.initial(start, 0),
    )
    exact = functools.cache(lambda: ode_solution(field, [start, 0, 0], length))
    return Case(kind, problem, lambda x: exact()(x)[0])


_KINDS = {
    "oscillating": _second_order,
    "oscillating kernel": _second_order,
    "growing": _second_order,
    "stiff": _second_order,
    "fast kernel": _second_order,
    "many scales": _creep,
    "pulse": _pulse,
    "half derivative": _half_derivative,
    "nonlinear oscillator": _oscillator,
}


def marching_family(count, seed):
    """Equal shares of nine hard kinds."""
    rng = np.random.default_rng(seed)
    kinds = itertools.islice(itertools.cycle(_KINDS.items()), count)
    return [make(kind, rng) for kind, make in kinds]
