import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.optimize import brentq

import tiba_jax as tiba
from benchmarks.references import catalogue, laplace_inverse, power_solution
from tiba_jax import FitStatus

TRUTH, START = dict(gamma=-0.5, mu=1.0, q=1.0), dict(gamma=-0.1, mu=2.5, q=0.4)
X = np.linspace(1, 3, 41)
Y = power_solution(-0.5)(X)
NOISE = 1e-4 * np.random.default_rng(0).normal(size=(200, 41))


def model(params):
    kernel, boundary = tiba.PowerKernel(params["gamma"]), tiba.dirichlet(1, 0.5)
    constants = dict(p=0.1, q=params["q"], r=1, mu=params["mu"])
    return tiba.VIDE(interval=(1, 3), kernel=kernel, boundary=boundary, **constants)


def assert_recovered(fit):
    assert fit.ok and fit.params == pytest.approx(TRUTH, abs=1e-7)


@pytest.mark.parametrize("start", list(itertools.product([-0.9, -0.1], [1 / 3, 3], [0.5, 2])))
@pytest.mark.parametrize("gaps", [False, True])
def test_clean_data_give_the_parameters_back(start, gaps):
    y = np.where(gaps & (np.arange(41) % 5 == 2), np.nan, Y)
    fit = tiba.calibrate(model, dict(zip(TRUTH, start)), X, y)
    assert_recovered(fit)
    np.testing.assert_array_equal(np.isnan(fit.residuals), np.isnan(y))


def test_data_as_people_hold_them(compilations):
    tiba.calibrate(model, START, X, Y)
    compilations.clear()
    order = np.random.default_rng(0).integers(41, size=41)  # unsorted, with repeats
    x, y = pd.Series(X[order], index=order), pd.Series(Y[order], index=order, dtype="Float64")
    x.iloc[3], y.iloc[5] = np.nan, pd.NA
    fits = [
        tiba.calibrate(model, START | dict(mu=2), x, y),
        tiba.calibrate(model, START, x.values, y.values),
        tiba.calibrate(model, START, x, y.to_frame().astype(object).values[:, 0]),
        tiba.calibrate(model, START, X.tolist(), [None, *Y[1:]], bounds=(dict(gamma=-1), 10)),
    ]
    assert not compilations
    for fit in fits:
        assert_recovered(fit)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    fit = tiba.calibrate(model, START, X, Y + NOISE, sigma=1e-4, method=tiba.Mapped(21, 2))
    assert fit.ok.all() and fit.covariance.shape == (200, 3, 3) and "200 of 200" in repr(fit)
    for name, truth in TRUTH.items():
        assert 0.9 <= np.mean(np.abs(fit.params[name] - truth) < 1.96 * fit.stderr[name]) <= 0.99


@pytest.mark.slow
def test_standard_errors_match_the_reference_sensitivities():
    fit = tiba.calibrate(model, START, X, Y + NOISE[0])
    found = {name: float(value) for name, value in fit.params.items()}
    at = lambda **change: power_solution(**found | change)(X)  # noqa: E731
    jacobian = np.stack([(at(**{n: v + 1e-7}) - at()) / 1e-7 for n, v in found.items()], axis=1)
    expected = np.sum((Y + NOISE[0] - at()) ** 2) / 38 * np.linalg.inv(jacobian.T @ jacobian)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-3)
    assert "gamma = -0.5" in repr(fit) or "gamma = -0.49" in repr(fit)

    top, bottom = tiba.plot_fit(fit, model, X, Y + NOISE[0])
    band = top.collections[0].get_paths()[0].vertices
    middle = np.ptp(band[np.isclose(band[:, 0], 2), 1]) / 2
    assert middle == pytest.approx(2.02 * np.sqrt(jacobian[20] @ expected @ jacobian[20]), rel=0.05)
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), fit.residuals / fit.noise["sigma"])
    pyplot.close("all")


def test_a_bound_is_met_and_reported():
    with pytest.warns(tiba.AccuracyWarning, match="bound"):
        fit = tiba.calibrate(model, START, X, Y, bounds=(dict(gamma=-0.4), None))
    assert fit.params["gamma"] == pytest.approx(-0.4) and fit.status & FitStatus.AT_BOUND
    assert not fit.status & FitStatus.NOT_CONVERGED
    assert_recovered(tiba.calibrate(model, START, X, Y, bounds=(None, dict(gamma=-0.1))))


def test_a_wrong_model_is_not_a_confident_fit():
    with pytest.warns(tiba.AccuracyWarning, match="do not look like noise"):
        assert not tiba.calibrate(model, START, X, Y + 1e-3 * np.sin(12 * X) + NOISE[0]).ok


def test_too_few_points_leave_the_parameters_open():
    with pytest.warns(tiba.AccuracyWarning, match="cannot tell"):
        fit = tiba.calibrate(model, START, X, np.where(np.arange(41) == 20, Y, np.nan))
    assert np.isinf(fit.stderr["q"])


@pytest.mark.parametrize(
    "words, changes",
    [
        ("gamma", dict(initial=START | dict(gamma=-2))),
        ("`x`.*outside", dict(x=X + 1)),
        ("shape", dict(y=Y[1:])),
        ("no measurement", dict(y=Y * np.nan)),
        ("infinite", dict(y=Y * np.inf)),
        ("within `bounds`", dict(bounds=(0, 5))),
        ("structure", dict(bounds=([0, 0], None))),
        ("sigma", dict(sigma=0)),
    ],
)
def test_invalid_input_is_named(words, changes):
    with pytest.raises(ValueError, match=words):
        tiba.calibrate(**dict(model=model, initial=START, x=X, y=Y) | changes)


