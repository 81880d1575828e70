"""Under `Fredholm`, a `Convolution` sees the future too."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import tiba_jax as tiba
from tiba_jax import Convolution, Fredholm, LinearIDE, Table

X = np.linspace(0, 1, 7)


def second_kind(kernel, forcing=1.0, interval=(0, 1)):
    terms = [Fredholm(kernel, factor=-1)]
    return LinearIDE(interval=interval, coefficients=[1], integrals=terms, forcing=forcing)


@pytest.mark.parametrize(
    "kernel",
    [
        Convolution(0.5),
        Convolution(lambda lag: 0.5 + 0 * lag),
        Convolution(lambda lag: 0.5 + 0 * lag, support=(-2, 2)),
        Convolution(Table([-1, 0, 1], [0.5, 0.5, 0.5])),
    ],
)
def test_a_constant_kernel(kernel):
    np.testing.assert_allclose(tiba.solve(second_kind(kernel), tiba.Mapped(12))(X), 2, rtol=1e-12)


def test_loves_equation():
    problem = second_kind(Convolution(lambda lag: 1 / (np.pi * (1 + lag**2))), interval=(-1, 1))
    assert tiba.solve(problem)(0.0) == pytest.approx(1.919031993126952, abs=1e-12)


def test_the_lag_keeps_its_sign():
    """y = 1 solves it, and e^lag is not even."""
    forcing = lambda x: 1 - jnp.exp(x) * (1 - np.exp(-1)) / 3  # noqa: E731
    problem = second_kind(Convolution(lambda lag: jnp.exp(lag) / 3), forcing)
    np.testing.assert_allclose(tiba.solve(problem)(X), 1, rtol=1e-12)


@pytest.mark.slow
def test_the_smooth_factor_of_a_power_sees_both_signs():
    def forcing(x):
        def part(sign, length):
            return quad(lambda root: 2 * np.exp(sign * root**2) / 9, 0, np.sqrt(length))[0]

        return 1 - part(1, x) - part(-1, 1 - x)

    kernel = tiba.PowerKernel(-0.5, Convolution(lambda lag: jnp.exp(lag) / 9))
    y = tiba.solve(second_kind(kernel, forcing), tiba.Mapped(64))
    np.testing.assert_allclose(y(X), 1, rtol=1e-8)


def test_volterra_refuses_negative_lags():
    with pytest.raises(ValueError, match="only the past.*Fredholm"):
        tiba.Volterra(Convolution(jnp.exp, support=(-1, 1)))
