"""How far the error estimate can be trusted: `python -m benchmarks.trust`."""

import argparse
import contextlib
import warnings
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import tiba_jax as tiba

from . import event_families, families, lag_families
from .marching_families import KINDS, marching_family, marching_sweep
from .response_families import LENGTH, response_family
from .sweeps import on_shared_panels

TOLERANCES = (1e-4, 1e-6, np.finfo(float).eps ** 0.5, 1e-10, 1e-12)
_FRACTIONS = np.concatenate(
    [[1e-18, 1e-15, 1e-12, 1e-9, 1e-6], np.sin(np.linspace(0, np.pi / 2, 48)) ** 2]
)


class Figures(NamedTuple):
    passed: int  # answers called ok
    worst: float  # the largest error / tolerance among them
    good: int  # answers 100 times better than the tolerance
    recognised: float  # the share of those called ok


def measure(cases, method=None, tol=None):
    """The true errors and the estimates. A refused problem has infinite ones."""
    errors, estimates = np.full((2, len(cases)), np.inf)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tiba.AccuracyWarning)
        for index, case in enumerate(cases):
            try:
                solution = tiba.solve(case.problem, method, tol=tol)
            except tiba.SolveError:
                continue
            x = case.problem.interval[1] * _FRACTIONS
            exact = case.exact(x)
            errors[index] = np.abs(np.asarray(solution(x)) - exact).max() / np.abs(exact).max()
            estimates[index] = solution.error_estimate
    return errors, estimates


def figures(errors, estimates, tol):
    ok, good = estimates <= tol, errors <= tol / 100
    return Figures(
        ok.sum(), errors[ok].max(initial=0) / tol, good.sum(), ok[good].sum() / max(good.sum(), 1)
    )


def _report(title, errors, estimates, tolerances=TOLERANCES):
    print(f"\n{title}: {len(errors)} problems, {np.isinf(errors).sum()} refused\n")
    print("| tol | ok | worst error / tol among them | 100 times better than tol | of those, ok |")
    print("|---|---|---|---|---|")
    for tol in tolerances:
        row = figures(errors, estimates, tol)
        print(f"| {tol:.2g} | {row.passed} | {row.worst:.2g} | {row.good} | {row.recognised:.1%} |")


def _dense(seed):
    _report("Second order", *measure(families.second_order_family(1000, seed)))
    rng = np.random.default_rng(seed)
    structures = families.STRUCTURES + [families.random_structure(rng) for _ in range(12)]
    _report("General linear", *measure(families.general_family(structures, 15, seed)))


def _near_diagonal(seed):
    errors, estimates = measure(families.near_diagonal_family(300, seed))
    _report("Near the diagonal", errors, estimates, (1e-2, 1e-3, *TOLERANCES))


def _marching(seed):
    cases = marching_family(500, seed)
    print(f"\nMarching: {len(cases)} problems\n")
    print("| tol | ok | worst error / tol among them |\n|---|---|---|")
    for tol in (
        1e-2,
        *TOLERANCES[:3],
    ):  # unlike a dense method, it works to meet each
        row = figures(*measure(cases, tiba.Marching(), tol), tol)
        print(f"| {tol:.2g} | {row.passed} | {row.worst:.2g} |", flush=True)


def shared_errors(kind, count, seed):
    """For each member that is `ok` on the panels of its block, the error over the tolerance."""
    model, params, length, answers = marching_sweep(kind, count, seed)
    result, errors = on_shared_panels(model, params, length * _FRACTIONS, room=2048), []
    for member in np.flatnonzero(result.ok):
        exact = answers[member](length * _FRACTIONS)
        errors.append(np.abs(result.values[member] - exact).max() / np.abs(exact).max())
    return np.array(errors) / TOLERANCES[2]


def _shared(seed):
    print("\n| kind | ok on shared panels, of 128 | worst error / tol |\n|---|---|---|")
    for kind in KINDS:
        errors = np.concatenate([shared_errors(kind, 64, seed + block) for block in range(2)])
        print(f"| {kind} | {len(errors)} | {errors.max(initial=0):.2g} |", flush=True)


