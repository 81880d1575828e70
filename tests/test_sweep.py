import jax
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.models import fading, power_law
from benchmarks.references import fading_solution, power_solution
from tiba_jax.studies.cache import compiled_for

from . import catalogue

GAMMAS = list(catalogue.POWER_LAW)
VALUES, SLOPES = np.array(list(catalogue.POWER_LAW.values())).T


def test_one_compilation_serves_every_batch_size(compilations, capsys):
    traces = []

    def model(params):
        traces.append(None)
        return power_law(params["gamma"], params["q"])

    def run(gammas, q=1.0, **options):
        params = {"gamma": gammas, "q": q}
        return jax.device_get(tiba.sweep(model, params, at=[2, 3], chunk_size=3, **options))

    result = run(GAMMAS)
    np.testing.assert_allclose(result.values, np.stack([VALUES, [0.5] * 4], 1), atol=1e-13)
    assert len(traces) == len(compilations) == 1 and "4 OK" in repr(result)
    assert not capsys.readouterr().err

    assert run(np.full(11, 0.5), 2.0, progress=True).values[10, 0] == pytest.approx(
        power_solution(0.5, q=2)(2)
    )
    assert "100%" in capsys.readouterr().err
    assert run([]).values.shape == (0, 2)
    with pytest.warns(tiba.AccuracyWarning, match=r"1 INVALID \(index 1\)"):
        result = run([0.0, -2.0, 0.5])
    np.testing.assert_allclose(result.values[:, 0], [VALUES[2], np.nan, VALUES[3]], atol=1e-13)
    with pytest.raises(ValueError, match="`at`.*outside"):
        tiba.sweep(model, {"gamma": GAMMAS, "q": 1.0}, at=[2, 4], chunk_size=3)
    assert len(traces) == len(compilations) == 1


def test_unresolved_members_are_solved_again_only_without_a_method():
    rates = [1.0, 400.0, 20.0]
    with pytest.warns(tiba.AccuracyWarning, match="index 1"):
        fixed = tiba.sweep(fading, rates, at=2, method=tiba.Mapped(48))
    refined = tiba.sweep(fading, rates, at=2)
    assert fixed.ok.tolist() == [True, False, True] and refined.ok.all()
    assert refined.values[1] == pytest.approx(fading_solution(400.0)(2), rel=1e-9)


def test_a_system_and_its_derivative_in_float32(float32):
    result = tiba.sweep(
        catalogue.rotation, np.ones(2), at=[1.0], derivative=1, method=tiba.Mapped(16)
    )
    assert result.values.dtype == np.float32
    np.testing.assert_allclose(result.values, [[[-np.sin(1), -np.cos(1)]]] * 2, atol=1e-5)


def test_under_jit_and_grad():
    gradient = jax.jit(jax.grad(lambda gammas: tiba.sweep(power_law, gammas, at=2).values.sum()))
    np.testing.assert_allclose(gradient(np.array(GAMMAS)), SLOPES, rtol=1e-9)


def test_a_model_may_close_over_a_traced_value():
    def total(q):
        return tiba.sweep(lambda gamma: power_law(gamma, q), GAMMAS, at=2).values

    assert jax.eval_shape(jax.vmap(total), np.ones(3)).shape == (3, 4)


def test_shared_work_is_not_repeated():
    def program(model):
        return str(jax.make_jaxpr(jax.vmap(lambda p: tiba.solve(model(p))(2.0)))(np.ones(77)))

    for model in (lambda r: power_law(r=r), lambda v: power_law(boundary=tiba.dirichlet(v, 0))):
        assert "77,49,49]" not in program(model)
    assert "77,49,49]" in program(lambda q: power_law(q=q))
    assert "77,48]" in program(power_law) and "77,48]" not in program(lambda q: power_law(q=q))


def test_compiled_work_is_dropped_when_the_model_reads_new_values():
    settings, table, calls = {"q": 1}, np.zeros(3), [0]

    def helper():
        return settings["q"] + table.sum()

    def model(_):
        calls[0] += 1
        return helper()

    def is_kept():
        with compiled_for(model) as store:
            kept = bool(store)
            store["compiled"] = model(None)
            return kept

    assert [is_kept(), is_kept()] == [False, True]
    calls[0] = 0
    assert is_kept()
    settings["q"] = 2
    assert [is_kept(), is_kept()] == [False, True]
    table[1] = 5
    assert not is_kept()


@pytest.mark.parametrize(
    "words, model, params",
    [
        ("leading axis", power_law, {"a": np.ones(2), "b": np.ones(3)}),
        ("leading axis", power_law, 0.5),
        ("numbers", power_law, ["a"]),
        ("`model`", power_law(), [0.5]),
        ("`model`", lambda gamma: gamma, [0.5]),
    ],
)
def test_invalid_input_is_named(words, model, params):
    with pytest.raises((TypeError, ValueError), match=words):
        tiba.sweep(model, params, at=2)
