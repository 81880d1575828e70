"""Doses, events, switches that nobody declared, and integrals that read the history."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx

import tiba_jax as tiba
from benchmarks import event_families, trust
from tiba_jax import Event, Jump, Status, initial

slow = pytest.mark.slow


def ode(end, coefficients, *start, **terms):
    return tiba.LinearIDE(
        interval=(0, end), coefficients=coefficients, boundary=initial(*start), **terms
    )


def fractional(end, order, rhs, start, *events):
    terms = dict(order=order, rhs=rhs, boundary=start, events=events)
    return tiba.FractionalDE(interval=(0, end), **terms)


def found(times):
    return np.asarray(times)[~np.isnan(times)]


def test_doses_under_a_fractional_derivative():
    y = tiba.solve(fractional(8, 0.7, lambda x, y: -0.3 * y, initial(1), Jump([6, 2, 4], 1)))
    assert y.ok and abs(y(8.0) - 1.79314713797603) < 1e-8 and y.events[0].tolist() == [2, 4, 6]
    assert abs(y(4.0, side="right") - y(4.0) - 1) < 1e-8 and y(3.0, side="right") == y(3.0)


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_gradients_in_the_times_and_sizes_of_doses_even_where_they_meet(mode):
    def value(p):
        doses = [Jump(p[:3], p[3:]), Jump(0, 1)]
        return tiba.solve(ode(3, [1, 1], 0, events=doses, breakpoints=[1]))(3.0)

    times, sizes = np.array([1.0, 1.0, 2.5]), np.array([2.0, 3.0, 5.0])
    end, gradient = jax.jit(lambda p: (value(p), mode(value)(p)))(np.append(times, sizes))
    assert abs(end - np.exp(-3) - sizes @ np.exp(times - 3)) < 1e-10
    assert np.allclose(gradient, np.append(sizes * np.exp(times - 3), np.exp(times - 3)), 1e-8)


@slow
def test_a_dose_comes_round_again_through_a_lag():
    """y' = y(x−1) from nothing: a dose at t gives Σ (x − t − k)ᵏ / k!."""

    def value(times):
        return tiba.solve(
            ode(3.5, [0, 1], 0, integrals=[tiba.Delay(1, factor=-1)], events=Jump(times, 1))
        )(3.5)

    value, gradient = jax.jit(jax.value_and_grad(value))(np.array([1.0, 2.0]))
    assert abs(value - (1 + 1.5 + 0.125) - (1 + 0.5)) < 1e-9 and np.allclose(
        gradient, [-1.5, -1], 1e-8
    )


@slow
def test_a_system_and_a_slope_that_jumps_under_an_order_above_one():
    kicks = Jump([1, 2], [[1, 0], [0, 2]]), Jump(1.5, 3, derivative=1)
    y = tiba.solve(
        fractional(
            3, [1.5, 0.5], lambda x, y: y * jnp.array([0, -1]), initial([0, 0], [0, 0]), *kicks
        )
    )
    assert y.ok and np.allclose(y(3.0), [1 + 3 * 1.5, 2 * erfcx(1)], 1e-8)


@slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_switch_in_x_needs_no_breakpoint(mode):
    def value(a):
        y = tiba.solve(ode(3, [1, 1], 0, forcing=lambda x: jnp.where(x > a, 1, 0)))
        return y(3.0), y.ok

    slope, ok = jax.jit(mode(value, has_aux=True))(1.1)
    assert ok and abs(slope + np.exp(-1.9)) < 1e-8


def test_a_pulse_far_narrower_than_any_scan_is_found():
    y = tiba.solve(ode(3, [0, 1], 0, forcing=lambda x: 1e6 * ((x > 1) & (x < 1 + 1e-6))))
    assert y.ok and abs(y(3.0) - 1) < 1e-8


@slow
def test_a_switch_on_a_delayed_value():
    def value(c):
        def rhs(x, y, memory):
            return jnp.where(memory[0] < c, 1, 0.25)

        terms = dict(integrals=[tiba.Delay(1)], boundary=initial(0))
        return tiba.solve(tiba.NonlinearIDE(interval=(0, 3), order=1, rhs=rhs, **terms))(3.0)

    assert np.allclose(jax.jit(jax.value_and_grad(value))(0.7), [2.025, 0.75], rtol=1e-8)


