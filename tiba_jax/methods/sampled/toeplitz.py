"""Solving the triangular Toeplitz system of a convolution equation by dividing power series."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import einsum, matmul, real_dtype, to_working
from .rules import HEAD, START, both_rules
from .start import Gridded, first_values, stiffness
from .z_transform import Circle

_STIFF = 1.0  # Adams–Moulton's rule is stable up to 1.18
_FIRST_KIND = 1e6  # a stiffness from which the leading term is below the error of the rule
_IN_W = [[(-1) ** j * math.comb(k, j) for j in range(START)] for k in range(START)]  # zᵏ


def _times(matrices: Array, vectors: Array) -> Array:
    """(d, d, F) times (d, F)."""
    return jnp.sum(matrices * vectors[None], axis=1)


def reciprocal(values: Array) -> Array:
    """Several times faster than a complex division."""
    unit = 1 / jax.lax.stop_gradient(jnp.abs(values.real) + jnp.abs(values.imag))
    real, imaginary = values.real * unit, values.imag * unit
    scale = unit / (real * real + imaginary * imaginary)
    return jax.lax.complex(real * scale, -imaginary * scale)


def _by_row(table: Array, count: int) -> Array:
    """A table (HEAD,) for `count` rows."""
    return jnp.concatenate([table[:count], jnp.broadcast_to(table[-1], (max(count - HEAD, 0),))])


def stiff_weights(count: int) -> Array:
    """(count,): the quadrature of the stiff rule, for a step of 1."""
    return _by_row(jnp.asarray(both_rules(real_dtype()).weights[1]), count)


class Toeplitz:
    """The discrete equation on one circle."""

    def __init__(self, equation: Gridded, damping: Array) -> None:
        self.equation = equation
        fastest = jnp.asarray(jnp.inf) if equation.is_weighted else stiffness(equation)
        self.is_first_kind = ~(fastest < _FIRST_KIND)
        choice = jnp.int32(~(fastest < _STIFF))
        self.rule = rule = jax.tree.map(lambda t: jnp.asarray(t)[choice], both_rules(real_dtype()))
        self.circle = circle = Circle(
            equation.count, damping, not jnp.iscomplexobj(equation.forcing)
        )
        self.weights = equation.step * _by_row(rule.weights, equation.count + 1)
        # A derivative is their ratio. The equation is multiplied through, to divide only once.
        self.alpha, self.beta = circle.polynomial(
            jnp.stack([rule.alpha / equation.step, rule.beta])
        )
        self.factors = [matrix[..., None] for matrix in equation.coefficients]  # of each level
        for level, kernel in equation.kernels.items():
            weighted = kernel if equation.is_weighted else kernel * self.weights[None, None]
            self.factors[level] += circle.transform(weighted, self.is_first_kind)

    def derivative(self, count: int, degree: int) -> Array:
        """(F,): the symbol of that many derivatives, times β to the power `degree`."""
        return self.alpha**count * self.beta ** (degree - count)

    def _sum(self, levels: range, shift: int, degree: int) -> Array:
        """(d, d, F): the terms of those `levels`, each with `shift` more derivatives."""
        terms = (self.factors[i] * self.derivative(i + shift, degree)[None, None] for i in levels)
        return jnp.asarray(sum(terms))

    def divide(self, series: Array) -> Array:
        """(k, d, F): the series of y for these right-hand sides."""
        symbol = self._sum(range(len(self.factors)), 0, self.equation.order)
        if len(symbol) == 1:
            return series * reciprocal(symbol)
        return jnp.linalg.solve(jnp.moveaxis(symbol, 2, 0).astype(series.dtype), series.T).T

    def _rhs(self, first: Array) -> Array:
        """The forcing, with the corrections at the start and first entries that give `first`."""
        equation, rule, count = self.equation, self.rule, self.equation.count
        head = einsum("lab,lbr->ar", equation.coefficients, first)
        rest, lags = equation.forcing[:, START:], np.subtract.outer(*[np.arange(START)] * 2)
        for level, kernel in equation.kernels.items():
            weighted = kernel[..., :START] * self.weights[None, None, :START]
            rows = jnp.where((lags >= 0)[None, None], weighted[..., np.maximum(lags, 0)], 0)
            head += einsum("abrj,bj->ar", rows, first[level])
            for j in range(START):
                weight = equation.step * _by_row(rule.corrections[:, j], count + 1)[None, START:]
                shifted = kernel[..., START - j : count + 1 - j]
                rest -= weight * _times(shifted, first[level, :, j : j + 1])
        return jnp.concatenate([head, rest], axis=1)

    def _rhs_and_starts(self) -> tuple[Array, list[Array]]:
        """The series of level m+1 is the derivative of that of level m, less starts[m] / β."""
        equation, rule = self.equation, self.rule
        if equation.is_weighted:  # as Laplace transforms, with the rule as their quadrature
            forcing = equation.forcing * (self.weights / equation.step)[None]
            starts = [one[:, None] * self.beta[None] / equation.step for one in equation.initial]
            return self.circle.transform(forcing, self.is_first_kind), starts
        first = first_values(equation, self.is_first_kind)
        defects = einsum("rj,lbj->lbr", rule.first_alpha, first[:-1]) / equation.step
        defects -= einsum("rj,lbj->lbr", rule.first_beta, first[1:])
        in_w = matmul(defects, to_working(_IN_W))
        starts = list(self.circle.polynomial(in_w)) if equation.order else []
        return self.circle.transform(self._rhs(first), self.is_first_kind), starts

    def sides(self, levels: int) -> Array:
        """(levels, d, F): what to `divide` for y and its derivatives.

        Each has a formula of its own, since differences or running sums of one would lose digits.
        """
        order = self.equation.order
        rhs, starts = self._rhs_and_starts()
        columns = []
        for level in range(levels):
            column = rhs * self.derivative(level, order)[None]
            for m, start in enumerate(starts):
                sign, terms = (1, range(m + 1, order + 1)) if m >= level else (-1, range(m + 1))
                column += sign * _times(self._sum(terms, level - m - 1, order - 1), start)
            columns.append(column)
        return jnp.stack(columns)

    def solve(self, levels: int) -> Array:
        """(levels, d, N+1): y and its derivatives."""
        return self.circle.undamped(self.circle.damped(self.divide(self.sides(levels))))
