"""Observables, the kinds of noise, and what a fit shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import tiba_jax as tiba
from benchmarks import coverage
from benchmarks.references import jobs
from benchmarks.references.filling import TRUTH, X, filled, filling, fit_filling, noisy


def _correlated(y, mean, sigma, length):
    covariance = sigma**2 * np.exp(-np.abs(X[:, None] - X) / length)
    return stats.multivariate_normal.logpdf(y, mean, covariance)


# The log density, and where its own numbers start.
DENSITIES = {
    "normal": (lambda y, mean, sigma: stats.norm.logpdf(y, mean, sigma), [2]),
    "lognormal": (lambda y, mean, sigma: stats.lognorm.logpdf(y, sigma, scale=mean), [0.2]),
    "poisson": (stats.poisson.logpmf, []),
    "negative_binomial": (lambda y, mean, k: stats.nbinom.logpmf(y, k, k / (k + mean)), [8]),
    "correlated": (_correlated, [2, 0.15]),
}


@pytest.mark.parametrize("noise", DENSITIES)
def test_each_kind_agrees_with_a_separate_likelihood_fit(noise):
    (density, own), y = DENSITIES[noise], noisy(noise, 1)[0]
    found = optimize.minimize(
        lambda logs: -np.sum(density(y, filled(*np.exp(logs[:3])), *np.exp(logs[3:]))),
        np.log([*TRUTH.values(), *own]),
        jac="3-point",
    )
    fit, best = fit_filling(noise, y), np.exp(found.x)
    assert fit.ok and abs(fit.aic - 2 * found.fun - 2 * len(best)) < 1e-3
    for name, value in zip(TRUTH, best):
        assert abs(fit.params[name] - value) < fit.stderr[name] / 100
    assert np.allclose(list(fit.noise.values()), best[3:], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("noise", DENSITIES)
def test_the_intervals_of_a_batch_hold_the_truth(noise):
    held, ok = coverage.coverage(noise, 64)
    assert ok == 1 and 0.88 <= np.mean(held) <= 0.99


@pytest.mark.parametrize(
    "truth, tried", [("correlated", "normal"), ("negative_binomial", "poisson")]
)
def test_a_poor_fit_names_the_noise_to_try(truth, tried):
    with pytest.warns(tiba.AccuracyWarning, match=f'use noise="{truth}"'):
        fit = fit_filling(tried, noisy(truth, 1)[0])
    report = " ".join(str(fit).split())
    assert (
        fit.status == tiba.FitStatus.POOR_FIT
        and fit.aic > fit_filling(truth, noisy(truth, 1)[0]).aic
    )
    assert all(
        part in report for part in ("rate = ", " ± ", f"noise: {tried}", "AIC", "POOR_FIT: ")
    )
    assert truth in tiba.plot_fit(fit, filling, X, noisy(truth, 1)[0])[0].get_title()


@pytest.mark.parametrize(
    "noise, value, options, message",
    [
        ("poisson", -1, {}, "never negative, but row 7 has -1"),
        ("lognormal", 0, {}, "must be positive.*row 7 has 0"),
        ("negative_binomial", 1, dict(sigma=2), "`sigma` must be left out, but row 0 has 2"),
        ("normal", 1, dict(sigma=np.arange(150) != 7), "`sigma` must be positive.*row 7"),
        ("gaussian", 1, {}, "must be one of"),
        ("poisson", 1, dict(observe=lambda y, x, p: y(x) - 30), "prediction at `initial`.*row 0"),
        ("normal", 1, dict(observe=lambda y, x, p: y(x - 1)), "outside its interval.*row 0"),
        ("normal", 1, dict(observe=lambda y, x, p: y(x[1:])), "a row for each"),
    ],
)
def test_data_that_contradict_the_noise_are_refused_by_row(noise, value, options, message):
    y = np.where(np.arange(150) == 7, value, 5.0)
    with pytest.raises(ValueError, match=message):
        fit_filling(noise, y, **options)


def test_correlated_noise_takes_gaps_and_any_order_but_no_repeats():
    y, order = noisy("correlated", 1)[0], np.random.default_rng(0).permutation(150)
    y[40:70], options = np.nan, dict(noise="correlated", method=tiba.Mapped(24))
    kept = ~np.isnan(y)
    first = tiba.calibrate(filling, TRUTH, X[order], y[order], **options)
    second = tiba.calibrate(filling, TRUTH, X[kept], y[kept], **options)
    assert np.isclose(first.aic, second.aic) and np.isclose(
        first.stderr["rate"], second.stderr["rate"], 1e-3
    )
    with pytest.raises(ValueError, match="no `x` may repeat, but row 150"):
        tiba.calibrate(filling, TRUTH, np.append(X, X[3]), np.append(y, 1), **options)


def test_a_trial_outside_the_range_of_the_noise_is_only_rejected():
    """From ten times too high, a Gauss–Newton step on the logarithm ends below zero."""
    y, first = noisy("lognormal", 1)[0], dict(level=800.0, rate=0.5, start=100.0)
    fit = tiba.calibrate(filling, first, X, y, noise="lognormal", method=tiba.Mapped(24))
    assert fit.ok and np.isclose(fit.cost, fit_filling("lognormal", y).cost)


def test_predictions_have_the_errors_of_the_closed_form():
    fit, x = fit_filling("normal", noisy("normal", 1)[0]), np.array([0.0, 3, 12])
    level, rate, start = fit.params.values()
    decay = np.exp(-rate * x)
    slopes = np.stack([1 - decay, (level - start) * x * decay, decay])
    values, errors = fit.predict(x)
    assert np.allclose(values, level + (start - level) * decay)
    assert np.allclose(errors**2, np.einsum("px,pq,qx->x", slopes, fit.covariance, slopes))


@pytest.mark.slow
def test_experiments_with_their_own_observables_and_a_parameter_of_theirs():
    level, rate, start = TRUTH.values()
    area = level * X + (start - level) * -np.expm1(-rate * X) / rate
    observe = dict(
        area=lambda y, x, p: y.integral(x), flow=lambda y, x, p: p["gain"] * y(x, 1), y=None
    )
    y = dict(area=area, flow=3 * rate * (level - filled(**TRUTH)), y=filled(**TRUTH))
    first, starts = dict(TRUTH, rate=1.0, gain=1.0), {k: [5.0] for k in [*TRUTH, "gain"]}
    fit = tiba.calibrate(
        lambda p: dict.fromkeys(y, filling(p)), first, X, y, observe=observe, starts=starts
    )
    assert fit.ok and np.isclose(fit.params["gain"], 3) and np.isclose(fit.params["rate"], rate)
    assert np.allclose(fit.predict(X[:5])[0]["area"], area[:5])


@pytest.mark.slow
def test_an_observable_that_magnifies_the_error_of_the_solver_is_unresolved_or_refined():
    def observe(y, x, p):
        return 1e6 * (y(x) - filled(**TRUTH))

    y, options = np.random.default_rng(0).normal(size=150), dict(observe=observe, sigma=1, tol=1e-3)
    with pytest.warns(tiba.AccuracyWarning, match="unresolved"):
        tiba.calibrate(filling, TRUTH, X, y, method=tiba.Mapped(10), **options)
    assert tiba.calibrate(filling, TRUTH, X, y, observe=observe, sigma=1).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*are not whole")
@pytest.mark.parametrize("noise", ["poisson", "correlated"])
def test_a_fit_under_vmap_and_its_derivative_in_the_data(noise):
    def rate(y):
        return fit_filling(noise, y).params["rate"]

    y, change = noisy(noise, 2), np.cos(3 * X) / 10
    values, slopes = jax.jit(jax.vmap(lambda y: jax.jvp(rate, (y,), (change,))))(y)
    assert np.isclose(values[1], rate(y[1]), rtol=1e-5)
    assert np.isclose(slopes[1], (rate(y[1] + change) - rate(y[1] - change)) / 2, rtol=0.02)


@pytest.mark.slow
def test_influenza_in_a_boarding_school():
    """The counts are from the British Medical Journal, 1978."""
    in_bed, days = [3, 8, 28, 76, 222, 293, 257, 237, 192, 126, 70, 28, 12, 5], np.arange(1, 15)

    def school(p):
        def rhs(x, y, memory):
            return p[0] * (1 - y[0] / 763) * (y[0] - memory[0])

        terms = dict(integrals=[tiba.Delay(p[1])], history=0, boundary=tiba.initial(p[2]))
        return tiba.NonlinearIDE(interval=(0, 14), order=1, rhs=rhs, **terms)

    def observe(y, x, p):
        return y(x) - jnp.where(x > p[1], y(jnp.maximum(x - p[1], 0)), 0)

    arguments, errors = (
        (school, np.array([1.1, 3.5, 1.5]), days, in_bed),
        np.array([0.020, 0.047, 0.39]),
    )
    with pytest.warns(tiba.AccuracyWarning, match="negative_binomial"):
        fit = tiba.calibrate(*arguments, observe=observe, noise="poisson")
    assert np.all(abs(fit.params - np.array([0.9667, 2.3836, 2.963])) < errors / 5)
    assert np.allclose(fit.stderr, errors, rtol=0.15) and abs(fit.cost - 64.595) < 1e-3
    assert tiba.calibrate(*arguments, observe=observe, noise="negative_binomial").ok


@pytest.mark.slow
def test_a_well_with_correlated_noise():
    fit = jobs.well(length=50).by_us(noise="correlated")
    assert (
        fit.ok
        and 35 < fit.noise["length"] < 70
        and abs(fit.params["A"] - 620) < 3 * fit.stderr["A"]
    )


def test_a_sweep_reduces_each_member_and_flags_what_has_no_digits():
    def observe(y, x, p):
        return jnp.max(y(x)) - p["floor"]

    rates, top = np.array([0.1, 0.5, np.nan, 0.5]), filled(**TRUTH)[-1]
    params = dict(TRUTH, rate=rates, floor=np.array([0, 0, 0, top]))
    with pytest.warns(
        tiba.AccuracyWarning, match="(?s)2 of 4.*UNRESOLVED .index 3.: What `observe` gives"
    ):
        result = tiba.sweep(filling, params, at=X, observe=observe, method=tiba.Mapped(24))
    assert np.allclose(result.values[:2], [filled(80, 0.1, 10)[-1], top])
    assert result.status.tolist() == [0, 0, tiba.Status.NON_FINITE, tiba.Status.UNRESOLVED]
    areas = tiba.sweep(filling, dict(TRUTH, rate=rates[:2]), observe=lambda y, x, p: y.integral())
    assert np.allclose(areas.values, 960 + 70 * np.expm1(-12 * rates[:2]) / rates[:2])
