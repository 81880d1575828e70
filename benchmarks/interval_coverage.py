"""How often profiles, bands and a population's centres hold the truth."""

import numpy as np
from scipy import special

import tiba_jax as tiba

from .references import subjects
from .references.filling import NOISES, TRUTH, X, filled, fit_filling, noisy
from .timing import print_table

_SUBJECTS, _HOURS = 30, np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])


def _share(holds):
    return f"{np.mean(holds):.1%}"


def skewed(count):
    """A tank that is watched for less than half of its time constant, whose level is unsure."""
    truth, rng = TRUTH | dict(rate=0.035), np.random.default_rng(0)
    fit = fit_filling(
        "normal", filled(**truth) + 3.5 * rng.normal(size=(count, len(X))), bounds=(0, None)
    )
    for method in ("linear", "profile"):
        low, high = fit.interval(method=method, progress=False)
        yield [
            method,
            *(_share((low[name] < value) & (value < high[name])) for name, value in truth.items()),
        ]


def bands(noise, count):
    """The shares of the true curve, and of new measurements, that lie in their bands."""
    y, new = np.split(noisy(noise, 2 * count), 2)
    fit, every = fit_filling(noise, y), slice(None, None, 5)
    for values, with_noise in [(filled(**TRUTH)[None], False), (new, True)]:
        low, high = map(np.asarray, fit.band(X[every], with_noise=with_noise))
        yield _share((low <= values[:, every]) & (values[:, every] <= high))


def _drawn(rng, centre, spread, count):
    return centre * np.exp(spread * rng.normal(size=(count, _SUBJECTS)))


def _absorbed(rng, count):
    design, truth = subjects.study(_SUBJECTS), subjects.CENTRES
    ka, cl = (_drawn(rng, truth[name], own, count) for name, own in subjects.SPREADS.items())
    clean = subjects.exact(design.x, design.doses, truth["ke"], ka, cl)
    return design.population(clean + subjects.NOISE * rng.normal(size=clean.shape)), truth


def slow_release(p):
    """Dᵅy = −rate·y, from a dose in a volume."""
    terms = dict(coefficients=[p["rate"], 0], boundary=tiba.initial(100 / p["volume"]))
    return tiba.LinearIDE(
        interval=(0, 24), integrals=[tiba.caputo(p["order"], derivative=1)], **terms
    )


def _released(rng, count):
    truth = dict(rate=0.4, volume=20.0, order=0.5)
    rate, volume = (_drawn(rng, truth[name], 0.3, count)[..., None] for name in ("rate", "volume"))
    y = 100 / volume * special.erfcx(rate * _HOURS**0.5)
    y *= np.exp(0.08 * rng.normal(size=y.shape))
    start = dict(rate=tiba.Each(0.3, spread="lognormal"), volume=tiba.Each(30, spread="lognormal"))
    options = dict(noise="lognormal", bounds=(0, dict(order=1)), progress=False)
    return tiba.calibrate(slow_release, start | dict(order=0.7), _HOURS, y, **options), truth


def populations(draw, count):
    """How often 1.96 errors hold each centre or shared parameter, and the fit is `ok`."""
    fit, truth = draw(np.random.default_rng(0), count)
    for name, value in truth.items():
        found, error = fit.params[name], fit.stderr[name]
        if own := fit.population[name]:
            found, error = own.centre, own.centre_stderr
        yield f"{name} {_share(abs(found - value) < 1.96 * error)}"
    yield f"ok {_share(fit.ok)}"


def report():
    print_table("A skewed parameter, over 400 data sets", ["interval", *TRUTH], skewed(400))
    rows = ([noise, *bands(noise, 200)] for noise in NOISES)
    print_table("Bands, over 200 data sets", ["noise", "the curve", "a new measurement"], rows)
    cases = {"absorption, with normal noise": _absorbed, "fractional, lognormal": _released}
    rows = ([name, ", ".join(populations(draw, 200))] for name, draw in cases.items())
    print_table(f"Populations of {_SUBJECTS}, over 200 studies", ["kinetics", "held"], rows)
