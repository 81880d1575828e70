import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tiba_jax as tiba
from benchmarks.models import fading, power_law
from benchmarks.references import catalogue, fading_solution, power_solution
from tiba_jax.studies.chunks.chunked import Chunked

GAMMAS = list(catalogue.POWER_LAW)
VALUES, SLOPES = np.array(list(catalogue.POWER_LAW.values())).T


def test_one_compilation_serves_every_batch_size(compilations, capsys):
    def model(params):
        return power_law(params["gamma"], params["q"])

    def run(gammas, q=1.0, **options):
        params = {"gamma": gammas, "q": q}
        return jax.device_get(tiba.sweep(model, params, at=[2, 3], chunk_size=3, **options))

    result = run(GAMMAS)
    np.testing.assert_allclose(result.values, np.stack([VALUES, [0.5] * 4], 1), atol=1e-13)
    assert len(compilations) == 1 and "4 OK" in repr(result)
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
    assert len(compilations) == 1


@pytest.mark.slow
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


def ramp(slope):
    """y(1) is `slope`."""
    terms = dict(coefficients=[0, 1], forcing=slope, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 1), **terms)


def swept(model, params):
    result = tiba.sweep(model, params, at=1, method=tiba.Mapped(8), chunk_size=4)
    return jnp.where(result.ok, result.values, jnp.nan)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
def test_a_model_may_close_over_a_traced_value(transform):
    def total(q):
        return swept(lambda slope: ramp(slope * q**2), [1.0, 2.0]).sum()

    assert total(2.0) == pytest.approx(12)  # a concrete call first must not be reused
    assert transform(total)(2.0) == pytest.approx(12)


TABLE = jnp.array([2.0, 3.0, 5.0, 7.0], np.float32)
INTEGERS = {
    "negative power": (lambda k: 10**-k, [1, 2, 3]),
    "product": (lambda k: k * 10**9, [210, 70]),
    "large": (lambda k: k / 7, [210 * 10**9, 3]),
    "past 64 bits": (lambda k: k / 7, [10**30, 3]),
    "remainder": (lambda k: k % 2 + 1, [2**55, 2**55 + 1]),
    "index": (lambda k: TABLE[2 * k - 1], [1, 2, 1]),
    "index of a list": (lambda k: [2.0, 3.0, 5.0][k], [2, 0, 2]),
    "index and power": (lambda k: 10**-k * TABLE[k], [3, 1, 2, 1]),
    "seed": (lambda k: jax.random.uniform(jax.random.key(k)), [1, 2]),
}


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize("name", INTEGERS)
def test_integers_give_what_a_python_loop_gives(name, x64):
    slope, integers = INTEGERS[name]
    with jax.enable_x64(x64):
        expected = [float(slope(k)) for k in integers]
        np.testing.assert_allclose(swept(lambda k: ramp(slope(k)), integers), expected, rtol=1e-5)


def test_integers_with_different_uses_and_shared_ones():
    params = {"row": np.array([3, 0], np.uint8), "digits": [1, 2], "shared": 3}
    model = lambda p: ramp(TABLE[p["row"]] * 10 ** -p["digits"] * 2 ** -p["shared"])  # noqa: E731
    np.testing.assert_allclose(swept(model, params), [0.7 / 8, 0.02 / 8], rtol=1e-6)


def test_traced_integers_are_right_or_refused():
    def under_jit(slope):
        return jax.jit(lambda ks: swept(lambda k: ramp(slope(k)), ks))(np.array([1, 2]))

    np.testing.assert_allclose(under_jit(lambda k: 10**-k), [0.1, 0.01])
    np.testing.assert_allclose(under_jit(lambda k: TABLE[k]), [3, 5])
    with pytest.raises(TypeError, match="astype"):
        under_jit(lambda k: TABLE[k] * 10**-k)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_prng_keys_are_parameters(make):
    keys = jax.random.split(make(0), 3)
    values = swept(lambda key: ramp(jax.random.normal(key)), keys)
    np.testing.assert_allclose(values, [jax.random.normal(key) for key in keys])


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_under_a_mesh_of_the_user(kind):
    with jax.set_mesh(jax.make_mesh((1,), ("data",), axis_types=(kind,))):
        values = swept(ramp, jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [1, 2])


def test_an_interrupt_does_not_wait_for_chunks():
    rows = [jax.ShapeDtypeStruct((), float)]
    chunked = Chunked(lambda row, _: (row[0],), rows, (), jax.local_devices()[:1], 1)
    release, started, finished = threading.Event(), [], []

    def slow_after_the_first(blocks, *_):
        if blocks[0][0, 0] > 0:
            started.append(None)
            finished.append(release.wait(10))
        return (np.zeros((1, 1)),)

    def interrupt(_):
        raise KeyboardInterrupt

    chunked.program = chunked.program._replace(compiled=slow_after_the_first)
    with pytest.raises(KeyboardInterrupt):
        chunked(100, [np.arange(100.0)], (), interrupt)
    assert not finished and len(started) <= chunked.threads
    release.set()


def test_shared_work_is_not_repeated():
    def program(model):
        return str(jax.make_jaxpr(jax.vmap(lambda p: tiba.solve(model(p))(2.0)))(np.ones(77)))

    for model in (lambda r: power_law(r=r), lambda v: power_law(boundary=tiba.dirichlet(v, 0))):
        assert "77,49,49]" not in program(model)
    assert "77,49,49]" in program(lambda q: power_law(q=q))
    memory = "77,1,47,1,49]"
    assert memory in program(power_law) and memory not in program(lambda q: power_law(q=q))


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
