import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import tiba_jax as tiba
from benchmarks.references import catalogue, records
from benchmarks.references.catalogue import error
from tiba_jax import VIDE, Convolution, LinearIDE, Mapped, Marching, NonlinearIDE, Table, initial

slow = pytest.mark.slow
X = np.linspace(0, 2, 21)


@given(strategies.integers(2, 12), strategies.integers(0, 99), strategies.booleans())
def test_a_table_is_the_spline_through_its_rows_in_any_order(count, seed, is_complex):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(0.1, 1, count))
    values = rng.normal(size=(count, 2, 2)) * (1 + 2j if is_complex else 1)
    order, points = rng.permutation(count), rng.uniform(x[0], x[-1], 7)
    for derivative in (0, 1):
        found = Table(x[order], values[order])(points, derivative=derivative)
        np.testing.assert_allclose(found, CubicSpline(x, values)(points, derivative), atol=1e-11)
    line = Table(x[::-1], values[::-1, 0, 0], kind="linear")
    np.testing.assert_allclose(line(points), np.interp(points, x, values[:, 0, 0]), atol=1e-13)


def test_columns_of_any_type_with_empty_and_repeated_rows():
    frame = pd.DataFrame(
        {"x": [3, 2, 2, None, 1, 0, 4], "y": [9, 4, 4, 5, 1, 0, None]}, index=[*"abcdefg"]
    )
    for columns in (frame, frame.astype("Int64"), frame.astype("float32"), frame.astype(object)):
        table = Table(columns.x, columns.y)
        assert table.x.tolist() == [0, 1, 2, 3] and abs(table(1.5) - 2.25) < 1e-14


