"""Which entries of a matrix are not zero, from its products with a few dozen vectors.

The columns are split into ever smaller runs. A run stays a candidate in a row for as long as that
row answers to every random group of runs that holds it. asdex reads a pattern from the trace, but
needs Numba and a newer JAX than we do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

GROUPS = 48  # products in a round: a row of five entries answers to a tenth of them
_PARTS = 4  # into which a run is split
_STALLED = 0.8  # a round that keeps more of the candidates is the last on its level
_QUIET_ROUNDS = 3  # that end the search: one false entry in a thousand lasts through them
_MOST_ENTRIES = 36  # in a row on average, past which it answers to most groups

# From the group (n,) of each column, whether each row answers to each group: (GROUPS, n).
Probe = Callable[[np.ndarray], np.ndarray]


class Pattern(NamedTuple):
    """The places of the entries."""

    rows: np.ndarray
    columns: np.ndarray


def _split(runs: Pattern, run: int, size: int) -> Pattern:
    """The parts of these runs, which have the length `run`."""
    columns = (_PARTS * runs.columns[:, None] + np.arange(_PARTS)).reshape(-1)
    exists = columns * run < size
    return Pattern(np.repeat(runs.rows, _PARTS)[exists], columns[exists])


def _sieved(runs: Pattern, run: int, size: int, probe: Probe, rng: np.random.Generator) -> Pattern:
    quiet_rounds = 0
    while quiet_rounds < (_QUIET_ROUNDS if run == 1 else 1):
        groups = rng.integers(GROUPS, size=size // run + 1, dtype=np.int32)
        is_kept = probe(groups[np.arange(size) // run])[groups[runs.columns], runs.rows]
        is_quiet = is_kept.all() or (run > 1 and is_kept.mean() > _STALLED)
        quiet_rounds = quiet_rounds + 1 if is_quiet else 0
        runs = Pattern(runs.rows[is_kept], runs.columns[is_kept])
    return runs


def find_pattern(probe: Probe, size: int) -> Pattern | None:
    """Of a square matrix of that `size`. None if its rows are crowded."""
    rng, run = np.random.default_rng(0), 1
    while run * GROUPS < size:
        run *= _PARTS
    runs = Pattern(*np.nonzero(probe(np.arange(size, dtype=np.int32) // run).T))
    while len(runs.rows) <= _MOST_ENTRIES * size:
        if run == 1:
            return runs
        run //= _PARTS
        runs = _sieved(_split(runs, run, size), run, size, probe, rng)
    return None


def narrowest_order(pattern: Pattern, size: int) -> tuple[np.ndarray, int]:
    """An order of the unknowns, and the diagonals on each side that hold the pattern in it."""

    def width(order: np.ndarray) -> int:
        places = np.argsort(order)
        return int(np.abs(places[pattern.rows] - places[pattern.columns]).max(initial=0))

    orders = [np.arange(size)]
    if width(orders[0]) > 1:
        import scipy.sparse.csgraph  # which is slow to import

        graph = scipy.sparse.csr_array((np.ones(len(pattern.rows)), pattern), (size, size))
        orders.append(scipy.sparse.csgraph.reverse_cuthill_mckee(graph))
    order = min(orders, key=width)
    return order, width(order)
