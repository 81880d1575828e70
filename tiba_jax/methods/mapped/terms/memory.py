"""One integral term: sampling its kernel, and its matrix.

Index letters: p a pair of panels, r a row, q a quadrature node, n an unknown, a and b components.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....cpu.blocks import map_in_blocks
from ....numerics import quadrature
from ....numerics.arrays import (
    ALMOST_ZERO,
    Numeric,
    einsum,
    epsilon,
    matmul,
    modulus,
    namespace,
    record,
    static,
    times,
    to_working,
)
from ....numerics.quadrature import Family
from ....problems.lowering.normal import Equation
from ....problems.lowering.terms import Term
from ....tracing.sampling import sample, sample_kernel
from ...fixed_nodes import sample_lags, unseen_mass
from ...layers import layer_shares, with_layers
from ..grid import Grid, GridKey, Points, barycentric_weights, node_sigma
from ..panels import Panels
from .rules import GaussWeights, MomentWeights, RefinedWeights, Rule, Stretch, make_rule


@record
class Piece:
    """The integrals over one kind of stretch, for rows in `targets` and t in `sources`."""

    targets: tuple[int, ...] = static()
    sources: tuple[int, ...] = static()
    rule: Rule
    smooth: Numeric  # (p, r, q) and the shape of a value; axes of length 1 for a constant
    pointwise: Numeric
    gamma: Numeric  # (p, r) and the shape of a value, likewise


@record
class SampledIntegral:
    """∫ kernel · (a level of y, or an integrand given at the nodes), without its factor."""

    family: Family = static()
    level: int | None = static()
    pieces: tuple[Piece, ...]
    check_pieces: tuple[Piece, ...]
    unseen: Numeric  # the share of a table or a support that the rules step over

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.pieces[0].smooth.shape[3:] or self.pieces[0].gamma.shape[2:]


def _pairs(panels: Panels, fredholm: bool) -> Iterator[tuple[Stretch, np.ndarray, np.ndarray]]:
    """Each kind of stretch that occurs, with its target and source panels."""
    target, source = np.indices((panels.count, panels.count))
    mirrored, own = panels.mirrored[source], target == source
    # Splitting at t = x also serves Fredholm kernels that have a kink there.
    covered = {
        Stretch("inner", False): own & (fredholm | ~mirrored),
        Stretch("outer", False): own & (fredholm | mirrored),
    }
    others = (source < target) | (fredholm & ~own)
    covered[Stretch("inner", True)] = others & ((source < target) != mirrored)
    covered[Stretch("outer", True)] = others & ((source < target) == mirrored)
    for stretch, chosen in covered.items():
        if chosen.any():
            yield stretch, target[chosen], source[chosen]


def source_points(panels: Panels, rule: Rule, sources: np.ndarray) -> Numeric:
    """t (p, r or 1, q) at the nodes of `rule`."""
    index = (sources, None, None)
    t = panels.anchors[index] + panels.lengths[index] * rule.position[None]
    return quadrature.strictly_inside(t, panels.edges[:-1][index], panels.edges[1:][index])


def _lags(
    panels: Panels, rows: Points, rule: Rule, targets: np.ndarray, sources: np.ndarray
) -> Numeric:
    """x − t (p, r, q), from positions within the panels, so that a large x costs no digits."""
    row, column = (targets, None, None), (sources, None, None)
    x = panels.lengths[row] * rows.position[None, :, None]
    lags = panels.anchors[row] - panels.anchors[column] + x
    lags = lags - panels.lengths[column] * rule.position[None]
    sign = np.where(_lies_before(panels, rule.stretch, sources), 1, -1).astype(lags.dtype)
    return sign * namespace(lags).maximum(
        sign * lags, epsilon() * modulus(x) + np.finfo(x.dtype).tiny
    )


def _lies_before(panels: Panels, stretch: Stretch, sources: np.ndarray) -> np.ndarray:
    """(p, 1, 1): whether t < x on that stretch of each of the `sources`."""
    return ((stretch.side == "inner") != panels.mirrored[sources])[:, None, None]


def sample_memory(
    equation: Equation, term: Term, key: GridKey, grid: Grid, panels: Panels, steep: bool
) -> SampledIntegral:
    """Call the kernel: only inside the interval, and a Volterra kernel only at t < x."""
    family, gamma, smooth, lagged, _ = term.kernel
    level = term.derivative if term.integrand is None else None

    steep &= family == "plain" and callable(smooth)

    def pieces(rows: Points, checking: bool) -> Iterator[Piece]:
        exponents = sample(gamma, term.exponent.name, panels.points(rows.position))
        for stretch, targets, sources in _pairs(panels, term.whole_interval):
            rule = make_rule(key, stretch, level, family != "plain", checking, steep)
            x = panels.points(rows.position)[targets, :, None]
            t = source_points(panels, rule, sources) if callable(smooth) else x
            if callable(smooth) and not stretch.whole:
                xp = namespace(x)
                before = _lies_before(panels, stretch, sources)
                low = xp.where(before, panels.edges[sources, None, None], x)
                high = xp.where(before, x, panels.edges[sources + 1, None, None])
                t = quadrature.strictly_inside(t, low, high)
            sampled: tuple[Numeric, Any] = (
                sample_lags(term, _lags(panels, rows, rule, targets, sources))
                if lagged
                else sample_kernel(smooth, term.kernel_name, x, t)
            )
            own = exponents[targets] if callable(gamma) else exponents
            yield Piece(tuple(targets.tolist()), tuple(sources.tolist()), rule, *sampled, own)

    main = tuple(pieces(grid.nodes, False))
    checks = tuple(pieces(grid.checks, True))
    return SampledIntegral(
        family, level, main, checks, unseen_mass(equation, term, key.size, panels.count)
    )


def _gaps(piece: Piece, panels: Panels, rows: Points) -> Array:
    """(p, r): from each row's point to the source panel, formed without cancellation."""
    targets, sources = np.array(piece.targets), np.array(piece.sources)
    before = sources < targets
    between = jnp.abs(panels.edges[targets + ~before] - panels.edges[sources + before])
    faces_anchor = (before != panels.mirrored[targets])[:, None]
    within = jnp.where(faces_anchor, rows.position[None, :], 1 - rows.position[None, :])
    widths = jnp.abs(panels.lengths)
    ratio = widths[targets] / widths[sources]
    return (between / widths[sources])[:, None] + ratio[:, None] * within


