"""Looking inside users' functions, and keeping their programs."""

import bdb
import itertools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import j0

import tiba_jax as tiba
from tiba_jax.studies.sweep import runner
from tiba_jax.tracing import programs
from tiba_jax.tracing.traces import trace

METHOD = tiba.Mapped(8)


def ramp(slope):
    terms = dict(coefficients=[0, 1], forcing=slope, boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 1), **terms)


def swept(model, params=(1.0,)):
    return tiba.sweep(model, np.array(params), at=1, method=METHOD, chunk_size=1).values[0]


@pytest.mark.parametrize(
    "read",
    [
        jax.checkpoint(lambda y: y[2]),
        lambda y: jax.lax.cond(y[0] > 0, lambda: y[2], lambda: y[0]),
        lambda y: jax.lax.scan(lambda total, _: (total + y[2], None), 0.0, length=2)[0],
        lambda y: jax.lax.scan(lambda total, i: (total + y[i], None), 0.0, np.arange(3))[0],
        lambda y: jax.lax.fori_loop(0, 3, lambda i, total: total + y[i], 0.0),
        lambda y: jax.lax.while_loop(lambda total: total < 1, lambda total: total + y[2], 0.0),
    ],
)
def test_an_index_past_the_end_is_found_in_any_inner_jaxpr(read):
    rhs = lambda x, y: jnp.stack([read(y), y[0]])  # noqa: E731
    problem = tiba.FractionalDE(interval=(0, 1), order=0.5, rhs=rhs, boundary=tiba.initial([1, 1]))
    with pytest.raises(ValueError, match="index 2 is out of range"):
        tiba.solve(problem)


def test_an_edit_to_a_rule_that_another_rule_calls_is_seen():
    def form(factor):
        inner, outer = jax.custom_jvp(lambda a: a), jax.custom_jvp(lambda a: a**2 / 2)
        inner.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
        outer.defjvp(lambda primals, tangents: (outer(*primals), inner(*primals) * tangents[0]))
        return trace(outer, 1.0).form

    assert form(1.0) == form(1.0) != form(2.0)


def test_a_change_of_the_random_generator_is_seen():
    draw = lambda: jax.random.normal(jax.random.key(0), (3,))[1]  # noqa: E731
    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            assert swept(lambda a: ramp(a * draw())) == pytest.approx(draw())


def test_products_in_a_model_have_the_highest_precision(float32):
    def values(members):
        return tiba.sweep(lambda p: ramp(p @ p), members, at=1, method=METHOD).values

    lines = jax.jit(values).lower(np.ones((4, 3))).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_solve_keeps_a_bounded_number_of_programs():
    for length in range(1, programs.KEPT_PROGRAMS + 3):
        assert programs.run_compiled(jnp.sum, {}, np.ones(length)) == length
    assert programs._jitted.cache_info().currsize == programs.KEPT_PROGRAMS


def test_a_custom_vjp_that_is_defined_once_compiles_once(compilations):
    double = jax.custom_vjp(lambda a: 2 * a)
    double.defvjp(lambda a: (2 * a, None), lambda _, bar: (2 * bar,))
    swept(lambda a: ramp(double(a)))
    compilations.clear()
    assert swept(lambda a: ramp(double(a)), [3.0]) == pytest.approx(6) and not compilations


@pytest.mark.slow
def test_a_numpy_kernel_where_x64_is_enabled_for_a_block():
    kernel = lambda x, t: t * j0(0 * x)  # noqa: E731
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            terms = dict(coefficients=[1], integrals=[tiba.Volterra(kernel)], forcing=1)
            y = tiba.solve(tiba.LinearIDE(interval=(0, 1), **terms), tiba.Marching())
            assert float(y(1.0)) == pytest.approx(np.exp(-0.5), abs=1e-10)
    finally:
        jax.config.update("jax_enable_x64", True)


def forcing_to_stop_in(x):
    return 2 * x


def test_a_debugger_stops_in_a_users_function_and_goes_on_after_it():
    class Debugger(bdb.Bdb):
        def user_line(self, frame):
            stops.append(frame.f_code.co_name)
            self.set_continue()

    def run():
        tracer = sys.gettrace()
        value = tiba.solve(ramp(forcing_to_stop_in), METHOD)(1.0)
        return value, sys.gettrace() == tracer

    stops, debugger, before = [], Debugger(), sys.gettrace()
    debugger.set_break(__file__, forcing_to_stop_in.__code__.co_firstlineno + 1)
    try:
        value, is_kept = debugger.runcall(run)
    finally:
        debugger.clear_all_breaks()
        sys.settrace(before)
    assert value == pytest.approx(1) and is_kept and "forcing_to_stop_in" in stops


def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    options = {"xla_has_no_such_option": True, "xla_backend_optimization_level": 0}
    assert programs.run_compiled(jnp.prod, options, np.arange(1.0, 5)) == 24
    monkeypatch.setattr(runner, "compiler_options", lambda *_, **__: dict(options))
    assert swept(lambda a: ramp(jnp.arcsinh(a))) == pytest.approx(np.arcsinh(1))


def test_the_fast_program_is_compiled_once_the_quick_one_has_paid_for_it(monkeypatch, compilations):
    ticks = itertools.count()  # so that every call takes one second
    monkeypatch.setattr(programs, "time", types.SimpleNamespace(perf_counter=lambda: next(ticks)))
    quick, fast = ({"xla_backend_optimization_level": level} for level in (0, 1))
    counts = []
    for _ in range(9):
        assert programs.run_quickly_at_first(jnp.ptp, quick, fast, np.arange(3.0)).item() == 2
        counts.append(len(compilations))
    assert counts == [1] * 7 + [2] * 2
