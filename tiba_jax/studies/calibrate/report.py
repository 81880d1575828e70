"""A fit in words and tables."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ...numerics.arrays import PyTree
from ...problems.functions.unknown import UnknownError
from .model.parameters import is_unknown, named_parameters
from .prediction import Details
from .verdict.flags import CAVEATS, REMEDIES, FitStatus

_STRONG = 0.9  # a correlation between two parameters that a report shows
_SHOWN = 8  # entries of one array, or correlations, in a report
_LISTED = 16  # sets that get a row each. More get their quantiles
_QUANTILES = {"5%": 0.05, "median": 0.5, "95%": 0.95}


class Reported(Protocol):
    """The parts of a concrete `Fit` that are read here."""

    @property
    def params(self) -> PyTree: ...
    @property
    def stderr(self) -> PyTree: ...
    @property
    def status(self) -> jax.Array: ...
    @property
    def cost(self) -> jax.Array: ...
    @property
    def steps(self) -> jax.Array: ...
    @property
    def aic(self) -> Any: ...
    @property
    def noise(self) -> Any: ...
    @property
    def population(self) -> PyTree: ...
    @property
    def _details(self) -> Details: ...


class _AcrossSets(NamedTuple):
    """One number among the parameters, in each of the sets."""

    name: str
    values: np.ndarray
    errors: np.ndarray | None  # or None if it is held


def _remedies(status: np.ndarray, details: Details | None) -> list[str]:
    if details is None:
        return []
    is_poor = status & FitStatus.POOR_FIT.value > 0
    symptoms = np.asarray(details.symptoms)
    remedies = [text for key, text in REMEDIES.items() if np.any(symptoms[is_poor] & key)]
    if is_poor.any() and details.layout.functions:
        remedies.append("An Unknown may need a larger `size`.")
    return remedies + [text for key, text in CAVEATS.items() if np.any(symptoms & key)]


def message(status: np.ndarray, details: Details | None) -> str:
    """The `status` of one fit or of a batch, with remedies."""
    remedies = _remedies(status, details)
    if not status.ndim:
        return " ".join([FitStatus(int(status)).message, *remedies])
    counts = {flag: np.count_nonzero(status & flag.value) for flag in FitStatus}
    flags = [f"{count} {flag.name}: {flag.message}" for flag, count in counts.items() if count]
    return "\n".join([f"{np.sum(status == 0)} of {status.size} fits are ok.", *flags, *remedies])


def _estimate(value: float, error: float | None) -> str:
    return f"{value:.6g}" if error is None else f"{value:.6g} ± {error:.2g}"


def _leaves(fit: Reported) -> Iterator[tuple]:
    """The name, the values, the errors unless it is held, and whether each set has its own."""
    errors = jax.tree.leaves(fit.stderr, is_leaf=lambda leaf: isinstance(leaf, UnknownError))
    for index, ((name, values), own) in enumerate(zip(named_parameters(fit.params), errors)):
        leaf = fit._details and fit._details.layout.leaves[index]
        yield name, values, None if leaf and leaf.is_fixed else own, bool(leaf and leaf.is_for_each)


def _parameter_lines(fit: Reported) -> Iterator[str]:
    """For those that are not a set's own."""
    freedoms = iter(() if fit._details is None else np.asarray(fit._details.freedoms))
    for name, values, errors, is_for_each in _leaves(fit):
        if is_unknown(values):
            yield f"{name} = {values}, worth {next(freedoms):.1f} parameters"
        elif not is_for_each:
            each = [None] * np.size(values) if errors is None else np.ravel(errors)
            shown = list(map(_estimate, np.ravel(values)[:_SHOWN], each))
            shown += ["..."] * (np.size(values) > _SHOWN) + ["fixed"] * (errors is None)
            yield f"{name} = {', '.join(shown)}"


def _population_lines(fit: Reported) -> Iterator[str]:
    if fit.population is None:
        return
    layout = fit._details.layout
    for name, own in zip(layout.names, layout.structure.flatten_up_to(fit.population)):
        for index in [] if own is None else list(np.ndindex(own.centre.shape))[:_SHOWN]:
            centre = _estimate(own.centre[index], own.centre_stderr[index])
            spread = f"{own.spread[index]:.3g} ± {own.spread_stderr[index]:.2g}"
            if own.spread[index] == 0:
                spread = "0: the sets differ no more than their noise explains"
            entry = f"{name}{list(index) or ''}"
            yield f"{entry} is {own.kind}, with centre {centre} and spread {spread}"


def entries_shown(fit: Reported) -> np.ndarray:
    """(P,): the parameters that a report gives with their own standard errors."""
    layout = fit._details.layout
    is_shown = np.zeros(layout.count, bool)
    for leaf, part in zip(layout.leaves, layout.slices):
        if not leaf.is_for_each:
            is_shown[part][:_SHOWN] = True
        elif layout.sets <= _LISTED and not fit.status.ndim:
            is_shown[part].reshape(layout.sets, -1)[:, :_SHOWN] = True
    return is_shown & (fit.status.size <= _LISTED)


