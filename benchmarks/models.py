"""The models that are timed."""

import jax.numpy as jnp
import numpy as np

import tiba_jax as tiba

MEMBERS = 4096
MANY = 200_000


def five_parameters(count=MEMBERS):
    rng = np.random.default_rng(0)
    ranges = dict(p=(-0.5, 0.5), q=(0.5, 1.5), mu=(0.5, 1.5), gamma=(-0.9, 0.5), rate=(0.5, 2))
    return {name: rng.uniform(low, high, count) for name, (low, high) in ranges.items()}


def tempered(params):
    """Every part of the matrix varies, and the kernel costs an exponential at each sample."""
    kernel = tiba.PowerKernel(params["gamma"], lambda x, t: jnp.exp(-params["rate"] * (x - t)))
    coefficients = {name: params[name] for name in ("p", "q", "mu")}
    boundary = tiba.dirichlet(1, 0.5)
    return tiba.VIDE(interval=(1, 3), r=1, kernel=kernel, boundary=boundary, **coefficients)


def power_law(gamma=-0.5, q=1.0, r=1.0, boundary=None):
    boundary = boundary or tiba.dirichlet(1, 0.5)
    kernel = tiba.PowerKernel(gamma)
    return tiba.VIDE(interval=(1, 3), p=0.1, q=q, r=r, kernel=kernel, boundary=boundary)


def fading(rate):
    kernel = lambda x, t: jnp.exp(-rate * (x - t))  # noqa: E731
    return tiba.VIDE(interval=(0, 2), p=0.1, q=1, r=1, kernel=kernel, boundary=tiba.initial(1, 0.5))
