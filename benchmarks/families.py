"""Seeded families of synthetic problems with independent answers, for judging the estimate."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import tiba_jax as tiba

from .references import DIRICHLET, INITIAL, fading_solution, integral_to, power_solution


class Case(NamedTuple):
    kind: str
    problem: object
    exact: Callable
    # False where a rounding of the data moves the answer by about the default tolerance.
    is_well_posed: bool = True


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _conditions(rng):
    return [INITIAL, DIRICHLET, rng.normal(size=(2, 4))][rng.integers(3)], rng.normal(size=2)


def _second_order(kind, exact, kernel, p, q, r, mu, length, matrix, values):
    # `r` is always a function, so that the whole family shares two compiled cores.
    forcing = r if callable(r) else lambda x: r
    boundary = tiba.Boundary(matrix, values)
    problem = tiba.VIDE(
        interval=(0, length), p=p, q=q, r=forcing, mu=mu, kernel=kernel, boundary=boundary
    )
    return Case(kind, problem, exact)


def _constants(rng):
    p, q, r, mu = rng.normal(size=4)
    matrix, values = _conditions(rng)
    return dict(p=p, q=q, r=r, mu=mu, length=rng.uniform(1, 2.5), matrix=matrix, values=values)


def _fading(kind, rng):
    data, rate, frequency = _constants(rng), rng.uniform(0.1, 3), rng.uniform(0.1, 2)
    if kind == "stiff" and rng.random() < 0.5:
        data |= dict(q=log_uniform(rng, 10, 1e5), matrix=DIRICHLET)
    elif kind == "stiff":
        data |= dict(p=-log_uniform(rng, 3, 500), matrix=INITIAL)
    elif kind == "oscillating":
        data |= dict(q=-(log_uniform(rng, 3, 60) ** 2))
    elif kind == "oscillating kernel":
        frequency = log_uniform(rng, 3, 100)
        data["mu"] *= frequency
    elif kind == "growing":
        data |= dict(q=log_uniform(rng, 1, 20) ** 2, matrix=INITIAL)
    elif kind == "nearly resonant":
        offset = log_uniform(rng, 1e-12, 1e-1)
        q = -((rng.integers(1, 12) * np.pi / data["length"]) ** 2) * (1 + offset)
        data |= dict(p=0.0, q=q, mu=offset * data["mu"], matrix=DIRICHLET)
    elif kind == "thin layer":
        rate = log_uniform(rng, 5, 3e3 if rng.random() < 0.7 else 1e10)
        data["mu"] *= rate ** rng.integers(2)
    case = _second_order(
        kind,
        fading_solution(rate, frequency, **data),
        lambda x, t: np.exp(-rate * (x - t)) * np.cos(frequency * (x - t)),
        **data,
    )
    return case._replace(is_well_posed=kind != "nearly resonant" or offset > 1e-6)


def _singular(kind, rng):
    data, gamma = _constants(rng), rng.uniform(-0.95, 0.5)
    kernel = tiba.PowerKernel(gamma)
    data["mu"] *= 1 + gamma
    if kind == "undeclared singularity":
        gamma = rng.uniform(-0.9, 3)
        data["mu"] *= log_uniform(rng, 1e-6, 1)
        kernel = lambda x, t: (x - t) ** gamma  # noqa: E731
    constants = {name: value for name, value in data.items() if name != "length"}
    exact = power_solution(gamma, interval=(0, data["length"]), **constants)
    return _second_order(kind, exact, kernel, **data)


def _rough(kind, rng):
    """A smooth wave plus a kink, an end singularity or a narrow bump."""
    data, size = _constants(rng), log_uniform(rng, 1e-7, 1)
    centre = data["length"] * [0, 1, rng.uniform(0.05, 0.95)][rng.integers(3)]
    power, width = rng.uniform(2, 6), log_uniform(rng, 0.004, 0.5)

    def y(x, derivative=0):
        if kind == "kink":
            u = np.abs(x - centre)
            parts = [u**2, power * (x - centre), power * (power - 1)]
            feature = u ** (power - 2) * parts[derivative]
        else:
            u = (x - centre) / width
            feature = np.exp(-(u**2)) * [width**2, -2 * u * width, 4 * u**2 - 2][derivative]
        return 3.0**derivative * np.cos(3 * x + derivative * np.pi / 2) + size * feature

    ends = [y(x, derivative) for x in (0.0, data["length"]) for derivative in (0, 1)]
    p, q = data["p"], data["q"]
    data |= dict(
        r=lambda x: y(x, 2) - p * y(x, 1) - q * y(x), mu=0, values=np.dot(data["matrix"], ends)
    )
    return _second_order(kind, y, lambda x, t: 0.0, **data)


_KINDS = {
    "stiff": _fading,
    "oscillating": _fading,
    "oscillating kernel": _fading,
    "growing": _fading,
    "nearly resonant": _fading,
    "thin layer": _fading,
    "declared singularity": _singular,
    "undeclared singularity": _singular,
    "kink": _rough,
    "bump": _rough,
}


def second_order_family(count, seed):
    """Equations of the paper's form, in equal shares of ten hard kinds."""
    rng = np.random.default_rng(seed)
    kinds = itertools.islice(itertools.cycle(_KINDS.items()), count)
    return [make(kind, rng) for kind, make in kinds]


