import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.references import catalogue, laplace_inverse, population_solution
from benchmarks.references.catalogue import error
from tiba_jax import Convolution, LinearIDE, Marching, PowerKernel, Status, Volterra, initial
from tiba_jax.numerics.transforms.accumulate import accumulate

slow = pytest.mark.slow


def series(x, count):
    """Σ sin(kx) for k below `count`, and the squares of its terms."""

    def step(state, x):
        return (state[0] + 1, state[1]), jnp.sin(state[0] * x), jnp.sin(state[0] * x) ** 2

    _, total, rows = accumulate(step, lambda s: s[0] < s[1], (jnp.int32(0), count), x, length=6)
    return total + rows @ np.arange(6.0)


def test_a_loop_of_unknown_length_has_every_derivative():
    def unrolled(x, count):
        terms = jnp.where(np.arange(6) < count, jnp.sin(np.arange(6) * x), 0)
        return terms.sum() + terms**2 @ np.arange(6.0)

    arguments = np.array([0.3, 0.7, 1.1]), np.array([0, 5, 3], np.int32)
    for transform in [
        jax.vmap,
        lambda f: jax.vmap(jax.grad(jax.grad(f))),
        lambda f: jax.grad(lambda x, counts: jax.vmap(f)(x, counts).sum()),
        lambda f: jax.hessian(lambda x, counts: f(x.prod(), counts[1])),
    ]:
        found, expected = (jax.jit(transform(f))(*arguments) for f in (series, unrolled))
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def population_at_one(kappa):
    solution = tiba.solve(catalogue.population(kappa), Marching())
    return solution(1.0), solution.ok


@slow
def test_batched_gradients_with_a_bad_member():
    kappas = np.array([0.5, 0.0, 0.05])
    run = jax.jit(jax.vmap(jax.value_and_grad(population_at_one, has_aux=True)))
    (values, ok), slopes = run(kappas)
    expected = np.array([population_solution(kappa, [1.0]) for kappa in kappas[::2]])[..., 0]
    assert ok.tolist() == [True, False, True] and np.isnan([values[1], slopes[1]]).all()
    np.testing.assert_allclose(np.stack([values, slopes], 1)[::2], expected, rtol=1e-7)


def tempered(numbers):
    """y' + a y + b ∫ (x−t)^γ e^(−rate (x−t)) y = a step, read at x = 9."""
    a, b, gamma, rate, first, jump, start, end = numbers
    kernel = PowerKernel(gamma, Convolution(lambda u: jnp.exp(-rate * u)))
    problem = LinearIDE(
        interval=(start, end),
        coefficients=[a, 1],
        integrals=[Volterra(kernel, factor=b)],
        forcing=lambda x: jnp.where(x > jump, 1, 0),
        boundary=initial(first),
        breakpoints=[jump],
    )
    return tiba.solve(problem)(9.0)


def tempered_solution(numbers):
    a, b, gamma, rate, first, jump, start, _ = numbers

    def response(s):
        return 1 / (s + a + b * mp.gamma(1 + gamma) / (s + rate) ** (1 + gamma))

    free = mp.invertlaplace(response, 9 - start, method="talbot")
    return first * free + mp.invertlaplace(lambda s: response(s) / s, 9 - jump, method="talbot")


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_derivatives_in_every_number(mode):
    numbers = np.array([0.1, 0.4, -0.6, 0.3, 1.5, 2.0, 0.5, 12.0])
    with mp.workdps(40):
        centre, step = np.array([mp.mpf(n) for n in numbers]), mp.mpf("1e-15")
        base = tempered_solution(centre)
        expected = [float((tempered_solution(centre + step * e) - base) / step) for e in np.eye(8)]
    np.testing.assert_allclose(jax.jit(mode(tempered))(numbers), expected, rtol=1e-6, atol=1e-8)


@slow
def test_a_second_derivative_of_a_complex_solution():
    def value(b):
        return tiba.solve(catalogue.first_order(0, 1j * b, end=3), Marching())(3.0).imag

    exact = mp.diff(lambda b: mp.im(mp.sin(3 * mp.sqrt(1j * b)) / mp.sqrt(1j * b)), 2, 2)
    assert jax.jit(jax.grad(jax.grad(value)))(2.0) == pytest.approx(float(exact), rel=1e-8)


