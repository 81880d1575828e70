"""Functions that a fit finds, with the smoothing that the data choose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks import coverage
from benchmarks.references import inverse

X = np.linspace(0, 2, 120)


def noisy(values, sigma=1e-3):
    return values + sigma * np.random.default_rng(0).normal(size=np.shape(values))


def held(function, error, truth, x):
    return np.mean(abs(function(x) - truth) < 2 * error(x))


def test_it_starts_as_its_guess_and_exists_only_on_its_interval():
    assert np.allclose(tiba.Unknown((0, 2), np.cos)(X), np.cos(X))
    assert np.allclose(tiba.Unknown((0, 2), positive=True)(X), 1)
    assert np.isclose(jax.grad(tiba.Unknown((0, 2), np.exp))(2.0), np.exp(2))
    with pytest.raises(ValueError, match="Widen its interval"):
        tiba.Unknown((0, 2))(2.1)
    with pytest.raises(ValueError, match="must be positive"):
        tiba.Unknown((0, 2), -1, positive=True)
    with pytest.raises(ValueError, match="an Unknown from 0 to 1, which does not cover 2"):
        tiba.calibrate(_forced, tiba.Unknown((0, 1)), X, X)
    with pytest.raises(ValueError, match="cannot hold an Unknown"):
        tiba.calibrate(_forced, tiba.Unknown((0, 2)), X, X, bounds=(np.zeros(32), None))


def _forced(force):
    return tiba.LinearIDE(
        interval=(0, 2), coefficients=[0, 1], forcing=force, boundary=tiba.initial(0)
    )


def test_a_memory_kernel_with_its_band_and_its_plot():
    kernel = inverse.KERNELS["a bump"]
    y = noisy(inverse.correlation(kernel), 1e-2)
    fit = tiba.calibrate(inverse.relaxing, tiba.Unknown((0, 6), guess=1), inverse.TIME, y)
    assert fit.ok and held(fit.params, fit.stderr, kernel(inverse.LAGS), inverse.LAGS) > 0.85
    assert abs(fit.params(2.5) - kernel(2.5)) < 0.1 and fit.stderr(6.0) > 3 * fit.stderr(3.0)
    assert len(tiba.plot_fit(fit, inverse.relaxing, inverse.TIME, y)) == 3 and "worth" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", inverse.KERNELS)
def test_the_bands_of_a_batch_hold_the_truth(name):
    _, fit, share = coverage.recover(inverse.KERNELS[name], 1e-4, 6)
    assert fit.ok.all() and share >= 0.85


@pytest.mark.slow
def test_a_reproduction_number_from_counts():
    counts, first = (
        np.random.default_rng(0).poisson(inverse.incidence()),
        tiba.Unknown((0, 60), 1, positive=True),
    )
    fit = tiba.calibrate(inverse.epidemic, first, inverse.DAYS, counts, noise="poisson")
    assert (
        fit.ok
        and held(fit.params, fit.stderr, inverse.reproduction(inverse.DAYS), inverse.DAYS) > 0.85
    )


def test_a_basis_that_is_too_small_is_named():
    with pytest.warns(tiba.AccuracyWarning, match="larger `size`"):
        fit = tiba.calibrate(_forced, tiba.Unknown((0, 2), size=8), X, noisy(np.sin(5 * X)))
    assert fit.status & tiba.FitStatus.BASIS_TOO_SMALL


@pytest.mark.slow
def test_a_straight_function_and_exact_data_converge_also_under_vmap():
    y = np.stack([noisy(X**2), np.sin(X)])
    fit = jax.vmap(lambda y: tiba.calibrate(_forced, tiba.Unknown((0, 2), size=16), X, y))(y)
    assert fit.ok.all() and np.allclose(fit.params(X), [2 * X, np.cos(X)], atol=0.02)


@pytest.mark.slow
def test_two_functions_beside_a_number_from_several_starts():
    """y' = −c(x) y + f(x), with c = 1 + x/2 and f = e^(−x − x²/4) cos x, from two starts of y."""

    def model(p):
        def rhs(x, y, _):
            return p["force"](x) - p["rate"](x) * y[0]

        return [
            tiba.NonlinearIDE(interval=(0, 2), order=1, rhs=rhs, boundary=tiba.initial(v))
            for v in (0, p["y0"])
        ]

    decay = np.exp(-X - X**2 / 4)
    first = dict(force=tiba.Unknown((0, 2), size=12), rate=tiba.Unknown((0, 2), size=12), y0=1.0)
    y = list(noisy(decay * (np.sin(X) + np.array([[0], [2]]))))
    fit = tiba.calibrate(model, first, X, y, starts=dict(y0=[3.0]), bounds=(dict(y0=0), None))
    assert fit.ok and abs(fit.params["y0"] - 2) < 3 * fit.stderr["y0"]
    assert held(fit.params["rate"], fit.stderr["rate"], 1 + X / 2, X) > 0.8
    assert held(fit.params["force"], fit.stderr["force"], decay * np.cos(X), X) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("role", ["kernel", "signal"])
def test_deconvolution(role):
    known = tiba.Table(X, np.exp(-3 * X))

    def model(unknown):
        kernel, signal = (unknown, known) if role == "kernel" else (known, unknown)
        return tiba.Response(interval=(0, 2), kernel=tiba.Convolution(kernel), signal=signal)

    y = (3 * np.sin(4 * X) - 4 * np.cos(4 * X) + 4 * np.exp(-3 * X)) / 25
    fit = tiba.calibrate(model, tiba.Unknown((0, 2)), X, noisy(y))
    assert fit.ok and held(fit.params, fit.stderr, np.sin(4 * X), X) > 0.85


@pytest.mark.slow
def test_a_history():
    def model(history):
        terms = dict(
            integrals=[tiba.Delay(2, factor=-1)], history=history, boundary=tiba.initial(0)
        )
        return tiba.LinearIDE(interval=(0, 2), coefficients=[0, 1], **terms)

    fit = tiba.calibrate(model, tiba.Unknown((-2, 0), size=12), X, noisy(np.sin(X)))
    assert fit.ok and held(fit.params, fit.stderr, jnp.cos(X), X - 2) > 0.85
