import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import beta

import tiba_jax as tiba
from benchmarks.references import catalogue, laplace_inverse, population_solution
from benchmarks.references.catalogue import error, pendulum, population
from tiba_jax import NonlinearIDE, Volterra, initial


@pytest.mark.slow
def test_a_cubic_integral_equation_on_the_defaults():
    assert error(tiba.solve(catalogue.cubic()), np.exp) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [0.5, 0.1, 0.02])
def test_the_peak_of_the_population_model(kappa):
    solution = tiba.solve_adaptive(population(kappa), tol=1e-9)
    peak = solution(brentq(lambda x: solution(x, derivative=1), 0.01, 2))
    assert abs(peak - (1 + kappa * np.log(kappa / (0.9 + kappa)))) < 1e-8


def test_a_new_rhs_does_not_compile_again(compilations):
    first = tiba.solve(population(0.5))(1.0)
    compilations.clear()
    assert float(tiba.solve(population(0.6))(1.0)) != float(first) and not compilations


@pytest.mark.slow
def test_batched_derivatives_in_both_modes():
    def value(kappa):
        return tiba.solve(population(kappa))(1.0)

    kappas = np.array([0.5, 0.8, 0.0])
    reverse, forward = jax.jit(jax.vmap(lambda k: (jax.grad(value)(k), jax.jacfwd(value)(k))))(
        kappas
    )
    expected = [*(population_solution(kappa, [1.0])[1][0] for kappa in kappas[:2]), np.nan]
    np.testing.assert_allclose([reverse, forward], [expected] * 2, rtol=1e-9)


@pytest.mark.slow
def test_the_fractional_pendulum():
    def solve(amplitude, damping=0.3, method=tiba.Mapped(96, 2)):  # noqa: B008
        return tiba.solve(pendulum(amplitude, damping), method)

    assert error(solve(2), solve(2, method=tiba.Mapped(96, 3))) < 1e-10
    x = [0.5, 1, 3]
    linear = laplace_inverse(lambda s: (s + 0.3 * s**-0.5) / (s**2 + 0.3 * s**0.5 + 1), x)
    assert error(solve(1e-6), dict(zip(x, 1e-6 * linear))) < 1e-10
    gradient = jax.jit(jax.grad(lambda params: solve(*params)(10.0)))(np.array([2, 0.3]))
    steps = np.array([[2, 0.3]]) + 1e-5 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    values = np.array([solve(*params.tolist())(10.0) for params in steps])
    np.testing.assert_allclose(gradient, (values[:2] - values[2:]) / 2e-5, rtol=1e-7)


@pytest.mark.slow
def test_a_two_point_problem_with_a_singular_kernel():
    def memory(x):
        """∫ (x−t)^−0.4 y² for y = 1 + t^2.6."""
        return sum(c * beta(0.6, a + 1) * x ** (a + 0.6) for c, a in [(1, 0), (2, 2.6), (1, 5.2)])

    problem = NonlinearIDE(
        interval=(0, 1),
        order=2,
        rhs=lambda x, y, m: (
            y[0] * y[1] + m[0] - memory(x) + 4.16 * x**0.6 - 2.6 * (x**1.6 + x**4.2)
        ),
        integrals=[Volterra(tiba.PowerKernel(-0.4), integrand=lambda t, y: y[0] ** 2)],
        boundary=tiba.dirichlet(1, 2),
    )
    assert error(tiba.solve(problem), lambda x: 1 + x**2.6) < 1e-10


@pytest.mark.slow
def test_a_linear_system_on_panels_posed_as_nonlinear():
    def rhs(x, y, memory):
        u, v = y[0]
        return jnp.array([v - jnp.sin(x), 1 - u - jnp.cos(x)]) + memory[0]

    terms = dict(rhs=rhs, integrals=[Volterra(1)], boundary=initial([1, 0]), breakpoints=[0.7])
    solution = tiba.solve(NonlinearIDE(interval=(0, 2), order=1, **terms), tiba.Mapped(24))
    assert error(solution, tiba.solve(catalogue.rotation())) < 1e-13


