import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import tiba_jax as tiba
from benchmarks.models import fading, power_law
from benchmarks.references import catalogue, power_solution
from benchmarks.references.catalogue import error

SQUARES = {
    "arithmetic": lambda x: x**2,
    "jax": jnp.square,
    "ufunc": np.square,
    "math": lambda x: math.pow(x, 2),
    "branch": lambda x: x * x if x > 0 else 0,
    "reduction": lambda x: np.sum(np.array([x, x]) ** 2) / 2,
    "polynomial": np.poly1d([1, 0, 0]),
    "spline": CubicSpline([0, 0.3, 0.6, 1], np.array([0, 0.3, 0.6, 1]) ** 2),
}


def forced(forcing):
    return tiba.VIDE(
        interval=[0, 1], r=forcing, boundary=tiba.Boundary(np.eye(2, 4, dtype=int), [0, 0])
    )


@pytest.mark.parametrize("name", SQUARES)
def test_functions_as_people_write_them(name):
    assert error(tiba.solve(forced(SQUARES[name])), lambda x: x**4 / 12) < 1e-13


def test_a_function_that_returns_a_constant():
    assert tiba.solve(forced(lambda x: 2))([1]) == pytest.approx([1])


def test_numpy_functions_of_x_beside_a_traced_parameter():
    rate = jnp.asarray(1.0)
    slope = jax.jit(jax.grad(lambda a: tiba.solve(forced(lambda x: a * np.exp(rate * x)))(1.0)))(
        3.0
    )
    assert slope == pytest.approx(math.e - 2, rel=1e-12)


def test_the_leaves_of_a_problem_are_its_numbers():
    assert all(np.asarray(leaf).dtype == float for leaf in jax.tree.leaves(fading(1)))
    assert repr(power_law(-0.5)).startswith(
        "VIDE(interval=(1, 3), p=0.1, q=1, r=1, mu=1, kernel=Pow"
    )


def test_breakpoints_are_tidied():
    problem = tiba.VIDE(interval=(0, 3), boundary=tiba.initial(0, 0), breakpoints=[2, 0, 1, 2, 3])
    assert problem.breakpoints == (1, 2)


def scaled_power_law(start, length, gamma=-0.5):
    unit = length / 2
    return tiba.VIDE(
        interval=(start, start + length),
        p=0.1 / unit,
        q=unit**-2,
        r=unit**-2,
        mu=unit ** (-3 - gamma),
        kernel=tiba.PowerKernel(gamma),
        boundary=tiba.dirichlet(1, 0.5),
    )


@pytest.mark.parametrize("start, length", [(0, 1e-9), (0, 1e8), (2.0**30, 2), (-1e6, 4)])
def test_units_do_not_matter(start, length):
    solution = tiba.solve(scaled_power_law(start, length))
    assert error(solution, {start + length / 2: catalogue.POWER_LAW[-0.5][0]}) < 1e-13


@pytest.mark.parametrize("ratio", [1e-20, 1e12])
def test_the_components_of_a_system_may_have_different_units(ratio):
    terms = dict(coefficients=[[[0, -ratio], [1 / ratio, 0]], 1], boundary=tiba.initial([1, 0]))
    u, v = tiba.solve(tiba.LinearIDE(interval=(0, 2), **terms))(2)
    np.testing.assert_allclose([u, v * ratio], [np.cos(2), -np.sin(2)], rtol=1e-13)


@pytest.mark.parametrize("x64", [True, False])
def test_functions_are_called_strictly_inside(x64):
    calls = []

    def record(*point):
        calls.append([float(coordinate) for coordinate in point])
        return 1.0

    problem = tiba.VIDE(
        interval=(100, 101),
        r=record,
        kernel=tiba.PowerKernel(-0.5, record),
        boundary=tiba.initial(1, 0),
        breakpoints=[100.5],
    )
    with jax.enable_x64(x64):
        jax.eval_shape(lambda: tiba.assemble(problem, tiba.Mapped(24, both_ends=True)))
    pairs = np.array([call for call in calls if len(call) == 2])
    assert all(100 < coordinate < 101 and coordinate != 100.5 for c in calls for coordinate in c)
    assert len(pairs) and (pairs[:, 1] < pairs[:, 0]).all()


@pytest.mark.parametrize("gamma", [-0.9, -0.5, 0, 0.5, 2])
def test_float32(gamma, float32):
    solution = tiba.solve(power_law(gamma))
    assert solution.ok and solution(2).dtype == np.float32
    assert error(solution, power_solution(gamma)) < 2e-5


@pytest.mark.parametrize("length", [1e-9, 1e8])
def test_units_do_not_matter_in_float32(length, float32):
    solution = tiba.solve(scaled_power_law(0, length))
    assert error(solution, {length / 2: catalogue.POWER_LAW[-0.5][0]}) < 2e-5


@pytest.mark.parametrize("solver", [tiba.solve, tiba.solve_adaptive])
def test_a_tolerance_past_float32_says_how_to_enable_x64(solver, float32):
    with pytest.warns(tiba.AccuracyWarning, match="jax_enable_x64"):
        assert not solver(power_law(), tol=1e-10).ok


def test_resonance_is_refused_in_float32(float32):
    with pytest.raises(tiba.SolveError, match="singular"):
        tiba.solve(catalogue.resonant())
