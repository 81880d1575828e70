"""Sets that share some parameters, and have others of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize

import tiba_jax as tiba
from benchmarks.references import jobs, subjects

STUDY, SLOW = subjects.study(), pytest.mark.slow


def in_order(tree):
    return np.concatenate([np.ravel(tree[name]) for name in ("cl", "ka", "ke")])


def assert_as_scipy(fit, study, y=None):
    values, errors, _ = study.by_scipy(y)
    assert fit.ok and np.all(abs(in_order(fit.params) - values) < 0.02 * errors)
    np.testing.assert_allclose(in_order(fit.stderr), errors, rtol=0.01)


def test_twelve_subjects_share_a_rate_and_are_traced_as_one():
    calls = []

    def patient(p):
        calls.append(jax.tree.map(jnp.shape, p))
        return subjects.patient(p)

    fit = tiba.calibrate(patient, STUDY.initial(), STUDY.x, STUDY.y)
    assert_as_scipy(fit, STUDY)
    assert calls == [dict(cl=(), dose=(), ka=(), ke=())]
    fitted = np.r_[:12, 24:37]
    covariance, errors = np.asarray(fit.covariance), in_order(fit.stderr)
    gaps = covariance[np.ix_(fitted, fitted)] - STUDY.by_scipy()[2]
    assert abs(gaps / np.outer(errors, errors)).max() < 0.01 and not covariance[12:24].any()
    np.testing.assert_allclose(fit.predict(STUDY.x)[0], STUDY.y - fit.residuals, atol=1e-9)
    assert fit.predict([1.0, 2.0])[1].shape == (12, 2) and str(fit).count("±") == 25
    assert len(tiba.plot_fit(fit, patient, STUDY.x, STUDY.y)) == 12
    pyplot.close("all")


def ragged():
    lengths = [11, 7, 9, 8] * 3
    x, y = ([row[:n] for row, n in zip(table, lengths)] for table in (STUDY.x, STUDY.y))
    return x, y, np.where(np.arange(11)[None] < np.array(lengths)[:, None], STUDY.y, np.nan)


def test_sets_of_different_lengths():
    x, y, padded = ragged()
    fit = tiba.calibrate(subjects.patient, STUDY.initial(), x, y)
    assert_as_scipy(fit, STUDY, padded)
    assert list(map(len, fit.residuals)) == list(map(len, y))
    low, high = fit.band(x, with_noise=True)
    assert np.mean(np.concatenate([(a < b) & (b < c) for a, b, c in zip(low, y, high)])) > 0.95
    assert len(tiba.plot_fit(fit, subjects.patient, x, y, sets=[1, -1])) == 2
    pyplot.close("all")


@SLOW
def test_refits_and_a_batch_of_joint_fits_with_a_bad_member():
    fit = STUDY.by_us()
    y = STUDY.clean + 0.2 * np.random.default_rng(0).normal(size=(3, *STUDY.y.shape))
    assert_as_scipy(fit.refit(y[0]), STUDY, y[0])
    y[1] = np.nan
    with pytest.warns(tiba.AccuracyWarning, match="2 of 3"):
        batch = fit.refit(y)
    assert_as_scipy(jax.tree.map(lambda part: part[2], batch), STUDY, y[2])
    assert batch.covariance.shape == (3, 37, 37)


@SLOW
def test_an_observable_that_sums_over_ragged_points():
    x, y, _ = ragged()
    centred = [own - own.mean() for own in y]
    fit = tiba.calibrate(
        subjects.patient, STUDY.initial(), x, centred, observe=lambda y, x, p: y(x) - y(x).mean()
    )

    def residuals(p):
        curves = map(subjects.exact, x, STUDY.doses, [p[-1]] * 12, p[12:-1], p[:12])
        return np.concatenate([a - a.mean() - b for a, b in zip(curves, centred)])

    expected = optimize.least_squares(residuals, in_order(fit.params), xtol=1e-12).x
    assert np.all(abs(in_order(fit.params) - expected) < 0.02 * in_order(fit.stderr))


@SLOW
@pytest.mark.parametrize("name", ["ke", "ka"])
def test_a_penalty_on_a_shared_or_an_own_parameter(name):
    def prior(p):
        return (p[name] - subjects.START[name]) / (0.05 * subjects.START[name])

    with pytest.warns(tiba.AccuracyWarning) if name == "ka" else np.errstate():
        fit = STUDY.by_us(sigma=subjects.NOISE, penalty=prior)

    def residuals(p):
        misfit = subjects.exact(STUDY.x, STUDY.doses, p[-1], p[12:-1], p[:12]) - STUDY.y
        return np.append(misfit / subjects.NOISE, prior(dict(ke=p[-1], ka=p[12:-1])))

    found = optimize.least_squares(residuals, np.repeat([0.04, 1.5, 0.08], [12, 12, 1]), xtol=1e-12)
    errors = np.diag(np.linalg.inv(found.jac.T @ found.jac)) ** 0.5
    assert np.all(abs(in_order(fit.params) - found.x) < 0.02 * errors)
    np.testing.assert_allclose(in_order(fit.stderr), errors, rtol=0.01)


X = np.linspace(0.1, 8, 60)
STARTS = np.array([40.0, 70, 100, 160])


def decaying(p):
    terms = dict(coefficients=[p["rate"], 1], boundary=tiba.initial(p["y0"]))
    return tiba.LinearIDE(interval=(0, 8), **terms)


@SLOW
@pytest.mark.parametrize(
    "noise, rate",
    [(name, 0.5) for name in ("lognormal", "poisson", "negative_binomial", "correlated")]
    + [("normal", tiba.Unknown((0, 8), 0.5, size=8))],
)
def test_each_noise_and_an_unknown_match_a_list_of_experiments(noise, rate):
    rng, mean = np.random.default_rng(0), np.outer(STARTS, np.exp(-0.2 * X))
    y = rng.poisson(mean * rng.gamma(30, 1 / 30, mean.shape)) * 1.0
    if noise in ("normal", "correlated"):
        y = mean + [
            jobs.correlated_noise(rng, X, 0.2 if noise == "correlated" else 1e-3) for _ in y
        ]
    y = rng.poisson(mean) * 1.0 if noise == "poisson" else y
    joint = tiba.calibrate(decaying, dict(rate=rate, y0=tiba.Each(50.0)), X, y, noise=noise)

    def listed(p):
        return [decaying(p | dict(y0=own)) for own in p["y0"]]

    apart = tiba.calibrate(listed, dict(rate=rate, y0=np.full(4, 50.0)), X, list(y), noise=noise)
    assert np.all(abs(joint.params["y0"] - apart.params["y0"]) < 0.02 * apart.stderr["y0"])
    assert np.all(abs(joint.params["y0"] - STARTS) < 4 * joint.stderr["y0"])
    np.testing.assert_allclose(joint.stderr["y0"], apart.stderr["y0"], rtol=0.02)
    assert joint.aic == pytest.approx(float(apart.aic), abs=0.05)


@SLOW
def test_each_set_has_its_own_dosing_times():
    times = np.array([[1, 2, 3.0], [0.5, 4, 4], [2.5, 5, 6]])
    doses = np.array([[1, 1, 1.0], [2, 1, 0], [1, 3, 0]])

    def dosed(p):
        events = [tiba.Jump(p["times"], p["doses"] / p["volume"])]
        terms = dict(coefficients=[p["rate"], 1], boundary=tiba.initial(0), events=events)
        return tiba.LinearIDE(interval=(0, 8), **terms)

    lags, volumes = X[None, :, None] - times[:, None], np.array([0.5, 1, 2])
    y = np.sum(doses[:, None] * np.exp(-0.4 * lags) * (lags > 0), axis=2) / volumes[:, None]
    known = dict(times=tiba.Fixed(tiba.Each(times)), doses=tiba.Fixed(tiba.Each(doses)))
    fit = tiba.calibrate(dosed, dict(rate=1.0, volume=tiba.Each(1.0), **known), X, y)
    assert fit.ok and fit.params["rate"] == pytest.approx(0.4, rel=1e-6)
    np.testing.assert_allclose(fit.params["volume"], volumes, rtol=1e-6)


@SLOW
def test_a_joint_fit_under_jit_has_derivatives_in_its_data():
    study = subjects.study(3)

    def rate(y):
        return study.by_us(y).params["ke"]

    value, slopes = jax.jit(jax.value_and_grad(rate))(study.y)
    ends = [study.by_scipy(study.y + step * study.x)[0][-1] for step in (-1e-3, 0, 1e-3)]
    assert value == pytest.approx(float(ends[1]), rel=1e-4)
    assert np.sum(slopes * study.x) == pytest.approx((ends[2] - ends[0]) / 2e-3, rel=1e-2)


def test_a_set_without_data_leaves_only_its_own_parameters_open():
    y = STUDY.y.copy()
    y[5] = np.nan
    with pytest.warns(tiba.AccuracyWarning, match="not identifiable"):
        fit = STUDY.by_us(y)
    assert np.flatnonzero(np.isinf(in_order(fit.stderr))).tolist() == [5, 17]


@pytest.mark.parametrize(
    "change, x, error, message",
    [
        (dict(ka=tiba.Each(np.ones(5))), STUDY.x, ValueError, "numbers of sets differ"),
        ({}, STUDY.x[:, :5], ValueError, "must have shape"),
        ({}, STUDY.x + np.eye(12, 11) * 30, ValueError, "outside|beyond|interval"),
    ],
)
def test_bad_sets_are_named(change, x, error, message):
    with pytest.raises(error, match=message):
        tiba.calibrate(subjects.patient, STUDY.initial() | change, x, STUDY.y)


def test_each_refuses_what_is_no_regular_array():
    with pytest.raises(TypeError, match="pad them"):
        tiba.Each([[1, 2], [1]])
    with pytest.raises(TypeError, match="shared by all sets"):
        tiba.Each(tiba.Unknown((0, 1)))
