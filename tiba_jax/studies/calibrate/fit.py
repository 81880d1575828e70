"""The result of a calibration."""

import dataclasses
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from ...numerics.arrays import NumbersLike, Numeric, PyTree, is_traced, is_under_jit
from ...solve.progress import Progress
from ...solve.solution import Solution
from . import report
from .intervals.bands import bands, given_sigma, shaped_sigma
from .intervals.levels import Curve, as_level
from .intervals.linear import entries_named, like_params, linear_ends
from .model.reading import for_each
from .prediction import Details, predict
from .verdict.covariance import Covariance
from .verdict.flags import FitStatus

_METHODS = ("profile", "bootstrap", "linear")


class FarFits(Protocol):
    """What fits again away from the optimum. `ends` is (2, data sets, P), and `chosen` (P,)."""

    def by_profile(
        self, ends: np.ndarray, chosen: np.ndarray, level: float, progress: Progress
    ) -> None:
        """Write those of the `chosen` parameters over the linear `ends`."""

    def by_bootstrap(
        self, ends: np.ndarray, level: float, resamples: int, seed: int, progress: Progress
    ) -> None:
        """Likewise, for all parameters."""

    def curves(self, chosen: np.ndarray, level: float, progress: Progress) -> list[Curve]:
        """The profiles of one fit, with enough points to be drawn."""

    def far_from_quadratic(self, chosen: np.ndarray) -> list[str]:
        """The names of those parameters whose standard errors mislead."""


