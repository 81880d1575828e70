"""The result of a calibration."""

import enum
import textwrap
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from ...methods.status import Status
from ...numerics.arrays import is_traced, record
from ...problems.functions.unknown import UnknownError
from ...solve.solution import Solution
from .model.observations import for_each
from .model.parameters import is_unknown, name_of
from .prediction import predict
from .verdict.diagnosis import Symptom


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
    BASIS_TOO_SMALL = 128
    RECORD_TOO_SHORT = 256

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
        "those with a huge standard error, add an experiment, or add a `penalty` together with "
        "`sigma`. Without `sigma` a penalty is no prior: it counts as data with the same noise."
    ),
    FitStatus.POOR_FIT: (
        "The residuals do not look like noise: this may be a local minimum or a wrong model. Try "
        "more `starts`, and check `sigma` and `noise`."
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
    FitStatus.BASIS_TOO_SMALL: (
        "The data show more detail in an Unknown than its series can hold, so its band is too "
        "narrow. Give it a larger `size`, or a shorter interval."
    ),
    FitStatus.RECORD_TOO_SHORT: (
        "The record is too short to show how long the noise is correlated: a length as long as the "
        "record fits too, so the standard errors may be far too small. Use a longer record, or "
        "put the slow drift in the model."
    ),
}
_REMEDIES = {
    Symptom.CORRELATED: (
        'Neighbouring residuals are correlated: if the model is right, use noise="correlated".'
    ),
    Symptom.SCATTERED: (
        "The counts scatter more than Poisson's would: if the model is right, use "
        'noise="negative_binomial".'
    ),
}
CAVEATS = {
    Symptom.RESTS_ON_PENALTY: (
        "A standard error rests on `penalty`, which is no prior here: without an absolute `sigma`, "
        "its terms count as data with the noise of `y`. For a prior, give `sigma`."
    ),
    Symptom.WIDENED: (
        "The standard errors are widened by the solver's error, which these data could show. For "
        "less of it, use a smaller `tol` or a finer `method`."
    ),
}
_STRONG = 0.9  # a correlation between two parameters that a report shows
_SHOWN = 8  # entries of one array, or correlations, in a report


