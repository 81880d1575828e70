"""Large systems and networks beside SciPy and jitcdde, and what a loose tolerance saves."""

import contextlib
import functools
import tempfile
import warnings

import jax
import jitcdde
import numpy as np
import symengine

import tiba_jax as tiba

from .references import catalogue, delays, large
from .timing import best_times, once, print_table, show

_X = np.array([1e-6, 1e-3, 0.3, 1.0])
_TOLERANCES = 10.0 ** -np.arange(4, 13, 0.5)


def _error(values, exact, largest=None):
    return np.abs(np.asarray(values) - exact).max() / (largest or np.abs(exact).max())


def _solver(problem, x, tol=None):
    return lambda: tiba.solve(problem, tol=tol, progress=False)(x)


def _loosest(solve, error_of, target):
    """A solver at the first tolerance that meets the `target`, and its error."""
    tol = next(tol for tol in _TOLERANCES if error_of(solve(tol)) < target)
    return functools.partial(solve, tol), error_of(solve(tol))


def _row(job, peer, ours, error, theirs, their_error):
    times = best_times(ours, theirs, rounds=5)
    cells = (f"{show(time)} ({own:.0e})" for time, own in zip(times, (error, their_error)))
    return [job, peer, *cells, f"{times[0] / times[1]:.2g}"]


def _line():
    (problem, exact), (mode, rate) = catalogue.subdiffusion(1000)[:2], large.lowest_mode(1000)
    ours, plain = _solver(problem, _X), functools.partial(large.diffusion_by_radau, 1000)
    error, last = _error(ours(), exact(_X)), np.exp(-rate) * mode
    peer = functools.partial(plain, 1e-8)  # another equation, so at our tolerance
    job = "subdiffusion on 1,000 points"
    yield _row(job, "Radau on plain diffusion", ours, error, peer, _error(peer(), last, 1))


def _delayed_diffusion():
    job = large.DelayedDiffusion()
    error_of = functools.partial(_error, exact=job.by_scipy(1e-12))
    ours = _loosest(lambda tol: _solver(job.problem(), np.arange(1.0, 6), tol)(), error_of, 1e-8)
    peer = _loosest(job.by_scipy, error_of, 1e-8)
    yield _row("diffusion with a delay, 200 points", "Radau by steps", *ours, *peer)


def _ring():
    ring = large.ring()
    error_of = functools.partial(_error, exact=ring.by_scipy(1e-13))
    ours = _loosest(lambda tol: _solver(ring.problem(), ring.end, tol)(), error_of, 1e-6)
    for name, solve in [
        ("DOP853, with a call for each lag", ring.by_scipy_in_a_loop),
        ("DOP853, with all lags in one array", ring.by_scipy),
    ]:
        peer = _loosest(solve, error_of, 1e-6)
        yield _row("a ring of 12 with 36 lags", name, *ours, *peer)


def _heston():
    """Errors are in the parameters, as shares of their standard errors."""
    job = large.RoughHeston()
    exact, errors = job.by_scipy(4000), job.by_us().stderr

    def error_of(params):
        return max(abs(params[name] - exact[name]) / errors[name] for name in exact)

    steps = next(steps for steps in 200 * 2 ** np.arange(5) if error_of(job.by_scipy(steps)) < 0.25)
    ours, peer = job.by_us, functools.partial(job.by_scipy, steps)
    names = "a fit of rough Heston", f"a product rule of {steps} steps"
    yield _row(*names, ours, error_of(ours().params), peer, error_of(peer()))


def _sizes():
    before = None
    for name, known in [
        *((f"{count:,}", catalogue.subdiffusion(count)) for count in (10**3, 10**4, 10**5)),
        *((f"{side} × {side}", large.subdiffusion_on_a_square(side)) for side in (50, 100)),
    ]:
        solve = _solver(known.problem, _X)
        error, time = _error(once(solve)[1], known[1](_X)), once(solve)[0]
        ratio = "" if name in ("1,000", "50 × 50") else f"{time / before:.1f}"
        yield [name, f"{error:.0e}", show(time), ratio]
        before = time


def report():
    rows = (row for job in (_line, _delayed_diffusion, _ring, _heston) for row in job())
    header = ["job", "peer", "tiba_jax (error)", "the peer (error)", "ratio"]
    print_table("Large systems", header, rows)
    print_table("Subdiffusion", ["points", "error", "time", "ratio to the row above"], _sizes())


def _compiled_by_jitcdde(network):
    def rate(node):
        links = zip(network.sources[node].tolist(), network.lags[node].tolist())
        pasts = (jitcdde.y(source, jitcdde.t - lag) for source, lag in links)
        return 1 + 0.4 * sum(symengine.sin(past - jitcdde.y(node)) for past in pasts)

    rates = list(map(rate, range(len(network.start))))
    peer = jitcdde.jitcdde(rates, max_delay=network.lags.max(), verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # it runs setuptools
        peer.compile_C(simplify=False)

    def solve(tol):
        peer.purge_past()
        peer.constant_past(network.start)
        peer.set_integration_parameters(rtol=tol, atol=tol, min_step=1e-14)
        peer.adjust_diff(1e-8)
        with warnings.catch_warnings(action="ignore"):
            return peer.integrate(network.end)

    return solve


def beside_jitcdde():
    network = large.random_network()
    error_of = functools.partial(_error, exact=network.by_scipy(1e-11))
    compiling, solve = once(lambda: _compiled_by_jitcdde(network))
    (theirs, their_error), ours = (
        _loosest(solve, error_of, 1e-6),
        _solver(network.problem(), 20, 1e-6),
    )
    first, values = once(ours)
    later, peer = once(ours)[0], best_times(theirs, rounds=2)[0]
    rows = [
        [name, show(own), show(other), f"{own / other:.2g}"]
        for name, own, other in [("with", first, compiling + peer), ("without", later, peer)]
    ]
    header = ["compilation", f"tiba_jax ({error_of(values):.0e})", f"jitcdde ({their_error:.0e})"]
    print_table("A network of 100 nodes and 500 lags", [*header, "ratio"], rows)


def by_tolerance():
    def row(name, problem):
        x = np.linspace(*problem.interval, 101)
        solve = jax.jit(
            lambda tol: tiba.solve(problem, tiba.Marching(panels=256), tol=tol)(x),
            compiler_options={"xla_cpu_multi_thread_eigen": False},
        )
        loose, usual = best_times(lambda: solve(1e-4), lambda: solve(1.5e-8), rounds=15)
        return [name, show(usual), show(loose), f"{loose / usual:.2f}"]

    problems = {
        "the Brusselator": catalogue.FRACTIONAL["Brusselator"].problem,
        "Mackey–Glass": delays.mackey_glass(),
        "a renewal epidemic": catalogue.renewal(by_lag=True),
    }
    rows = (row(*pair) for pair in problems.items())
    print_table("A loose tolerance", ["problem", "default", "tol = 1e-4", "ratio"], rows)