@pytest.mark.slow
def test_a_complex_equation_that_is_not_holomorphic():
    rhs = lambda x, y, _: 1j * jnp.abs(y[0]) ** 2 * y[0]  # noqa: E731
    problem = NonlinearIDE(interval=(0, 1), order=1, rhs=rhs, boundary=initial(2))
    assert error(tiba.solve(problem), lambda x: 2 * np.exp(4j * x)) < 1e-12


def bratu(strength, guess=None):
    rhs = lambda x, y, _: -strength * jnp.exp(y[0])  # noqa: E731
    return NonlinearIDE(
        interval=(0, 1), order=2, rhs=rhs, boundary=tiba.dirichlet(0, 0), guess=guess
    )


@pytest.mark.slow
def test_the_guess_picks_the_branch():
    def exact(bracket):
        root = brentq(lambda root: root - np.sqrt(2) * np.cosh(root / 4), *bracket)
        return lambda x: -2 * np.log(np.cosh((x - 0.5) * root / 2) / np.cosh(root / 4))

    assert error(tiba.solve(bratu(1.0)), exact((0, 4))) < 1e-12
    upper = tiba.solve(bratu(1.2, guess=lambda x: 16 * x * (1 - x)), tol=1e-6)
    assert error(tiba.solve(bratu(1.0, guess=upper), tol=1e-6), exact((4, 20))) < 1e-9


def test_a_boundary_value_problem_with_no_solution():
    with pytest.raises(tiba.SolveError, match="guess") as raised:
        tiba.solve(bratu(4.0))
    assert raised.value.status is tiba.Status.NOT_CONVERGED


def squared(end):
    return NonlinearIDE(
        interval=(0, end), order=1, rhs=lambda x, y, _: y[0] ** 2, boundary=initial(1)
    )


@pytest.mark.parametrize("end", [1, 1.01, 2, 50])
def test_blow_up_is_refused(end):
    with pytest.raises(tiba.SolveError, match="blows up"):
        tiba.solve(squared(end))


def test_a_solution_short_of_its_blow_up_is_found():
    assert error(tiba.solve(squared(0.8)), lambda x: 1 / (1 - x)) < 1e-11


@pytest.mark.slow
def test_sweep_flags_only_the_members_that_fail():
    ends = np.array([0.5, 2.0, 0.8, 1.5])
    with pytest.warns(tiba.AccuracyWarning, match="2 BLOW_UP"):
        result = tiba.sweep(squared, ends, at=0.5, method=tiba.Mapped(48), chunk_size=4)
    assert result.ok.tolist() == [True, False, True, False]
    np.testing.assert_allclose(result.values, [2, np.nan, 2, np.nan], rtol=1e-11)


@pytest.mark.slow
def test_calibrate_recovers_kappa():
    x = np.linspace(0, 5, 21)
    fit = tiba.calibrate(population, 1.0, x, population_solution(0.5, x)[0], bounds=(0.1, 5))
    assert fit.ok and fit.params == pytest.approx(0.5, abs=1e-9)


@pytest.mark.slow
def test_adaptive_follows_a_relaxation_oscillator_over_a_long_interval():
    def acceleration(x, y, _=None):
        return 2 * (1 - y[0] ** 2) * y[1] - y[0]

    problem = NonlinearIDE(interval=(0, 30), order=2, rhs=acceleration, boundary=initial(2, 0))
    field = lambda x, y: [y[1], acceleration(x, y)]  # noqa: E731
    exact = solve_ivp(field, (0, 30), [2, 0], "DOP853", dense_output=True, rtol=1e-12, atol=1e-12)
    assert error(tiba.solve_adaptive(problem, tol=1e-6), lambda x: exact.sol(x)[0]) < 1e-6
