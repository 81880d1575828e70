"""The result of a calibration."""

import enum
from typing import Any

import jax
import numpy as np
from jax import Array

from ...methods.status import Status
from ...numerics.arrays import is_traced, record


class FitStatus(enum.IntFlag):
    """What is wrong with a fit. Several flags can be set at once."""

    OK = 0
    AT_BOUND = 1
    NOT_IDENTIFIABLE = 2
    POOR_FIT = 4
    NOT_CONVERGED = 8
    UNRESOLVED = 16
    FAILED = 32
    JUMP_NOT_LOCATED = 64

    @property
    def message(self) -> str:
        """The causes and their remedies."""
        return " ".join(_MESSAGES[flag] for flag in self) or "The fit converged."


_MESSAGES = {
    FitStatus.AT_BOUND: (
        "A parameter ended on a bound, so the standard errors do not hold. Widen `bounds`, or fix "
        "that parameter in the model."
    ),
    FitStatus.NOT_IDENTIFIABLE: (
        "The parameters are not identifiable: the data cannot tell some of them apart. Fix one of "
        "those with a huge standard error, add an experiment, or add a `penalty`."
    ),
    FitStatus.POOR_FIT: (
        "The residuals do not look like noise: this may be a local minimum or a wrong model. Try "
        "more `starts`, and check `sigma`."
    ),
    FitStatus.NOT_CONVERGED: (
        "The fit did not converge. Start nearer, give `bounds`, or raise `max_steps`."
    ),
    FitStatus.UNRESOLVED: (
        "The solve at the optimum is unresolved, so its error may bias the fit. Pass a `method` "
        "with a larger size; the `.solution` says more."
    ),
    FitStatus.FAILED: "The model cannot be solved at the start, or there are no data to fit.",
    FitStatus.JUMP_NOT_LOCATED: Status.JUMP_NOT_LOCATED.message,
}


@record
class Fit:
    """The result of `calibrate`, a pytree. With B data sets, every array leads with that axis.

    Attributes:
        params: the fitted parameters, a pytree like `initial`.
        stderr: their standard errors, likewise; infinite for one that the data leave open.
        covariance: shape (P, P), in the order of `jax.flatten_util.ravel_pytree(initial)`.
        residuals: measurement less model, like `y`, unweighted and with NaN in the gaps.
        solution: the `Solution` at `params`; for several experiments, one for each.
        cost: a scalar, the sum of the squared weighted residuals and penalty terms.
        steps: a scalar, the number of Levenberg–Marquardt steps.
        status: a scalar that holds a `FitStatus`.
    """

    params: Any
    stderr: Any
    covariance: Array
    residuals: Any
    solution: Any
    cost: Array
    steps: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether nothing speaks against the parameters and their standard errors."""
        return self.status == FitStatus.OK.value

    @property
    def message(self) -> str:
        """The status in words, with remedies."""
        status = np.asarray(self.status)
        if not status.ndim:
            return FitStatus(int(status)).message
        lines = [f"{np.sum(status == 0)} of {status.size} fits are ok."]
        counts = {flag: np.count_nonzero(status & flag.value) for flag in FitStatus}
        return "\n".join(lines + [f"{n} {f.name}: {f.message}" for f, n in counts.items() if n])

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return "Fit(<traced>)"
        if self.status.ndim:
            return f"Fit({np.sum(self.ok)} of {self.status.size} data sets ok)"
        lines = [f"Fit: {FitStatus(int(self.status)).name}, cost {float(self.cost):.3g}"]
        named = jax.tree.leaves_with_path(self.params)
        for (path, values), errors in zip(named, jax.tree.leaves(self.stderr)):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            pairs = [f"{v:.6g} ± {e:.2g}" for v, e in zip(np.ravel(values), np.ravel(errors))]
            lines.append(f"  {name} = {', '.join(pairs[:4])}{', ...' if len(pairs) > 4 else ''}")
        return "\n".join(lines)
