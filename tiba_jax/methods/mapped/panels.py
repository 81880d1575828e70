"""Where the panels lie."""

import numpy as np

from ...numerics.arrays import Numeric, namespace, record, static
from ...numerics.quadrature import strictly_inside


@record
class Panels:
    """P panels with x = anchor + length · ξ. A mirrored one has its anchor on the right."""

    both_ends: bool = static()
    edges: Numeric  # (P+1,)

    @property
    def count(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def mirrored(self) -> np.ndarray:
        return (np.arange(self.count) % 2 == 1) & self.both_ends

    @property
    def anchors(self) -> Numeric:
        return self.edges[np.arange(self.count) + self.mirrored]

    @property
    def lengths(self) -> Numeric:
        """Signed: negative for a mirrored panel."""
        return self.edges[np.arange(self.count) + ~self.mirrored] - self.anchors

    def points(self, position: Numeric) -> Numeric:
        """x (P, n) at the given ξ (n,), with room between it and the edges for a kernel's t."""
        x = self.anchors[:, None] + self.lengths[:, None] * position[None, :]
        return strictly_inside(x, self.edges[:-1, None], self.edges[1:, None], steps=3)


def make_panels(edges: Numeric, panels: int, both_ends: bool) -> Panels:
    """That many between each two `edges`, and with `both_ends` each halved."""
    parts = panels * (2 if both_ends else 1)
    if parts > 1:
        fractions = (np.arange(parts) / parts).astype(edges.dtype)
        starts = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * fractions[None, :]
        edges = namespace(edges).concatenate([starts.reshape(-1), edges[-1:]])
    return Panels(both_ends, edges)
