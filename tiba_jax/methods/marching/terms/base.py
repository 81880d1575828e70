"""What the march asks of a term, whatever its kind."""

from collections.abc import Callable

from jax import Array

from ....numerics.arrays import Numeric, PointFunction, PyTree
from ....problems.functions.tables import Table
from ....problems.lowering.normal import Equation
from ....problems.lowering.signature import Signature
from ....tracing.functions import function_of_x
from ....tracing.sampling import Named
from ..memory.protocol import Memory, SoFar
from ..panel.grid import PanelGrid
from ..prepare.projection import projected

NEAR_START = 1e-3  # of the interval: where a function is read that is wanted at the start


class MarchedTerm:
    """Each of `factors` in turn, times what its `memory` makes of a level of y.

    A kind of term gives `memory`, and overrides those of the other methods that concern it.
    """

    level: int
    factors: tuple[PointFunction, ...]

    def memory(self, grid: PanelGrid, so_far: SoFar) -> Memory:
        """The term as that panel sees it."""
        raise NotImplementedError

    def picked(self, values: Array) -> Array:
        """The columns of a level (m, d) that it reads."""
        return values

    def functions(self) -> list[object]:
        """Those that stand for the user's, with None or numbers where there is no function."""
        return list(self.factors)

    def calls_to_scan(self, y: PyTree, earlier: Callable[[], PyTree]) -> list[tuple]:
        """Each function of x, with its other arguments for that `y` and the terms earlier()."""
        return [(factor,) for factor in self.factors]

    def switching_at(
        self, x: Array, levels: Array, earlier: list[Array], signature: Signature
    ) -> list[tuple]:
        """Each function that may have switches, with its arguments at the points `x`."""
        return [(factor, (x,)) for factor in self.factors]

    def is_valid(self, x: Array, components: int) -> Array | bool:
        """Whether its numbers are admissible, at the points `x` if they vary."""
        return True

    @property
    def shifts(self) -> Numeric | None:
        """The constant lags at which it brings a kink round again."""
        return None

    def gain(self, order: Numeric | float) -> Numeric | float:
        """The derivatives by which the kink is smoother there, in an equation of that order."""
        return order - self.level


def on_panels(equation: Equation, named: Named, *states: PyTree) -> PointFunction:
    """A function of x and the `states`, which is projected if it reads a table."""
    edges, tables = equation.edges, equation.tables.get(named.name, ())
    function = function_of_x(named, edges, *states, tables=tables)
    if not tables:
        return function
    return projected(function, tables, isinstance(named.value, Table), edges[-1] - edges[0])
