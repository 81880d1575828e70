"""Named problems with known answers. Decimals come from 50-digit series or Laplace inversion."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfc, erfcx, jv

import tiba_jax as tiba
from tiba_jax import VIDE, Fredholm, LinearIDE, NonlinearIDE, PowerKernel, Volterra, caputo, initial

from ..models import fading, power_law
from . import exponential_memory_solution

# γ: y(2) and its derivative in γ
POWER_LAW = {
    -0.9: (-0.05483441180342037, -0.06980284150425682),
    -0.5: (-0.01787294185334635, 0.09469202288354069),
    0.0: (0.01628076060122619, 0.04749706020529351),
    0.5: (0.03358385341449984, 0.02420528386895207),
}
FADING = {
    1: 11.03743995506771,
    20: 9.215982664052633,
    100: 8.999600496859154,
    1000: 8.94718187369154,
}


class Known(NamedTuple):
    problem: object
    answer: object  # a function, or a dict from x to y
    tolerance: float = 1e-9


def error(solution, answer):
    """The max error relative to max |y|, against a function or a dict from x to y."""
    x = np.linspace(*map(float, solution.interval), 101)
    norm = np.abs(solution(x)).max()
    if isinstance(answer, dict):
        return (
            max(np.abs(solution(point) - np.array(value)).max() for point, value in answer.items())
            / norm
        )
    return np.abs(np.asarray(solution(x)) - answer(x)).max() / norm


def square_root(kernel):
    forcing = lambda x: 3.75 * np.sqrt(x) - 5 * np.pi / 128 * x**4  # noqa: E731
    return VIDE(interval=(0, 1), r=forcing, kernel=kernel, boundary=tiba.dirichlet(0, 1))


def resonant(end=1):
    return VIDE(interval=(0, 1), q=-(np.pi**2), boundary=tiba.dirichlet(0, end))


def fractional_spring(alpha=0.5):
    return LinearIDE(
        interval=(0, 2),
        coefficients=[1, 0, 1],
        integrals=[caputo(alpha, derivative=1)],
        boundary=tiba.dirichlet(1, 0),
    )


def bagley_torvik(breakpoints=(1,)):
    return LinearIDE(
        interval=(0, 30),
        coefficients=[1, 0, 1],
        integrals=[caputo(1.5)],
        forcing=lambda x: 8 if x <= 1 else 0,
        boundary=initial(0, 0),
        breakpoints=breakpoints,
    )


def abel(alpha=0.5, coefficient=1, forcing=1):
    integral = Volterra(PowerKernel(alpha - 1), factor=1 / math.gamma(alpha))
    return LinearIDE(
        interval=(0, 2), coefficients=[coefficient], integrals=[integral], forcing=forcing
    )


def first_order(a, b, forcing=1, start=0, end=5):
    """y' + a y + b ∫ y = forcing."""
    terms = dict(coefficients=[a, 1], integrals=[Volterra(b)], forcing=forcing)
    return LinearIDE(interval=(0, end), boundary=initial(start), **terms)


def rotation(start=1.0):
    """A system whose answer is (cos x, −sin x) when `start` is 1."""
    return LinearIDE(
        interval=(0, 2),
        coefficients=[[[0, -1], [1, 0]], 1],
        integrals=[Volterra(-1)],
        forcing=lambda x: [-jnp.sin(x), 1 - jnp.cos(x)],
        boundary=initial([start, 0]),
    )


def population(kappa):
    return NonlinearIDE(
        interval=(0, 5),
        order=1,
        rhs=lambda x, u, memory: (u[0] - u[0] ** 2 - u[0] * memory[0]) / kappa,
        integrals=[Volterra(1)],
        boundary=initial(0.1),
    )


_ROOT = np.sqrt(25 - 12j)

