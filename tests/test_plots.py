import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import tiba_jax as tiba
from benchmarks.models import power_law
from benchmarks.references import catalogue, power_solution


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_solution_has_a_curve_for_each_component():
    first, second = tiba.plot_solution(tiba.solve(catalogue.rotation())).lines
    np.testing.assert_allclose(second.get_ydata(), -np.sin(first.get_xdata()), atol=1e-12)


def test_a_sweep_marks_its_failures():
    result = tiba.Sweep(jnp.array([3.0, 1, jnp.nan, 2]), jnp.zeros(4), jnp.array([0, 0, 4, 0]))
    curve, marks = tiba.plot_sweep(result, [4, 1, 3, 2]).lines
    np.testing.assert_array_equal(curve.get_ydata(), [1, 2, np.nan, 3])
    assert marks.get_xdata().tolist() == [3]
    ax = tiba.plot_sweep(result, [0, 1, 0, 1], [5, 5, 6, 6])
    assert ax.collections[0].get_array()[0].tolist() == [3, 1]
    assert ax.lines[0].get_xydata().tolist() == [[0, 6]]
    with pytest.raises(ValueError, match="parameters"):
        tiba.plot_sweep(result, [1, 2])


def test_convergence_shows_the_error_below_its_estimate():
    ax = tiba.plot_convergence(power_law(), (16, 48), exact=power_solution(-0.5))
    errors, estimates = (np.asarray(line.get_ydata()) for line in ax.lines)
    assert errors[1] < 1e-13 < errors[0] and (errors < estimates).all()


def test_a_sweep_is_drawn_against_the_dict_that_it_was_given():
    result = tiba.Sweep(jnp.array([3.0, 1, 5, 2]), jnp.zeros(4), jnp.zeros(4, int))
    ax = tiba.plot_sweep(result, dict(rate=[4, 1, 3, 2], gain=1.0))
    assert ax.get_xlabel() == "rate" and ax.lines[0].get_ydata().tolist() == [1, 2, 5, 3]
    ax = tiba.plot_sweep(result, dict(rate=np.array([0, 1, 0, 1]), gain=[5, 5, 6, 6]))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("rate", "gain")
    with pytest.raises(ValueError, match="holds a .4,., b .4,., c"):
        tiba.plot_sweep(result, dict.fromkeys("abc", [1, 2, 3, 4]))
