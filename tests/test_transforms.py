import chex
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.models import fading, power_law
from benchmarks.references import catalogue, laplace_inverse, power_series, power_solution
from tiba_jax.methods.mapped.linear import MappedSystem


def value_at_two(params):
    gamma, p, q, r, mu, first, last, start, end = params
    kernel, boundary = tiba.PowerKernel(gamma), tiba.dirichlet(first, last)
    problem = tiba.VIDE(
        interval=(start, end), p=p, q=q, r=r, mu=mu, kernel=kernel, boundary=boundary
    )
    return tiba.solve(problem)(2.0)


def reference_at_two(params):
    gamma, p, q, r, mu, first, last, start, end = params
    return power_series(gamma, p, q, r, mu, (start, end), values=(first, last))(2)


both_modes = jax.jit(
    lambda params: (jax.grad(value_at_two)(params), jax.jacfwd(value_at_two)(params))
)


@pytest.mark.parametrize("gamma", [-0.9, 0.0, 1.0])
def test_derivatives_in_every_number_in_both_modes(gamma):
    params = np.array([gamma, 0.1, 1, 1, 1, 1, 0.5, 1, 3])
    with mp.workdps(40):
        centre, step = np.array([mp.mpf(p) for p in params]), mp.mpf("1e-15")
        base = reference_at_two(centre)
        expected = [float((reference_at_two(centre + step * e) - base) / step) for e in np.eye(9)]
    for gradient in both_modes(params):
        np.testing.assert_allclose(gradient, expected, rtol=1e-9)


@pytest.mark.slow
def test_vmap_of_grad_without_jit():
    slopes = jax.vmap(jax.grad(lambda gamma: tiba.solve(power_law(gamma))(2.0)))
    expected = [slope for _, slope in catalogue.POWER_LAW.values()]
    np.testing.assert_allclose(slopes(jnp.array(list(catalogue.POWER_LAW))), expected, rtol=1e-9)


@pytest.mark.slow
def test_hessian_in_gamma():
    with mp.workdps(40):
        values = [power_series(-0.5 + step * mp.mpf("1e-10"))(2) for step in (-1, 0, 1)]
        expected = float((values[0] - 2 * values[1] + values[2]) * 10**20)
    hessian = jax.jit(jax.hessian(lambda gamma: tiba.solve(power_law(gamma))(2.0)))(-0.5)
    assert hessian == pytest.approx(expected, rel=1e-9)


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_problem_goes_in_and_a_solution_comes_out(self):
        solution = self.variant(tiba.solve)(power_law(-0.5))
        assert solution.ok and solution.method.grading == 4
        chex.assert_shape(solution(np.full((2, 3), 2.0)), (2, 3))
        assert solution(2) == pytest.approx(catalogue.POWER_LAW[-0.5][0], abs=1e-14)


def test_grad_in_x_is_the_derivative_at_the_ends_too():
    solution, exact, x = tiba.solve(power_law(-0.5)), power_solution(-0.5), np.array([1, 1.3, 3])
    slopes, curvatures = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(solution))))(x)
    np.testing.assert_allclose(slopes, solution(x, derivative=1), rtol=1e-14)
    np.testing.assert_allclose(curvatures, exact(x, 2), rtol=1e-10)


def test_an_integral_equation_has_a_slope_in_x():
    solution, x = tiba.solve(catalogue.LINEAR["first kind"].problem), np.array([0, 0.7, 2])
    slopes = jax.jit(jax.vmap(jax.grad(solution)))(x)
    np.testing.assert_allclose(slopes, -np.sin(x) - np.cos(x), atol=1e-7)


@pytest.mark.parametrize("size", [16, 48])  # on either side of the switch to LAPACK
def test_a_batch_matches_a_loop_and_a_bad_member_stays_alone(size):
    def solve(gamma, q):
        return tiba.solve(power_law(gamma, q), tiba.Mapped(size), tol=1e-3)

    gammas, qs = np.array([-0.5, -1.5, 0.3, 0.3]), np.array([1, 1, np.nan, -2])
    batch = jax.jit(jax.vmap(solve))(gammas, qs)
    status = tiba.Status
    assert batch.status.tolist() == [status.OK, status.INVALID, status.NON_FINITE, status.OK]
    values = batch(2.0)
    assert np.isnan(values[1:3]).all() and "2 of 4 ok" in repr(batch)
    np.testing.assert_allclose(values[::3], [solve(-0.5, 1)(2), solve(0.3, -2)(2)], rtol=1e-11)


@pytest.mark.slow
def test_derivatives_in_a_caputo_order_and_a_breakpoint():
    def value(params):
        alpha, jump = params
        problem = tiba.LinearIDE(
            interval=(0, 2),
            coefficients=[1, 1],
            integrals=[tiba.caputo(alpha, derivative=1)],
            forcing=lambda x: jnp.where(x > jump, 1, 0),
            boundary=tiba.initial(0),
            breakpoints=[jump],
        )
        return tiba.solve(problem)(2.0)

    # The answer is the step response, at 2 − jump.
    in_order = laplace_inverse(lambda s: -mp.log(s) * s**-0.6 / (s + s**0.4 + 1) ** 2, [1.25])
    in_jump = laplace_inverse(lambda s: -1 / (s + s**0.4 + 1), [1.25])
    gradient = jax.jit(jax.grad(value))(np.array([0.4, 0.75]))
    np.testing.assert_allclose(gradient, [*in_order, *in_jump], rtol=1e-9)


def test_new_numbers_and_new_lambdas_do_not_trace_the_core_again(monkeypatch, compilations):
    chex.clear_trace_counter()
    monkeypatch.setattr(
        MappedSystem, "assemble", chex.assert_max_traces(MappedSystem.assemble, n=1)
    )
    first = tiba.solve(fading(1.0), tiba.Mapped(19))(2)
    assert compilations
    compilations.clear()
    second = tiba.solve(fading(2.5), tiba.Mapped(19))(2)
    tiba.solve(fading(3.0), tiba.Mapped(19, grading=2), tol=1e-3)
    assert float(first) != float(second) and not compilations


@pytest.mark.slow
def test_batched_gradients_finish_ten_times():
    def value(gamma):
        return tiba.solve(power_law(gamma), tiba.Mapped(32))(2.0)

    gradient, gammas = jax.jit(jax.vmap(jax.grad(value))), np.linspace(-0.5, 0.5, 4096)
    for _ in range(10):
        assert gradient(gammas)[0] == pytest.approx(catalogue.POWER_LAW[-0.5][1], rel=1e-8)


@pytest.mark.parametrize(
    "model, method",
    [(power_law, None), (power_law, tiba.Uniform(40)), (catalogue.population, None)],
)
def test_solve_and_gradient_export_for_accelerators(model, method, float32):
    def value(parameter):
        solution = tiba.solve(model(parameter), method)
        return solution(2.0), solution.status

    function = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(jnp.full(3, 0.5)).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert "callback" not in text


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.grad])
def test_a_constant_exponent_has_no_tangent(transform):
    def value(k, exponent):
        rhs = lambda x, y, _: -k * (y[0] ** 3.0 + y[0] ** exponent) / 2  # noqa: E731
        problem = tiba.NonlinearIDE(interval=(0, 1), order=1, rhs=rhs, boundary=tiba.initial(-1))
        return tiba.solve(problem, tiba.Mapped(32))(1.0)

    assert jax.jit(transform(value))(1.0, 3.0) == pytest.approx(3**-1.5, rel=1e-9)
