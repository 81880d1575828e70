import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tiba_jax as tiba
from benchmarks import families, trust

from .catalogue import error


def assert_trustworthy(cases):
    errors, estimates = trust.measure(cases)
    for tol in trust.TOLERANCES:
        figures = trust.figures(errors, estimates, tol)
        assert figures.good > len(cases) / 5
        assert figures.worst <= 10 and figures.recognised >= 0.9


def test_second_order_family():
    assert_trustworthy(families.second_order_family(200, seed=7))


def test_general_family():
    assert_trustworthy(families.general_family(families.STRUCTURES, each=6, seed=7))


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
        assert not tiba.solve(problem).ok
