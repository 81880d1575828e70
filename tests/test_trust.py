import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiba_jax as tiba
from benchmarks import families, trust
from benchmarks.references.catalogue import error


def assert_trustworthy(cases):
    errors, estimates = trust.measure(cases)
    for tol in trust.TOLERANCES:
        figures = trust.figures(errors, estimates, tol)
        assert figures.good > len(cases) / 5
        assert figures.worst <= 1 and figures.recognised >= 0.9


@pytest.mark.slow
def test_second_order_family():
    assert_trustworthy(families.second_order_family(200, seed=7))


@pytest.mark.slow
def test_general_family():
    assert_trustworthy(families.general_family(families.STRUCTURES, each=6, seed=7))


@pytest.mark.slow
@pytest.mark.parametrize("structure", families.STRUCTURES, ids=lambda s: "-".join(map(str, s[:3])))
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_smooth_manufactured_answers_are_found(structure, seed):
    case = families.manufactured(structure, np.random.default_rng(seed), hardest=3)
    assert error(tiba.solve(case.problem), case.exact) < 1e-9


@pytest.mark.parametrize("centre", np.linspace(0.2, 0.8, 7))
def test_a_pulse_between_the_nodes_is_noticed(centre):
    problem = tiba.VIDE(
        interval=(0, 1), r=lambda x: 1 + (abs(x - centre) < 0.003), boundary=tiba.initial(0, 0)
    )
    with pytest.warns(tiba.AccuracyWarning, match="breakpoints"):
        assert not tiba.solve(problem, tiba.Mapped()).ok


@pytest.mark.parametrize("length", [1e6, 1e9, 1e13, 1e22])
@pytest.mark.parametrize("coefficient", [0, 1], ids=["first kind", "second kind"])
def test_a_layer_at_the_start_of_a_long_interval_is_noticed(length, coefficient):
    """y is 1 but for a layer of width 1, which starts from ½ or from 0."""
    memory = tiba.Volterra(lambda x, t: 1 + (1 - coefficient) * np.exp(t - x))
    terms = dict(coefficients=[coefficient], integrals=[memory], forcing=lambda x: x)
    with pytest.warns(tiba.AccuracyWarning):
        solution = tiba.solve(tiba.LinearIDE(interval=(0, length), **terms), tol=1e-3)
    assert solution.error_estimate > abs(solution(0) - (1 - coefficient) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1, 1000])
def test_a_formula_that_cancels_at_the_start_is_no_alarm(start):
    def solve(coefficient, kernel, forcing):
        terms = dict(integrals=[tiba.Volterra(kernel)], forcing=lambda x: forcing(x - start))
        problem = tiba.LinearIDE(interval=(start, start + 1), coefficients=[coefficient], **terms)
        return tiba.solve(problem, tiba.Mapped(16), tol=1e-7)

    first_kind = solve(0, lambda x, t: 1.0, lambda u: np.exp(u) - 1)
    assert error(first_kind, lambda x: np.exp(x - start)) < 1e-7
    kernel = lambda x, t: np.exp(-(x - start) * (t - start))  # noqa: E731
    assert error(solve(1, kernel, lambda u: 1 + (1 - np.exp(-u * u)) / u), np.ones_like) < 1e-7


def test_a_variable_order_hidden_in_the_smooth_factor_is_noticed():
    order = lambda x: 0.99 - x / 10000  # noqa: E731
    smooth = lambda x, t: (x - t) ** (0.99 - order(x)) / math.gamma(1 - order(x))  # noqa: E731
    problem = tiba.LinearIDE(
        interval=(0, 1),
        coefficients=[1, 0],
        integrals=[tiba.Volterra(tiba.PowerKernel(-0.99, smooth), derivative=1)],
        forcing=lambda x: 1 + x**2 + 2 * x ** (2 - order(x)) / math.gamma(3 - order(x)),
        boundary=tiba.initial(1),
    )
    with pytest.warns(tiba.AccuracyWarning, match="kernel"):
        solution = tiba.solve(problem)
    assert 1 < solution.error_estimate / error(solution, lambda x: 1 + x**2) < 30


@pytest.mark.slow
def test_kernels_with_a_fast_part_or_a_rough_factor():
    errors, estimates = trust.measure(families.near_diagonal_family(40, seed=7))
    for tol in (1e-2, 1e-3, *trust.TOLERANCES):
        assert errors[estimates <= tol].max(initial=0) <= tol
    assert np.sum(estimates <= 1e-3) >= 10
