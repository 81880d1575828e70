"""Profiles, resamples and bands, against SciPy on closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import tiba_jax as tiba
from benchmarks.references import filling, intervals, jobs, subjects
from tiba_jax.studies.calibrate.intervals.ends import Ray, Reason, seek_end

SLOW, X = pytest.mark.slow, filling.X


def end_of(height, zero=np.inf, bound=np.inf, guess=2.0):
    search, count = seek_end(Ray(guess, zero, bound, False), 2.0), 1
    distance = next(search)
    try:
        while count < 48:
            distance, count = search.send(height(distance)), count + 1
    except StopIteration as stop:
        return stop.value


@pytest.mark.parametrize(
    "height, options, distance, reason",
    [
        (lambda d: d, {}, 2, Reason.THRESHOLD),
        (lambda d: d, dict(zero=0.01), 2, Reason.THRESHOLD),
        (lambda d: d, dict(bound=1.5), 1.5, Reason.BOUND),
        (lambda d: d, dict(bound=2.1), 2, Reason.THRESHOLD),
        (lambda d: np.log1p(4 * d) / 4, {}, np.expm1(8) / 4, Reason.THRESHOLD),
        (lambda d: 1.9 * d / (1.9 + d), {}, np.inf, Reason.BOUND),
        (lambda d: 2.1 * d / (2.1 + d), {}, 42, Reason.THRESHOLD),
        (lambda d: np.expm1(d**3), {}, np.log(3) ** (1 / 3), Reason.THRESHOLD),
        (lambda d: d if d < 1 else np.nan, dict(zero=1.0), 1, Reason.ZERO),
        (lambda d: d if d < 1.5 else np.nan, {}, 1.5, Reason.FAILURE),
        (lambda d: d if d < 1.5 else 9, {}, 1.5, Reason.THRESHOLD),
    ],
)
def test_the_search_for_an_end(height, options, distance, reason):
    assert end_of(height, **options) == (pytest.approx(distance, rel=2e-3), reason)


def quick_absorber(**options):
    study = subjects.quick_absorber()
    start = subjects.START | dict(dose=tiba.Fixed(study.doses[0]))
    return study, tiba.calibrate(subjects.patient, start, study.x[0], study.y[0], **options)


def test_a_rate_that_the_data_bound_only_from_below():
    study, fit = quick_absorber()
    low, high = fit.interval()
    names = list(subjects.START)
    best = np.array([fit.params[name] for name in names])

    def surprise(p):
        return 11 * np.log(
            np.sum((subjects.exact(study.x[0], study.doses[0], *p) - study.y[0]) ** 2)
        )

    threshold = 11 * np.log1p(stats.f.ppf(0.95, 1, 8) / 8)
    for entry, name in enumerate(names):
        for end, factor in [(low, 0.4), (high, 2)][: 1 + (name != "ka")]:
            expected = intervals.profile_end(surprise, best, entry, factor * best[entry], threshold)
            assert end[name] == pytest.approx(float(expected), rel=1e-3)
    assert high["ka"] == np.inf and low["dose"] == high["dose"] == study.doses[0]
    assert fit.ok and "far from quadratic in `ka`." in " ".join(str(fit).split())
    (ax,) = tiba.plot_profile(fit, only=["cl", "ka", "ke"])[1:2]
    assert ax.get_xlabel() == "ka" and ax.lines[1].get_ydata()[0] == pytest.approx(
        stats.f.ppf(0.95, 1, 8)
    )
    pyplot.close("all")


@SLOW
def test_an_open_end_lies_on_a_bound_and_failed_resamples_are_counted():
    _, fit = quick_absorber(bounds=(0, dict(ka=1000)))
    assert fit.interval()[1]["ka"] == 1000
    _, fit = quick_absorber()
    with pytest.warns(tiba.AccuracyWarning, match=r"of 200 resamples failed: \d+ NOT_IDENT"):
        low, high = fit.interval(method="bootstrap", resamples=200)
    assert high["ka"] == np.inf and low["cl"] == pytest.approx(
        float(fit.interval()[0]["cl"]), rel=0.1
    )


def _surprise(noise, y, fit):
    """−2 log likelihood in the three parameters, and in the noise's own number if it has one."""

    def of(p):
        mean = filling.filled(*p[:3])
        if noise == "poisson":
            return -2 * stats.poisson.logpmf(y, mean).sum()
        if noise == "negative_binomial":
            return -2 * stats.nbinom.logpmf(y, p[3], p[3] / (p[3] + mean)).sum()
        if noise == "correlated":
            share = np.append(0, np.exp(-np.diff(X) / p[3]))
            squares = (y - mean - share * np.roll(y - mean, 1)) ** 2 / (1 - share**2)
            return len(X) * np.log(squares.sum()) + np.log(1 - share**2).sum()
        return len(X) * np.log(
            np.sum((np.log(y / mean) if noise == "lognormal" else y - mean) ** 2)
        )

    own = [value for name, value in fit.noise.items() if name != "sigma"]
    return of, np.array([*(fit.params[name] for name in filling.TRUTH), *own])


