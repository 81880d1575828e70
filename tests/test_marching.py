import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erf, jv

import tiba_jax as tiba
from benchmarks import trust
from benchmarks.marching_families import marching_family
from benchmarks.models import fading, power_law
from benchmarks.references import (
    catalogue,
    creep_solution,
    exponential_memory_solution,
    fading_solution,
    laplace_inverse,
    ode_solution,
)
from benchmarks.references.catalogue import error
from tiba_jax import Convolution, LinearIDE, Marching, NonlinearIDE, Status, Volterra, initial
from tiba_jax.problems.equations import lower

slow = pytest.mark.slow


def march(problem, **options):
    solution = tiba.solve(problem, Marching(), **options)
    assert solution.ok
    return solution


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name.startswith(("fading", "circuit")) else slow)
        for name, known in catalogue.LINEAR.items()
        if lower(known.problem).is_initial_value
    ],
)
def test_the_linear_initial_value_problems_of_the_catalogue(name):
    problem, answer, _ = catalogue.LINEAR[name]
    assert error(march(problem), answer) < 1e-8


def test_a_kernel_that_fades_a_million_times_faster_than_the_solution():
    assert error(march(fading(1e6)), fading_solution(1e6)) < 1e-8


def test_one_compilation_serves_every_horizon_and_tolerance(compilations):
    def solve(end, tol):
        return march(catalogue.first_order(0.02, 5, end=end), tol=tol)

    first = solve(5, 1e-3)
    compilations.clear()
    second = solve(300, 1e-11)
    assert not compilations and first.method == second.method == Marching(16, 4096, 8)
    exact = exponential_memory_solution([0.02, 1], [1], [0], [5], [0], [0])
    assert error(second, exact) < 1e-11
    x = np.linspace(0, 300, 7)
    np.testing.assert_allclose(second(x, 1), exact(x, 1), atol=1e-8)
    np.testing.assert_allclose(jax.vmap(jax.grad(second))(x), exact(x, 1), atol=1e-8)


def test_running_out_of_panels_says_how_far_it_got():
    with pytest.raises(tiba.SolveError, match=r"as far as x = \d{4}\..*panels=") as raised:
        march(catalogue.first_order(0, 5, end=1e5))
    assert raised.value.status is Status.OUT_OF_PANELS


@slow
def test_a_blow_up_is_located():
    def field(log_y, state):
        """x and ∫y as functions of log y."""
        y = np.exp(log_y)
        return np.array([y, y**2]) / (y**2 + state[1])

    pole = ode_solution(field, [0, 0], 40)(40)[0]
    with pytest.raises(tiba.SolveError, match=f"x = {pole:.8f}"[:-3] + ".*blows up") as raised:
        march(catalogue.explosion())
    assert raised.value.status is Status.BLOW_UP


@slow
@pytest.mark.parametrize("kappa", [0.5, 0.1, 0.02])
def test_the_peak_of_the_population_model(kappa):
    solution = march(catalogue.population(kappa))
    peak = solution(brentq(lambda x: solution(x, derivative=1), 0.01, 2))
    assert abs(peak - (1 + kappa * np.log(kappa / (0.9 + kappa)))) < 1e-8


@slow
def test_chaos_is_not_ok_past_its_horizon():
    field = lambda x, y: catalogue.lorenz(1).rhs(x, [y], ())  # noqa: E731
    assert (
        error(march(catalogue.lorenz(10)), lambda x: ode_solution(field, [1, 1, 1], 10)(x).T) < 1e-8
    )
    with pytest.warns(tiba.AccuracyWarning, match="chaotic"):
        solution = tiba.solve(catalogue.lorenz(60), Marching())
    assert not solution.ok and solution.error_estimate > 0.1 and np.isfinite(solution(60)).all()


@slow
def test_steps_are_tightened_when_a_first_pass_misses():
    field = lambda x, y: catalogue.lorenz(1).rhs(x, [y], ())  # noqa: E731
    exact = ode_solution(field, [1, 1, 1], 26)
    assert error(march(catalogue.lorenz(26), tol=1e-4), lambda x: exact(x).T) < 1e-4


