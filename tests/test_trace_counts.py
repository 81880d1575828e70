"""A user's function is traced once, and nothing that one solve does changes the next."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

import tiba_jax as tiba
from tiba_jax.methods.choice import default_method
from tiba_jax.problems.equations import lower
from tiba_jax.tracing.in_numpy import ELEMENTWISE, values_in_numpy
from tiba_jax.tracing.traces import trace

X = np.linspace(0, 1, 9)


@pytest.fixture
def counted():
    """Wraps a function, and fails the test if that is called more than twice."""
    counts = collections.Counter()

    def wrap(name, function):
        return lambda *given: counts.update([name]) or function(*given)

    yield wrap
    assert counts and max(counts.values()) <= 2, counts


def linear(counted, rate):
    kernel = counted("kernel", lambda x, t: jnp.exp(rate * (t - x)))
    terms = dict(forcing=counted("forcing", lambda x: 1 + x**2), integrals=[tiba.Volterra(kernel)])
    coefficient = counted("coefficient", lambda x: jnp.arctan(x))
    return tiba.LinearIDE(
        interval=(0, 1), coefficients=[coefficient, 1], boundary=tiba.initial(1), **terms
    )


def delayed(counted, rate):
    rhs = counted("rhs", lambda x, y, memory: jnp.where(y[0] > 5, 0, -rate * memory[0] * memory[1]))
    terms = dict(integrals=[tiba.Delay(0.3), tiba.Delay(0.5)], history=counted("history", jnp.cos))
    return tiba.NonlinearIDE(interval=(0, 1), order=1, rhs=rhs, boundary=tiba.initial(1), **terms)


def fractional(counted, rate):
    rhs = counted("rhs", lambda x, y: -rate * y)
    return tiba.FractionalDE(interval=(0, 1), order=0.5, rhs=rhs, boundary=tiba.initial(1))


def response(counted, rate):
    table, kernel = tiba.Table(X, X**2), counted("kernel", lambda u: jnp.exp(-rate * u))
    signal = counted("signal", lambda t: 2 * table(t))
    return tiba.Response(interval=(0, 1), kernel=tiba.Convolution(kernel), signal=signal)


MODELS = [linear, delayed, fractional, response]


@pytest.mark.parametrize("model", MODELS)
def test_a_solve_calls_each_function_at_most_twice(model, counted):
    jax.eval_shape(lambda: tiba.solve(model(counted, 1.0))(1.0))


@pytest.mark.parametrize(
    "model", [linear, *(pytest.param(m, marks=pytest.mark.slow) for m in MODELS[1:])]
)
def test_so_does_a_sweep(model, counted):
    assert tiba.sweep(lambda rate: model(counted, rate), [1.0, 2.0], at=1).ok.all()


@pytest.mark.parametrize(
    "model", [linear, *(pytest.param(m, marks=pytest.mark.slow) for m in MODELS[1:])]
)
def test_so_does_a_fit(model, counted):
    y = tiba.solve(model(lambda _, function: function, 1.0))(X) + 1e-2 * (-1) ** np.arange(9)
    assert tiba.calibrate(lambda rate: model(counted, rate), 1.1, X, y).ok


def _with_rhs(function):
    terms = dict(rhs=lambda x, y, _: -function(y[0]), boundary=tiba.initial(0.5))
    return tiba.NonlinearIDE(interval=(0, 1), order=1, **terms)


def test_a_table_in_one_solve_unrolls_no_loop_in_the_next():
    table, turns = tiba.Table(X, X), []
    lower(_with_rhs(table))
    lower(_with_rhs(lambda y: jax.lax.fori_loop(0, 50, lambda _, a: turns.append(1) or a / 2, y)))
    assert len(turns) <= 2


def test_a_table_is_found_in_a_jitted_function_that_jax_has_cached():
    table = tiba.Table(X, X)
    helper = jax.jit(lambda y: table(y))
    assert [len(lower(_with_rhs(helper)).tables) for _ in range(2)] == [1, 1]


@pytest.mark.parametrize(
    "smooth",
    [
        *(stats.norm.cdf, stats.norm.sf, stats.norm.logcdf, special.ndtri, jnp.sinc),
        *(jax.nn.softplus, jax.nn.log_sigmoid, jax.nn.mish),
        lambda y: jnp.logaddexp(y, 0) + jnp.logaddexp2(y, 0) + jnp.hypot(y, 1),
    ],
)
def test_a_smooth_function_of_jax_is_no_switch(smooth):
    assert isinstance(default_method(lower(_with_rhs(smooth))), tiba.Mapped)
    assert isinstance(
        default_method(lower(_with_rhs(lambda y: smooth(y) * (y > 0)))), tiba.Marching
    )


@pytest.mark.parametrize("name", [*ELEMENTWISE, "integer_pow"])
def test_numpy_gives_each_operation_the_values_of_jax(name):
    others = {"integer_pow": [-3]} | dict.fromkeys(["add", "sub", "mul", "div", "pow"], [1.7])

    def function(x):
        return getattr(jax.lax, name)(x, *others.get(name, []))

    x = np.linspace(-2, 2, 9)
    np.testing.assert_allclose(values_in_numpy(trace(function, x[0]), [x]), function(x), rtol=1e-14)
