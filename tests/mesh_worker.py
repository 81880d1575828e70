"""One job of `test_devices.py`, in a process with four CPU devices: mesh_worker JOB."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import tiba_jax as tiba
from benchmarks.references import jobs, subjects
from tiba_jax.known import KNOWN, Known

RATES, STEP = np.append(np.linspace(0.5, 1.5, 7), np.nan), 1e-5
GOOD = ~np.isnan(RATES)


def dosed(k):
    """y' = −y, which rises by 1 at x = k."""
    dose, start = tiba.Jump(at=jnp.nan_to_num(k, nan=1.0)[None], by=k / k), tiba.initial(1)
    return tiba.LinearIDE(interval=(0, 4), coefficients=[1, 1], boundary=start, events=[dose])


def mesh_and_rates():
    mesh = jax.make_mesh((4,), ("members",), (AxisType.Explicit,))
    return mesh, jax.device_put(RATES, NamedSharding(mesh, P("members")))


def assert_right(found, exact, tol=1e-8):
    assert len(found.sharding.device_set) == 4 and not found.sharding.is_fully_replicated
    np.testing.assert_allclose(np.asarray(found)[GOOD], exact[GOOD], atol=tol)


def both_ways(known):
    """Values, statuses and gradients, beside one bad member."""
    (mesh, rates), x = mesh_and_rates(), known.end / 2

    def value(k):
        solution = tiba.solve(known.model(k), known.method)
        return solution(x), solution.ok

    batch = jax.vmap(jax.value_and_grad(value, has_aux=True))
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=P("members"), out_specs=P("members"))
    for function in (batch, mapped):
        (values, ok), slopes = jax.jit(function)(rates)
        assert np.array_equal(ok, GOOD)
        assert_right(values, known.exact(RATES, x))
        exact = (known.exact(RATES + STEP, x) - known.exact(RATES - STEP, x)) / (2 * STEP)
        assert_right(slopes, exact, 1e-7)


def shared_parameter():
    """The loss of a mini-batch, whose gradient is summed over the devices."""
    known, (mesh, _) = KNOWN["Marching"], mesh_and_rates()
    own = np.linspace(0.5, 1.5, 8)

    def values(scale, rates):
        return jax.vmap(lambda k: tiba.solve(known.model(scale * k), known.method)(2.0))(rates)

    mapped = jax.shard_map(values, in_specs=(P(), P("members")), out_specs=P("members"))
    exact = np.sum(known.exact(own * (1 + STEP), 2) - known.exact(own * (1 - STEP), 2)) / (2 * STEP)
    with jax.set_mesh(mesh):
        rates = jax.device_put(own, P("members"))
        for function in (values, mapped):
            slope = jax.jit(jax.grad(lambda s, k, f=function: f(s, k).sum()))(1.0, rates)
            np.testing.assert_allclose(slope, exact, rtol=1e-7)


def without_jit():
    known, (mesh, rates) = KNOWN["Mapped"], mesh_and_rates()
    batch = jax.vmap(lambda k: tiba.solve(known.model(k))(1.0))
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=P("members"), out_specs=P("members"))
    for function in (batch, mapped):
        assert_right(function(rates), known.exact(RATES, 1.0))


def studies():
    known, (mesh, rates) = KNOWN["Mapped"], mesh_and_rates()
    x, own = np.linspace(0, 1, 9), np.linspace(0.5, 1.5, 8)
    data = known.exact(own[:, None], x[None])

    def fitted(y):
        return tiba.calibrate(known.model, 1.0, x, y).params

    with jax.set_mesh(mesh):
        swept = tiba.sweep(known.model, jax.device_put(own, P("members")), at=1.0)
        np.testing.assert_allclose(swept.values, data[:, -1], atol=1e-8)
        values = jax.jit(lambda k: tiba.sweep(known.model, k, at=1.0).values)(rates)
        assert_right(values, known.exact(RATES, 1.0))
        np.testing.assert_allclose(fitted(data[0]), own[0], atol=1e-8)
        mapped = jax.shard_map(jax.vmap(fitted), in_specs=P("members"), out_specs=P("members"))
        for function in (jax.vmap(fitted), mapped):
            assert_right(jax.jit(function)(jax.device_put(data, P("members"))), own)


def many_fits():
    """Each device has a block of separate fits, or of joint ones."""
    job, study, rng = jobs.tissue(), subjects.study(4), np.random.default_rng(0)
    curves = job.y + 0.005 * rng.normal(size=(200, len(job.y)))
    apart = job.by_us(curves)
    for member in (0, 77, 199):
        for name, (value, error) in job.by_scipy(curves[member]).items():
            assert abs(apart.params[name][member] - value) < 0.02 * error
    studies = study.clean + 0.1 * rng.normal(size=(8, *study.y.shape))
    together = study.by_us(studies)
    assert apart.ok.all() and together.ok.all()
    for rate, y in zip(together.params["ke"], studies):
        np.testing.assert_allclose(rate, study.by_scipy(y)[0][-1], rtol=1e-4)


def shared_panels():
    """Each device has a block, with panels of its own."""
    known, rates = KNOWN["Marching"], np.geomspace(0.1, 10, 1000)
    swept = tiba.sweep(known.model, rates, at=known.end, method=known.method)
    np.testing.assert_allclose(swept.values, known.exact(rates, known.end), atol=1e-9)


JOBS = {name: partial(both_ways, known) for name, known in KNOWN.items()}
JOBS["events"] = partial(
    both_ways, Known(dosed, tiba.Marching(panels=32), 4, lambda k, x: np.exp(-x) + np.exp(k - x))
)
JOBS |= {job.__name__: job for job in (shared_parameter, without_jit, studies, shared_panels)}
JOBS["many_fits"] = many_fits

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4)
    JOBS[sys.argv[1]]()
