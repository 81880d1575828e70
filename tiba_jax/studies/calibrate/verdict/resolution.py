"""Weighing the solver's error against what the data can tell.

The error estimate is relative to max |y|, which changes with the datum of y. So it is compared only
with the noise and with the range of the data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....methods.status import Status, has_values
from ....numerics.arrays import Numeric, epsilon, frozen, namespace, rounding_level
from ....solve.solution import Solution
from ...observables import loses_digits
from ..model.observations import Experiment

_SHARE_OF_AN_ERROR = 0.1  # of a standard error, by which the solver may move a parameter
# Of the data's range: past the first, an estimate is rough itself; only exact data show the second.
_LOOSEST, _TIGHTEST = 1e-3, 1e-7
_SOLVER_ROUNDING = 0.75  # a power of eps: an estimate that no tighter solve is sure to improve on


class Sensitivity(NamedTuple):
    """What each unit of the solver's estimate does to the fit, through one experiment."""

    exposure: Numeric  # the largest error in a prediction
    misfit: Numeric  # the norm of the errors in the weighted residuals
    bias: Numeric  # (P,): the most standard errors by which they move each parameter


class Resolution(NamedTuple):
    """The verdict on one experiment's solve."""

    solution: Solution  # with a status that answers to the data
    wanted: Numeric  # the tolerance past which the data cannot tell
    bias: Numeric  # (P,): the most that its error can move each parameter, in standard errors
    misfit: Numeric  # the most that it can add to the norm of the weighted residuals


def _range(experiment: Experiment) -> Numeric:
    """The widest of any column."""
    xp = namespace(experiment)
    y = experiment.y
    measured = experiment.weight != 0
    highest = xp.max(xp.where(measured, y, -np.inf), axis=-2)
    lowest = xp.min(xp.where(measured, y, np.inf), axis=-2)
    return xp.max(highest - lowest, initial=0)


def resolution(
    solution: Solution,
    experiment: Experiment,
    sensitivity: Sensitivity,
    tol: Numeric,
    may_miss_tol: bool,
) -> Resolution:
    """`tol` is the user's or the default, however much the solve was tightened since.

    The solution of a joint fit has an estimate for each set.
    """
    experiment, (largest, misfit_per_unit, bias_per_unit) = frozen((experiment, sensitivity))
    xp = namespace(experiment, sensitivity, solution.status)
    estimate = frozen(xp.asarray(solution.error_estimate))
    status = xp.asarray(solution.status)
    span = _range(experiment)
    share = xp.where((span > 0) & (largest > 0), span / largest, 1)

    needed = xp.fmin(_SHARE_OF_AN_ERROR / xp.max(bias_per_unit), _LOOSEST * xp.minimum(share, 1))
    is_enough = estimate <= needed
    is_met = (estimate <= tol) | (is_enough & may_miss_tol)
    is_met &= has_values(status) & (status != Status.JUMP_NOT_LOCATED.value)
    status = xp.where(is_met, np.int32(Status.OK), status)
    is_rough = loses_digits(estimate, share, tol) & (estimate * xp.max(bias_per_unit) > 1)
    is_rough &= (status == Status.OK.value) & (estimate > epsilon() ** _SOLVER_ROUNDING)
    status = xp.where(is_rough, np.int32(Status.UNRESOLVED), status)

    wanted = xp.maximum(needed, xp.maximum(_TIGHTEST * share, rounding_level()))
    trusted = xp.max(xp.where(status == Status.OK.value, estimate, 0))  # else the flag says it
    judged = replace(solution, status=status)
    return Resolution(judged, wanted, trusted * bias_per_unit, trusted * misfit_per_unit)
