"""Standard errors, from linearising at the optimum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import (
    Numeric,
    epsilon,
    frozen,
    is_traced,
    matmul,
    modulus,
    namespace,
    rounding_level,
)
from ..descent.directions import Directions, directions
from ..descent.jacobians import ArrowJacobian, FullJacobian, transposed
from ..descent.likelihood import Likelihood, Weighted
from ..model.parameters import Layout
from .covariance import ArrowCovariance, Covariance, FullCovariance

# A parameter is entangled if its error is this many times its size, and its variance this many
# times what it would be alone.
_HUGE_ERROR, _INFLATED = 10, 1e4


class _NormalInverse(NamedTuple):
    """The pseudo-inverse of JᵀJ, and how the rows of J reach the parameters through it."""

    matrix: FullCovariance | ArrowCovariance
    leverage: Numeric  # of the data
    open_shares: Numeric  # (P,)
    # From errors of these sizes in all rows, a bound (P,) on the errors of the parameters.
    reach: Callable[[Numeric], Numeric]
    # (P or s, rows): how each row moves each parameter, or in an arrow each shared one.
    influence: Numeric


class Uncertainty(NamedTuple):
    """That of P parameters."""

    covariance: Covariance
    inverse: Numeric  # (P,): the diagonal of (JᵀJ)⁻¹
    identifiable: Numeric
    effective: Numeric  # the number of parameters, less what the penalties take
    freedom: Numeric  # measurements less that
    variance: Numeric | float  # of one weighted residual
    reach: Callable[[Numeric], Numeric]
    influence: Numeric

    def bias(self, errors: Numeric) -> Numeric:
        """(P,): the most standard errors that `errors` (R,) in the weighted data can cause."""
        xp = namespace(self.inverse, errors)
        reach = self.reach(xp.pad(errors, (0, self.influence.shape[1] - len(errors))))
        return reach / xp.sqrt(self.variance * xp.where(self.inverse > 0, self.inverse, 1))

    def with_matrix(self, matrix: Numeric) -> "Uncertainty":
        """With that covariance (P, P), except for parameters that are left open."""
        finite = FullCovariance(self.covariance.finite.layout, matrix)
        return self._replace(covariance=replace(self.covariance, finite=finite))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(rows: int, matrix: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
    """`known`: (JᵀJ)⁻¹ and the leverage of the first `rows`, with derivatives in the `matrix` J.

    Those of the singular value decomposition would be NaN where two singular values meet.
    """
    return known


@_with_derivatives.defjvp
def _with_derivatives_jvp(rows: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    matrix, change = primals[0], tangents[0]
    inverse, _ = known = _with_derivatives(rows, *primals)
    half = -matmul(matmul(inverse, matmul(transposed(matrix), change)), inverse)
    data = matrix[..., :rows, :]
    leverage = 2 * jnp.sum(data * (matmul(change[..., :rows, :], inverse) + matmul(data, half)))
    return known, (half + transposed(half), leverage)


def _inverted(matrix: Numeric, found: Directions, rows: int) -> tuple[Numeric, Numeric]:
    """(JᵀJ)⁻¹, and the leverage of the first `rows`, for a matrix J with these directions."""
    root = found.inverse_root()
    leverage = found.determined.sum().astype(root.dtype) - (found.basis()[..., rows:, :] ** 2).sum()
    known = transposed(root) @ root, leverage
    if is_traced(matrix):
        known = _with_derivatives(rows, matrix / found.norms[..., None, :], known)
    return known[0] / (found.norms[..., :, None] * found.norms[..., None, :]), known[1]


def _influence(found: Directions) -> Numeric:
    return transposed(found.whitening()) @ transposed(found.basis())


def _of_a_matrix(layout: Layout, jacobian: FullJacobian, rows: int) -> _NormalInverse:
    found = directions(frozen(jacobian.matrix))
    inverse, leverage = _inverted(jacobian.matrix, found, rows)
    influence = _influence(found)
    return _NormalInverse(
        matrix=FullCovariance(layout, inverse),
        leverage=leverage,
        open_shares=found.open_shares(),
        reach=lambda errors: (modulus(influence) * errors[None]).sum(axis=1),
        influence=influence,
    )


def _of_an_arrow(layout: Layout, jacobian: ArrowJacobian, rows: int) -> _NormalInverse:
    own, response, shared = frozen(jacobian).eliminated()
    own_inverse, own_leverage = _inverted(jacobian.own, own, jacobian.own.shape[1])
    # A correction that is zero, but for its derivatives.
    missed = transposed(jacobian.own) @ (jacobian.coupling - jacobian.own @ response)
    response = response + own_inverse @ (missed - frozen(missed))
    shared_inverse, shared_leverage = _inverted(jacobian.remaining(response), shared, rows)
    joined = layout.arrangement.joined
    following = joined(np.eye(len(shared_inverse), dtype=response.dtype), -response)
    influence = _influence(shared)

    def reach(errors: Numeric) -> Numeric:
        direct = (jacobian.by_set(errors)[0][:, None] * modulus(_influence(own))).sum(axis=2)
        of_shared = modulus(influence) @ errors
        return joined(of_shared, direct + abs(frozen(response)) @ of_shared)

    # A set's own parameter is open too, if it follows a shared direction that is.
    open_moves = shared.right * ~shared.determined[:, None] / shared.norms[None, :]
    followed = ((frozen(response) @ open_moves.T) ** 2).sum(axis=-1) * own.norms**2
    return _NormalInverse(
        matrix=ArrowCovariance(layout, shared_inverse, following, own_inverse),
        leverage=own_leverage + shared_leverage,
        open_shares=joined(shared.open_shares(), own.open_shares() + followed),
        reach=reach,
        influence=influence,
    )


def is_entangled(
    covariance: Covariance, inverse: Numeric, norms: Numeric, typical: Numeric
) -> Numeric:
    """(P,): which parameters owe a huge error to the others. `norms` are those of J's columns."""
    is_huge = covariance.stderr() > _HUGE_ERROR * typical
    return is_huge & (inverse * norms**2 > _INFLATED) & covariance.finite.layout.is_plain


