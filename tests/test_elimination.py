"""The linear algebra of large batches, against NumPy and `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tiba_jax.cpu.elimination import invert_all, solve_all
from tiba_jax.cpu.lanes import in_blocks_of_lanes, in_lanes

NEEDS_PIVOTS, ILL_CONDITIONED, HUGE, HAS_NAN, SINGULAR, ZERO_RHS = range(6)


def batch_with_bad_members(size, dtype, count=12):
    rng = np.random.default_rng(size)

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j if np.dtype(dtype).kind == "c" else 0]

    matrices, rhs = np.eye(size) + 0.3 / size**0.5 * normal(count, size, size), normal(count, size)
    matrices[NEEDS_PIVOTS] = np.roll(np.eye(size), size // 2, axis=0)
    left, _, right = np.linalg.svd(normal(size, size))
    matrices[ILL_CONDITIONED] = left * np.logspace(0, -11, size) @ right
    matrices[HUGE] *= 1e200
    matrices[HAS_NAN, 1, 2], matrices[SINGULAR, -1], rhs[ZERO_RHS] = np.nan, 0, 0
    rhs[-2:] *= [[1e-36], [1e100]]  # out of the range of single precision
    return matrices.astype(dtype), rhs.astype(dtype)


@pytest.mark.parametrize("size, dtype", [(13, float), (12, complex), (49, float), (24, complex)])
def test_poor_members_and_no_others_are_redone(size, dtype):
    matrices, rhs = batch_with_bad_members(size, dtype)
    rows = np.eye(size)[:2]

    def mark(matrix, rhs):
        return jnp.full_like(rhs, 7), jnp.full(rows.shape, 7, rhs.dtype)

    solve = jax.jit(lambda matrices, rhs: solve_all(matrices, rhs, rows, mark))
    unknowns, green = (
        np.moveaxis(part, -1, 0) for part in solve(matrices.transpose(1, 2, 0), rhs.T)
    )
    inverses = jax.jit(lambda every: invert_all(every, lambda one: jnp.full_like(one, 7)))(matrices)
    good = slice(ZERO_RHS + 1, None)
    exact = np.linalg.inv(matrices[good])

    assert np.all(unknowns[:ZERO_RHS] == 7) and np.all(green[:ZERO_RHS] == 7)
    assert np.all(inverses[:ZERO_RHS] == 7) and np.all(unknowns[ZERO_RHS] == 0)
    expected = (exact @ rhs[good, :, None])[..., 0]
    assert np.all(abs(unknowns[good] - expected).max(1) < 4e-15 * abs(expected).max(1))
    rough = 1e-14 if size < 20 else 1e-5
    np.testing.assert_allclose(green[good], exact[:, :2], atol=rough)
    np.testing.assert_allclose(inverses[good], exact, atol=rough)


def what_a_model_may_do(rows, shared):
    scalar, vector, matrix, count, key = rows
    on_host = jax.ShapeDtypeStruct((), float)
    return [
        jnp.where(vector > scalar, jnp.inf, vector).sum(),
        (vector @ shared, shared.T @ vector, vector @ vector, matrix @ matrix.T, matrix.max(0)),
        jnp.einsum("ij,ik,jl->lk", matrix + 1j, matrix * 1j, shared[:3]),
        jnp.einsum("il,ik->lk", matrix @ shared[:3], matrix * 1j),
        jnp.einsum("ab,abc->ca", matrix, shared[:12].reshape(4, 3, 2)),
        (jnp.concatenate([vector, shared[0], scalar[None]]), jnp.stack([count, 2])),
        (jnp.sort(vector), vector[count], jnp.cumsum(vector), vector.at[count].set(0)),
        ((matrix > 0).all(1), (vector > 0).sum(), count**2 // 3, vector[:0].sum(), shared[0]),
        (jnp.clip(vector, -1, scalar), jax.nn.relu(vector), jax.scipy.special.gamma(scalar)),
        (matrix[np.array([2, 0]), 1:], matrix[np.arange(3), np.arange(3)], vector.min()),
        jax.lax.cond(scalar > 0, jnp.sin, jnp.cos, vector),
        jax.lax.fori_loop(0, count, lambda _, value: value * scalar, 1.0),
        jnp.linalg.solve(matrix[:3], vector[:3]),
        jax.random.normal(jax.random.split(key)[1], (2,)),
        jax.pure_callback(np.cbrt, on_host, scalar, vmap_method="sequential"),
    ]


def test_lanes_give_what_vmap_does():
    rng, size = np.random.default_rng(0), 4  # as long as other axes, which would hide a mix-up
    rows = [rng.normal(size=(size, *shape)) for shape in [(), (17,), (4, 3)]]
    rows += [np.arange(size), jax.random.split(jax.random.key(0), size)]
    shared = rng.normal(size=(17, 2))
    found = jax.jit(lambda rows: in_lanes(what_a_model_may_do, rows, shared, size))(rows)
    expected = jax.jit(jax.vmap(what_a_model_may_do, (0, None)))(rows, shared)
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12, strict=True)


def test_blocks_cover_a_batch_that_they_do_not_divide():
    data = {"own": np.arange(33.0).reshape(11, 3), "shared": jnp.array([1.0, 2.0, 3.0])}
    varies = {"own": True, "shared": False}
    own = jax.tree.map(jnp.asarray, data)
    found = in_blocks_of_lanes(lambda one: one["own"] @ one["shared"], own, varies, 11, 4)
    np.testing.assert_array_equal(found, data["own"] @ [1, 2, 3])
