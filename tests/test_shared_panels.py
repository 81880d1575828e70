"""Marched sweeps, whose blocks share their panels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erfcx, wofz

import tiba_jax as tiba
from benchmarks import trust
from benchmarks.sweeps import on_shared_panels
from tiba_jax import FractionalDE, LinearIDE, NonlinearIDE, Status, initial
from tiba_jax.studies.sweep import steps
from tiba_jax.studies.sweep.runner import Runner

RATES = np.linspace(0.5, 2, 8)


def riccati(a):
    """y = a/(1 − ax), which blows up inside the interval if a ≥ 1."""
    return NonlinearIDE(
        interval=(0, 1), order=1, rhs=lambda x, y, memory: y[0] ** 2, boundary=initial(a)
    )


def wave(w, end=10):
    """y = cos wx."""
    memory = tiba.Volterra(1, factor=w**2)
    return LinearIDE(
        interval=(0, end), coefficients=[0, 1], integrals=[memory], boundary=initial(1)
    )


def relaxation(k):
    return FractionalDE(interval=(0, 9), order=0.5, rhs=lambda x, y: -k * y, boundary=initial(1))


@pytest.fixture
def plans(monkeypatch):
    """The plan of each program that a sweep runs. Every sweep of 8 members counts as large."""
    monkeypatch.setattr(steps, "_FEWEST_MEMBERS", 8)
    monkeypatch.setattr(steps, "_FEWEST_STEPS", 0)
    seen, original = [], Runner.compile

    def watched(runner, group, plan):
        seen.append((plan, len(group.members)))
        return original(runner, group, plan)

    monkeypatch.setattr(Runner, "compile", watched)
    return seen


def test_bad_members_spoil_no_other_and_keep_their_own_status(plans):
    starts = np.append(np.linspace(-3, 0.9, 21), [np.nan, 2, 1.5])
    with pytest.warns(tiba.AccuracyWarning):
        result = tiba.sweep(riccati, starts, at=1, method=tiba.Marching(panels=512))
    np.testing.assert_allclose(result.values[:21], starts[:21] / (1 - starts[:21]), rtol=1e-8)
    assert result.ok[:21].all() and np.isnan(result.values[21:]).all()
    assert result.status[21:].tolist() == [Status.RHS_UNDEFINED, Status.BLOW_UP, Status.BLOW_UP]
    assert [(plan.shares, count) for plan, count in plans] == [(False, 8), (True, 24), (False, 3)]


@pytest.mark.slow
def test_a_member_that_holds_the_rest_back_leaves_the_block():
    rates = np.append(np.linspace(0.5, 2, 31), 300)
    result = on_shared_panels(wave, rates, 10.0, room=128)
    assert result.ok.tolist() == [True] * 31 + [False]
    np.testing.assert_allclose(result.values[:31], np.cos(10 * rates[:31]), atol=1e-8)


@pytest.mark.slow
def test_a_member_with_a_fast_kernel_has_no_say_in_the_cells():
    def fading(rate):
        memory = tiba.Volterra(tiba.Convolution(lambda u: rate * jnp.exp(-rate * u)))
        terms = dict(coefficients=[0, 1], integrals=[memory], boundary=initial(1))
        return LinearIDE(interval=(0, 10), **terms)

    rates = np.append(np.linspace(1, 2, 31), 1000)
    result = on_shared_panels(fading, rates, 3.0, room=128)
    assert result.ok.tolist() == [True] * 31 + [False]
    exact = [expm(3 * np.array([[0, -1], [rate, -rate]]))[0, 0] for rate in rates[:31]]
    np.testing.assert_allclose(result.values[:31], exact, atol=1e-8)


@pytest.mark.slow
def test_a_small_sweep_shares_its_panels_in_one_program(plans, monkeypatch, compilations):
    monkeypatch.setattr(steps, "_FEWEST_MEMBERS", 128)
    for count in (50, 100):
        rates = np.linspace(0.5, 2, count)
        compilations.clear()
        result = tiba.sweep(relaxation, rates, at=4.0)
        np.testing.assert_allclose(result.values, erfcx(2 * rates), atol=1e-8)
    assert [(plan.shares, count) for plan, count in plans] == [(True, 50), (True, 100)]
    assert not compilations


@pytest.mark.slow
def test_blocks_that_run_out_of_room_get_more(plans, monkeypatch):
    monkeypatch.setattr(steps, "_SPARE_ROOM", 0)
    monkeypatch.setattr(steps, "_LEAST_ROOM", 16)
    rates = np.linspace(10, 11, 16)
    result = tiba.sweep(wave, rates, observe=lambda y, x, w: y(10, 1) / w, method=tiba.Marching())
    np.testing.assert_allclose(result.values, -np.sin(10 * rates), atol=1e-7)
    _, (first, _), (second, count) = plans
    assert second.shares and count == 16 and (first.room, second.room) == (16, 64)


@pytest.mark.slow
def test_members_with_their_own_intervals_march_alone(plans):
    result = tiba.sweep(lambda w: wave(w, 10 * w), RATES, at=5, method=tiba.Marching(panels=128))
    np.testing.assert_allclose(result.values, np.cos(5 * RATES), atol=1e-8)
    assert plans and not any(plan.shares for plan, _ in plans)


def of_order(order):
    """y = x²."""
    gain = 2 * jnp.exp(-jax.lax.lgamma(3 - order))

    def rhs(x, y):
        return gain * x ** (2 - order) + x**4 - y**2

    return FractionalDE(interval=(0, 1), order=order, rhs=rhs, boundary=initial(0))


def rotating(k):
    return FractionalDE(
        interval=(0, 1), order=0.5, rhs=lambda x, y: [-k * y[1], k * y[0]], boundary=initial([1, 0])
    )


def delayed(k):
    terms = dict(coefficients=[0, 1], integrals=[tiba.Delay(0.5, factor=k)], history=1)
    return LinearIDE(interval=(0, 1), boundary=initial(1), **terms)


def fading(k):
    memory = tiba.Volterra(tiba.Convolution(lambda lag: jnp.exp(-k * lag)))
    return LinearIDE(interval=(0, 1), coefficients=[1], integrals=[memory], forcing=1)


KINDS = {
    "the order varies": (of_order, RATES / 2.5, np.ones(8)),
    "the kernel varies": (fading, RATES, (RATES + np.exp(-1 - RATES)) / (1 + RATES)),
    "a system": (rotating, RATES, np.stack([wofz(RATES).real, wofz(RATES).imag], axis=1)),
    "complex": (relaxation, 1j * RATES, erfcx(1j * RATES)),
    "a delay": (delayed, RATES, 1 - RATES + RATES**2 / 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_block_has_the_right_answers(kind):
    model, params, exact = KINDS[kind]
    result = on_shared_panels(model, params, 1.0, room=128)
    assert result.ok.all()
    np.testing.assert_allclose(result.values, exact, atol=1e-8)


@pytest.mark.slow
def test_a_block_in_float32(float32):
    result = on_shared_panels(relaxation, RATES, 4.0, room=128)
    assert result.ok.all() and result.values.dtype == np.float32
    np.testing.assert_allclose(result.values, erfcx(2 * RATES), atol=1e-4)


@pytest.mark.slow
def test_a_block_of_unlike_stiff_members_can_be_trusted():
    errors = trust.shared_errors("stiff", 16, seed=7)
    assert len(errors) >= 14 and errors.max() <= 1


def test_neighbours_in_the_order_have_nearby_parameters():
    columns = np.random.default_rng(0).uniform(size=(2, 2048))
    order = steps.similar_together([columns[0], 1e6 * columns[1], np.ones(2048)], 2048)
    assert sorted(order) == list(range(2048))
    assert np.ptp(columns[:, order].reshape(2, -1, 128), axis=2).max() < 0.35
