import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tiba_jax as tiba
from benchmarks.models import power_law
from benchmarks.references import catalogue, laplace_inverse, power_solution
from benchmarks.references.catalogue import error


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.LINEAR)
def test_catalogue(name):
    problem, answer, tolerance = catalogue.LINEAR[name]
    solution = tiba.solve_adaptive(problem, tol=tolerance)
    assert solution.ok and error(solution, answer) < tolerance


@given(gamma=st.floats(-0.9, 2), seed=st.integers(0, 10**6))
def test_power_law_on_the_defaults(gamma, seed):
    rng = np.random.default_rng(seed)
    constants = dict(zip(("p", "q", "r", "mu"), rng.uniform(-1, 1, 4)))
    matrix, values = rng.normal(size=(2, 4)), rng.normal(size=2)
    kernel, boundary = tiba.PowerKernel(gamma), tiba.Boundary(matrix, values)
    solution = tiba.solve(tiba.VIDE(interval=(1, 3), kernel=kernel, boundary=boundary, **constants))
    assert error(solution, power_solution(gamma, matrix=matrix, values=values, **constants)) < 1e-11


@pytest.mark.parametrize("gamma, near_start", [(-0.9, 1e-4), (-0.5, 1e-11), (1.0, 1e-11)])
def test_derivatives_of_the_solution(gamma, near_start):
    solution, exact = tiba.solve(power_law(gamma)), power_solution(gamma)
    x = np.linspace(1, 3, 21)
    np.testing.assert_allclose(solution(x, 1), exact(x, 1), atol=1e-10)
    np.testing.assert_allclose(solution(x[1:], 2), exact(x[1:], 2), atol=1e-7)
    np.testing.assert_allclose(solution(1.0001, 2), exact(1.0001, 2), atol=near_start)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.15, 0.3, 0.7, 0.9])
def test_fractional_orders_against_laplace_inversion(alpha):
    x = [1e-9, 1e-4, 0.1, 1, 2]

    def check(problem, transform, tolerance):
        solution = tiba.solve_adaptive(problem, tol=tolerance)
        assert error(solution, dict(zip(x, laplace_inverse(transform, x)))) < tolerance

    def equation(coefficients, order, *start, forcing=0):
        terms = dict(coefficients=coefficients, integrals=[tiba.caputo(order)], forcing=forcing)
        return tiba.LinearIDE(interval=(0, 2), boundary=tiba.initial(*start), **terms)

    check(catalogue.abel(alpha), lambda s: s ** (alpha - 1) / (s**alpha + 1), 1e-7)
    check(equation([1, 0], alpha, 1), lambda s: s ** (alpha - 1) / (s**alpha + 1), 1e-9)
    check(equation([1, 1], alpha, 0, forcing=1), lambda s: 1 / s / (s + s**alpha + 1), 1e-9)
    check(
        equation([1, 0, 1], 1 + alpha, 0, 0, forcing=1),
        lambda s: 1 / s / (s**2 + s ** (1 + alpha) + 1),
        1e-9,
    )


def test_an_integer_caputo_order_is_the_plain_derivative():
    terms = dict(coefficients=[2, 1], integrals=[tiba.caputo(1)], boundary=tiba.initial(1))
    assert error(tiba.solve(tiba.LinearIDE(interval=(0, 2), **terms)), lambda x: np.exp(-x)) < 1e-11


@pytest.mark.slow
def test_an_undeclared_square_root_is_flagged_and_then_resolved():
    problem = catalogue.square_root(lambda x, t: math.sqrt(x - t))
    with pytest.warns(tiba.AccuracyWarning):
        assert not tiba.solve(problem).ok
    assert error(tiba.solve_adaptive(problem, tol=1e-6), lambda x: x**2.5) < 1e-6


def test_a_fredholm_kernel_with_a_kink_on_the_diagonal():
    green = tiba.Fredholm(lambda x, t: min(x, t) * (1 - max(x, t)))
    problem = tiba.LinearIDE(
        interval=(0, 1), coefficients=[1], integrals=green, forcing=lambda x: np.sin(np.pi * x)
    )
    assert error(tiba.solve(problem), lambda x: np.sin(np.pi * x) / (1 + np.pi**-2)) < 1e-12


def test_a_periodic_system_with_diagonal_coefficients():
    problem = tiba.VIDE(
        interval=(0, 2 * np.pi), q=[1, 3], r=lambda x: np.cos(x), boundary=tiba.periodic()
    )
    assert error(tiba.solve(problem), lambda x: -np.outer(np.cos(x), [1 / 2, 1 / 4])) < 1e-12


@pytest.mark.slow
def test_adaptive_adds_panels_for_fast_growth():
    solution = tiba.solve_adaptive(tiba.VIDE(interval=(0, 2), q=625, boundary=tiba.initial(1, 0)))
    assert solution.method.panels > 1 and error(solution, lambda x: np.cosh(25 * x)) < 1e-8