@slow
def test_creep_over_thirty_decades():
    moduli, times = (
        np.random.default_rng(0).dirichlet(np.ones(31)) * 0.95,
        10.0 ** np.arange(-2, 29),
    )
    solution, x = tiba.solve(catalogue.creep(moduli, times, 1e28)), [1e-2, 1e4, 1e8, 1e20, 1e28]
    assert isinstance(solution.method, Marching) and solution.ok
    np.testing.assert_allclose(solution(x), creep_solution(moduli, times)(x), rtol=1e-8)


@slow
@pytest.mark.parametrize(
    "problem, x, value, digit",
    [
        (catalogue.josephson(), 50, 36.4080631, 1e-7),
        (catalogue.renewal(), 30, 53451.080, 1e-3),
        (catalogue.renewal(1.4, 12000, 3), 30, 66.724312, 1e-6),
    ],
)
def test_long_nonlinear_problems(problem, x, value, digit):
    assert abs(march(problem)(x) - value) < digit / 2


@slow
def test_fractional_derivatives_over_eight_hundred_periods():
    assert error(march(catalogue.multi_term()), lambda x: np.sin(x) + np.cos(x)) < 1e-8


@slow
def test_a_scipy_kernel_that_oscillates_and_hardly_fades():
    assert error(march(catalogue.bessel_memory()), lambda x: jv(0, 2 * x) + jv(2, 2 * x)) < 1e-8


@slow
def test_a_cubic_integral_equation_with_math_and_numpy_in_rhs():
    assert error(march(catalogue.cubic()), np.exp) < 1e-8


@slow
def test_an_undeclared_jump_in_y_itself_is_no_blow_up():
    terms = dict(integrals=[Volterra(-1)], forcing=lambda x: 5.0 if x > 0.3 else 1)
    with pytest.warns(tiba.AccuracyWarning, match="breakpoints"):
        solution = tiba.solve(LinearIDE(interval=(0, 1), coefficients=[1], **terms), Marching())
    assert solution(1) == pytest.approx(np.e + 4 * np.exp(0.7))


@slow
def test_the_fractional_pendulum():
    fine = tiba.solve(catalogue.pendulum(2), tiba.Mapped(96, 3))
    assert error(march(catalogue.pendulum(2)), fine) < 1e-8
    x = [0.5, 1, 3]
    linear = laplace_inverse(lambda s: (s + 0.3 * s**-0.5) / (s**2 + 0.3 * s**0.5 + 1), x)
    assert error(march(catalogue.pendulum(1e-6)), dict(zip(x, 1e-6 * linear))) < 1e-8


@slow
@pytest.mark.parametrize("alpha", [0.05, 0.3, 0.9])
@pytest.mark.parametrize("start", [0, 1000])
def test_a_singular_start_anywhere(alpha, start):
    terms = dict(coefficients=[1, 0], integrals=[tiba.caputo(alpha)], boundary=initial(1))
    x = np.array([2.0**-30, 0.125, 50])
    exact = laplace_inverse(lambda s: s ** (alpha - 1) / (s**alpha + 1), x)
    assert (
        error(march(LinearIDE(interval=(start, start + 50), **terms)), dict(zip(start + x, exact)))
        < 1e-8
    )


@slow
@pytest.mark.parametrize("written_with", [jnp, np])
def test_a_matrix_kernel_that_is_no_convolution(written_with):
    def kernel(x, t):
        return written_with.array([[x * t, 1], [0, written_with.cos(x + 0 * t)]])

    def forcing(x):  # for y = (x, 1)
        return jnp.array([x + x**4 / 3 + x, 1 + x * jnp.cos(x)])

    terms = dict(coefficients=[1], integrals=[Volterra(kernel)], forcing=forcing)
    solution = march(LinearIDE(interval=(0, 1.5), **terms))
    assert error(solution, lambda x: np.stack([x, np.ones_like(x)], axis=1)) < 1e-8


@slow
def test_a_narrow_bump_in_a_kernel_at_a_long_lag():
    bump = Convolution(lambda u: jnp.exp(-(((u - 60) / 0.05) ** 2)) / (0.05 * np.sqrt(np.pi)))
    problem = LinearIDE(interval=(0, 100), coefficients=[1], integrals=[Volterra(bump)], forcing=1)
    assert error(march(problem), lambda x: 1 - (1 + erf((x - 60) / 0.05)) / 2) < 1e-8