@slow
def test_theophylline():
    """The concentrations are those of Upton's first subject, in R's data sets."""
    x = [0.25, 0.57, 1.12, 2.02, 3.82, 5.1, 7.03, 9.05, 12.12, 24.37]
    y = [2.84, 6.57, 10.5, 9.66, 8.58, 8.36, 7.47, 6.89, 5.94, 3.28]

    def model(p):
        return ode(25, [p[2], 1], 0, forcing=lambda x: jnp.where(x < p[0], 4.02 / (p[1] * p[0]), 0))

    fit = tiba.calibrate(model, np.array([1, 0.4, 0.05]), x, y)
    assert fit.ok and np.allclose(fit.params, [0.9032, 0.3821, 0.04988], 2e-4)
    assert np.allclose(fit.stderr, [0.025, 0.0045, 0.0019], 0.03) and abs(fit.cost - 0.2368) < 1e-5


@slow
def test_the_rocking_suitcase():
    def rhs(x, y, memory):
        (angle, side), push = y[0], 0.75 * jnp.sin(1.37 * x + np.arcsin(0.248 / 0.75))
        return [jnp.sin(angle) - 0.248 * side * jnp.cos(angle) - memory[0][0] + push, 0]

    def upright(x, y):
        return y[0][0]

    events = [
        Event(upright, by=lambda x, y: [0, -2 * y[0][1]]),
        Event(upright, by=lambda x, y: [-0.087 * y[1][0], 0], derivative=1),
        Event(lambda x, y: jnp.abs(y[0][0]) - np.pi / 2, stop=True),
    ]
    terms = dict(integrals=[tiba.Delay(0.1)], boundary=initial([0, 1], [0, 0]), events=events)
    y = tiba.solve(tiba.NonlinearIDE(interval=(0, 12), order=2, rhs=rhs, **terms))
    assert y.ok and np.allclose(found(y.events[1]), [4.516757065, 9.751053145], 0, 1e-8)
    assert abs(y.reached - 11.670393497) < 1e-8 and np.isnan(y(11.7)).all()


@slow
def test_a_fractional_neuron():
    y = tiba.solve(
        fractional(10, 0.6, lambda x, y: 1.5 - y, initial(0), Event(lambda x, y: y - 1, by=-1))
    )
    assert y.ok and np.allclose(
        found(y.events[0]), [1.61956803305784, 5.00778661704596, 9.90789587266174], 1e-8
    )


def ball(end, restitution, height=1.0):
    bounce = Event(lambda x, y: y[0], by=lambda x, y: -(1 + restitution) * y[1], derivative=1)
    return ode(end, [0, 0, 1], height, 0, forcing=-2, events=[bounce])


def test_a_ball_bounces_until_it_chatters():
    y = tiba.solve(ball(2.9, 0.5))
    assert y.ok and np.allclose(found(y.events[0]), [1, 2, 2.5, 2.75, 2.875], 1e-12)
    with pytest.raises(tiba.SolveError, match=r"as far as x = 2\.99.*chatters") as raised:
        tiba.solve(ball(4, 0.5))
    assert raised.value.status is Status.TOO_MANY_EVENTS


@slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_gradients_of_the_time_of_an_event_in_a_batch_with_a_bad_member(mode):
    def third(p):
        y = tiba.solve(ball(2.8, *p), tiba.Marching(panels=256, events=32))
        return y.events[0][2], y.status

    members = np.array([[0.5, 1.0], [0.1, 1.0], [0.6, 0.81]])
    slopes, status = jax.jit(jax.vmap(mode(third, has_aux=True)))(members)
    e, root = members[::2, 0], members[::2, 1] ** 0.5
    expected = np.stack([root * (2 + 4 * e), (1 + 2 * e + 2 * e**2) / 2 / root], axis=1)
    assert status.tolist() == [0, Status.TOO_MANY_EVENTS, 0] and np.allclose(
        slopes[::2], expected, 1e-8
    )


def test_two_crossings_on_one_panel_their_directions_and_a_stop():
    def dip(x, y):
        return (y[0] - 1.23) ** 2 - 1e-8

    events = [Event(dip), Event(dip, direction=1), Event(lambda x, y: y[0] - 2, stop=True)]
    y = tiba.solve(ode(30, [0, 1], 0, forcing=1, events=events))
    assert y.ok and np.allclose(found(y.events[0]), [1.2299, 1.2301], 1e-9)
    assert np.allclose(found(y.events[1]), [1.2301], 1e-9) and abs(y.reached - 2) < 1e-12
    assert abs(y.integral() - 2) < 1e-10 and np.isnan(y(2.1)) and y.interval[1] == 30