def decay(forcing, end=2):
    return LinearIDE(interval=(0, end), coefficients=[1, 1], forcing=forcing, boundary=initial(0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Table([0, 1, 1, 2], [0, 1, 2, 3]), "repeats 1, in rows 1 and 2"),
        (lambda: Table([0, 1, 2], [0, 1]), r"shape \(2,\), but `x` has length 3"),
        (lambda: Table([0, 1], [0, np.inf]), "infinite value, in row 1"),
        (lambda: Table([0, 1], [0, np.nan]), "at least two rows"),
        (lambda: Table(X, X, kind="quintic"), "cubic"),
        (lambda: Table(X, X)(2.5), "runs from 0 to 2 is called at 2.5"),
        (lambda: tiba.solve(decay(Table(X, X), 3)), "`forcing` is a Table from 0 to 2.*cover 3"),
        (lambda: tiba.solve(decay(np.sin(X))), r"`forcing`.*Table\(x, values\)"),
        (lambda: tiba.solve(records.ringing(np.sin(X), 1, 2)), r"Table\(x, values\)"),
        (lambda: Convolution(Table(X + 1, X)), "start `support` there"),
        (lambda: jax.jit(lambda x: Table(x, X)(1.0))(X), "cannot be traced"),
    ],
)
def test_a_fault_is_refused_by_name_and_place(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_table_batches_and_differentiates_in_its_values():
    points, weights = np.array([0.03, 1.27]), CubicSpline(X, np.eye(21))
    slopes = jax.jit(jax.jacrev(lambda table: table(points)))(Table(X, np.sin(X)))
    np.testing.assert_allclose(slopes.values, weights(points), atol=1e-13)
    batch = jax.jit(jax.vmap(lambda values, x: Table(X, values)(x)))(np.eye(21)[:2], points + 1)
    chex.assert_shape(batch, (2,))
    assert abs(batch[0] - weights(1.03)[0]) < 1e-13 and np.isnan(batch[1])


def noisy(count, level, end=1):
    x = np.linspace(0, end, count)
    return x, np.sin(7 * x / end) + level * np.random.default_rng(0).normal(size=count)


def burst(count, end=1):
    return np.linspace(0, end, count), 1 + count / 5 * (np.arange(count) == count * 3 // 7)


def beam(x, values):
    """y'' = the table, with both ends at zero, and its answer."""
    twice = CubicSpline(x, values).antiderivative(2)
    problem = VIDE(interval=(0, 1), r=Table(x, values), boundary=tiba.dirichlet(0, 0))
    return problem, lambda x: twice(x) - twice(1) * x


def test_noise_in_a_two_point_problem_averages_out():
    problem, answer = beam(*noisy(20001, 0.1))
    solution = tiba.solve(problem)
    assert solution.method.size == 48 and error(solution, answer) < solution.error_estimate


@slow
@pytest.mark.parametrize("method", [Mapped(), tiba.Uniform(64)], ids=str)
def test_fixed_nodes_do_not_step_over_a_burst_or_a_narrow_kernel(method):
    problem, answer = beam(*noisy(201, 0))
    assert error(tiba.solve(problem, method), answer) < 1e-4
    spike = Convolution(Table(*burst(20001)))
    kernel = VIDE(interval=(0, 1), kernel=spike, boundary=tiba.dirichlet(1, 2))
    for problem in (beam(*burst(20001))[0], kernel):
        with pytest.warns(tiba.AccuracyWarning):
            tiba.solve(problem, method)


@slow
def test_a_table_inside_a_nonlinear_two_point_problem():
    x, values = noisy(5001, 0.05)
    forcing, answer = Table(x, values), beam(x, values)[1]
    cubes = Table(x, answer(x) ** 3)
    problem = NonlinearIDE(
        interval=(0, 1),
        order=2,
        rhs=lambda x, y, memory: forcing(x) + 50 * (y[0] ** 3 - cubes(x)),
        boundary=tiba.dirichlet(0, 0),
    )
    assert error(tiba.solve(problem), answer) < 1e-4


@slow
def test_marching_neither_grinds_on_noise_nor_steps_over_a_burst():
    """With u = exp y the equation is u' = table, whose answer is the spline's integral."""
    for x, values in (noisy(100001, 0.05, end=3), burst(100001, end=3)):
        rate, integral = Table(x, values), CubicSpline(x, values).antiderivative()
        problem = NonlinearIDE(
            interval=(0, 3),
            order=1,
            rhs=lambda x, y, memory, rate=rate: rate(x) * jnp.exp(-y[0]),
            boundary=initial(0),
        )
        solution = tiba.solve(problem)
        assert np.abs(solution(x) - np.log1p(integral(x))).max() < 1e-3 * solution(x).max()
        assert isinstance(solution.method, Marching) and solution._series.count < len(x) / 64


@slow
def test_marching_with_a_kernel_that_ends_and_a_coefficient_from_tables():
    x, lags = np.linspace(0, 60, 601), np.linspace(0, 40, 801)
    stiffness = Table(x, 2 + np.sin(x))
    problem = LinearIDE(
        interval=(0, 60),
        coefficients=[stiffness, 1],
        integrals=[tiba.Volterra(Convolution(Table(lags, np.exp(-lags))))],
        forcing=1,
        boundary=initial(1),
    )

    def field(x, state):
        return [1 - (2 + np.sin(x)) * state[0] - state[1], state[0] - state[1]]

    answer = solve_ivp(field, (0, 60), [1, 0], rtol=1e-10, atol=1e-12, dense_output=True).sol
    assert error(tiba.solve(problem), lambda x: answer(x)[0]) < 1e-5


def test_a_kernel_table_in_a_dense_method():
    lags = np.linspace(0, 2, 401)
    kernel = Convolution(Table(lags, np.exp(-lags)))
    problem = VIDE(interval=(0, 2), p=0.1, q=1, r=1, kernel=kernel, boundary=initial(1, 0.5))
    assert error(tiba.solve(problem, Mapped()), {2: catalogue.FADING[1]}) < 1e-10


@pytest.mark.slow
def test_an_unpickled_table_is_still_a_table():
    pulse = tiba.Table([0, 0.37, 0.37005, 0.3701, 1], [0, 0, 2e4, 0, 0], kind="linear")
    terms = dict(coefficients=[0, 1], forcing=pulse, boundary=tiba.initial(1))
    problem = pickle.loads(pickle.dumps(tiba.LinearIDE(interval=(0, 1), **terms)))
    assert tiba.solve_adaptive(problem)(1.0) == pytest.approx(2, abs=1e-3)


def test_a_table_cannot_be_changed():
    values = np.arange(4.0) ** 2
    table = tiba.Table(np.arange(4), values)
    values[:] = 0
    for copy in (table, pickle.loads(pickle.dumps(table))):
        with pytest.raises(ValueError, match="read-only"):
            copy.values *= 2
        with pytest.raises(AttributeError, match="Make another"):
            copy.values = 2 * copy.values
        assert copy(1.5) == pytest.approx(2.25)
