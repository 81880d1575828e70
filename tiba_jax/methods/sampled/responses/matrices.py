"""An integral of one signal at fixed points, as a matrix on the values of its kernel.

A smooth kernel is fixed by its values at a few nodes, so ∫ k(u) s(xᵢ − u) du = Σ G[i, q] k(u_q).
G holds no parameter of the kernel, and serves every fit to that signal. A signal that holds
parameters is served too, while it stays a sum of a few fixed ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....numerics.arrays import Numeric, epsilon, matmul, modulus, record, to_working
from ....numerics.quadrature import gauss, legendres
from .convolution import Convolved, knot_slack
from .kernel_cells import TERMS, KernelCells
from .lag_kernel import LagKernel
from .lag_panels import NODES, Probes, choose_panels
from .signal_moments import panel_weights
from .spans import RowSpace, of_each_sample, span_of

_MOST_ENTRIES = 2**24  # of the matrix, which every step of a fit reads
_UNSEEN = 2  # a factor on a misfit that is only sampled
_ROUNDINGS = 8  # of the kernel, the matrix and their sum


@record
class LagMatrix:
    """For n points, P panels of the lag, and J signals."""

    matrix: Numeric  # (n, J · P · NODES)
    nodes: Numeric  # (P, NODES), or without the first panel if that is graded
    widths: Numeric  # (P,)
    probes: Probes
    signals: RowSpace  # of their series

    def _graded(self, kernel: LagKernel) -> KernelCells | None:
        is_graded = len(self.nodes) < len(self.widths)
        return KernelCells(kernel, self.widths[0], 2) if is_graded else None

    def _at_nodes(self, kernel: LagKernel) -> Array:
        """(P, NODES). On a graded panel it is the polynomial with the kernel's moments."""
        values = kernel(self.nodes)[..., 0]
        if (cells := self._graded(kernel)) is None:
            return values
        first = matmul(to_working(legendres(gauss(NODES)[0], TERMS)), cells.series()[0, :, 0])
        return jnp.concatenate([first[None], values])

    def coordinates(self, integral: Convolved) -> Array:
        """(J · P · NODES,): what the matrix acts on."""
        amounts = jnp.ravel(integral.signal.series)[self.signals.pivots]
        return jnp.outer(amounts, self._at_nodes(integral.kernel)).reshape(-1)

    def values(self, integral: Convolved) -> Array:
        """(n, 1)."""
        return matmul(self.matrix, self.coordinates(integral))[:, None]

    def errors(self, integral: Convolved) -> tuple[Array, Array, Array]:
        """As `Convolved.errors`, from the largest signal and the whole mass of the kernel."""
        kernel, signal = integral.kernel, integral.signal
        at_nodes, series = self._at_nodes(kernel), signal.series[:, :, 0]
        weights = self.widths[:, None] * to_working(gauss(NODES)[1][:1])
        mass = jnp.sum(weights * jnp.abs(at_nodes))
        size = jnp.max(jnp.sum(jnp.abs(series), axis=1))

        of_signal = series.shape[1] * self.signals.misfit(jnp.ravel(series))
        if signal.misfit is not None:
            of_signal += jnp.max(signal.misfit)

        of_kernel = _UNSEEN * jnp.sum(self.probes.misfits(at_nodes, kernel(self.probes.lags)[:, 0]))
        of_kernel += getattr(kernel.smooth, "error", 0) * mass
        if (cells := self._graded(kernel)) is not None:
            of_kernel += self.widths[0] * cells.errors(cells.series())[0, 0]
        rounding = _ROUNDINGS * epsilon() * mass * size
        return (mass * of_signal)[None], (size * of_kernel)[None], rounding[None]


def _sampled(kernels: LagKernel, lags: np.ndarray) -> np.ndarray:
    """(S, m, entries). The `lags` are padded, so that few lengths are compiled."""
    padded = np.pad(to_working(lags), (0, 4 ** int(np.log2(len(lags)) / 2 + 1) - len(lags)), "edge")
    return of_each_sample(kernels, padded)[:, : len(lags)]


def _on_knots(edges: np.ndarray, x: np.ndarray, slack: Numeric) -> np.ndarray:
    """The points, moved to any knot that only rounding keeps them from."""
    knots = edges[np.minimum(np.searchsorted(edges, x - slack), len(edges) - 1)]
    return np.clip(np.where(abs(x - knots) <= slack, knots, x), 0, edges[-1])


def lag_matrix(
    samples: Convolved, x: np.ndarray, origin: Numeric | float, tol: float
) -> LagMatrix | None:
    """For the points `x` (n,), or None where a matrix cannot serve.

    The leaves of `samples` are concrete, with a row for each sample of the parameters.
    """
    kernels, series = samples.kernel, np.asarray(samples.signal.series)
    is_plain = kernels.support is None and samples.signal.start is None and series.shape[-1] == 1
    if not is_plain or np.iscomplexobj(series):
        return None
    one_lag = jax.eval_shape(jax.vmap(lambda kernel: kernel(to_working([1]))), kernels)
    span = span_of(series.reshape(len(series), -1))
    if one_lag.shape[-1] > 1 or one_lag.dtype.kind == "c" or span is None or not len(span.rows):
        return None

    edges = np.asarray(samples.signal.edges[0], float)
    step = float(samples.step[0])
    slack = knot_slack(x, modulus(x) + modulus(origin), step)
    x = _on_knots(edges, x.astype(float) - float(origin), slack)
    behind = x - edges[np.maximum(np.searchsorted(edges, x) - 1, 0)]
    nearest = behind[behind > 0].min(initial=step)
    panels = choose_panels(
        lambda lags: _sampled(kernels, lags)[:, :, 0], max(x.max(), step), step, nearest, tol
    )
    signals = span.rows.T.astype(float).reshape(*series.shape[1:3], -1)
    if panels is None or len(x) * panels.nodes().size * signals.shape[-1] > _MOST_ENTRIES:
        return None
    pairs = np.lib.stride_tricks.sliding_window_view(panels.edges, 2)
    weights = np.stack([panel_weights(edges, signals, x, lags, NODES) for lags in pairs], axis=1)
    probes = panels.probes(step)
    return LagMatrix(
        matrix=to_working(np.moveaxis(weights, 3, 1).reshape(len(x), -1)),
        nodes=to_working(panels.nodes()[panels.is_graded :]),
        widths=to_working(np.diff(panels.edges)),
        probes=Probes(*map(to_working, probes))._replace(panel=probes.panel),
        signals=span,
    )
