"""A problem with a known answer for each method, as a function of one parameter."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx

import tiba_jax as tiba

from .methods.base import Method
from .problems.equations import Problem

RANGE = (0.5, 1.5)  # of the parameter
_TABLE_END, _MARCH_END = 8, 100  # of two intervals; neither is tuned
_SAMPLES = np.linspace(0, _TABLE_END, 257)


class Known(NamedTuple):
    """`model(k)` has the solution exact(k, x) on (0, end)."""

    model: Callable[..., Problem]
    method: Method
    end: float
    exact: Callable[..., np.ndarray]


def _abel(k: np.ndarray) -> tiba.LinearIDE:
    """y + k ∫ y/√(π(x−t)) dt = 1."""
    memory = tiba.Volterra(tiba.PowerKernel(-0.5), factor=k / np.sqrt(np.pi))
    return tiba.LinearIDE(interval=(0, 1), coefficients=[1], integrals=[memory], forcing=1)


def _growth(k: np.ndarray) -> tiba.VIDE:
    """y'' = k³ ∫ y dt + k², with y = e^(kx) at both ends."""
    boundary = tiba.dirichlet(1, jnp.exp(k))
    return tiba.VIDE(interval=(0, 1), r=k**2, mu=k**3, kernel=1, boundary=boundary)


def _tabulated(k: np.ndarray) -> tiba.LinearIDE:
    """y + k ∫ e^(t−x) y dt = 1, with the kernel as a table."""
    memory = tiba.Volterra(tiba.Convolution(tiba.Table(_SAMPLES, np.exp(-_SAMPLES))), factor=k)
    return tiba.LinearIDE(interval=(0, _TABLE_END), coefficients=[1], integrals=[memory], forcing=1)


def _relaxation(k: np.ndarray) -> tiba.FractionalDE:
    """D^½ y = −ky."""
    return tiba.FractionalDE(
        interval=(0, _MARCH_END), order=0.5, rhs=lambda x, y: -k * y, boundary=tiba.initial(1)
    )


def _half_order(k: np.ndarray, x: np.ndarray) -> np.ndarray:
    return erfcx(k * np.sqrt(x))


def _settling(k: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (1 + k * np.exp(-(1 + k) * x)) / (1 + k)


KNOWN = {
    "Mapped": Known(_abel, tiba.Mapped(), 1, _half_order),
    "Uniform": Known(_growth, tiba.Uniform(128), 1, lambda k, x: np.exp(k * x)),
    "Sampled": Known(_tabulated, tiba.Sampled(), _TABLE_END, _settling),
    "Marching": Known(_relaxation, tiba.Marching(panels=256), _MARCH_END, _half_order),
}
