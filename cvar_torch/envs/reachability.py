"""Whether some policy ends a table's episodes with probability 1, and whether they can loop."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cvar_torch.envs.table import Table

Flags = NDArray[np.bool_]


def has_cycle(table: Table) -> bool:
    """Whether an episode can come back to a state."""
    source, count = table.pair_state[table.row_pair], len(table.states)
    edges = csr_array((table.probability, (source, table.next_state)), (count, count))
    parts, _ = connected_components(edges, connection="strong")
    return bool(parts < count or (source == table.next_state).any())


def unreachable(table: Table) -> list[str]:
    """The states that take a decision, but to which no path leads from the start."""
    source, count = table.pair_state[table.row_pair], len(table.states)
    ends = source.astype(np.int32), table.next_state.astype(np.int32)
    edges = csr_array((table.probability, ends), (count, count))
    reached = breadth_first_order(edges, table.start, return_predecessors=False)
    return [table.states[state] for state in np.setdiff1d(np.arange(table.size), reached)]


def surely_ends(table: Table) -> bool:
    """Strike out traps, and the actions that risk one, until the start goes or nothing does."""
    leaves = table.next_state != table.pair_state[table.row_pair]
    usable = np.bincount(table.row_pair[leaves], minlength=len(table.pair_action)) > 0
    trapped = np.zeros(len(table.states), dtype=bool)
    while not trapped[table.start]:
        found = ~_can_end(table, usable) & ~trapped
        if not found.any():
            return True
        _strike_out(table, found, trapped, usable)
    return False


def _can_end(table: Table, usable: Flags) -> Flags:
    """The states with a path to a terminal state along usable pairs."""
    count, rows = len(table.states), usable[table.row_pair]
    if table.size in (0, count):
        return np.full(count, table.size == 0)
    # Edges run backwards, and one node stands for every terminal state.
    heads = np.minimum(table.next_state[rows], table.size).astype(np.int32)
    tails = table.pair_state[table.row_pair[rows]].astype(np.int32)
    graph = csr_array((np.ones(len(heads)), (heads, tails)), shape=(count, count))
    reached = np.arange(count) >= table.size
    reached[breadth_first_order(graph, table.size, return_predecessors=False)] = True
    return reached


def _strike_out(table: Table, found: Flags, trapped: Flags, usable: Flags) -> None:
    """Mark `found` as trapped, then each state that is left with no usable pair, in place."""
    order = np.argsort(table.next_state, kind="stable")
    entering = table.row_pair[order]
    edges = np.searchsorted(table.next_state[order], np.arange(len(trapped) + 1))
    choices = np.bincount(table.pair_state[usable], minlength=table.size)
    trapped |= found
    waiting = np.flatnonzero(found).tolist()
    while waiting:
        trap = waiting.pop()
        for pair in entering[edges[trap] : edges[trap + 1]].tolist():
            if usable[pair]:
                usable[pair], state = False, table.pair_state[pair]
                choices[state] -= 1
                if choices[state] == 0 and not trapped[state]:
                    trapped[state] = True
                    waiting.append(state)
