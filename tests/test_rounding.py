"""Data near underflow, and data that cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba

slow = pytest.mark.slow


@pytest.mark.parametrize("method", [None, pytest.param(tiba.Marching(), marks=slow)])
@pytest.mark.parametrize("x64, start, rtol", [(False, 1e-37, 1e-5), (True, 1e-306, 1e-10)])
def test_a_decay_near_underflow(x64, start, rtol, method):
    with jax.enable_x64(x64):
        problem = tiba.LinearIDE(interval=(0, 1), coefficients=[1, 1], boundary=tiba.initial(start))
        y = tiba.solve(problem, method)
        np.testing.assert_allclose(float(y(1.0)) / start, np.exp(-1), rtol=rtol)


@slow
@pytest.mark.parametrize("method", [tiba.Mapped(), tiba.Marching()])
def test_a_nonlinear_decay_near_underflow_is_flagged(method):
    terms = dict(order=1, rhs=lambda x, y, _: -y[0], boundary=tiba.initial(1e-306))
    solve = lambda: tiba.solve(tiba.NonlinearIDE(interval=(0, 1), **terms), method)  # noqa: E731
    assert not jax.jit(solve)().ok


@pytest.mark.parametrize(
    "exp, start",
    [(jnp.exp, 0), pytest.param(np.exp, 0, marks=slow), pytest.param(jnp.exp, 2, marks=slow)],
)
def test_an_abel_equation_whose_forcing_cancels(exp, start):
    problem = tiba.LinearIDE(
        interval=(start, start + 1),
        coefficients=[0],
        integrals=[tiba.Volterra(tiba.PowerKernel(-0.5))],
        forcing=lambda x: exp(x - start) - 1,
    )
    y = tiba.solve(problem, tiba.Marching())
    assert y(start + 1.0) == pytest.approx(1.292388093000537, abs=1e-8)
