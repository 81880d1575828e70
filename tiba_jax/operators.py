"""The paper's trigonometric matrices and tensors, as pure jitted functions.

`size` is the paper's M. The grid is θₖ = πk/M, and j, k, l run from 1 to M−1 unless
a docstring says otherwise. Results have JAX's default floating-point type.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = [
    "contract",
    "contract_lean",
    "cosine_matrix",
    "cutoff",
    "derivative_matrix",
    "sine_matrix",
    "theta_matrix",
    "weight_tensor",
]


# The default is TF32 on recent GPUs and bfloat16 on TPUs.
_einsum, _matmul = (partial(product, precision="highest") for product in (jnp.einsum, jnp.matmul))


def _angle(multiple: Array, size: int) -> Array:
    # Reducing the integer first keeps large multiples of π/M exact.
    return jnp.pi / size * ((multiple + size) % (2 * size) - size)


@partial(jax.jit, static_argnames="size")
def sine_matrix(size: int) -> Array:
    """S[k, j] = sin(jθₖ), shape (M−1, M−1). Its inverse is (2/M) S."""
    index = jnp.arange(1, size)
    return jnp.sin(_angle(jnp.outer(index, index), size))


@partial(jax.jit, static_argnames="size")
def cosine_matrix(size: int) -> Array:
    """C[k, j] = cos(jθₖ), shape (M−1, M−1)."""
    index = jnp.arange(1, size)
    return jnp.cos(_angle(jnp.outer(index, index), size))


@partial(jax.jit, static_argnames="size")
def theta_matrix(size: int) -> Array:
    """Θ = (2/M) S diag(1/j²) S, shape (M−1, M−1).

    It maps the values of a sine series to those of minus its second antiderivative in θ.
    """
    sine = sine_matrix(size)
    return 2 / size * _matmul(sine / jnp.arange(1.0, size)[None, :] ** 2, sine)


@partial(jax.jit, static_argnames="size")
def derivative_matrix(size: int, length: ArrayLike = jnp.pi) -> Array:
    """A, shape (M+1, M+1), on the points k·length/M for k = 0 … M.

    It maps the values of a straight line plus a sine series to those of the derivative.
    `length` is the paper's b.
    """
    row = jnp.arange(size + 1)[:, None]
    column = jnp.arange(1, size)[None, :]

    def cot(multiple: Array) -> Array:
        reduced = (multiple + size) % (2 * size) - size
        tangent = jnp.tan(jnp.pi / (2 * size) * jnp.where(reduced == 0, 1, reduced))
        return jnp.where(reduced == 0, 0, 1 / tangent)

    sign = 2 * ((row + column) % 2) - 1
    inner = jnp.pi / 2 * sign * (cot(column + row) + cot(column - row))
    # The end columns make the rule exact for straight lines.
    last = 1 - jnp.sum(inner * column / size, axis=1, keepdims=True)
    first = -last - jnp.sum(inner, axis=1, keepdims=True)
    return jnp.concatenate([first, inner, last], axis=1) / length


@jax.jit
def cutoff(x: ArrayLike, start: ArrayLike, end: ArrayLike, margin: ArrayLike) -> Array:
    """h(x), with the shape of `x`: 1 on [start, end], falling smoothly to 0 over `margin` (δ)."""

    def step(u: Array) -> Array:
        inside = (u > 0.01) & (u < 0.99)  # beyond, the step is 0 or 1 to 2000 digits
        safe = jnp.where(inside, u, 0.5)
        return jnp.where(inside, jax.nn.sigmoid(0.5 / (1 - safe) ** 2 - 0.5 / safe**2), u > 0.5)

    x = jnp.asarray(x)
    return step((x - start) / margin + 1) * step((end - x) / margin + 1)


@partial(jax.jit, static_argnames="size")
def weight_tensor(size: int, start: ArrayLike) -> Array:
    """Every Wᵏ as one array, shape (M−1, M−1, M−1).

    W[k, j, l] = 2 ∫ sin(jθ) sin(lθ) dθ from θ_start to θₖ. `start` is the paper's m.
    """
    index = jnp.arange(1, size)
    row, left, right = index[:, None, None], index[None, :, None], index[None, None, :]

    def cosine_integral(frequency: Array) -> Array:
        rise = jnp.sin(_angle(frequency * row, size)) - jnp.sin(_angle(frequency * start, size))
        width = jnp.pi / size * (row - start)
        return jnp.where(frequency == 0, width, rise / jnp.where(frequency == 0, 1, frequency))

    return cosine_integral(left - right) - cosine_integral(left + right)


@jax.jit
def contract(eta: Array, start: ArrayLike) -> Array:
    """Σⱼ η[k, j] W[k, j, l] in one einsum. `eta` and the result have shape (M−1, M−1)."""
    return _einsum("kj,kjl->kl", eta, weight_tensor(eta.shape[0] + 1, start))


@jax.jit
def contract_lean(eta: Array, start: ArrayLike) -> Array:
    """The same as `contract`, in O(M²) memory, from products with the matrix 1/(j²−l²)."""
    size = eta.shape[0] + 1
    index = jnp.arange(1, size)
    column, row = index[None, :], index[:, None]
    difference = (row - column) * (row + column)
    reciprocal = jnp.where(difference == 0, 0, 1 / jnp.where(difference == 0, 1, difference))

    def antiderivative(node: ArrayLike) -> Array:
        angle = _angle(column * node, size)
        sine, cosine = jnp.sin(angle), jnp.cos(angle)
        from_sines = column * cosine * _matmul(eta * sine, reciprocal)
        from_cosines = sine * _matmul(eta * column * cosine, reciprocal)
        diagonal = eta * (jnp.pi / size * node - sine * cosine / column)
        return 2 * (from_sines - from_cosines) + diagonal

    return antiderivative(row) - antiderivative(start)
