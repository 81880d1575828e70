import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.references import delays
from benchmarks.references.catalogue import error
from benchmarks.references.delays import ramps_solution, retarded, retarded_solution, windowed
from tiba_jax import Convolution, Delay, LinearIDE, NonlinearIDE, Status, Table, Volterra, initial

slow = pytest.mark.slow


def at_points(answer, end, *arguments, **options):
    return {x: float(answer(x, *arguments, **options)) for x in np.linspace(0, end, 14).tolist()}


@pytest.mark.parametrize("history", [1.0, -0.5])
@pytest.mark.parametrize("lag", [1.0, 0.37, 0.02, 7.0])
def test_a_lag_of_any_length_keeps_spectral_accuracy(lag, history):
    solution = tiba.solve(retarded(lag, history=history))
    assert error(solution, at_points(retarded_solution, 5, lag, 1, history)) < 1e-13


def test_the_default_history_and_a_lag_of_zero():
    assert abs(tiba.solve(retarded())(5.0) - 19 / 120) < 1e-14
    assert error(tiba.solve(retarded(0.0)), lambda x: np.exp(-x)) < 1e-13


@slow
def test_a_fractional_equation_with_a_delay():
    assert abs(tiba.solve(delays.fractional_retarded(0.5))(5.0) - 0.26714627153101) < 1e-8
    for order in (0.2, 0.9):
        solution = tiba.solve(delays.fractional_retarded(order))
        assert error(solution, at_points(retarded_solution, 5, 1, order)) < 1e-8


@slow
def test_mackey_and_glass():
    solution = tiba.solve(delays.mackey_glass())
    np.testing.assert_allclose(solution([100, 300]), [1.0137240, 1.1525151], atol=5e-8, rtol=0)
    assert error(solution, delays.mackey_glass_solution()) < 1e-8


@slow
def test_two_lags_in_a_system_beside_an_integral_with_a_table_for_history():
    lags, turn, before = (1, np.sqrt(2)), np.array([[0, 1], [-1, -0.2]]), np.linspace(-2, 0, 9)

    def history(x):
        return np.stack([x**3 - x, 1 + x / 2], axis=-1)

    problem = NonlinearIDE(
        interval=(0, 6),
        order=1,
        rhs=lambda x, y, memory: memory[0] - jnp.sin(memory[1]) - memory[2],
        integrals=[Delay(lags[0], factor=turn), Delay(lags[1]), Volterra(0.3)],
        history=Table(before, history(before)),
        boundary=initial([1, 0]),
    )

    def field(x, y, past):
        return np.append(turn @ past[0][:2] - np.sin(past[1][:2]) - y[2:], 0.3 * y[:2])

    answer = delays.method_of_steps(field, lags, history, [1, 0, 0, 0], 6)
    assert error(tiba.solve(problem, tol=1e-9), lambda x: answer(x)[:, :2]) < 1e-9


@slow
def test_a_neutral_equation_with_a_history_in_numpy():
    """y' + y'(x−1)/2 = 0 passes on the history's slope, halved, for ever."""
    problem = LinearIDE(
        interval=(0, 30),
        coefficients=[0, 1],
        integrals=[Delay(1, derivative=1, factor=0.5)],
        history=np.exp,
        boundary=initial(0),
    )

    def answer(x):
        counts = np.arange(30)[:, None]
        rises = np.exp(np.clip(x - counts, 0, 1) - 1) - np.exp(-1)
        return np.sum((-0.5) ** (counts + 1) * rises, axis=0)

    assert error(tiba.solve(problem), answer) < 1e-11


@slow
def test_the_echo_of_a_short_pulse_is_not_stepped_over():
    def pulse(x):
        return 500 * (x - 3) * jnp.exp(-((50 * (x - 3)) ** 2))

    problem = LinearIDE(
        interval=(0, 60),
        coefficients=[0, 1],
        integrals=[Delay(40.0)],
        forcing=pulse,
        boundary=initial(0),
    )
    assert abs(tiba.solve(problem)(60.0) - np.sqrt(np.pi) / 500) < 1e-9


@slow
@pytest.mark.parametrize(("first", "last"), [(1, 2), (0.7, 0.9), (0, 1.3), (0.6, 0.6001)])
def test_a_kernel_that_jumps_at_both_ends(first, last):
    weight = 1 / (last - first)
    answer = at_points(ramps_solution, 3, [(weight, first, 0), (-weight, last, 0)])
    assert error(tiba.solve(windowed(weight, first, last, end=3)), answer) < 1e-11


@slow
@pytest.mark.parametrize(("first", "power"), [(1.0, 0.138), (0.7, -0.5), (0.7, -0.9)])
def test_a_kernel_that_starts_like_a_power(first, power):
    solution = tiba.solve(windowed(lambda u: (u - first) ** power, first, np.inf, end=3))
    assert error(solution, at_points(ramps_solution, 3, [(1, first, power)])) < 1e-8


