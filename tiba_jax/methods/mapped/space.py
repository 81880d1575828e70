"""What linear and nonlinear problems share: panels, integrals and boundary conditions."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...cpu.compiler import Workload
from ...cpu.elimination import LARGEST_ELIMINATED
from ...numerics.arrays import Numeric, concrete, einsum, namespace, record, static
from ...problems.kernels import is_admissible
from ...problems.lowering.normal import Equation
from ...problems.lowering.terms import Term
from ...tracing.sampling import Named, sample, sample_kernel
from ..fixed_nodes import knots_in
from ..status import Soundness
from .averaging import Cells, make_cells, project_samples
from .grid import Grid, GridKey, Points, Scan, make_grid, make_scan
from .panels import Panels
from .series import MappedSeries, make_series
from .terms.memory import SampledIntegral, sample_memory


@record
class Samples:
    """A function of x on every panel: (P, points) and the shape of a value.

    A constant has axes of length 1 there, and no `scan`. A function that reads a table has a
    `remainder` (P,) in its place.
    """

    nodes: Any
    checks: Any
    scan: Any
    remainder: Numeric | None = None


class Sampler:
    """Calls the functions of a problem at the points of a resolved method."""

    def __init__(self, equation: Equation, key: GridKey, panels: Panels, steep: bool) -> None:
        self.equation, self.key, self.panels, self.steep = equation, key, panels, steep
        self.grid = make_grid(key)
        self.scan: Scan | None = None

    def use_scan(self) -> Scan:
        """The scan points, which only problems with functions of x need."""
        self.scan = make_scan(self.key)
        return self.scan

    def cells(self, name: str) -> tuple[Cells, Numeric]:
        """Those for a function that reads tables, and their points (P, C·s)."""
        knots, edges = knots_in(self.equation.tables[name], self.equation.edges), self.panels.edges
        known = concrete(edges)
        share = 1 if known is None else np.diff(known).max() / (known[-1] - known[0])
        cells = make_cells(self.key, int(knots * share))
        return cells, self.panels.points(cells.position.reshape(-1))

    def _averaged(self, named: Named) -> Samples:
        (name, data), (cells, x) = named, self.cells(named.name)
        self.use_scan()
        nodes = sample(data, name, self.panels.points(self.grid.nodes.position))
        nodes, checks, remainder = project_samples(
            cells, nodes, sample_kernel(data, name, x).values
        )
        return Samples(nodes, checks, None, remainder)

    def sample(self, named: Named) -> Samples:
        name, data = named
        if not callable(data):
            constant = sample(data, name, np.empty((1, 1)))
            return Samples(constant, constant, None)
        if name in self.equation.tables:
            return self._averaged(named)
        sets = [self.grid.nodes.position, self.grid.checks.position, self.use_scan().position]
        values = sample(data, name, self.panels.points(np.concatenate(sets)))
        first, second = np.cumsum([len(points) for points in sets[:2]])
        return Samples(values[:, :first], values[:, first:second], values[:, second:])

    def memory(self, term: Term) -> SampledIntegral:
        return sample_memory(self.equation, term, self.key, self.grid, self.panels, self.steep)

    def space(self, terms: list[Term]) -> "Space":
        """With these integrals sampled. It has a scan if any function so far has needed one."""
        equation, shape = self.equation, self.equation.signature.shape
        memories = tuple(map(self.memory, terms))
        components = math.prod(shape)
        factors = tuple(self.sample(term.factor) for term in terms)
        matrix = values = None
        if equation.conditions is not None:
            matrix, values = equation.conditions.expand(components)
        names = tuple((term.kernel_name, term.factor.name) for term in terms)
        tables, count = (self.grid, self.scan, self.panels), self.panels.count
        is_small = count * self.grid.series.shape[-1] * components <= LARGEST_ELIMINATED
        has_one_corner = count == 1 and equation.order * components <= 2  # of boundary rows
        suits = is_small and (has_one_corner or equation.is_initial_value)
        reads_tables = bool(equation.tables)
        return Space(shape, names, reads_tables, suits, *tables, memories, factors, matrix, values)


@record
class Space:
    """The unknowns have shape (P, N, d), and so have the equations.

    On each panel, M−1 rows hold the equation at the nodes, multiplied so that they are in the
    units of w. The other n hold the boundary conditions on the first panel, and continuity with
    the panel before on the rest.
    """

    shape: tuple[int, ...] = static()
    names: tuple[tuple[str, str], ...] = static()
    reads_tables: bool = static()
    suits_elimination: bool = static()
    grid: Grid
    scan: Scan | None
    panels: Panels
    memories: tuple[SampledIntegral, ...]
    factors: tuple[Samples, ...]
    boundary_matrix: Any  # (n, d, 2, n, d)
    boundary_values: Any  # (n, d)

    @property
    def layout(self) -> tuple[int, int, int]:
        return self.panels.count, self.grid.series.shape[-1], int(np.prod(self.shape))

    def described_in(self, load: Workload) -> Workload:
        """`load`, with what it needs to know of the matrix."""
        size = int(np.prod(self.layout))
        return load._replace(suits_elimination=self.suits_elimination, matrix_size=size)

    @property
    def rows(self) -> int:
        """The number of nodes on a panel."""
        return len(self.grid.nodes.position)

    def soundness(self, *others: SampledIntegral) -> Soundness:
        edges, pointwise = self.panels.edges, jnp.asarray(True)
        valid = jnp.all(jnp.isfinite(edges)) & jnp.all(edges[1:] > edges[:-1])
        for memory in (*self.memories, *others):
            for piece in memory.pieces + memory.check_pieces:
                valid &= jnp.all(is_admissible(memory.family, piece.gamma))
                pointwise &= piece.pointwise
        return Soundness(valid, pointwise)

    def lift(self, values: Numeric, points: Points, level: int = 0) -> Numeric:
        """`values` (P, points, ...) that multiply a level, brought to the units of a row."""
        order, spare = self.grid.order, (None,) * (values.ndim - 2)
        scaled = values * (self.panels.lengths ** (order - level))[:, None, *spare]
        return scaled if level == order else scaled * points.weight[None, :, *spare]

    def levels(self, unknowns: Numeric, points: Points) -> Array:
        """(n+1, P, points, d): every level at `points`."""
        return einsum("jrn,pnd->jprd", points.levels, unknowns)

    def constraints(self) -> tuple[Array, Array]:
        """The last n rows of every panel: a matrix (P, n, d, P, N, d) and values (P, n, d)."""
        (count, _, components), order = self.layout, self.grid.order
        scale = self.panels.lengths[:, None] ** -np.arange(order, dtype=self.grid.ends.dtype)[None]
        mirrored = self.panels.mirrored.astype(int)
        left, right = (self.grid.ends[end] * scale[:, :, None] for end in (mirrored, 1 - mirrored))
        start = einsum("iajb,jn->ianb", self.boundary_matrix[:, :, 0], left[0])
        end = einsum("iajb,jn->ianb", self.boundary_matrix[:, :, 1], right[-1])
        if count == 1:
            return (start + end)[None, :, :, None], self.boundary_values[None]

        unit = np.eye(count, dtype=left.dtype)
        boundary = einsum("eianb,eq->iaqnb", jnp.stack([start, end]), unit[[0, -1]])
        jumps = einsum("pin,pq->piqn", left[1:], unit[1:]) - einsum(
            "pin,pq->piqn", right[:-1], unit[:-1]
        )
        jumps = einsum("piqn,ab->piaqnb", jumps, np.eye(components, dtype=left.dtype))
        values = jnp.pad(self.boundary_values[None], ((0, count - 1), (0, 0), (0, 0)))
        return jnp.concatenate([boundary[None], jumps]), values

    def probes(self) -> Numeric:
        (count, _, components), probes = self.layout, self.grid.probes
        if count == components == 1:
            return probes
        xp = namespace(probes)
        panels, parts = (np.eye(size, dtype=probes.dtype) for size in (count, components))
        return xp.kron(panels, xp.kron(probes, parts))

    def series(self, unknowns: Array) -> MappedSeries:
        return make_series(self.grid, self.panels, unknowns.reshape(self.layout))

    def named_samples(self) -> list[tuple[str, Numeric]]:
        named = [] if self.boundary_values is None else [("boundary", self.boundary_values)]
        for (kernel, name), memory, factor in zip(self.names, self.memories, self.factors):
            named += [(name, factor.nodes), *((kernel, piece.smooth) for piece in memory.pieces)]
        return named
