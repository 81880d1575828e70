"""Sets whose values are draws from a population."""

import jax
import numpy as np
import pytest
from scipy import stats

import tiba_jax as tiba
from benchmarks.references import intervals, subjects

STUDY, SLOW = subjects.study(), pytest.mark.slow


def assert_at_the_minimum(deviance, found, errors, expected):
    """A parabola along each number has its lowest point within a fiftieth of a standard error."""
    middle = deviance(found)
    assert middle == pytest.approx(float(expected), abs=0.01)
    for step in 0.1 * np.diag(errors):
        before, after = deviance(found - step), deviance(found + step)
        assert abs(0.1 * (after - before) / (2 * (after + before - 2 * middle))) < 0.02


@pytest.mark.parametrize("noise", ["normal", pytest.param("lognormal", marks=SLOW)])
def test_twelve_subjects_are_at_the_minimum_of_laplaces_deviance(noise):
    y, link = STUDY.y, lambda values: values
    if noise == "lognormal":
        y, link = STUDY.clean * np.exp(0.3 * (STUDY.y - STUDY.clean)), np.log
    y = np.where(STUDY.x > 0, y, np.nan)
    fit = STUDY.population(y, noise=noise)
    ka, cl, sigma = fit.population["ka"], fit.population["cl"], fit.noise["sigma"]

    def deviance(p):
        def residuals(k, logs):
            curve = subjects.exact(STUDY.x[k, 1:], STUDY.doses[k], p[0], *np.exp(logs))
            return link(y[k, 1:]) - link(curve)

        return intervals.laplace_deviance(residuals, 12, np.log(p[1:3]), p[3:5], p[5])

    found = np.array([fit.params["ke"], ka.centre, cl.centre, ka.spread, cl.spread, sigma])
    errors = [ka.centre_stderr, cl.centre_stderr, ka.spread_stderr, cl.spread_stderr, sigma / 15]
    constant = 2 * np.log(y[:, 1:]).sum() if noise == "lognormal" else 0
    assert_at_the_minimum(deviance, found, [fit.stderr["ke"], *errors], fit.aic - 12 - constant)
    assert fit.ok and fit.population["ke"] is None and "ka is lognormal" in str(fit)


X = np.linspace(0.5, 4, 8)


def line(p):
    terms = dict(coefficients=[0, 1], forcing=p["slope"], boundary=tiba.initial(p["start"]))
    return tiba.LinearIDE(interval=(0, 4), **terms)


def lines(spread, noise=0.3, sets=20, seed=0):
    rng = np.random.default_rng(seed)
    return (
        5 + spread * rng.normal(size=(sets, 1)) + 2 * X[None] + noise * rng.normal(size=(sets, 8))
    )


def fit_lines(y, start=0.0, **options):
    initial = dict(slope=1.0, start=tiba.Each(start, spread="normal"))
    return tiba.calibrate(line, initial, X, y, **options)


@pytest.mark.parametrize("noise, unit", [(0.3, 1), (1e-5, 1), (0.3, 1e-9)])
def test_a_linear_model_gives_the_exact_likelihood_and_errors(noise, unit):
    y = lines(1.0, noise)
    fit = fit_lines(unit * y)
    slope = np.sum((X - X.mean()) * y.mean(axis=0)) / np.sum((X - X.mean()) ** 2)
    means = (y - slope * X[None]).mean(axis=1)
    variance = np.sum((y - slope * X[None] - means[:, None]) ** 2) / (20 * 7)
    spread = np.sqrt(means.var() - variance / 8)
    slope_error = np.sqrt(variance / 20 / np.sum((X - X.mean()) ** 2))
    centre_error = np.hypot(np.sqrt(means.var() / 20), X.mean() * slope_error)
    own = fit.population["start"]
    found = np.array([own.centre, own.spread, own.centre_stderr, fit.stderr["slope"]]) / unit
    np.testing.assert_allclose(found, [means.mean(), spread, centre_error, slope_error], rtol=2e-3)
    shrunk = means.mean() + (means - means.mean()) * spread**2 / means.var()
    np.testing.assert_allclose(fit.params["start"] / unit, shrunk, atol=0.01 * noise)
    np.testing.assert_allclose(np.diag(fit.covariance)[1:] ** 0.5, fit.stderr["start"])
    assert fit.ok


def test_a_spread_that_goes_to_zero_is_reported_as_such():
    y = lines(0.0)
    y -= 0.5 * (y.mean(axis=1, keepdims=True) - y.mean())
    fit = fit_lines(y)
    assert fit.ok and fit.population["start"].spread == 0 and "differ no more" in str(fit)
    expected = stats.linregress(np.tile(X, 20), y.ravel())
    np.testing.assert_allclose(fit.params["start"], expected.intercept, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr["start"], expected.intercept_stderr, rtol=0.02)


