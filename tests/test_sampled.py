import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.references import catalogue, exponential_memory_solution, records
from benchmarks.references.catalogue import error
from benchmarks.references.records import ringing, ringing_solution, sampled_ringing
from tiba_jax import Convolution, LinearIDE, Sampled, Status, Table, Volterra, initial

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def sea():
    return records.buoy_tables()


def test_an_hour_of_waves_on_a_buoy(sea):
    solution = tiba.solve(records.buoy(0.0, *sea))
    assert solution.method == Sampled(solution.method.step) and solution.ok
    assert error(solution, records.buoy_solution(0.0)) < solution.error_estimate < 1e-4


def test_the_order_is_over_five_and_growth_is_right():
    errors = [error(tiba.solve(sampled_ringing(801, h)), ringing_solution()) for h in (0.1, 0.05)]
    assert errors[1] < 3e-8 and errors[0] > 32 * errors[1]
    growing = tiba.solve(sampled_ringing(801, 0.05, damping=-2))
    assert growing(40.0) > 1e25 and error(growing, ringing_solution(damping=-2)) < 1e-5


def test_the_estimate_says_what_the_spacing_allows():
    with pytest.warns(tiba.AccuracyWarning, match="too coarse or too noisy"):
        coarse = tiba.solve(sampled_ringing(801, 0.5))
    assert 1e-3 < error(coarse, ringing_solution()) < coarse.error_estimate


def test_a_kernel_from_a_correlation_function():
    x = np.linspace(0, 8, 401)
    exact, noise = records.correlation(x), 1e-6 * np.random.default_rng(0).normal(size=(2, 401))
    clean, noisy = (
        tiba.solve(records.memory_kernel(x, *data), tol=0.1) for data in (exact, exact + noise)
    )
    assert error(clean, lambda x: 2 * np.exp(-2 * x)) < clean.error_estimate < 1e-7
    assert error(noisy, lambda x: 2 * np.exp(-2 * x)) < noisy.error_estimate < 1e-2
    from_zero = tiba.solve(records.memory_kernel(x, np.sin(x), -x * np.sin(x) / 2))
    assert error(from_zero, np.cos) < 1e-5


@slow
def test_a_matrix_kernel_and_complex_data():
    coupling = np.array([[1, 0.3], [-0.2, 0.5]])
    system = tiba.solve(sampled_ringing(801, 0.05, coupling))
    assert error(system, ringing_solution(coupling)) < 1e-7
    x, kernel, forcing = records.ringing_data(801, 0.05)
    turned = tiba.solve(ringing(Table(x, kernel), Table(x, 1j * forcing), 40, start=1j))
    assert error(turned, lambda x: 1j * ringing_solution()(x)) < 1e-7


@slow
def test_tables_on_other_grids_beside_functions():
    uneven = np.linspace(0, 40, 901) + 0.02 * np.sin(np.linspace(0, 300 * np.pi, 901))
    thirds = (np.arange(1201) / 30).round(4)[::-1]
    forcing = Table(uneven, np.sin(0.7 * uneven))
    for kernel in (records.ringing_kernel, Table(thirds, records.ringing_kernel(thirds))):
        solution = tiba.solve(ringing(kernel, forcing, 40))
        assert isinstance(solution.method, Sampled) and error(solution, ringing_solution()) < 1e-6


@slow
def test_the_third_order_with_its_derivatives_and_integral():
    x, coefficients, start = np.linspace(0, 20, 2001), [2, 3, 3, 1], [1, 0, -1]
    problem = LinearIDE(
        interval=(0, 20),
        coefficients=coefficients,
        integrals=[Volterra(Convolution(Table(x, np.exp(-x) * np.cos(x))))],
        forcing=1,
        boundary=initial(*start),
    )
    solution, exact = (
        tiba.solve(problem),
        exponential_memory_solution(coefficients, [1], start, [1], [1], [1]),
    )
    points = np.array([0.013, 7.77, 20])
    for derivative in range(4):
        np.testing.assert_allclose(
            solution(points, derivative), exact(points, derivative), atol=1e-8
        )
    nodes, weights = np.polynomial.legendre.leggauss(30)
    assert abs(solution.integral(7.77) - 3.885 * weights @ exact(3.885 * (nodes + 1))) < 1e-9


