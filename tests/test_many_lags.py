"""Kinks and narrow panels that multiply through several lags, beside doses and varying lags."""

import bisect
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Polynomial

import tiba_jax as tiba
from benchmarks.references import large
from tiba_jax import Delay, Jump, initial

pytestmark = pytest.mark.slow
LAGS = np.array([0.61, 0.77, 0.93, 1.13, 1.37])
RATE, END = 0.3, 6.0


def after_an_impulse(x, lags):
    """y' = −RATE Σ y(x − lag), from 1 after a past of 0: the method of steps in closed form."""
    total = 0.0
    for counts in itertools.product(*(range(int(x / lag) + 1) for lag in lags)):
        if (since := x - np.dot(counts, lags)) > 0:
            total += (-RATE * since) ** sum(counts) / math.prod(map(math.factorial, counts))
    return total


def with_one_as_a_function(lags, events=()):
    terms = [Delay(lambda x: lags[0] + 0 * x), *(Delay(lag) for lag in lags[1:])]
    return tiba.NonlinearIDE(
        interval=(0, END),
        order=1,
        rhs=lambda x, y, memory: -RATE * sum(memory),
        integrals=terms,
        history=0,
        boundary=initial(1),
        events=events,
    )


def test_a_varying_lag_beside_four_constant_ones_and_doses():
    doses = np.array([0.4, 2.05])
    y = tiba.solve(with_one_as_a_function(LAGS, [Jump(doses, 1)]))
    x = np.array([2.5, 4.4, END])
    exact = [sum(after_an_impulse(own - at, LAGS) for at in (0, *doses)) for own in x]
    assert y.ok
    np.testing.assert_allclose(y(x), exact, atol=1.5e-8)


@jax.jit
@jax.grad
def gradient_at_the_end(lags):
    return tiba.solve(with_one_as_a_function(lags))(END)


@pytest.mark.parametrize("lags", [LAGS, 0.515 * np.arange(1, 6)], ids=["unrelated", "multiples"])
def test_derivatives_in_the_lags_where_their_kinks_meet(lags):
    steps = 1e-6 * np.eye(len(lags))
    rises = [after_an_impulse(END, lags + h) - after_an_impulse(END, lags - h) for h in steps]
    np.testing.assert_allclose(gradient_at_the_end(lags), np.array(rises) / 2e-6, atol=1e-7)


STEPS = np.array([3.0, 2, 2, 1, 1, 3, 2, 2])  # of a lag, each held for a unit of x


def under_a_lag_in_steps(scale, end):
    """y' = −RATE (y(x − scale·step) + y(x − 1)) after a past of 1, one polynomial at a time."""
    starts, pieces, x, value = [-9.0], [Polynomial([1.0])], 0.0, 1.0
    while x < end - 1e-12:
        starts.append(x)
        slope, until = 0, min(int(x + 1e-12) + 1, end)
        for lag in (scale * STEPS[int(x + 1e-12)], 1):
            read = bisect.bisect(starts, x - lag + 1e-12) - 1
            slope -= RATE * pieces[read](Polynomial([x - lag - starts[read], 1]))
            until = min(until, starts[read + 1] + lag)
        pieces.append(slope.integ(k=value))
        x, value = until, pieces[-1](until - x)
    return value


def test_a_lag_in_steps_that_jumps_from_kink_to_kink():
    steps = tiba.Table(np.arange(8), STEPS, kind="step")

    def at_the_end(scale):
        terms = Delay(lambda x: scale * steps(x), factor=RATE), Delay(1, factor=RATE)
        options = dict(interval=(0, 7), coefficients=[0, 1], boundary=initial(1))
        return tiba.solve(tiba.LinearIDE(integrals=terms, **options))(6.9)

    found = jax.jit(lambda scale: jax.jvp(at_the_end, (scale,), (1.0,)))(1.0)
    rise = under_a_lag_in_steps(1 + 1e-7, 6.9) - under_a_lag_in_steps(1 - 1e-7, 6.9)
    np.testing.assert_allclose(found[0], under_a_lag_in_steps(1, 6.9), atol=1e-9)
    np.testing.assert_allclose(found[1], rise / 2e-7, atol=1e-6)


def test_a_jump_in_a_network_costs_panels_only_for_its_sharp_echoes():
    ring = large.ring()
    plain = ring.problem()
    terms = dict(rhs=plain.rhs, integrals=plain.integrals, boundary=plain.boundary)
    y = tiba.solve(tiba.NonlinearIDE(interval=(0, 20), order=1, events=[Jump([3.3], 0)], **terms))
    assert y.ok and y._series.count < 800
    np.testing.assert_allclose(y(20.0), ring.by_scipy(1e-13), atol=1.5e-8 * 20)


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_pulse_that_is_handed_down_a_chain_is_never_stepped_over(tol):
    """Each component repeats the one before it, and the last integrates the pulse."""
    width, lags = 0.01, np.array([11.3, 17.9, 23.7])

    def slope_of_a_pulse(x):
        distance = (x - 7.7) / width
        return -2 * distance * jnp.exp(-(distance**2)) / (width**2 * np.sqrt(np.pi))

    def rhs(x, y, memory):
        return jnp.array([slope_of_a_pulse(x), memory[0][0], memory[1][1], memory[2][2]])

    terms = [Delay(lags[0], derivative=1), Delay(lags[1], derivative=1), Delay(lags[2])]
    options = dict(interval=(0, 70), order=1, boundary=initial(np.zeros(4)))
    y = tiba.solve(tiba.NonlinearIDE(rhs=rhs, integrals=terms, **options), tol=tol)
    assert y.ok and abs(y(70.0)[3] - 1) < tol / (width * np.sqrt(np.pi))
