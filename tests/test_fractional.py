import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import fixed_quad
from scipy.special import erfcx, gamma

import tiba_jax as tiba
from benchmarks.models import fading
from benchmarks.references import (
    catalogue,
    fading_solution,
    laplace_inverse,
    mittag_leffler,
    volterra_trapezoid,
)
from benchmarks.references.catalogue import error, relaxation
from tiba_jax import FractionalDE, LinearIDE, Mapped, Marching, Volterra, caputo, initial

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("name", catalogue.FRACTIONAL)
def test_catalogue_on_the_defaults(name):
    problem, answer, _ = catalogue.FRACTIONAL[name]
    solution = tiba.solve(problem)
    assert isinstance(solution.method, Marching) and solution.ok and error(solution, answer) < 1e-8


def relaxed(order, x):
    return dict(zip(x, (float(mittag_leffler(order, -(point**order))) for point in x)))


@pytest.mark.parametrize("order", [0.05, 0.1, 0.5, 0.99, 1, 1.01, 1.7, 2])
@pytest.mark.parametrize("method", [None, Mapped()], ids=["Marching", "Mapped"])
def test_every_order(order, method):
    solution = tiba.solve(relaxation(order), method)
    assert solution.ok and error(solution, relaxed(order, [0, 1e-30, 1e-3, 0.5, 1])) < 1e-8


def test_solve_adaptive_marches():
    solution = tiba.solve_adaptive(relaxation(0.5), tol=1e-11)
    assert (
        isinstance(solution.method, Marching) and error(solution, lambda x: erfcx(x**0.5)) < 1e-11
    )


@pytest.mark.parametrize("order", [0.1, 0.3])
def test_a_caputo_term_gets_a_grading_that_follows_its_order(order):
    terms = dict(coefficients=[1, 0], integrals=[caputo(order)], boundary=initial(1))
    solution = tiba.solve(LinearIDE(interval=(0, 1), **terms))
    assert solution.ok and error(solution, relaxed(order, [1e-30, 1e-3, 1])) < 1e-9


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_gradient_in_the_order_also_through_one(mode):
    orders = np.array([0.3, 0.8, 1.0, 1.4])
    slopes = jax.jit(jax.vmap(mode(lambda order: tiba.solve(relaxation(order, end=2))(2.0))))(
        orders
    )
    expected = [mp.diff(lambda a: mittag_leffler(a, -(2**a)), order) for order in orders]
    np.testing.assert_allclose(slopes, np.array(expected, float), rtol=1e-6)


@slow
def test_a_sweep_over_orders_flags_those_out_of_range():
    with pytest.warns(tiba.AccuracyWarning, match="2 INVALID"):
        result = tiba.sweep(relaxation, [0.4, -0.1, 1.5, 2.5], at=1.0)
    expected = [relaxed(0.4, [1])[1], np.nan, relaxed(1.5, [1])[1], np.nan]
    np.testing.assert_allclose(result.values, expected, rtol=1e-8)


@slow
def test_calibrate_recovers_the_order_and_the_rates_of_an_epidemic():
    def field(params, s, i):
        return [-params["contact"] * s * i, params["contact"] * s * i - params["recovery"] * i]

    def model(params):
        return catalogue.fractional(lambda *y: field(params, *y), params["order"], 60, [0.99, 0.01])

    truth, start = (
        dict(order=0.85, contact=0.5, recovery=0.1),
        dict(order=0.7, contact=0.7, recovery=0.2),
    )
    x, clean = volterra_trapezoid(
        lambda y: np.array(field(truth, *y)), 0.85, [0.99, 0.01], 60, 3000
    )
    noisy = clean[::50] + 0.005 * np.random.default_rng(0).normal(size=(61, 2))
    fit = tiba.calibrate(model, start, x[::50], noisy, sigma=0.005, bounds=(0, 1))
    assert fit.ok
    for name, value in truth.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < 0.05 * value


@slow
@pytest.mark.parametrize("method", [None, Mapped()], ids=["Marching", "Mapped"])
def test_with_integrals_and_a_breakpoint(method):
    """The answer is 1 + x^1.5."""

    def rhs(x, y, memory):
        squared = x + 2 * x**2.5 / 2.5 + x**4 / 4
        return math.gamma(2.5) * x + memory[0] - squared + y * (memory[1] - x - x**2.5 / 2.5)

    integrals = [Volterra(1, integrand=lambda t, y: y**2), Volterra(1)]
    terms = dict(rhs=rhs, integrals=integrals, boundary=initial(1), breakpoints=[0.4])
    solution = tiba.solve(FractionalDE(interval=(0, 1), order=0.5, **terms), method)
    assert solution.ok and error(solution, lambda x: 1 + x**1.5) < 1e-8
    assert solution(0.7, derivative=1) == pytest.approx(1.5 * 0.7**0.5, rel=1e-6)


