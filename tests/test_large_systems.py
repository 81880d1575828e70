"""Systems by the method of lines: their bands, sparse matrices, and the room that they take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.integrate import solve_ivp
from scipy.special import erfcx

import tiba_jax as tiba
from benchmarks.references import catalogue, large
from tiba_jax import FractionalDE, LinearIDE, Marching, NonlinearIDE, initial
from tiba_jax.methods.marching.large import reduction
from tiba_jax.methods.marching.large.band import band_in_order
from tiba_jax.methods.marching.large.gmres import Budget, gmres
from tiba_jax.methods.marching.large.pattern import GROUPS, find_pattern
from tiba_jax.methods.marching.prepare import room
from tiba_jax.problems.equations import lower
from tiba_jax.solve.discrete import discretise

COUNT, TOL = 60, np.finfo(float).eps ** 0.5
MATRIX = large.laplacian(COUNT)
MODE, RATE = large.lowest_mode(COUNT)
X = np.array([1e-3, 0.3, 1.0])
slow = pytest.mark.slow


def second_differences(u):
    return (len(u) + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)


def ode(rhs, start=MODE):
    law = dict(order=1, rhs=lambda x, y, _: rhs(y[0]))
    return NonlinearIDE(interval=(0, 1), boundary=initial(start), **law)


def subdiffusion(k, order=0.5):
    law = dict(order=order, rhs=lambda x, u: k * second_differences(u))
    return FractionalDE(interval=(0, 1), boundary=initial(MODE), **law)


def heat(matrix):
    return LinearIDE(interval=(0, 1), coefficients=[-matrix, 1], boundary=initial(MODE))


def band_of(problem, method=None):
    return discretise(lower(problem), method or Marching()).system.band


def assert_right(y, exact, x=X, tol=TOL):
    assert y.ok
    np.testing.assert_allclose(y(x), exact, atol=tol * np.abs(exact).max(), rtol=0)


@pytest.mark.parametrize("size, entries", [(30, 3), (700, 1), (700, 9), (5000, 5)])
def test_the_pattern_of_a_random_matrix_is_found(size, entries):
    matrix = scipy.sparse.random_array((size, size), density=entries / size, rng=size).tocsr()

    def probe(groups):
        return (matrix @ (groups[:, None] == np.arange(GROUPS)[None])).T != 0

    assert set(zip(*find_pattern(probe, size))) == set(zip(*matrix.nonzero()))


@pytest.mark.parametrize("size, width", [(7, 0), (23, 1), (50, 3), (61, 5), (20, 20)])
def test_a_band_is_read_and_solved_with(size, width):
    rng = np.random.default_rng(size)
    banded = np.triu(np.tril(rng.normal(size=(size, size)), width), -width) + 9 * np.eye(size)
    order, rhs = rng.permutation(size), rng.normal(size=size)
    matrix, band = (
        banded[np.argsort(order)][:, np.argsort(order)],
        band_in_order(size, width, order),
    )

    @jax.jit
    def solved(rhs):
        factors = reduction.reduce(band.matrices(lambda vector: (matrix @ vector)[None]))
        blocks = reduction.solve_reduced(factors, band.as_blocks(rhs)[None, ..., None])
        return band.from_blocks(blocks[0, ..., 0])

    np.testing.assert_allclose(solved(rhs), np.linalg.solve(matrix, rhs), atol=1e-13)


def test_gmres_meets_its_accuracy_or_gives_nan():
    rng = np.random.default_rng(0)
    matrix, rhs = np.eye(40) + 0.1 * rng.normal(size=(40, 40)), rng.normal(size=40)

    def solved(rhs, cycles):
        return gmres(lambda v: matrix @ v, lambda v: 2 * v, rhs, 1e-12, Budget(8, cycles))

    np.testing.assert_allclose(solved(1e-200 * rhs, 30) * 1e200, np.linalg.solve(matrix, rhs), 1e-8)
    assert np.isnan(solved(rhs, 1)).all()
    assert not solved(0 * rhs, 1).any()


def two_fields(u, v):
    return second_differences(u) - u * v, second_differences(v) + u


@pytest.mark.parametrize(
    "rhs, most",
    [
        (lambda u: -(u**3), 0),
        (second_differences, 1),
        (lambda u: MATRIX.toarray() @ u, 1),
        (lambda u: BCOO.from_scipy_sparse(MATRIX) @ u, 1),
        (lambda u: jnp.convolve(u, np.array([-1, 16, -30, 16, -1.0]), "same"), 2),
        (lambda u: jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1), 2),
        (lambda u: jnp.concatenate(two_fields(*jnp.split(u, 2))), 3),
        (lambda u: jnp.stack(two_fields(u[::2], u[1::2]), axis=1).ravel(), 3),
        (lambda u: jnp.where(u > 0, u, jnp.roll(u, 1)), 2),
    ],
)
def test_the_band_is_found_unasked(rhs, most):
    assert band_of(ode(rhs)).width <= most


def test_the_band_is_found_beside_traced_numbers_and_is_dense_where_it_is():
    widths = []
    jax.eval_shape(lambda k: widths.append(band_of(subdiffusion(k, order=k)).width), 0.5)
    assert widths == [1]
    assert band_of(large.subdiffusion_on_a_square(20).problem).width == 20
    assert band_of(ode(lambda u: u.mean() - u)).is_dense
    assert band_of(ode(second_differences), Marching(bandwidth=4)).width == 4


def test_subdiffusion_on_a_line_takes_little_room():
    known = catalogue.subdiffusion(999)
    y = tiba.solve(known.problem)
    assert_right(y, known[1](X))
    assert len(y._series.highest) < 64 < y.method.panels


@slow
def test_subdiffusion_on_a_square():
    known = large.subdiffusion_on_a_square(36)
    assert_right(tiba.solve(known.problem), known[1](X))


@slow
def test_diffusion_with_a_delay():
    job = large.DelayedDiffusion()
    assert_right(tiba.solve(job.problem()), job.by_scipy(1e-10), np.arange(1.0, 6))


@slow
def test_a_march_that_outgrows_its_first_room_is_given_more(monkeypatch):
    monkeypatch.setattr(room, "_FIRST_BYTES", 1)
    monkeypatch.setattr(room, "_FIRST_PANELS", 8)
    y = tiba.solve(subdiffusion(1.0))
    assert_right(y, np.outer(erfcx(RATE * np.sqrt(X)), MODE))
    assert len(y._series.highest) == 65


@slow
@pytest.mark.parametrize("bandwidth", [0, 1])
def test_a_wrong_bandwidth_costs_no_accuracy(bandwidth):
    matrix = scipy.linalg.circulant(np.r_[-2, 1, np.zeros(COUNT - 3), 1]) * 400
    start = np.random.default_rng(0).normal(size=COUNT) + 3 * MODE
    y = tiba.solve(ode(lambda u: matrix @ u, start), Marching(bandwidth=bandwidth))
    assert_right(y, np.array([scipy.linalg.expm(x * matrix) @ start for x in X]))


@slow
def test_a_pattern_that_changes_with_y():
    def rhs(xp, u):  # far cells couple only where u is larger than any that was probed
        return 50 * xp.diff(xp.pad(u, 1), 2) + 20 + xp.maximum(u - 8, 0) ** 3 * (u[::-1] - u)

    problem = ode(lambda u: rhs(jnp, u), np.linspace(0, 3, COUNT))
    assert band_of(problem).width == 1
    options = dict(method="Radau", rtol=1e-11, atol=1e-11, t_eval=X)
    exact = solve_ivp(lambda x, u: rhs(np, u), (0, 1), np.linspace(0, 3, COUNT), **options).y.T
    assert_right(tiba.solve(problem, tol=1e-6), exact, tol=1e-6)


SPARSE_FORMS = {
    "a coefficient beside a Caputo derivative": (
        lambda: LinearIDE(
            interval=(0, 1),
            coefficients=[-MATRIX, 0],
            integrals=[tiba.caputo(0.5)],
            boundary=initial(MODE),
        ),
        erfcx(RATE * np.sqrt(X)),
    ),
    "a factor": (
        lambda: LinearIDE(
            interval=(0, 1),
            coefficients=[1],
            integrals=[tiba.Volterra(tiba.PowerKernel(-0.5), factor=-MATRIX / np.sqrt(np.pi))],
            forcing=MODE,
        ),
        erfcx(RATE * np.sqrt(X)),
    ),
    "a kernel": (
        lambda: LinearIDE(
            interval=(0, 1), coefficients=[1], integrals=[tiba.Volterra(-MATRIX)], forcing=MODE
        ),
        np.exp(-RATE * X),
    ),
    "a wave": (
        lambda: tiba.VIDE(interval=(0, 1), q=MATRIX.tocsr(), boundary=initial(MODE, 0)),
        np.cos(np.sqrt(RATE) * X),
    ),
    "complex": (
        lambda: LinearIDE(interval=(0, 1), coefficients=[1j * MATRIX, 1], boundary=initial(MODE)),
        np.exp(1j * RATE * X),
    ),
}


@pytest.mark.parametrize(
    "form", [name if name == "a wave" else pytest.param(name, marks=slow) for name in SPARSE_FORMS]
)
def test_scipys_sparse_matrices(form):
    problem, amplitude = SPARSE_FORMS[form]
    assert_right(tiba.solve(problem()), np.outer(amplitude, MODE))


@slow
def test_a_sparse_matrix_is_never_made_dense():
    matrix = large.laplacian(50_000)
    problem = LinearIDE(
        interval=(0, 1), coefficients=[-matrix, 1], boundary=initial(matrix.diagonal())
    )
    system = discretise(lower(problem), None).system
    assert system.band.width == 1
    assert max(np.size(leaf) for leaf in jax.tree.leaves(system)) == matrix.nnz


def test_experiments_with_unequal_sparse_matrices_are_never_padded():
    systems = [discretise(lower(heat(own)), None) for own in (MATRIX, MATRIX @ MATRIX)]
    first, second = (jax.tree.structure(own.system.data) for own in systems)
    assert first != second


def test_a_dense_method_takes_a_sparse_matrix():
    mode, rate = large.lowest_mode(3)
    problem = tiba.VIDE(interval=(0, 1), q=-large.laplacian(3), boundary=tiba.dirichlet(0, mode))
    assert_right(tiba.solve(problem), np.outer(np.sinh(rate**0.5 * X) / np.sinh(rate**0.5), mode))


def test_sparse_matrices_in_the_wrong_place_are_refused_with_a_remedy():
    with pytest.raises(TypeError, match="BCOO.from_scipy_sparse"):
        tiba.solve(ode(lambda u: MATRIX @ u))
    with pytest.raises(TypeError, match="outside `model`, with .*BCOO"):
        tiba.sweep(lambda k: heat(k * MATRIX), np.ones(2), at=1.0)
    with pytest.raises(TypeError, match="constant coefficient, kernel or `factor`"):
        tiba.solve(tiba.VIDE(interval=(0, 1), q=lambda x: MATRIX, boundary=initial(MODE, 0)))
    with pytest.raises(ValueError, match="`bandwidth` must be at least 0"):
        Marching(bandwidth=-1)


def test_what_is_too_large_is_refused_with_the_size_that_fits(monkeypatch):
    monkeypatch.setattr(room, "device_memory", lambda: 1e9)
    with pytest.raises(ValueError, match=r"About 1\d,\d\d\d components would fit"):
        tiba.solve(catalogue.subdiffusion(100_000).problem)
    with pytest.raises(ValueError, match=r"Marching\(panels=\d+\) would fit"):
        tiba.solve(catalogue.subdiffusion(1000).problem, Marching(panels=10_000))
    with pytest.raises(ValueError, match=r"no narrow band.*bandwidth="):
        tiba.solve(ode(lambda u: u.mean() - u, np.ones(4000)))


def in_the_middle(k):
    return tiba.solve(subdiffusion(k), Marching(panels=64))(1.0) @ MODE / (MODE @ MODE)


@slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_derivatives_on_a_band(transform):
    exact = RATE * (2 * RATE * erfcx(RATE) - 2 / np.sqrt(np.pi))
    assert jax.jit(transform(in_the_middle))(1.0) == pytest.approx(exact, rel=1e-7)


@slow
def test_a_gradient_in_a_sparse_matrix():
    matrix = BCOO.from_scipy_sparse(MATRIX)

    def amplitude(k):
        problem = LinearIDE(
            interval=(0, 0.1), coefficients=[-k * matrix, 1], boundary=initial(MODE)
        )
        return tiba.solve(problem, Marching(panels=32))(0.1) @ MODE / (MODE @ MODE)

    assert jax.jit(jax.grad(amplitude))(1.0) == pytest.approx(-0.1 * RATE * np.exp(-0.1 * RATE))


@slow
def test_a_sweep_of_a_large_system_with_a_bad_member():
    k = np.array([0.5, np.nan, 2.0])
    with pytest.warns(tiba.AccuracyWarning):
        swept = tiba.sweep(subdiffusion, k, at=1.0)
    assert swept.ok.tolist() == [True, False, True]
    np.testing.assert_allclose(swept.values[::2], np.outer(erfcx(k[::2] * RATE), MODE), atol=TOL)


@slow
def test_float32_on_a_band(float32):
    y = tiba.solve(subdiffusion(1.0))
    assert_right(y, np.outer(erfcx(RATE * np.sqrt(X)), MODE), tol=np.finfo(np.float32).eps ** 0.5)