def test_a_layer_thinner_than_the_step_is_flagged_and_spoils_nothing_later():
    with pytest.warns(tiba.AccuracyWarning):
        stiff = tiba.solve(sampled_ringing(801, 0.05, damping=1e4))
    assert abs(stiff(30.0) - ringing_solution(damping=1e4)(30.0)) < 1e-8


@slow
def test_in_float32(float32):
    solution = tiba.solve(sampled_ringing(801, 0.05))
    assert solution(1.0).dtype == np.float32 and error(solution, ringing_solution()) < 1e-4


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (
            catalogue.population(0.5),
            Sampled(0.1),
            "a nonlinear or fractional equation. Use Marching",
        ),
        (catalogue.resonant(), Sampled(0.1), "a condition at the right end. Use Mapped"),
        (catalogue.first_order(2, 5), Sampled(), r"Write Sampled\(step=...\)"),
        (catalogue.first_order(2, 5), Sampled(1e-9), "past the limit of Sampled: 50,000,000"),
    ],
)
def test_what_it_cannot_take_is_refused(problem, method, message):
    with pytest.raises(ValueError, match=message):
        tiba.solve(problem, method)


@slow
def test_batched_gradients_in_both_modes_with_a_bad_member():
    x, kernel, forcing = records.ringing_data(801, 0.05)

    def value(numbers):
        data = Table(x, numbers[1] * kernel), Table(x, forcing)
        solution = tiba.solve(ringing(*data, 40, numbers[0]))
        return solution(33.3), solution.status

    def exact(numbers):
        return ringing_solution(numbers[1], numbers[0])(33.3)

    members = np.array([[0.1, 1], [np.nan, 1], [-1, 0.5]])
    steps = 1e-6 * np.eye(2)
    expected = [[(exact(m + s) - exact(m - s)) / 2e-6 for s in steps] for m in members[::2]]
    for mode in (jax.jacfwd, jax.jacrev):
        slopes, status = jax.jit(jax.vmap(mode(value, has_aux=True)))(members)
        assert status.tolist() == [Status.OK, Status.NON_FINITE, Status.OK]
        np.testing.assert_allclose(slopes[::2], expected, rtol=1e-5)


@slow
def test_a_damper_is_fitted_to_a_log_and_swept(sea):
    time = np.arange(3600.0)
    log = records.buoy_solution(8e4)(time) + 0.05 * np.random.default_rng(0).normal(size=3600)
    fit = tiba.calibrate(lambda damper: records.buoy(damper, *sea), 5e4, time, log, sigma=0.05)
    assert fit.ok and abs(fit.params - 8e4) < 3 * fit.stderr < 8e3

    dampers = np.linspace(0, 3e5, 20)
    swept = tiba.sweep(lambda damper: records.buoy(damper, *sea), dampers, at=3599.0)
    expected = [records.buoy_solution(damper)(3599.0) for damper in dampers]
    np.testing.assert_allclose(swept.values, expected, atol=1e-5)


@slow
def test_an_unknown_kernel_is_fitted_as_a_table():
    x, lags = np.linspace(0, 6, 301), np.linspace(0, 6, 31)
    data = records.correlation(x)[0] + 1e-3 * np.random.default_rng(0).normal(size=301)

    def model(values):
        memory = Volterra(Convolution(Table(lags, values)))
        return LinearIDE(
            interval=(0, 6), coefficients=[0, 1], integrals=[memory], boundary=initial(1)
        )

    def roughness(values):
        return 10 * np.exp(lags[:-3]) * jnp.diff(values, 3)

    fit = tiba.calibrate(model, np.exp(-lags), x, data, sigma=1e-3, penalty=roughness)
    assert fit.ok and np.abs(fit.params - 2 * np.exp(-2 * lags)).max() < 0.05
