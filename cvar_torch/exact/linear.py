"""Expected totals and expected visits in an absorbing Markov chain."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array
from scipy.sparse.linalg import gmres, splu

from cvar_torch.arrays import Floats
from cvar_torch.errors import NumericalError, TooLargeError

BLOCK = 2_000
"""Small components are factorised together, about this many nodes at a time."""

MOST_FACTOR_WORK = 2e10
"""A component whose band would take more operations to factorise is solved by iteration."""


class ClosedClass(Exception):
    """The chain has a set of nodes, `node` among them, that it never leaves."""

    def __init__(self, node: int) -> None:
        self.node = node


class Chain:
    """Solves with I - P, a run of strongly connected components at a time so that fill is local.

    The diagonal is the summed chance of moving on, not one minus the chance of staying, which
    keeps its digits when a node nearly always returns to itself.
    """

    def __init__(self, moves: csr_array, ending: Floats) -> None:
        size, links = len(ending), moves.tocoo()
        away = (links.row != links.col) & (links.data > 0)
        source, target, chance = links.row[away], links.col[away], links.data[away]
        onward = csr_array((chance, (source, target)), shape=(size, size))
        count, label = csgraph.connected_components(onward, connection="strong")
        leaks = np.zeros(count, dtype=bool)
        leaks[label[ending > 0]] = True
        leaks[label[source[label[source] != label[target]]]] = True
        if not leaks.all():
            raise ClosedClass(int(np.argmin(leaks[label])))
        # SciPy numbers a component after those it leads to, but does not promise so.
        if (label[source] < label[target]).any():
            count, label = 1, np.zeros_like(label)
        self.order = np.argsort(label, kind="stable")
        self.rank = np.argsort(self.order)
        leaving = (ending + np.bincount(source, chance, size))[self.order]
        ranked = csr_array((chance, (self.rank[source], self.rank[target])), shape=(size, size))
        system = (diags_array(leaving) - ranked).tocsr()
        firsts = np.flatnonzero(np.diff(label[self.order], prepend=-1))
        cuts = firsts[np.diff(firsts // BLOCK, prepend=-1) > 0] if count < size else [0]
        self.blocks = []
        for low, high in pairwise([*cuts, size]):
            rows = system[low:high]
            block = _Block(rows[:, low:high], triangular=count == size)
            self.blocks.append((slice(low, high), rows, block))

    def totals(self, reward: Floats) -> Floats:
        """The expected sum of `reward`, which is `[node, kind]`, from each node to the end."""
        reward, total = reward[self.order], np.zeros(reward.shape)
        for part, rows, block in self.blocks:
            total[part] = block.solve(reward[part] - rows @ total, "N")
        return _finite(total[self.rank])

    def visits(self, start: int) -> Floats:
        """The expected number of visits to each node."""
        inflow, visits = (self.order == start).astype(float), np.zeros(len(self.order))
        for part, rows, block in reversed(self.blocks):
            visits[part] = block.solve(inflow[part, None], "T")[:, 0]
            inflow -= rows.T @ visits[part]
        return _finite(np.maximum(visits[self.rank], 0.0))


class _Block:
    """One diagonal block. It is an M-matrix, so it needs no pivoting and zeros stay exact."""

    def __init__(self, matrix: csr_array, triangular: bool) -> None:
        self.matrix, self.factors = matrix, None
        if triangular or matrix.shape[0] <= BLOCK or _band_work(matrix) <= MOST_FACTOR_WORK:
            ordering = "NATURAL" if triangular else "COLAMD"
            try:
                self.factors = splu(
                    matrix.tocsc(), ordering, diag_pivot_thresh=0.0, relax=1, panel_size=1
                )
            except RuntimeError:
                raise NumericalError(_TOO_LONG) from None

    def solve(self, sides: Floats, transpose: str) -> Floats:
        if self.factors is not None:
            return np.asarray(self.factors.solve(sides, transpose))
        matrix = self.matrix.T if transpose == "T" else self.matrix
        columns = []
        for side in sides.T:
            rough, _ = gmres(matrix, side, rtol=1e-8, restart=40, maxiter=10)
            mend, failed = gmres(matrix, side - matrix @ rough, rtol=1e-6, restart=40, maxiter=10)
            if failed:
                raise TooLargeError(
                    f"Too large to solve exactly: {len(side):,} (state, spent) pairs reach one "
                    "another, too densely to factorise and too slowly to iterate."
                )
            columns.append(rough + mend)
        return np.column_stack(columns)


_TOO_LONG = "Episodes are too long, or costs too large, for exact values in double precision."


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        raise NumericalError(_TOO_LONG)
    return values


def _band_work(matrix: csr_array) -> float:
    """The operations that factorising within the matrix's envelope would take."""
    pattern = (abs(matrix) + abs(matrix.T)).tocsr()
    order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    width = np.arange(len(order)) - np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return float(np.square(width.astype(float)).sum())