LINEAR = {
    "power law": Known(power_law(-0.9), {2: POWER_LAW[-0.9][0]}),
    **{f"fading {rate}": Known(fading(rate), {2: value}) for rate, value in FADING.items()},
    "Bessel (N. Hale)": Known(
        VIDE(
            interval=(0, 1),
            q=-400,
            r=lambda x: jv(5, 20 * x) + (jv(2, 20 * x) + 10 * jv(4, 20 * x)) / x**2,
            mu=-20,
            kernel=lambda x, t: jv(2, 20 * (x - t)),
            boundary=initial(0, 0),
        ),
        lambda x: (jv(2, 20 * x) + jv(4, 20 * x)) / 2,
    ),
    "square root": Known(square_root(PowerKernel(0.5)), lambda x: x**2.5),
    "cosh (T. Gutleb)": Known(
        VIDE(interval=(0, 1), r=1, kernel=lambda x, t: x - t, boundary=initial(1, 0)), np.cosh
    ),
    "logarithm": Known(
        VIDE(interval=(0, 1), q=-4, r=1, kernel=tiba.LogKernel(), boundary=initial(0, 0)),
        {1: 0.3389225851925758},
    ),
    "weak damping": Known(
        LinearIDE(
            interval=(0, 10),
            coefficients=[6.25, 0, 16],
            integrals=[Volterra(PowerKernel(-0.5), derivative=1, factor=-1.2e-7)],
            forcing=0.01,
            boundary=initial(0, 0),
        ),
        {10: 8.808247737905209e-7},
    ),
    "Basset": Known(
        LinearIDE(
            interval=(0, 1),
            coefficients=[1, 1],
            integrals=[caputo(0.5)],
            forcing=1,
            boundary=initial(0),
        ),
        {1: 0.406761200862176},
    ),
    "fractional spring": Known(fractional_spring(), {1: 0.3649891422450564}),
    "Bagley-Torvik": Known(
        bagley_torvik(),
        {1: 2.315525822792576, 5: -0.4556413405384094, 30: 0.03587938288263848},
        1e-8,
    ),
    "Abel": Known(abel(), lambda x: np.exp(x) * erfc(np.sqrt(x))),
    "circuit": Known(first_order(2, 5), lambda x: np.exp(-x) * np.sin(2 * x) / 2),
    "third order": Known(
        LinearIDE(
            interval=(0, 1),
            coefficients=[0, 0, 0, 1],
            integrals=[Volterra(lambda x, t: (x - t) ** 2, factor=-0.5)],
            forcing=lambda x: 1 + x + x**2 / 2 - x**4 / 24,
            boundary=initial(1, 2, 1),
        ),
        lambda x: x + np.exp(x),
    ),
    "complex": Known(
        first_order(-5, 3j, end=1), lambda x: 2 * np.exp(2.5 * x) * np.sinh(_ROOT * x / 2) / _ROOT
    ),
    "Fredholm": Known(
        LinearIDE(
            interval=(0, 1),
            coefficients=[0, 0, 1],
            integrals=[Fredholm(lambda x, t: t, factor=lambda x: -x)],
            forcing=lambda x: math.exp(x) - x,
            boundary=tiba.dirichlet(1, math.e),
        ),
        np.exp,
    ),
    "first kind": Known(
        LinearIDE(
            interval=(0, 2),
            coefficients=[0],
            integrals=[Volterra(lambda x, t: jnp.exp(x - t))],
            forcing=jnp.sin,
        ),
        lambda x: np.cos(x) - np.sin(x),
        1e-8,
    ),
    "system": Known(rotation(), lambda x: np.stack([np.cos(x), -np.sin(x)], axis=-1)),
}


def josephson(end=50):
    def kernel(x, t):
        return (x - t) / (1 + (x - t) ** 2) ** 2

    return NonlinearIDE(
        interval=(0, end),
        order=1,
        rhs=lambda x, y, memory: 1 + 2 * jnp.cos(y[0] / 2) * memory[0],
        integrals=[Volterra(kernel, integrand=lambda t, y: jnp.sin(y[0] / 2))],
        boundary=initial(0),
    )


def generation_time(u, mean=2.6, deviation=1.5):
    shape, scale = (mean / deviation) ** 2, deviation**2 / mean
    return jnp.exp((shape - 1) * jnp.log(u / scale) - u / scale - math.lgamma(shape)) / scale


def late_generation_time(u):
    return jnp.where(u > 1, generation_time(jnp.abs(u - 1), 1.6), 0)


def renewal(
    reproduction=2.5, population=6e5, first=1.0, density=generation_time, by_lag=False, **options
):
    def rhs(x, y, memory):
        return reproduction * (1 - memory[0] / population) * (first * density(x) + memory[1])

    kernel = tiba.Convolution(density) if by_lag else lambda x, t: density(x - t)
    integrals = [Volterra(1), Volterra(kernel)]
    return NonlinearIDE(interval=(0, 92), order=0, rhs=rhs, integrals=integrals, **options)


