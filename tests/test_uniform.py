import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks import paper
from benchmarks.models import fading, power_law
from benchmarks.numpy_loop import solve_fading
from benchmarks.references import catalogue, integral_to


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=() if row.table == 4 else pytest.mark.slow) for row in paper.ROWS],
    ids=str,
)
def test_every_row_of_the_paper(row):
    assert paper.error(row) <= row.limit


@pytest.mark.parametrize(
    "row, expected", [(paper.Row(3, 0), 5.3e-5), (paper.Row(6, 0, gamma=-0.5), 5.8e-6)]
)
def test_the_sections_as_written_converge_slowly(row, expected):
    assert paper.error(row, as_written=True) == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("singular, bound", [("moments", 1e-6), ("parts", 1e-4)])
def test_log_kernel_with_a_smooth_factor_at_an_odd_size(singular, bound):
    def forcing(x):
        integrand = lambda t, d: np.log(d) * (2 + np.sin(t)) * np.cos(t)  # noqa: E731
        return -np.cos(x) - integral_to(x, 0, integrand)

    kernel = tiba.LogKernel(lambda x, t: 2 + jnp.sin(t))
    problem = tiba.VIDE(
        interval=(0, 1), r=forcing, kernel=kernel, boundary=tiba.dirichlet(1, np.cos(1))
    )
    solution = tiba.solve(problem, tiba.Uniform(75, margin=0.6, singular=singular), tol=1e-3)
    assert catalogue.error(solution, np.cos) < bound
    np.testing.assert_allclose(solution(0.5, 1), -np.sin(0.5), atol=100 * bound)
    np.testing.assert_allclose(solution(0.5, 2), -np.cos(0.5), atol=1000 * bound)


def test_interpolation_matches_a_plain_loop_and_assemble_gives_grid_values():
    method = tiba.Uniform(24)
    phi, psi = tiba.assemble(fading(1.0), method)
    assert phi.shape == (25, 25) and psi.shape == (25,)
    assert np.linalg.solve(phi, psi)[18] == pytest.approx(solve_fading(1.0, 24), rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("singular", ["moments", "parts"])
def test_batched_gradients_match_central_differences(singular):
    def value(params):
        gamma, q, rate, end = params
        kernel = tiba.PowerKernel(gamma, lambda x, t: jnp.exp(-rate * (x - t)))
        problem = tiba.VIDE(interval=(1, 3), q=q, kernel=kernel, boundary=tiba.dirichlet(1, end))
        return tiba.solve(problem, tiba.Uniform(16, singular=singular))(2.0)

    point, steps = np.array([0.0, 1.0, 0.3, 0.5]), 1e-5 * np.eye(4)
    batch = np.concatenate([point + steps, point - steps, point[None]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(value)))(batch)
    np.testing.assert_allclose(gradients[-1], (values[:4] - values[4:8]) / 2e-5, rtol=1e-7)


@pytest.mark.slow
def test_hessian_matches_differences():
    def value(gamma):
        return tiba.solve(power_law(gamma), tiba.Uniform(16), tol=1)(2.0)

    second = (value(0.301) - 2 * value(0.3) + value(0.299)) / 1e-6
    assert jax.jit(jax.hessian(value))(0.3) == pytest.approx(float(second), rel=1e-5)


def test_the_estimate_passes_a_good_answer_and_flags_bad_ones():
    assert catalogue.error(tiba.solve(fading(1), tiba.Uniform()), {2: catalogue.FADING[1]}) < 1e-9
    for problem in (fading(20), power_law(-0.5)):
        with pytest.warns(tiba.AccuracyWarning):
            assert not tiba.solve(problem, tiba.Uniform()).ok


def test_a_problem_without_a_solution_is_refused():
    with pytest.raises(tiba.SolveError, match="singular"):
        tiba.solve(catalogue.resonant(), tiba.Uniform())


@pytest.mark.parametrize(
    "problem",
    [
        catalogue.abel(),
        catalogue.population(0.5),
        tiba.VIDE(interval=(0, 1), boundary=tiba.initial(0, 1), breakpoints=[0.5]),
        tiba.VIDE(interval=(0, 1), boundary=tiba.initial([0, 1], [1, 0])),
    ],
)
def test_what_it_does_not_cover_is_refused(problem):
    with pytest.raises(ValueError, match="Use Mapped"):
        tiba.solve(problem, tiba.Uniform())
