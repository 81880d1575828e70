"""Many lags as one term: `Delay(lags, component=...)`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.references import large
from tiba_jax import Delay, LinearIDE, NonlinearIDE, initial

LAGS, SWAP = np.array([1.0, 0.7]), np.array([1, 0])
slow = pytest.mark.slow


def falling(x, lag, order=1.0):
    """Dᵅy = −y(x − lag), with y = 1 up to 0."""
    terms = (
        (-1) ** k * max(x - (k - 1) * lag, 0) ** (k * order) / math.gamma(k * order + 1)
        for k in range(40)
    )
    return sum(terms)


def apart(lags, **options):
    """Two such equations, whose links are listed the other way round."""
    return NonlinearIDE(
        interval=(0, 3),
        order=1,
        rhs=lambda x, y, memory: -memory[0][::-1],
        integrals=[Delay(lags[::-1], component=SWAP)],
        boundary=initial([1, 1]),
        **options,
    )


def test_each_link_reads_its_component_at_its_lag():
    y = tiba.solve(apart(LAGS))
    np.testing.assert_allclose(y(3.0), [falling(3, lag) for lag in LAGS], atol=1e-12)


@slow
@pytest.mark.parametrize("transform", [jax.jacrev, jax.jacfwd])
def test_derivatives_in_the_lags(transform):
    slopes = jax.jit(transform(lambda lags: tiba.solve(apart(lags))(3.0)))(LAGS)
    exact = [(falling(3, lag + 1e-6) - falling(3, lag - 1e-6)) / 2e-6 for lag in LAGS]
    np.testing.assert_allclose(slopes, np.diag(exact), atol=1e-6)


@slow
def test_a_ring_of_oscillators():
    ring = large.ring()._replace(end=8)
    y, exact = tiba.solve(ring.problem(), tol=1e-6), ring.by_scipy(1e-10)
    assert y.ok and np.abs(y(8.0) - exact).max() < 1e-6 * np.abs(exact).max()
    assert y._series.count < 100  # of the 700 kinks that the first two echoes may cause


def test_the_program_does_not_grow_with_the_lags():
    def operations(links):
        network = large.random_network(6, links)
        solved = jax.jit(lambda lags: tiba.solve(network.problem(lags=lags))(1.0))
        return solved.lower(network.lags).as_text().count("stablehlo.")

    assert operations(40) <= 1.02 * operations(10)


@slow
@pytest.mark.parametrize("kind", ["a function", "NumPy", "a table"])
def test_a_history_that_varies_with_a_factor_and_a_short_lag(kind):
    rates, t = np.array([0.3, -0.2, 0.1]), np.linspace(-2, 0, 201)
    lags, sources = np.array([[0.01, 2], [0.4, 0], [1.3, 0.9]]), np.array([[1, 2], [0, -1], [2, 0]])
    factor = np.arange(1, 7).reshape(3, 2) / 10
    history = {
        "a function": lambda t: jnp.exp(rates * t),
        "NumPy": lambda t: np.exp(rates * t),
        "a table": tiba.Table(t, np.exp(np.outer(t, rates))),
    }[kind]

    def rhs(x, y, memory):
        wanted = factor * jnp.exp(rates[sources] * (x - lags))
        return rates * y[0] + (memory[0] - wanted).sum(axis=1)

    term = Delay(lags, component=sources, factor=factor)
    problem = NonlinearIDE(
        interval=(0, 4),
        order=1,
        rhs=rhs,
        integrals=[term],
        history=history,
        boundary=initial(np.ones(3)),
    )
    np.testing.assert_allclose(tiba.solve(problem, tol=1e-8)(4.0), np.exp(4 * rates), rtol=2e-8)


@slow
def test_links_in_a_fractional_equation():
    problem = tiba.FractionalDE(
        interval=(0, 3),
        order=0.5,
        rhs=lambda x, y, memory: -memory[0],
        integrals=[Delay(LAGS, component=[0, 1])],
        boundary=initial([1, 1]),
    )
    exact = [falling(3, lag, 0.5) for lag in LAGS]
    np.testing.assert_allclose(tiba.solve(problem)(3.0), exact, atol=1e-8)


@slow
def test_links_in_a_linear_equation_with_a_dose():
    problem = LinearIDE(
        interval=(0, 3),
        coefficients=[0, 1],
        integrals=[Delay(LAGS, component=[0, 1])],
        boundary=initial([1, 1]),
        events=[tiba.Jump([0.45], 1.0)],
    )
    exact = [falling(3, lag) + falling(3 - 0.45 - lag, lag) for lag in LAGS]
    np.testing.assert_allclose(tiba.solve(problem)(3.0), exact, atol=1e-11)


@slow
def test_a_sweep_over_the_lags_with_a_bad_member():
    lags = np.array([LAGS, [1, -1], [0.3, 2]])
    with pytest.warns(tiba.AccuracyWarning):
        swept = tiba.sweep(apart, lags, at=3.0)
    assert swept.status.tolist() == [tiba.Status.OK, tiba.Status.INVALID, tiba.Status.OK]
    np.testing.assert_allclose(swept.values[2], [falling(3, 0.3), falling(3, 2)], atol=1e-9)


@pytest.mark.parametrize(
    "term, message",
    [
        (lambda: Delay(LAGS), "say which `component`"),
        (lambda: Delay(-LAGS, component=SWAP), "at least 0"),
        (lambda: Delay(LAGS, component=[0.0, 1.0]), "must hold integers"),
        (lambda: Delay(LAGS, component=[0, 1, 1]), "one shape"),
        (lambda: Delay(lambda x: x / 2, component=0), "lags that are numbers"),
        (lambda: Delay(LAGS, component=[0, 2]), "holds 2, but y has 2"),
        (lambda: Delay(LAGS, component=SWAP, factor=np.ones(3)), "shape of the lags"),
        (lambda: Delay(np.ones((2, 3)), component=0, factor=np.ones((3, 2))), "shape of the lags"),
        (lambda: Delay([1, 2, 3], component=0), "cannot be added"),
    ],
)
def test_bad_links_are_refused(term, message):
    with pytest.raises((TypeError, ValueError), match=message):
        terms = dict(coefficients=[0, 1], integrals=[term()])
        tiba.solve(LinearIDE(interval=(0, 1), boundary=initial([1, 1]), **terms))
