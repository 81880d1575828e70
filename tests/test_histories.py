"""Integrals that reach back past the start, over long and endless supports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import integrate, special
from scipy import stats as numpy_stats

import tiba_jax as tiba


def remembering(kernel, history=1.0, support=None, end=1.0, rate=0.0, factor=1.0):
    memory = tiba.Volterra(
        tiba.Convolution(kernel, support=support), factor=factor, from_history=True
    )
    terms = dict(integrals=[memory], history=history, boundary=tiba.initial(1))
    return tiba.LinearIDE(interval=(0, end), coefficients=[rate, 1], **terms)


def peak(lag, deviation):
    return lambda u: stats.norm.pdf(u, lag, deviation)


@pytest.mark.parametrize("support", [(0, 1000), None])
@pytest.mark.parametrize("lag, deviation", [(2.0, 0.05), (500.0, 0.05), (3.0, 0.002)])
def test_a_narrow_peak_in_a_long_support(support, lag, deviation):
    """Up to x = 1 all of the mass reads the history, so y' = −1."""
    solution = tiba.solve(remembering(peak(lag, deviation), support=support))
    assert solution.ok and abs(solution(1.0)) < 1e-8


@pytest.mark.parametrize("shape, last", [(2.5, 0.32096103718564), (0.6, 0.086675798999771)])
@pytest.mark.parametrize(
    "density", [stats.gamma, pytest.param(numpy_stats.gamma, marks=pytest.mark.slow)]
)
def test_a_gamma_density_over_an_endless_support(density, shape, last):
    solution = tiba.solve(remembering(lambda u: density.pdf(u, shape), end=20, rate=1.2, factor=-1))
    assert solution.ok and abs(solution(20.0) - last) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "history, cuts",
    [
        (lambda t: jnp.cos(7 * t), np.arange(0, 90.0)),
        (lambda t: jnp.exp(-t / 4), np.arange(0, 300.0, 10)),
        (lambda t: 1 + 50 * jnp.exp(-(((t + 3) / 0.01) ** 2)), [0, 2.9, 3, 3.1, 10, 90]),
    ],
)
def test_a_history_with_detail_of_its_own(history, cuts):
    """For K = e^(−u/2), the memory z starts at ∫K·history, and z' = y − z/2."""
    first = sum(
        integrate.quad(lambda u: np.exp(-u / 2) * history(-u), *ends, epsabs=1e-13)[0]
        for ends in zip(cuts, cuts[1:])
    )
    expected = integrate.solve_ivp(
        lambda x, s: [-s[1], s[0] - s[1] / 2], (0, 5), [1, first], rtol=1e-12, atol=1e-13
    )
    solution = tiba.solve(remembering(lambda u: jnp.exp(-u / 2), history, end=5))
    assert solution.ok and abs(solution(5.0) - expected.y[0, -1]) < 3e-8


@pytest.mark.slow
def test_a_heavy_tail_and_the_gradient_in_its_power():
    """With no kernel below the lag 1, y(1) = 1 − ∫₁^∞ u^(−p) du."""

    def last(power):
        return tiba.solve(remembering(lambda u: u**-power, support=(1, None)))(1.0)

    value, slope = jax.jit(jax.value_and_grad(last))(1.5)
    assert value == pytest.approx(-1, abs=1e-8) and slope == pytest.approx(4, abs=1e-6)


@pytest.mark.slow
def test_an_endless_support_in_float32_under_vmap(float32):
    def last(lag):
        solution = tiba.solve(remembering(lambda u: stats.gamma.pdf(u, 40, scale=lag / 40)))
        return solution(1.0), solution.ok

    values, ok = jax.vmap(last)(np.array([5, 50], np.float32))
    assert ok.all() and np.allclose(values, special.gammainc(40, [8, 0.8]), atol=3e-4)


@pytest.mark.slow
def test_an_integral_that_diverges_is_not_ok():
    assert not jax.jit(tiba.solve)(remembering(lambda u: 1 / (1 + u))).ok
