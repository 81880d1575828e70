"""Sweeps and `vmap`s that are large enough for elimination and for a pilot."""

import importlib
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from scipy.special import erfcx

import tiba_jax as tiba
from benchmarks.models import fading, power_law
from benchmarks.references import fading_solution, power_solution
from tiba_jax.cpu import batches
from tiba_jax.cpu.switch import is_tuned
from tiba_jax.cpu.threads import one_blas_thread
from tiba_jax.solve import discrete
from tiba_jax.studies.sweep.runner import Runner


@pytest.fixture
def eliminations(monkeypatch):
    """The shapes of the batches that were traced for elimination. Every sweep counts as large."""
    if not is_tuned():
        pytest.skip("Only a CPU with its tricks switched on eliminates.")
    monkeypatch.setattr(importlib.import_module("tiba_jax.studies.sweep.sweep"), "_LARGE_SWEEP", 1)
    shapes = []

    def watched(original, matrices, *rest, **options):
        shapes.append(matrices.shape)
        return original(matrices, *rest, **options)

    for name in ("solve_all", "invert_all"):
        monkeypatch.setattr(batches, name, partial(watched, getattr(batches, name)))
    return shapes


def oscillator(q):
    return tiba.VIDE(interval=(0, 1), q=q, kernel=0, boundary=tiba.dirichlet(0, 1))


def test_bad_members_leave_the_others_alone(eliminations):
    q = np.array([-4, np.nan, -(np.pi**2), -400, -(np.pi**2) + 1e-3, -9])
    with pytest.warns(tiba.AccuracyWarning):
        result = tiba.sweep(oscillator, q, at=0.3, method=tiba.Mapped(48))
    statuses = [tiba.Status(status).name for status in result.status.tolist()]
    assert eliminations and statuses == ["OK", "NON_FINITE", "SINGULAR", "OK", "OK", "OK"]
    k = np.sqrt(-q[result.ok])
    np.testing.assert_allclose(result.values[result.ok], np.sin(0.3 * k) / np.sin(k), rtol=1e-10)


def test_a_large_vmap_has_the_values_and_the_gradients(eliminations):
    def value(rate):
        solution = tiba.solve(fading(rate), tiba.Mapped(17))
        return solution(2.0), solution.ok

    def total(rates):
        return jax.vmap(value)(rates)[0].sum()

    rates = np.linspace(0.5, 2, 1031)
    rates[5] = np.nan
    values, ok = jax.jit(jax.vmap(value))(rates)
    assert eliminations[-1][:2] == (18, 18) and np.flatnonzero(~ok).tolist() == [5]
    slopes = jax.jit(jax.grad(total))(rates)
    for member in (0, 500, 1030):
        low, exact, high = (fading_solution(rates[member] + h)(2.0) for h in (-1e-5, 0, 1e-5))
        assert values[member] == pytest.approx(exact, rel=1e-13)
        assert slopes[member] == pytest.approx((high - low) / 2e-5, rel=1e-7)


