"""Each name of JAX's that a guard looks for is still in the trace of what it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tiba_jax.cpu import lanes, one_kernel
from tiba_jax.studies.sweep import members
from tiba_jax.tracing import in_numpy, program_keys
from tiba_jax.tracing.analysis import integers, jumps, kinks, lookups, switching
from tiba_jax.tracing.jaxprs import called_jaxpr
from tiba_jax.tracing.traces import trace

X = np.array([0.3, 0.6])


@jax.custom_vjp
def with_a_reverse_rule(x):
    return x


with_a_reverse_rule.defvjp(lambda x: (x, None), lambda _, bar: (bar,))

WRITTEN_OUT = dict(
    add_any=jax.grad(lambda x: jnp.sum(x * jnp.sin(x))),
    argmax=jnp.argmax,
    argmin=jnp.argmin,
    broadcast_in_dim=lambda x: jnp.broadcast_to(x, (3, 2)),
    clamp=lambda x: lax.clamp(0.0, x, 1.0),
    concatenate=lambda x: jnp.concatenate([x, x]),
    cond=lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    convert_element_type=lambda x: x.astype(int),
    copy=jnp.copy,
    custom_jvp_call=jax.nn.relu,
    custom_vjp_call=with_a_reverse_rule,
    custom_vmap_call=jax.custom_batching.sequential_vmap(jnp.sin),
    dot_general=lambda x: x @ x,
    dynamic_slice=lambda x: x[x.argmax()],
    dynamic_update_slice=lambda x: lax.dynamic_update_slice(x, x[:1], [x.argmax()]),
    gather=lambda x: x[(x > 0.5).astype(int)],
    integer_pow=lambda x: x**3,
    iota=lambda x: lax.iota(x.dtype, 2),
    jit=jax.jit(lambda x: x + 1),
    lu=lambda x: lax.linalg.lu(jnp.diag(x))[0],
    pad=lambda x: jnp.pad(x, 1),
    random_fold_in=lambda x: jax.random.fold_in(jax.random.key(0), x.argmax()),
    random_seed=lambda x: jax.random.key(x.argmax()),
    reduce_and=lambda x: jnp.all(x > 0),
    reduce_or=lambda x: jnp.any(x > 0),
    reshape=lambda x: jnp.tile(x, 3).reshape(3, 2),
    rev=jnp.flip,
    scan=lambda x: lax.map(jnp.sin, x),
    select_n=lambda x: jnp.where(x > 0, x, 0),
    shift_left=lambda x: 1 << x.argmax(),
    shift_right_arithmetic=lambda x: 4 >> x.argmax(),
    slice=lambda x: lax.slice(x, [1], [2]),
    split=lambda x: lax.split(x, [1, 1]),
    squeeze=lambda x: x[None].squeeze(),
    transpose=lambda x: jnp.outer(x, x).T,
    **{f"reduce_{name}": getattr(jnp, name) for name in ("max", "min", "prod", "sum")},
    **{name: lambda x, name=name: getattr(lax, name)(x + 1j) for name in ("conj", "imag", "real")},
    **{
        "and": lambda x: (x > 0) & (x < 1),
        "not": lambda x: ~(x > 0),
        "or": lambda x: (x > 0) | (x < 1),
        "scatter": lambda x: x.at[x.argmax()].set(1),
        "scatter-add": lambda x: x.at[x.argmax()].add(1),
        "scatter-max": lambda x: x.at[x.argmax()].max(1),
        "scatter-min": lambda x: x.at[x.argmax()].min(0),
        "scatter-mul": lambda x: x.at[x.argmax()].multiply(2),
        "while": lambda x: lax.while_loop(lambda a: a[0] < 9, lambda a: 2 * a, x),
    },
)
OF_TWO = str.split("add atan2 complex div eq ge gt le lt max min mul ne nextafter pow rem sub")

GUARDED = {
    *WRITTEN_OUT,
    *in_numpy.ELEMENTWISE,
    *integers._WRAPPING,
    *jumps._ROUNDING_STEPS,
    *kinks._BENDING,
    *lanes._ELEMENTWISE,
    *lanes._EXTREMES,
    *lookups._COPIES,
    *lookups._SUMS,
    *members._NEED_EXACT_INTEGERS,
    *one_kernel.ALLOWED,
    *program_keys._DERIVATIVES,
    *switching._HARMLESS,
    *switching._KINDS,
} - {"hypot", "tiba_log", "tiba_over_members", "tiba_stored"}  # a function of JAX's, and our own


def example_of(name):
    """A function of two numbers that uses this primitive."""

    def plain(x):
        return getattr(lax, name)(*[x] * (1 + (name in OF_TWO)))

    return WRITTEN_OUT.get(name, plain)


@pytest.mark.parametrize("name", sorted(GUARDED))
def test_a_primitive_keeps_its_name(name):
    assert trace(example_of(name), X).operations.uses(name)


@pytest.mark.parametrize("wrapper", [jax.jit, jax.checkpoint, lambda _: jax.nn.relu])
def test_a_call_is_looked_into(wrapper):
    (step,) = trace(wrapper(lambda x: jnp.maximum(x, 0)), X).operations.jaxpr.eqns
    assert called_jaxpr(step) is not None


def test_a_distance_is_known_by_its_name():
    (cause,) = kinks.causes_of_kinks(trace(lambda x: jnp.hypot(x, 1.0), 0.5), True, X)
    assert cause.at_a_turn
