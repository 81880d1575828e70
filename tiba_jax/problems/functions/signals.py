"""What a term acts on in place of y."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import Numeric, UserCallable, is_traced, real_dtype, to_working
from ...numerics.quadrature import strictly_inside
from ...tracing.analysis.jumps import find_jumps, may_jump
from ...tracing.calls import trace_everywhere
from ...tracing.functions import Vmapped
from ...tracing.programs import run_compiled
from ...tracing.sampling import ArrayFunction, Data, Named
from .tables import Table, check_covers, sample_table

_SCAN_POINTS = 4097  # at which a function is searched for a jump, as many as Marching looks at


def _differentiated(function: UserCallable) -> UserCallable:
    def slope(x: Numeric) -> Numeric:
        x = jnp.asarray(x, real_dtype())
        return jax.jvp(lambda t: jnp.asarray(function(t)) * 1.0, (x,), (jnp.ones_like(x),))[1]

    return slope


def _refuse_impulses(name: str, place: float) -> NoReturn:
    raise ValueError(
        f"`{name}`, or a derivative below the one that is taken, jumps at x = {place:.8g}. That "
        "makes an impulse, which is not covered. Give the jump a short ramp, or integrate by parts."
    )


def _one_unless_it_jumps(function: Callable, name: str, edges: Numeric) -> Any:
    """1, or NaN for a jump that cannot be refused, as it is traced."""
    traced = trace_everywhere(function, name, 1)
    if not may_jump(traced):
        return 1.0
    x = edges[0] + (edges[-1] - edges[0]) * to_working(np.linspace(0, 1, _SCAN_POINTS))
    x = strictly_inside(x, edges[0], edges[-1], steps=3)
    jumps = run_compiled(_jumps_between, {}, *jax.lax.stop_gradient((Vmapped(traced), x)))
    if not is_traced(jumps) and jumps.any():
        _refuse_impulses(name, float(x[jumps.argmax()]))
    return jnp.where(jumps.any(), jnp.nan, 1) if is_traced(jumps) else 1.0


def _jumps_between(function: Vmapped, x: Array) -> Array:
    return find_jumps(function, function, (x,)).exists


class TableDerivative(ArrayFunction):
    """A derivative of a table, as a function of x."""

    def __init__(self, table: Table, derivative: int) -> None:
        self.table, self.derivative = table, derivative

    def on_array(self, points: Numeric) -> Numeric:
        """The values, as a NumPy array if nothing is traced."""
        return sample_table(self.table, points, self.derivative)

    def __call__(self, x: Numeric) -> Array:
        """The values, as a JAX array."""
        return self.table(x, derivative=self.derivative)


def table_behind(signal: Data) -> TableDerivative | None:
    """The table that `signal` is, or is a derivative of."""
    if isinstance(signal, Table):
        return TableDerivative(signal, 0)
    return signal if isinstance(signal, TableDerivative) else None


def as_signal(data: Any, name: str, derivative: int, edges: Numeric) -> Named:
    """That derivative of `data` as a function of x, once it is seen to hold no impulse."""
    check_covers(data, name, edges[0], edges[-1], "Shorten `interval`, or extend the table.")
    if not callable(data):
        return Named(name, lambda x: data * (derivative == 0))
    if not derivative:
        return Named(name, data)
    if isinstance(data, Table):
        first, last = (-np.inf, np.inf) if is_traced(edges) else (edges[0], edges[-1])
        for lower in range(derivative):
            jumps = data.knots_and_jumps(lower).jumps
            if len(inside := jumps[(jumps > first) & (jumps < last)]):
                _refuse_impulses(name, inside[0])
        return Named(name, TableDerivative(data, derivative))
    factor = 1.0
    for _ in range(derivative):
        factor = factor * _one_unless_it_jumps(data, name, edges)
        data = _differentiated(data)
    return Named(name, lambda x: factor * data(x))
