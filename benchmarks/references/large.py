"""Large systems and networks, each with the SciPy script that a capable user would write."""

import bisect
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.integrate import DOP853, solve_ivp
from scipy.optimize import least_squares
from scipy.special import erfcx

import tiba_jax as tiba

from .catalogue import Known


def laplacian(count, length=1.0):
    """Second differences on so many inner points, with zero ends."""
    diagonals = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(count, count))
    return (diagonals * ((count + 1) / length) ** 2).tocsc()


def lowest_mode(count):
    """An eigenvector of that `laplacian`, and minus its eigenvalue."""
    mode = np.sin(np.pi * np.arange(1, count + 1) / (count + 1))
    return mode, (2 * (count + 1) * np.sin(np.pi / (2 * count + 2))) ** 2


def diffusion_by_radau(count, tol):
    """Without memory, to t = 1."""
    matrix = laplacian(count)
    options = dict(method="Radau", jac=matrix, rtol=tol, atol=tol)
    return solve_ivp(lambda t, u: matrix @ u, (0, 1), lowest_mode(count)[0], **options).y[:, -1]


def subdiffusion_on_a_square(side):
    line, rate = lowest_mode(side)
    mode = np.outer(line, line).ravel()

    def rhs(t, u):
        u = jnp.pad(u.reshape(side, side), 1)
        neighbours = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return (side + 1) ** 2 * (neighbours - 4 * u[1:-1, 1:-1]).ravel()

    problem = tiba.FractionalDE(interval=(0, 1), order=0.5, rhs=rhs, boundary=tiba.initial(mode))
    return Known(problem, lambda t: np.outer(erfcx(2 * rate * np.sqrt(t)), mode))


class DelayedDiffusion(NamedTuple):
    """w' = w_zz + cos(2πt) w(t − 1)/(e^(z+1) + e) + (sin πt + sin t) z(π − z) e^z, to t = 5."""

    count: int = 200
    end = 5

    @property
    def z(self):
        return np.pi * np.arange(1, self.count + 1) / (self.count + 1)

    def _parts(self):
        z = self.z
        return 1 / (np.exp(z + 1) + np.e), z * (np.pi - z) * np.exp(z), 1 - np.cos(2 * z)

    def problem(self):
        (gain, source, shape), scale = self._parts(), ((self.count + 1) / np.pi) ** 2

        def rhs(t, y, memory):
            forcing = (jnp.sin(np.pi * t) + jnp.sin(t)) * source
            delayed = jnp.cos(2 * np.pi * t) * gain * memory[0]
            return scale * jnp.diff(jnp.pad(y[0], 1), 2) + delayed + forcing

        return tiba.NonlinearIDE(
            interval=(0, self.end),
            order=1,
            rhs=rhs,
            integrals=[tiba.Delay(1.0)],
            history=lambda t: (t**2 - 0.2) * shape,
            boundary=tiba.initial(-0.2 * shape),
        )

    def by_scipy(self, tol):
        """w at each whole t, by Radau from one to the next."""
        (gain, source, shape), matrix = self._parts(), laplacian(self.count, np.pi)
        options = dict(method="Radau", jac=matrix, rtol=tol, atol=tol, dense_output=True)
        values, past = [-0.2 * shape], lambda t: (t**2 - 0.2) * shape

        def rhs(t, w, past):
            forcing = (math.sin(math.pi * t) + math.sin(t)) * source
            return matrix @ w + math.cos(2 * math.pi * t) * gain * past(t - 1) + forcing

        for start in range(self.end):
            step = solve_ivp(rhs, (start, start + 1), values[-1], args=(past,), **options)
            values, past = [*values, step.y[:, -1]], step.sol
        return np.array(values[1:])


class Network(NamedTuple):
    """y[i]' = 1 + 0.4 Σ sin(y[sources[i, k]](x − lags[i, k]) − y[i]), from a constant history."""

    sources: np.ndarray
    lags: np.ndarray
    start: np.ndarray
    end: float = 20

    def problem(self, coupling=0.4, lags=None):
        return tiba.NonlinearIDE(
            interval=(0, self.end),
            order=1,
            rhs=lambda x, y, memory: 1 + coupling * jnp.sin(memory[0] - y[0][:, None]).sum(axis=1),
            integrals=[tiba.Delay(self.lags if lags is None else lags, component=self.sources)],
            boundary=tiba.initial(self.start),
        )

    def by_scipy(self, tol, coupling=0.4):
        """y at the end, by DOP853. Its past is an array of polynomials, read for all links."""
        room, powers = 50_000, np.arange(8)
        starts, widths = np.full(room, np.inf), np.ones(room)
        series = np.zeros((room, len(self.start), len(powers)))
        starts[0], series[0, :, 0], count = -self.lags.max(), self.start, 1
        nodes = np.cos(np.pi * (powers + 0.5) / len(powers))
        to_series = np.linalg.inv(nodes[:, None] ** powers).T

        def rhs(x, y):
            t = x - self.lags
            step = starts[:count].searchsorted(t, "right") - 1
            position = 2 * (t - starts[step]) / widths[step] - 1
            basis = np.vander(position.ravel(), len(powers), increasing=True)
            read = np.einsum("km,km->k", series[step.ravel(), self.sources.ravel()], basis)
            return 1 + coupling * np.sin(read.reshape(t.shape) - y[:, None]).sum(axis=1)

        solver = DOP853(rhs, 0, self.start, self.end, self.lags.min(), rtol=tol, atol=tol)
        while solver.status == "running":
            solver.step()
            starts[count], widths[count] = solver.t_old, solver.step_size
            values = solver.dense_output()(solver.t_old + solver.step_size * (nodes + 1) / 2)
            series[count], count = values @ to_series, count + 1
        return solver.y

    def by_scipy_in_a_loop(self, tol, coupling=0.4):
        """The same by `solve_ivp`, in stretches of the shortest lag, with a call for each link."""
        starts, pieces, shortest = [], [], self.lags.min()
        links = list(zip(self.lags.ravel().tolist(), self.sources.ravel().tolist()))

        def past(t, source):
            return self.start[source] if t <= 0 else pieces[bisect.bisect(starts, t) - 1](t)[source]

        def rhs(x, y):
            read = np.reshape([past(x - lag, source) for lag, source in links], self.lags.shape)
            return 1 + coupling * np.sin(read - y[:, None]).sum(axis=1)

        y, options = self.start, dict(method="DOP853", rtol=tol, atol=tol, dense_output=True)
        for first in np.arange(0, self.end, shortest):
            step = solve_ivp(rhs, (first, min(first + shortest, self.end)), y, **options)
            starts += step.sol.ts[:-1].tolist()
            pieces += step.sol.interpolants
            y = step.y[:, -1]
        return y