def oscillator(params):
    """Only the product of the last two parameters matters."""
    boundary = tiba.initial(params[1] * params[2], 0)
    return tiba.VIDE(interval=(1, 3), q=-(params[0] ** 2), boundary=boundary)


@pytest.mark.slow
def test_entangled_parameters_an_unresolved_solve_and_too_few_steps():
    options = dict(x=X, y=np.cos(9 * (X - 1)), method=tiba.Mapped(16), max_steps=3)
    with pytest.warns(tiba.AccuracyWarning, match="cannot tell.*not converge.*unresolved"):
        fit = tiba.calibrate(oscillator, [8.3, 1, 2], **options)
    assert np.isfinite(fit.stderr[0]) and np.isinf(fit.stderr[1:]).all()


@pytest.mark.slow
def test_starts_find_the_best_minimum_over_experiments_that_share_parameters():
    def experiments(rate):
        return {"y": oscillator([rate, 1, 1]), "slope": oscillator([rate, 2, 1])}

    def fit(starts):
        x = {"y": X, "slope": X[::2]}
        y = {"y": np.cos(7 * (X - 1)), "slope": -14 * np.sin(7 * (X[::2] - 1))}
        options = dict(derivative={"y": 0, "slope": 1}, starts=starts, method=tiba.Mapped(40))
        return tiba.calibrate(experiments, 2.0, x, y, **options)

    best = fit([6.5, 11])
    assert best.ok and best.params == pytest.approx(7, abs=1e-9)
    assert best.residuals["slope"].shape == (21,) and best.solution["y"].ok
    for starts, fault in [
        ([2.5, 3], FitStatus.POOR_FIT),
        ([6.5, -6.5], FitStatus.NOT_IDENTIFIABLE),
    ]:
        with pytest.warns(tiba.AccuracyWarning):
            assert fit(starts).status & fault


@pytest.mark.slow
def test_a_complex_system_under_vmap_in_float32(float32):
    def spin(rate):
        terms = dict(
            coefficients=[-1j * rate * jnp.array([1, 2]), 1], boundary=tiba.initial([1, 1])
        )
        return tiba.LinearIDE(interval=(0, 1), **terms)

    x = np.linspace(0, 1, 9)
    y = np.exp(1j * np.einsum("b,n,d->bnd", [1.0, 1.2], x, [1, 2]))
    fit = jax.vmap(lambda y: tiba.calibrate(spin, 0.7, x, y, method=tiba.Mapped(16)))(y)
    assert fit.ok.all()
    np.testing.assert_allclose(fit.params, [1, 1.2], atol=1e-5)


@pytest.mark.slow
def test_a_fractional_order_comes_back():
    x = np.linspace(0.1, 2, 20)
    released = laplace_inverse(lambda s: (s + s**-0.5) / (s**2 + s**0.5 + 1), x)
    pushed = laplace_inverse(lambda s: 1 / (s**2 + s**0.5 + 1), x)
    y = released - released[-1] / pushed[-1] * pushed
    fit = tiba.calibrate(catalogue.fractional_spring, 0.85, x, y, bounds=(0, 1))
    assert fit.ok and fit.params == pytest.approx(0.5, abs=1e-8)


@pytest.mark.slow
def test_a_fit_is_differentiable_in_its_data_and_in_what_the_model_closes_over():
    x = np.linspace(0, 1, 8)
    y = np.exp(-2 * x) + 0.05 * np.random.default_rng(0).normal(size=8)

    def fit(y, start, pull):
        def decay(rate):
            terms = dict(coefficients=[rate, 1], boundary=tiba.initial(start))
            return tiba.LinearIDE(interval=(0, 1), **terms)

        found = tiba.calibrate(decay, 1.0, x, y, penalty=lambda r: pull * r, method=tiba.Mapped(16))
        return jnp.stack([found.params, found.stderr, found.cost, found.solution(1.0)])

    def reference(numbers):
        y, (start, pull) = numbers[:8], numbers[8:]
        curve = lambda rate: start * np.exp(-rate * x)  # noqa: E731
        rate = brentq(lambda r: (y - curve(r)) @ (x * curve(r)) + pull**2 * r, 1, 3, xtol=1e-15)
        squares, curvature = np.sum((y - curve(rate)) ** 2), np.sum((x * curve(rate)) ** 2)
        inverse = 1 / (curvature + pull**2)
        stderr = np.sqrt(squares / (8 - curvature * inverse) * inverse)
        return np.array([rate, stderr, squares + (pull * rate) ** 2, curve(rate)[-1]])

    numbers = np.append(y, [1.0, 0.05])
    expected = [(reference(numbers + h) - reference(numbers - h)) / 2e-6 for h in 1e-6 * np.eye(10)]
    jacobian = jax.jacrev(lambda numbers: fit(numbers[:8], *numbers[8:]))(numbers)
    np.testing.assert_allclose(jacobian.T, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_a_parameter_on_a_bound_moves_with_the_bound_alone():
    def fit(numbers):
        data = numbers[0] * np.cos(2 * (X - 1))
        options = dict(bounds=(None, [numbers[1], None]), method=tiba.Mapped(24))
        found = tiba.calibrate(lambda p: oscillator([*p, 1]), [1.5, 1.0], X, data, **options)
        return jnp.stack(found.params)

    wave = np.cos(1.9 * (X - 1))
    jacobian = jax.jit(jax.jacfwd(fit))(np.array([1.0, 1.9]))
    np.testing.assert_allclose(jacobian[0], [0, 1], atol=1e-9)
    assert jacobian[1, 0] == pytest.approx(np.cos(2 * (X - 1)) @ wave / (wave @ wave))
