"""What can be wrong with a fit, and the remedies."""

import enum

from ....methods.status import Status
from .diagnosis import Symptom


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
REMEDIES = {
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
