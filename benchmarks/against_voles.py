"""Time at equal error beside voles, a collocation solver on a mesh."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import voles
from scipy.special import erfc

import tiba_jax as tiba

from . import models
from .references import INITIAL, power_solution
from .timing import best_times, once, print_table, show

TARGET = 1e-9
POINTS = np.linspace(0, 2, 9)[1:]
_NODES = 5  # the most that voles allows, and its fastest choice at this error


class Contest(NamedTuple):
    name: str
    model: Callable  # of a parameter in the matrix, so that members share nothing
    parameter: float
    start: float
    exact: np.ndarray
    peer: Callable
    mesh_gradings: tuple


def _second_order(**options):
    coupling = np.array([[0, 0], [1.0, 0]])
    _, y = voles.function_solve_VIDE(
        kernel=lambda u: np.multiply.outer(u**-0.3, coupling),
        a=lambda t: np.array([[0, 1], [1, 0.1]]),
        g=lambda t: np.array([0, 1.0]),
        soln_init_value=np.array([1, 0.5]),
        kernel_singularity={0.0: 0.3},
        **options,
    )
    return y(POINTS)[:, 0]


def _first_order(**options):
    data = dict(kernel=lambda u: -5 + 0 * u, a=lambda t: -2.0, g=lambda t: 1.0, soln_init_value=0.0)
    return voles.function_solve_VIDE(**data, **options)[1](POINTS)


def _abel(**options):
    data = dict(kernel=lambda u: -((np.pi * u) ** -0.5), g=lambda t: 1.0)
    return voles.function_solve_VIE_2(kernel_singularity={0.0: 0.5}, **data, **options)[1](POINTS)


def _first_order_model(factor):
    terms = dict(coefficients=[2, 1], integrals=[tiba.Volterra(factor)], forcing=1)
    return tiba.LinearIDE(interval=(0, 2), boundary=tiba.initial(0), **terms)


def _abel_model(gamma):
    integral = tiba.Volterra(tiba.PowerKernel(gamma), factor=np.pi**-0.5)
    return tiba.LinearIDE(interval=(0, 2), coefficients=[1], integrals=[integral], forcing=1)


def _contests():
    ivp = functools.partial(models.power_law, boundary=tiba.initial(1, 0.5))
    series = power_solution(-0.3, matrix=INITIAL)(POINTS + 1)
    damped, abel = np.exp(-POINTS) * np.sin(2 * POINTS) / 2, np.exp(POINTS) * erfc(POINTS**0.5)
    return [
        Contest("second order, γ = −0.3", ivp, -0.3, 1, series, _second_order, (1.5, 2, 2.5)),
        Contest("first order", _first_order_model, 5.0, 0, damped, _first_order, (1,)),
        Contest("Abel", _abel_model, -0.5, 0, abel, _abel, (3, 4, 5)),
    ]


def _error(contest, values):
    return np.abs(values - contest.exact).max() / np.abs(contest.exact).max()


def _peer_runs(contest):
    """(error, seconds, settings, run) up to the target, for each grading and family of nodes."""
    families = [voles.gauss_legendre_nodes, voles.radau_iia_nodes]
    for grading, nodes in itertools.product(contest.mesh_gradings, families):
        for cells in (4, 6, 8, 12, 16, 20, 24, 32, 48, 64, 96):
            run = functools.partial(
                contest.peer,
                mesh_breakpoints=2 * np.linspace(0, 1, cells + 1) ** grading,
                coll_nodes=nodes(_NODES),
                return_function=True,
                show_warnings=False,
            )
            seconds, values = once(run)
            settings = f"{cells} cells, grading {grading}, {nodes.__name__.split('_')[0]}"
            yield _error(contest, values), seconds, settings, run
            if _error(contest, values) < TARGET or seconds > 3:
                break


def _our_runs(contest):
    for size in (8, 12, 16, 20, 24, 28, 32):

        @jax.jit
        def run(parameter, size=size):
            solution = tiba.solve(contest.model(parameter), tiba.Mapped(size))
            return solution(POINTS + contest.start), solution.error_estimate

        single = functools.partial(run, np.float64(contest.parameter))
        error = _error(contest, single()[0])
        yield error, best_times(single, rounds=50)[0], size, single
        if error < TARGET:
            break


def report(figure_axes):
    rows = []
    for contest, ax in zip(_contests(), figure_axes):
        theirs, ours = list(_peer_runs(contest)), list(_our_runs(contest))
        reached = [run for run in theirs if run[0] < TARGET] or [min(theirs, key=lambda r: r[0])]
        peer_error, _, settings, peer = min(reached, key=lambda run: run[1])
        error, _, size, single = ours[-1]
        batch = functools.partial(
            tiba.sweep,
            contest.model,
            contest.parameter + np.linspace(0, 1e-3, models.MEMBERS),
            at=POINTS + contest.start,
            method=tiba.Mapped(size),
            tol=1e-5,
        )
        peer_time, swept, hundred = best_times(
            peer, batch, lambda single=single: [jax.block_until_ready(single()) for _ in range(100)]
        )
        one, member = hundred / 100, swept / models.MEMBERS
        rows.append(
            [
                contest.name,
                f"{show(peer_time)} ({peer_error:.0e}; {settings})",
                f"{show(one)} ({error:.0e}; size {size})",
                f"1/{peer_time / one:,.0f}",
                show(member),
                f"1/{peer_time / member:,.0f}",
            ]
        )
        ax.loglog(
            [r[1] for r in theirs],
            [r[0] for r in theirs],
            "s",
            label="voles",
            markersize=3,
            color="C1",
        )
        ax.loglog(
            [r[1] for r in ours],
            [r[0] for r in ours],
            "o-",
            label="tiba_jax, one solve",
            color="C0",
        )
        ax.set(title=contest.name, xlabel="seconds")
    header = ["equation", "voles (error; settings)", "one jitted solve", "ratio", "sweep member"]
    print_table(f"Beside voles, at an error under {TARGET}", [*header, "ratio"], rows)
