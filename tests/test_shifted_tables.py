"""A step table that is read at a shift or a stretch of x."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba

DAYS, X = np.arange(-5, 31.0), np.linspace(0.5, 15, 59)
RAIN = tiba.Table(DAYS, np.random.default_rng(0).uniform(size=36), kind="step")


def response(signal):
    return tiba.Response(
        interval=(0, 15), kernel=tiba.Convolution(lambda u: jnp.exp(-u)), signal=signal
    )


def exact(shift, stretch=1.0, x=X):
    """Each rise of the signal is approached as 1 − e^(−u), from its place or from 0."""
    places, rises = (DAYS + shift) / stretch, np.diff(RAIN.values, prepend=0)
    return -np.expm1(-np.maximum(np.reshape(x, (-1, 1)) - np.maximum(places, 0), 0)) @ rises


def slope(shift, step=1e-7):
    """From one side: at a whole shift a jump crosses the start, so the two sides differ."""
    return (exact(shift + step, x=10.4) - exact(shift, x=10.4))[0] / step


def at_ten(shift, method=None, beside=0):
    def signal(t):
        return RAIN(t - shift) + (beside and RAIN(t))

    solution = tiba.solve(response(signal), method)
    return solution(10.4), solution.status


def test_a_known_shift_and_stretch_keep_the_jumps_exact():
    solution = tiba.solve(response(lambda t: RAIN(1.3 * t - 0.37)))
    assert solution.ok and np.allclose(solution(X), exact(0.37, 1.3), rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_the_gradient_in_a_shift(transform):
    for shift in (0.3, 1.0):
        found, status = transform(jax.grad(at_ten, has_aux=True))(shift)
        misses = [abs(found / slope(shift, step) - 1) for step in (-1e-7, 1e-7)]
        assert status == 0 and min(misses) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift, options", [(0.3, dict(method=tiba.Sampled())), (1.0, dict(beside=1))]
)
def test_a_plain_gradient_that_cannot_follow_the_jumps_is_flagged(shift, options):
    with pytest.warns(tiba.AccuracyWarning, match="jumps at a place that moves"):
        found, status = jax.grad(lambda d: at_ten(d, **options), has_aux=True)(shift)
    assert np.isnan(found) and status == tiba.Status.JUMP_NOT_LOCATED


@pytest.mark.slow
def test_a_shift_is_fitted():
    y = exact(0.62) + 1e-4 * np.random.default_rng(0).normal(size=len(X))
    fit = tiba.calibrate(lambda shift: response(lambda t: RAIN(t - shift)), 0.0, X, y)
    assert fit.ok and abs(fit.params - 0.62) < 3 * fit.stderr < 1e-3


@pytest.mark.slow
def test_the_gradient_in_a_shift_inside_a_nonlinear_equation():
    def last(shift):
        terms = dict(rhs=lambda x, y, _: RAIN(x - shift) - y[0], boundary=tiba.initial(0))
        return tiba.solve(tiba.NonlinearIDE(interval=(0, 15), order=1, **terms), tol=1e-8)(10.4)

    assert jax.jit(jax.grad(last))(0.3) == pytest.approx(slope(0.3), rel=1e-6)
