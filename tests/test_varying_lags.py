"""Lags that vary with x, and points that depend on y."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks import lag_families, trust
from benchmarks.references import delays
from benchmarks.references import varying_lags as public
from tiba_jax import Delay, Status, Table, initial
from tiba_jax.methods.marching.steps.scouting import needs_scouting
from tiba_jax.problems.equations import lower
from tiba_jax.solve.discrete import discretise

SLOW = pytest.mark.slow
QUICK = ("the pantograph", "B2", "F2")


def falling(*terms, end=5, **options):
    """y' = −(the sum of the terms), from 1."""
    options = dict(coefficients=[0, 1], boundary=initial(1)) | options
    return tiba.LinearIDE(interval=(0, end), integrals=terms, **options)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=SLOW) for name in public.SOLVED]
)
def test_public_problems(name):
    make, exact = public.SOLVED[name]
    y = tiba.solve(make())
    x = np.linspace(*map(float, y.interval), 101)
    assert y.ok and np.abs(y(x) - exact(x)).max() < 1.5e-8 * np.abs(exact(x)).max()


def test_pauls_kinks_are_located():
    y = tiba.solve(public.paul())
    assert y.ok and abs(y(5.5) - 4.241412295056518) < 1e-10
    np.testing.assert_allclose(y._series.anchors[1:3], [4, 4 + 2 * math.log(2)], rtol=1e-10)


@pytest.mark.parametrize("before", [0.5, 1.0])
def test_the_places_of_kinks_get_a_pass_of_their_own_if_the_history_jumps(before):
    system = discretise(lower(public.paul(before)), tiba.Marching()).system
    assert bool(needs_scouting(system)) == (before != 1)


