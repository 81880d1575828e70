"""The intervals that fit again, and what must be said of them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from jax import Array

from ....numerics.arrays import Numeric
from ....numerics.conversion import as_count
from ....solve.progress import Progress
from ....solve.reporting import AccuracyWarning
from ..fitter import Fitter
from ..model.measurements import Measurements
from ..model.parameters import Layout
from ..prediction import Details
from ..verdict.flags import FitStatus
from .bands import Scatter, fitted_scatter
from .ends import Reason
from .levels import Curve, quantile
from .profiles import Profile, Profiler
from .refits import Refits
from .resampling import Resampler
from .sides import Box, Optimum

_CALLER = 4  # the `stacklevel` of whoever called `interval`
_LISTED = 4  # remarks in a warning, and parameters in a remark


def _warn(remarks: list[str]) -> None:
    if remarks:
        more = [f"There are {len(remarks) - _LISTED} more."] * (len(remarks) > _LISTED)
        warnings.warn("\n".join(remarks[:_LISTED] + more), AccuracyWarning, stacklevel=_CALLER)


def _refuse_a_function(layout: Layout, method: str) -> None:
    if layout.functions:
        raise ValueError(
            f'method="{method}" does not apply to a fit with an Unknown, whose errors come from an '
            'average over smoothings. Use method="linear".'
        )


@dataclass
class Refitting:
    """All that the intervals of one fit need."""

    details: Details
    status: Array
    estimates: dict[str, Array]  # of the noise
    fitter: Fitter
    refits: Refits
    measured: list[Measurements]
    residuals: list[Numeric]
    bounds: Box  # as the user gave them

    @property
    def _layout(self) -> Layout:
        return self.fitter.layout

    def _profiler(self) -> Profiler:
        optimum = Optimum.of(self.details, self.status)
        return Profiler(self.fitter, self.refits, self.measured, optimum)

    def name(self, member: int, entry: int) -> str:
        """That of a parameter, in a message."""
        of_a_batch = f" of data set {member}" if self.measured[0].batch else ""
        return f"`{self._layout.entry_names[entry]}`{of_a_batch}"

    def _remarks(self, profile: Profile) -> Iterable[str]:
        side, end = profile
        name = self.name(side.member, side.entry)
        which = "upper" if side.sign > 0 else "lower"
        if better := profile.better_fit():
            shown = [side.entry, *(i for i in range(len(better.params)) if i != side.entry)]
            pairs = (
                f"{self._layout.entry_names[i]} = {better.params[i]:.6g}" for i in shown[:_LISTED]
            )
            yield (
                f"The profile of {name} found a better optimum, by {-better.height:.2g} standard "
                f"errors, at {', '.join(pairs)}. Fit again from there."
            )
        if end.reason is Reason.FAILURE:
            yield (
                f"The {which} end of {name} is left open: the data still allow "
                f"{side.value_at(end.distance):.6g}, but the fits fail there. If the model ends "
                "there, say so in `bounds`."
            )
        if flags := profile.doubts():
            yield f"The {which} end of {name} rests on a fit that is {flags.name}. {flags.message}"

    def _profiles(self, chosen: np.ndarray, level: float, progress: Progress) -> Iterable[Profile]:
        _refuse_a_function(self._layout, "profile")
        thresholds = np.atleast_1d(quantile(self.details, level))
        return self._profiler().profiles(chosen & ~self._layout.is_drawn, thresholds, progress)

    def by_profile(
        self, ends: np.ndarray, chosen: np.ndarray, level: float, progress: Progress
    ) -> None:
        """Write those of the `chosen` (P,) parameters over the linear `ends` (2, data sets, P)."""
        remarks: list[str] = []
        for profile in self._profiles(chosen, level, progress):
            side = profile.side
            ends[int(side.sign > 0), side.member, side.entry] = profile.value(self.bounds)
            remarks += self._remarks(profile)
        _warn(remarks)

    def curves(self, chosen: np.ndarray, level: float, progress: Progress) -> list[Curve]:
        """The profiles of one fit, with enough points to be drawn."""
        profiles, curves = list(self._profiles(chosen, level, progress)), []
        _warn([remark for profile in profiles for remark in self._remarks(profile)])
        extents = {profile.side: profile.extent() for profile in profiles}
        self._profiler().fill_in(profiles, progress)
        for pair in zip(profiles[::2], profiles[1::2]):
            (low, high), side = (own.value(self.bounds) for own in pair), pair[0].side
            points = {
                own.side.value_at(visit.distance): visit.height
                for own in pair
                for visit in own.side.visits
                if visit.distance <= extents[own.side]
            }
            values, heights = np.array(sorted(points.items())).T
            name, error = self._layout.entry_names[side.entry], side.optimum.stderr[side.entry]
            curves.append(Curve(name, values, heights, side.value_at(0), error, (low, high)))
        return curves

    def far_from_quadratic(self, chosen: np.ndarray) -> list[str]:
        """The names of those `chosen` (P,) parameters whose standard errors mislead."""
        if self._layout.functions or self._layout.is_drawn.any():
            return []
        return [self.name(*pair) for pair in self._profiler().far_from_quadratic(chosen)]

    def _refuse_to_resample(self) -> None:
        _refuse_a_function(self._layout, "bootstrap")
        if self.fitter.objective.penalty is not None or self._layout.is_drawn.any():
            raise ValueError(
                'method="bootstrap" does not apply to a fit with a `penalty` or a `spread`: new '
                'noise alone would leave out the doubt that those stand for. Use method="profile".'
            )

    def by_bootstrap(
        self, ends: np.ndarray, level: float, resamples: int, seed: int, progress: Progress
    ) -> None:
        """Write them over the linear `ends` (2, data sets, P)."""
        self._refuse_to_resample()
        count = as_count(resamples, "resamples", least=int(np.ceil(2 / (1 - level) - 1.5)))
        resampler = Resampler(
            fitter=self.fitter,
            refits=self.refits,
            measured=self.measured,
            residuals=self.residuals,
            bounds=self.bounds,
            count=count,
            rng=np.random.default_rng(as_count(seed, "seed")),
        )
        profiler, statuses = self._profiler(), [np.zeros(0, np.int32)]
        kind, levels, owns = fitted_scatter(self.details, self.estimates)
        for member in profiler.members():
            scatter = Scatter(kind, np.ravel(levels)[member], np.ravel(owns)[member])
            optimum = profiler.optimum.member(member)
            ends[:, member], status = resampler.resampled(member, optimum, scatter, level, progress)
            statuses.append(status)
        _warn(_count_of_failures(np.concatenate(statuses)))


def _count_of_failures(status: np.ndarray) -> list[str]:
    if not status.any():
        return []
    counts = {flag.name: np.count_nonzero(status & flag.value) for flag in FitStatus}
    tally = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
    return [
        f"The fits of {np.count_nonzero(status)} of {len(status)} resamples failed: {tally}. A "
        "parameter that has run off counts as infinite. The others count where they ended, unless "
        'the fit is UNRESOLVED or FAILED: then they are left out. Compare method="profile".'
    ]
