"""The integrals of a signal against polynomials in the lag, for many points at once, in NumPy."""

import numpy as np

from ....numerics.arrays import Numeric
from ....numerics.quadrature import gauss, legendres


def _masses(
    edges: np.ndarray, series: Numeric, cuts: np.ndarray, width: float, count: int
) -> np.ndarray:
    """(pieces, count, J): for each piece between the `cuts`, masses on the nodes of its tile.

    They have the moments that the signals have on that piece. The tiles are `width` long.
    """
    nodes, to_legendre = gauss((count + series.shape[1]) // 2)
    lengths, middles = np.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
    points = cuts[:-1, None] + lengths[:, None] * nodes
    piece = np.clip(np.searchsorted(edges, middles) - 1, 0, len(series) - 1)
    within = (points - edges[piece, None]) / np.diff(edges)[piece, None]
    values = legendres(within, series.shape[1]) @ series[piece]
    values *= (lengths[:, None] * to_legendre[0])[:, :, None]
    # A piece that lies in no window may be longer than a tile.
    on_tile = np.clip(points / width - np.floor(middles / width)[:, None], 0, 1)
    return gauss(count)[1].T @ (legendres(on_tile, count).swapaxes(1, 2) @ values)


def panel_weights(
    edges: np.ndarray, series: Numeric, x: np.ndarray, lags: np.ndarray, count: int
) -> np.ndarray:
    """(n, count, J): ∫ ℓ(u) signal(x − u) du between two `lags`, for each node's polynomial ℓ.

    The J signals are Legendre `series` (M, terms, J) between the `edges`, and 0 before the first.
    A point sees a window of them, which meets two tiles of the panel's width. Its part of a tile is
    a difference of running sums, so the cost is that of one pass over the signal.
    """
    width = lags[1] - lags[0]
    first, last = (np.maximum(x - lag, 0) for lag in lags[::-1])
    tile = np.floor(last / width)
    ends = np.stack([first, np.clip(tile * width, first, last), last], axis=1)
    cuts = np.unique(np.append(edges, ends))
    places = np.searchsorted(cuts, ends)

    opened, closed = (np.bincount(places[:, side], minlength=len(cuts)) for side in (0, 2))
    is_seen = np.cumsum(opened - closed)[:-1] > 0  # the others would only cost the sums digits
    masses = _masses(edges, series, cuts, width, count) * is_seen[:, None, None]
    running = np.concatenate([np.zeros_like(masses[:1]), np.cumsum(masses, axis=0)])
    parts = np.diff(running[places], axis=1).reshape(len(x), 2 * count, -1)

    nodes, to_legendre = gauss(count)
    on_tiles = np.append(nodes - 1, nodes)
    # Where the signal has not begun, the masses are 0 and the nodes lie anywhere.
    on_panel = np.clip(((x - lags[0]) / width - tile)[:, None] - on_tiles, -2, 2)
    return to_legendre.T @ (legendres(on_panel, count).swapaxes(1, 2) @ parts)
