"""The library beside JAX's own linear solve, a NumPy loop, and itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba
from tiba_jax.problems.equations import lower
from tiba_jax.solve.discrete import discretise

from . import models
from .numpy_loop import solve_fading
from .timing import best_times, print_table, show


def _value(model, method=None):
    def solve(params):
        solution = tiba.solve(model(params), method, tol=1)
        return solution(2.0), solution.error_estimate

    return solve


def _sweep(model, params, size=48):
    return functools.partial(
        tiba.sweep, model, params, at=2.0, method=tiba.Mapped(size), tol=1, progress=False
    )


def _batched(function, *arguments):
    return functools.partial(jax.jit(jax.vmap(function)), *jax.device_put(arguments))


def ratios():
    params, rng = models.five_parameters(), np.random.default_rng(0)
    matrices = np.eye(49) + 0.03 * rng.normal(size=(models.MEMBERS, 49, 49))
    value = _value(models.tempered)
    many = models.five_parameters(models.MANY)
    large = {
        f"sweep of {models.MANY:,}, size 48": _sweep(models.tempered, many),
        f"sweep of {models.MANY:,}, on the defaults": functools.partial(
            tiba.sweep, models.tempered, many, at=2.0, progress=False
        ),
    }
    runs = {
        "jit(vmap(jnp.linalg.solve)), size 49": _batched(
            jnp.linalg.solve, matrices, matrices[:, 0]
        ),
        "sweep, size 48": _sweep(models.tempered, params),
        "jit(vmap(solve)), the same": _batched(value, params),
        "jit(vmap(solve)), without the estimate": _batched(
            lambda p: discretise(lower(models.tempered(p)), None).solve(1, estimate=False)(2.0),
            params,
        ),
        "jit(vmap(grad(solve))), the same": _batched(jax.grad(value, has_aux=True), params),
        "sweep over q: one kernel": _sweep(lambda q: models.power_law(q=q), params["q"]),
        "sweep over r: one factorisation": _sweep(lambda r: models.power_law(r=r), params["q"]),
    }
    counts = [models.MEMBERS] * len(runs) + [models.MANY] * len(large)
    runs |= large
    times = np.divide(best_times(*runs.values()), counts)
    rows = [[name, show(t), f"{t / times[0]:.2f}"] for name, t in zip(runs, times)]
    header = ["run", "for each member", "ratio to the first row"]
    print_table(f"{models.MEMBERS} members, or as stated", header, rows)
    print(f"\nBatched gradient / batched solve: {times[4] / times[2]:.2f}")
    print(f"Solve with its estimate / without: {times[2] / times[3]:.2f}")


def latency():
    jitted = functools.partial(jax.jit(_value(models.power_law)), np.float64(-0.5))
    member = {name: column[0] for name, column in models.five_parameters().items()}
    plain, with_function, compiled = best_times(
        lambda: tiba.solve(models.power_law(-0.5))(2.0),
        lambda: tiba.solve(models.tempered(member))(2.0),
        jitted,
        rounds=30,
    )
    uniform = functools.partial(jax.jit(_value(models.fading, tiba.Uniform(128))), np.float64(1))
    np.testing.assert_allclose(uniform()[0], solve_fading(1.0, 128), rtol=1e-9)
    ours, loop = best_times(uniform, lambda: solve_fading(1.0, 128))
    rows = [
        ["un-jitted solve, constant data", show(plain)],
        ["un-jitted solve, a new lambda", show(with_function)],
        ["jitted solve", show(compiled)],
        [
            "jitted `Uniform(128)`, with its estimate",
            f"{show(ours)} (1/{loop / ours:.0f} of the next)",
        ],
        ["the same as a NumPy loop over k, with none", show(loop)],
    ]
    print_table("One call", ["call", "time"], rows)


def growth():
    def for_each(sizes, counts):
        params = map(models.five_parameters, counts)
        runs = map(functools.partial(_sweep, models.tempered), params, sizes)
        return np.divide(best_times(*runs, rounds=4), counts)

    sizes = (16, 24, 32, 48, 96, 192)
    times = for_each(sizes, [65536] * 4 + [4096, 1024])
    row = ["for each member", *map(show, times)]
    print_table("Growth with size", ["size", *map(str, sizes)], [row])
    print(f"\nSize 192 / size 96: {times[-1] / times[-2]:.1f}")
    counts = (1, 16, 256, 4096, 65536)
    row = ["for each member", *map(show, for_each([48] * len(counts), counts))]
    print_table("Growth with the batch, at size 48", ["members", *map(str, counts)], [row])
