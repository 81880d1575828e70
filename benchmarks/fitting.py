"""The time of a fit beside SciPy's least squares with finite differences, on the same model."""

import jax
import numpy as np
from scipy.optimize import least_squares

import tiba_jax as tiba

from .references import power_solution
from .timing import best_times, print_table, show


def _model(params):
    gamma, mu, q = params
    kernel, boundary = tiba.PowerKernel(gamma), tiba.dirichlet(1, 0.5)
    return tiba.VIDE(interval=(1, 3), p=0.1, q=q, r=1, mu=mu, kernel=kernel, boundary=boundary)


def report():
    x, truth, start = np.linspace(1, 3, 41), np.array([-0.5, 1, 1]), np.array([-0.1, 2.5, 0.4])
    y, bounds = power_solution(-0.5)(x), ([-0.99, -np.inf, -np.inf], np.inf)

    def residuals(params):
        return tiba.solve(_model(params), tol=1)(x) - y

    def scipy_fit(function):
        tight = dict(xtol=1e-12, ftol=1e-12, gtol=1e-12)
        return lambda: least_squares(function, start, bounds=bounds, **tight).x

    runs = {
        "`calibrate`, with errors and checks": lambda: (
            tiba.calibrate(_model, start, x, y, bounds=bounds).params
        ),
        "SciPy on an un-jitted `solve`": scipy_fit(residuals),
        "SciPy on a jitted `solve`": scipy_fit(jax.jit(residuals)),
    }
    times = best_times(*runs.values())
    rows = [
        [name, show(time), f"{time / times[0]:.2f}", f"{abs(run() - truth).max():.0e}"]
        for (name, run), time in zip(runs.items(), times)
    ]
    header = ["fit", "time", "ratio", "error"]
    print_table("Three parameters from 41 synthetic points", header, rows)
