"""The limits that the accuracy page quotes: `python -m benchmarks.rules_of_thumb`."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

from . import models
from .references import power_solution
from .timing import print_table


def pulses():
    def model(params):
        centre, width = params
        bump = lambda x: jnp.maximum(1 - ((x - centre) / (width / 2)) ** 2, 0) ** 4  # noqa: E731
        forcing = lambda x: bump(x) * 315 / 128 / width  # noqa: E731
        start = tiba.initial(1)
        return tiba.LinearIDE(interval=(0, 1), coefficients=[0, 1], forcing=forcing, boundary=start)

    def missed(method, parts):
        centres = np.random.default_rng(0).uniform(0.05, 0.95, 200)
        result = tiba.sweep(model, (centres, 1 / parts), at=1, method=method, progress=False)
        return f"{np.mean(result.ok & (abs(result.values - 2) > 1e-6)):.0%}"

    parts = (100, 250, 500, 2500, 5000, 10000)
    methods = {"`Mapped()`": tiba.Mapped(), "`Marching()`": tiba.Marching(panels=512)}
    rows = [[name, *(missed(method, n) for n in parts)] for name, method in methods.items()]
    header = ["width of the pulse", *(f"1/{n:,}" for n in parts)]
    print_table("Pulses at 200 places: missed, and yet `ok`", header, rows)


def derivatives():
    x = np.linspace(1.1, 3, 20)

    def relative(found, exact):
        return f"{np.abs(found - exact).max() / np.abs(exact).max():.0e}"

    def slope(function, at, step):
        weights = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60 / step
        return sum(weight * function(at + k * step) for k, weight in enumerate(weights, -3))

    def row(gamma):
        y, exact = tiba.solve(models.power_law(gamma)), power_solution(gamma)
        in_gamma = jax.jit(jax.jacfwd(lambda g: tiba.solve(models.power_law(g))(x)))(gamma)
        with jax.enable_x64(False):
            single = np.asarray(tiba.solve(models.power_law(gamma))(x))
        return [
            gamma,
            relative(y(x), exact(x)),
            relative(y(x, derivative=1), slope(exact, x, 2e-3)),
            relative(in_gamma, slope(lambda g: power_solution(g)(x), gamma, 5e-4)),
            relative(single, exact(x)),
        ]

    header = ["γ", "y", "y'", "∂y/∂γ", "y in float32"]
    title = "Errors on the README's first equation; the references for slopes hold 12 digits"
    print_table(title, header, map(row, (-0.9, -0.5, 0.5, 2.0)))


def _error(problem, method, exact):
    x = np.linspace(0, 1, 201)[1:] ** 4
    try:
        y = tiba.solve(problem, method)
    except tiba.SolveError:
        return "refused"
    error = np.abs(y(x) - exact(x)).max() / np.abs(exact(x)).max()
    return f"{error:.0e}" + ("" if y.ok else ", flagged")


def weak_powers():
    def error(beta):
        """y + ∫(x−t)^(β−1) y = f, with y = x^β."""
        moment = math.gamma(beta) * math.gamma(1 + beta) / math.gamma(1 + 2 * beta)
        problem = tiba.LinearIDE(
            interval=(0, 1),
            coefficients=[1],
            integrals=[tiba.Volterra(tiba.PowerKernel(beta - 1))],
            forcing=lambda x: x**beta + moment * x ** (2 * beta),
        )
        return _error(problem, tiba.Mapped(), lambda x: x**beta)

    betas = (0.7, 0.3, 0.13, 0.07, 0.03)
    header = ["β", *map(str, betas)]
    print_table("y = x^β at order 0", header, [["error of `Mapped()`", *map(error, betas)]])


def first_kind():
    def error(method):
        kernel = tiba.Volterra(lambda x, t: jnp.exp(x - t))
        problem = tiba.LinearIDE(
            interval=(0, 1), coefficients=[0], integrals=[kernel], forcing=jnp.sin
        )
        return _error(problem, method, lambda x: np.cos(x) - np.sin(x))

    methods = [tiba.Mapped(12), tiba.Mapped(48), tiba.Marching(size=6), tiba.Marching(size=16)]
    header = ["method", *(f"`{type(one).__name__}`, size {one.size}" for one in methods)]
    with jax.enable_x64(False):
        print_table("∫e^(x−t) y = sin x in float32", header, [["error", *map(error, methods)]])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", tiba.AccuracyWarning)
    for report in (pulses, derivatives, weak_powers, first_kind):
        report()
