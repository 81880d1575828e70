"""Terms that act on a signal, step tables, and singular or fast kernels on an even grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import tiba_jax as tiba
from benchmarks import trust
from benchmarks.response_families import Kernel, convolve, response_family, through

X = np.linspace(0, 6, 121)
BETWEEN = np.array([0, 1e-9, 0.013, 1.2345, 3.0, 4.999, 6])


def fading(time):
    return tiba.Convolution(lambda u: jnp.exp(-u / time))


def gap(found, expected):
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()


def test_a_step_holds_until_the_next_point_and_two_rows_make_a_jump():
    steps = tiba.Table([0, 1, 3], [2, 5, 7], kind="step")
    ramps = tiba.Table([2, 1, 1, 0], [0, 4, 1, 0], kind="linear")  # a file that runs backward
    for call in (lambda table, x: table(x), jax.jit(lambda table, x: table(x))):
        assert np.array_equal(call(steps, np.array([0, 0.99, 1, 2.9, 3])), [2, 2, 5, 5, 7])
        assert np.allclose(call(ramps, np.array([0.5, 1, 1.5])), [0.5, 4, 2])
    assert tiba.Table(ramps.x, 2 * ramps.values, kind="linear")(1.0) == 8
    with pytest.raises(ValueError, match='repeats 1.*"linear" or kind="step"'):
        tiba.Table([0, 1, 1, 2], [0, 1, 4, 0])
    with pytest.raises(ValueError, match="and another"):
        tiba.Table([0, 1, 1, 1, 2], [0, 1, 4, 5, 0], kind="step")


@pytest.mark.parametrize("time", [3, 0.05, 0.001])
def test_a_pulse_under_a_kernel_that_may_be_far_faster_than_its_samples(time):
    pulse, x = tiba.Table(X, np.exp(-((X - 3) ** 2) / 0.18)), np.append(X, BETWEEN)
    y = tiba.solve(tiba.Response(interval=(0, 6), kernel=fading(time), signal=pulse))
    z = (0.3 / time - (x - 3) / 0.3) / 2**0.5
    exact = 0.3 * (np.pi / 2) ** 0.5 * np.exp(-((x - 3) ** 2) / 0.18) * special.erfcx(z)
    assert y.ok and isinstance(y.method, tiba.Sampled) and gap(y(x), exact) < 1e-4


def test_values_slopes_and_integrals_of_uneven_steps_under_a_power():
    times, rises = np.array([0, 0.7, 0.7001, np.pi]), np.array([1, -3, 2.5, 1j])
    signal = tiba.Table([*times, 6], np.cumsum([*rises, 0]), kind="step")
    y = tiba.solve(
        tiba.Response(interval=(0, 6), kernel=tiba.PowerKernel(-0.6), signal=signal, offset=jnp.sin)
    )
    x = np.append(BETWEEN, [0.7, 0.70005])
    lags = np.maximum(x[:, None] - times, 0)
    assert y.ok and gap(y(x), np.sin(x) + lags**0.4 @ rises / 0.4) < 1e-10
    assert gap(y.integral(x), 1 - np.cos(x) + lags**1.4 @ rises / 0.56) < 1e-10
    assert gap(y(5.0, 1), np.cos(5) + (5 - times) ** -0.6 @ rises) < 1e-8


def test_a_matrix_kernel_on_a_vector():
    values, mixing = np.stack([np.sin(X), np.sqrt(X)], axis=1), np.array([[1, 2], [0, -1.0]])
    kernel = tiba.Convolution(lambda u: mixing * jnp.exp(-u))
    y = tiba.solve(tiba.Response(interval=(0, 6), kernel=kernel, signal=tiba.Table(X, values)))
    exact = convolve(Kernel(None, lambda u: np.exp(-u)), through(X, values, "cubic"), X, BETWEEN)
    assert y.ok and gap(y(BETWEEN), exact @ mixing.T) < 1e-11


def _value(p):
    gamma, time, low, *values = p
    smooth = tiba.Convolution(lambda u: jnp.exp(-u / time), support=(low, 3))
    signal = tiba.Table(np.arange(7.0), jnp.array(values))
    terms = [tiba.Volterra(smooth, of=signal), tiba.caputo(-gamma, derivative=1, of=signal)]
    y = tiba.solve(tiba.LinearIDE(interval=(0, 6), coefficients=[-1], integrals=terms))
    return y(4.321) + y(6.0)


def _reference(p):
    (gamma, time, low), x = p[:3], np.arange(7.0)
    spline, points = through(x, p[3:], "cubic"), [4.321, 6]
    late = Kernel(None, lambda v: np.exp(-(v + low) / time), (low, 3))
    power = Kernel(None, lambda u: u**gamma / math.gamma(1 + gamma))
    return np.sum(
        convolve(late, spline, x, points) + convolve(power, spline.derivative(), x, points)
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_in_the_kernel_the_order_and_the_values(mode):
    p = np.array([-0.4, 1.5, 0.75, *np.cos(np.arange(7.0))])
    expected = [(_reference(p + step) - _reference(p - step)) / 2e-5 for step in 1e-5 * np.eye(10)]
    assert np.allclose(jax.jit(mode(_value))(p), expected, rtol=1e-6, atol=1e-8)


METHODS = [tiba.Marching(), tiba.Mapped(24), tiba.Sampled(0.01), tiba.Uniform(64)]


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_takes_a_signal_beside_y(method):
    """y = x² solves y'' + ∫y − ∫e^(t−x) cos t = 2 + x³/3 − (cos x + sin x − e^(−x))/2."""
    terms = [tiba.Volterra(1), tiba.Volterra(fading(1), factor=-1, of=jnp.cos)]

    def forcing(x):
        return 2 + x**3 / 3 - (jnp.cos(x) + jnp.sin(x) - jnp.exp(-x)) / 2

    rest = dict(integrals=terms, forcing=forcing, boundary=tiba.initial(0, 0))
    y = tiba.solve(
        tiba.LinearIDE(interval=(0, 2), coefficients=[0, 0, 1], **rest), method, tol=1e-5
    )
    assert y.ok and gap(y(X / 3), (X / 3) ** 2) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, tiba.Mapped(24)])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_general_kernel_on_a_step_table_goes_to_the_other_methods(method, is_linear):
    signal, x = tiba.Table([0, 1, 2.5, 6], [1, -2, 0.5, 0], kind="step"), BETWEEN
    kernel = lambda x, t: x * t  # noqa: E731
    problem = tiba.Response(interval=(0, 6), kernel=kernel, signal=signal)
    if not is_linear:
        terms = [tiba.Volterra(kernel, of=signal)]
        problem = tiba.NonlinearIDE(
            interval=(0, 6), order=0, rhs=lambda x, y, m: m[0], integrals=terms
        )
    exact = x * (np.diff(np.minimum(x[:, None], signal.x) ** 2) @ signal.values[:-1]) / 2
    y = tiba.solve(problem, method)
    assert y.ok and gap(y(x), exact) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("is_an_argument", [False, True])
def test_jumps_of_a_table_are_breakpoints_even_in_a_traced_problem(is_an_argument):
    values = np.random.default_rng(0).normal(size=len(X))
    forcing = tiba.Table(X, values, kind="step")
    problem = tiba.LinearIDE(
        interval=(0, 6), coefficients=[1, 1], forcing=forcing, boundary=tiba.initial(0)
    )
    y = (jax.jit(tiba.solve) if is_an_argument else tiba.solve)(problem)
    exact = -np.expm1(-np.maximum(BETWEEN[:, None] - X, 0)) @ np.diff(values, prepend=0)
    assert y.ok and gap(y(BETWEEN), exact) < 1e-10


@pytest.mark.slow
def test_a_response_as_an_argument_of_jit_may_start_inside_its_table():
    problem = tiba.Response(
        interval=(1.01, 5), kernel=fading(2), signal=tiba.Table(X, X, kind="linear")
    )
    y, x = jax.jit(tiba.solve)(problem), np.array([1.01, 1.02, 5])
    exact = 2 * (x - 2) - 2 * (1.01 - 2) * np.exp((1.01 - x) / 2)
    assert y.ok and isinstance(y.method, tiba.Sampled) and gap(y(x), exact) < 1e-12


def test_an_impulse_is_refused():
    for signal in (tiba.Table([0, 1, 6], [0, 1, 1], kind="step"), lambda x: jnp.where(x > 1, 1, 0)):
        terms = [tiba.caputo(0.5, of=signal)]
        with pytest.raises(ValueError, match="jumps at x = (1|0.99).*impulse"):
            tiba.solve(tiba.LinearIDE(interval=(0, 6), coefficients=[1], integrals=terms))


def test_a_jump_in_a_kernel_is_flagged_with_its_remedy():
    kernel = tiba.Convolution(lambda u: jnp.where(u < 0.21, 1.0, 0.0))
    with pytest.warns(tiba.AccuracyWarning, match="End its `support` at a jump"):
        tiba.solve(tiba.Response(interval=(0, 6), kernel=kernel, signal=tiba.Table(X, np.sin(X))))


@pytest.mark.slow
def test_no_response_that_is_ok_misses_its_tolerance():
    errors = trust.response_errors(response_family(1, seed=1)[::7])
    assert np.sum(errors < 1) == np.sum(~np.isnan(errors)) >= 4


@pytest.mark.slow
def test_creep_on_a_long_record_both_ways():
    x = np.linspace(0, 15, 75_000)
    force = 2 * x**2 + 2 * x**1.7 / math.gamma(2.7)
    terms = dict(
        integrals=[tiba.caputo(0.3)], forcing=tiba.Table(x, force), boundary=tiba.initial(0)
    )
    y = tiba.solve(tiba.LinearIDE(interval=(0, 15), coefficients=[2, 0], **terms))
    assert y.ok and isinstance(y.method, tiba.Sampled) and gap(y(x), x**2) < 1e-8
    terms = dict(
        integrals=[tiba.caputo(0.3, factor=-1, of=tiba.Table(x, x**2))],
        forcing=tiba.Table(x, 2 * x**2),
    )
    f = tiba.solve(tiba.LinearIDE(interval=(0, 15), coefficients=[1], **terms))
    assert f.ok and gap(f(x), force) < 1e-10


NEAR_THE_START = np.append(0, np.geomspace(1e-20, 6, 100))
ONE = tiba.Table(np.linspace(0, 6, 601), np.ones(601))


def _relaxation(rate):
    terms = dict(integrals=[tiba.caputo(0.5)], forcing=ONE, boundary=tiba.initial(2))
    return tiba.LinearIDE(interval=(0, 6), coefficients=[rate, 0], **terms)


def _layer(rate):
    memory = tiba.Volterra(fading(1 / rate), factor=rate)
    return tiba.LinearIDE(interval=(0, 6), coefficients=[1], integrals=[memory], forcing=ONE)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1.0, 1e3, 1e7])
def test_an_even_grid_follows_a_steep_start(rate):
    x = NEAR_THE_START
    for problem, exact in [
        (_relaxation(rate), 1 / rate + (2 - 1 / rate) * special.erfcx(rate * x**0.5)),
        (_layer(rate), 0.5 + 0.5 * np.exp(-2 * rate * x)),
    ]:
        y = tiba.solve(problem)
        assert y.ok and isinstance(y.method, tiba.Sampled)
        assert gap(y(x), exact) < min(1e-4, 3 * y.error_estimate + 1e-11)
    assert gap(y.integral(x), x / 2 - np.expm1(-2 * rate * x) / 4 / rate) < 1e-6


@pytest.mark.slow
def test_each_member_of_a_batch_gets_the_scheme_for_its_own_kernel():
    def value(rate):
        y = tiba.solve(_layer(rate))
        return y(1e-3), y.ok

    rates = np.array([0.5, 300.0])
    slopes, ok = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(rates)
    assert ok.all() and np.allclose(slopes, -1e-3 * np.exp(-2e-3 * rates), rtol=1e-4)


@pytest.mark.slow
def test_float32(float32):
    signal, x = tiba.Table(X, 1 + 0 * X, kind="step"), NEAR_THE_START[[0, 80, 95, 100]]
    y = tiba.solve(tiba.Response(interval=(0, 6), kernel=tiba.PowerKernel(-0.5), signal=signal))
    assert y.ok and gap(y(x), 2 * x**0.5) < 1e-5
    y = tiba.solve(_relaxation(1.0))
    assert y.ok and gap(y(x), 1 + special.erfcx(x**0.5)) < 1e-3


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_points_between_days_far_from_zero_in_float32(is_wrapped, float32):
    days = 738000 + np.arange(60.0)
    pulse = tiba.Table(days, 1.0 * (days == 738010), kind="step")
    kernel, signal = tiba.Convolution(lambda u: jnp.exp(-u / 2)), lambda t: pulse(t)
    terms = dict(kernel=kernel, signal=signal if is_wrapped else pulse)
    solution = tiba.solve(tiba.Response(interval=(days[0], days[-1]), **terms))
    for since in (0.0625, 0.5, 1):
        assert solution(738010 + since) == pytest.approx(-2 * np.expm1(-since / 2), abs=1e-5)


def test_new_numbers_of_points_share_a_few_programs(compilations):
    x = np.linspace(0, 1, 101)
    terms = dict(kernel=tiba.Convolution(1), signal=tiba.Table(x, x))
    solution = tiba.solve(tiba.Response(interval=(0, 1), **terms))
    compilations.clear()
    for count in range(70, 120):
        at = np.linspace(0, 1, count)
        np.testing.assert_allclose(solution(at), at**2 / 2, atol=1e-12)
    assert len(compilations) <= 2
