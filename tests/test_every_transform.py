"""Every transform, over every kind of problem, on every method that takes it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx

import tiba_jax as tiba
from tiba_jax import Convolution, FractionalDE, LinearIDE, NonlinearIDE, Volterra, initial

METHODS = dict(
    mapped=tiba.Mapped(24),
    marching=tiba.Marching(panels=64),
    sampled=tiba.Sampled(1 / 64),
    uniform=tiba.Uniform(128),
)
RATE, STARTS, GRID = 1.0, np.array([1.0, 2.0]), np.linspace(0, 1, 65)


class Kind(NamedTuple):
    model: object  # from the rate k and the start a
    at_one: object  # y(1) as a function of both
    methods: str


def linear(**terms):
    return LinearIDE(interval=(0, 1), **terms)


KINDS = dict(
    second_order=Kind(
        lambda k, a: tiba.VIDE(interval=(0, 1), q=-(k**2), boundary=initial(a, 0)),
        lambda k, a: a * np.cos(k),
        "mapped marching sampled uniform",
    ),
    convolution=Kind(
        lambda k, a: linear(
            coefficients=[1], integrals=[Volterra(Convolution(lambda u: k**2 * u))], forcing=a
        ),
        lambda k, a: a * np.cos(k),
        "mapped marching sampled",
    ),
    table=Kind(
        lambda k, a: linear(
            coefficients=[k, 1], forcing=tiba.Table(GRID, a + 0 * GRID), boundary=initial(0)
        ),
        lambda k, a: a * (1 - np.exp(-k)) / k,
        "mapped marching sampled",
    ),
    system=Kind(
        lambda k, a: linear(
            coefficients=[k * jnp.array([[0, 1], [-1, 0]]), 1], boundary=initial([a, 0])
        ),
        lambda k, a: a * np.cos(k),
        "mapped marching sampled",
    ),
    caputo=Kind(
        lambda k, a: linear(coefficients=[k, 0], integrals=[tiba.caputo(0.5)], boundary=initial(a)),
        lambda k, a: a * erfcx(k),
        "mapped marching sampled",
    ),
    response=Kind(
        lambda k, a: tiba.Response(
            interval=(0, 1),
            kernel=Convolution(lambda u: jnp.exp(-k * u)),
            signal=tiba.Table(GRID, a + 0 * GRID),
        ),
        lambda k, a: a * (1 - np.exp(-k)) / k,
        "mapped marching sampled",
    ),
    fredholm=Kind(
        lambda k, a: linear(coefficients=[1], integrals=[tiba.Fredholm(k)], forcing=a),
        lambda k, a: a / (1 + k),
        "mapped",
    ),
    nonlinear=Kind(
        lambda k, a: NonlinearIDE(
            interval=(0, 1),
            order=0,
            rhs=lambda x, y, memory: a - k * memory[0],
            integrals=[Volterra(1, integrand=lambda t, y: y[0] ** 2)],
        ),
        lambda k, a: a / (1 + k * a),
        "mapped marching",
    ),
    fractional=Kind(
        lambda k, a: FractionalDE(
            interval=(0, 1), order=0.5, rhs=lambda x, y: -k * y, boundary=initial(a)
        ),
        lambda k, a: a * erfcx(k),
        "mapped marching",
    ),
    delay=Kind(
        lambda k, a: linear(
            coefficients=[0, 1], integrals=[tiba.Delay(k / 1.5)], boundary=initial(a)
        ),
        lambda k, a: a * (1 - k / 1.5) ** 2 / 2,
        "marching",
    ),
    links=Kind(
        lambda k, a: linear(
            coefficients=[0, 1],
            integrals=[tiba.Delay(k * jnp.array([1 / 1.5, 2]), component=[1, 1])],
            boundary=initial([a, a]),
        ),
        lambda k, a: a * (1 - k / 1.5) ** 2 / 2,
        "marching",
    ),
    varying_lag=Kind(
        lambda k, a: linear(
            coefficients=[0, 1], integrals=[tiba.Delay(lambda x: (k + x) / 3)], boundary=initial(a)
        ),
        lambda k, a: a * (1 - k / 2) ** 2 / 3,
        "marching",
    ),
    point_of_y=Kind(
        lambda k, a: NonlinearIDE(
            interval=(0, 1),
            order=1,
            rhs=lambda x, y, memory: memory[0],
            integrals=[tiba.Delay(at=lambda x, y: y[0] / a - 1 - 0.7 * k)],
            boundary=initial(a),
        ),
        lambda k, a: a * (0.7 * k + np.exp(1 - 0.7 * k)),
        "marching",
    ),
)


def first(f, k, a, h=1e-5):
    return (f(k + h, a) - f(k - h, a)) / (2 * h)


def second(f, k, a, h=1e-3):
    return (f(k + h, a) - 2 * f(k, a) + f(k - h, a)) / h**2


def over_starts(f):
    return lambda k: jax.vmap(f, (None, 0))(k, STARTS)


def from_one(f):
    return lambda k: f(k, 1.0)


# Each takes f(k, a) to a function of k, beside the same by differences of the exact answer.
TRANSFORMS = dict(
    jit=(from_one, lambda f: f(RATE, 1.0)),
    vmap=(over_starts, lambda f: f(RATE, STARTS)),
    grad=(lambda f: from_one(jax.grad(f)), lambda f: first(f, RATE, 1.0)),
    jacfwd=(lambda f: from_one(jax.jacfwd(f)), lambda f: first(f, RATE, 1.0)),
    grad_of_vmap=(
        lambda f: jax.grad(lambda k: over_starts(f)(k).sum()),
        lambda f: first(f, RATE, STARTS).sum(),
    ),
    vmap_of_grad=(lambda f: over_starts(jax.grad(f)), lambda f: first(f, RATE, STARTS)),
    hessian=(lambda f: from_one(jax.hessian(f)), lambda f: second(f, RATE, 1.0)),
)
PAIRS = [(kind, method) for kind in KINDS for method in KINDS[kind].methods.split()]
CELLS = [(*pair, transform) for pair in PAIRS for transform in TRANSFORMS]


def transformed(kind, method, transform):
    def at_one(k, a):
        return jnp.ravel(tiba.solve(KINDS[kind].model(k, a), METHODS[method])(1.0))[0]

    apply, reference = TRANSFORMS[transform]
    return apply(at_one), reference(KINDS[kind].at_one)


@pytest.mark.slow
@pytest.mark.parametrize("kind, method, transform", CELLS)
def test_every_cell_traces(kind, method, transform):
    function, expected = transformed(kind, method, transform)
    assert jax.eval_shape(function, RATE).shape == np.shape(expected)


# With 7 transforms, every eighth cell meets each of them, and nearly each pair.
@pytest.mark.slow
@pytest.mark.parametrize("kind, method, transform", CELLS[::8])
def test_a_spread_of_cells_has_the_right_values(kind, method, transform):
    function, expected = transformed(kind, method, transform)
    np.testing.assert_allclose(jax.jit(function)(RATE), expected, rtol=2e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_lists_every_method_that_takes_a_kind(kind):
    for name in METHODS.keys() - KINDS[kind].methods.split():
        with pytest.raises(ValueError, match="cannot take"):
            tiba.solve(KINDS[kind].model(RATE, 1.0), METHODS[name])


@pytest.mark.slow
def test_the_loss_of_a_mini_batch():
    function, _ = transformed("fractional", "marching", "grad_of_vmap")
    assert jax.jit(function)(RATE) == pytest.approx(-0.8196360443516957, abs=1e-8)


@pytest.mark.parametrize("method", ["mapped", pytest.param("marching", marks=pytest.mark.slow)])
def test_a_hessian_at_the_edge_of_a_panel(method):
    def at_the_end(end):
        problem = LinearIDE(interval=(0, end), coefficients=[1, 1], boundary=initial(1))
        return tiba.solve(problem, METHODS[method])(end)

    assert jax.jit(jax.hessian(at_the_end))(1.5) == pytest.approx(np.exp(-1.5), abs=1e-8)