@SLOW
@pytest.mark.filterwarnings(r"ignore:The fits of \d of 600")  # whose mean starts at 0
@pytest.mark.parametrize("noise", filling.NOISES)
def test_the_three_intervals_under_each_noise(noise):
    y = filling.noisy(noise, 1)[0]
    fit = filling.fit_filling(noise, y)
    profile, (surprise, best) = fit.interval(0.9), _surprise(noise, y, fit)
    threshold = len(X) * np.log1p(stats.f.ppf(0.9, 1, 147) / 147)
    threshold = threshold if "sigma" in fit.noise else stats.chi2.ppf(0.9, 1)
    linear, resampled = fit.interval(0.9, "linear"), fit.interval(0.9, "bootstrap", resamples=600)
    for index, factor in enumerate([0.6, 1.5]):
        expected = intervals.profile_end(surprise, best, 1, factor * best[1], threshold)
        assert abs(profile[index]["rate"] - expected) < 0.01 * fit.stderr["rate"]
        for name, error in fit.stderr.items():
            assert abs(resampled[index][name] - linear[index][name]) < 0.4 * error
    assert "quadratic" not in str(fit) or noise != "normal"


@SLOW
def test_the_profiles_of_a_batch_and_of_a_joint_fit():
    y = filling.noisy("normal", 3)
    y[1] = np.nan
    with pytest.warns(tiba.AccuracyWarning):
        batch = filling.fit_filling("normal", y)
    (low, _), single = batch.interval(only="rate"), batch.refit(y[2]).interval()[0]
    assert low["rate"][2] == pytest.approx(float(single["rate"]), rel=1e-4)
    assert np.isnan(low["rate"][1]) and np.isnan(low["level"]).all()
    study = subjects.study(2)
    fit, best = study.by_us(), study.by_scipy()[0]

    def surprise(p):
        return 22 * np.log(
            np.sum((subjects.exact(study.x, study.doses, p[4], p[2:4], p[:2]) - study.y) ** 2)
        )

    threshold = 22 * np.log1p(stats.f.ppf(0.95, 1, 17) / 17)
    expected = intervals.profile_end(surprise, best, 3, 2 * best[3], threshold)
    assert fit.interval()[1]["ka"][1] == pytest.approx(float(expected), rel=1e-3)


def with_two_valleys(p):
    terms = dict(coefficients=[0, 1], forcing=p**2, boundary=tiba.initial(0.3 * p - p**2))
    return tiba.LinearIDE(interval=(0, 2), **terms)


@SLOW
def test_a_profile_tells_of_a_better_optimum():
    fit = tiba.calibrate(with_two_valleys, 1.5, [0, 2], [-1.3, 0.7], sigma=1.0)
    assert fit.ok and fit.params > 0
    with pytest.warns(tiba.AccuracyWarning, match="better optimum"):
        fit.interval()


@SLOW
def test_a_prior_and_other_units():
    y, ends = filling.noisy("normal", 1)[0], []
    for unit in (1, 1e-9):
        start = dict(level=60 * unit, rate=1.0, start=20 * unit)
        options = dict(sigma=2 * unit, penalty=lambda p: (p["rate"] - 0.5) / 0.002)
        fit = tiba.calibrate(filling.filling, start, X, unit * y, **options)
        low, high = fit.interval()
        assert (high["rate"] - low["rate"]) / 3.92 == pytest.approx(
            float(fit.stderr["rate"]), rel=0.01
        )
        ends.append(high["start"] / unit)
    assert ends[0] == pytest.approx(float(ends[1]), rel=1e-5)
    with pytest.raises(ValueError, match="penalty"):
        fit.interval(method="bootstrap")


