import chex
import jax
import numpy as np
import pytest
from scipy.integrate import fixed_quad

from tiba_jax import operators

SIZES = [8, 13]


def angles(size):
    return np.pi * np.arange(1, size) / size


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_cutoff_matches_its_definition(self):
        def step(u):
            g = lambda v: np.exp(-0.5 / v**2) if v > 0 else 0  # noqa: E731
            return g(u) / (g(u) + g(1 - u))

        x = np.linspace(-1, 5, 49)
        expected = [step((point - 1 + 1.5) / 1.5) * step((3 + 1.5 - point) / 1.5) for point in x]
        np.testing.assert_allclose(
            self.variant(operators.cutoff)(x, 1, 3, 1.5), expected, atol=1e-15
        )


def test_cutoff_has_finite_gradients_everywhere():
    slopes = jax.vmap(jax.grad(operators.cutoff), (0, None, None, None))(
        np.arange(-1, 5, 0.5), 1, 3, 1
    )
    assert np.isfinite(slopes).all() and slopes[3] > 0


@pytest.mark.parametrize("size", SIZES)
def test_sine_and_cosine_matrices(size):
    phases = np.outer(angles(size), np.arange(1, size))
    np.testing.assert_allclose(operators.sine_matrix(size), np.sin(phases), atol=1e-14)
    np.testing.assert_allclose(operators.cosine_matrix(size), np.cos(phases), atol=1e-14)


@pytest.mark.parametrize("size", SIZES)
def test_theta_matrix_integrates_a_sine_series_twice(size):
    modes = np.sin(np.outer(angles(size), np.arange(1, size)))
    expected = modes / np.arange(1, size) ** 2
    np.testing.assert_allclose(
        np.asarray(operators.theta_matrix(size)) @ modes, expected, atol=1e-14
    )


@pytest.mark.parametrize("size", SIZES)
def test_derivative_matrix_differentiates_a_line_plus_sines(size):
    x, rates = np.linspace(0, 4, size + 1), np.pi / 4 * np.arange(1, size)
    values = np.column_stack([np.ones_like(x), x, np.sin(np.outer(x, rates))])
    slopes = np.column_stack([0 * x, np.ones_like(x), rates * np.cos(np.outer(x, rates))])
    matrix = np.asarray(operators.derivative_matrix(size, 4.0))
    np.testing.assert_allclose(matrix @ values, slopes, atol=1e-13)


@pytest.mark.parametrize("size", SIZES)
def test_weight_tensor_matches_quadrature(size):
    def products(theta):
        modes = np.sin(np.outer(np.arange(1, size), theta))
        return 2 * modes[:, None] * modes[None, :]

    expected = [fixed_quad(products, 3 * np.pi / size, end, n=60)[0] for end in angles(size)]
    tensor = operators.weight_tensor(size, 3)
    chex.assert_shape(tensor, (size - 1,) * 3)
    np.testing.assert_allclose(tensor, expected, atol=1e-13)


@pytest.mark.parametrize("size", [13, 64])
def test_the_two_contractions_agree(size):
    eta = np.random.default_rng(0).normal(size=(size - 1, size - 1))
    np.testing.assert_allclose(
        operators.contract_lean(eta, size // 4), operators.contract(eta, size // 4), atol=1e-12
    )
