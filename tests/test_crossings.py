"""Crossings that are easy to lose: behind a kink, beside a breakpoint, or at one time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.references import delays
from tiba_jax.methods.marching.breaks import moving_edges


def sine(condition):
    terms = dict(events=[tiba.Event(condition)], boundary=tiba.initial(0, 1))
    return tiba.LinearIDE(interval=(0, 10), coefficients=[1, 0, 1], **terms)


@pytest.mark.parametrize(
    "distance",
    [
        lambda a: jnp.abs(a),
        pytest.param(lambda a: jnp.maximum(a, -a), marks=pytest.mark.slow),
        pytest.param(lambda a: jnp.sqrt(a**2), marks=pytest.mark.slow),
        pytest.param(lambda a: jnp.hypot(a, 0), marks=pytest.mark.slow),
        pytest.param(lambda a: jnp.where(a > 0, a, -a), marks=pytest.mark.slow),
        pytest.param(lambda a: jnp.max(jnp.stack([a, -a])), marks=pytest.mark.slow),
        pytest.param(lambda a: jax.nn.relu(a) + jax.nn.relu(-a), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("band", [1e-2, 1e-5])
def test_a_kink_in_a_condition(distance, band):
    solution = tiba.solve(sine(lambda x, y: distance(y[0] - 0.8) - band))
    rising = np.arcsin([0.8 - band, 0.8 + band])
    first = np.append(rising, np.pi - rising[::-1])
    expected = np.concatenate([first, first + 2 * np.pi, [np.nan]])
    np.testing.assert_allclose(solution.events[0][:9], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "condition",
    [lambda a: jnp.clip(a, -0.02, 0.02) ** 2 - 1e-4, lambda a: jnp.exp(-100 * abs(a)) - np.exp(-1)],
)
def test_a_kink_in_a_condition_that_is_level_elsewhere(condition):
    solution = tiba.solve(sine(lambda x, y: condition(y[0] - 0.8)))
    times = solution.events[0]
    assert solution.ok and np.isnan(times[8])
    np.testing.assert_allclose(np.abs(np.sin(times[:8]) - 0.8), 0.01, atol=1e-7)


def pulsed(is_on, **options):
    terms = dict(forcing=lambda x: jnp.where(is_on(x), 100.0, 0), boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 1000), coefficients=[0, 1], **terms, **options)


PULSES = [
    lambda x: jnp.abs(x - 500.305) < 0.005,
    lambda x: (x > 500.3) & (x < 500.31),
    lambda x: (x - 500.305) ** 2 < 0.005**2,
    lambda x: jnp.maximum(1 - jnp.abs(x - 500.305) / 0.01, 0) > 0.5,
]


@pytest.mark.parametrize(
    "is_on", [*PULSES[:2], *(pytest.param(p, marks=pytest.mark.slow) for p in PULSES[2:])]
)
@pytest.mark.parametrize("breakpoints", [[], [10], [10, 500.2, 600]])
def test_a_short_pulse(is_on, breakpoints):
    solution = tiba.solve(pulsed(is_on, breakpoints=breakpoints))
    assert solution.ok and abs(solution(1000.0) - 1) < 1e-8


def test_a_pulse_between_its_own_breakpoints_needs_no_march():
    for is_on in PULSES[:2]:
        solution = tiba.solve(pulsed(is_on, breakpoints=[500.3, 500.31]))
        assert isinstance(solution.method, tiba.Mapped) and abs(solution(1000.0) - 1) < 1e-9


@pytest.mark.slow
def test_a_pulse_that_moves_beside_a_breakpoint():
    def rise(half):
        return tiba.solve(pulsed(lambda x: jnp.abs(x - 500.305) < half, breakpoints=[10]))(1000.0)

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(rise))(0.005), [1, 200], rtol=1e-8)
    assert jax.jit(tiba.solve)(pulsed(PULSES[1], breakpoints=[10]))(1000.0) == pytest.approx(1)


@pytest.mark.parametrize("restitution", [0.0, 1e-12, 1e-7])
def test_a_ball_that_does_not_bounce_does_not_fall_through(restitution):
    def by(x, y):
        return -(1 + restitution) * y[1]

    floor = tiba.Event(lambda x, y: y[0], by=by, derivative=1, direction=-1)
    terms = dict(forcing=-9.81, events=[floor], boundary=tiba.initial(1, 0))
    with pytest.raises(tiba.SolveError, match="x = 0.4515.*at rest"):
        tiba.solve(tiba.LinearIDE(interval=(0, 2), coefficients=[0, 0, 1], **terms))


def clocks(limits, by):
    count = len(limits)
    resets = [
        tiba.Event(lambda x, y, k=k: y[0, k] - limits[k], by=by(k, np.eye(count)[k]), direction=1)
        for k in range(count)
    ]
    terms = dict(forcing=np.ones(count), events=resets, boundary=tiba.initial(np.zeros(count)))
    return tiba.solve(tiba.LinearIDE(interval=(0, 1.5), coefficients=[0, 1], **terms))


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3])
def test_events_at_one_time_keep_their_own_gradients(count):
    """A clock that goes back to 0 at c has the integral c²/2 + (1.5 − c)²/2."""

    def results(limits):
        solution = clocks(limits, lambda k, own: lambda x, y: -y[0, k] * own)
        return solution.integral(), jnp.stack([times[0] for times in solution.events])

    of_areas, of_times = jax.jit(jax.jacrev(results))(np.ones(count))
    np.testing.assert_allclose(of_areas, 0.5 * np.eye(count), atol=1e-7)
    np.testing.assert_allclose(of_times, np.eye(count), atol=1e-7)


@pytest.mark.slow
def test_events_with_one_condition_see_the_same_values_and_move_together():
    """The first resets y₀, and the second adds to y₁ what y₀ was before that."""

    def last(limit):
        def condition(x, y):
            return y[0, 0] - limit

        rises = [lambda x, y: y[0, 0] * np.array([-1, 0]), lambda x, y: y[0, 0] * np.array([0, 1])]
        events = [tiba.Event(condition, by=by, direction=1) for by in rises]
        terms = dict(forcing=np.array([1.0, 0]), events=events, boundary=tiba.initial([0, 0]))
        return tiba.solve(tiba.LinearIDE(interval=(0, 1.5), coefficients=[0, 1], **terms))(1.5)

    values, slopes = jax.jit(lambda c: jax.jvp(last, (c,), (1.0,)))(1.0)
    np.testing.assert_allclose([values, slopes], [[0.5, 1], [-1, 1]], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [0.04, 0.04 * np.sqrt(1.0001)])
def test_many_jumps_under_a_delay(spacing):
    """Each jump adds the fundamental solution, Σ (−1)ᵏ (x − kτ)ᵏ / k!."""
    times = spacing * np.arange(1, 501)
    terms = dict(integrals=[tiba.Delay(0.3)], events=[tiba.Jump(times, 0.01)], history=0)
    problem = tiba.LinearIDE(
        interval=(0, 20.02), coefficients=[0, 1], boundary=tiba.initial(0), **terms
    )
    orders = np.arange(68, dtype=np.longdouble)
    lags = np.longdouble(20.01) - times[:, None] - orders * 3 / 10
    series = np.where(lags > 0, (-lags) ** orders, 0) / np.cumprod(np.maximum(orders, 1))
    solution = tiba.solve(problem)
    assert solution.ok and abs(solution(20.01) - 0.01 * float(series.sum())) < 1e-8


@pytest.mark.slow
def test_the_gradient_of_two_neurons_stops_its_sweeps_at_rounding(monkeypatch):
    counts, substitute = [], moving_edges._substitute

    def counted(most, apply, rhs):
        def noted(vector):
            jax.debug.callback(lambda: counts.append(1))
            return apply(vector)

        return substitute(most, noted, rhs)

    monkeypatch.setattr(moving_edges, "_substitute", counted)
    slope = jax.jit(jax.grad(lambda current: tiba.solve(delays.neurons(current))(15.0)[0]))(79.0)
    assert slope == pytest.approx(1.542967, abs=1e-6) and 0 < len(counts) < 30


def test_an_algebraic_unknown_that_jumps_does_not_blow_up():
    coefficients = [np.array([[-1.0, 0], [-1, 1]]), np.array([1.0, 0])]
    terms = dict(forcing=lambda x: jnp.array([0, 5.0 * (x > 2.1)]), boundary=tiba.initial([1, 1]))
    solution = jax.jit(tiba.solve)(
        tiba.LinearIDE(interval=(0, 3), coefficients=coefficients, **terms)
    )
    assert solution.status != tiba.Status.BLOW_UP and "algebraic unknown" in solution.message


def test_room_for_too_many_events_is_refused_at_once():
    with pytest.raises(ValueError, match="`events` must be at most"):
        tiba.Marching(events=10**9)