def test_bands_take_students_quantile_and_the_noise():
    y = filling.noisy("normal", 1)[0]
    y[6:] = np.nan
    y[[50, 100, 149]] = filling.noisy("normal", 1)[0, [50, 100, 149]]
    fit, at = filling.fit_filling("normal", y), np.array([[1.0, 5], [7, 11]])
    (values, errors), multiple = fit.predict(at), stats.t.ppf(0.975, 6)
    np.testing.assert_allclose(fit.band(at)[1], values + multiple * errors)
    expected = values - multiple * np.hypot(errors, fit.noise["sigma"])
    np.testing.assert_allclose(fit.band(at, with_noise=True)[0], expected)
    high = fit.interval(method="linear")[1]
    assert high["rate"] == pytest.approx(float(fit.params["rate"] + multiple * fit.stderr["rate"]))
    for call, error, message in [
        (lambda: fit.band(at, 95), ValueError, "between 0 and 1"),
        (lambda: fit.interval(method="wald"), ValueError, "one of"),
        (lambda: fit.interval(only="speed"), ValueError, "the parameters are"),
        (lambda: fit.interval(method="bootstrap", resamples=5), ValueError, "resamples"),
        (jax.jit(lambda: fit.band(at)), TypeError, "under `jit`"),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_a_sigma_that_varies_is_never_guessed():
    y, sigma = filling.noisy("normal", 1)[0], 2 + X / 10
    fit = filling.fit_filling("normal", y, sigma=sigma)
    values, errors = fit.predict(X)
    expected = values + stats.norm.ppf(0.975) * np.hypot(errors, sigma)
    np.testing.assert_allclose(fit.band(X, with_noise=True)[1], expected)
    np.testing.assert_allclose(fit.band(X[3:5], 0.95, True, sigma=sigma[3:5])[1], expected[3:5])
    with pytest.raises(ValueError, match="differs from point to point"):
        fit.band(X[3:5], with_noise=True)
    _, bottom = tiba.plot_fit(fit, filling.filling, X, y)
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), fit.residuals / sigma)
    pyplot.close("all")


def growing(p):
    terms = dict(coefficients=[-p["rate"], 1], boundary=tiba.initial(p["start"]))
    return tiba.LinearIDE(interval=(0, 30), **terms)


@pytest.mark.parametrize("noise", ["poisson", pytest.param("negative_binomial", marks=SLOW)])
def test_a_forecast_of_counts_is_a_mixture_and_never_negative(noise):
    rng, days = np.random.default_rng(3), np.arange(10.0)
    means = 3 * np.exp(0.15 * days)
    y = rng.poisson(means if noise == "poisson" else means * rng.gamma(3, 1 / 3, 10))
    fit = tiba.calibrate(growing, dict(rate=0.1, start=2.0), days, y, noise=noise)
    at = np.array([0.0, 12, 30])
    values, errors = map(np.asarray, fit.predict(at))
    assert values[2] < 2 * errors[2] and np.all(fit.band(at)[0] > 0)
    drawn = values * np.exp(errors / values * rng.normal(size=(400_000, 1)))
    if size := fit.noise.get("dispersion"):
        drawn *= rng.gamma(size, 1 / size, drawn.shape)
    expected = np.quantile(rng.poisson(drawn), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(fit.band(at, with_noise=True), expected, rtol=0.04, atol=1)


@SLOW
def test_an_unknown_has_ends_that_are_functions():
    y = filling.noisy("lognormal", 1)[0]

    def model(p):
        terms = dict(forcing=lambda x: 80 * p["rate"](x), boundary=tiba.initial(p["start"]))
        return tiba.LinearIDE(interval=(0, 12), coefficients=[p["rate"], 1], **terms)

    start = dict(rate=tiba.Unknown((0, 12), 1, size=8, positive=True), start=20.0)
    fit = tiba.calibrate(model, start, X, y, noise="lognormal")
    low, high = fit.interval(method="linear")
    at = jnp.array([0.5, 2, 4])
    assert np.all((low["rate"](at) > 0) & (low["rate"](at) < 0.5) & (high["rate"](at) > 0.5))
    with pytest.raises(ValueError, match='Use method="linear"'):
        fit.interval()


@SLOW
def test_exact_data_and_a_response_in_float32(float32):
    exact = filling.fit_filling("normal", filling.filled(**filling.TRUTH))
    assert [float(end["rate"]) for end in exact.interval()] == pytest.approx([0.5, 0.5], rel=1e-4)
    fit = jobs.tissue().by_us()
    for end, linear in zip(fit.interval(), fit.interval(method="linear")):
        assert abs(end["K"] - linear["K"]) < 0.1 * fit.stderr["K"]
