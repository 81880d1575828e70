"""A seeded family of synthetic initial-value problems with independent answers, for `Marching`."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx, log_ndtr

import tiba_jax as tiba

from .families import Case, log_uniform
from .references import exponential_memory_solution, ode_solution


class Drawn(NamedTuple):
    """The problem is model(length, *params)."""

    model: object
    length: float
    params: tuple
    exact: object


def _damped_waves(weights, rates, frequencies):
    return tiba.Convolution(
        lambda u: jnp.sum(weights * jnp.exp(-rates * u) * jnp.cos(frequencies * u))
    )


def _second_order_problem(length, b, c, waves, forcing, start):
    return tiba.LinearIDE(
        interval=(0, length),
        coefficients=[c, b, 1],
        integrals=[tiba.Volterra(_damped_waves(*waves))],
        forcing=forcing,
        boundary=tiba.initial(*start),
    )


def _second_order(kind, rng, given):
    """y'' + b y' + c y + ∫ k y = r, with two damped waves as the kernel."""
    length, (b, c) = given or log_uniform(rng, 5, 100), rng.uniform([0, 1], [0.5, 5])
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
        length = given or log_uniform(rng, 2, 20)
        c = -((log_uniform(rng, 3, 200) / length) ** 2)
    elif kind == "stiff":
        b, length = log_uniform(rng, 1e2, 1e9), given or log_uniform(rng, 1, 1e4)
        c = b * log_uniform(rng, 1e-3, 1e3)
    elif kind == "fast kernel":
        rates[0] = log_uniform(rng, 1e2, 1e16)
        frequencies[0], weights[0] = rates[0] * rng.uniform(0, 2), rates[0] * rng.uniform(-0.5, 3)
    forcing, start = rng.normal(), rng.normal(size=2)
    waves = weights, rates, frequencies
    exact = exponential_memory_solution([c, b, 1], [forcing], start, *waves)
    return Drawn(_second_order_problem, length, (b, c, waves, forcing, start), exact)


def _creep_problem(length, lead, weights, rates):
    memory = tiba.Volterra(_damped_waves(weights, rates, 0 * rates))
    return tiba.LinearIDE(
        interval=(0, length), coefficients=[lead], integrals=[memory], forcing=lambda x: x
    )


def _creep(kind, rng, given):
    """An integral equation of the first or the second kind, with relaxation times far apart."""
    length = given or log_uniform(rng, 1, 1e20)
    weights = np.append(rng.uniform(0.01, 1), log_uniform(rng, 1e-7, 1) * rng.uniform(0.1, 1, 3))
    rates = np.array([0, *(log_uniform(rng, 1 / length, 1e3) for _ in range(3))])
    lead = rng.integers(2) * log_uniform(rng, 1e-3, 1e3)
    exact = exponential_memory_solution([lead], [0, 1], [], weights, rates, 0 * rates)
    return Drawn(_creep_problem, length, (lead, weights, rates), exact)


def _pulse_problem(length, centre, width, rate):
    def forcing(x):
        return jnp.exp(-(((x - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))

    terms = dict(coefficients=[rate, 1], forcing=forcing, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, length), **terms)


def _pulse(kind, rng, given):
    """y' + rate y = a narrow Gaussian, somewhere in a quiet interval."""
    length = given or log_uniform(rng, 1, 1e4)
    centre, width = length * rng.uniform(0.1, 0.9), length * log_uniform(rng, 1e-4, 1e-2)
    rate = log_uniform(rng, 0.1, 10) / length

    def exact(x):
        exponent = (rate * width) ** 2 / 2 - rate * (x - centre)
        return np.exp(exponent + log_ndtr((x - centre) / width - rate * width))

    return Drawn(_pulse_problem, length, (centre, width, rate), exact)


def _half_derivative_problem(length, rate):
    terms = dict(coefficients=[rate, 0], integrals=[tiba.caputo(0.5)], boundary=tiba.initial(1))
    return tiba.LinearIDE(interval=(0, length), **terms)


def _half_derivative(kind, rng, given):
    """D^½ y + rate y = 0, from mild to very stiff."""
    length, rate = given or log_uniform(rng, 1, 1e6), log_uniform(rng, 1e-2, 1e4)
    return Drawn(_half_derivative_problem, length, (rate,), lambda x: erfcx(rate * np.sqrt(x)))


def _acceleration(damping, pull, rate, x, y, memory):
    return damping * (1 - y[0] ** 2) * y[1] - y[0] - pull * rate * memory[0]


def _oscillator_problem(length, damping, pull, rate, start):
    kernel = tiba.Convolution(lambda u: jnp.exp(-rate * u))
    return tiba.NonlinearIDE(
        interval=(0, length),
        order=2,
        rhs=lambda x, y, memory: _acceleration(damping, pull, rate, x, y, memory),
        integrals=[tiba.Volterra(kernel, integrand=lambda t, y: jnp.sin(y[0]))],
        boundary=tiba.initial(start, 0),
    )


def _oscillator(kind, rng, given):
    """Van der Pol's equation with a fading memory of sin y."""
    damping, pull, rate = log_uniform(rng, 0.3, 10), rng.uniform(0, 0.3), log_uniform(rng, 0.3, 10)
    length, start = given or rng.uniform(10, 50), rng.uniform(0.5, 2)

    def field(x, state):
        acceleration = _acceleration(damping, pull, rate, x, state, state[2:])
        return [state[1], acceleration, np.sin(state[0]) - rate * state[2]]

    exact = functools.cache(lambda: ode_solution(field, [start, 0, 0], length))
    params = damping, pull, rate, start
    return Drawn(_oscillator_problem, length, params, lambda x: exact()(x)[0])


KINDS = {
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
    kinds = itertools.islice(itertools.cycle(KINDS), count)
    drawn = ((kind, KINDS[kind](kind, rng, None)) for kind in kinds)
    return [Case(kind, one.model(one.length, *one.params), one.exact) for kind, one in drawn]


def marching_sweep(kind, count, seed):
    """The model, the params, the length and the answers of members that share their interval."""
    rng = np.random.default_rng(seed)
    first = KINDS[kind](kind, rng, None)
    members = [first] + [KINDS[kind](kind, rng, first.length) for _ in range(count - 1)]
    params = jax.tree.map(lambda *column: np.array(column), *(one.params for one in members))
    answers = [one.exact for one in members]
    return lambda own: first.model(first.length, *own), params, first.length, answers