@slow
def test_a_second_derivative_through_a_constant_exponent():
    def value(k):
        rhs = lambda x, y, _: -k * y[0] ** 3.0  # noqa: E731
        problem = tiba.NonlinearIDE(interval=(0, 1), order=1, rhs=rhs, boundary=initial(-1))
        return tiba.solve(problem, Marching())(1.0)

    assert jax.jit(jax.hessian(value))(1.0) == pytest.approx(-3 * 3**-2.5, rel=1e-8)


@slow
def test_numpy_functions_beside_traced_parameters():
    def value(numbers):
        a, b = numbers
        problem = LinearIDE(
            interval=(0, 4),
            coefficients=[0, 1],
            integrals=[Volterra(lambda x, t: b * np.exp(t - x))],
            forcing=lambda x: a * np.cos(x) if x < 5 else 0,
            boundary=initial(0),
        )
        return tiba.solve(problem, Marching())(4.0)

    in_a = laplace_inverse(lambda s: s / (s**2 + 1) / (s + 2 / (s + 1)), [4])
    in_b = laplace_inverse(lambda s: -3 * s / (s**2 + 1) / (s + 1) / (s + 2 / (s + 1)) ** 2, [4])
    gradient = jax.jit(jax.grad(value))(np.array([3.0, 2.0]))
    np.testing.assert_allclose(gradient, [*in_a, *in_b], rtol=1e-7)


def test_numpy_with_a_traced_value_in_a_kernel_of_two_variables_is_refused():
    def value(b):
        integral = Volterra(lambda x, t: b * np.cos(x * t))
        return tiba.solve(
            LinearIDE(interval=(0, 1), coefficients=[1], integrals=integral), Marching()
        )

    with pytest.raises(TypeError, match="jax.numpy.*`factor`"):
        jax.eval_shape(value, 1.0)


@slow
def test_the_gradient_of_a_large_system():
    def value(diffusivity):
        return tiba.solve(catalogue.heat_with_memory(40, diffusivity=diffusivity)[0], Marching())(
            1
        )[9]

    values = [
        catalogue.heat_with_memory(40, diffusivity=0.1 + h)[1]([1])[0, 9] for h in (1e-6, -1e-6)
    ]
    assert jax.jit(jax.grad(value))(0.1) == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-6)


@slow
def test_a_sweep_with_a_member_that_runs_out_of_panels():
    def model(b):
        return catalogue.first_order(0, b, end=10)

    with pytest.warns(tiba.AccuracyWarning, match="1 OUT_OF_PANELS"):
        result = tiba.sweep(model, [1, 1e6, 9], at=10, method=Marching(panels=64))
    assert result.status.tolist() == [0, Status.OUT_OF_PANELS, 0]
    np.testing.assert_allclose(result.values, [np.sin(10), np.nan, np.sin(30) / 3], atol=1e-8)


@slow
def test_calibrate_and_its_gradient():
    x = np.linspace(0, 5, 21)
    y, slopes = population_solution(0.1, x)

    def kappa(data):
        fit = tiba.calibrate(
            catalogue.population, 0.3, x, data, bounds=(0.01, 5), method=Marching()
        )
        return fit.params, fit.ok

    (found, ok), gradient = jax.jit(jax.value_and_grad(kappa, has_aux=True))(y)
    assert ok and found == pytest.approx(0.1, abs=1e-8)
    np.testing.assert_allclose(gradient, slopes / (slopes @ slopes), atol=1e-7)


@pytest.mark.parametrize(
    "name",
    [
        "circuit",
        *(
            pytest.param(n, marks=slow)
            for n in ("fading 1000", "Abel", "first kind", "Bagley-Torvik")
        ),
    ],
)
def test_float32(name, float32):
    problem, answer, _ = catalogue.LINEAR[name]
    # The first kind loses digits with every node.
    solution = tiba.solve(problem, Marching(6 if name == "first kind" else 16))
    assert solution.ok and solution(1).dtype == np.float32 and error(solution, answer) < 3e-4


@slow
def test_a_solve_and_its_gradient_export_for_accelerators(float32):
    function = jax.jit(jax.vmap(jax.value_and_grad(tempered)))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(jnp.ones((3, 8))).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert "callback" not in text