@slow
def test_a_singular_kernel_that_ends_like_a_power():
    """The forcing is what makes y = 1 + x."""
    kernel = tiba.PowerKernel(-0.5, Convolution(lambda u: (1 - u) ** -0.5, support=(0, 1)))

    def forcing(x):
        reach = jnp.minimum(x, 1)
        angle = jnp.arcsin(jnp.sqrt(reach))
        return 1 + (1 + 2 * x) * angle + jnp.sqrt(reach * (1 - reach))

    terms = dict(coefficients=[0, 1], integrals=[Volterra(kernel)], forcing=forcing)
    problem = LinearIDE(interval=(0, 4), boundary=initial(1), **terms)
    assert error(tiba.solve(problem), lambda x: 1 + x) < 1e-8


@slow
def test_an_epidemic_in_which_nobody_is_infectious_for_a_day():
    assert abs(tiba.solve(delays.late_renewal())(40.0) - 166.97) < 0.005


def slopes_of(answer, point):
    with mp.workdps(40):
        moved = np.array([mp.mpf(entry) for entry in point])[None] + 0 * np.eye(len(point))
        steps = mp.mpf(1e-15) * np.eye(len(point))
        return [
            float((answer(a) - answer(b)) / 2e-15) for a, b in zip(moved + steps, moved - steps)
        ]


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_lag_and_the_history(mode):
    slopes = jax.jit(mode(lambda p: tiba.solve(retarded(p[0], history=p[1]))(5.0)))
    for point in np.array([(1, 1), (1, 0.5), (0.37, 0.2), (0.02, 0.3), (6, 0.5)]):
        expected = slopes_of(lambda p: retarded_solution(5, p[0], 1, p[1]), point)
        np.testing.assert_allclose(slopes(point), expected, atol=1e-10)


@slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_ends_of_a_support(mode):
    def value(p):
        return tiba.solve(windowed(lambda u: (u - p[0]) ** p[2], p[0], p[1]))(4.3)

    slopes = jax.jit(mode(value))
    for point in np.array([(1, 2, 0), (0.7, 1.1, 0)]):
        expected = slopes_of(lambda p: ramps_solution(4.3, [(1, p[0], 0), (-1, p[1], 0)]), point)
        np.testing.assert_allclose(slopes(point)[:2], expected[:2], atol=1e-8)
    point = np.array([0.7, 9, -0.5])
    expected = slopes_of(lambda p: ramps_solution(4.3, [(1, p[0], p[2])]), point)
    np.testing.assert_allclose(slopes(point), expected, atol=1e-7)


@slow
def test_a_sweep_over_the_lag_compiles_once_and_a_bad_lag_spoils_nothing(compilations):
    lags = np.array([0.3, 1, -1, 2.5])
    with pytest.warns(tiba.AccuracyWarning, match="each `lag` at least 0"):
        swept = tiba.sweep(retarded, lags, at=5.0)
    many = tiba.sweep(retarded, np.linspace(0, 3, 50), at=5.0)
    assert len(compilations) == 1 and swept.status[2] == Status.INVALID and many.ok.all()
    expected = [float(retarded_solution(5, lag)) for lag in lags[lags > 0]]
    np.testing.assert_allclose(swept.values[lags > 0], expected, atol=1e-12)


@slow
def test_a_lag_is_fitted():
    x = np.linspace(0, 5, 60)
    data = np.array([float(retarded_solution(point, 1.2)) for point in x])
    data += 0.01 * np.random.default_rng(0).normal(size=60)
    fit = tiba.calibrate(retarded, 0.7, x, data, sigma=0.01)
    assert fit.ok and abs(fit.params - 1.2) < 3 * fit.stderr < 0.02


def with_terms(*terms, **options):
    options = dict(boundary=initial(1, 0)) | options
    return LinearIDE(interval=(0, 5), coefficients=[1, 0, 1], integrals=terms, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Delay(-1), r"read the future. For y\(x - 1\), write Delay\(1\)"),
        (lambda: Delay(lambda x, y: y), r"use Delay\(at="),
        (lambda: Convolution(1, support=(2, 2)), r"empty.*use Delay\(lag\)"),
        (lambda: Volterra(Convolution(1, support=(-1, 2))), "Start it at 0"),
        (lambda: with_terms(Delay(1), boundary=tiba.dirichlet(0, 1)), "use `initial`"),
        (lambda: with_terms(Volterra(1), history=1), "read only by a Delay"),
        (lambda: tiba.solve(with_terms(Delay(1)), tiba.Mapped()), "Use Marching"),
        (lambda: tiba.solve(with_terms(Delay(2), history=Table([-1, 0], [1, 1]))), "reach back"),
        (lambda: tiba.solve(with_terms(Delay(2), history=[1, 2])), "`history` has shape"),
    ],
)
def test_a_fault_is_refused_with_a_remedy(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
