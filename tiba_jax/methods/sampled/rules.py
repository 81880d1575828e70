"""The constant tables of two rules of sixth order, and of the first steps.

A rule integrates by α(z) u = h β(z) u', with z the shift back by one step. Its running sums are
the quadrature, so that derivatives and integrals are consistent.
"""

import functools
import math

import jax
import numpy as np
from numpy.polynomial import Polynomial

from ...numerics.arrays import Numeric, record

START = 6  # values that the dense system gives
HEAD = 192  # rows after which the weights are constant, to rounding


@record
class Multistep:
    """With w = 1 − z."""

    alpha: Numeric  # (7,): in powers of w, which keeps its digits near z = 1
    beta: Numeric  # (7,)
    first_alpha: Numeric  # (6, 6): the first rows of the convolution with α
    first_beta: Numeric
    weights: Numeric  # (HEAD,): by lag
    corrections: Numeric  # (HEAD, 6): to the weights of the first values, by row


def _toeplitz(column: np.ndarray) -> np.ndarray:
    lags = np.subtract.outer(np.arange(len(column)), np.arange(len(column)))
    return np.where(lags >= 0, column[lags], 0)


def _padded(polynomial: Polynomial, length: int) -> np.ndarray:
    return np.pad(polynomial.coef, (0, length))[:length]


def _rule(alpha: Polynomial, beta: Polynomial) -> Multistep:
    shifts = [_toeplitz(_padded(part(Polynomial([1, -1])), HEAD)) for part in (alpha, beta)]
    first_alpha, first_beta = (matrix[:START, :START] for matrix in shifts)
    # The sums are exact for polynomials once their first rows are.
    exact = np.stack([basis.integ()(np.arange(START)) for basis in _lagrange(START)], axis=1)
    inverse = np.linalg.inv(shifts[0])
    corrections = inverse[:, :START] @ (first_alpha @ exact - first_beta)
    weights = inverse @ shifts[1][:, 0]
    padded = _padded(alpha, START + 1), _padded(beta, START + 1)
    return Multistep(*padded, first_alpha, first_beta, weights, corrections)


def _lagrange(count: int) -> list[Polynomial]:
    others = [[k for k in range(count) if k != j] for j in range(count)]
    return [
        Polynomial.fromroots(own) / math.prod(j - k for k in own) for j, own in enumerate(others)
    ]


@functools.lru_cache(maxsize=2)
def both_rules(dtype: np.dtype) -> Multistep:
    """With a leading axis: Adams–Moulton's, whose sums are Gregory's rule, and one for stiffness.

    The second is the backward-difference formula with β = 2 − z. Unlike the plain one it is
    stable for the first kind even where the kernel starts at zero.
    """
    adams = Polynomial([1, -1 / 2, -1 / 12, -1 / 24, -19 / 720, -3 / 160])  # Gregory's numbers
    logarithm = Polynomial([0, *(1 / np.arange(1, START + 1))])
    shifted = Polynomial([1, 1])
    rules = _rule(Polynomial([0, 1]), adams), _rule((shifted * logarithm).cutdeg(6), shifted)
    return jax.tree.map(lambda *tables: np.stack(tables).astype(dtype), *rules)


@functools.lru_cache(maxsize=16)
def start_tables(order: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """For a step of 1, each level at 7 points, and its integrals against a kernel at 7 lags.

    The shapes are (n+1, 7, 6+n) and (n+1, 7, 7, 6+n). The last axis is for y⁽ⁿ⁾ at the first
    6 points, and then y … y⁽ⁿ⁻¹⁾ at the start.
    """
    bases = [basis.integ(order) for basis in _lagrange(START)]
    bases += [Polynomial.basis(power) / math.factorial(power) for power in range(order)]
    rows = np.arange(START + 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(START + 2 + order)
    t = np.outer(rows, (nodes + 1) / 2)
    kernels = np.stack([basis(rows[:, None] - t) for basis in _lagrange(START + 1)])

    def levels(points: np.ndarray) -> np.ndarray:
        return np.array([[b.deriv(level)(points) for b in bases] for level in range(order + 1)])

    integrals = np.einsum("r,q,krq,ljrq->lrkj", rows / 2, weights, kernels, levels(t))
    return levels(rows).swapaxes(1, 2).astype(dtype), integrals.astype(dtype)
