import importlib
import io
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import tiba_jax as tiba
from benchmarks import families, first_calls, trust
from benchmarks.models import fading
from benchmarks.references import catalogue, fading_solution
from benchmarks.references.catalogue import error, layer
from tiba_jax import Mapped, Marching
from tiba_jax.solve import progress
from tiba_jax.solve.discrete import attempt

slow = pytest.mark.slow


@slow
def test_a_layer_is_found_wherever_it_is_and_moving_the_panels_compiles_nothing(compilations):
    for place, width in [(0.3719, 1e-3), (0.5, 1e-3), (0.05, 1e-3), (0.9123, 1e-4)]:
        problem, answer, _ = layer(place, width)
        solution, x = tiba.solve_adaptive(problem), place + np.linspace(-5e-3, 5e-3, 41)
        assert np.abs(solution(x) - answer(x)).max() < 1e-8 > error(solution, answer)
    assert sum("solve_system" in details["fun_name"] for details in compilations) <= 3
    np.testing.assert_array_equal(tiba.solve(problem, solution.method)(x), solution(x))


@slow
def test_a_nonlinear_layer():
    """Its forcing makes the answer a tanh."""
    width, place = 0.004, 0.41

    def rhs(x, y, memory):
        exact = jnp.tanh((x - place) / width)
        return (y[0] ** 3 + y[0] - 3 * exact + exact**3) / width**2

    problem = tiba.NonlinearIDE(interval=(0, 1), order=2, rhs=rhs, boundary=tiba.dirichlet(-1, 1))
    assert error(tiba.solve_adaptive(problem), lambda x: np.tanh((x - place) / width)) < 1e-8


@slow
def test_each_member_of_a_sweep_gets_its_own_panels():
    places, x = np.array([0.2, 0.3719, 0.8]), np.array([0.2004, 0.3712, 0.8015])
    params = {"place": np.append(places, 0.5), "width": np.array([1e-3, 1e-3, 2e-3, 0.05])}
    swept = tiba.sweep(lambda p: layer(**p).problem, params, at=x)
    expected = erfc((params["place"][:, None] - x[None]) / params["width"][:, None]) / 2
    np.testing.assert_allclose(swept.values, expected, atol=1e-8)


@slow
def test_a_steep_kernel_marches_or_gets_a_steep_rule():
    marched = tiba.solve_adaptive(fading(1e6))
    assert isinstance(marched.method, Marching)
    terms = dict(p=0.1, q=1, r=1, mu=1e6)
    problem = tiba.VIDE(
        interval=(0, 2),
        kernel=lambda x, t: jnp.exp(1e6 * (t - x)),
        boundary=tiba.dirichlet(1, 0.5),
        **terms,
    )
    exact = fading_solution(1e6, 0, length=2, matrix=families.DIRICHLET, values=(1, 0.5), **terms)
    solution = tiba.solve_adaptive(problem)
    assert solution.method.steep and error(solution, exact) < 1e-8


@slow
@pytest.mark.parametrize("solver", [trust.by_adaptive, trust.by_sweep])
def test_the_defaults_settle_the_second_order_family(solver):
    _, share, worst = trust.searched(families.second_order_family(40, seed=7), solver)
    assert share >= 0.97 and worst <= 1


@slow
def test_an_epidemic_is_solved_and_fitted_to_poisson_counts():
    assert abs(tiba.solve_adaptive(catalogue.renewal())(30.0) - 53451.080) < 1e-3
    days = np.arange(1.0, 93)
    means = catalogue.renewal_by_trapezoid(1.4, 12000, 3, days)
    counts = np.random.default_rng(0).poisson(means)

    def model(p):
        return catalogue.renewal(p[0], 1e4 * p[1], p[2])

    fit = tiba.calibrate(model, np.array([1.5, 1.0, 2.0]), days, counts, sigma=np.sqrt(counts + 1))
    assert fit.ok and np.all(np.abs(fit.params - np.array([1.4, 1.2, 3])) < 4 * fit.stderr)


@slow
def test_a_fit_needs_only_the_accuracy_that_its_noise_deserves():
    x = np.linspace(0, 2, 50)
    # Without noise in them, the data show the solver's own pull on the parameter.
    data = fading_solution(100, 0, 0.1, 1, 1, 1, 2, families.INITIAL, (1, 0.5))(x)
    options = dict(sigma=0.01, method=Mapped(32))
    fit = tiba.calibrate(fading, 80.0, x, data, **options)
    assert fit.ok and fit.solution.error_estimate > 1.5e-8
    assert abs(fit.params - 100) < 0.1 * fit.stderr
    with pytest.warns(tiba.AccuracyWarning):
        strict = tiba.calibrate(fading, 80.0, x, data, tol=1.5e-8, **options)
    assert strict.status == tiba.FitStatus.UNRESOLVED


@slow
def test_a_second_process_hits_the_persistent_cache(tmp_path):
    name = "`solve_adaptive`, a Josephson junction"
    assert [first_calls.run_alone(name, str(tmp_path))[3] for _ in range(2)] == [0, 1]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("kind", [Terminal, io.StringIO])
def test_progress_is_redrawn_on_a_terminal_and_a_log_gets_few_lines(kind, monkeypatch):
    stream = kind()
    monkeypatch.setattr("sys.stderr", stream)
    for name in ("_QUIET", "_REDRAW", "_FIRST_LINE"):
        monkeypatch.setattr(progress, name, 0.005)

    def slow_attempt(*arguments):
        while stream.getvalue().count("and solving") < (30 if kind is Terminal else 3):
            time.sleep(0.005)
        return attempt(*arguments)

    monkeypatch.setattr(importlib.import_module("tiba_jax.solve.solve"), "attempt", slow_attempt)
    tiba.solve(tiba.LinearIDE(interval=(0, 1), coefficients=[1], forcing=1), Mapped(8))
    text = stream.getvalue()
    assert "compiling and solving" in text
    assert text.count("\n") == 0 if kind is Terminal else "\r" not in text and text.count("\n") < 10


@pytest.mark.slow
def test_the_advice_for_an_unbounded_solution_is_no_larger_size():
    terms = dict(coefficients=[0], integrals=[tiba.Volterra(tiba.PowerKernel(-0.5))], forcing=1)
    with pytest.warns(tiba.AccuracyWarning, match="unbounded") as caught:
        tiba.solve_adaptive(tiba.LinearIDE(interval=(0, 1), **terms))
    assert "Use a larger size" not in str(caught[0].message)


@pytest.mark.slow
def test_a_fold_is_named():
    """Chandrasekhar's H-equation, at the albedo where its two solutions meet."""
    problem = tiba.NonlinearIDE(
        interval=(0, 1),
        order=0,
        rhs=lambda x, y, memory: 1 + y[0] * memory[0] / 2,
        integrals=[tiba.Fredholm(lambda x, t: x / (x + t))],
    )
    with pytest.raises((tiba.SolveError, tiba.AccuracyWarning), match="fold"):
        tiba.solve_adaptive(problem)


def test_progress_says_that_a_solve_under_jit_is_only_traced(capsys):
    problem = tiba.LinearIDE(interval=(0, 1), coefficients=[1], forcing=1)
    jax.eval_shape(lambda: tiba.solve(problem, progress=True))
    shown = capsys.readouterr().err
    assert "tracing" in shown and "solving" not in shown