def uncertainty(
    likelihood: Likelihood, weighted: Weighted, params: Numeric, start: Numeric, is_free: Numeric
) -> Uncertainty:
    """From the problem at the optimum `params`. A profile holds one that is not `is_free` (P,)."""
    xp = namespace(weighted)
    layout = likelihood.layout
    rows = len(likelihood.rows.y)
    typical = xp.maximum(abs(params), abs(start))
    typical = xp.where((typical > 0) & layout.is_plain, typical, 1)
    # A column of mere rounding noise would look independent once it is normalised.
    norms = frozen(weighted.jacobian).column_norms()
    acts = (norms * typical > rounding_level() * likelihood.data_norm) | ~layout.is_plain
    jacobian = weighted.jacobian.without(~(acts & is_free))
    if isinstance(jacobian, FullJacobian):
        found = _of_a_matrix(layout, jacobian, rows)
    else:
        found = _of_an_arrow(layout, jacobian, rows)

    freedom = likelihood.rows.measured.sum().astype(params.dtype) - found.leverage
    variance = xp.ones((), params.dtype)
    is_open = found.open_shares > epsilon() ** 0.5
    if not likelihood.noise.knows_level:
        variance = xp.sum(weighted.residuals[:rows] ** 2) / freedom
        is_open |= ~(freedom > 0.5)
    covariance = Covariance(found.matrix.times(variance), is_open)
    inverse = found.matrix.variances()
    is_in_doubt = is_open | is_entangled(covariance, inverse, norms, typical)
    return Uncertainty(
        covariance=covariance,
        inverse=inverse,
        identifiable=~xp.any(is_in_doubt & is_free),
        effective=found.leverage,
        freedom=freedom,
        variance=variance,
        # The errors reach a profile through its cost, and so by their whole norm.
        reach=lambda errors: xp.where(is_free, found.reach(errors), xp.linalg.norm(errors)),
        influence=found.influence,
    )
