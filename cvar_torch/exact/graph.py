"""Questions about a table that depend only on which outcomes are possible."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph, csr_array

from cvar_torch.arrays import Indices
from cvar_torch.envs.table import Table
from cvar_torch.errors import TooLargeError
from cvar_torch.exact.results import NeverEndsError

Mask = NDArray[np.bool_]

MOST_ROW_VISITS = 200_000_000
"""The work allowed to a computation that sweeps the table until nothing changes."""


def reached(links: csr_array, origin: int) -> Indices:
    """The nodes that the stored entries of `links` lead to from `origin`, itself included."""
    return np.sort(csgraph.breadth_first_order(links, origin, return_predecessors=False))


def _links(table: Table, pairs: Mask) -> csr_array:
    """State to state by `pairs`, with the terminal states merged into one last node."""
    rows = pairs[table.row_pair]
    ends = table.pair_state[table.row_pair[rows]], np.minimum(table.next_state[rows], table.size)
    return csr_array((np.ones(len(ends[0])), ends), shape=(table.size + 1,) * 2)


def reachable(table: Table, pairs: Mask) -> Mask:
    """Those of `pairs` that an episode which uses no others can take."""
    states = reached(_links(table, pairs), min(table.start, table.size))
    return pairs & np.isin(table.pair_state, states)


def way_out(table: Table) -> tuple[Mask, Indices]:
    """The pairs after which an episode can still end for certain, and a slot a state that does.

    A state from which no policy is certain to end gets a slot that may end, if it has one.
    """
    safe = np.ones(len(table.pair_action), dtype=bool)
    slot = np.zeros(table.size, dtype=np.int64)
    source, target = table.pair_state[table.row_pair], np.minimum(table.next_state, table.size)
    for _ in range(MOST_ROW_VISITS // (10 * len(target) + 5_000) + 2):
        steps = csgraph.dijkstra(_links(table, safe).T, indices=table.size, unweighted=True)
        nearer = safe[table.row_pair] & (steps[target] < steps[source])
        chance = np.bincount(table.row_pair, table.probability * nearer, len(safe))
        best = np.lexsort((-chance, table.pair_state))[table.pair_start[:-1]]
        slot = np.where(np.isfinite(steps[:-1]), best - table.pair_start[:-1], slot)
        doomed = table.row_pair[np.isinf(steps[target])]
        if table.start < table.size and np.isinf(steps[table.start]):
            raise NeverEndsError(
                f"No policy is sure to reach a terminal state from {table.states[table.start]!r}."
            )
        if not safe[doomed].any():
            return safe, slot
        safe[doomed] = False
    raise TooLargeError("Too large to solve exactly: the table's dead ends are nested too deeply.")


def deepest_dip(table: Table, pairs: Mask, units: Indices) -> Indices | None:
    """How far `spent` can still fall from each state; None where cycles leave it unbounded."""
    rows = pairs[table.row_pair]
    source, target, cost = (
        table.pair_state[table.row_pair[rows]],
        table.next_state[rows],
        units[rows],
    )
    dip = np.zeros(len(table.states), dtype=np.int64)
    for _ in range(min(table.size, MOST_ROW_VISITS // (len(cost) + 2_000)) + 1):
        through = dip[target] - cost
        if (through <= dip[source]).all():
            return dip
        np.maximum.at(dip, source, through)
    return None
