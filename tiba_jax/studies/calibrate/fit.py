"""The result of a calibration."""

import dataclasses
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from ...numerics.arrays import is_traced
from ...solve.solution import Solution
from . import report
from .model.measurements import for_each
from .prediction import Details, predict
from .verdict.covariance import Covariance
from .verdict.flags import FitStatus


class Origin(Protocol):
    """What a fit keeps of its model and its data, so that it can fit again."""

    def refit(self, y: Any, sigma: Any, progress: bool | None) -> "Fit":
        """As `Fit.refit`."""


class _FormedWhenRead:
    """A field that may hold a `Covariance`, which for thousands of sets is far the smaller."""

    def __get__(self, fit: "Fit | None", _class: type) -> Array:
        if fit is None:
            raise AttributeError  # which tells `dataclass` that there is no default
        stored = vars(fit)["covariance"]
        return jax.device_put(stored.with_fixed()) if isinstance(stored, Covariance) else stored

    def __set__(self, fit: "Fit", value: Array | Covariance) -> None:
        vars(fit)["covariance"] = value


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `calibrate`, a pytree. With B data sets, every array leads with that axis.

    Attributes:
        params: the fitted parameters, a pytree like `initial`. An `Unknown` is a function of x.
        stderr: their standard errors, likewise; infinite for one that the data leave open.
        covariance: shape (P, P), in the order of `jax.flatten_util.ravel_pytree(params)`. That of
            a joint fit is formed each time that it is read.
        residuals: measurement less model, like `y`, unweighted and with NaN in the gaps.
        solution: the `Solution` at `params`; for several experiments, one for each. In a joint
            fit it is a batch, with a member for each set.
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
    covariance: _FormedWhenRead = _FormedWhenRead()
    residuals: Any  # type: ignore[misc]
    solution: Any  # type: ignore[misc]
    cost: Array  # type: ignore[misc]
    steps: Array  # type: ignore[misc]
    status: Array  # type: ignore[misc]
    noise: Any = None
    aic: Any = None
    _details: Details = None  # type: ignore[assignment]

    @property
    def ok(self) -> Array:
        """Whether nothing speaks against the parameters and their standard errors."""
        return self.status == FitStatus.OK.value

    @property
    def message(self) -> str:
        """The status in words, with remedies."""
        return report.message(np.asarray(self.status), self._details)

    def predict(self, x: Any) -> tuple[Any, Any]:
        """What the fitted model would measure at `x`, and the standard error of that, as a pair.

        Each has shape x.shape and that of one measurement, after any axis of data sets. The error
        leaves out the noise of a new measurement. With several experiments each is in their
        structure, and so is `x` unless they share it. The sets of a joint fit share `x`, unless it
        is a list or has shape (sets, n).
        """
        solutions, structure = solutions_of(self)
        points = enumerate(for_each(structure, x, "x", shareable=True))
        pairs = [predict(self._details, solutions, *own) for own in points]
        values, errors = map(structure.unflatten, zip(*pairs))
        return values, errors

    def refit(self, y: Any, *, sigma: Any = None, progress: bool | None = None) -> "Fit":
        """Fit other data with the same model, points and options, from the same `initial`.

        The first refit compiles the whole search, which makes the later ones fast. The model stays
        as it was when first fitted. It is traced again only if the data need a finer solve, and
        used only if it has not changed; otherwise the fit's flags say what its solve lacks.

        Args:
            y: like that of `calibrate`, with or without a leading axis (B,) of data sets.
            sigma: in place of the first one, if that was given.
            progress: as in `solve`.
        """
        return self._origin("refit").refit(y, sigma, progress)

    def _origin(self, method: str) -> Origin:
        if "_kept" not in vars(self):
            raise ValueError(
                f"`{method}` needs the Fit that `calibrate` gave, outside any transformation. One "
                "that has been through `jit`, `jax.tree.map` or a pickle holds only its numbers. "
                "Inside `jit`, close over the fit."
            )
        return vars(self)["_kept"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _FIELDS}

    def _can_report(self) -> bool:
        return not is_traced(self) and hasattr(self.status, "shape")

    def __repr__(self) -> str:
        return report.brief(self) if self._can_report() else "Fit(<traced>)"

    def __str__(self) -> str:
        """A report."""
        return report.in_full(self) if self._can_report() and self._details else repr(self)


_FIELDS = [field.name for field in dataclasses.fields(Fit)]
jax.tree_util.register_pytree_with_keys(
    Fit,
    lambda fit: ([(jax.tree_util.GetAttrKey(name), vars(fit)[name]) for name in _FIELDS], None),
    lambda _, parts: Fit(*parts),
    lambda fit: ([vars(fit)[name] for name in _FIELDS], None),
)


def changed(fit: Fit, origin: Origin | None = None, **fields: Any) -> Fit:
    """As `dataclasses.replace`, which would form the covariance. An `origin` is no part of a pytree."""
    new = Fit(**fit.__getstate__() | fields)
    if origin is not None:
        vars(new)["_kept"] = origin
    return new


def solutions_of(fit: Fit) -> tuple[list[Solution], Any]:
    """That of each experiment, and the structure in which the model gives them."""
    return jax.tree.flatten(fit.solution, is_leaf=lambda node: isinstance(node, Solution))
