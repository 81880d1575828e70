"""Probing for layers in a kernel that are too thin for any Gauss rule."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cpu.fusion import stored
from ..numerics.arrays import Numeric, matmul, to_working
from ..numerics.quadrature import Family, gauss, lagrange

# Distances from u = 1 and from u = 0 at which to look for layers too thin for any Gauss rule.
_NEAR_PROBES = np.array([1e-6, 1e-8, 1e-10, 1e-12])
_FAR_PROBES = np.array([1e-6, 1e-9])
PROBE_COUNT = len(_NEAR_PROBES) + len(_FAR_PROBES)


@functools.lru_cache(maxsize=32)
def layer_probes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss nodes followed by probes next to the ends, and the matrix for `with_layers`."""
    probes = np.concatenate([1 - _NEAR_PROBES, _FAR_PROBES])
    misfit = np.hstack([-lagrange(count, probes), np.eye(PROBE_COUNT)])
    return np.concatenate([gauss(count)[0], probes]), misfit


def layer_shares(family: Family, gamma: Numeric, count: int) -> Numeric:
    """(probes,): the kernel's mass for which each probe answers, in units of the end weight."""
    # A probe answers for 20 times its distance, and the end weight is 2.6 times the first node.
    near, far = (20 * d / (2.6 * gauss(count)[0][0]) for d in (_NEAR_PROBES, _FAR_PROBES))
    near, far = to_working(near), to_working(far)
    if family in ("plain", "log"):
        return np.concatenate([near * (1 if family == "plain" else 2), far])
    # Near γ = −1 most of the mass lies past the last probe, on average by 1/(1+γ) in log(lag).
    # The misfit is carried there along its trend.
    power = jnp.clip(1 + jnp.min(gamma), _NEAR_PROBES[0], 1)
    masses = jnp.exp(power * np.log(near))
    trend = masses[-1] / (power * float(np.log(_NEAR_PROBES[0] / _NEAR_PROBES[-1])))
    cells = masses - jnp.append(masses[1:], 0)
    return jnp.concatenate([cells.at[0].add(-trend).at[-1].add(trend), far])


def with_layers(weights: Array, values: Array, misfit: Numeric, shares: Numeric) -> Array:
    """Σ weights · values over the last axis, plus what the probes show that the nodes missed.

    `weights` has one entry for each Gauss node, and `values` one more for each probe.
    """
    near, spare = len(_NEAR_PROBES), (None,) * (weights.ndim - 1)
    margins = [(0, 0, 0)] * len(spare) + [(0, PROBE_COUNT, 0)]
    # As a product of matrices, this short sum fails a check in the TPU's compiler.
    far = cast(Array, sum(shares[probe] * misfit[probe] for probe in range(near, PROBE_COUNT)))
    whole = (
        jax.lax.pad(weights, np.zeros((), weights.dtype), margins)
        + weights[..., -1:] * matmul(shares[:near], misfit[:near])[spare]
        + weights[..., :1] * far[spare]
    )
    return jnp.sum(stored(whole) * values, axis=-1)