def _refined(weights: RefinedWeights, gamma: Array, log_width: Array, gap: Array | None) -> Array:
    """(r, q): weights for (1+γ)|x−t|^γ on one source panel. `gap` (r,) is in its widths."""
    log_distance, innermost_share = weights.log_reach, jnp.ones((1, 1), log_width.dtype)
    if gap is not None:
        log_gap = jnp.log(gap)[:, None]
        log_distance = jnp.logaddexp(log_gap, weights.log_reach)
        growth = jnp.logaddexp(0, weights.log_reach[:, -1:] - log_gap)
        innermost_share = -jnp.expm1(-(1 + gamma) * growth)
    exponent = (1 + gamma) * log_width + gamma * log_distance + weights.log_measure
    cells = (1 + gamma) * jnp.exp(exponent[:, :-1])
    innermost = innermost_share * jnp.exp(exponent[:, -1:] + log_distance[:, -1:])
    return matmul(jnp.concatenate([cells, innermost], axis=1), weights.to_nodes)


def _weights(
    memory: SampledIntegral, piece: Piece, panels: Panels, rows: Points
) -> tuple[Numeric, Numeric]:
    """The quadrature weights as a product: (p, r, g) times (p, r, q, g), for g exponents."""
    weights = functools.partial(_weights_for, memory, piece, panels, rows)
    if piece.gamma.ndim == 3:
        return jax.vmap(weights, 2, -1)(piece.gamma)
    by_row, by_node = weights(piece.gamma)
    return by_row[..., None], by_node[..., None]


def _weights_for(
    memory: SampledIntegral, piece: Piece, panels: Panels, rows: Points, exponents: Numeric
) -> tuple[Numeric, Numeric]:
    """(p, r) and (p, r, q) for `exponents` (p, r), all with axes of length 1."""
    exponents = jnp.asarray(exponents)[..., None]
    weights, lengths = piece.rule.weights, panels.lengths[np.array(piece.sources)]
    to_derivative = lengths[:, None] ** -(memory.level or 0)
    if isinstance(weights, GaussWeights):
        widths = jnp.abs(lengths)[:, None]
        return to_derivative * widths * weights.rows[None, :], weights.columns[None]
    log_widths = jnp.log(jnp.abs(lengths))

    if isinstance(weights, MomentWeights):

        def by_row(gamma: Array) -> Array:
            own = gamma[..., 0] * weights.log_reach[None] + weights.log_rows[None]
            return jnp.exp((1 + gamma[..., 0]) * log_widths[:, None] + own)

        def by_column(gamma: Array) -> Array:
            smooth = weights.columns[None, None] * jnp.exp(gamma * weights.log_ratio[None, None])
            return quadrature.power_weights(gamma[..., 0], weights.to_legendre) * smooth

        if memory.family != "log":  # whose weights are a sum of two such products
            columns = quadrature.for_family(memory.family, exponents, by_column)
            return to_derivative * by_row(exponents), columns

        def scaled(gamma: Array) -> Array:
            return by_row(gamma)[:, :, None] * by_column(gamma)
    else:
        gaps = _gaps(piece, panels, rows) if piece.rule.stretch.whole else None

        def scaled(gamma: Array) -> Array:
            entries = len(rows.position) * len(weights.to_nodes)
            by_pair = jnp.broadcast_to(gamma, (len(log_widths), *gamma.shape[1:]))
            refined = functools.partial(_refined, weights)
            return map_in_blocks(refined, by_pair, log_widths, gaps, entries=entries)

    return to_derivative, quadrature.for_family(memory.family, exponents, scaled)