def test_refits_batches_gaps_intervals_and_a_known_sigma():
    y = np.array([lines(1.0, seed=seed) for seed in range(3)])
    y[0, 4], y[1] = np.nan, np.nan
    fit = fit_lines(y[0], sigma=0.3)
    own = fit.population["start"]
    assert fit.ok and fit.params["start"][4] == pytest.approx(float(own.centre))
    assert fit.stderr["start"][4] == pytest.approx(np.hypot(own.spread, own.centre_stderr))
    low, high = fit.interval()
    assert (high["slope"] - low["slope"]) / 3.92 == pytest.approx(
        float(fit.stderr["slope"]), rel=0.01
    )
    with pytest.warns(tiba.AccuracyWarning, match="2 of 3"):
        batch = fit.refit(y)
    expected = [own.spread, np.nan, fit.refit(y[2]).population["start"].spread]
    np.testing.assert_allclose(batch.population["start"].spread, expected)
    assert np.mean(abs(y[0] - np.mean(fit.band(X, with_noise=True), axis=0)) < 0.6) > 0.85


def test_bounds_a_prior_and_values_that_are_only_a_sets_own():
    y = lines(1.0)
    with pytest.warns(tiba.AccuracyWarning, match="bound"):
        fit = fit_lines(y, 4.0, bounds=(None, dict(slope=1.9, start=6)))
    assert fit.status & tiba.FitStatus.AT_BOUND and fit.params["start"].max() <= 6
    plain = fit_lines(y, sigma=0.3)
    error = plain.stderr["slope"]
    pulled = fit_lines(y, sigma=0.3, penalty=lambda p: (p["slope"] - 2.05) / error)
    assert pulled.params["slope"] == pytest.approx(
        float((plain.params["slope"] + 2.05) / 2), rel=1e-5
    )
    initial = dict(slope=tiba.Each(1.0), start=tiba.Each(0.0, spread="normal"))
    free = tiba.calibrate(line, initial, X, y)
    assert free.ok and np.all(abs(free.params["slope"] - 2) < 4 * free.stderr["slope"])


def test_one_point_for_each_set_cannot_tell_a_spread_from_noise():
    y = np.where(np.eye(8)[np.arange(20) % 8] > 0, lines(1.0), np.nan)
    with pytest.warns(tiba.AccuracyWarning, match="not identifiable"):
        assert np.isinf(fit_lines(y).population["start"].spread_stderr)


@SLOW
@pytest.mark.parametrize("kind", ["doses", "Sampled", "a response", "Uniform"])
def test_every_method(kind):
    x, rng = np.linspace(0.25, 4, 16), np.random.default_rng(0)
    rates = 0.5 * np.exp(0.3 * rng.normal(size=8))

    def exact(rate):
        if kind == "doses":
            return np.exp(-rate * x) + (x > 1.1) * np.exp(-rate * (x - 1.1))
        return np.cos(rate * x) if kind == "Uniform" else (1 - np.exp(-rate * x)) / rate

    def model(rate):
        if kind == "a response":
            kernel = tiba.Convolution(lambda lag: jax.numpy.exp(-rate * lag))
            return tiba.Response(
                interval=(0, 4), kernel=kernel, signal=tiba.Table(np.r_[0, x], np.ones(17))
            )
        if kind == "Uniform":
            return tiba.VIDE(interval=(0, 4), q=-(rate**2), boundary=tiba.initial(1, 0))
        terms = dict(boundary=tiba.initial(0), forcing=1)
        if kind == "doses":
            terms = dict(boundary=tiba.initial(1), events=[tiba.Jump([1.1], 1)])
        return tiba.LinearIDE(interval=(0, 4), coefficients=[rate, 1], **terms)

    method = {"Sampled": tiba.Sampled(1 / 64), "Uniform": tiba.Uniform()}.get(kind)
    y = np.array(list(map(exact, rates))) + 0.02 * rng.normal(size=(8, 16))
    fit = tiba.calibrate(model, tiba.Each(0.4, spread="lognormal"), x, y, method=method)
    own, sigma = fit.population, fit.noise["sigma"]

    def deviance(p):
        residuals = lambda k, logs: y[k] - exact(np.exp(logs))  # noqa: E731
        return intervals.laplace_deviance(residuals, 8, np.log(p[:1]), p[1:2], p[2])

    errors = [own.centre_stderr, own.spread_stderr, sigma / 15]
    assert_at_the_minimum(deviance, np.array([own.centre, own.spread, sigma]), errors, fit.aic - 6)
    assert fit.ok


@SLOW
def test_float32(request):
    expected = STUDY.population().population["ka"]
    request.getfixturevalue("float32")
    fit = STUDY.population()
    assert fit.ok and abs(fit.population["ka"].spread - float(expected.spread)) < 0.1 * float(
        expected.spread_stderr
    )


def test_what_is_refused_is_named():
    y = lines(1.0)
    lognormal = dict(slope=1.0, start=tiba.Each(0.0, spread="lognormal"))
    for call, error, message in [
        (lambda: fit_lines(np.round(y), 5.0, noise="poisson"), ValueError, 'not "poisson"'),
        (lambda: fit_lines(y, noise="correlated"), ValueError, 'not "correlated"'),
        (lambda: fit_lines(y, penalty=lambda p: p["start"]), ValueError, "penalty"),
        (lambda: fit_lines(y[:1]), ValueError, "two sets"),
        (lambda: jax.jit(fit_lines)(y), TypeError, "under `jit`"),
        (lambda: tiba.calibrate(line, lognormal, X, y), ValueError, "above 0"),
        (lambda: tiba.Each(1.0, spread=0.3), ValueError, "estimated from the data"),
        (lambda: tiba.Fixed(tiba.Each(1.0, spread="normal")), ValueError, "no `spread`"),
    ]:
        with pytest.raises(error, match=message):
            call()