@slow
@pytest.mark.parametrize("where", [0.3, 0.50001, 0.62493])
@pytest.mark.parametrize(
    "function", [lambda x, a: jnp.where(x > a, 1.0, 0), lambda x, a: int(x > a)]
)
def test_a_jump_that_was_not_declared_is_found(where, function):
    terms = dict(coefficients=[0, 1], forcing=lambda x: function(x, where), boundary=initial(0))
    assert (
        error(march(LinearIDE(interval=(0, 1), **terms)), lambda x: np.maximum(x - where, 0)) < 1e-8
    )


@slow
def test_a_complex_equation_that_is_not_holomorphic_from_a_general_matrix():
    rhs = lambda x, y, _: 1j * jnp.abs(y[0]) ** 2 * y[0]  # noqa: E731
    problem = NonlinearIDE(
        interval=(0, 20), order=1, rhs=rhs, boundary=tiba.Boundary([[2, 0]], [4])
    )
    assert error(march(problem), lambda x: 2 * np.exp(4j * x)) < 1e-8


@slow
@pytest.mark.parametrize("count, linear", [(60, True), (60, False), (1000, False)])
def test_a_stiff_system_from_the_method_of_lines(count, linear):
    problem, exact = catalogue.heat_with_memory(count, linear)
    text = str(jax.make_jaxpr(lambda: tiba.solve(problem, Marching()).status)())
    assert f"{16 * count},{16 * count}]" not in text
    assert (f"[{count},{count}]" in text) == linear  # whose own coefficient is a dense matrix
    assert error(march(problem), exact) < 1e-8


@slow
@pytest.mark.parametrize(
    "rhs, status, words",
    [
        (lambda y: -1 / y, Status.NOT_CONVERGED, r"x = 0\.(5|49999)"),
        (lambda y: -1 - y**1.5, Status.RHS_UNDEFINED, "NaN"),
        (lambda y: jnp.exp(y), Status.BLOW_UP, r"x = 0\.367879"),
    ],
)
def test_where_a_solution_ends(rhs, status, words):
    problem = NonlinearIDE(
        interval=(0, 3), order=1, rhs=lambda x, y, _: rhs(y[0]), boundary=initial(1)
    )
    with pytest.raises(tiba.SolveError, match=words) as raised:
        march(problem)
    assert raised.value.status is status


@pytest.mark.parametrize(
    "words, action",
    [
        ("right end.*Mapped", lambda: march(power_law())),
        ("Fredholm.*Mapped", lambda: march(catalogue.LINEAR["Fredholm"].problem)),
        ("one matrix", lambda: tiba.assemble(fading(1), Marching())),
        ("size", lambda: Marching(size=200)),
        ("panels", lambda: Marching(panels=0)),
        ("grading", lambda: Marching(grading=0)),
        ("`function` takes the wrong", lambda: Convolution(lambda x, t: x - t)),
    ],
)
def test_what_it_does_not_take_is_refused(words, action):
    with pytest.raises((ValueError, TypeError), match=words):
        action()


@pytest.mark.parametrize("method", [tiba.Mapped(32), tiba.Mapped(16, panels=2), tiba.Uniform()])
def test_the_dense_methods_take_a_convolution(method):
    start = 0 if isinstance(method, tiba.Uniform) else 2.0**30  # where x - t has seven digits
    kernel, boundary = Convolution(lambda u: np.exp(-u)), initial(1, 0.5)
    problem = tiba.VIDE(
        interval=(start, start + 2), p=0.1, q=1, r=1, kernel=kernel, boundary=boundary
    )
    assert tiba.solve(problem, method)(start + 2) == pytest.approx(catalogue.FADING[1], rel=1e-9)


def test_a_two_point_problem_with_a_convolution_goes_to_mapped():
    kernel = tiba.PowerKernel(-0.5, Convolution(lambda u: 1.0))
    problem = tiba.VIDE(
        interval=(1, 3), p=0.1, q=1, r=1, kernel=kernel, boundary=tiba.dirichlet(1, 0.5)
    )
    solution = jax.jit(tiba.solve)(problem)
    assert isinstance(solution.method, tiba.Mapped)
    assert solution(2) == pytest.approx(catalogue.POWER_LAW[-0.5][0], rel=1e-10)


@slow
@pytest.mark.parametrize("tol", [1e-4, 1.5e-8])
def test_no_ok_answer_of_the_family_is_past_its_tolerance(tol):
    figures = trust.figures(*trust.measure(marching_family(63, seed=7), Marching(), tol), tol)
    assert figures.passed >= 60 and figures.worst <= 1
