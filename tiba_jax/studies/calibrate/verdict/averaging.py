"""Averaging the fit of an unknown function over how smooth it is, and where it may be steep.

One weight on ∫f''² rounds off a function that falls fast at one end and is flat after, and its band
does not know. So the last linearisation is solved again for every weight in every warped basis, and
the results are averaged by their marginal likelihood. Only first derivatives are exact.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ....cpu.batches import thin_svd
from ....numerics.arrays import Numeric, epsilon, frozen, namespace, special, to_working
from ....numerics.loops import map_rows
from ....problems.functions.bases import smooth_basis, warped_bases
from ..descent.directions import directions
from ..descent.jacobians import FullJacobian
from ..descent.likelihood import Likelihood, Weighted

_SPACING = 0.5  # of the logarithms of the weights: about the width of their posterior
_ABSENT = 2  # above any sine, so that a direction which nothing determines mixes with no other


class Average(NamedTuple):
    """A mixture of fits of P parameters. Their covariance is `within` + `between`."""

    shift: Numeric | float  # (P,): their mean, less the parameters of the linearisation
    within: Numeric | float  # (P, P): their mean covariance
    between: Numeric | float  # (P, P): the scatter of their means


class _Ridge(NamedTuple):
    """|design @ c − target|² + weight |pulls c|², for the parameters `origin` + c."""

    design: Numeric  # (R, P)
    target: Numeric  # (R,)
    origin: Numeric  # (P,), relative to the linearisation
    pulls: Numeric  # (P,)
    variance: Numeric | float  # of one row


def _weights() -> np.ndarray:
    """Factors on the weight of the search's fit, as far to each side as the precision allows."""
    reach = -np.log(epsilon()) / 2
    return to_working(np.exp(np.arange(-reach, reach, _SPACING)))


def _mixed(log_weights: Numeric, shifts: Numeric | float) -> tuple[Numeric, ...]:
    """The shares (m,), the mean (P,) and the scatter (P, P) of m `shifts`."""
    shares = special(log_weights).softmax(log_weights)
    mean = shares @ shifts
    apart = shifts - mean[None]
    return shares, mean, (shares[:, None] * apart).T @ apart


def _modes(design: Numeric, pulls: Numeric, curved: int) -> tuple[Numeric, ...]:
    """Rows (P, P) in which both terms are diagonal, which of them exist, and which are curved.

    Also the log determinant of the two terms together.
    """
    xp = namespace(design, pulls)
    found = directions(xp.vstack([design, xp.diag(pulls)]))
    absent = xp.diag(~found.determined).astype(design.dtype)
    of_penalty = found.basis()[len(design) :]
    _, _, rotation = thin_svd(xp.vstack([of_penalty, _ABSENT * absent]))
    rank = np.arange(len(pulls)) - xp.sum(~found.determined)
    exists = rank >= 0
    return rotation @ found.whitening(), exists, exists & (rank < curved), found.log_determinant()


def _over_weights(linear: _Ridge, curved: int, basis: Numeric) -> tuple[Numeric, Average]:
    """The log marginal likelihood of one `basis` (P, P), and its average."""
    xp, design = namespace(linear, basis), linear.design @ basis
    # The weights centre on the one that lets the function move the data as much as in the search.
    freedom = xp.where(linear.pulls > 0, 1 / linear.pulls, 0)[None]
    centre = frozen(xp.linalg.norm(design * freedom) / xp.linalg.norm(linear.design * freedom))
    pulls, weights = centre * linear.pulls, _weights()
    modes, exists, is_curved, log_determinant = _modes(frozen(design), pulls, curved)

    seen = design @ modes.T
    information = xp.sum(seen**2, axis=0)
    roughness = xp.sum((pulls[None] * modes) ** 2, axis=1)
    precisions = xp.where(exists[None], information[None] + weights[:, None] * roughness[None], 1)
    # The modes have no derivatives. What they miss is a coupling whose value is zero.
    products = seen.T @ seen * (1 - np.eye(len(modes), dtype=seen.dtype))
    coupling = products - frozen(products)
    amounts = (linear.target @ seen)[None] / precisions
    amounts = amounts - amounts @ coupling / precisions

    squares = xp.sum((amounts @ seen.T - linear.target[None]) ** 2, axis=1)
    surprise = (squares + weights * (amounts**2 @ roughness)) / linear.variance
    surprise += log_determinant + xp.sum(xp.log(precisions), axis=1)
    surprise -= curved * xp.log(weights * centre**2)
    # Jeffreys's prior, under which it does not matter where the weights end.
    prior = xp.linalg.norm(is_curved[None] * information[None] / precisions, axis=1)
    log_weights = xp.log(prior) - surprise / 2

    to_parameters = modes @ basis.T
    shares, shift, between = _mixed(log_weights, linear.origin[None] + amounts @ to_parameters)
    coupled = coupling * ((shares[:, None] / precisions).T @ (1 / precisions))
    within = to_parameters.T @ (xp.diag(shares @ (1 / precisions)) - coupled) @ to_parameters
    evidence = special(log_weights).logsumexp(log_weights)
    return evidence, Average(shift, linear.variance * within, between)


def _for_one_function(linear: _Ridge, part: slice) -> Average:
    size, count = part.stop - part.start, len(linear.origin)
    bases = np.tile(np.eye(count), (len(warped_bases(size)), 1, 1))
    bases[:, part, part] = warped_bases(size)
    curved = int(np.count_nonzero(smooth_basis(size).roughness))
    evidence, each = map_rows(partial(_over_weights, linear, curved), to_working(bases), linear)
    shares, shift, between = _mixed(evidence, each.shift)
    mean = partial(namespace(linear).tensordot, shares, axes=1)
    return Average(shift, mean(each.within), mean(each.between) + between)


def average(
    likelihood: Likelihood,
    weighted: Weighted,
    params: Numeric,
    tuning: Numeric,
    variance: Numeric | float,
) -> Average:
    """From the problem at the optimum `params`, in which one residual has that `variance`.

    Of several functions, each is varied with the others at their `tuning`, and the effects add.
    """
    xp = namespace(weighted, params, tuning)
    layout = likelihood.layout
    averages = []
    assert isinstance(weighted.jacobian, FullJacobian)
    first_smoothing = len(weighted.residuals) - np.count_nonzero(~layout.is_plain)
    for index, part in enumerate(layout.functions):
        is_own = np.zeros(len(params), bool)
        is_own[part] = True
        kept = np.append(np.ones(first_smoothing, bool), ~is_own[~layout.is_plain])
        is_own[part.start] = False  # the constant, which every basis has, stays for its digits
        origin, design = -params * is_own, weighted.jacobian.matrix[kept]
        target = -design @ origin - weighted.residuals[kept]
        pulls = frozen(xp.exp(tuning[1 + index] / 2)) * likelihood.roughness()[index]
        averages.append(_for_one_function(_Ridge(design, target, origin, pulls, variance), part))
    shift, within, between = map(sum, zip(*averages))
    return Average(shift, within / len(averages), between)
