"""Standard errors, from linearising at the optimum."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import AnyArray, epsilon, frozen, matmul, namespace, rounding_level
from ..descent.directions import directions
from ..descent.likelihood import Likelihood, Weighted

# A parameter is entangled if its error is this many times its size, and its variance this many
# times what it would be alone.
_HUGE_ERROR, _INFLATED = 10, 1e4


class Uncertainty(NamedTuple):
    """That of P parameters."""

    covariance: AnyArray
    stderr: AnyArray
    inverse: AnyArray  # (P,): the diagonal of (JᵀJ)⁻¹
    identifiable: AnyArray
    effective: AnyArray  # the number of parameters, less what the penalties take
    freedom: AnyArray  # measurements less that
    variance: AnyArray  # of one weighted residual
    # (rows, P): how each row of the problem moves each parameter. A column has norm 1, so that its
    # squares are the shares of that parameter's variance.
    influence: AnyArray

    def with_covariance(self, covariance: AnyArray) -> "Uncertainty":
        """With that in place of its own, except for parameters that are left open."""
        xp = namespace(self, covariance)
        covariance = xp.where(xp.isinf(self.covariance), np.inf, covariance)
        return self._replace(covariance=covariance, stderr=xp.sqrt(xp.diag(covariance)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _inverse_normal(rows: int, jacobian: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
    """`known`: (JᵀJ)⁻¹ and the leverage of the first `rows`, with derivatives in J.

    Those of the singular value decomposition would be NaN where two singular values meet.
    """
    return known


@_inverse_normal.defjvp
def _inverse_normal_jvp(rows: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    jacobian, change = primals[0], tangents[0]
    inverse, _ = known = _inverse_normal(rows, *primals)
    half = -matmul(matmul(inverse, matmul(jacobian.T, change)), inverse)
    data = jacobian[:rows]
    leverage = 2 * jnp.sum(data * (matmul(change[:rows], inverse) + matmul(data, half)))
    return known, (half + half.T, leverage)


def uncertainty(
    likelihood: Likelihood, weighted: Weighted, params: AnyArray, start: AnyArray
) -> Uncertainty:
    """From the problem at the optimum `params`."""
    xp, rows, is_plain = namespace(weighted), len(likelihood.rows.y), likelihood.layout.is_plain
    typical = xp.maximum(abs(params), abs(start))
    typical = xp.where((typical > 0) & is_plain, typical, 1)
    # A column of mere rounding noise would look independent once it is normalised.
    effects = xp.linalg.norm(weighted.jacobian, axis=0) * typical
    acts = (effects > rounding_level() * likelihood.data_norm()) | ~is_plain
    jacobian = weighted.jacobian * acts[None, :]
    found = directions(frozen(jacobian))
    root = found.inverse_root()
    inflation, leverage = known = (
        root.T @ root,
        xp.sum(found.left[:rows] ** 2 * found.determined[None]),
    )
    if xp is jnp:
        inflation, leverage = _inverse_normal(rows, jacobian / found.norms[None, :], known)

    freedom, knows_level = likelihood.rows.measured.sum() - leverage, likelihood.noise.knows_level
    variance = (
        xp.ones((), root.dtype) if knows_level else xp.sum(weighted.residuals[:rows] ** 2) / freedom
    )
    covariance = variance * inflation / xp.outer(found.norms, found.norms)
    share = xp.sum(found.right**2 * ~found.determined[:, None], axis=0)
    left_open = (share > epsilon() ** 0.5) | ~(knows_level | (freedom > 0.5))
    covariance = xp.where(xp.diag(left_open), np.inf, covariance)
    stderr, inflation = xp.sqrt(xp.diag(covariance)), xp.diag(inflation)
    entangled = (stderr > _HUGE_ERROR * typical) & (inflation > _INFLATED) & is_plain
    is_identifiable, inverse = ~xp.any(left_open | entangled), inflation / found.norms**2
    norms = xp.linalg.norm(root, axis=0)
    influence = found.left @ root / xp.where(norms > 0, norms, 1)[None]
    return Uncertainty(
        covariance, stderr, inverse, is_identifiable, leverage, freedom, variance, influence
    )
