"""Reference answers, computed without tiba_jax. `catalogue` pairs them with named problems."""

import math
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp

DIRICHLET = [[1, 0, 0, 0], [0, 0, 1, 0]]
INITIAL = [[1, 0, 0, 0], [0, 1, 0, 0]]


def _meet_boundary(ends, matrix, values):
    """The weights of a particular solution and two free ones, from their y, y' at both ends."""
    rows = mp.matrix(np.asarray(matrix, float).tolist()) * mp.matrix(ends).T
    free = mp.lu_solve(rows[:, 1:], mp.matrix(list(values)) - rows[:, 0])
    return [1, free[0], free[1]]


def _as_floats(function):
    return np.vectorize(lambda x, derivative=0: float(function(float(x), int(derivative))))


class PowerSeries(NamedTuple):
    """Σ coefficients[j][i] (x − start)^(i + j·stride), in mpmath or any other type of number."""

    coefficients: list
    stride: object
    start: object

    def __call__(self, x, derivative=0):
        with mp.workdps(40):
            distance, total = x - self.start, 0
            for j, row in enumerate(self.coefficients):
                skipped, value = derivative if j == 0 else 0, 0
                for i in reversed(range(skipped, len(row))):
                    falling = math.prod(i + j * self.stride - k for k in range(derivative))
                    value = value * distance + row[i] * falling
                total += value * distance ** (j * self.stride + skipped - derivative)
            return total


def power_series(gamma, p=0.1, q=1, r=1, mu=1, interval=(1, 3), matrix=DIRICHLET, values=(1, 0.5)):
    """y(x, derivative) in mpmath for y'' = p y' + q y + r + mu ∫ (x−t)^γ y.

    It is a series in (x−s)^(i + j(3+γ)).
    """
    with mp.workdps(40):
        gamma, start = mp.mpf(gamma), mp.mpf(interval[0])
        powers = {(i, j): i + j * (3 + gamma) for j in range(18) for i in range(42)}
        beta = {}
        for (i, j), power in powers.items():
            step = power / (power + gamma + 1)
            beta[i, j] = beta[i - 1, j] * step if i else mp.beta(1 + gamma, power + 1)

    def series(y0, y1, forcing):
        c = {(0, 0): mp.mpf(y0), (1, 0): mp.mpf(y1)}
        for (i, j), power in powers.items():
            if (i, j) not in c:
                total = p * (power - 1) * c.get((i - 1, j), 0) + q * c.get((i - 2, j), 0)
                total += mu * beta[i, j - 1] * c[i, j - 1] if j else forcing * (i == 2)
                c[i, j] = total / (power * (power - 1))
        return c

    def as_series(coefficient):
        rows = [[coefficient((i, j)) for i in range(42)] for j in range(18)]
        return PowerSeries(rows, 3 + gamma, start)

    with mp.workdps(40):
        parts = [series(0, 0, r), series(1, 0, 0), series(0, 1, 0)]
        ends = [[as_series(c.get)(mp.mpf(x), k) for x in interval for k in (0, 1)] for c in parts]
        weights = _meet_boundary(ends, matrix, values)
        return as_series(lambda key: sum(w * c[key] for w, c in zip(weights, parts)))


def power_solution(*arguments, **options):
    """`power_series` on arrays of floats, summed in extended precision."""

    def extended(number):
        return np.longdouble(float(number)) + float(number - float(number))

    rows, stride, start = power_series(*arguments, **options)
    series = PowerSeries([list(map(extended, row)) for row in rows], extended(stride), float(start))
    return lambda x, derivative=0: np.float64(series(np.asarray(x, np.longdouble), derivative))


def fading_solution(
    rate, frequency=0, p=0.1, q=1, r=1, mu=1, length=2, matrix=INITIAL, values=(1, 0.5)
):
    """y(x) on [0, length] for y'' = p y' + q y + r + mu ∫ e^(−rate(x−t)) cos(frequency(x−t)) y.

    The memory obeys an ODE, so y is a sum of exponentials.
    """
    digits = 50 + int(length * (abs(p) + abs(q) ** 0.5 + abs(mu / max(rate, 1)) ** 0.5))
    with mp.workdps(digits):
        system = [
            [0, 1, 0, 0, 0],
            [q, p, mu, 0, r],
            [1, 0, -rate, -frequency, 0],
            [0, 0, frequency, -rate, 0],
            [0, 0, 0, 0, 0],
        ]
        roots, vectors = mp.eig(mp.matrix(system))
        inverse = vectors**-1

        def state(amplitudes, x, row):
            terms = (vectors[row, k] * amplitudes[k] * mp.exp(roots[k] * x) for k in range(5))
            return mp.re(sum(terms))

        parts = [inverse[:, column] for column in (4, 0, 1)]
        ends = [[state(part, x, row) for x in (0, length) for row in (0, 1)] for part in parts]
        weights = _meet_boundary(ends, matrix, values)
        total = parts[0] + parts[1] * weights[1] + parts[2] * weights[2]
    return _as_floats(mp.workdps(digits)(lambda x, derivative: state(total, x, derivative)))


def population_solution(kappa, x):
    """u and its derivative in κ, from the ODE for u and its integral, by a complex step."""

    def field(_, state):
        return [state[0] * (1 - state[0] - state[1]) / (kappa + 1e-30j), state[0]]

    u = solve_ivp(field, (0, 5), [0.1 + 0j, 0], "DOP853", t_eval=x, rtol=1e-13, atol=1e-15).y[0]
    return u.real, u.imag / 1e-30


