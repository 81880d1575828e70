"""A fit's estimates and errors, where the solver, a datum or a penalty could bend them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, stats

import tiba_jax as tiba
from benchmarks import coverage
from benchmarks.references import inverse, jobs
from tiba_jax import FitStatus

X, METHOD = np.linspace(0, 4, 60), tiba.Mapped(24)
NOISE = np.random.default_rng(0).normal(size=2000)


def decay(rate, start=1.0):
    return tiba.LinearIDE(interval=(0, 4), coefficients=[rate, 1], boundary=tiba.initial(start))


HOURS = np.arange(2000) / 2
AIR = 10 + 8 * np.sin(HOURS / 4) + np.random.default_rng(1).normal(size=2000)
ROOM = signal.lsim(([-0.3], [0.3], [1], [0]), AIR, HOURS, 20)[1] + 1e-3 * NOISE


def room(datum, **options):
    air = tiba.Table(HOURS, AIR + datum, kind="linear")

    def model(k):
        terms = dict(forcing=lambda x: k * air(x), boundary=tiba.initial(20 + datum))
        return tiba.LinearIDE(interval=(0, HOURS[-1]), coefficients=[k, 1], **terms)

    return tiba.calibrate(model, 0.2, HOURS, ROOM + datum, **options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, dict(sigma=1e-3), dict(method=tiba.Marching())])
def test_a_fit_with_a_table_is_the_same_in_kelvin(options):
    celsius, kelvin = room(0.0, **options), room(273.15, **options)
    assert celsius.ok and kelvin.ok and abs(kelvin.params - 0.3) < 3 * kelvin.stderr
    assert abs(kelvin.params - celsius.params) < celsius.stderr / 5
    assert kelvin.stderr == pytest.approx(float(celsius.stderr), rel=0.01)


@pytest.mark.slow
def test_a_fit_that_cannot_tighten_its_solve_owns_up_to_it():
    fit = jax.jit(lambda: room(273.15))()
    assert not fit.ok or (abs(fit.params - 0.3) < 3 * fit.stderr and "widened" in fit.message)


@pytest.mark.parametrize("datum, weight", [(5.4e6, None), (50, 1e-9), (0, 1e-9)])
def test_a_local_minimum_is_poor_at_any_datum(datum, weight):
    def wave(p):
        terms = dict(forcing=p[1] ** 2 * datum, boundary=tiba.initial(datum + p[0], 0))
        return tiba.LinearIDE(interval=(0, 12), coefficients=[p[1] ** 2, 0, 1], **terms)

    y, penalty = datum + 0.5 * np.cos(6 * X), weight and (lambda p: weight * p[0])
    with pytest.warns(tiba.AccuracyWarning, match="do not look like noise"):
        tiba.calibrate(wave, np.array([0.5, 1.0]), 3 * X, y, penalty=penalty)


def _forced(force):
    terms = dict(coefficients=[0, 1], forcing=force, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 4), **terms)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_positive_unknown_is_the_same_in_any_unit(unit):
    y, first = 2 * X + 1 - np.cos(2 * X) / 2 - 0.5 + 1e-2 * NOISE[:60], dict(size=16, positive=True)
    plain, scaled = (
        tiba.calibrate(_forced, tiba.Unknown((0, 4), **first), X, y * own) for own in (1, unit)
    )
    assert scaled.ok and np.all(
        abs(scaled.params(X) / unit - plain.params(X)) < plain.stderr(X) / 5
    )
    assert np.all(abs(plain.params(X) - 2 - np.sin(2 * X)) < 4 * plain.stderr(X))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_positive_unknown_with_too_few_terms_is_flagged_in_any_unit(unit):
    y = 2 * X + 1.5 * (1 - np.cos(4 * X)) / 4 + 1e-3 * NOISE[:60]
    with pytest.warns(tiba.AccuracyWarning):
        fit = tiba.calibrate(_forced, tiba.Unknown((0, 4), positive=True), X, y * unit)
    assert fit.status == FitStatus.BASIS_TOO_SMALL


@pytest.mark.slow
@pytest.mark.parametrize("name", inverse.RESIDUES)
def test_the_band_holds_a_steep_kernel_at_lag_zero(name):
    fit, holds = coverage.blood_flow(inverse.RESIDUES[name], 20)
    assert fit.ok.all() and np.mean(holds[:, 0]) >= 0.85 and np.mean(holds) >= 0.85
    assert np.mean(fit.stderr(0.0)) < 0.002


def _under_correlated_noise(points, seed):
    noise = jobs.correlated_noise(np.random.default_rng(seed), inverse.TIME, points * 0.03)
    y = inverse.correlation(inverse.KERNELS["a bump"]) + 1e-2 * noise
    first = tiba.Unknown((0, 6), guess=1)
    return tiba.calibrate(inverse.relaxing, first, inverse.TIME, y, noise="correlated")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The record is too short")
def test_the_band_holds_under_correlated_noise():
    fits, truth = (
        [_under_correlated_noise(4, seed) for seed in range(12)],
        inverse.KERNELS["a bump"],
    )
    gaps = [
        abs(f.params(inverse.LAGS) - truth(inverse.LAGS)) / f.stderr(inverse.LAGS) for f in fits
    ]
    assert np.mean(np.array(gaps) < 1.96) >= 0.85 and sum(bool(fit.ok) for fit in fits) >= 9


def test_a_correlation_longer_than_the_record_is_flagged():
    y = np.exp(-X) + 0.05 * jobs.correlated_noise(np.random.default_rng(0), X, 8)
    with pytest.warns(tiba.AccuracyWarning, match="record is too short"):
        fit = tiba.calibrate(decay, 0.5, X, y, noise="correlated", method=METHOD)
    assert fit.status & FitStatus.RECORD_TOO_SHORT


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "correlated"])
def test_the_average_over_smoothings_has_the_derivative_of_its_values(noise):
    def at_zero(y):
        first, method = tiba.Unknown((0, 4), size=16), tiba.Mapped(24)
        fit = tiba.calibrate(_forced, first, X, y, method=method, noise=noise)
        return jnp.stack([fit.params(0.0), fit.stderr(0.0)])

    errors = jobs.correlated_noise(
        np.random.default_rng(0), X, 0.08 if noise == "correlated" else 1e-3
    )
    y, change = -np.expm1(-2 * X) + 1e-2 * errors, 1e-3 * np.cos(5 * X)
    values, slopes = jax.jit(lambda y: jax.jvp(at_zero, (y,), (change,)))(y)
    np.testing.assert_allclose(values, at_zero(y), rtol=5e-3)
    np.testing.assert_allclose(slopes, (at_zero(y + change) - at_zero(y - change)) / 2, rtol=0.1)


def test_a_penalty_is_a_prior_only_with_sigma():
    def model(p):
        return decay(p["a"] + p["b"])

    arguments = model, dict(a=0.5, b=0.5), X, np.exp(-X) + 1e-2 * NOISE[:60]
    options = dict(penalty=lambda p: (p["b"] - 0.3) / 0.1, method=METHOD)
    assert tiba.calibrate(*arguments, sigma=1e-2, **options).stderr["b"] == pytest.approx(0.1)
    with pytest.warns(tiba.AccuracyWarning, match="rests on `penalty`.*give `sigma`"):
        fit = tiba.calibrate(*arguments, **options)
    assert fit.ok and fit.stderr["b"] == pytest.approx(0.1 * fit.noise["sigma"])
    assert "together with `sigma`" in FitStatus.NOT_IDENTIFIABLE.message


def test_a_prediction_uses_the_closure_of_its_fit():
    gains = {"now": 2.0}
    options = dict(observe=lambda y, x, p: gains["now"] * y(x), method=METHOD)
    fit = tiba.calibrate(decay, 0.5, X, 2 * np.exp(-X), **options)
    gains["now"] = 5.0
    np.testing.assert_allclose(fit.predict([1.0, 2.0])[0], 2 * np.exp([-1, -2]))

    options["observe"] = lambda y, x, p: (gains["now"] * x) * y(x)
    fit = tiba.calibrate(decay, 0.5, X, 5 * X * np.exp(-X), **options)
    gains["now"] = 2.0
    np.testing.assert_allclose(fit.predict(X)[0], 5 * X * np.exp(-X))
    with pytest.raises(ValueError, match="`observe` has changed"):
        fit.predict([1.0, 2.0])


def test_an_observable_does_not_see_a_blank_point():
    def rate_of_fall(y, x, p):
        return jnp.diff(y(x), prepend=1.0) / np.diff(x, prepend=0.0)

    x = np.where(np.arange(59) == 20, np.nan, X[1:])
    y, kept = np.zeros(59), x[~np.isnan(x)]
    y[~np.isnan(x)] = np.diff(np.exp(-kept), prepend=1.0) / np.diff(kept, prepend=0.0)
    fit = tiba.calibrate(decay, 0.5, x, y, observe=rate_of_fall, method=METHOD)
    assert fit.ok and fit.params == pytest.approx(1, abs=1e-9)
    options = dict(observe=lambda y, x, p: X[1:] * y(x), method=METHOD)
    assert tiba.calibrate(decay, 0.5, x, (X * np.exp(-X))[1:], **options).params == pytest.approx(1)


@pytest.mark.slow
def test_a_sigma_for_each_of_as_many_data_sets_as_points():
    x, sigma = X[:4] + 1, np.array([[0.01], [0.02], [0.04], [0.08]])
    fit = tiba.calibrate(decay, 0.5, x, np.tile(np.exp(-x), (4, 1)), sigma=sigma, method=METHOD)
    np.testing.assert_allclose(fit.stderr, sigma[:, 0] / np.linalg.norm(x * np.exp(-x)), rtol=1e-6)


def test_real_data_count_once_under_a_complex_model():
    y = np.exp(-X) + 1e-2 * NOISE[:60]
    real = tiba.calibrate(decay, 0.5, X, y, method=METHOD)
    fit = tiba.calibrate(lambda rate: decay(rate + 0j), 0.5, X, y, method=METHOD)
    assert fit.stderr == pytest.approx(real.stderr) and fit.aic == pytest.approx(real.aic)
    with pytest.warns(tiba.AccuracyWarning, match="real part of a complex model"):
        tiba.calibrate(lambda rate: decay(rate + 1j), 0.5, X, y * np.cos(X), method=METHOD)


@pytest.mark.parametrize("noise, level", [("poisson", 1e6), ("negative_binomial", 1e5)])
def test_large_counts_in_float32(noise, level, float32):
    rng, means = np.random.default_rng(0), level * np.exp(-X / 4)
    y = rng.poisson(means * (1 if noise == "poisson" else rng.gamma(5000, 1 / 5000, 60)))

    def surprise(rate, size=None):
        means = level * np.exp(-rate * X)
        own = (means,) if size is None else (size, size / (size + means))
        return -2 * np.sum((stats.poisson if size is None else stats.nbinom).logpmf(y, *own))

    start = np.log([0.25] if noise == "poisson" else [0.25, 5000])
    best = optimize.minimize(lambda logs: surprise(*np.exp(logs)), start, method="Nelder-Mead")
    variances = means + (0 if noise == "poisson" else means**2 / np.exp(best.x[1]))
    fit = tiba.calibrate(lambda rate: decay(rate, level), 0.3, X, y, noise=noise, method=METHOD)
    assert fit.ok and abs(fit.aic - best.fun - 2 * len(start)) < 0.1
    assert fit.stderr == pytest.approx(np.sum((X * means) ** 2 / variances) ** -0.5, rel=0.02)


def test_counts_that_are_not_whole():
    y = np.random.default_rng(0).poisson(100 * np.exp(-X)) + 0.5
    with pytest.warns(tiba.AccuracyWarning, match="some of them are not whole"):
        tiba.calibrate(lambda rate: decay(rate, 100.0), 0.5, X, y, noise="poisson", method=METHOD)


@jax.custom_vjp
def _square(value):
    return value**2


_square.defvjp(lambda value: (value**2, value), lambda value, bar: (2 * value * bar,))


@pytest.mark.parametrize(
    "changes, words",
    [
        (dict(model=lambda rate: decay(_square(rate))), "custom_vjp.*custom_jvp"),
        (
            dict(model=lambda f: decay(lambda x: f(x + 1)), initial=tiba.Unknown((0, 4), size=4)),
            r"NaN outside its interval.*Unknown\(\(0, 4\)\)",
        ),
        (dict(starts=[5.0], bounds=(0, 2)), "`starts` must lie within"),
        (dict(starts=[np.nan]), "`starts` must hold finite"),
        (dict(starts=[[1, 2]]), r"needs shape \('S',\), not \(1, 2\)"),
    ],
)
def test_a_refusal_names_its_cause(changes, words):
    arguments = dict(model=decay, initial=0.5, x=X, y=np.exp(-X), method=METHOD)
    with pytest.raises((TypeError, ValueError, tiba.SolveError), match=words):
        tiba.calibrate(**arguments | changes)