class Origin(Protocol):
    """What a fit keeps of its model and its data, so that it can fit again."""

    def refit(self, y: NumbersLike, sigma: NumbersLike | None, progress: bool | None) -> "Fit":
        """As `Fit.refit`."""

    def sigma_at(self, index: int, x: NumbersLike) -> Numeric | list[Numeric] | None:
        """That experiment's `sigma`, like its `y`, if `x` holds the points that were fitted."""

    def refitting(self, fit: "Fit") -> FarFits:
        """What gives the profiles and the resamples of `fit`."""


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
        population: None unless an `Each` has a `spread`. Then it is like `params`, with `.centre`,
            `.spread`, `.centre_stderr` and `.spread_stderr` at those leaves, and None at the rest.
            For "lognormal" they are the geometric mean and the deviation of the logarithm.
    """

    params: Any
    stderr: Any
    covariance: Any = _FormedWhenRead()
    residuals: Any  # type: ignore[misc]
    solution: Any  # type: ignore[misc]
    cost: Array  # type: ignore[misc]
    steps: Array  # type: ignore[misc]
    status: Array  # type: ignore[misc]
    noise: Any = None
    aic: Any = None
    _details: Details = None  # type: ignore[assignment]
    population: Any = None

    @property
    def ok(self) -> Array:
        """Whether nothing speaks against the parameters and their standard errors."""
        return self.status == FitStatus.OK.value

    @property
    def message(self) -> str:
        """The status in words, with remedies."""
        return report.message(np.asarray(self.status), self._details)

    def predict(self, x: NumbersLike) -> tuple[Any, Any]:
        """What the fitted model would measure at `x`, and the standard error of that, as a pair.

        Each has shape x.shape and that of one measurement, after any axis of data sets. The error
        leaves out the noise of a new measurement. With several experiments each is in their
        structure, and so is `x` unless they share it. The sets of a joint fit share `x`, unless it
        is a list or has shape (sets, n). Sets may differ in their intervals, so with many sets a
        point outside one gives NaN for that set, and no error.
        """
        solutions, structure = solutions_of(self)
        points = enumerate(for_each(structure, x, "x", shareable=True))
        pairs = [predict(self._details, solutions, *own) for own in points]
        values, errors = map(structure.unflatten, zip(*pairs))
        return values, errors

    def band(
        self,
        x: NumbersLike,
        level: float = 0.95,
        with_noise: bool = False,
        *,
        sigma: NumbersLike | None = None,
    ) -> tuple[Any, Any]:
        """(low, high): what the model would measure at `x` lies between them, point by point.

        Each is shaped as a result of `predict`. For counts and lognormal data the band is that of
        the logarithm, and so never negative.

        Args:
            x: as in `predict`.
            level: the chance that the band holds the truth at a point.
            with_noise: whether it is to hold a new measurement instead. For counts its ends are
                then whole numbers, and belong to it.
            sigma: that of the new measurements, like a result of `predict` or broadcast to it. It
                is needed only if the fit's `sigma` varies, and `x` holds other points.
        """
        self._refuse_if_traced("band", x)
        level = as_level(level)
        solutions, structure = solutions_of(self)
        points = for_each(structure, x, "x", shareable=True)
        sigmas, pairs = for_each(structure, sigma, "sigma", shareable=True), []
        for index, (own, given) in enumerate(zip(points, sigmas)):
            prediction = predict(self._details, solutions, index, own)
            noise = sigma_of(self, index, own, prediction[0], given) if with_noise else None
            if with_noise and noise is None:
                raise ValueError(
                    "The fit's `sigma` differs from point to point, so the noise at these points "
                    "is not known. Give it, as in band(x, with_noise=True, sigma=...)."
                )
            pairs.append(jax.device_put(bands(self._details, self.noise, prediction, level, noise)))
        low, high = map(structure.unflatten, zip(*pairs))
        return low, high

    def interval(
        self,
        level: float = 0.95,
        method: str = "profile",
        *,
        only: str | list[str] | None = None,
        resamples: int = 400,
        seed: int = 0,
        progress: bool | None = None,
    ) -> tuple[Any, Any]:
        """(low, high), each like `params`: the values that the data allow.

        An end that the data do not bound is infinite, or the parameter's bound. An
        `AccuracyWarning` tells of a better optimum, and of fits that failed on the way.

        Args:
            level: the chance that a parameter's interval holds its true value.
            method: "profile" holds each parameter at other values, and fits the rest again.
                "bootstrap" fits data that are drawn from the fitted model and noise. "linear" is
                so many standard errors, and alone serves an `Unknown`, whose ends are functions of
                x. A set's value from a population always gets the linear interval.
            only: the names of the parameters to be found, as `print` shows them. The rest are NaN.
            resamples: how many the bootstrap draws.
            seed: of those draws.
            progress: as in `solve`.
        """
        self._refuse_if_traced("interval")
        if method not in _METHODS:
            raise ValueError(f"`method` must be one of {_METHODS}, not {method!r}.")
        layout, level = self._details.layout, as_level(level)
        chosen = entries_named(layout, only)
        ends = linear_ends(self._details, level)
        with Progress("interval", progress) as shown:
            if method == "profile":
                far_fits(self, "interval").by_profile(ends, chosen, level, shown)
            elif method == "bootstrap":
                far_fits(self, "interval").by_bootstrap(ends, level, resamples, seed, shown)
        ends = np.where(chosen, ends, np.nan).reshape(2, *self.status.shape, -1)
        return like_params(self._details, self.params, self.stderr, ends, level)

    def _refuse_if_traced(self, method: str, *arguments: PyTree) -> None:
        if is_traced((self, arguments)) or is_under_jit():
            raise TypeError(
                f"`{method}` cannot run under `jit`, `vmap` or `grad`. Use `stderr` and `predict` "
                "there, or return the fit and call it outside."
            )

    def refit(
        self, y: NumbersLike, *, sigma: NumbersLike | None = None, progress: bool | None = None
    ) -> "Fit":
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

    def __getstate__(self) -> dict:
        return {name: vars(self)[name] for name in _FIELDS}

    def _can_report(self) -> bool:
        return not is_traced(self) and hasattr(self.status, "shape")

    def __repr__(self) -> str:
        return report.brief(self) if self._can_report() else "Fit(<traced>)"

    def __str__(self) -> str:
        """A report."""
        if not (self._can_report() and self._details):
            return repr(self)
        shown, skewed = report.entries_shown(self), []
        if "_kept" in vars(self) and shown.any() and not is_under_jit():
            skewed = far_fits(self, "print").far_from_quadratic(shown)
        return report.in_full(self, skewed)


_FIELDS = [field.name for field in dataclasses.fields(Fit)]
jax.tree_util.register_pytree_with_keys(
    Fit,
    lambda fit: ([(jax.tree_util.GetAttrKey(name), vars(fit)[name]) for name in _FIELDS], None),
    lambda _, parts: Fit(*parts),
    lambda fit: ([vars(fit)[name] for name in _FIELDS], None),
)


def changed(fit: Fit, origin: Origin | None = None, **fields: Any) -> Fit:
    """As `dataclasses.replace`, which would form the covariance. An `origin` is not a leaf."""
    new = Fit(**fit.__getstate__() | fields)
    if origin is not None:
        vars(new)["_kept"] = origin
    return new


def solutions_of(fit: Fit) -> tuple[list[Solution], PyTreeDef]:
    """That of each experiment, and the structure in which the model gives them."""
    return jax.tree.flatten(fit.solution, is_leaf=lambda node: isinstance(node, Solution))


def far_fits(fit: Fit, method: str) -> FarFits:
    """Those of `fit`, for the public `method` that needs them."""
    return fit._origin(method).refitting(fit)


def sigma_of(
    fit: Fit, index: int, x: NumbersLike, like: Any, given: NumbersLike | None = None
) -> Any:
    """That of one experiment at `x`, `like` its prediction there, or None if it is not known."""
    if given is not None:
        return given_sigma(fit._details, given, like)
    common = np.asarray(fit._details.sigmas[index])
    if not np.isnan(common).any():
        return shaped_sigma(fit._details, common, like)
    return fit._origin("band").sigma_at(index, x) if "_kept" in vars(fit) else None