def renewal_by_trapezoid(reproduction, population, first, x, step=0.02):
    """The answer of `renewal` to about six digits. The density starts at 0, so it is explicit."""
    points = np.arange(0, 92 + step / 2, step)
    density, cases = np.append(0, generation_time(points[1:])), np.zeros(len(points))
    for n in range(1, len(points)):
        force = reproduction * (first * density[n] + step * density[n:0:-1] @ cases[:n])
        left = 1 - step * cases[:n].sum() / population
        cases[n] = force * left / (1 + force * step / (2 * population))
    return np.interp(x, points, cases)


def with_caputo(field, orders, start, end):
    """Dᵅy = field(y), with an order for each component, as a `NonlinearIDE`."""
    unit = np.eye(len(orders))
    return NonlinearIDE(
        interval=(0, end),
        order=1,
        rhs=lambda x, y, memory: y[1] - sum(memory) + jnp.array(field(*y[0])),
        integrals=[caputo(order, factor=row) for order, row in zip(orders, unit)],
        boundary=initial(start),
    )


def brusselator(u, v):
    return [1 - 4 * u + u**2 * v, 3 * u - u**2 * v]


def epidemic(s, i, _):
    return [-0.4 * s * i, 0.4 * s * i - 0.04 * i, 0.04 * i]


def prony(moduli, times):
    """The relaxation modulus that falls from 1 by `moduli` at `times`."""
    return lambda u: 1 - np.sum(moduli) + jnp.sum(moduli * jnp.exp(-u / times))


def creep(moduli, times, end):
    terms = dict(integrals=[Volterra(tiba.Convolution(prony(moduli, times)))], forcing=lambda x: x)
    return LinearIDE(interval=(0, end), coefficients=[0], **terms)


def multi_term(end=5000):
    """Guglielmi and Hairer's equation, whose answer is sin x + cos x."""
    return LinearIDE(
        interval=(0, end),
        coefficients=[4, 4, 1, 1],
        integrals=[caputo(2.5), caputo(0.5)],
        forcing=lambda x: 6 * jnp.cos(x),
        boundary=initial(1, 1, -1),
    )


def bessel_memory(end=500):
    terms = dict(integrals=[Volterra(lambda x, t: jv(1, 2 * (x - t)) / (x - t))])
    return LinearIDE(interval=(0, end), coefficients=[0, 1], boundary=initial(1), **terms)


def explosion():
    terms = dict(rhs=lambda x, y, memory: y[0] ** 2 + memory[0], integrals=[Volterra(1)])
    return NonlinearIDE(interval=(0, 2), order=1, boundary=initial(1), **terms)


def lorenz(end):
    def rhs(x, y, _):
        u, v, w = y[0]
        return [10 * (v - u), u * (28 - w) - v, u * v - 8 * w / 3]

    return NonlinearIDE(interval=(0, end), order=1, rhs=rhs, boundary=initial([1, 1, 1]))


def pendulum(amplitude, damping=0.3, end=10):
    return NonlinearIDE(
        interval=(0, end),
        order=2,
        rhs=lambda x, y, memory: -jnp.sin(y[0]) - damping * memory[0],
        integrals=[caputo(0.5)],
        boundary=initial(amplitude, 0),
    )


def heat_with_memory(count, linear=False, diffusivity=0.1):
    """u' = D (u_xx + ∫ e^(−(x−t)) u_xx) on `count` inner points, with its answer.

    It starts from the slowest and the fastest mode.
    """
    grid = np.arange(1, count + 1) / (count + 1)
    modes = np.sin(np.pi * np.outer([1, count], grid)) * [[1], [0.01]]
    terms = dict(interval=(0, 1), boundary=initial(modes.sum(axis=0)))
    kernel = tiba.Convolution(lambda u: jnp.exp(-u))

    def curvature(u):
        return diffusivity * (count + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)

    def exact(x):
        rates = diffusivity * (2 * (count + 1) * np.sin(np.pi / 2 * grid[[0, -1]])) ** 2
        curves = [exponential_memory_solution([r, 1], [], [1], [r], [1], [0])(x) for r in rates]
        return np.transpose(curves) @ modes

    if linear:
        matrix = -jax.vmap(curvature)(np.eye(count))
        memory = Volterra(kernel, factor=matrix)
        return LinearIDE(coefficients=[matrix, 1], integrals=[memory], **terms), exact
    rhs = lambda x, y, memory: curvature(y[0] + memory[0])  # noqa: E731
    return NonlinearIDE(order=1, rhs=rhs, integrals=[Volterra(kernel)], **terms), exact