def _contract(integrand: Numeric, tensor: Numeric) -> Array:
    """Σ_q integrand[p, r, q, c] W[r, n, q], with shape (p, r, n, c)."""
    if integrand.shape[1] != len(tensor):
        return einsum("prqc,rnq->prnc", integrand, tensor)
    # einsum would swap the operands, and transpose the table at every call.
    numbers = (([2], [2]), ([0], [1]))
    dtype = jnp.result_type(integrand, tensor)
    product = jax.lax.dot_general(tensor.astype(dtype), integrand.astype(dtype), numbers, "highest")
    return product.transpose(2, 0, 1, 3)


def _interpolate_rows(integrand: Numeric, sigma: Array) -> Array:
    """Σ_q integrand[p, r, q, c] W[r, q, node], forming W a few rows at a time."""
    size = sigma.shape[0] + 1
    nodes, weights = (to_working(table(size))[None] for table in (node_sigma, barycentric_weights))

    def one_row(row_sigma: Array, row: Array) -> Array:
        distance = row_sigma[:, None] - nodes
        terms = weights / jnp.where(distance == 0, ALMOST_ZERO, distance)
        return einsum("pqc,qn->pnc", row / jnp.sum(terms, axis=1)[None, :, None], terms)

    rows = jnp.broadcast_to(integrand, (len(integrand), *sigma.shape, integrand.shape[-1]))
    return map_in_blocks(one_row, sigma, rows.swapaxes(0, 1), entries=size * size).swapaxes(0, 1)


def memory_matrix(memory: SampledIntegral, grid: Grid, panels: Panels) -> Array:
    """The integral at the nodes, with shape (P, M−1, P, n) followed by the kernel's value shape."""
    blocks = []
    for piece in memory.pieces:
        by_row, by_node = _weights(memory, piece, panels, grid.nodes)
        if len(memory.value_shape) == 2 and by_node.shape[3] > 1:  # γ goes with the column
            by_row, by_node = (
                jnp.concatenate([w] * w.shape[-1], axis=-1) for w in (by_row, by_node)
            )
        integrand = by_node * piece.smooth.reshape(*piece.smooth.shape[:3], -1)
        if piece.rule.tensor is not None:
            block = _contract(integrand, piece.rule.tensor)
        else:
            block = _interpolate_rows(integrand, piece.rule.sigma)
            if memory.level is not None:
                block = einsum("prkc,kn->prnc", block, grid.nodes.levels[memory.level])
        blocks.append(by_row[:, :, None] * block)
    matrix = _place(memory.pieces, blocks, panels.count, len(grid.nodes.position)).swapaxes(1, 2)
    return matrix.reshape(matrix.shape[:4] + memory.value_shape)


def integrate(matrix: Array, values: Array) -> Array:
    """(P, M−1, d): a `memory_matrix` times `values` (P, n, d)."""
    subscripts = {4: "prqn,qnb->prb", 5: "prqnb,qnb->prb", 6: "prqnab,qnb->pra"}
    return einsum(subscripts[matrix.ndim], matrix, values)


def _place(pieces: tuple[Piece, ...], blocks: Sequence[Numeric], count: int, rows: int) -> Array:
    """(P, P, rows, ...): each piece's blocks (p, rows or 1, ...) at its pairs of panels."""
    if count == 1:
        return cast(Array, sum(blocks[1:], blocks[0])[None])
    total = jnp.zeros((count, count, rows, *blocks[0].shape[2:]), jnp.result_type(*blocks))
    for piece, block in zip(pieces, blocks):
        full = jnp.broadcast_to(block, (len(piece.targets), *total.shape[2:]))
        total = total.at[np.array(piece.targets), np.array(piece.sources)].add(full)
    return total


def at_check_rule(piece: Piece, values: Array) -> Array:
    """(p, r or 1, q, ...): `values` (P, n, ...) carried to the nodes of a check piece."""
    return einsum("rqn,pn...->prq...", piece.rule.tensor, values[np.array(piece.sources)])


def memory_at_checks(
    memory: SampledIntegral, grid: Grid, panels: Panels, integrands: list[Array]
) -> Array:
    """(P, checks, d): the integral by the finer rule, from its integrand (p, r, q, d) by piece."""
    blocks = []
    for piece, integrand in zip(memory.check_pieces, integrands):
        by_row, by_node = _weights(memory, piece, panels, grid.checks)
        shares = layer_shares(memory.family, piece.gamma, by_node.shape[2])
        if piece.smooth.ndim == 5:  # each column is summed with its own weights
            values = piece.smooth * integrand[:, :, :, None]
            by_row = by_row[:, :, None]
            by_node = by_node[:, :, :, None]
        else:
            values = times(piece.smooth, integrand, 3)
        by_node, values = (jnp.moveaxis(part, 2, -1) for part in (by_node, values))
        total = by_row * with_layers(by_node, values, piece.rule.misfit, shares)
        blocks.append(jnp.sum(total, axis=3) if piece.smooth.ndim == 5 else total)
    rows = len(grid.checks.position)
    return jnp.sum(_place(memory.check_pieces, blocks, panels.count, rows), axis=1)
