"""Separate fits of many data sets, and `refit`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import tiba_jax as tiba
from benchmarks.references import filling, jobs

pytestmark = pytest.mark.filterwarnings("ignore::tiba_jax.AccuracyWarning")
SLOW = pytest.mark.slow


def noisy_copies(job, count, noise):
    return job.y + noise * np.random.default_rng(1).normal(size=(count, len(job.y)))


def assert_as_scipy(fit, job, y, member=()):
    assert fit.ok[member]
    for name, (value, error) in job.by_scipy(y[member]).items():
        assert abs(fit.params[name][member] - value) < 0.02 * error
        assert fit.stderr[name][member] == pytest.approx(float(error), rel=0.01)


def assert_as_single(batch, member, single):
    assert batch.status[member] == single.status
    for name, error in single.stderr.items():
        if single.ok:
            assert abs(batch.params[name][member] - single.params[name]) <= 0.02 * error
            assert batch.stderr[name][member] == pytest.approx(float(error), rel=0.01)


def test_a_batch_with_bad_sets_equals_single_fits():
    job = jobs.tissue()
    y = noisy_copies(job, 70, 0.005)
    y[3], y[40, ::3], y[41, 2:] = np.nan, np.nan, np.nan
    y[20] += 0.1 * np.sin(4 * job.x)
    fit = job.by_us(y)
    assert fit.status[3] == tiba.FitStatus.FAILED and np.isnan(fit.params["K"][3])
    assert fit.status[20] == tiba.FitStatus.POOR_FIT and not fit.ok[41] and fit.ok.sum() == 67
    for member in (0, 20, 40, 69):
        assert_as_single(fit, member, job.by_us(y[member]))
    assert_as_scipy(fit, job, y, 40)
    assert "67 of 70 fits are ok" in str(fit) and "median" in str(fit)
    titles = [ax.get_title() for ax in tiba.plot_fit(fit, job.model, job.x, y, sets=[0, 3, 20])]
    assert titles == ["set 0", "set 3: FAILED", "set 20: POOR_FIT"]
    pyplot.close("all")


@SLOW
@pytest.mark.parametrize(
    "make, noise", [(jobs.battery, 6e-4), (jobs.well, 0.05), (jobs.borehole, 0.02)]
)
def test_singular_kernels_uneven_points_and_every_kind_of_table(make, noise):
    job = make()
    y = noisy_copies(job, 5, noise)
    fit = job.by_us(y)
    assert_as_scipy(fit, job, y, 4)
    assert_as_scipy(fit.refit(y[1]), job, y[1])


@SLOW
@pytest.mark.parametrize("noise", filling.NOISES)
def test_each_noise_with_sigma_gaps_and_bounds(noise):
    job, rng = jobs.decay(), np.random.default_rng(0)
    mean = 20 + job.predict(*jobs.DECAY.values())
    y = rng.poisson(mean * rng.gamma(400, 1 / 400, (6, len(mean)))).astype(float)
    y[2, ::5] = np.nan
    sigma = {"normal": mean**0.5, "correlated": mean**0.5, "lognormal": mean**-0.5}.get(noise)
    options = dict(noise=noise, sigma=sigma, absolute_sigma=False, bounds=(0, dict(long=2.5)))
    fit = job.by_us(y, **options)
    assert fit.ok.any() and np.max(fit.params["long"]) <= 2.5
    for member in (0, 2, 5):
        assert_as_single(fit, member, job.by_us(y[member], **options))


@SLOW
def test_a_kernel_that_outgrows_the_shortcut_is_still_right():
    job = jobs.tissue()
    y = np.array([job.predict(k, 0.175, 0.02) for k in (0.06, 0.06, 8.0)])
    y += 1e-6 * np.random.default_rng(0).normal(size=y.shape)
    fit = job.by_us(y)
    assert fit.ok.all() and np.all(
        abs(fit.params["K"] - np.array([0.06, 0.06, 8])) < 4 * fit.stderr["K"]
    )


@SLOW
def test_a_batch_in_float32_from_several_starts(float32):
    job = jobs.tissue()
    y = noisy_copies(job, 40, 0.02)
    fit = job.by_us(y, starts=dict(K=[0.02, 0.3], w=[0.1, 0.4], v=[0.0, 0.05]))
    value, error = job.by_scipy(y[7])["K"]
    assert fit.ok.all() and fit.params["K"].dtype == np.float32
    assert abs(fit.params["K"][7] - value) < 0.1 * error


def test_a_refit_calls_and_compiles_nothing_and_keeps_the_first_model(compilations):
    calls, level = [], np.array([80.0])

    def model(p):
        calls.append(p)
        return filling.filling(p | dict(level=level[0]))

    y = filling.noisy("normal", 3)
    start = dict(rate=1.0, start=20.0)
    fit = tiba.calibrate(model, start, filling.X, y[0])
    expected = tiba.calibrate(model, start, filling.X, y[2])
    fit.refit(y[1])
    level[0] = 50
    calls.clear(), compilations.clear()
    again = fit.refit(y[2])
    assert not calls and not compilations
    assert_as_single(again, (), expected)
    with pytest.raises(ValueError, match="shape"):
        fit.refit(y[0, 1:])
    with pytest.raises(ValueError, match="no `sigma`"):
        fit.refit(y[0], sigma=1.0)
    with pytest.raises(ValueError, match="only its numbers"):
        pickle.loads(pickle.dumps(fit)).refit(y[0])


@SLOW
def test_a_refit_in_a_batch_and_under_transformations():
    y = filling.noisy("normal", 3)
    fit = filling.fit_filling("normal", y[0], sigma=2.0)
    expected = filling.fit_filling("normal", y[2], sigma=4.0)
    assert_as_single(fit.refit(y, sigma=4.0), 2, expected)
    rate = jax.jit(jax.value_and_grad(lambda data: fit.refit(data).params["rate"]))
    (value, slopes), nudged = rate(y[2]), fit.refit(y[2] + 1e-3 * filling.X).params["rate"]
    assert nudged - value == pytest.approx(float(1e-3 * slopes @ filling.X), rel=1e-2)


def test_a_fixed_leaf_is_passed_on_and_has_no_error():
    y = filling.noisy("normal", 1)[0]
    start = dict(level=tiba.Fixed(80.0), rate=1.0, start=20.0, terms=tiba.Fixed(2))

    def model(p):
        return filling.filling(p | dict(level=sum(p["level"] / 2 for _ in range(p["terms"]))))

    fit = tiba.calibrate(model, start, filling.X, y, bounds=(dict(rate=0), None))
    job = jobs.Job(
        None, dict(rate=1.0, start=20.0), filling.X, y, lambda *p: filling.filled(80, *p)
    )
    assert_as_scipy(fit, job, y)
    assert fit.params["level"] == 80 and fit.stderr["level"] == 0 and "fixed" in str(fit)
    np.testing.assert_allclose(np.diag(fit.covariance) ** 0.5, jax.tree.leaves(fit.stderr))
    with pytest.raises(ValueError, match="nothing to fit"):
        tiba.calibrate(model, tiba.Fixed(jnp.ones(2)), filling.X, y)


def test_a_rate_that_lands_on_a_bound_of_zero_leaves_it_again():
    y = filling.filled(80, 0.035, 10)
    fit = filling.fit_filling("normal", y, bounds=(0, None))
    assert fit.ok and float(fit.params["rate"]) == pytest.approx(0.035, rel=1e-5)
