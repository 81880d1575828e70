"""The tricks that make a tiny march fast on a CPU give what the plain operations give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from tiba_jax.cpu import one_kernel
from tiba_jax.cpu.exchange import exchange
from tiba_jax.cpu.logarithm import log_of_many
from tiba_jax.cpu.switch import is_tuned

from .test_primitive_names import example_of

MARK = "xla_cpu_small_call"


def delayed_growth(rhs):
    """With y' = y(x − 1) and a history of 1, y(2) = 3.5."""
    return tiba.NonlinearIDE(
        interval=(0, 2),
        order=1,
        rhs=rhs,
        integrals=[tiba.Delay(1.0)],
        history=1.0,
        boundary=tiba.initial(1.0),
    )


def at_two(gain, through=lambda past: past):
    problem = delayed_growth(lambda x, y, memory: gain * through(memory[0]))
    return tiba.solve(problem, tiba.Marching(panels=32))(2.0)


def exact(gain):
    return 1 + 2 * gain + gain**2 / 2


def test_a_delay_marches_in_one_kernel_alone_and_in_a_batch():
    gains = np.array([1.0, -0.5, np.nan, 2.0])
    batch = jax.jit(jax.vmap(jax.value_and_grad(at_two))).lower(gains)
    assert (MARK in batch.as_text()) == is_tuned()
    values, slopes = batch.compile()(gains)
    np.testing.assert_allclose(values, exact(gains), rtol=1e-12)
    np.testing.assert_allclose(slopes, 2 + gains, rtol=1e-10)


def test_a_program_of_constants_alone_compiles():
    assert jax.jit(lambda: at_two(1.0))() == pytest.approx(3.5, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "through",
    [
        lambda past: jnp.linalg.solve(2 * jnp.eye(2), jnp.stack([past, past])).sum(),
        lambda past: jnp.zeros(2).at[np.array([0, 1, 0, 1])].add(past / 4).sum(),
    ],
    ids=["LAPACK", "a scatter"],
)
def test_a_function_that_no_kernel_can_hold_takes_the_plain_path(through):
    program = jax.jit(lambda gain: at_two(gain, through)).lower(1.0)
    assert MARK not in program.as_text()
    assert program.compile()(1.0) == pytest.approx(3.5, rel=1e-12)


def test_another_platform_gets_no_such_kernel():
    assert MARK not in jax.jit(at_two).trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_primitive_that_is_let_in_runs_in_a_kernel(dtype):
    names = sorted(one_kernel.ALLOWED - {"tiba_over_members", "tiba_stored"})

    def every(x):
        others = jnp.searchsorted(x, x), jnp.tile(x, 2), jnp.stack([*x]), jnp.repeat(x, 2047).sum()
        return [example_of(name)(x) for name in names], others

    x = np.array([0.3, 0.6], dtype)
    with jax.enable_x64(dtype == np.float64):
        like = jax.eval_shape(every, x)
        program = jax.jit(lambda x: one_kernel.as_one_kernel(every, x, like=like)).lower(x)
        assert (MARK in program.as_text()) == is_tuned()
        for found, expected in zip(
            *map(jax.tree.leaves, (program.compile()(x), jax.jit(every)(x)))
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-4 if dtype == np.float32 else 1e-13)


def test_exchanges_solve_a_system_whose_rows_have_any_units_and_order():
    rng = np.random.default_rng(0)
    matrix = rng.permutation(np.triu(rng.normal(size=(20, 20))) + 5 * np.eye(20))
    matrix *= 10.0 ** rng.integers(-80, 80, size=(20, 1))
    x = rng.normal(size=20)
    found = jax.jit(lambda: exchange(jnp.asarray(matrix)).solve(jnp.asarray(matrix @ x)))()
    np.testing.assert_allclose(found, x, rtol=1e-12)


def test_the_logarithm_is_right_to_rounding():
    rng = np.random.default_rng(0)
    x = np.concatenate([10 ** rng.uniform(-300, 300, 999), rng.uniform(0.5, 2, 999), [1, 0, -1]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(log_of_many)(x), np.log(x), rtol=7e-16)
    assert jax.jit(jax.grad(jax.grad(log_of_many)))(4.0) == -1 / 16