def laplace_inverse(transform, points):
    """The function with this Laplace transform, at positive points, by Talbot's contour."""
    with mp.workdps(30):
        return np.array([float(mp.invertlaplace(transform, x, method="talbot")) for x in points])


_STEPS = np.arange(-5.8, 5.8, 1 / 48)
_FROM_START = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_FROM_END = 1 / (1 + np.exp(np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 48 * np.cosh(_STEPS) * _FROM_START * _FROM_END


def integral_to(x, start, integrand):
    """∫ integrand(t, |x−t|) dt from `start` to each `x`, by the tanh-sinh rule.

    The distance comes without cancellation, so the integrand may be singular at t = x.
    """
    reach = np.asarray(x - start, float)[..., None]
    distance = np.maximum(np.abs(reach) * _FROM_END, 1e-300)
    return np.sum(reach * _WEIGHTS * integrand(start + reach * _FROM_START, distance), axis=-1)


def rational_inverse(numerator, denominator):
    """y(x) for a Laplace transform that is a ratio of polynomials with simple poles.

    Each is a list of mpmath coefficients, the highest first.
    """
    with mp.workdps(80):
        guesses = np.roots([complex(c) for c in denominator]) * (1 + 1e-9j) + 1e-60j
        options = dict(extraprec=600, roots_init=list(map(mp.mpc, guesses)), asc=True)
        top, bottom = numerator[::-1], denominator[::-1]
        poles = mp.polyroots(bottom, 2000, **options)
        slopes = [mp.polyval(bottom, pole, derivative=True, asc=True)[1] for pole in poles]
        residues = [mp.polyval(top, pole, asc=True) / slope for pole, slope in zip(poles, slopes)]

    @mp.workdps(80)
    def value(x, derivative):
        return mp.re(sum(r * p**derivative * mp.exp(p * x) for r, p in zip(residues, poles)))

    return _as_floats(value)


def _polynomial(*coefficients):
    return np.array([mp.mpf(float(c)) for c in coefficients], object)


def _kernel_transform(weights, rates, frequencies):
    """The numerator and denominator for Σ weight e^(−rate u) cos(frequency u)."""
    top, bottom = _polynomial(0), _polynomial(1)
    for weight, rate, frequency in zip(weights, rates, frequencies):
        shifted = _polynomial(1, rate)
        own, below = _polynomial(weight), shifted
        if frequency:
            own = own * shifted
            below = np.polyadd(np.convolve(shifted, shifted), _polynomial(frequency) ** 2)
        top = np.polyadd(np.convolve(top, below), np.convolve(own, bottom))
        bottom = np.convolve(bottom, below)
    return top, bottom


@mp.workdps(80)
def exponential_memory_solution(coefficients, forcing, initial, weights, rates, frequencies):
    """y(x) for Σ coefficients[i] y⁽ⁱ⁾ + ∫ k y = Σ forcing[j] xʲ/j!, from x = 0.

    The kernel is k(u) = Σ weight e^(−rate u) cos(frequency u).
    """
    top, bottom = _kernel_transform(weights, rates, frequencies)
    power = _polynomial(1, *np.zeros(len(forcing)))
    given = _polynomial(*forcing)
    for order in range(1, len(coefficients)):
        start = _polynomial(coefficients[order]) * _polynomial(*initial[:order])
        given = np.polyadd(given, np.convolve(start, power))
    operator = np.polyadd(np.convolve(_polynomial(*coefficients[::-1]), bottom), top)
    numerator, denominator = np.convolve(given, bottom), np.convolve(operator, power)
    while numerator[-1] == denominator[-1] == 0:
        numerator, denominator = numerator[:-1], denominator[:-1]
    return rational_inverse(list(numerator), list(np.trim_zeros(denominator, "f")))


def creep_solution(moduli, times):
    """J(x) for ∫ G(x−t) J dt = x, where G falls from 1 by `moduli` at `times`."""

    def transform(s):
        terms = (mp.mpf(g) * (1 / (s + 1 / mp.mpf(tau)) - 1 / s) for g, tau in zip(moduli, times))
        return 1 / (s**2 * (1 / s + sum(terms)))

    return lambda x: laplace_inverse(transform, x)


def ode_solution(field, start, end, stiff=False):
    """The state of an ODE from 0, by SciPy near the limit of its accuracy."""
    options = dict(method="Radau" if stiff else "DOP853", rtol=3e-14, atol=1e-15)
    return solve_ivp(field, (0, end), start, dense_output=True, **options).sol


def mittag_leffler(order, z):
    """E_order(z) in mpmath, by its series. |z| must be modest, and at most 1 for small orders."""
    with mp.workdps(mp.mp.dps + 20):
        return mp.fsum(mp.mpf(z) ** k * mp.rgamma(order * k + 1) for k in range(int(60 / order)))


def volterra_trapezoid(field, order, start, end, steps):
    """x and y for Dᵅy = field(y) with α ≤ 1, by the implicit product trapezoid rule."""
    x, index = np.linspace(0, end, steps + 1), np.arange(steps + 2.0)
    scale, inner = x[1] ** order / math.gamma(order + 2), np.diff(index ** (order + 1), 2)
    y, rates = np.tile(np.array(start, float), (2, steps + 1, 1))
    rates[0] = field(y[0])
    for n in range(1, steps + 1):
        first = (n - 1) ** (order + 1) - (n - 1 - order) * n**order
        known = y[0] + scale * (first * rates[0] + inner[: n - 1][::-1] @ rates[1:n])
        y[n] = y[n - 1]
        for _ in range(8):
            y[n] = known + scale * field(y[n])
        rates[n] = field(y[n])
    return x, y
