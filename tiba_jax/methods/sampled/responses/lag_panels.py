"""Panels of the lag, on each of which a kernel is a polynomial, and points that check this."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....numerics.arrays import Numeric, modulus, real_dtype
from ....numerics.quadrature import composite_points, gauss, lagrange

NODES = 10  # on a panel. With the ratio below, any decaying exponential is held to about 1e-6
_RATIO = 4  # of the ends of a panel, as they shrink toward lag 0
_MOST_PANELS = 40  # past which the transforms of a lattice cost no more
_SOME_PANELS = 2  # their number is a multiple of this, so that like kernels share a program
_HOPELESS = 1e-3  # of a kernel's mass, in the misfit of the middle sample when the panels run out
_DEPTH = {"float64": 30, "float32": 15}  # powers of the ratio: as far down as a lattice looks


class Probes(NamedTuple):
    """A rule for ∫ |kernel − its polynomials|, with two points in each cell of the lattice."""

    lags: Numeric  # (m,)
    weights: Numeric  # (m,)
    panel: Numeric  # (m,)
    basis: Numeric  # (m, NODES): from the values at the nodes of that panel

    def misfits(self, at_nodes: Numeric, at_probes: Numeric) -> Numeric:
        """(m,): the terms of that rule, from the kernel at the nodes (panels, NODES) and here."""
        return self.weights * modulus(at_probes - (at_nodes[self.panel] * self.basis).sum(axis=1))


class LagPanels(NamedTuple):
    """From lag 0 to the longest."""

    edges: np.ndarray
    # Whether the first one takes the kernel's moments by a graded rule, and not its values. Every
    # point must then see the signal as one polynomial there.
    is_graded: bool

    def nodes(self) -> np.ndarray:
        """(panels, NODES)."""
        return self.edges[:-1, None] + np.diff(self.edges)[:, None] * gauss(NODES)[0]

    def probes(self, step: float) -> Probes:
        """For a lattice with that `step`. A layer at lag 0 can be thinner than any."""
        parts = []
        for panel, (start, width) in enumerate(zip(self.edges, np.diff(self.edges))):
            shares = composite_points(max(math.ceil(width / step), NODES))
            weights = np.full(len(shares), 1 / len(shares))
            if panel == 0:
                deep = shares[0] / _RATIO ** np.arange(1.0, _DEPTH[real_dtype().name])
                shares = np.append(shares, deep)
                weights = np.append(weights, 2 * deep)
            numbers = np.full(len(shares), panel, np.int32)
            parts.append(
                (start + width * shares, width * weights, numbers, lagrange(NODES, shares))
            )
        return Probes(*map(np.concatenate, zip(*parts[self.is_graded :])))

    def split(self, panels: np.ndarray, nearest: float) -> "LagPanels":
        """With these cut in two. The first is graded instead, once it ends within `nearest`."""
        low, high = self.edges[panels], self.edges[panels + 1]
        cuts = np.where(low > 0, np.sqrt(low * high), high / _RATIO)
        is_graded = (panels == 0) & (high <= nearest)
        edges = np.sort(np.append(self.edges, cuts[~is_graded]))
        return LagPanels(edges, self.is_graded or bool(is_graded.any()))


def _misfits(
    panels: LagPanels, kernels: Callable[[np.ndarray], np.ndarray], step: float
) -> np.ndarray:
    """(S, panels): for each sample that is finite, relative to the integral of its modulus."""
    nodes, probes, found = panels.nodes(), panels.probes(step), []
    for values in kernels(np.append(nodes, probes.lags)):
        at_nodes, at_probes = values[: nodes.size].reshape(nodes.shape), values[nodes.size :]
        if np.isfinite(values).all():
            mass = np.diff(panels.edges) @ abs(at_nodes) @ gauss(NODES)[1][0]
            misfits = np.bincount(probes.panel, probes.misfits(at_nodes, at_probes), len(nodes))
            found.append(misfits / max(mass, misfits.sum(), np.finfo(float).tiny))
    return np.array(found).reshape(-1, len(nodes))


def choose_panels(
    kernels: Callable[[np.ndarray], np.ndarray],
    longest: float,
    step: float,
    nearest: float,
    tol: float,
) -> LagPanels | None:
    """Those that hold samples of a kernel to `tol` of their mass, or None if too many would.

    kernels(lags) has a row for each sample. No point has a knot less than `nearest` behind it.
    """
    count = max(math.ceil(math.log(longest / step, _RATIO)), 2)
    panels = LagPanels(np.append(0, longest / _RATIO ** np.arange(count - 1.0, -1, -1)), False)
    while len(misfits := _misfits(panels, kernels, step)):
        room = _MOST_PANELS - misfits.shape[1]
        failures = np.sum(misfits > tol, axis=0)
        # The lattice, by which the solution is read later, must resolve what these panels do.
        may_split = np.diff(panels.edges) > 2 * step
        may_split[0] = not panels.is_graded
        worst = np.lexsort([-misfits.max(axis=0), -failures])
        worst = worst[may_split[worst]]
        wanted = np.count_nonzero(failures[worst]) or misfits.shape[1] % _SOME_PANELS
        if not (room and wanted and len(worst)):
            return panels if np.median(misfits.sum(axis=1)) < _HOPELESS else None
        if not failures[worst].any():  # a graded panel costs more than one that is spare
            worst = worst[worst > 0] if np.any(worst > 0) else worst
        panels = panels.split(worst[: min(wanted, room)], nearest)
    return None
