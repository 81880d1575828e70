"""The integral of a pure power kernel over whole blocks, without a power at every Gauss node.

With t in [−1, 1] on a block and the row at z > 1, a near panel takes the recurrence for
Iₙ = ∫ (z−t)^γ Pₙ(t) dt, and a far block the binomial series in t/z.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.fusion import stored
from ...numerics import quadrature
from ...numerics.arrays import einsum, real_dtype, to_working

_TERMS = 30


def _by_recurrence(gamma: Array, z: Array, far: Array, near: Array, legendre: Array) -> Array:
    """Σₙ legendre[n] (1+γ) Iₙ, where `far` and `near` are the (1+γ)th powers of z ± 1."""
    before = far - near
    current = z * before - (1 + gamma) / (2 + gamma) * (far * (z + 1) - near * (z - 1))
    total = legendre[0] * before + legendre[1] * current
    degree = to_working(np.arange(1, len(legendre) - 1)).reshape(-1, 1, 1, 1)
    rising, falling = (
        (above / (degree + gamma[None] + 2)) for above in (2 * degree + 1, degree - gamma[None] - 1)
    )
    for index, coefficient in enumerate(legendre[2:]):
        before, current = current, rising[index] * z * current - falling[index] * before
        total += coefficient * current
    return total


def _by_series(gamma: Array, ratio: Array, moments: Array) -> Array:
    """Σₘ binom(γ, m) (−ratio)ᵐ moments[m]."""
    degree = to_working(np.arange(1, _TERMS)).reshape(-1, 1, 1, 1)
    binomials = jnp.cumprod((degree - 1 - gamma[None]) / degree, axis=0)
    terms = stored(binomials * moments[1:])
    total = terms[-1]
    for term in (*terms[-2::-1], moments[0]):
        total = term + ratio * total
    return total


def scaled_integrals(
    gamma: Array, gaps: Array, widths: Array, blocks: Array
) -> tuple[Array, Array]:
    """(1+γ) ∫ lag^γ · block for the near and for the far `blocks` (C, Q, b), each (b or g, C, p).

    `gamma` is (p or 1, g), and `gaps` (C, p) are the lags at the blocks' near ends. A block that
    is nearer than its own width must be one that its panel resolves.
    """
    nodes, to_legendre = quadrature.gauss(blocks.shape[1])
    to_moments = 2 * to_legendre[0] * (2 * nodes - 1) ** np.arange(_TERMS)[:, None]
    table = to_working(np.vstack([to_legendre, to_moments]))
    legendre, moments = jnp.split(einsum("mq,cqb->mbc", table, blocks)[..., None], [len(nodes)])

    # The axes are now (component, block, row).
    gamma, half = gamma.T[:, None, :], stored(widths / 2)[None, :, None]
    gaps = stored(gaps)
    centres = gaps[None] + half
    # The recurrence amplifies rounding in the last coefficients, the more the farther the row.
    is_near = centres < (3 if real_dtype() == np.float64 else 1.55) * half
    outer = jnp.exp((1 + gamma) * jnp.log(jnp.where(is_near, centres + half, centres)))
    inner = jnp.exp((1 + gamma) * jnp.log(gaps[None]))
    near = _by_recurrence(gamma, jnp.where(is_near, centres / half, 1), outer, inner, legendre)
    ratio = half / centres
    far = (1 + gamma) * outer * ratio * _by_series(gamma, ratio, moments)
    return jnp.where(is_near, near, 0), jnp.where(is_near, 0, far)
