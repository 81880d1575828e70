"""`python -m tiba_jax --check`: whether the attached device gets known answers right."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import tiba_jax as tiba

from .known import KNOWN, RANGE, Known
from .numerics.arrays import Numeric, Tree

_DOUBLE_TOL, _SINGLE_TOL = 1e-7, 3e-4  # what every method meets with room to spare
_SLOPE_FACTOR = 10  # times the tolerance, for a derivative or a fitted parameter
_STEP = 1e-5  # of the central difference of an exact answer, which is then good to 1e-10
_COLUMNS = ("method", "job", "error", "allowed", "status", "per second", "result")
_MEMBERS = 1024  # enough for a marched sweep to share its panels
_FIT_POINTS = 17  # which lie on the grids of the methods that have one


class CheckedJob(NamedTuple):
    """Of one job. Its error is relative to the largest exact value."""

    error: float
    allowed: float
    status: str
    per_second: float  # solves, gradients or fits, without compilation

    @property
    def passes(self) -> bool:
        """Whether it is right, and says so."""
        return self.error <= self.allowed and self.status == "OK"


def _timed(job: Callable[[], Tree]) -> tuple[Tree, float]:
    """Its result, and how often it runs in a second once it is compiled."""
    jax.block_until_ready(job())
    start = time.perf_counter()
    return jax.block_until_ready(job()), 1 / (time.perf_counter() - start)


def _error(found: Numeric, exact: Numeric | float) -> float:
    return float(np.max(np.abs(np.asarray(found) - exact)) / np.max(np.abs(exact)))


def _worst(statuses: Numeric) -> str:
    return tiba.Status(int(np.max(statuses))).name


def _solved(known: Known, tol: float, x: Numeric | float, k: Numeric) -> tuple[Array, Array]:
    solution = tiba.solve(known.model(k), known.method, tol=tol)
    return solution(x), solution.status


def _solve(known: Known, tol: float) -> CheckedJob:
    x = np.linspace(0, known.end, _FIT_POINTS)
    (values, status), rate = _timed(partial(jax.jit(partial(_solved, known, tol, x)), 1.0))
    return CheckedJob(_error(values, known.exact(1.0, x)), tol, _worst(status), rate)


def _gradient(known: Known, tol: float) -> CheckedJob:
    x = known.end / 2
    gradient = jax.jit(jax.grad(partial(_solved, known, tol, x), has_aux=True))
    (slope, status), rate = _timed(partial(gradient, 1.0))
    exact = (known.exact(1 + _STEP, x) - known.exact(1 - _STEP, x)) / (2 * _STEP)
    return CheckedJob(_error(slope, exact), _SLOPE_FACTOR * tol, _worst(status), rate)


def _sweep(known: Known, tol: float) -> CheckedJob:
    k, x = np.linspace(*RANGE, _MEMBERS), np.linspace(0, known.end, 3)
    options: dict = dict(at=x, method=known.method, tol=tol, progress=False)
    result, rate = _timed(partial(tiba.sweep, known.model, k, **options))
    error = _error(result.values, known.exact(k[:, None], x[None]))
    return CheckedJob(error, tol, _worst(result.status), rate * _MEMBERS)


def _fit(known: Known, tol: float) -> CheckedJob:
    x = np.linspace(0, known.end, _FIT_POINTS)
    options: dict = dict(method=known.method, tol=tol, progress=False)
    job = partial(tiba.calibrate, known.model, RANGE[0], x, known.exact(1.0, x), **options)
    fit, rate = _timed(job)
    status = "OK" if fit.ok else str(tiba.FitStatus(int(fit.status)).name)
    return CheckedJob(_error(fit.params, 1), _SLOPE_FACTOR * tol, status, rate)


def _rows(is_double: bool) -> Iterator[tuple[bool, str]]:
    jobs = {"solve": _solve, "gradient": _gradient, "sweep": _sweep}
    for method, known in KNOWN.items():
        for name, job in (jobs | ({"fit": _fit} if known is KNOWN["Mapped"] else {})).items():
            try:
                found = job(known, _DOUBLE_TOL if is_double else _SINGLE_TOL)
            except Exception as error:  # the report should still cover the other jobs
                cause = " ".join(str(error).split())[:200]
                yield False, f"{method} | {name} | | | {type(error).__name__}: {cause} |"
            else:
                errors = f"{found.error:.1e} | {found.allowed:.0e}"
                rate = f"{found.per_second:,.0f}"
                yield found.passes, f"{method} | {name} | {errors} | {found.status} | {rate}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(not installed)"


def check(is_double: bool) -> int:
    """Print a table in Markdown, and give the number of jobs that miss."""
    packages = ", ".join(f"{name} {_version(name)}" for name in ("tiba_jax", "jax", "jaxlib"))
    print(f"{packages}, Python {platform.python_version()}, {platform.platform()}")
    print(f"\n| {' | '.join(_COLUMNS)} |\n{'|---' * len(_COLUMNS)}|")
    misses = 0
    with warnings.catch_warnings(action="ignore", category=tiba.AccuracyWarning):
        for passes, row in _rows(is_double):
            print(f"| {row} | {'pass' if passes else 'MISS'} |", flush=True)
            misses += not passes
    print(f"\n{misses} missed." if misses else "\nAll passed.")
    return misses