def ring(nodes=12):
    rng, sources = np.random.default_rng(0), (np.arange(nodes)[:, None] + [1, 2, -1]) % nodes
    return Network(sources, rng.uniform(0.6, 5, sources.shape), rng.uniform(0, 6, nodes))


def random_network(nodes=100, links_into_each=5):
    rng = np.random.default_rng(0)
    sources = rng.integers(nodes, size=(nodes, links_into_each))
    return Network(sources, rng.uniform(0.6, 5, sources.shape), rng.uniform(0, 6, nodes))


class RoughHeston:
    """Synthetic call prices by Lewis's formula, from 100 frequencies of the Riccati equation."""

    truth, start = dict(hurst=0.1, nu=0.4, rho=-0.7), dict(hurst=0.2, nu=0.3, rho=-0.5)
    bounds = dict(hurst=0.01, nu=0.1, rho=-0.95), dict(hurst=0.49, nu=1.0, rho=0.0)
    kappa, theta, v0, noise = 0.3, 0.04, 0.04, 1e-3
    strikes = np.linspace(70, 130, 13)

    def __init__(self):
        nodes, weights = np.polynomial.legendre.leggauss(20)
        edges = np.array([0, 1, 4, 15, 40, 80.0])
        halves = np.diff(edges)[:, None] / 2
        frequencies = (edges[:-1, None] + halves * (nodes + 1)).ravel()
        self.u = frequencies - 0.5j
        waves = np.exp(1j * np.outer(np.log(100 / self.strikes), frequencies))
        weights = (halves * weights).ravel() / (frequencies**2 + 0.25)
        self.to_prices = np.sqrt(100 * self.strikes)[:, None] / np.pi * waves * weights
        nodes, weights = np.polynomial.legendre.leggauss(24)
        self.times, self.time_weights = ((nodes + 1) / 2) ** 4, 2 * ((nodes + 1) / 2) ** 3 * weights
        noise = self.noise * np.random.default_rng(0).normal(size=len(self.strikes))
        self.quotes = self.by_product_rule(self.truth, 2000) + noise

    def rate(self, h, p):
        u = self.u[(None,) * (h.ndim - 1)]
        return (
            -(u**2 + 1j * u) / 2
            + (1j * u * p["rho"] * p["nu"] - self.kappa) * h
            + p["nu"] ** 2 / 2 * h**2
        )

    def _prices(self, xp, integral_of_h, integral_of_rate):
        exponents = self.kappa * self.theta * integral_of_h + self.v0 * integral_of_rate
        return 100 - (self.to_prices @ xp.exp(exponents)).real

    def model(self, p):
        return tiba.FractionalDE(
            interval=(0, 1),
            order=p["hurst"] + 0.5,
            rhs=lambda t, h: self.rate(h, p),
            boundary=tiba.initial(np.zeros(len(self.u), complex)),
        )

    def observe(self, h, _x, p):
        return self._prices(jnp, h.integral(), self.time_weights @ self.rate(h(self.times), p))

    def by_us(self, tol=None):
        x = np.ones(len(self.strikes))
        options = dict(observe=self.observe, sigma=self.noise, bounds=self.bounds, progress=False)
        return tiba.calibrate(self.model, self.start, x, self.quotes, tol=tol, **options)

    def by_product_rule(self, p, steps):
        """The fractional Adams method, with one correction."""
        order, k = p["hurst"] + 0.5, np.arange(steps + 2.0)
        scale = steps**-order / math.gamma(order + 2)
        predictor = (order + 1) * scale * np.diff(k**order)[::-1]
        corrector = scale * np.diff(k ** (order + 1), 2)[::-1]
        first = scale * (k ** (order + 1) - (k - order) * (k + 1) ** order)
        h, rates = np.zeros((2, steps + 1, len(self.u)), complex)
        rates[0], as_real = self.rate(h[0], p), rates.view(float)
        for n in range(steps):
            guess = (predictor[-n - 1 :] @ as_real[: n + 1]).view(complex)
            past = (corrector[steps - n :] @ as_real[1 : n + 1]).view(complex) + first[n] * rates[0]
            h[n + 1] = past + scale * self.rate(guess, p)
            rates[n + 1] = self.rate(h[n + 1], p)
        return self._prices(np, *np.trapezoid([h, rates], dx=1 / steps, axis=1))

    def by_scipy(self, steps):
        def residuals(values):
            prices = self.by_product_rule(dict(zip(self.start, values)), steps)
            return (prices - self.quotes) / self.noise

        bounds = [list(own.values()) for own in self.bounds]
        return dict(
            zip(self.start, least_squares(residuals, list(self.start.values()), bounds=bounds).x)
        )
