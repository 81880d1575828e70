"""Synthetic subjects who took one dose of a drug, and a SciPy script that fits them jointly.

The design is that of the theophylline study: twelve subjects, and eleven samples over a day.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import tiba_jax as tiba

HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
START = dict(ke=0.08, ka=1.5, cl=0.04)
CENTRES, SPREADS, NOISE = dict(ke=0.085, ka=1.6, cl=0.04), dict(ka=0.5, cl=0.17), 0.5


def patient(p):
    gain = p["dose"] * p["ke"] * p["ka"] / p["cl"]
    terms = dict(forcing=lambda x: gain * jnp.exp(-p["ka"] * x), boundary=tiba.initial(0))
    return tiba.LinearIDE(interval=(0, 25), coefficients=[p["ke"], 1], **terms)


def exact(x, dose, ke, ka, cl):
    """For points (..., n), and parameters (...)."""
    dose, ka, cl = (np.asarray(own)[..., None] for own in (dose, ka, cl))
    return dose * ke * ka / cl / (ka - ke) * (np.exp(-ke * x) - np.exp(-ka * x))


class Study(NamedTuple):
    doses: np.ndarray  # (sets,)
    x: np.ndarray  # (sets, n)
    clean: np.ndarray
    y: np.ndarray

    def initial(self, **options):
        own = {name: tiba.Each(START[name], **options) for name in SPREADS}
        return START | own | dict(dose=tiba.Fixed(tiba.Each(self.doses)))

    def by_us(self, y=None, **options):
        y = self.y if y is None else y
        return tiba.calibrate(patient, self.initial(), self.x, y, progress=False, **options)

    def population(self, y=None, **options):
        y, initial = self.y if y is None else y, self.initial(spread="lognormal")
        return tiba.calibrate(patient, initial, self.x, y, progress=False, **options)

    def by_scipy(self, y=None):
        """The parameters, their errors and their covariance, in the order cl, ka, ke."""
        y, sets = self.y if y is None else y, len(self.doses)
        kept = ~np.isnan(y)

        def residuals(p):
            return (exact(self.x, self.doses, p[-1], p[sets:-1], p[:sets]) - y)[kept]

        start = np.repeat([START["cl"], START["ka"], START["ke"]], [sets, sets, 1])
        found, inverse, info, *_ = optimize.leastsq(residuals, start, full_output=True)
        covariance = inverse * np.sum(info["fvec"] ** 2) / (kept.sum() - len(start))
        return found, np.sqrt(np.diag(covariance)), covariance


def study(sets=12, seed=61):
    rng = np.random.default_rng(seed)
    doses, x = rng.uniform(3, 6, sets), HOURS * rng.uniform(0.95, 1.04, (sets, len(HOURS)))
    ka, cl = (CENTRES[name] * np.exp(SPREADS[name] * rng.normal(size=sets)) for name in SPREADS)
    clean = exact(x, doses, CENTRES["ke"], ka, cl)
    return Study(doses, x, clean, clean + NOISE * rng.normal(size=x.shape))


def quick_absorber():
    """One subject who is near the peak at the first sample, so that no rate is too high."""
    doses, x = np.array([3.1]), 1.2 * HOURS[None]
    x[0, -1] = 24.4
    clean = exact(x, doses, 0.087, [9.0], [0.033])
    return Study(doses, x, clean, clean + NOISE * np.random.default_rng(4).normal(size=x.shape))