@record
class Fit:
    """The result of `calibrate`, a pytree. With B data sets, every array leads with that axis.

    Attributes:
        params: the fitted parameters, a pytree like `initial`. An `Unknown` is a function of x.
        stderr: their standard errors, likewise; infinite for one that the data leave open.
        covariance: shape (P, P), in the order of `jax.flatten_util.ravel_pytree(initial)`.
        residuals: measurement less model, like `y`, unweighted and with NaN in the gaps.
        solution: the `Solution` at `params`; for several experiments, one for each.
        cost: a scalar, the sum of the squared weighted residuals and penalty terms. For counts,
            the deviance stands in place of the residuals. With an `Unknown`, this and `aic` are
            those of the most likely smoothing, before the average over smoothings.
        steps: a scalar, the number of Levenberg–Marquardt steps.
        status: a scalar that holds a `FitStatus`.
        noise: a dict of what was estimated of the noise: its level "sigma", as a factor on any
            given one; the "length" of a correlation; the "dispersion" k of counts whose variance
            is mean + mean²/k.
        aic: a scalar, Akaike's criterion. Of two fits to the same data, the lower is the better.
    """

    params: Any
    stderr: Any
    covariance: Array
    residuals: Any
    solution: Any
    cost: Array
    steps: Array
    status: Array
    noise: Any = None
    aic: Any = None
    _details: Any = None

    @property
    def ok(self) -> Array:
        """Whether nothing speaks against the parameters and their standard errors."""
        return self.status == FitStatus.OK.value

    @property
    def message(self) -> str:
        """The status in words, with remedies."""
        status, remedies = np.asarray(self.status), self._remedies()
        if not status.ndim:
            return " ".join([FitStatus(int(status)).message, *remedies])
        lines = [f"{np.sum(status == 0)} of {status.size} fits are ok."]
        counts = {flag: np.count_nonzero(status & flag.value) for flag in FitStatus}
        return "\n".join(
            lines + [f"{n} {f.name}: {f.message}" for f, n in counts.items() if n] + remedies
        )

    def _remedies(self) -> list[str]:
        is_poor = np.asarray(self.status) & FitStatus.POOR_FIT.value > 0
        if self._details is None:
            return []
        symptoms = np.asarray(self._details.symptoms)
        remedies = [text for key, text in _REMEDIES.items() if np.any(symptoms[is_poor] & key)]
        if is_poor.any() and self._details.layout.functions:
            remedies.append("An Unknown may need a larger `size`.")
        return remedies + [text for key, text in CAVEATS.items() if np.any(symptoms & key)]

    def predict(self, x: Any) -> tuple[Any, Any]:
        """What the fitted model would measure at `x`, and the standard error of that, as a pair.

        Each has shape x.shape and that of one measurement, after any axis of data sets. The error
        leaves out the noise of a new measurement. With several experiments each is in their
        structure, and so is `x` unless they share it.
        """
        structure: Any
        solutions, structure = jax.tree.flatten(self.solution, is_leaf=is_solution)
        points = enumerate(for_each(structure, x, "x", shareable=True))
        pairs = [predict(self._details, solutions, self.covariance, *own) for own in points]
        values, errors = map(structure.unflatten, zip(*pairs))
        return values, errors

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return "Fit(<traced>)"
        if self.status.ndim:
            return f"Fit({np.sum(self.ok)} of {self.status.size} data sets ok)"
        heading = f"Fit: {FitStatus(int(self.status)).name}, cost {float(self.cost):.3g}"
        return "\n  ".join([heading, *self._parameter_lines()])

    def __str__(self) -> str:
        """A report."""
        if is_traced(self) or self._details is None or not hasattr(self.status, "shape"):
            return repr(self)
        if self.status.ndim:
            return self.message
        estimates = "".join(f", {name} = {float(value):.3g}" for name, value in self.noise.items())
        lines = [repr(self), *self._correlation_lines(), f"noise: {self._details.noise}{estimates}"]
        lines.append(f"AIC {float(self.aic):.1f}, after {int(self.steps)} steps")
        words = [f"{flag.name}: {flag.message}" for flag in FitStatus(int(self.status))]
        lines += [
            textwrap.fill(text, subsequent_indent=4 * " ") for text in words + self._remedies()
        ]
        return "\n  ".join(lines)

    def _parameter_lines(self) -> Iterator[str]:
        errors = jax.tree.leaves(self.stderr, is_leaf=lambda leaf: isinstance(leaf, UnknownError))
        freedoms = iter(() if self._details is None else np.asarray(self._details.freedoms))
        for (name, values), own in zip(named_parameters(self.params), errors):
            if is_unknown(values):
                yield f"{name} = {values}, worth {next(freedoms):.1f} parameters"
            else:
                pairs = [f"{v:.6g} ± {e:.2g}" for v, e in zip(np.ravel(values), np.ravel(own))]
                yield f"{name} = {', '.join(pairs[:_SHOWN])}{', ...' * (len(pairs) > _SHOWN)}"

    def _correlation_lines(self) -> list[str]:
        names = [
            f"{name}[{index}]" if np.ndim(values) else name
            for name, values in named_parameters(self.params)
            for index in range(0 if is_unknown(values) else np.size(values))
        ]
        is_plain = self._details.layout.is_plain
        covariance = np.asarray(self.covariance)[is_plain][:, is_plain]
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diag(covariance))
            table = np.nan_to_num(np.triu(covariance / np.outer(errors, errors), 1))
        strong = sorted(zip(*np.nonzero(abs(table) > _STRONG)), key=lambda at: -abs(table[at]))
        return [
            f"correlation of {names[i]} and {names[j]}: {table[i, j]:+.3f}"
            for i, j in strong[:_SHOWN]
        ]


def is_solution(node: Any) -> bool:
    """For taking the solutions of several experiments apart."""
    return isinstance(node, Solution)


def named_parameters(params: Any) -> list[tuple[str, Any]]:
    """Each array or function among them, with its name."""
    found = jax.tree.leaves_with_path(params, is_leaf=is_unknown)
    return [(name_of(path), value) for path, value in found]
