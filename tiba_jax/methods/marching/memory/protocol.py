"""What a panel asks of a term of the equation, whatever its kind."""

from typing import NamedTuple, Protocol

from jax import Array

from ....numerics.arrays import Numeric
from ..breaks.returning_kinks import Kinks
from .local_weights import LocalWeights


class SoFar(NamedTuple):
    """What a term may need of the march up to a panel, to make its `Memory`."""

    modes: Array | None  # (K,): those of the gauges on this segment, if there are events
    kinks: Kinks | None  # if a delay varies
    blocks: Array  # its own in the store
    offset: Numeric | float  # the slot at which they begin


class Memory(Protocol):
    """A term as one panel of p nodes sees it. Its values have b columns: d, or 1.

    The term is the sum of three parts: `on_panel`, `past` and `from_history`. Each panel stores two
    blocks (Q, b) for it: the integrand at its Gauss nodes, and `second_block`.
    """

    @property
    def local(self) -> LocalWeights:
        """The weights on the panel's own nodes."""

    def following(self, levels: Array) -> "Memory":
        """This memory for those `levels` (n+1, p, d) at the nodes, which most do not depend on."""

    def on_panel(self, weights: Array, values: Array) -> Array:
        """The part from the `values` (p, b) on the panel, for rows of the local `weights`."""

    def past(
        self, blocks: Array, offset: Numeric | float
    ) -> tuple[Numeric | float, Numeric | float]:
        """The part (p, b) from earlier panels, and the relative error of its quadrature.

        `blocks` (slots, Q, b) holds theirs from the slot `offset` on.
        """

    def from_history(self, values: Array) -> Array:
        """The part from before the start, given the term's `history` at the nodes."""

    def second_block(self, own: Array, past: Array, halves: Array) -> Array:
        """What the panel stores beside its `own` block, given its `past` and two earlier blocks."""

    def spread(self, blocks: Array, past: Array, halves: Array) -> Array:
        """`blocks` plus the transposes of reading those two, on their cotangents."""
