"""Functions written for one point give the values of a point-by-point loop, or are refused."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import tiba_jax as tiba

METHOD = tiba.Mapped(24)


def integral_of(forcing, **options):
    terms = dict(coefficients=[0, 1], forcing=forcing, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 1), **terms | options)


def flagged_value(problem, method=METHOD):
    solution = tiba.solve(problem, method)
    return solution(1.0), solution.ok


@pytest.mark.slow
def test_a_sum_over_a_list_beside_a_traced_parameter():
    def model(a):
        return integral_of(lambda x: a * x + np.sum([np.sin(k * x) / k for k in (1, 2, 3)]))

    expected = 1 + sum((1 - math.cos(k)) / k**2 for k in (1, 2, 3))
    values = [
        tiba.solve(model(2.0), METHOD)(1.0),
        jax.jit(lambda a: tiba.solve(model(a), METHOD)(1.0))(2.0),
        tiba.sweep(model, [2.0], at=1, method=METHOD).values[0],
    ]
    np.testing.assert_allclose(values, expected, rtol=1e-12)


@pytest.mark.slow
def test_a_norm_over_a_list_in_a_fit():
    x, norm = np.linspace(0, 1, 9), lambda x: np.linalg.norm([x, 1 - x])
    y = [end**2 + quad(norm, 0, end, epsabs=1e-14)[0] for end in x]
    fit = tiba.calibrate(lambda a: integral_of(lambda x: a * x + norm(x)), 1.0, x, y)
    assert fit.ok and fit.params == pytest.approx(2, abs=1e-9)


def test_np_vectorize_that_takes_its_type_from_the_first_point():
    pulse = np.vectorize(lambda x: 0.5 if 0.6 < x < 0.8 else 0)
    assert tiba.solve(integral_of(pulse, breakpoints=[0.3, 0.6, 0.8]))(1) == pytest.approx(0.1)


# The larger size has too many points to call singly.
@pytest.mark.parametrize("size", [16, pytest.param(80, marks=pytest.mark.slow)])
def test_np_vectorize_as_a_kernel(size):
    pulse = np.vectorize(lambda x, t: 0.5 if t > 0.6 else 0)
    terms = dict(integrals=[tiba.Volterra(pulse, derivative=1)], breakpoints=[0.6])
    solution = tiba.solve(integral_of(1, **terms), tiba.Mapped(size))
    assert solution(1) == pytest.approx(0.6 + 2 * (1 - math.exp(-0.2)))


def guarded_log(x):
    try:
        return math.log(1 + x)
    except:  # noqa: E722
        return 0.0


def test_a_swallowed_tracer_error():
    expected = 2 * math.log(2) - 1
    assert tiba.solve(integral_of(guarded_log), METHOD)(1) == pytest.approx(expected)
    rhs = lambda x, y, _: guarded_log(x) + 0 * y[0]  # noqa: E731
    problem = tiba.NonlinearIDE(interval=(0, 1), order=1, rhs=rhs, boundary=tiba.initial(0))
    assert tiba.solve(problem, METHOD)(1) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [
        lambda a: integral_of(lambda x: guarded_log(a * x)),
        lambda a: integral_of(lambda x: {1.0: 2.0}.get(x, 0) + float(np.array_equal(a, 1))),
        lambda a: integral_of(1, integrals=tiba.Volterra(lambda x, t: guarded_log(a * t))),
        lambda a: tiba.VIDE(interval=(0, a), r=guarded_log, boundary=tiba.initial(0, 0)),
        lambda a: tiba.NonlinearIDE(
            interval=(0, 1), order=0, rhs=lambda x, y, m: guarded_log(y[0])
        ),
    ],
    ids=["parameter", "library", "kernel", "interval", "y"],
)
def test_a_swallowed_error_with_no_concrete_way_round_is_refused(model):
    with pytest.raises(TypeError, match="`try`.*jax.numpy"):
        jax.jit(lambda a: tiba.solve(model(a), METHOD)(1.0))(1.0)


@pytest.mark.slow
def test_a_python_if_on_a_parameter_under_grad_alone():
    def value(a):
        forcing = lambda x: a * np.cos(x) if a > 0 else 0  # noqa: E731
        return tiba.solve(integral_of(forcing), tiba.Mapped(12))(1.0)

    assert jax.grad(value)(1.0) == pytest.approx(math.sin(1))


SPLINE = CubicSpline([0, 0.5, 1], [1, 0.6, 0.4])


@pytest.mark.parametrize(
    "kernel",
    [SPLINE, lambda u, rate=2: np.exp(-rate * u), stats.gamma.pdf, jax.jit(lambda u, a=1: a * u)],
)
def test_a_kernel_of_one_argument_is_refused(kernel):
    for make in (tiba.Volterra, lambda smooth: tiba.PowerKernel(-0.5, smooth)):
        with pytest.raises(TypeError, match=r"one argument.*f\(x - t\)"):
            make(kernel)


@pytest.mark.slow
def test_a_numpy_kernel_with_a_traced_factor_is_called_on_arrays_and_checked():
    calls = []

    def solve(a, kernel):
        def scaled(x, t):
            calls.append(None)
            return a * kernel(x, t)

        solution = tiba.solve(integral_of(1, integrals=[tiba.Volterra(scaled)]))
        return solution(1.0), solution.status

    value, status = jax.jit(lambda a: solve(a, lambda x, t: np.cos(0 * t)))(4.0)
    assert status == tiba.Status.OK and value == pytest.approx(math.sin(2) / 2)
    assert len(calls) < 300
    reducing = lambda x, t: t + np.sum([np.sin(x), np.sin(t)])  # noqa: E731
    value, status = jax.jit(lambda a: solve(a, reducing))(4.0)
    assert status == tiba.Status.NOT_POINTWISE and np.isnan(value)
    with pytest.raises(ValueError, match="single points"):
        jax.grad(lambda a: solve(a, reducing)[0])(4.0)


@pytest.mark.parametrize(
    "read",
    [
        lambda x, y: y[0][2],
        lambda x, y: y[0, -3],
        lambda x, y: jnp.sin(y[0])[2],
        lambda x, y: y[0][np.array([1, 2])].sum(),
        lambda x, y: y[0][jnp.array([0, 5])].sum(),
        jax.jit(lambda x, y: y[0][2]),
        lambda x, y: y[0][2] if x > 0.5 else y[0][1],
    ],
)
def test_a_component_past_the_end_is_refused(read):
    rhs = lambda x, y, _: jnp.array([read(x, y), -y[0][0]])  # noqa: E731
    problem = tiba.NonlinearIDE(interval=(0, 1), order=1, rhs=rhs, boundary=tiba.initial([1, 0]))
    with pytest.raises(ValueError, match="`rhs`.*out of range"):
        tiba.solve(problem)


def attempt(first, fallback):
    try:
        return first()
    except Exception:
        return fallback


_UNARY = [
    "np.sin({})",
    "math.cos({})",
    "jnp.tanh({})",
    "np.sum([np.sin(k * {}) / k for k in (1, 2)])",
    "np.linalg.norm([{}, 2])",
    "np.mean({})",
    "np.max([{}, -9])",
    "attempt(lambda: math.atan({}), 0.0)",
    "attempt(lambda: jnp.sin({}), 0.0)",
    "np.vectorize(lambda v: 0 if x < 0.5 else v)({})",
]
_BINARY = ["({} + {})", "({} * {})", "({} if x < 0.5 else {})", "np.dot([{}, 1], [0.5, {}])"]


def _longer(parts):
    return st.one_of(
        st.builds(str.format, st.sampled_from(_UNARY), parts),
        st.builds(str.format, st.sampled_from(_BINARY), parts, parts),
    )


_WITHOUT_PARAMETER = st.recursive(st.sampled_from(["x", "(1 - x)", "0.5"]), _longer, max_leaves=3)
EXPRESSIONS = st.one_of(
    _WITHOUT_PARAMETER,
    st.builds("a * x + {} + a * {}".format, _WITHOUT_PARAMETER, _WITHOUT_PARAMETER),
    st.recursive(st.sampled_from(["x", "a", "(a * x)"]), _longer, max_leaves=3),
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(30)


@pytest.mark.slow
@settings(max_examples=12)
@given(EXPRESSIONS)
def test_functions_from_a_grammar(expression):
    """Every way of solving matches a loop over points, or refuses a traced `a` in words."""
    function = eval(f"lambda a: lambda x: {expression}")

    def model(a):
        return integral_of(function(a), breakpoints=[0.5])

    def reference(a):
        points = np.concatenate([_NODES + 1, _NODES + 3]) / 4
        return np.tile(_WEIGHTS, 2) @ np.array([float(function(a)(x)) for x in points]) / 4

    def value(a):
        return flagged_value(model(a))[0]

    slope = (reference(0.7 + 1e-5) - reference(0.7 - 1e-5)) / 2e-5
    assert value(0.7) == pytest.approx(reference(0.7), abs=1e-9)
    for run, expected in [
        (jax.jit(value), reference(0.7)),
        (lambda a: tiba.sweep(model, [a], at=1, method=METHOD).values[0], reference(0.7)),
        (jax.grad(value), slope),
    ]:
        try:
            assert run(0.7) == pytest.approx(expected, abs=1e-7)
        except (TypeError, ValueError) as error:
            assert "`forcing`" in str(error) and "jax.numpy" in str(error)
            assert re.search(r"\ba\b", expression) and not expression.startswith("a * x + ")