@pytest.mark.parametrize("method", [Mapped(), pytest.param(Marching(), marks=slow)], ids=str)
def test_an_order_for_each_component_and_for_each_x(method):
    def orders(x):
        return jnp.array([0.4 + 0.3 * x, 0.9])

    def forcing(x):  # for y = (x², x²)
        own = 2 * x ** (2 - orders(x)) / jax.scipy.special.gamma(3 - orders(x))
        powers = np.array([-0.5, 0.5])
        integrals = 2 * gamma(1 + powers) / gamma(4 + powers) * x ** (3 + powers)
        return own + (1 + x) * coupling @ integrals

    coupling = np.array([[1, 2], [0, 3]])
    memory = Volterra(tiba.PowerKernel([-0.5, 0.5], lambda x, t: (1 + x) * coupling))
    terms = dict(integrals=[caputo(orders), memory], forcing=forcing, boundary=initial([0, 0]))
    solution = tiba.solve(LinearIDE(interval=(0, 1), coefficients=[0, 0], **terms), method)
    assert solution.ok and error(solution, lambda x: np.outer(x**2, [1, 1])) < 1e-8


@slow
def test_a_variable_order_in_a_two_point_problem_with_a_fredholm_term():
    def power(x):
        return -0.5 + 0.3 * x

    def forcing(x):  # for y = 1
        return (x ** (1 + power(x)) + (1 - x) ** (1 + power(x))) / (1 + power(x))

    terms = dict(integrals=[tiba.Fredholm(tiba.PowerKernel(power))], forcing=forcing)
    problem = LinearIDE(
        interval=(0, 1), coefficients=[0, 0, 1], boundary=tiba.dirichlet(1, 1), **terms
    )
    assert error(tiba.solve(problem), np.ones_like) < 1e-10


@slow
@pytest.mark.parametrize(
    "method", [Mapped(), Mapped(24, panels=2, both_ends=True), tiba.Uniform(), Marching()], ids=str
)
def test_the_integral_of_a_solution(method):
    solution, x = tiba.solve(fading(1), method), np.array([0, 0.3, 0.9, 1.7, 2])
    expected = [fixed_quad(fading_solution(1), 0, end, n=12)[0] for end in x]
    np.testing.assert_allclose(solution.integral(x), expected, atol=1e-8)
    assert solution.integral() == solution.integral(2.0)
    assert jax.grad(solution.integral)(0.9) == pytest.approx(float(solution(0.9)), rel=1e-8)


@pytest.mark.parametrize("method", [None, Mapped()], ids=["Marching", "Mapped"])
def test_the_integral_of_a_singular_solution(method):
    expected = erfcx(1) - 1 + 2 / math.sqrt(math.pi)
    assert tiba.solve(relaxation(0.5), method).integral() == pytest.approx(expected, abs=1e-9)


@slow
def test_tempered_and_riemann_liouville_derivatives_as_the_equations_page_writes_them():
    kernel = tiba.PowerKernel(-0.7, tiba.Convolution(lambda u: jnp.exp(-2 * u) / math.gamma(0.3)))
    integrals = [Volterra(kernel, derivative=1), Volterra(kernel, factor=2)]
    tempered = LinearIDE(
        interval=(0, 2), coefficients=[1, 0], integrals=integrals, boundary=initial(1)
    )
    expected = laplace_inverse(lambda s: (s + 2) ** -0.3 / ((s + 2) ** 0.7 + 1), [1])
    assert tiba.solve(tempered)(1) == pytest.approx(expected[0], rel=1e-7)
    terms = dict(integrals=[caputo(0.3)], forcing=lambda x: -(x**-0.3) / math.gamma(0.7))
    problem = LinearIDE(interval=(0, 2), coefficients=[0, 1], boundary=initial(1), **terms)
    assert error(tiba.solve(problem), relaxed(0.7, [0.1, 1, 2])) < 1e-8


def equation(**changes):
    defaults = dict(interval=(0, 1), order=0.5, rhs=lambda x, y: -y, boundary=initial(1))
    return FractionalDE(**defaults | changes)


@pytest.mark.parametrize(
    "words, action",
    [
        ("`order` must be positive", lambda: equation(order=0)),
        ("`order` must be positive", lambda: equation(order=[0.5, np.nan])),
        ("needs 2 initial values", lambda: equation(order=[0.5, 1.2])),
        ("3 entries", lambda: equation(order=[0.5] * 3, boundary=initial([1, 2]))),
        ("initial values only", lambda: equation(order=1.5, boundary=tiba.dirichlet(0, 1))),
        ("lambda x, y: ", lambda: equation(rhs=lambda x, y, memory: y)),
        ("lambda x, y, memory", lambda: equation(integrals=[Volterra(1)])),
        ("NonlinearIDE", lambda: equation(integrals=[caputo(0.3)], rhs=lambda x, y, m: y)),
        (r"`rhs`.*shape \(2,\)", lambda: tiba.solve(equation(rhs=lambda x, y: [y, y]))),
        (
            r"`rhs`.*shape \(\)",
            lambda: tiba.solve(equation(order=[0.5, 0.6], rhs=lambda x, y: y[0])),
        ),
        ("plain value", lambda: tiba.solve(equation(order=[1, 1], rhs=lambda x, y: y * y[2]))),
        ("same two integers", lambda: caputo([0.5, 1.5])),
        ("Uniform", lambda: tiba.solve(equation(), tiba.Uniform())),
    ],
)
def test_bad_input_is_named(words, action):
    with pytest.raises((ValueError, TypeError), match=words):
        action()