def response_errors(cases):
    """For each case, the error over the default tolerance, or NaN if it is not `ok`."""
    on, off = (
        np.linspace(0, LENGTH, 31),
        LENGTH * np.append(_FRACTIONS[2:5], np.arange(28) * 0.618 % 1),
    )
    errors = np.full(len(cases), np.nan)
    for index, case in enumerate(cases):
        with warnings.catch_warnings(action="ignore", category=tiba.AccuracyWarning):
            solution = tiba.solve(case.problem, progress=False)
        if solution.ok:
            exact, values = case.exact(np.append(on, off)), np.append(solution(on), solution(off))
            errors[index] = np.abs(values - exact).max() / np.abs(exact).max() / 1e-3
    return errors


def _responses(seed):
    errors = response_errors(response_family(4, seed))
    print(f"\nResponses: {len(errors)} problems\n")
    print("| tol | ok | worst error / tol among them |\n|---|---|---|")
    print(f"| 0.001 | {np.sum(~np.isnan(errors))} | {np.nanmax(errors):.2g} |")


def event_errors(kind, count, seed):
    """For each case that is `ok`: the errors of its values over `tol`, and of its gradient."""

    def run(p):
        solution = tiba.solve(kind.model(p))
        return solution(event_families.POINTS).sum(), (solution(event_families.POINTS), solution.ok)

    compiled, errors = jax.jit(jax.grad(run, has_aux=True)), []
    for p in event_families.draw(kind, count, seed):
        gradient, (values, ok) = compiled(p)
        if ok:
            exact, slope = event_families.reference(kind, p)
            error = np.abs(values - exact).max() / max(
                np.abs(exact).max(), abs(kind.exact(p, 1e-9))
            )
            errors.append((error / TOLERANCES[2], abs(gradient[0] - slope) / max(abs(slope), 1)))
    return np.array(errors)


def _with_gradients(kinds, count, seed):
    print(f"\n| kind | ok, of {count} | worst error / tol | worst error in a gradient |")
    print("|---|---|---|---|")
    for name, kind in kinds.items():
        errors = event_errors(kind, count, seed)
        worst, in_a_gradient = errors.max(axis=0)
        print(f"| {name} | {len(errors)} | {worst:.2g} | {in_a_gradient:.0e} |", flush=True)


def by_adaptive(problem, x):
    solution = tiba.solve_adaptive(problem, progress=False)
    return solution(x), solution.ok


def by_sweep(problem, x):
    result = tiba.sweep(lambda _: problem, np.zeros(1), at=x, progress=False)
    return result.values[0], result.ok[0]


def searched(cases, solver):
    """The share of the well-posed `cases` that is ok on the defaults, and the worst error / tol."""
    errors, cases = [], [case for case in cases if case.is_well_posed]
    for case in cases:
        x = case.problem.interval[1] * _FRACTIONS
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(tiba.SolveError):
            values, ok = solver(case.problem, x)
            if ok:
                exact = case.exact(x)
                errors.append(np.abs(np.asarray(values) - exact).max() / np.abs(exact).max())
    return len(cases), len(errors) / len(cases), max(errors) / TOLERANCES[2]


def _search(seed):
    print(
        "\n| family | call | well-posed problems | ok | worst error / tol |\n|---|---|---|---|---|"
    )
    for name, cases in [
        ("second order", families.second_order_family(500, seed)),
        ("general", families.general_family(families.STRUCTURES, 8, seed)),
    ]:
        for call, solver in [("solve_adaptive", by_adaptive), ("sweep", by_sweep)]:
            count, share, worst = searched(cases, solver)
            print(f"| {name} | `{call}` | {count} | {share:.1%} | {worst:.2g} |", flush=True)


def main():
    parts = {"dense": _dense, "diagonal": _near_diagonal, "marching": _marching, "search": _search}
    parts |= {"shared": _shared, "responses": _responses}
    parts["events"] = partial(_with_gradients, event_families.KINDS, 40)
    parts["lags"] = partial(_with_gradients, lag_families.KINDS, 25)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.only:
        parts[name](arguments.seed)


if __name__ == "__main__":
    main()
