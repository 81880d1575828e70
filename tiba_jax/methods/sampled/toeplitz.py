"""Solving the triangular Toeplitz system of a convolution equation by dividing power series."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import einsum, real_dtype
from .circle import Circle, polynomial
from .rules import HEAD, START, both_rules
from .start import Gridded, first_values, stiffness

_STIFF = 1.0  # Adams–Moulton's rule is stable up to 1.18


def _times(matrices: Array, vectors: Array) -> Array:
    """(d, d, F) times (d, F)."""
    return jnp.sum(matrices * vectors[None], axis=1)


def _reciprocal(values: Array) -> Array:
    """Faster than a complex division. Its real ones also keep XLA from computing `values` twice."""
    size = jax.lax.stop_gradient(jnp.abs(values.real) + jnp.abs(values.imag))
    real, imaginary = values.real / size, values.imag / size
    square = (real * real + imaginary * imaginary) * size
    return jax.lax.complex(real / square, -imaginary / square)


def _by_row(table: Array, count: int) -> Array:
    """A table (HEAD,) for `count` rows."""
    return jnp.concatenate([table[:count], jnp.broadcast_to(table[-1], (max(count - HEAD, 0),))])


class Toeplitz:
    """The discrete equation on one circle."""

    def __init__(self, equation: Gridded, damping: Array) -> None:
        self.equation, fastest = equation, stiffness(equation)
        self.is_first_kind, choice = ~(fastest < 1e6), (~(fastest < _STIFF)).astype(jnp.int32)
        self.rule = rule = jax.tree.map(lambda t: jnp.asarray(t)[choice], both_rules(real_dtype()))
        self.circle = circle = Circle(
            equation.count, damping, not jnp.iscomplexobj(equation.forcing)
        )
        self.weights = equation.step * _by_row(rule.weights, equation.count + 1)
        self.per_beta = _reciprocal(polynomial(rule.beta, circle.w)) / equation.step
        self.derivative = polynomial(rule.alpha, circle.w) * self.per_beta
        self.factors = [matrix[..., None] for matrix in equation.coefficients]  # of each level
        for level, kernel in equation.kernels.items():
            weighted = kernel * self.weights[None, None]
            self.factors[level] += circle.transform(weighted, self.is_first_kind)

    def _sum(self, factors: list[Array]) -> Array:
        """Σ factors[i] times the i-th derivative's symbol."""
        total = factors[-1]
        for factor in factors[-2::-1]:
            total = factor + self.derivative[None, None] * total
        return total

    def divide(self, series: Array) -> Array:
        """(k, d, F): the series of y for these right-hand sides."""
        symbol = self._sum(self.factors)
        if len(symbol) == 1:
            return series * _reciprocal(symbol)
        symbol = jnp.broadcast_to(symbol, (*symbol.shape[:2], series.shape[-1]))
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

    def sides(self, levels: int) -> Array:
        """(levels, d, F): what to `divide` for y and its derivatives.

        Each has a formula of its own, since differences or running sums of one would lose digits.
        """
        equation, rule, order = self.equation, self.rule, self.equation.order
        first, derivative = first_values(equation, self.is_first_kind), self.derivative[None]
        rhs = self.circle.transform(self._rhs(first), self.is_first_kind)
        # The series of level m+1 is the derivative's symbol times that of level m, less starts[m].
        defects = einsum("rj,lbj->lbr", rule.first_alpha, first[:-1])
        defects -= equation.step * einsum("rj,lbj->lbr", rule.first_beta, first[1:])
        starts = [polynomial(part, 1 - self.circle.w) * self.per_beta[None] for part in defects]
        above = [_times(self._sum(self.factors[m + 1 :]), starts[m]) for m in range(order)]
        columns = []
        for level in range(levels):
            column = sum(above[level:], rhs)
            for m in range(level):
                column = derivative * column - _times(self._sum(self.factors[: m + 1]), starts[m])
            columns.append(column)
        return jnp.stack(columns)

    def solve(self, levels: int) -> Array:
        """(levels, d, N+1): y and its derivatives."""
        return self.circle.undamped(self.circle.damped(self.divide(self.sides(levels))))