class Structure(NamedTuple):
    order: int
    derivative: int
    kernel: str
    term: type
    components: int
    panels: int


STRUCTURES = [
    Structure(0, 0, "power", tiba.Volterra, 1, 1),
    Structure(0, 0, "smooth", tiba.Fredholm, 2, 1),
    Structure(1, 1, "power", tiba.Volterra, 1, 2),
    Structure(1, 0, "log", tiba.Volterra, 2, 1),
    Structure(2, 1, "power", tiba.Fredholm, 1, 1),
    Structure(2, 2, "smooth", tiba.Volterra, 3, 2),
    Structure(3, 2, "log", tiba.Fredholm, 1, 2),
    Structure(4, 1, "smooth", tiba.Volterra, 1, 3),
]


def random_structure(rng):
    order = int(rng.integers(4))
    kernel = str(rng.choice(["smooth", "power", "log"]))
    term = [tiba.Volterra, tiba.Fredholm][rng.integers(2)]
    components, panels = map(int, rng.integers(1, 3, size=2))
    return Structure(order, int(rng.integers(order + 1)), kernel, term, components, panels)


def manufactured(structure, rng, hardest=40.0):
    """A `LinearIDE` on [0, L] whose answer is a wave plus a power of x, with random conditions."""
    order, inner, family, term, count, panels = structure
    length, gamma, decay = rng.uniform(0.5, 2), rng.uniform(-0.85, 0.8), rng.uniform(0, 3)
    waves = log_uniform(rng, 1, hardest) * rng.uniform(0.5, 1, count)
    phases, size = rng.uniform(0, 6, count), log_uniform(rng, 1e-10, 1) * (hardest > 10)
    power = order + rng.uniform(0.3, 3)
    constants = rng.normal(size=(order + 1, count, count)) / count
    constants[-1] = np.eye(count) + 0.2 * constants[-1]
    coupling = 0.3 * rng.normal(size=(count, count)) * min(1 + gamma, 1)

    def y(x, derivative=0):
        shape = (count,) + (1,) * np.ndim(x)
        rate, phase = waves.reshape(shape), phases.reshape(shape) + derivative * np.pi / 2
        singular = np.prod(power - np.arange(derivative)) * np.abs(x) ** (power - derivative)
        return rate**derivative * np.cos(rate * x + phase) + size * singular

    def smooth(x, t):
        return np.exp(-decay * (x - t)) + 0.5 * x * t

    def forcing(x):
        singular = {"smooth": np.ones_like, "power": lambda d: d**gamma, "log": np.log}[family]

        def integrand(t, distance):
            return singular(distance) * smooth(np.asarray(x)[..., None], t) * y(t, inner)

        memory = integral_to(x, 0, integrand)
        if term is tiba.Fredholm:
            memory = memory - integral_to(x, length, integrand)
        local = sum(constants[k] @ y(x, k) for k in range(order))
        return squeeze(local + (1 + x / 2) * (constants[-1] @ y(x, order)) + coupling @ memory)

    def squeeze(values):
        return values if count > 1 else values[(0,) * (1 + (np.shape(values) == (1, 1)))]

    boundary = None
    if order:
        matrix = np.eye(order * count, 2 * order * count)
        matrix = matrix + rng.integers(2) * rng.normal(size=matrix.shape)
        ends = np.concatenate([y(x, k) for x in (0.0, length) for k in range(order)])
        boundary = tiba.Boundary(matrix, matrix @ ends)
    kernels = {"power": tiba.PowerKernel(gamma, smooth), "log": tiba.LogKernel(smooth)}
    problem = tiba.LinearIDE(
        interval=(0, length),
        coefficients=[
            *map(squeeze, constants[:-1]),
            lambda x: (1 + x / 2) * squeeze(constants[-1]),
        ],
        integrals=[term(kernels.get(family, smooth), derivative=inner, factor=squeeze(coupling))],
        forcing=forcing,
        boundary=boundary,
        breakpoints=np.sort(rng.uniform(0.1, 0.9, panels - 1)) * length,
    )
    kind = f"order {order}, {family} {term.__name__} on y{inner}, d={count}, {panels} panel(s)"
    return Case(kind, problem, lambda x: np.moveaxis(y(x), 0, -1) if count > 1 else y(x)[0])


