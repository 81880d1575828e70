"""A derivative across a jump that was not located is never a plain number beside `ok`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from tiba_jax import FitStatus, LinearIDE, Status, initial

slow = pytest.mark.slow
HOURS = [0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37]
# Upton's first subject, from R's data set Theoph.
THEOPHYLLINE = [2.84, 6.57, 10.5, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28]


def is_positive(value):
    """Above −32. A cast to an integer is no switch that Marching locates."""
    return jnp.asarray(value / 32 + 1).astype(int) >= 1


def switched(place, breakpoints=(), height=1.0):
    forcing = lambda x: jnp.where(is_positive(x - place), height, 0)  # noqa: E731
    terms = dict(coefficients=[1, 1], forcing=forcing, breakpoints=breakpoints)
    return LinearIDE(interval=(0, 3), boundary=initial(0), **terms)


def thermostat(threshold):
    rhs = lambda x, y, memory: jnp.where(is_positive(memory[0] - threshold), 0.25, 1)  # noqa: E731
    terms = dict(order=1, rhs=rhs, integrals=[tiba.Delay(1)])
    return tiba.NonlinearIDE(interval=(0, 3), boundary=initial(0), **terms)


def slope_at_3(model, parameter, method=None, transform=jax.grad):
    def value(parameter):
        y = tiba.solve(model(parameter), method)
        return y(3.0), (y(3.0), y.status)

    return jax.jit(transform(value, has_aux=True))(parameter)


@pytest.mark.parametrize("transform", [jax.jacfwd, pytest.param(jax.grad, marks=slow)])
def test_a_switch_in_x_that_moves(transform):
    slope, (value, status) = slope_at_3(switched, 1.1, tiba.Marching(), transform)
    assert np.isnan(slope) and status == Status.JUMP_NOT_LOCATED
    assert value == pytest.approx(1 - np.exp(-1.9), abs=1e-7)


@slow
def test_a_switch_in_the_past_of_y():
    slope, (value, status) = slope_at_3(thermostat, 0.7)
    assert np.isnan(slope) and status == Status.JUMP_NOT_LOCATED
    assert value == pytest.approx(2.025, abs=1e-7)


@pytest.mark.parametrize("method", [tiba.Mapped(16), pytest.param(tiba.Marching(), marks=slow)])
def test_a_breakpoint_locates_it_only_if_it_moves_along(method):
    slope, (_, status) = slope_at_3(lambda a: switched(a, [a]), 1.1, method)
    assert status == Status.OK and slope == pytest.approx(-np.exp(-1.9), abs=1e-9)
    slope, (_, status) = slope_at_3(lambda a: switched(a, [1.1]), 1.1, method)
    assert status == Status.JUMP_NOT_LOCATED and np.isnan(slope)


@slow
def test_a_jump_that_holds_still_keeps_its_derivative():
    slope, (_, status) = slope_at_3(lambda h: switched(1.1, height=h), 2.0, tiba.Marching())
    assert status == Status.OK and slope == pytest.approx(1 - np.exp(-1.9), abs=1e-7)


def infusion(duration, volume, rate, is_declared=False):
    return LinearIDE(
        interval=(0, 25),
        coefficients=[rate, 1],
        forcing=lambda x: 4.02 / (volume * duration) * ~is_positive(x - duration),
        boundary=initial(0),
        breakpoints=[duration] * is_declared,
    )


@slow
def test_a_fit_of_the_length_of_an_infusion():
    fit = tiba.calibrate(lambda p: infusion(*p, True), [1, 0.4, 0.05], HOURS, THEOPHYLLINE)
    assert fit.ok and fit.params == pytest.approx([0.9032, 0.3821, 0.04988], rel=2e-4)
    assert fit.stderr == pytest.approx([0.025, 0.0045, 0.0019], rel=0.03)
    for model, start in [
        (lambda p: infusion(*p), [1, 0.4, 0.05]),
        (lambda p: infusion(p[0], 0.3821, p[1]), [1, 0.05]),
    ]:
        with pytest.warns(tiba.AccuracyWarning, match="breakpoints"):
            fit = tiba.calibrate(model, start, HOURS, THEOPHYLLINE, method=tiba.Marching())
        assert fit.status == FitStatus.JUMP_NOT_LOCATED and np.isnan(fit.stderr).all()
