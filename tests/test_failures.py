import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.models import fading, power_law
from benchmarks.references import catalogue


def vide(**changes):
    return tiba.VIDE(**dict(interval=(0, 1), boundary=tiba.dirichlet(0, 1)) | changes)


def linear(**changes):
    return tiba.LinearIDE(**dict(interval=(0, 1), coefficients=[1]) | changes)


def nonlinear(**changes):
    defaults = dict(interval=(0, 1), order=1, rhs=lambda x, y, m: y[0], boundary=tiba.initial(1))
    return tiba.NonlinearIDE(**defaults | changes)


INVALID = [
    ("gamma", lambda: tiba.PowerKernel(-1)),
    ("gamma", lambda: tiba.PowerKernel(np.nan)),
    ("gamma.*sweep", lambda: tiba.solve(vide(kernel=tiba.PowerKernel([0.1, 0.2])))),
    ("alpha", lambda: tiba.caputo(-0.5)),
    ("derivative", lambda: tiba.caputo(1.5, derivative=1)),
    ("derivative", lambda: jax.jit(tiba.caputo)(0.5)),
    ("interval.*empty", lambda: vide(interval=(1, 1))),
    ("interval.*finite", lambda: vide(interval=(0, np.inf))),
    ("interval.*pair", lambda: vide(interval=3)),
    ("interval.*too few", lambda: vide(interval=(1e16, 1e16 + 2))),
    ("breakpoints", lambda: vide(breakpoints=[2])),
    ("rank", lambda: tiba.Boundary([[1, 0, 0, 0], [2, 0, 0, 0]], [0, 0])),
    ("boundary.*shape", lambda: tiba.Boundary(np.eye(2, 3), [0, 0])),
    ("boundary.*values", lambda: tiba.Boundary(np.eye(2, 4), [0, 0, 0])),
    ("boundary.*needs 2", lambda: vide(boundary=tiba.initial(0))),
    ("boundary", lambda: vide(boundary=(0, 1))),
    ("boundary", lambda: linear(boundary=tiba.initial(0))),
    ("`p` takes the wrong", lambda: vide(p=lambda x, t: x)),
    ("`kernel` takes the wrong", lambda: vide(kernel=lambda u: u)),
    ("`kernel` takes the wrong", lambda: vide(kernel=np.exp)),
    ("`r` must be a number", lambda: vide(r="x**2")),
    ("`q` has shape", lambda: tiba.solve(vide(q=lambda x: jnp.array([x, x])))),
    ("`r` failed.*KeyError", lambda: tiba.solve(vide(r=lambda x: {}["rate"]))),
    ("`r`.*jax.numpy", lambda: jax.jit(lambda a: tiba.solve(vide(r=lambda x: np.sin(a * x))))(1.0)),
    ("coefficients", lambda: linear(coefficients=[])),
    ("integrals", lambda: linear(integrals=[tiba.PowerKernel(0.5)])),
    ("Extend `coefficients`", lambda: linear(integrals=[tiba.caputo(0.5)])),
    ("NonlinearIDE", lambda: linear(integrals=[tiba.Volterra(1, integrand=lambda t, y: y[0])])),
    ("`rhs` takes the wrong", lambda: nonlinear(rhs=lambda x, y: y[0])),
    (r"y\[2\]", lambda: tiba.solve(nonlinear(rhs=lambda x, y, m: y[2]))),
    (r"memory\[0\]", lambda: tiba.solve(nonlinear(rhs=lambda x, y, m: m[0]))),
    ("`rhs` returns shape", lambda: tiba.solve(nonlinear(rhs=lambda x, y, m: jnp.ones(2)))),
    ("`rhs`.*jax.numpy", lambda: tiba.solve(nonlinear(rhs=lambda x, y, m: np.sin(y[0])))),
    ("guess", lambda: tiba.solve(nonlinear(guess=np.nan))),
    ("nonlinear", lambda: tiba.assemble(nonlinear())),
    ("size.*limit", lambda: tiba.Mapped(10**6)),
    ("size.*limit", lambda: tiba.Uniform(10**6)),
    ("size.*limit", lambda: tiba.solve(vide(breakpoints=np.linspace(0, 1, 400)))),
    ("size", lambda: tiba.Mapped(16.5)),
    ("grading", lambda: tiba.Mapped(grading=0)),
    ("singular", lambda: tiba.Uniform(singular="exact")),
    ("margin", lambda: tiba.Uniform(margin=1e-4)),
    ("method", lambda: tiba.solve(vide(), 64)),
    ("problem", lambda: tiba.solve(power_law)),
    ("tol", lambda: tiba.solve(vide(), tol=-1)),
    ("`x`.*outside", lambda: tiba.solve(power_law())([2, 3.1])),
    ("derivative", lambda: tiba.solve(power_law())(2, derivative=3)),
    ("outside", lambda: jax.jit(lambda gamma: tiba.solve_adaptive(power_law(gamma)))(0.5)),
    ("gamma", lambda: tiba.solve(jax.tree.map(lambda number: number - 2, power_law()))),
]