def general_family(structures, each, seed):
    """`each` manufactured problems for every structure."""
    rng = np.random.default_rng(seed)
    return [manufactured(structure, rng) for structure in structures for _ in range(each)]


def _fast_part(rng):
    """c y + ∫ (1 + b e^(−(x−t))) y = f on a long interval, with y made of e^(−kx) terms."""
    length, weight = log_uniform(rng, 1, 1e16), log_uniform(rng, 1e-9, 10)
    lead = rng.integers(2) * log_uniform(rng, 1e-2, 1e2)
    # With f = x, the transform of y is (s + 1) / (s · denominator).
    denominator = np.trim_zeros([lead, lead + 1 + weight, 1], "f")
    roots = np.roots(denominator)
    amplitudes = (roots + 1) / (roots * np.polyval(np.polyder(denominator), roots))
    kernel = tiba.Volterra(lambda x, t: 1 + weight * np.exp(t - x))
    problem = tiba.LinearIDE(
        interval=(0, length), coefficients=[lead], integrals=[kernel], forcing=lambda x: x
    )
    return Case("fast part", problem, lambda x: 1 + np.exp(np.outer(x, roots)) @ amplitudes)


def _rough_factor(rng):
    """A power kernel with part of its exponent left in the factor that should be smooth."""
    data, gamma = _constants(rng), log_uniform(rng, 2e-3, 0.7) - 1
    hidden = log_uniform(rng, 1e-9, 0.5) * (1 + gamma) * rng.choice([-1, 1])
    data["mu"] *= 1 + gamma
    constants = {name: value for name, value in data.items() if name != "length"}
    exact = power_solution(gamma + hidden, interval=(0, data["length"]), **constants)
    kernel = tiba.PowerKernel(gamma, lambda x, t: (x - t) ** hidden)
    return _second_order("rough factor", exact, kernel, **data)


def near_diagonal_family(count, seed):
    """Kernels that do something very near t = x, where no node sees it."""
    rng = np.random.default_rng(seed)
    return [(_fast_part, _rough_factor)[index % 2](rng) for index in range(count)]