@SLOW
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_derivative_of_pauls_solution_in_its_history(mode):
    slope = jax.jit(mode(lambda before: tiba.solve(public.paul(before))(5.5)))(0.5)
    ends = map(public.paul_at_its_end, (0.5001, 0.4999))
    assert float(slope) == pytest.approx(np.subtract(*ends) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("as_table", [False, pytest.param(True, marks=SLOW)])
def test_a_solution_that_ends_says_where_and_why(as_table):
    with pytest.raises(tiba.SolveError, match=r"x = 1\.033057.*solution ends there"):
        tiba.solve(public.elsgolts(as_table=as_table))
    y = tiba.solve(public.elsgolts(1.03, as_table))
    np.testing.assert_allclose(y([0.5, 1.02]), [-0.25, 0.11], rtol=1e-9)


@SLOW
def test_waltmans_antibodies():
    y = tiba.solve(public.waltman())
    assert y.ok
    np.testing.assert_allclose(y(300.0)[1:], public.WALTMAN_AT_300[1:], rtol=5e-4)


@SLOW
@pytest.mark.parametrize(
    "name", ["a point that moves backward", "neutral kinks", "kinks that follow y"]
)
def test_a_family_is_within_its_tolerance_and_has_its_gradients(name):
    errors = trust.event_errors(lag_families.KINDS[name], 3, seed=1)
    assert len(errors) == 3 and errors[:, 0].max() <= 1 and errors[:, 1].max() < 1e-6


@SLOW
def test_reading_ahead_or_beyond_the_history_stops_the_solve():
    history = Table([-2, -1, 0], [1, 1, 1])
    with pytest.raises(tiba.SolveError, match=r"x = 2\.0000.*read the future") as stop:
        tiba.solve(falling(Delay(lambda x: 1 - x / 2), history=history), tol=1e-8)
    assert stop.value.status is Status.READS_AHEAD
    with pytest.raises(tiba.SolveError, match=r"x = 1\.(0000\d*\.)? .*Extend that table"):
        tiba.solve(falling(Delay(lambda x: 1 + 2 * x), history=history), tol=1e-8)


@SLOW
@pytest.mark.parametrize(
    "lag",
    [lambda x: 1.0, lambda x: np.cos(0 * x) + math.sin(0 * x), Table([0, 2, 5], [1, 1, 1])],
    ids=["JAX", "NumPy", "a table"],
)
def test_a_lag_that_only_seems_to_vary_beside_a_constant_one_doses_and_an_integral(lag):
    others = Delay(0.7, factor=0.3), tiba.Volterra(tiba.Convolution(lambda u: jnp.exp(-u)))
    options = dict(events=[tiba.Jump([1.3, 2], 1)], history=lambda x: math.cos(x) + 1)
    found, expected = (
        tiba.solve(falling(Delay(own), *others, **options), tol=1e-8) for own in (lag, 1)
    )
    x = np.linspace(0, 5, 38)
    assert found.ok and np.abs(found(x) - expected(x)).max() < 1e-8


@SLOW
def test_a_lag_that_jumps_and_its_derivative_in_the_place():
    def value(place):
        return tiba.solve(falling(Delay(lambda x: jnp.where(x < place, 3, 0)), end=2))(2.0)

    found = jax.jit(jax.value_and_grad(value))(0.4)
    np.testing.assert_allclose(found, [0.6 * np.exp(-1.6), -0.4 * np.exp(-1.6)], rtol=1e-8)


@SLOW
def test_a_narrow_pulse_in_the_history_or_in_the_past_is_not_stepped_over():
    def pulse(x):
        return jnp.exp(-((x / 0.02) ** 2)) / (0.02 * np.sqrt(np.pi))

    late = Delay(lambda x: 20 + x / 2)
    y = tiba.solve(falling(late, end=30, history=lambda x: pulse(x + 13.3), boundary=initial(0)))
    assert y.ok and abs(y(30.0) + 2) < 1e-7
    reading = Delay(lambda x: 10 + x / 2, factor=[[0, 0], [-1, 0]])
    options = dict(coefficients=[[1, 0], [0.001, 1]], boundary=initial([0, 0]))
    y = tiba.solve(falling(reading, end=60, forcing=lambda x: [pulse(x - 7.7), 0], **options))
    assert y.ok and abs(y(60.0)[1] - 2) < 1e-7


@SLOW
def test_a_fractional_equation_with_its_singular_echoes():
    terms = dict(rhs=lambda x, y, memory: -memory[0], integrals=[Delay(lambda x: 1 + 0 * x)])
    y = tiba.solve(tiba.FractionalDE(interval=(0, 5), order=0.5, boundary=initial(1), **terms))
    assert y.ok and abs(y(5.0) - 0.26714627153101) < 1e-8


@SLOW
def test_far_from_zero_and_in_other_units():
    def rhs(x, y, memory):
        return memory[0] / 1000

    delay = Delay(at=lambda x, y: 738_000 + 1e12 * y[0])
    terms = dict(order=1, rhs=rhs, integrals=[delay], history=0.5e-9, boundary=initial(1e-9))
    y = tiba.solve(tiba.NonlinearIDE(interval=(740_000, 743_500), **terms))
    assert y.ok and float(y(743_500.0)) == pytest.approx(4.241412295056518e-9, rel=1e-8)


@SLOW
def test_float32(float32):
    y = tiba.solve(public.paul())
    assert y.ok and abs(y(5.5) - 4.2414123) < 1e-3
    y = tiba.solve(public.b2())
    assert y.ok and abs(y(8.0) - public.b2_solution(8.0)) < 3e-4


@SLOW
def test_a_sweep_with_a_member_that_reads_ahead_and_a_fit():
    def model(q):
        return public.pantograph(q=q, end=3)

    with pytest.warns(tiba.AccuracyWarning, match="READS_AHEAD"):
        swept = tiba.sweep(model, [0.2, 1.5, 0.9], at=3.0)
    expected = [public.pantograph_series(3, q=q) if q < 1 else np.nan for q in (0.2, 1.5, 0.9)]
    np.testing.assert_allclose(swept.values, expected, rtol=1e-8)
    x = np.linspace(0.1, 3, 20)
    fit = tiba.calibrate(model, 0.3, x, [public.pantograph_series(own, q=0.6) for own in x])
    assert fit.ok and float(fit.params) == pytest.approx(0.6, rel=1e-6)


@SLOW
def test_an_unknown_lag_is_fitted():
    x = np.linspace(0.05, 5, 100)
    exact = delays.method_of_steps(lambda x, y, past: -past[0], [1.0], np.cos, 1.0, 5)(x)[:, 0]
    y = exact + 1e-4 * np.random.default_rng(0).normal(size=len(x))
    start = tiba.Unknown((0, 5), 0.9, size=6, positive=True)
    fit = tiba.calibrate(lambda lag: falling(Delay(lag), history=jnp.cos), start, x, y)
    assert fit.ok and np.all(abs(fit.params(x) - 1) < 4 * fit.stderr(x))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: Delay(), TypeError, "either a `lag`"),
        (lambda: Delay(1, at=lambda x, y: x), TypeError, "either a `lag`"),
        (lambda: Delay(at=lambda x: x), TypeError, "lambda x, y"),
        (lambda: falling(Delay(at=lambda x, y: y[0])), ValueError, "LinearIDE cannot"),
        (lambda: falling(Delay(lambda x: [x, x])), ValueError, "one real number"),
        (lambda: falling(Delay(Table([0, 1], [1, 1]))), ValueError, "does not cover"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        tiba.solve(call())
