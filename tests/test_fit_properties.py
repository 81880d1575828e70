"""Seeded properties of fits: what a change of units leaves alone, and features that meet."""

import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import tiba_jax as tiba
from benchmarks.references import jobs

NOISES = ["normal", "lognormal", "poisson", "negative_binomial", "correlated"]
X = np.linspace(0, 6, 121)


def with_noise(rng, noise, x, mean):
    if noise in ("poisson", "negative_binomial"):
        spread = 1 if noise == "poisson" else rng.gamma(200, 1 / 200, mean.shape)
        return rng.poisson(mean * spread).astype(float)
    if noise == "lognormal":
        return mean * np.exp(0.01 * rng.normal(size=mean.shape))
    length = (x[1] - x[0]) * (1 if noise == "correlated" else 1e-3)
    return mean + jobs.correlated_noise(rng, x, length)


def fit_in_units(noise, parts, y, x_unit=1.0, x_datum=0.0, y_unit=1.0, y_datum=0.0):
    """y' = k(level + gain·drive − y) + force. Gives what was found, in the first units."""
    x = x_unit * X + x_datum
    table = tiba.Table(x, np.sin(2 * X), kind="linear")
    first = dict(k=0.5 / x_unit, gain=30.0 * y_unit)
    if "unknown" in parts:
        first["force"] = tiba.Unknown((x[0], x[-1]), size=12)

    def model(p):
        def forcing(at):
            drive = table(at) if "table" in parts else jnp.sin(2 * (at - x_datum) / x_unit)
            pull = p["k"] * (400 * y_unit + y_datum + p["gain"] * drive)
            return pull + (p["force"](at) if "unknown" in parts else 0)

        def from_(start):
            terms = dict(forcing=forcing, boundary=tiba.initial(start * y_unit + y_datum))
            return tiba.LinearIDE(interval=(x[0], x[-1]), coefficients=[p["k"], 1], **terms)

        return [from_(100), from_(900)]

    def prior(p):
        return (p["gain"] / y_unit - 50) / 5

    has_prior = "penalty" in parts
    sigma = {"normal": y_unit, "correlated": y_unit, "lognormal": 0.01}.get(noise)
    options = dict(noise=noise, penalty=prior, sigma=sigma) if has_prior else dict(noise=noise)
    with warnings.catch_warnings(action="ignore", category=tiba.AccuracyWarning):
        fit = tiba.calibrate(model, first, x, list(y * y_unit + y_datum), **options)

    def in_first_units(found):
        force = found["force"](x[::20]) * x_unit / y_unit if "unknown" in parts else []
        return np.array([found["k"] * x_unit, found["gain"] / y_unit, *force])

    return in_first_units(fit.params), in_first_units(fit.stderr), int(fit.status)


PARTS = [(), ("table",), ("unknown",), ("penalty",), ("table", "unknown", "penalty")]
SLOW = pytest.mark.slow


@pytest.mark.parametrize("parts", [PARTS[0], *(pytest.param(p, marks=SLOW) for p in PARTS[1:])])
@pytest.mark.parametrize("noise", NOISES)
def test_units_and_datums_change_no_estimate_error_or_flag(noise, parts):
    rng = np.random.default_rng([NOISES.index(noise), PARTS.index(parts)])
    wave = 10 * (np.sin(2 * X) - 2 * np.cos(2 * X) + 2 * np.exp(-X))
    means = [400 + wave + (start - 400) * np.exp(-X) for start in (100, 900)]
    y = np.array([with_noise(rng, noise, X, mean) for mean in means])
    params, errors, status = fit_in_units(noise, parts, y)
    assert np.all(abs(params[:2] - [1, 50]) < 4 * errors[:2])

    for _ in range(2):
        x_unit, y_unit = 10 ** rng.uniform(-6, 6, 2)
        units = dict(x_unit=x_unit, x_datum=x_unit * 10 ** rng.uniform(0, 3))
        if noise in ("normal", "lognormal", "correlated"):  # counts have no unit
            units["y_unit"] = y_unit
        if noise in ("normal", "correlated"):
            units["y_datum"] = y_unit * 10 ** rng.uniform(3, 7)
        other = fit_in_units(noise, parts, y, **units)
        assert other[2] == status, units
        assert np.all(abs(other[0] - params) < errors / 5), units
        np.testing.assert_allclose(other[1], errors, rtol=0.05, err_msg=str(units))