def fractional(field, order, end, *start):
    """Dᵅy = field(*y), for a system."""
    terms = dict(order=order, rhs=lambda x, y: field(*y), boundary=initial(*start))
    return tiba.FractionalDE(interval=(0, end), **terms)


def relaxation(order, power=1, end=1):
    """Dᵅy = −y^power from 1, at rest."""
    terms = dict(order=order, rhs=lambda x, y: -(y**power), boundary=initial(1, 0))
    return tiba.FractionalDE(interval=(0, end), **terms)


def diethelm(order):
    def rhs(x, y):
        gamma, half = math.gamma, order / 2
        forcing = 40320 * x ** (8 - order) / gamma(9 - order) + 9 * gamma(1 + order) / 4
        forcing -= 3 * gamma(5 + half) / gamma(5 - half) * x ** (4 - half)
        return forcing + (1.5 * x**half - x**4) ** 3 - y**1.5

    problem = tiba.FractionalDE(interval=(0, 1), order=order, rhs=rhs, boundary=initial(0))
    return Known(problem, lambda x: (1.5 * x ** (order / 2) - x**4) ** 2)


def riccati(u):
    """Rough Heston's equation for the characteristic function at u."""

    def rhs(x, h):
        return -(u**2 + 1j * u) / 2 - (0.3 + 0.28j * u) * h + 0.08 * h**2

    return tiba.FractionalDE(interval=(0, 1), order=0.6, rhs=rhs, boundary=initial(0))


def subdiffusion(count):
    mode = np.sin(np.pi * np.arange(1, count + 1) / (count + 1))
    rate = (2 * (count + 1) * np.sin(np.pi / (2 * count + 2))) ** 2
    problem = tiba.FractionalDE(
        interval=(0, 1),
        order=0.5,
        rhs=lambda x, u: (count + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2),
        boundary=initial(mode),
    )
    return Known(problem, lambda x: np.outer(erfcx(rate * np.sqrt(x)), mode))


def variable_order(order=lambda x: 0.99 - x / 10000):
    def forcing(x):
        return 1 + x**2 + 2 * x ** (2 - order(x)) / jax.scipy.special.gamma(3 - order(x))

    terms = dict(coefficients=[1, 0], integrals=[caputo(order)], forcing=forcing)
    return Known(LinearIDE(interval=(0, 1), boundary=initial(1), **terms), lambda x: 1 + x**2)


FRACTIONAL = {
    "Brusselator": Known(
        fractional(brusselator, [0.8, 0.7], 100, [1.2, 2.8]),
        {50: [0.64001159581, 3.53033604079], 100: [1.7065021722, 1.9404140580]},
    ),
    "Brusselator (Guglielmi and Hairer)": Known(
        fractional(brusselator, [1.3, 0.8], 220, [1.2, 2.8], [1, 0]),
        {220: [1.0097684171, 2.1581264031]},
    ),
    "epidemic": Known(
        fractional(epidemic, [0.9, 0.8, 1], 100, [0.999, 0.001, 0]),
        {100: [0.03376683368441, 0.16347736407326, 1.0121943732563]},
    ),
    **{f"Diethelm {order}": diethelm(order) for order in (0.1, 0.25, 0.5)},
    "quadratic 0.2": Known(relaxation(0.2, 2), {1: 0.59759091326}),
    "quadratic 0.3": Known(relaxation(0.3, 2), {1: 0.58673910536}),
    "Riccati": Known(riccati(50), {1: -84.795147882754 + 80.983897277780j}),
    "variable order": variable_order(),
    "subdiffusion 199": subdiffusion(199),
    "subdiffusion 999": subdiffusion(999),
}


def cubic():
    """Its answer is eˣ. It is written with `math` and NumPy, as users do."""
    return NonlinearIDE(
        interval=(0, 1),
        order=0,
        rhs=lambda x, y, memory: math.exp(x) + x * (1 - np.exp(3 * x)) / 3 + x * memory[0],
        integrals=[Volterra(1, integrand=lambda t, y: y[0] ** 3)],
    )


def layer(place=0.3719, width=1e-3):
    """A two-point problem whose answer rises from 0 to 1 within about `width` of `place`."""
    problem = LinearIDE(
        interval=(0, 1),
        coefficients=[0, lambda x: 2 * (x - place), width**2],
        boundary=tiba.dirichlet(0, 1),
    )
    return Known(problem, lambda x: erfc((place - x) / width) / 2)
