"""From counted rows to those of a model."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from cvar_torch.algorithms.model.counts import Counts, Rows
from cvar_torch.arrays import Floats, Indices

LAST_STEP_PRIOR = 16.0
"""A pair's other steps count as at most this many at the time limit's last, which may differ."""


def usable_rows(counts: Counts, dead_end: float) -> tuple[Indices, Rows, NDArray[np.bool_]]:
    """The states that were seen, nearest the end first; the rows; and the states that lead on.

    In each of the others, one row ends the episode at the cost `dead_end`.
    """
    rows, end = counts.rows, counts.states
    state = rows.pair // counts.actions
    # As far as is known, a state that was only seen at the time limit ends the episode.
    final = ~np.isin(state, state[rows.reached <= end])
    rows = rows._replace(reached=np.where(final, end, rows.reached))
    usual = rows.reached <= end
    edges = np.ones(usual.sum()), (rows.reached[usual], state[usual])
    graph = sparse.csr_array(edges, (end + 1, end + 1))
    leading = csgraph.breadth_first_order(graph, end, return_predecessors=False)[1:]
    seen = np.flatnonzero(counts.allowed.any(1))
    order = np.concatenate([leading, np.setdiff1d(seen, leading)]).astype(np.int64)
    known = np.isin(np.arange(end), state if counts.time_limit else leading)
    stranded, kept = seen[~known[seen]], known[state]
    pair = stranded * counts.actions + counts.allowed[stranded].argmax(1)
    ones, nothing = np.ones(len(pair)), np.zeros((len(pair), rows.risk_costs.shape[1]))
    more = pair, np.full(len(pair), end), ones, dead_end * ones, dead_end**2 * ones, nothing
    joined = (np.concatenate([x[kept], y]) for x, y in zip(rows, more, strict=True))
    return order, Rows._make(joined), known


def layered(rows: Rows, counts: Counts) -> tuple[Indices, Indices, Indices, Floats]:
    """The rows of the usual steps and then of the last: their source, pair, next state, weight."""
    usual, pairs = np.flatnonzero(rows.reached <= counts.states), counts.allowed.size
    layers = [(usual, rows.pair[usual], rows.reached[usual], np.ones(len(usual)))]
    if counts.time_limit is not None:
        seen = np.bincount(rows.pair[usual], rows.times[usual], pairs)[rows.pair]
        prior = LAST_STEP_PRIOR / seen.clip(LAST_STEP_PRIOR)
        weight, every = np.where(rows.reached > counts.states, 1, prior), np.arange(len(prior))
        layers.append((every, pairs + rows.pair, np.full(len(every), counts.states), weight))
    source, pair, reached, weight = map(np.concatenate, zip(*layers, strict=True))
    return source, pair, reached, weight


def on_levels(amounts: Floats) -> tuple[Indices, Floats, Floats]:
    """Split amounts among the whole numbers around them, keeping their means.

    Returns each part's row, share and numbers.
    """
    amounts = amounts.round(6)
    parts = []
    for corner in product((0, 1), repeat=amounts.shape[1]):
        whole = np.floor(amounts) + corner
        share = (1 - abs(amounts - whole)).prod(1)
        rows = np.flatnonzero(share > 0)
        parts.append((rows, share[rows], whole[rows]))
    rows, share, whole = map(np.concatenate, zip(*parts, strict=True))
    return rows, share, whole