def _dosed(count, has_table):
    """Doses into a store that empties: the problem, and y and its integral in closed form."""
    times, end = 0.53 + np.arange(count), 3.0 + count
    inflow = tiba.Table([0, 1.27, end], [80, 20, 20], kind="step") if has_table else 80.0

    def problem(p):
        terms = dict(forcing=inflow, events=[tiba.Jump(times, p[1])], boundary=tiba.initial(200))
        return tiba.LinearIDE(interval=(0, end), coefficients=[p[0], 1], **terms)

    def exact(p, x):
        since, late = x[:, None] - times, np.maximum(x - 1.27, 0) * has_table
        doses = np.sum((since > 0) * np.exp(-p[0] * since), axis=1)
        fed = (60 * np.expm1(-p[0] * late) - 80 * np.expm1(-p[0] * x)) / p[0]
        y = 200 * np.exp(-p[0] * x) + p[1] * doses + fed
        return y, (200 + p[1] * np.sum(since > 0, axis=1) + 80 * x - 60 * late - y) / p[0]

    return problem, exact, np.linspace(0.1, end, 30 + 20 * count)


def _driven(count, has_table):
    """The same for a response, to a record whose length differs between experiments."""
    rows = np.arange(201 + 100 * count) / 50
    step = tiba.Table(rows, np.where(rows < 1, 1.0, 3.0), kind="step")

    def problem(p):
        kernel = tiba.Convolution(lambda u: p[1] * jnp.exp(-p[0] * u))
        return tiba.Response(interval=(0, rows[-1]), kernel=kernel, signal=step, offset=100.0)

    def exact(p, x):
        late = np.maximum(x - 1, 0)
        y = -p[1] * (np.expm1(-p[0] * x) + 2 * np.expm1(-p[0] * late)) / p[0]
        return 100 + y, 100 * x + (p[1] * (x + 2 * late) - y) / p[0]

    return problem, exact, rows[5::5]


def _weighted(noise, fit, member, x, y, mean):
    """Residuals whose sum of squares the fit is to minimise, by the definition of each noise."""
    own = {name: np.ravel(value)[member] for name, value in fit.noise.items()}
    if noise == "lognormal":
        return np.log(y / mean)
    if noise == "correlated":
        root = np.linalg.cholesky(np.exp(-abs(x[:, None] - x) / own["length"]))
        return np.linalg.solve(root, y - mean)
    if noise == "normal":
        return y - mean
    size = own.get("dispersion", 1e9)
    deviance = y * np.log(y / mean) - (y + size) * np.log1p((y - mean) / (mean + size))
    return np.sign(y - mean) * np.sqrt(2 * abs(deviance))


# Each noise meets each kind of problem, and each pair of the other choices meets too.
_CHOICES = list(itertools.product([False, True], repeat=2))
CROSSINGS = [
    (noise, kind, *_CHOICES[(row + 3 * column) % 4])
    for row, noise in enumerate(NOISES)
    for column, kind in enumerate([_dosed, _driven])
]


@pytest.mark.slow
@pytest.mark.parametrize("noise, kind, is_batch, has_table", CROSSINGS)
def test_observed_experiments_of_unequal_lengths_match_closed_forms(
    noise, kind, is_batch, has_table
):
    rng = np.random.default_rng(NOISES.index(noise))
    truth = np.array([rng.uniform(0.5, 1.5), rng.uniform(100, 300)])
    problems, exacts, xs = zip(*(kind(count, has_table) for count in (1, 3, 2)))
    observe = [lambda y, x, p: 2 * y(x), lambda y, x, p: y.integral(x) / x + p[0], None]

    def means(p):
        (first, _), (_, area), (third, _) = (exact(p, x) for exact, x in zip(exacts, xs))
        return [2 * first, area / xs[1] + p[0], third]

    sets = [[with_noise(rng, noise, *pair) for pair in zip(xs, means(truth))] for _ in range(2)]
    y = list(map(np.stack, zip(*sets))) if is_batch else sets[0]
    arguments = lambda p: [problem(p) for problem in problems], np.array([1.0, 150]), list(xs), y
    fit = tiba.calibrate(*arguments, observe=observe, noise=noise)
    assert np.all(fit.ok)

    for member, data in enumerate(sets[: 1 + is_batch]):

        def residuals(p, member=member, data=data):
            rows = zip(xs, data, means(p))
            return np.concatenate([_weighted(noise, fit, member, *row) for row in rows])

        best = optimize.least_squares(residuals, truth, x_scale=truth)
        variance = 2 * best.cost / (len(best.fun) - 2) if "sigma" in fit.noise else 1
        errors = np.sqrt(variance * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
        params, stderr = (np.atleast_2d(part)[member] for part in (fit.params, fit.stderr))
        assert np.all(abs(params - best.x) < errors / 5)
        np.testing.assert_allclose(stderr, errors, rtol=0.03)
        for predicted, mean in zip(fit.predict(list(xs))[0], means(params)):
            np.testing.assert_allclose(np.atleast_2d(predicted)[member], mean, rtol=1e-3)
