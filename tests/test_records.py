"""Fits to long synthetic records, and what a fit compiles and shows while it runs."""

import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks import jobs as benchmark
from benchmarks.references import jobs
from tiba_jax.methods.marching.system import MarchingSystem
from tiba_jax.methods.sampled.responses.response import ResponseSystem
from tiba_jax.solve.progress import Progress


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "a tissue")) for n in jobs.JOBS]
)
def test_a_record_is_fitted_as_scipy_fits_it_with_one_program(name, compilations):
    job = jobs.JOBS[name]()
    fit = job.by_us()
    assert fit.ok and len(compilations) <= 1 and isinstance(fit.solution.method, tiba.Sampled)
    for key, (value, error) in job.by_scipy().items():
        assert abs(fit.params[key] - value) < error / 50
        assert abs(fit.stderr[key] / error - 1) < 0.01


def test_progress_gives_the_step_and_the_cost_and_ctrl_c_stops_within_a_step(capsys, monkeypatch):
    job = jobs.tissue()
    fit = tiba.calibrate(job.model, job.initial, job.x, job.y, progress=True)
    assert f"step {fit.steps}, cost {fit.cost:.6g}" in capsys.readouterr().err
    shown = []

    def interrupt(_, activity):
        shown.append(activity)
        if activity.startswith("step 2"):
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "doing", interrupt)
    with pytest.raises(KeyboardInterrupt):
        job.by_us()
    assert shown[-1].startswith("step 2") and fit.steps > 2


@pytest.mark.slow
def test_a_batch_of_curves_is_fitted_as_each_alone_and_keeps_one_copy_of_its_tables():
    job, curves = benchmark.noisy_tissues(70)
    curves[3] = np.nan
    with pytest.warns(tiba.AccuracyWarning, match="69 of 70"):
        fit = job.by_us(curves)
    for key, (value, error) in job.by_scipy(curves[69]).items():
        assert abs(fit.params[key][69] - value) < error / 50
    assert fit.solution._series.driving.integrals[0].signal.series.strides[0] == 0
    assert np.allclose(fit.solution(job.x)[69], curves[69] - fit.residuals[69])


@pytest.mark.slow
def test_schedules_of_different_lengths_share_one_solver(monkeypatch):
    traces, solve = [], MarchingSystem.solve
    monkeypatch.setattr(MarchingSystem, "solve", lambda *a, **k: traces.append(0) or solve(*a, **k))
    models, start, x, y = jobs.dosing_schedules()
    fit = tiba.calibrate(models, start, x, y)
    assert fit.ok and abs(fit.params - 0.3) < 3 * fit.stderr and len(traces) == 1
    assert np.allclose(fit.solution[0](x[0]), y[0] - fit.residuals[0])


@pytest.mark.slow
def test_schedules_with_their_own_jumps_and_moving_switches_share_one_solver(monkeypatch):
    traces, solve = [], MarchingSystem.solve
    monkeypatch.setattr(MarchingSystem, "solve", lambda *a, **k: traces.append(0) or solve(*a, **k))
    x, schedules = np.linspace(0.05, 6, 30), [np.array([1.0]), np.array([0.5, 2, 4])]

    def dosed(late, times):
        terms = dict(forcing=lambda x: jnp.sum(x > times + late), events=tiba.Jump(times, 2))
        return tiba.LinearIDE(
            interval=(0, 6), coefficients=[1, 1], boundary=tiba.initial(0), **terms
        )

    lags = [x[:, None] - times for times in schedules]
    y = [np.sum(2 * (u > 0) * np.exp(-u) - np.expm1(-np.maximum(u - 0.3, 0)), axis=1) for u in lags]
    fit = tiba.calibrate(lambda late: [dosed(late, times) for times in schedules], 0.2, x, y)
    assert fit.ok and abs(fit.params - 0.3) < 1e-8 and len(traces) == 1


@pytest.mark.slow
def test_records_of_different_lengths_share_one_solver(monkeypatch):
    traces, solve = [], ResponseSystem.solve
    monkeypatch.setattr(ResponseSystem, "solve", lambda *a, **k: traces.append(0) or solve(*a, **k))
    x = [np.linspace(0, end, 100 * end + 1) for end in (3, 4, 5)]

    def model(rate):
        kernel = tiba.Convolution(lambda u: jnp.exp(-rate * u))
        return [
            tiba.Response(interval=(0, t[-1]), kernel=kernel, signal=tiba.Table(t, t)) for t in x
        ]

    fit = tiba.calibrate(model, 1.0, x, [t / 2 + np.expm1(-2 * t) / 4 for t in x])
    assert fit.ok and abs(fit.params - 2) < 1e-9 and len(traces) == 1


def test_a_noisy_cost_at_its_minimum_is_converged():
    def model(rate):
        jitter = 1e-5 * jnp.sin(1e9 * jnp.round(rate, 12))  # which no derivative shows
        terms = dict(coefficients=[rate, 1], boundary=tiba.initial(1 + jitter))
        return tiba.LinearIDE(interval=(0, 2), **terms)

    x = np.linspace(0, 2, 200)
    y = np.exp(-x) + 1e-3 * np.random.default_rng(0).normal(size=200)
    fit = tiba.calibrate(model, 2.0, x, y, method=tiba.Mapped(16))
    slope = x * np.exp(-x)
    assert (
        fit.ok and abs(fit.params - 1 + slope @ (y - np.exp(-x)) / (slope @ slope)) < fit.stderr / 4
    )
