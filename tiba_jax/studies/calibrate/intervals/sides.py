"""One side of one parameter's profile: the fits that have been made along it, and the next."""

from typing import NamedTuple

import jax
import numpy as np

from ....numerics.arrays import Numeric, modulus, to_working
from ..many.tasks import OwnSearch
from ..prediction import Details, Evidence, fitted_errors, fitted_vector
from ..verdict.flags import FitStatus
from .ends import Ray
from .levels import height
from .refits import Refitted

_KEPT_SHARE = 0.25  # of a parameter's value in a start, so that none changes its sign by a guess
_NEAR = 6  # in height: a fit that is higher may lie in another valley, and gives no start

Box = tuple[Numeric, Numeric]


class Optimum(NamedTuple):
    """The fit of one data set. `Optimum.of` gives all those of a batch, in one."""

    params: np.ndarray  # (P,)
    stderr: np.ndarray
    covariance: Numeric | None  # (P, P), unless the fit is a joint one
    evidence: Evidence
    status: Numeric
    symptoms: Numeric

    @staticmethod
    def of(details: Details, status: jax.Array) -> "Optimum":
        """With an axis of data sets, even if there is one."""
        covariance = None if details.layout.sets else details.linearisation.covariance
        vectors = fitted_vector(details), fitted_errors(details)
        whole = Optimum(
            *vectors, covariance, details.evidence, np.asarray(status), details.symptoms
        )
        lead = (None,) * (not np.ndim(status))
        return jax.tree.map(lambda part: np.asarray(part)[lead], whole)

    def member(self, number: int) -> "Optimum":
        """One of the batch."""
        return jax.tree.map(lambda part: part[number], self)


class Visit(NamedTuple):
    """A fit with the parameter held at that distance."""

    distance: float
    height: float  # which is negative if the fit is better than the optimum
    params: np.ndarray
    status: FitStatus
    rung: int


class Side:
    """The parameter `entry` of the data set `member`, as it falls (`sign` = −1) or rises."""

    def __init__(self, optimum: Optimum, member: int, entry: int, sign: int, box: Box) -> None:
        self.optimum = optimum
        self.member = member
        self.entry = entry
        self.sign = sign
        self.box = box
        self.visits = [Visit(0.0, 0.0, optimum.params, FitStatus.OK, 0)]

    def value_at(self, distance: float) -> float:
        """That of the parameter."""
        return float(self.optimum.params[self.entry]) + self.sign * distance

    def ray(self, threshold: float, start: Numeric | float) -> Ray:
        """`start` is where the user's search began, which shows the parameter's likely size."""
        value = self.value_at(0)
        guess = threshold * float(self.optimum.stderr[self.entry])
        may_have_run_off = bool(self.optimum.status & FitStatus.NOT_IDENTIFIABLE.value)
        if may_have_run_off or not guess > 0:
            guess = min(guess or np.inf, max(abs(value), modulus(start)) or 1.0)
        zero = abs(value) if self.sign * value < 0 else np.inf
        bound = self.sign * (float(self.box[self.sign > 0][self.entry]) - value)
        return Ray(guess, zero, bound, may_have_run_off)

    @np.errstate(all="ignore")
    def _trend(self) -> np.ndarray:
        """(P,): how the parameters follow at first, for each unit of distance."""
        if self.optimum.covariance is None:
            return np.zeros_like(self.optimum.params)
        column = self.optimum.covariance[self.entry]
        return self.sign * np.nan_to_num(column / column[self.entry], posinf=0, neginf=0)

    def _start(self, distance: float) -> np.ndarray:
        """From the fits on either side, or else along the line through the last two."""
        near = {one.distance: one.params for one in self.visits if one.height < _NEAR}
        before = sorted(place for place in near if place < distance)
        beyond = [place for place in near if place > distance]
        base, step = near[before[-1]], distance - before[-1]
        if beyond:
            move = (near[min(beyond)] - base) * step / (min(beyond) - before[-1])
        elif len(before) > 1:
            move = (base - near[before[-2]]) * min(step / (before[-1] - before[-2]), 1)
        else:
            move = self._trend() * step
        return np.where(
            (base + move) * base < _KEPT_SHARE * base**2, _KEPT_SHARE * base, base + move
        )

    def rung_at(self, distance: float) -> int:
        """That of the nearest fit, whose solve is likely to be needed again."""
        return min(self.visits, key=lambda one: abs(one.distance - distance)).rung

    def search(self, distance: float) -> OwnSearch:
        """For the fit at that distance."""
        parts = [
            to_working(part).copy()
            for part in (np.clip(self._start(distance), *self.box), *self.box)
        ]
        for part in parts:
            part[self.entry] = self.value_at(distance)
        return OwnSearch(*parts)

    @np.errstate(all="ignore")
    def record(self, distance: float, outcome: Refitted, knows_level: bool) -> Visit:
        """Keep the `outcome` of that search."""
        rise = float(outcome.surprise) - float(self.optimum.evidence.surprise)
        status = FitStatus(int(outcome.status))
        found = (
            np.nan
            if FitStatus.FAILED in status
            else height(rise, self.optimum.evidence, knows_level)
        )
        self.visits.append(Visit(distance, found, outcome.params, status, int(outcome.rung)))
        return self.visits[-1]
