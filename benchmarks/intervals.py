"""Profiles beside lmfit's, and the cost of a population."""

import warnings

import numpy as np

import tiba_jax as tiba

from .first_calls import run_alone
from .references import subjects
from .timing import best_times, once, print_table, show


def _by_lmfit(study):
    """The fit of the first subject on the closed form, and a function that finds its intervals."""
    import lmfit

    def residuals(p):
        return subjects.exact(study.x[0], study.doses[0], **p.valuesdict()) - study.y[0]

    start = {name: dict(value=value, min=0) for name, value in subjects.START.items()}
    minimiser = lmfit.Minimizer(residuals, lmfit.create_params(**start))
    fitted = minimiser.minimize()
    return lambda: lmfit.conf_interval(minimiser, fitted, sigmas=[0.95])


def _profiles(study):
    start = subjects.START | dict(dose=tiba.Fixed(study.doses[0]))
    fit = tiba.calibrate(subjects.patient, start, study.x[0], study.y[0], progress=False)
    peer = _by_lmfit(study)
    first, (low, high) = once(lambda: fit.interval(progress=False))
    ours, theirs = best_times(fit.interval, peer)
    ends = [[low[name], high[name]] for name in peer()]
    expected = [[own[0][1], own[-1][1]] for own in peer().values()]
    gap = np.max(np.where(np.equal(ends, expected), 0, abs(np.divide(ends, expected) - 1)))
    which = f"{low['ka']:.3g} to {high['ka']:.3g}"
    return [which, *map(show, (first, ours, theirs)), f"{ours / theirs:.2g}", f"{gap:.0e}"]


def _populations():
    names = ["twelve subjects from a population", "twelve subjects"]
    firsts = np.median([[run_alone(name)[0] for name in names] for _ in range(3)], axis=0)
    sizes = best_times(*(subjects.study(sets).population for sets in (1200, 120)), rounds=3)
    return [
        [name, beside, show(ours), show(theirs), f"{ours / theirs:.2g}"]
        for name, beside, (ours, theirs) in [
            ("a first fit of 12 subjects", "that without `spread`", firsts),
            ("a later fit of 1,200", "120", sizes),
        ]
    ]


def report():
    with warnings.catch_warnings(action="ignore"):
        rows = [_profiles(study) for study in (subjects.quick_absorber(), subjects.study())]
        header = ["the interval of ka", "first call", "later", "lmfit", "ratio", "gap in the ends"]
        print_table("Profiles of three parameters", header, rows)
    print_table("Populations", ["job", "beside", "time", "its time", "ratio"], _populations())