def _caution(skewed: list[str]) -> list[str]:
    if not skewed:
        return []
    listed = ", ".join(skewed[:_SHOWN]) + f" and {len(skewed) - _SHOWN} more" * (
        len(skewed) > _SHOWN
    )
    return [
        f"Warning: the cost is far from quadratic in {listed}. Do not quote a standard error "
        "there: use `interval`."
    ]


def _columns(fit: Reported, of_own_only: bool) -> Iterator[_AcrossSets]:
    """For the first axis. Any others of a batch of joint fits are entries."""
    for name, values, errors, is_for_each in _leaves(fit):
        if is_unknown(values) or (of_own_only and not is_for_each):
            continue
        table = np.reshape(values, (len(values), -1))
        for index in range(min(table.shape[1], _SHOWN)):
            own = None if errors is None else np.reshape(errors, table.shape)[:, index]
            yield _AcrossSets(
                f"{name}[{index}]" if np.ndim(values) > 1 else name, table[:, index], own
            )


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _table(columns: list[_AcrossSets], status: np.ndarray | None) -> list[str]:
    """A row for each set, or if they are many, for each parameter."""
    if not columns:
        return []
    count = len(columns[0].values)
    if count <= _LISTED and len(columns) <= _SHOWN:
        rows = [["set", *(column.name for column in columns), "" if status is None else "status"]]
        for index in range(count):
            cells = (
                _estimate(values[index], None if errors is None else errors[index])
                for _, values, errors in columns
            )
            flags = "" if status is None else str(FitStatus(int(status[index])).name)
            rows.append([str(index), *cells, flags])
        return _aligned(rows)
    kept = np.ones(count, bool) if status is None else status == 0
    if not kept.any():
        return []
    heading = f"{count} sets" if status is None else f"the {kept.sum()} that are ok"
    rows = [[f"over {heading}", *_QUANTILES, "median error"]]
    for name, values, errors in columns:
        quantiles = np.quantile(values[kept].real, list(_QUANTILES.values()))
        typical = "fixed" if errors is None else f"{np.median(errors[kept]):.2g}"
        rows.append([name, *(f"{value:.4g}" for value in quantiles), typical])
    return _aligned(rows)


def _correlation_lines(details: Details) -> list[str]:
    """Among the plain parameters that any sets share."""
    layout = details.layout.of_one_set
    names = layout.entry_names
    is_shown = layout.is_plain & ~layout.for_each_entry(
        [leaf.is_for_each for leaf in layout.leaves]
    )
    covariance = np.asarray(details.linearisation.covariance).reshape(-1, len(names), len(names))[0]
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        table = np.nan_to_num(np.triu(covariance / np.outer(errors, errors), 1))
    table *= np.outer(is_shown, is_shown)
    strong = sorted(zip(*np.nonzero(abs(table) > _STRONG)), key=lambda at: -abs(table[at]))
    return [
        f"correlation of {names[i]} and {names[j]}: {table[i, j]:+.3f}" for i, j in strong[:_SHOWN]
    ]


def brief(fit: Reported) -> str:
    """The status and the parameters."""
    status = np.asarray(fit.status)
    if status.ndim:
        return f"Fit({np.sum(status == 0)} of {status.size} data sets ok)"
    sets = fit._details.layout.sets if fit._details else 0
    name = f"Fit of {sets} sets" if sets else "Fit"
    heading = f"{name}: {FitStatus(int(status)).name}, cost {float(fit.cost):.3g}"
    table = _table(list(_columns(fit, of_own_only=True)), None)
    return "\n  ".join([heading, *_parameter_lines(fit), *_population_lines(fit), *table])


def in_full(fit: Reported, skewed: list[str]) -> str:
    """Also the noise, the strong correlations, the remedies, and the `skewed` parameters."""
    status, details = np.asarray(fit.status), fit._details
    if status.ndim:
        first, *rest = message(status, details).split("\n")
        table = _table(list(_columns(fit, of_own_only=False)), status) if status.ndim == 1 else []
        return "\n".join([first, *(f"  {line}" for line in table), *rest, *_caution(skewed)])
    estimates = "".join(f", {name} = {float(value):.3g}" for name, value in fit.noise.items())
    lines = [brief(fit), *_correlation_lines(details), f"noise: {details.noise.name}{estimates}"]
    lines.append(f"AIC {float(fit.aic):.1f}, after {int(fit.steps)} steps")
    words = [f"{flag.name}: {flag.message}" for flag in FitStatus(int(status))]
    words += _remedies(status, details) + _caution(skewed)
    return "\n  ".join(lines + [textwrap.fill(text, subsequent_indent=4 * " ") for text in words])
