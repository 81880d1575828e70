"""`sweep` and `calibrate` answer for a model as it is now, and compile only for a new program."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import tiba_jax as tiba
from tiba_jax.studies.sweep.runner import _compiled
from tiba_jax.tracing.programs import KEPT_PROGRAMS

METHOD, X = tiba.Mapped(8), np.linspace(0, 1, 5)
GLOBAL = 1.0


def ramp(slope):
    terms = dict(coefficients=[0, 1], forcing=slope, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 1), **terms)


def swept(model):
    return float(tiba.sweep(model, [1.0], at=1, method=METHOD, chunk_size=1).values[0])


def fitted(model, **options):
    return float(tiba.calibrate(model, 0.7, X, 6 * X, method=METHOD, **options).params)


@dataclasses.dataclass(slots=True)
class Slots:
    value: float = 1.0


def sources():
    """Pairs of a way to read a number, and a way to change it."""

    class Settings:
        value = 1.0

        def read(self):
            return GLOBAL

    frame, slots, module = pd.DataFrame({"k": [1.0]}), Slots(), types.ModuleType("settings")
    module.value, spline, array = 1.0, CubicSpline([0, 1], [1, 1]), np.ones(3)
    nested = inner = {}
    for _ in range(12):
        nested = {"next": nested}
    inner["value"] = 1.0

    def deepest(config):
        return config["value"] if "value" in config else deepest(config["next"])

    return {
        "pandas column": (lambda: frame["k"].iloc[0], lambda v: frame.__setitem__("k", [v])),
        "slots": (lambda: slots.value, lambda v: setattr(slots, "value", v)),
        "class attribute": (lambda: Settings.value, lambda v: setattr(Settings, "value", v)),
        "module attribute": (lambda: module.value, lambda v: setattr(module, "value", v)),
        "global in a method": (Settings().read, lambda v: globals().update(GLOBAL=v)),
        "spline in place": (lambda: spline(0.3), lambda v: spline.c[-1].fill(v)),
        "array in place": (lambda: jnp.mean(array), array.fill),
        "nested": (lambda: deepest(nested), lambda v: inner.update(value=v)),
    }


@pytest.mark.parametrize("name", sources())
def test_an_edit_is_seen_and_compiles_nothing(name, compilations):
    read, write = sources()[name]
    model = lambda a: ramp(a * read())  # noqa: E731
    write(1.0)
    assert (swept(model), fitted(model)) == pytest.approx((1, 6))
    write(3.0)
    compilations.clear()
    assert (swept(model), fitted(model)) == pytest.approx((3, 2)) and not compilations


def test_a_model_defined_afresh_reuses_the_code(compilations):
    def run(shift):
        return swept(lambda a: ramp(lambda x: jax.nn.relu(a) + jnp.logaddexp(a, 0) * 0 + shift))

    assert run(1.0) == pytest.approx(2)
    compilations.clear()
    assert run(2.0) == pytest.approx(3) and not compilations


@pytest.mark.slow
def test_new_operations_and_a_new_penalty_are_seen():
    assert [swept(lambda a, f=f: ramp(f(a))) for f in (jnp.sin, jnp.cos)] == pytest.approx(
        [np.sin(1), np.cos(1)]
    )
    for weight in (0.01, 0.02):
        expected = 6 * X @ X / (X @ X + weight**2)
        assert fitted(ramp, penalty=lambda a, w=weight: w * a) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_changed_derivative_rule_is_seen():
    def stderr(factor):
        identity = jax.custom_jvp(lambda a: a)
        identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        model = lambda a: ramp(identity(a))  # noqa: E731
        return tiba.calibrate(model, 6.0, X, 6 * X, sigma=1, method=METHOD).stderr

    assert stderr(1.0) == pytest.approx(2 * stderr(2.0))


def test_the_cache_is_bounded():
    assert _compiled.cache_info().maxsize == KEPT_PROGRAMS < 100


def test_a_model_that_swallows_the_tracer_error_is_refused():
    def model(a):
        try:
            return ramp(float(a))
        except Exception:
            return ramp(0.0)

    for study in (swept, fitted):
        with pytest.raises(TypeError, match="`model`.*`try`"):
            study(model)