@pytest.mark.parametrize("words, action", INVALID, ids=[words for words, _ in INVALID])
def test_invalid_input_is_named(words, action):
    with pytest.raises((ValueError, TypeError), match=words):
        action()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [tiba.solve, tiba.solve_adaptive])
@pytest.mark.parametrize("end", [0, 1], ids=["many solutions", "none"])
def test_no_unique_solution(solver, end):
    with pytest.raises(tiba.SolveError, match="singular") as raised:
        solver(catalogue.resonant(end))
    assert raised.value.status is tiba.Status.SINGULAR


def test_a_free_constant_is_refused():
    with pytest.raises(tiba.SolveError, match="singular"):
        tiba.solve(vide(boundary=tiba.neumann(1, 1)))


def test_non_finite_data_are_named():
    with pytest.raises(tiba.SolveError, match="`r` is not finite"):
        tiba.solve(vide(r=lambda x: np.log(x - 0.5)))
    with pytest.raises(tiba.SolveError, match="`boundary` is not finite"):
        tiba.solve(vide(boundary=tiba.dirichlet(np.inf, 0)))


def test_traced_faults_give_nan_values_and_gradients():
    def value(q, end, x):
        solution = tiba.solve(vide(q=q, interval=(0, end)))
        return solution(x), solution.status

    rows = np.array([[1, 1, 0.5], [-(np.pi**2), 1, 0.5], [1, -1, -0.5], [1, 1, 2]]).T
    (values, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True)))(*rows)
    assert status.tolist() == [0, tiba.Status.SINGULAR, tiba.Status.INVALID, 0]
    assert values[0] == pytest.approx(np.sinh(0.5) / np.sinh(1)) and np.isfinite(slopes[0])
    assert np.isnan(values[1:]).all() and np.isnan(slopes[1:]).all()


def test_an_unresolved_answer_warns_and_keeps_its_values():
    with pytest.warns(tiba.AccuracyWarning, match="kernel is not resolved"):
        solution = tiba.solve(fading(1000))
    assert not solution.ok and "KERNEL_UNRESOLVED" in repr(solution)
    assert 0 < catalogue.error(solution, {2: catalogue.FADING[1000]}) < solution.error_estimate
    with pytest.warns(tiba.AccuracyWarning, match="max_size"):
        assert not tiba.solve_adaptive(fading(1e5), max_size=48).ok


def test_an_undeclared_jump_suggests_breakpoints():
    with pytest.warns(tiba.AccuracyWarning, match="breakpoints"):
        tiba.solve(catalogue.bagley_torvik(breakpoints=()), tol=1e-4)


BOUNDED = {
    "Josephson": catalogue.josephson(),
    "renewal": catalogue.renewal(),
    "Brusselator": catalogue.with_caputo(catalogue.brusselator, [0.8, 0.7], [1.2, 2.8], 100),
    "epidemic": catalogue.with_caputo(catalogue.epidemic, [0.9, 0.8, 1], [0.999, 0.001, 0], 100),
    "late renewal": catalogue.renewal(1.4, 12000, 3, catalogue.late_generation_time),
    "flame": nonlinear(
        interval=(0, 2e3), rhs=lambda x, y, m: y[0] ** 2 - y[0] ** 3, boundary=tiba.initial(1e-3)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("size", [16, 48])
@pytest.mark.parametrize("name", BOUNDED)
def test_a_grid_that_is_too_coarse_is_no_blow_up(name, size):
    status = jax.jit(lambda: tiba.solve(BOUNDED[name], tiba.Mapped(size)).status)()
    assert status not in (tiba.Status.BLOW_UP, tiba.Status.OK)


def test_only_solve_advises_solve_adaptive():
    with pytest.raises(tiba.SolveError, match="too coarse.*solve_adaptive"):
        tiba.solve(BOUNDED["flame"], tiba.Mapped(8))
    with pytest.raises(tiba.SolveError, match="too coarse") as raised:
        tiba.solve_adaptive(BOUNDED["flame"], max_size=8)
    assert "solve_adaptive" not in str(raised.value)


def test_nan_on_a_trial_value_is_named():
    with pytest.raises(tiba.SolveError, match="NaN on a trial value") as raised:
        tiba.solve(
            nonlinear(interval=(0, 3), rhs=lambda x, y, m: -1 - y[0] ** 1.5), tiba.Mapped(16)
        )
    assert raised.value.status is tiba.Status.RHS_UNDEFINED