@slow
def test_a_dose_that_carries_y_past_a_threshold_fires_the_event():
    def value(time):
        events = [Jump(time, 2), Event(lambda x, y: y[0] - 1, by=-1.5, direction=1)]
        return tiba.solve(ode(3, [1, 1], 0, events=events))(3.0)

    assert np.allclose(jax.jit(jax.value_and_grad(value))(1.0), 0.5 * np.exp(-2), rtol=1e-8)


@slow
def test_sliding_is_refused_and_a_guard_is_not():
    def first_order(rhs, end):
        return tiba.NonlinearIDE(interval=(0, end), order=1, rhs=rhs, boundary=initial(1))

    with pytest.raises(tiba.SolveError, match="as far as x = 2.*slides"):
        tiba.solve(first_order(lambda x, y, _: 0.5 - jnp.sign(y[0]), 3))
    y = tiba.solve(first_order(lambda x, y, _: jnp.where(y[0] > 0, -30 * y[0], 0), 50))
    assert y.ok and abs(y(0.1) - np.exp(-3)) < 1e-8


@slow
def test_a_sweep_in_float32(float32):
    heights = np.array([0.8, 1.0, 1.2])
    result = tiba.sweep(
        lambda h: ball(2.3, 0.7, h), heights, observe=lambda y, x, h: y.events[0][:1]
    )
    assert result.ok.all() and np.allclose(result.values[:, 0], heights**0.5, 1e-4)
    y = tiba.solve(fractional(8, 0.7, lambda x, y: -0.3 * y, initial(1), Jump([2, 4, 6], 1)))
    assert y.ok and abs(y(8.0) - 1.79314713797603) < 3e-4


@slow
@pytest.mark.parametrize("name", ["doses", "pulses", "a relay"])
def test_no_answer_that_is_ok_is_off_in_its_value_or_its_gradient(name):
    errors = trust.event_errors(event_families.KINDS[name], 3, seed=1)
    assert len(errors) == 3 and np.all(errors < [1, 1e-6])


def test_a_jump_in_a_convolution_is_named_with_its_remedy():
    pareto = tiba.Convolution(lambda u: jnp.where(u > 1, 2 / u**3, 0))
    with pytest.raises(tiba.SolveError, match="jumps at a lag.*support="):
        tiba.solve(ode(20, [0, 1], 1, integrals=[tiba.Volterra(pareto)]))


def window(width, **options):
    return tiba.Volterra(tiba.Convolution(1, support=(0, width)), **options)


@slow
def test_an_integral_reads_the_history():
    def value(width):
        y = tiba.solve(ode(1, [0, 1], 1, integrals=[window(width, from_history=True)], history=1))
        return y(1.0), y.ok

    for width in (1.0, 2.5):  # y'' = 1 − y, with y'(0) = −width
        (end, ok), slope = jax.jit(jax.value_and_grad(value, has_aux=True))(width)
        assert ok and abs(end - 1 + width * np.sin(1)) < 1e-10 and abs(slope + np.sin(1)) < 1e-8


def test_a_history_that_an_integral_does_not_read_is_pointed_out():
    with pytest.warns(UserWarning, match="from_history"):
        ode(1, [0, 1], 1, integrals=[window(1), tiba.Delay(1, factor=0)], history=1)
    ode(1, [0, 1], 1, integrals=[window(1, from_history=False), tiba.Delay(1)], history=1)
    with pytest.raises(ValueError, match="finite `support`"):
        tiba.Volterra(1, from_history=True)


@pytest.mark.parametrize(
    "event, method, message",
    [
        (Jump(1, 1), tiba.Mapped(), "cannot take `events`. Use Marching"),
        (Jump(5, 1), None, "inside the interval"),
        (Jump(1, 1, derivative=1), None, "the equation itself sets that one"),
        (Jump([1, 2], [1, 2, 3]), None, "one for each of the 2 points"),
        (Event(lambda x, y: y[0] > 1), None, "write y - c"),
        (Event(lambda x, y: y), None, "gives shape"),
    ],
)
def test_bad_events_are_refused(event, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tiba.solve(ode(3, [1, 1], 1, events=[event]), method)