@pytest.mark.slow
def test_a_batch_of_any_length_is_exported():
    value = jax.jit(jax.vmap(lambda rate: tiba.solve(fading(rate), tiba.Mapped(17))(2.0)))
    exported = jax.export.export(value)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float))
    assert exported.call(np.ones(2))[1] == pytest.approx(fading_solution(1.0)(2.0), rel=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("unit, x64, rtol", [(1j, True, 1e-12), (-1, False, 2e-5)])
def test_complex_and_single_precision(eliminations, unit, x64, rtol):
    def model(rate):
        start = tiba.initial(1)
        return tiba.LinearIDE(interval=(0, 1), coefficients=[-unit * rate, 1], boundary=start)

    rates = np.linspace(1, 3, 40)
    with jax.enable_x64(x64):
        result = tiba.sweep(model, rates, at=1, method=tiba.Mapped(25))
    assert eliminations
    np.testing.assert_allclose(result.values, np.exp(unit * rates), rtol=rtol)


@pytest.mark.slow
def test_newton_steps_are_eliminated(eliminations):
    def model(start):
        square = lambda x, y, m: y[0] ** 2  # noqa: E731
        return tiba.NonlinearIDE(interval=(0, 1), order=1, rhs=square, boundary=tiba.initial(start))

    starts = np.append(np.linspace(-1, 0.5, 20), 2)
    with pytest.warns(tiba.AccuracyWarning, match="BLOW_UP"):
        result = tiba.sweep(model, starts, at=1, method=tiba.Mapped(32))
    assert eliminations and result.ok.tolist() == [True] * 20 + [False]
    np.testing.assert_allclose(result.values[:-1], (starts / (1 - starts))[:-1], rtol=1e-13)


@pytest.mark.slow
def test_shared_panels_are_eliminated(eliminations):
    def model(rate):
        terms = dict(coefficients=[rate, 0], integrals=[tiba.caputo(0.5)])
        return tiba.LinearIDE(interval=(0, 4), boundary=tiba.initial(1), **terms)

    rates = np.linspace(0.1, 30, 40)
    result = tiba.sweep(model, rates, at=4, method=tiba.Marching(panels=64))
    assert eliminations
    np.testing.assert_allclose(result.values, erfcx(2 * rates), atol=1e-8)


@pytest.fixture
def runs(monkeypatch):
    """The size and the number of members of each batch that a sweep solves."""
    seen, original = [], Runner.in_chunks

    def watched(self, groups, *rest):
        size = groups[0].traced.shapes.problem.system.space.grid.nodes.position.shape[0] + 1
        seen.append((size, len(groups[0].members)))
        return original(self, groups, *rest)

    monkeypatch.setattr(Runner, "in_chunks", watched)
    return seen


@pytest.mark.slow
def test_a_pilot_picks_a_small_size_and_only_hard_members_are_redone(runs):
    rates = np.linspace(0.5, 2, 2**15)
    rates[[7, 8, 9]] = 20, 400, np.nan
    with pytest.warns(tiba.AccuracyWarning, match=r"1 NON_FINITE \(index 9\)"):
        result = tiba.sweep(fading, rates, at=2)
    assert result.ok.sum() == len(rates) - 1
    (whole,) = (index for index, (_, count) in enumerate(runs) if count == len(rates))
    assert runs[whole][0] <= 16 and runs[whole + 1] == (48, 3)
    for member in (0, 7, 8, -1):
        assert result.values[member] == pytest.approx(fading_solution(rates[member])(2), rel=1e-8)


@pytest.mark.slow
def test_a_pilot_on_singular_kernels(eliminations):
    gammas = np.linspace(-0.9, 0.5, 1500)
    result = tiba.sweep(power_law, gammas, at=2)
    exact = [power_solution(gamma)(2) for gamma in gammas[::150]]
    assert len(eliminations) > 1
    np.testing.assert_allclose(result.values[::150], exact, atol=1e-8)


@pytest.mark.slow
def test_a_pilot_misses_no_pulse_that_the_default_size_sees(eliminations):
    def model(params):
        centre, height = params
        pulse = lambda x: height * jnp.exp(-(((x - centre) / 0.002) ** 2))  # noqa: E731
        start = tiba.initial(1)
        return tiba.LinearIDE(interval=(0, 1), coefficients=[0, 1], forcing=pulse, boundary=start)

    centres, heights = np.linspace(0.1, 0.9, 3000), np.where(np.arange(3000) % 997 == 500, 1.0, 0)
    with warnings.catch_warnings(action="ignore", category=tiba.AccuracyWarning):
        result = tiba.sweep(model, (centres, heights), at=1)
    exact = 1 + heights * 0.002 * np.sqrt(np.pi)
    assert result.ok[heights == 0].all()
    np.testing.assert_allclose(result.values[result.ok], exact[result.ok], rtol=2e-8)


def test_blas_gets_its_threads_back_whichever_sweep_ends_last():
    threads = _blas_threads
    before = threads()
    if before <= {1}:
        pytest.skip("This BLAS has one thread already, or no count to set.")
    first, second = one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        first.__enter__(), other.submit(second.__enter__).result(), first.__exit__(None, None, None)
        assert threads() == {1}
        other.submit(second.__exit__, None, None, None).result()
    assert threads() == before
    tiba.sweep(oscillator, -np.arange(1.0, 9), at=0.3, method=tiba.Mapped(16), chunk_size=2)
    assert threads() == before


def _blas_threads():
    pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    return {pool["num_threads"] for pool in pools}


def test_blas_is_held_after_a_limit_of_the_user_and_for_a_solve(monkeypatch):
    seen, run = [], discrete.run_compiled
    monkeypatch.setattr(
        discrete, "run_compiled", lambda *a: seen.append(_blas_threads()) or run(*a)
    )
    with threadpoolctl.threadpool_limits(2, "blas"):
        if _blas_threads() != {2} or not is_tuned():
            pytest.skip("This BLAS has no count to set, or the tricks for a CPU are off.")
        with one_blas_thread():
            assert _blas_threads() == {1}
        tiba.solve(oscillator(-1.0), tiba.Mapped(96))
        assert seen == [{1}] and _blas_threads() == {2}
